"""What JAX has moved between the versions that swfjax supports."""

import jax

if hasattr(jax, "enable_x64"):
    enable_x64 = jax.enable_x64
else:
    from jax.experimental import enable_x64  # type: ignore[attr-defined, no-redef]

__all__ = ["enable_x64"]
