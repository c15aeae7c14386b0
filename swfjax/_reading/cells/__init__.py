"""What a column of cells means: numbers, dates, names, rounds, or yes and no."""
