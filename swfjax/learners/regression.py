"""What individuals' features say of their means: a Bayesian ridge regression with nothing to tune.

Shrinking towards such a fit is the small-area model of Fay and Herriot (1979), "Estimates of Income
for Small Places".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from swfjax._base import checks as check
from swfjax._base.types import Numbers, Scalar, Vector

Features = Float[Array, "n d"]

_FARTHEST = 4  # standard deviations, so that no outlier or rare indicator carries the fit
# The shares of the true means' variance that features may explain, and their prior chances.
_EXPLAINED = np.array([0, 0.15, 0.35, 0.6, 0.9])
_CHANCES = np.array([4, 1, 1, 1, 1]) / 8


def standardised(features: Numbers) -> Features | None:
    """Centred columns with a total variance of 1, and at most n of them. None if there are none."""
    # Concrete features keep float64 until they are centred, as a date in seconds needs.
    xp: Any = jnp if check.is_traced(features) else np
    try:
        x = xp.asarray(features, float)
    except (TypeError, ValueError):
        raise ValueError("features must be numbers: give each word a column of 0 and 1") from None
    if x.ndim != 2 or not len(x):
        raise ValueError(f"features must have shape (n, d), a row an individual, got {x.shape}")
    if not x.size:
        return None
    is_known = ~xp.isnan(x)
    if xp is np:
        check.require("features", x, ("be finite, or NaN if unknown", lambda x: ~np.isinf(x)))

    def over(values: Any, divisor: Any) -> Any:
        return values / xp.where(divisor > 0, divisor, 1)

    def summed(values: Any) -> Any:
        return values.sum(0, keepdims=True, dtype=x.dtype)

    # Measured from its least value, a constant column is exactly 0.
    x = xp.where(is_known, x - xp.where(is_known, x, np.inf).min(0, keepdims=True), 0)
    x = over(x, x.max(0, keepdims=True))
    x = xp.where(is_known, x - over(summed(x), summed(is_known)), 0)
    x = over(x, xp.sqrt(over(summed(x**2), summed(is_known)))).clip(-_FARTHEST, _FARTHEST)

    # Copies of a column, in any unit, share the weight of one.
    directions = over(x, xp.sqrt(summed(x**2)))
    with jax.default_matmul_precision("highest"):
        x = over(x, xp.sqrt(summed(abs(directions.T @ directions) > 0.9999)))
    if x.shape[1] > len(x):  # the fit depends only on x·xᵀ
        x = xp.linalg.qr(x.T, mode="r").T
    return jnp.asarray(over(x, xp.sqrt((x**2).sum() / len(x))), float)


def fitted(
    features: Features, excess: Vector, precision: Vector, between: Scalar, people: Scalar
) -> tuple[Vector, Vector]:
    """The part of each mean's excess over the centre that features predict, and its variance.

    Args:
        features: from `standardised`.
        excess: shape (n,), each sample mean less the centre.
        precision: 1 / the variance of each `excess`, and 0 for those not yet seen.
        between: the variance of the true means, which is part of that.
        people: the number who have been seen.
    """
    dot = functools.partial(jnp.matmul, precision="highest")
    weight = precision.sum() + 1e-9
    offset = jnp.sum(precision * excess) / weight
    y = excess - offset
    totals, agreement = dot(jnp.stack([precision, precision * y]), features)
    gram = dot(features.T, precision[:, None] * features) - jnp.outer(totals, totals / weight)

    # Along these axes the slopes are independent, under any penalty.
    strengths, axes = jnp.linalg.eigh(gram)
    strengths, agreement = jnp.maximum(strengths, 0)[None], dot(agreement, axes)

    # A row for each share explained. The slopes' variances are relative to the residuals', whose
    # scale is integrated out, with a prior that is worth two individuals.
    explained = between * jnp.asarray(_EXPLAINED, y.dtype)[:, None]
    prior = explained / (1 - explained * weight / people)
    posterior = prior / (1 + prior * strengths)
    squares = jnp.maximum(jnp.sum(precision * y**2) - dot(posterior, agreement**2), 0) + 2
    misfit = jnp.log1p(prior * strengths).sum(1) + (people + 1) * jnp.log(squares)
    chances = jax.nn.softmax(jnp.log(jnp.asarray(_CHANCES, y.dtype)) - misfit / 2)

    variances, scale = dot(chances, posterior), dot(chances, squares) / (people + 1)
    centre, slopes = totals / weight, dot(axes, variances * agreement)
    x = dot(features, axes) - dot(centre, axes)[None]
    return offset + dot(features, slopes) - dot(centre, slopes), scale * dot(x**2, variances)
