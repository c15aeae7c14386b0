"""Running a grid of simulations, in blocks."""
