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
from swfjax.confidence import Joint, Region
from swfjax.inference import bounds
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem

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


CASES = [("WPM", 3, False), ("Gini", 3, False), ("Kolm", 2, True)]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "n", "has_baseline"), [*CASES, ("Gini", 2, True)])
def test_the_dual_is_valid_and_close_to_brute_force(family, n, has_baseline):
    check_against_brute_force(family, n, has_baseline)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "n", "has_baseline"), CASES)
def test_bounds_within_limits_are_valid_and_close_to_brute_force(family, n, has_baseline):
    rng, size = np.random.default_rng(0), n * (1 + has_baseline)
    region = region_of([0.5, 0.7, 0.3, 0.2][:size], [60, 90, 50, 70][:size], rng)
    points = points_of(region, {3: 15, 4: 8}[size])
    grid = np.array(list(itertools.product(np.arange(21) / 20, repeat=n)))
    grid = grid[abs(grid.sum(1) - 1) < 1e-9]
    floors_that_spend_all = ([0.2, 0.5, 0.3] if n == 3 else [0.25, 0.75], 1)
    for limits in [([0, 0.55, 0.1][:n], 1), (0, [0.2, 1, 0.9][:n]), floors_that_spend_all]:
        floor, cap = (np.array(limit) for limit in limits)
        policies = grid[((grid >= floor - 1e-9) & (grid <= cap + 1e-9)).all(1)]
        for q in POWERS[family]:
            swf, formula = welfare_pair(family, q, [3, 2, 1][:n])
            options = {"has_baseline": has_baseline, "limits": limits}
            best = inference.optimal_bounds(swf, Built(), region, 1, **options)
            for policy in map(np.asarray, (best.pessimistic, best.optimistic)):
                assert (policy >= floor - 1e-6).all() and (policy <= cap + 1e-6).all()
            guaranteed = formula(utilities(best.pessimistic, points)).min()
            reached = max(formula(utilities(p, points)).max() for p in [*policies, best.optimistic])
            assert best.lower <= guaranteed + 1e-6 and reached - 1e-6 <= best.upper
            assert reached - guaranteed > 0.75 * (best.upper - best.lower), (limits, q)


@pytest.mark.slow
def test_the_dual_is_valid_in_float64(float64):
    check_against_brute_force("WPM", 2, True)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "n", "has_baseline"), CASES)
def test_a_comparison_is_right_all_over_the_region_and_needs_no_gap(family, n, has_baseline):
    rng, size, options = (
        np.random.default_rng(0),
        n * (1 + has_baseline),
        {"has_baseline": has_baseline},
    )
    region = region_of([0.5, 0.7, 0.3, 0.2][:size], [400, 600, 500, 300][:size], rng)
    points = points_of(region, {3: 25, 4: 12}[size])
    for q in set(POWERS[family]) - {-300, -1000}:
        swf, formula = welfare_pair(family, q, [3, 2, 1][:n])
        decided = overlapping = certain = 0
        for step in np.geomspace(0.003, 0.3, 15):
            first = rng.dirichlet(np.full(n, 4))
            second = first + step * (rng.dirichlet(np.ones(n)) - first)
            lead = formula(utilities(first, points)) - formula(utilities(second, points))
            verdict = int(
                inference.compare_policies(swf, Built(), region, first, second, **options)
            )
            assert verdict == 0 or (verdict * lead > 0).all()
            a, b = (
                inference.policy_bounds(swf, Built(), region, p, **options) for p in (first, second)
            )
            certain += abs(np.sign(lead).mean()) == 1
            decided += verdict != 0
            overlapping += verdict != 0 and bool(a.lower < b.upper and b.lower < a.upper)
        assert decided >= 0.5 * certain and overlapping >= 2, (q, decided, certain, overlapping)
        assert inference.compare_policies(swf, Built(), region, first, first, **options) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("family", "n", "has_baseline"), CASES[1:])  # WPM shares Kolm's code
