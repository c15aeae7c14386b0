"""Running many simulations. `sweep` and `grid` each make a `Study`, and one engine computes it."""
