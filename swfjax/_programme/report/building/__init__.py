"""Working out a report from a log."""
