"""One round's observations, checked, and estimates of means as the oracles take them."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from swfjax._base import checks as check
from swfjax._base.types import Mask, Numbers, Scalar, Vector


def checked_observations(
    served: Numbers, utilities: Numbers, n: int, support: tuple[Scalar, Scalar] | None = None
) -> tuple[Mask, Vector]:
    """A mask and the utilities, which must be finite and within `support` where served."""
    mask, is_valid = check.mask("served", served, n)
    if is_valid is not True:
        utilities = check.nan_unless(is_valid, check.as_floats("utilities", utilities))
    if support is None:
        words, holds = check.FINITE
    elif check.is_traced(support):
        words, holds = "lie in the support", lambda u: (u >= support[0]) & (u <= support[1])
    else:
        low, high = np.asarray(support)
        words, holds = f"lie in the support [{low:g}, {high:g}]", lambda u: (u >= low) & (u <= high)
    rule = (f"{words} where served", lambda u: holds(u) | ~mask)
    return jnp.asarray(mask), check.vector("utilities", utilities, rule, n=n)


def sampled_means(served: Mask, has_baseline: bool, present: Mask | None = None) -> Mask:
    """Which of the tracked means a round has sampled."""
    if not has_baseline:
        return served
    return jnp.concatenate([served, ~served if present is None else ~served & present])


def tracked_observations(
    served: Mask, utilities: Vector, has_baseline: bool, present: Mask | None = None
) -> tuple[Mask, Vector]:
    """The `sampled_means`, and their values, with NaN for the rest."""
    seen = sampled_means(served, has_baseline, present)
    values = jnp.concatenate([utilities] * 2) if has_baseline else utilities
    return seen, jnp.where(seen, values, jnp.nan)


def as_means(estimates: Vector) -> Vector:
    """Estimates as the oracles take them: at least 0, and huge in place of unbounded."""
    huge = jnp.finfo(estimates.dtype).eps ** -2
    return jnp.where(estimates < 0, 0, jnp.where(estimates == jnp.inf, huge, estimates))


def is_pair(utilities: Any) -> bool:
    """Whether these are everyone's utilities with the resource, and then everyone's without."""
    if isinstance(utilities, tuple | list):
        return len(utilities) == 2 and all(
            hasattr(each, "__len__") and np.ndim(each) for each in utilities
        )
    return np.ndim(utilities) == 2 and len(utilities) == 2


def realised(served: Any, pair: Any, n: int) -> Vector:
    """What each individual had, of a pair of utilities with the resource and without it."""
    with_it, without = (check.shaped("each of a pair of utilities", each, (n,)) for each in pair)
    return jnp.where(jnp.asarray(served, bool), with_it, without)
