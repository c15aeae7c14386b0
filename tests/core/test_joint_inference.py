"""Bounds over a region, held against a search of that region by brute force."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import swfjax as sj
from swfjax import inference
from swfjax.confidence import Joint

POWERS = {
    "WPM": (-np.inf, -300, -8, -2, -1e-7, 0, 0.5, 0.999, 1),
    "Kolm": (-np.inf, -1000, -10, -1e-7, 0),
    "Gini": (0.0, 0.5, 1.0),  # the ratio of each weight to the last
}


class Built(NamedTuple):
    """A sequence whose state is its region."""

    def bounds(self, state):
        return state.lower, state.upper

    def region(self, state):
        return state


class BoxOf(NamedTuple):
    def bounds(self, state):
        return state.lower, state.upper


def region_of(means, sizes, rng):
    cs, who = Joint(), np.repeat(np.arange(len(means)), sizes)
    mean = np.asarray(means)[who]
    return cs.region(cs.extend(cs.init(len(means)), who, rng.beta(2 * mean, 2 - 2 * mean)))


def points_of(region, steps):
    """The points of a grid that meet every constraint, with shape (points, means)."""
    region = jax.tree.map(lambda x: np.asarray(x, float), region)
    axes = np.linspace(region.lower, region.upper, steps).T
    inside = True
    for side, prior in np.ndindex(region.allowances.shape):
        curves = zip(axes, region.knots.T, region.costs[:, side, prior].T, strict=True)
        spent = sum(np.ix_(*(np.interp(*curve) for curve in curves)))
        inside &= spent <= region.allowances[side, prior]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)[inside]


def welfare_pair(family, q, weights):
    """A welfare function, and its formula in NumPy for utilities of shape (..., n)."""
    weights = np.array(weights) / np.sum(weights)
    if family == "Gini":
        weights = q ** np.arange(len(weights))
        return sj.Gini(weights), lambda v: np.sort(v) @ weights

    def formula(v):
        with np.errstate(divide="ignore"):
            x = np.log(v) if family == "WPM" else v
        if q == -np.inf:
            return v.min(-1)
        mean = x @ weights if abs(q) < 1e-6 else logsumexp(q * x, -1, weights) / q
        return np.exp(mean) if family == "WPM" else mean

    return getattr(sj, family)(weights, q), formula


def utilities(policy, means):
    served, unserved = np.split(means, [len(policy)], -1)
    policy = np.asarray(policy, float)
    return served * policy + (unserved * (1 - policy) if unserved.size else 0)


def check_against_brute_force(family, n, has_baseline):
    rng, size = np.random.default_rng(n), n * (1 + has_baseline)
    options = {"has_baseline": has_baseline}
    shares = np.linspace(0, 1, 41 if n == 2 else 13)
    policies = np.array([p for p in itertools.product(shares, repeat=n) if abs(sum(p) - 1) < 1e-9])
    gained = []
    for sizes in ([0, 3, 40, 8], [12, 20, 9, 15], [300, 500, 200, 400], [40_000, 30, 9000, 9000]):
        region = region_of([0.5, 0.7, 0.3, 0.2][:size], sizes[:size], rng)
        points = points_of(region, {2: 90, 3: 25, 4: 12}[size])
        for q in POWERS[family]:
            swf, formula = welfare_pair(family, q, [3, 2, 1][:n])
            policy = rng.dirichlet(np.full(n, 5))
            fixed = inference.policy_bounds(swf, Built(), region, policy, **options)
            values = formula(utilities(policy, points))
            best = inference.optimal_bounds(swf, Built(), region, 1, **options)
            box = inference.optimal_bounds(swf, BoxOf(), region, 1, **options)
            guaranteed = formula(utilities(best.pessimistic, points)).min()
            rim = points[np.argsort(-points @ rng.random((size, 4)), 0)[:40].ravel()]
            reached = max(formula(utilities(p, rim)).max() for p in [*policies, best.optimistic])
            # Only the box's own ends, which it has widened already, may be off by rounding.
            slack = 1e-6 * float(box.upper)
            assert fixed.lower <= values.min() + slack and values.max() - slack <= fixed.upper
            assert best.lower <= guaranteed + slack and reached - slack <= best.upper
            assert box.lower <= best.lower and best.upper <= box.upper and not best.contradicted
            gained.append(np.ptp(values) / float(fixed.upper - fixed.lower))
    assert min(gained) > 0.75 and np.mean(gained) > 0.9


@pytest.mark.parametrize(
    ("family", "n", "has_baseline"),
    [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            ("WPM", 3, False),
            ("Kolm", 2, True),
            ("Gini", 3, False),
            ("WPM", 2, True),
            ("Gini", 2, True),
            ("Kolm", 2, False),
        ]
    ],
)
def test_the_dual_is_valid_and_close_to_brute_force(family, n, has_baseline):
    check_against_brute_force(family, n, has_baseline)
