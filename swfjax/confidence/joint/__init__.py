"""The `Joint` sequence."""