def test_with_some_absent_the_bounds_are_those_of_the_smaller_problem(family, n, has_baseline):
    size, present = n * (1 + has_baseline), np.arange(n + 1) != 1
    region = region_of(
        [0.5, 0.7, 0.3, 0.2][:size], [400, 600, 500, 300][:size], np.random.default_rng(0)
    )

    def with_one_more(values, value):
        return jnp.asarray(np.insert(values, np.arange(1, values.shape[-1] + 1, n), value, -1))

    ends = (with_one_more(region.lower, 0), with_one_more(region.upper, 1))
    knots, costs = with_one_more(region.knots, 0), with_one_more(region.costs, 0)
    wider = Region(*ends, with_one_more(region.estimate, 0), knots, costs, region.allowances)
    known, options = bounds.Known(*ends, wider), {"has_baseline": has_baseline}
    first, second = np.full(n, 1 / n), np.array([0.55, 0.45, 0])[:n]
    for q in POWERS[family]:
        swf, _ = welfare_pair(family, q, [3, 2, 1][:n])
        whole = (
            sj.Gini([*swf.weights, 0])
            if family == "Gini"
            else type(swf)(np.insert(swf.weights, 1, 5), q)
        )
        means = np.ones(n + 1)
        problem = Problem.checked(whole, means, 1, means if has_baseline else None, None, present)
        ours, theirs = with_one_more(first, 0), with_one_more(second, 0)
        for found, expected in [
            (
                bounds.bound_optimum(problem, known, Oracle()),
                inference.optimal_bounds(swf, Built(), region, 1, **options),
            ),
            (
                bounds.bound_policy(problem, known, ours),
                inference.policy_bounds(swf, Built(), region, first, **options),
            ),
        ]:
            np.testing.assert_allclose(found[:2], expected[:2], rtol=2e-4)
        verdict = inference.compare_policies(swf, Built(), region, first, second, **options)
        assert bounds.compare(problem, known, ours, theirs) == verdict


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "is_box"), [("WPM", False), ("WPM", True), ("Kolm", False), ("Gini", False)]
)
def test_bounds_on_the_gain_hold_all_over_the_region_and_beat_a_subtraction(
    family, is_box, request
):
    if family == "WPM":
        request.getfixturevalue("float64")
    rng, policies = np.random.default_rng(0), np.array([[p, 1 - p] for p in np.linspace(0, 1, 21)])
    policies, closeness = np.vstack([policies, [0, 0]]), []
    for means in ([0.7, 0.6, 0.3, 0.45], [0.5, 0.4, 0.5, 0.4], [0.3, 0.8, 0.6, 0.1]):
        for sizes in ([300, 200, 500, 400], [40, 0, 9, 60], [3000, 2000, 150, 200]):
            region = region_of(means, sizes, rng)
            known = bounds.Known(region.lower, region.upper, None if is_box else region)
            points = points_of(region._replace(costs=region.costs * float(not is_box)), 9)
            for q in POWERS[family]:
                swf, formula = welfare_pair(family, q, [3, 2])
                problem = Problem.checked(swf, [0, 0], 1, [0, 0])
                best = bounds.bound_optimum(problem, known, Oracle())
                without = bounds.bound_policy(problem, known, jnp.zeros(2))
                lower, upper = bounds.bound_gain(problem, known, best, without, [jnp.full(2, 0.5)])
                gains = np.array([formula(utilities(policy, points)) for policy in policies])
                gains -= gains[-1]
                proved = max(gains[10].min(), 0, best.lower - without.upper)
                assert lower <= proved + 1e-6 and gains.max() - 1e-6 <= upper, (means, sizes, q)
                subtracted = best.upper - without.lower - max(best.lower - without.upper, 0)
                if q >= -10:  # nearer the minimum, the search fails and a subtraction stands
                    closeness.append([gains.max() - proved, subtracted] / np.float64(upper - lower))
    found, subtracted = np.median(closeness, axis=0)
    assert found > 0.8 and subtracted > 1.1


