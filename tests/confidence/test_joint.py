"""`Joint` itself, held against its gamblers' wealth on the raw data, in float64."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import swfjax as sj
from swfjax.confidence import Joint
from swfjax.confidence import joint as priors

SUPPORTS = [(0, 1), (0.1, 1), (-3, 5), (100, 101)]
DRAWS = {
    "bernoulli": lambda rng, size: rng.random(size) < rng.choice([0.002, 0.3, 0.99]),
    "skewed": lambda rng, size: rng.beta(*rng.permutation([0.2, 4]), size),
    "constant": lambda rng, size: np.full(size, rng.choice([0, 0.37, 1])),
    "tiny": lambda rng, size: 1e-6 * rng.random(size),
    "narrow": lambda rng, size: 0.6 + 1e-4 * rng.random(size),
}


def observed(cs, samples):
    who = np.repeat(np.arange(len(samples)), [len(sample) for sample in samples])
    return cs.extend(cs.init(len(samples)), who, np.concatenate(samples))


def awkward_cases(dtype):
    """A sequence, three individuals' utilities, and those on a scale from 0 to 1."""
    rng = np.random.default_rng(0)
    for support in SUPPORTS:
        cs = Joint(0.1, support)
        low, high = np.asarray(cs.support, float)
        for draw in DRAWS.values():
            sizes = rng.choice([0, 1, 2, 10, 100, 3000], 3)
            samples = [(low + (high - low) * draw(rng, size)).astype(dtype) for size in sizes]
            yield cs, samples, [(sample.astype(float) - low) / (high - low) for sample in samples]


def log_wealth(sample, mean, stakes):
    return np.log1p(np.outer(stakes, sample - mean)).sum(1)


def prior_shares():
    """Each prior's share that abstains, and its shares of nine stakes up and then nine down."""
    abstaining, rows = [], []
    for direction, scale, shape in itertools.product((1, -1), range(5), priors._SHAPES):
        shares = np.zeros(9)
        shares[scale : scale + 5] = shape.ratio ** np.arange(5)[::-1]
        shares *= (1 - shape.abstains) / shares.sum()
        rows.append(np.outer([1 - shape.contrary, shape.contrary][::direction], shares).ravel())
        abstaining.append(shape.abstains)
    return np.array(abstaining), np.array(rows)


@pytest.mark.slow
def test_gamblers_are_rich_at_the_ends_of_the_box_and_not_far_inside(dtype):
    ranks = np.arange(64)
    fractions, shares = np.minimum(1.3 / 1.7**ranks, 0.97), 4 / ((ranks + 4) * (ranks + 5))
    for cs, samples, scaled in awkward_cases(dtype):
        low, high = np.asarray(cs.support, float)
        lower, upper = (np.asarray(cs.bounds(observed(cs, samples)), float) - low) / (high - low)
        sides = [*zip(scaled, lower, strict=True)]
        sides += [(1 - sample, 1 - end) for sample, end in zip(scaled, upper, strict=True)]
        for sample, end in sides:
            if end > 0:
                assert logsumexp(log_wealth(sample, end, fractions / end), b=shares) >= np.log(120)
            if len(sample) and sample.mean() - end > 2e-4:
                inside = end + 0.4 * (sample.mean() - end)
                wealth = logsumexp(log_wealth(sample, inside, fractions / inside), b=shares)
                assert wealth < np.log(120)


@pytest.mark.slow
def test_costs_never_exceed_the_log_wealth_between_knots(dtype):
    abstaining, shares = prior_shares()
    np.testing.assert_allclose(abstaining + shares.sum(1), 1)
    rng = np.random.default_rng(1)
    for cs, samples, scaled in awkward_cases(dtype):
        low, high = np.asarray(cs.support, float)
        offset, state = max(low, 0) / (high - low), observed(cs, samples)
        region = jax.tree.map(lambda x: np.asarray(x, float), cs.region(state))
        first = int(priors._first_scale(state, dtype(offset)))
        odds = 2.0 ** (5 - first - np.arange(9))
        scales = first + np.arange(5).repeat(3)
        chances = 0.05 / 6 * 6 / ((scales + 6) * (scales + 7))
        np.testing.assert_allclose(np.exp(-region.allowances), [chances, chances], 1e-5)
        for i, sample in enumerate(scaled):
            knots = (region.knots[:, i] - low) / (high - low)
            for mean in [*knots[[0, 1, -1]], *rng.uniform(knots[0], knots[-1], 6)]:
                size = mean + offset + 1e-12
                up = 1 / (mean + size / np.minimum(odds, 32))
                down = -1 / (1.03 - mean + size / np.minimum(odds, 1))
                wealth = np.r_[0, log_wealth(sample, mean, np.r_[up, down])]
                exact = logsumexp(wealth[None], axis=1, b=np.c_[abstaining, shares])
                costs = region.costs[..., i].reshape(len(knots), -1).T
                assert ([np.interp(mean, knots, cost) for cost in costs] <= exact + 1e-9).all()


