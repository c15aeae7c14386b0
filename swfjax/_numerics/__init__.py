"""Numerical tools that know nothing of welfare: random numbers, series, sums and sorting."""
