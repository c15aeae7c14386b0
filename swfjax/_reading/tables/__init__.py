"""Finding the table in a grid: its header, its columns and its shape."""
