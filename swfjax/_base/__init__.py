"""What every other module stands on: types, checks of input, pytrees and JAX's moved names."""
