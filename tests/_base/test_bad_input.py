import re

import jax
import numpy as np
import pytest

import swfjax as sj
from swfjax.confidence import Betting, EmpiricalBernstein, Stitched
from swfjax.populations import Bernoulli, Beta, Empirical, Gaussian

KEY = jax.random.key(0)
NAN = np.nan


def simulate(k=1, horizon=5, probs=(0.5, 0.5), **options):
    return sj.simulate(KEY, sj.WPM([1, 1], -1), Bernoulli(probs), k, horizon, **options).regret


def upper_after(cs, utility):
    return cs.bounds(cs.update(cs.init(1), [True], [utility]))[1]


def best_within(k=1, floor=0, cap=1):
    return sj.optimal_welfare(sj.WPM([1, 1], -1), [0.2, 0.5], k, limits=(floor, cap))


def chosen_by(policy):
    allocator = sj.Allocator(sj.WPM([1, 1], -1), sj.learners.Fixed(policy))
    return allocator.choose(KEY, allocator.init(2), 1)[1].policy


# A function of one value, a bad value, and what the error must say.
BAD_VALUES = [
    (lambda q: sj.WPM([1, 1], q)([1, 2]), 1.5, "q must be at most 1 for WPM, got 1.5"),
    (lambda q: sj.WPM([1, 1], q)([0, 2]), NAN, "q must be at most 1 for WPM, got nan"),
    (lambda q: sj.Kolm([1, 1], q)([1, 2]), 0.5, "q must be at most 0 for Kolm, got 0.5"),
    (lambda w: sj.Kolm([1, w], -np.inf)([1, 2]), -1, "at least 0, got -1.0 at index 1"),
    (lambda w: sj.WPM([0, w], -np.inf)([1, 2]), 0, "weights must not all be 0"),
    (lambda w: sj.Gini([1, w])([1, 2]), 2, "weights must not increase for Gini"),
    (lambda v: sj.WPM([1, 0], 0.5)([1, v]), -1, "utilities must be finite and at least 0"),
    (lambda v: sj.Kolm([1, 0], -np.inf)([1, v]), np.inf, "utilities must be finite"),
    (lambda k: sj.allocate(sj.Gini([1, 1]), [1, 2], k), 3, "k must lie between 0 and n = 2"),
    (lambda m: sj.allocate(sj.WPM([1, 1], 0), [1, m], 1), -1, "means must be finite"),
    (lambda q: sj.allocate(sj.Kolm([1, 1], q), [1, 2], 2), 1, "q must be at most 0"),
    (lambda b: sj.optimal_welfare(sj.Gini([1, 1]), [1, 2], 1, [0, b]), NAN, "baseline must be"),
    (lambda k: sj.projected_gradient(np.sum, [1, 2], k).welfare, -1, "k must lie between"),
    (lambda k: best_within(k, floor=0.75), 1, "floors sum to 1.5, and there are only k = 1 "),
    (lambda floor: best_within(floor=floor), 0.75, "floors sum to 1.5, and there are only k = 1 "),
    (lambda cap: best_within(cap=cap), 0.25, "caps sum to 0.5, and all k = 1 resources"),
    (
        lambda cap: best_within(floor=0.5, cap=cap),
        0.25,
        "floor 0.5 is above the cap 0.25 at index 0",
    ),
    (lambda p: chosen_by([p, p]), 0.75, "must sum to at most k = 1, got a sum of 1.5"),
    (lambda d: upper_after(Stitched(d), 0.5), 1, "delta must lie in (0, 1), got 1.0"),
    (lambda d: upper_after(Betting(d), 0.5), 0, "delta must lie in (0, 1), got 0.0"),
    (lambda d: Stitched(d).bounds(Stitched().init(1))[1], 2, "delta must lie in (0, 1)"),
    (lambda h: upper_after(Stitched(0.1, (1, h)), 1), 0, "support must have low < high"),
    (lambda u: upper_after(Stitched(), u), NAN, "utilities must be finite where served"),
    (lambda u: upper_after(Stitched(0.1, (0, 1)), u), 1.5, "support [0, 1] where served, got 1.5"),
    (lambda u: upper_after(EmpiricalBernstein(), u), -0.5, "utilities must lie in the support"),
    (lambda u: upper_after(Betting(), u), 2, "utilities must lie in the support"),
    (lambda a: Beta([a], 1).sample(KEY), 0, "a must be finite and above 0"),
    (lambda h: Beta([1], 1, 2, h).sample(KEY), 1, "high must be above low"),
    (lambda p: Bernoulli([p]).sample(KEY), 2, "probs must lie in [0, 1]"),
    (lambda s: Gaussian([1], s).sample(KEY), -1, "scales must be finite and at least 0"),
    (lambda x: Empirical([[1, x]]).means, NAN, "outcomes[0] must be finite"),
    (lambda k: simulate(k), 0.5, "k must be a whole number"),
    (lambda p: simulate(learner=sj.learners.Fixed([p, p])), 0.9, "policy must sum to k"),
    pytest.param(
        lambda h: simulate(learner=sj.learners.UCB(Stitched(0.1, (2, h)))),
        3,
        "lie in the support",
        marks=pytest.mark.slow,
    ),
]


