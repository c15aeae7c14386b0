"""Rows that a log holds twice."""
