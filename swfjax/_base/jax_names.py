"""What JAX has moved between the versions that swfjax supports."""

from collections.abc import Hashable
from typing import Any

import jax
from jax import lax

if hasattr(jax, "enable_x64"):
    enable_x64 = jax.enable_x64
else:
    from jax.experimental import enable_x64  # type: ignore[attr-defined, no-redef]

__all__ = ["cast_to_varying", "enable_x64", "open_jaxpr", "varying_axes"]


def varying_axes(array_type: Any) -> frozenset[Hashable]:
    """The mesh axes along which an array of this type may differ, inside `jax.shard_map`."""
    if hasattr(array_type, "manual_axis_type"):
        return array_type.manual_axis_type.varying
    return getattr(array_type, "vma", frozenset())


def cast_to_varying(array: Any, axes: tuple[Hashable, ...]) -> jax.Array:
    if hasattr(lax, "pcast"):
        return lax.pcast(array, axes, to="varying")
    return lax.pvary(array, axes)  # type: ignore[attr-defined]


def open_jaxpr(traced: Any) -> Any:
    """What `jax.core.eval_jaxpr` takes of the result of `make_jaxpr`. Newer JAX has no wrapper."""
    return getattr(traced, "jaxpr", traced)