@pytest.mark.parametrize(("function", "value", "message"), BAD_VALUES)
def test_a_bad_value_raises_if_concrete_and_gives_nan_if_traced(function, value, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        function(value)
    assert np.isnan(jax.jit(function)(float(value))).all()


@pytest.mark.parametrize(("function", "value", "message"), BAD_VALUES[:-1])
def test_under_a_derivative_a_bad_value_is_told_in_the_same_words(function, value, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jax.vjp(function, float(value))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: sj.WPM([], 0), "weights must have shape (n,)"),
        (lambda: sj.WPM([1], [0, 1]), "q must be a scalar"),
        (lambda: sj.WPM(["a"], 0), "weights must be numeric"),
        (lambda: sj.allocate(sj.Gini([1, 1]), [1, 2, 3], 1), "means must have shape (2,)"),
        (lambda: sj.dependent_round(KEY, [0.5, 1.5]), "policy must lie in [0, 1]"),
        (lambda: sj.dependent_round(3, [0.5, 0.5]), "key must be a JAX random key"),
        (lambda: Stitched().update(Stitched().init(2), [True], [1]), "served must have shape"),
        (lambda: Stitched().update(Stitched().init(2), [0, 2], [1, 1]), "served must be True or"),
        (lambda: Empirical([[1], []]), "outcomes[1] must be a list of values"),
        (lambda: simulate(horizon=0), "horizon must be a whole number of at least 1"),
        (lambda: simulate(k=[1, 1]), "a schedule of shape (5,)"),
        (lambda: simulate(probs=[0.5]), "means must have shape (2,)"),
        (lambda: simulate(rounds=[3, 2]), "rounds must be increasing"),
        (lambda: simulate(learner="thompson"), "learner must be an object with init, policy"),
        (lambda: simulate(learner=sj.learners.Thompson), "such as sj.learners.Guarded()"),
        (lambda: simulate(baseline=[0.1, 0.1]), "baseline must be an object with means, sample"),
        (lambda: simulate(monitor=Stitched()), "monitor must be an inference.Monitor"),
        (lambda: sj.learners.UCB(0.05), "cs must be an object with init, update, bounds"),
        (lambda: simulate(oracle="fast"), "oracle must be"),
        (lambda: simulate(serving="rota"), 'serving must be "lottery" or "even"'),
        (lambda: sj.allocate(sj.Gini([1, 1]), [1, 2], 1, method="fast"), "method must be"),
        (lambda: sj.allocate(np.sum, [1, 2], 1, method="sort"), "sum has no exact oracle"),
        (lambda: sj.allocate("wpm", [1, 2], 1), "swf must be a welfare function"),
        (lambda: simulate(relaxed=True, learner=sj.learners.Thompson()), "with relaxed=True"),
    ],
)
def test_bad_arguments_fail_while_tracing(function, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        jax.eval_shape(function)


def test_a_monitored_policy_must_fit_the_budget():
    with pytest.raises(ValueError, match="the monitored policy must sum to k, got a sum of 2"):
        simulate(monitor=sj.inference.Monitor(Stitched(), policy=[1, 1]))


@pytest.mark.slow
def test_welfare_that_is_infinite_at_zero_is_named():
    with pytest.raises(ValueError, match="swf must be finite, even where a utility is 0"):
        sj.projected_gradient(lambda v: jax.numpy.log(v).sum(), [0.5, 0], 1)
