"""Checks of what the bounds and the advice assume of a log."""