@pytest.mark.slow
@pytest.mark.parametrize("family", ["WPM", "Gini"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_rounding_only_widens_bounds_that_are_as_narrow_as_float32(family, unit):
    rng, cs = np.random.default_rng(0), Joint(0.1, (0, unit))
    for q in POWERS[family]:
        means = (unit * rng.uniform(0.05, 1, 3)).astype(np.float32)
        once = cs.extend(cs.init(3), np.arange(3), means)
        tally, squares = jax.tree.map(lambda x: 1e9 * x.astype("f"), (once.tally, once.squares))
        region = cs.region(once._replace(tally=tally, squares=squares))
        swf, formula = welfare_pair(family, q, [3, 2, 1])
        best = inference.optimal_bounds(swf, Built(), region, 1)
        policy = np.asarray(best.pessimistic, float)
        fixed, truth = (
            inference.policy_bounds(swf, Built(), region, policy),
            formula(means * policy),
        )
        for found in (best, fixed):
            assert 1 - 1e-4 < float(found.lower) / truth < 1 < float(found.upper) / truth < 1 + 1e-4


@pytest.mark.slow
def test_small_means_give_a_lower_bound_above_zero():
    cs, who = Joint(), np.repeat([0, 1, 2], 125_000)
    state = cs.extend(cs.init(3), who, np.arange(len(who)) % 1250 == 0)
    found = inference.optimal_bounds(sj.WPM([1, 1, 1], -2), cs, state, 3)
    assert 0.7 * 8e-4 < found.lower < 8e-4 < found.upper < 1.3 * 8e-4


def test_an_empty_region_is_contradicted_and_decides_nothing():
    region = region_of([0.5, 0.7, 0.3], [300] * 3, np.random.default_rng(0))
    swf, empty = sj.WPM([1, 1, 1], -2), region._replace(costs=region.costs + 20)
    found = inference.optimal_bounds(swf, Built(), empty, 1)
    assert found.contradicted and inference.threshold_test(found, 0.01) == 0
    assert inference.stop_when_certain(found, 0.01, 1).round == -1


def test_a_welfare_function_of_ones_own_gets_the_box():
    class Doubled(sj.WPM):
        def __call__(self, utilities):
            return 2 * super().__call__(utilities)

    region, policy = region_of([0.5, 0.7, 0.3], [300] * 3, np.random.default_rng(0)), [1, 1, 1]
    found = inference.policy_bounds(Doubled([1, 1, 1], 1), Built(), region, policy)
    assert [found.lower, found.upper] == pytest.approx(2 * np.mean(region[:2], 1))


@pytest.mark.slow
def test_no_data_bad_values_and_derivatives():
    cs, swf = Joint(), sj.WPM([1, 1, 1], 1)
    found = inference.optimal_bounds(swf, cs, cs.init(3), 1)
    assert (found.lower, found.upper, found.contradicted) == (0, pytest.approx(1 / 3), False)
    spoiled = jax.jit(cs.update)(cs.init(3), jnp.ones(3, bool), jnp.array([0.5, 1.5, 0.5]))
    with pytest.raises(ValueError, match="must be finite"):
        inference.optimal_bounds(swf, cs, spoiled, 1)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda k: inference.optimal_bounds(swf, cs, cs.init(3), k).upper)(1.0)


def test_a_region_of_the_wrong_shape_is_named():
    region, swf = Joint().region(Joint().init(3)), sj.WPM([1, 1, 1], 1)
    for field in ("lower", "upper", "estimate", "knots", "costs", "allowances"):
        wrong = region._replace(**{field: getattr(region, field)[None]})
        with pytest.raises(
            ValueError, match=f"the {field}.* of the confidence sequence Built must"
        ):
            inference.optimal_bounds(swf, Built(), wrong, 1)


@pytest.mark.slow
def test_a_monitor_looks_at_recorded_rounds_and_certifies_the_standard_problem_early():
    population, swf = sj.populations.standard(), sj.WPM(0.9 ** np.arange(50), -2)
    truth, rounds = float(sj.optimal_welfare(swf, population.means, 10)), [20, 50, 110, 300]

    def watch(key, delta):
        monitor = inference.Monitor(Joint(delta, (0.1, 1)), threshold=0.8 * truth)
        return sj.simulate(key, swf, population, 10, 300, monitor=monitor, rounds=rounds).evidence

    keys, deltas = jax.random.split(jax.random.key(0), 41), jnp.full(41, 0.1).at[0].set(2)
    seen = jax.device_get(jax.jit(jax.vmap(watch))(keys, deltas))
    assert np.isnan([seen.lower[0], seen.upper[0]]).all() and seen.above_at[0] == -1
    seen = jax.tree.map(lambda x: x[1:], seen)
    assert seen.covered.mean() >= 0.9 and not seen.contradicted.any()
    first = np.take(rounds, np.argmax(seen.lower > 0.8 * truth, 1))
    assert (seen.above_at == first).all() and np.median(first) <= 110
    assert (seen.deployed_welfare > 0.8 * truth).mean() >= 0.9
    assert np.median(seen.upper[:, -1] - seen.lower[:, -1]) < 0.12 * truth


@pytest.mark.slow
def test_bounds_within_quotas_are_valid_and_their_policies_keep_them():
    region = region_of([0.5, 0.7, 0.3], [600, 900, 500], np.random.default_rng(0))
    points, quotas = points_of(region, 15), sj.Quotas(["a", "a", "b"], least={"b": 0.7})
    steps = itertools.product(np.linspace(0, 1, 21), np.linspace(0.7, 1, 7))
    policies = [np.array([a * (1 - b), (1 - a) * (1 - b), b]) for a, b in steps]
    for q in POWERS["WPM"]:
        swf, formula = welfare_pair("WPM", q, [3, 2, 1])
        best, box = (
            inference.optimal_bounds(swf, cs, region, 1, limits=quotas) for cs in (Built(), BoxOf())
        )
        assert min(best.pessimistic[2], best.optimistic[2]) > 0.7 - 1e-6
        guaranteed = formula(utilities(best.pessimistic, points)).min()
        reached = max(formula(utilities(p, points)).max() for p in policies)
        assert box.lower <= best.lower <= guaranteed + 1e-6 and reached - 1e-6 <= best.upper
        assert best.upper <= box.upper and (q != -2 or best.lower > 1.005 * box.lower)
