"""Utilities at a region's knots: the grid of means on which every search runs."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from swfjax._base.types import Scalar, Vector
from swfjax.confidence.joint import Region
from swfjax.confidence.joint_box import rounding
from swfjax.inference.separable_forms import UpperForm
from swfjax.oracles.problem import Problem, expected_utilities, split_means

Knots = Float[Array, "knots means"]
# Each individual's value at each knot with the resource, and each knot without it.
AtKnots = Float[Array, "knots others n"]


def pairs(values: Knots, has_baseline: bool) -> tuple[Array, Array]:
    """Values with and without the resource, to broadcast as `AtKnots`. With no baseline, 0."""
    if not has_baseline:
        return values[:, None], jnp.zeros_like(values[:1, None])
    served, unserved = jnp.split(values, 2, axis=1)
    return served[:, None], unserved[None]


def at_means(problem: Problem, means: Vector) -> Problem:
    """`Problem.with_means`, for means that need no check."""
    served, unserved = split_means(means, problem.has_baseline)
    return problem._replace(means=served, baseline=unserved)


def utilities_at_knots(problem: Problem, policy: Vector, knots: Knots) -> AtKnots:
    return expected_utilities(policy[None, None], *pairs(knots, problem.has_baseline))


def utilities_at_means(problem: Problem, policy: Vector, means: Vector) -> Vector:
    return expected_utilities(policy, *split_means(means, problem.has_baseline))


def picked(knots: Knots, picks: Int[Array, " means"]) -> Vector:
    """One knot of each mean."""
    return jnp.take_along_axis(knots, picks[None], 0)[0]


def raised(knots: Knots, form: UpperForm) -> Knots:
    """Knots raised by a risk premium, so that a concave term lies under their interpolation."""
    widths = jnp.diff(knots, axis=0)
    premiums = jnp.fmin(widths, form.aversion(knots[:-1]) * widths**2 / 8)
    padded = jnp.pad(premiums, ((1, 1), (0, 0)))
    return knots + jnp.maximum(padded[:-1], padded[1:])


def low_guess(region: Region) -> Vector:
    """Where the worst means are first sought: halfway from the estimate to the box's bottom."""
    return region.estimate + 0.5 * (region.knots[0] - region.estimate)


def high_guess(region: Region) -> Vector:
    """Where the best means are first sought: part of the way to the box's top."""
    return region.estimate + 0.3 * (region.knots[-1] - region.estimate)


def rounded_down(values: Array) -> Array:
    return values * (1 - rounding(values) * jnp.sign(values))


def rounded_up(values: Array) -> Array:
    return values * (1 + rounding(values) * jnp.sign(values))


def rounding_at(level: Scalar) -> Scalar:
    """What a bound on a welfare near `level` gives away for the rounding error of its last step."""
    return rounding(level) * level
