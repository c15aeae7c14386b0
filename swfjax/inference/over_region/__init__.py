"""Bounds on welfare over a joint region of means."""
