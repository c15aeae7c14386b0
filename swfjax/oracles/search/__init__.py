"""Searches that reach the sorting oracles' answers in a few passes, on any back end."""
