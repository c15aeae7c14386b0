"""A report on a programme: its result, building it, and showing it."""
