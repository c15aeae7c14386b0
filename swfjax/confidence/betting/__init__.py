"""The `Betting` sequence."""