@pytest.mark.slow
def test_a_log_at_once_is_the_same_as_round_by_round(dtype):
    rng, cs = np.random.default_rng(2), Joint(0.1, (-3, 5))
    served, values = rng.random((5000, 3)) < [0, 0.1, 0.9], rng.uniform(-3, 5, (5000, 3))
    rounds = (served, np.where(served, values, np.nan).astype(dtype))
    stepped = jax.lax.scan(lambda s, row: (cs.update(s, *row), None), cs.init(3), rounds)[0]
    who, values = np.nonzero(served)[1], values[served]
    halves = cs.extend(cs.extend(cs.init(3), who[:99], values[:99]), who[99:], values[99:])
    np.testing.assert_allclose(cs.bounds(stepped), cs.bounds(cs.extend(halves, [], [])), 0, 2e-6)
    np.testing.assert_array_equal(np.array(cs.bounds(stepped))[:, 0], [-3, 5])


@pytest.mark.parametrize("trials", [125_000, 10**9])
def test_small_means_resolve_on_the_default_support(trials, dtype):
    cs, ones = Joint(), np.full(3, 100, dtype)
    state = cs.init(3).add(np.full(3, trials), ones, ones, 0 * ones, ones / 100)
    lower, upper = np.array(cs.bounds(state)) * trials
    assert (lower > 60).all() and (upper < 155).all()


def test_bad_values_raise_or_give_nan():
    cs = Joint()
    state = cs.init(3)
    for who, values, words in [
        ([0, 3], [1, 1], "individuals must lie from 0 to 2, got 3"),
        ([-1], [1], "individuals must lie from 0 to 2, got -1"),
        ([0.5], [1], "individuals must be integer indices"),
        ([0], [1, 1], r"both have shape \(rows,\)"),
        ([0, 1], [1, 1.5], r"utilities must lie in the support \[0, 1\], got 1.5"),
        ([0], [np.nan], "utilities must lie in the support"),
    ]:
        with pytest.raises(ValueError, match=words):
            cs.extend(state, who, values)
    with pytest.raises(ValueError, match="under jit or vmap, use update"):
        jax.jit(cs.extend)(state, jnp.zeros(1, int), jnp.ones(1))
    spoiled = jax.jit(cs.update)(state, jnp.ones(3, bool), jnp.array([0.5, 1.5, 0.5]))
    assert np.isnan(cs.bounds(spoiled)).tolist() == [[False, True, False]] * 2
    assert np.isnan(jax.jit(lambda delta: Joint(delta).bounds(state))(1.5)).all()


@pytest.mark.slow
def test_the_region_needs_independence_and_the_box_does_not():
    cs, means = Joint(), jnp.linspace(0.3, 0.7, 20)

    def step(shared, state, key):
        choosing, drawing = jax.random.split(key)
        served = (state.tally.mean() < means) | jax.random.bernoulli(choosing, 0.7, (20,))
        luck = jax.random.uniform(drawing, (20,))
        state = cs.update(state, served, jnp.where(shared, luck[0], luck) < means)
        lower, upper = cs.bounds(state)
        costs, allowances = priors.constraints(state, means[None], 0 * cs.delta, jnp.log(20.0))
        outside = ((means < lower) | (means > upper)).any()
        return state, jnp.stack([outside, (costs[0].sum(2) > allowances).any()])

    @jax.jit
    def share_missed(shared):
        def missed(keys):
            return jax.lax.scan(functools.partial(step, shared), cs.init(20), keys)[1].any(0)

        return jax.vmap(missed)(jax.random.split(jax.random.key(0), (200, 50))).mean(0)

    (box, region), (shocked_box, shocked_region) = share_missed(False), share_missed(True)
    assert max(box, region, shocked_box) <= 0.05 and shocked_region > 0.3


@pytest.mark.slow
def test_ucb_learns_from_the_box():
    swf, population = sj.WPM([1, 1, 1], 1), sj.populations.Bernoulli([0.2, 0.5, 0.8])
    learner = sj.learners.UCB(Joint())
    run = sj.simulate(jax.random.key(0), swf, population, 1, 2000, learner=learner)
    lower, upper = learner.cs.bounds(run.state)
    assert run.counts[2] > 1700 and (lower < population.means).all()
    assert (population.means < upper).all()
