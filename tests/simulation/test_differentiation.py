"""The derivative of a sampled run, against exact expectations and against central differences."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax._base.checks import NoDerivative
from swfjax._base.jax_names import enable_x64
from swfjax._derivatives.jumps import policy_with_slopes
from swfjax.confidence import EmpiricalBernstein, Stitched
from swfjax.learners import UCB, EmpiricalBayes, Fixed, Greedy, Guarded, Thompson, Tracking
from swfjax.oracles.optimum import Oracle
from swfjax.oracles.problem import Problem
from swfjax.populations import Bernoulli, Changing, Gaussian, Markov, Tiring

KEY = jax.random.key(0)
MEANS, WEIGHTS = np.array([0.3, 0.5, 0.7, 0.9]), [4, 3, 2, 1]


def regret(key, q, population=None, k=1, horizon=30, **options):
    population = population or Gaussian(MEANS, 0.2)
    return sj.simulate(key, sj.WPM(WEIGHTS, q), population, k, horizon, **options).regret[-1]


def over_seeds(function, seeds):
    batch = jax.jit(jax.vmap(function, (0, None)))
    return lambda x: np.asarray(batch(jax.random.split(KEY, seeds), x), float)


def exact_results_of_two(q, means, horizon, n):
    """The paper's learner's expected regret and welfare at k = 1, summed over every history."""

    def policy(estimates):
        shares = estimates ** (q / (1 - q))
        return shares / shares.sum()

    def results(shares):
        best, got = (np.mean((means * p) ** q) ** (1 / q) for p in (policy(means), shares))
        return np.array([best - got, got])

    chances, total = {1: 1.0}, 0.0  # by the count of the first individual
    for t in range(2, horizon):
        after = dict.fromkeys(range(1, t + 1), 0.0)
        for first, chance in chances.items():
            counts = np.array([first, t - first])
            radius = 1.7 * np.sqrt((math.log(5.2 * n / 0.1) + np.log(np.log(2 * counts))) / counts)
            shares = policy(means + radius)
            total += chance * results(shares)
            after[first + 1] += chance * shares[0]
            after[first] += chance * shares[1]
        chances = after
    return total


class WithOneAbsent(NamedTuple):
    means: jax.Array

    @property
    def present(self):
        return np.array([True, False, True])

    def sample(self, key):
        return jnp.where(self.present, self.means, jnp.nan)


@pytest.mark.parametrize(
    ("n", "is_wide"),
    [(2, False), pytest.param(3, True, marks=pytest.mark.slow)],
    ids=["float32", "float64, with a third who is absent"],
)
def test_the_mean_gradient_is_that_of_the_exact_expectation(n, is_wide):
    means = np.array([0.2, 0.9])

    def after_warm_up(key, q):
        population = Gaussian(means, 0) if n == 2 else WithOneAbsent(jnp.array([0.2, 5, 0.9]))
        run = sj.simulate(key, sj.WPM([1] * n, q), population, 1, 100, rounds=[2])
        return jnp.array([run.regret[1] - run.regret[0], run.welfare[1] - run.welfare[0]])

    with enable_x64(is_wide):
        slope = over_seeds(jax.jacrev(after_warm_up, 1), 512)
        for q in (-2.0, 0.5, 0.8):
            above, below = (exact_results_of_two(q + h, means, 100, n) for h in (1e-5, -1e-5))
            assert slope(q).mean(0) == pytest.approx((above - below) / 2e-5, rel=0.04)


class Counting(NamedTuple):
    """A user's learner, with whole counts, a count of rounds, and its rows on the last axis."""

    bonus: float = 0.5
    differentiable = True

    def init(self, n):
        return {"counts": jnp.zeros(n, int), "sums": jnp.zeros((2, n)), "round": jnp.int32(0)}

    def policy(self, key, state, oracle):
        counts = state["counts"].astype(float) + 1
        return oracle((state["sums"][0] + 0.5) / counts + self.bonus / jnp.sqrt(counts))

    def update(self, state, served, utilities):
        seen = jnp.where(served, utilities, 0)
        return {
            "counts": state["counts"] + served.astype(state["counts"].dtype),
            "sums": state["sums"] + jnp.stack([seen, seen**2]),
            "round": state["round"] + 1,
        }


def linear_with_limits(key, x):
    swf = sj.Kolm((0.7 * x[0]) ** np.arange(4.0), 0)
    population = Changing(jnp.stack([MEANS, x[1] * MEANS[::-1]]), 0.2, period=60)
    return sj.simulate(key, swf, population, 2, 200, limits=(0.3, 0.9)).regret[-1]


def gini(key, x):
    swf, means = sj.Gini((0.9 * x[0]) ** np.arange(4.0)), x[1] * MEANS
    return sj.simulate(key, swf, Gaussian(means, 0.2), 1, 200).regret[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "size", "step", "bias"),
    [
        (linear_with_limits, 2, 0.02, 0.08),
        (gini, 2, 0.01, 0.08),
    ],
)
def test_the_mean_gradient_matches_central_differences(run, size, step, bias):
    x, value = np.ones(size), over_seeds(run, 4096)
    differences = np.stack(
        [(value(x + h) - value(x - h)) / (2 * step) for h in step * np.eye(size)], 1
    )
    slopes = over_seeds(jax.jacfwd(run, 1), 1024)(x)
    error = np.hypot(*(each.std(0) / len(each) ** 0.5 for each in (differences, slopes)))
    truth = differences.mean(0)
    assert error.max() < 0.1 * abs(truth).max()
    np.testing.assert_array_less(abs(slopes.mean(0) - truth), bias * abs(truth) + 3 * error)


@pytest.mark.slow
def test_a_tangent_that_would_run_away_is_held_back():
    learner, population, q = EmpiricalBayes(), Gaussian(np.linspace(0.2, 0.9, 10), 0.3), 0.8

    def run(key, q):
        swf = sj.WPM(np.ones(10), q)
        return sj.simulate(key, swf, population, 3, 300, learner=learner).regret[-1]

    value, step = over_seeds(run, 2048), 0.1 * (1 - q)
    differences = (value(q + step) - value(q - step)) / (2 * step)
    slopes = over_seeds(jax.grad(run, 1), 512)(q)
    assert slopes.mean() == pytest.approx(differences.mean(), rel=0.1)
    assert abs(slopes).max() < 100 * np.median(abs(slopes))


class Steep(Counting):
    """At whole counts it is `Counting`, but its slope there is far steeper than any chord."""

    def policy(self, key, state, oracle):
        counts = state["counts"].astype(float)
        return super().policy(key, state, lambda x: oracle(x + 30 * (counts - counts.round())))


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_every_mode_and_a_loop_of_ones_own_give_the_plain_values_and_one_bounded_slope(float64):
    population = Bernoulli(MEANS.tolist())

    def simulated(q, bonus):
        swf, learner = sj.WPM(WEIGHTS, q), Steep(bonus)
        run = sj.simulate(KEY, swf, population, 2, 30, learner=learner, trajectory=True)
        return run.regret[-1] - run.welfare[-1] / 4, run.served

    def own_loop(q, bonus):
        swf = sj.WPM(WEIGHTS, q)
        allocator, best = (
            sj.Allocator(swf, Steep(bonus)),
            sj.optimal_welfare(swf, population.means, 2),
        )

        def one_round(state, t):
            keys = [jax.random.fold_in(jax.random.fold_in(KEY, use), t) for use in range(3)]
            state, (policy, served) = allocator.choose((keys[0], keys[1]), state, 2)
            state = allocator.observe(state, served, population.sample(keys[2]))
            return state, (best - 1.25 * swf(policy * population.means), served)

        shortfalls, served = jax.lax.scan(one_round, allocator.init(4), jnp.arange(30))[1]
        return shortfalls.sum(), served

    plain = simulated(0.5, 0.5)
    found = [
        jax.jit(jax.value_and_grad(each, (0, 1), has_aux=True))(0.5, 0.5)
        for each in (simulated, own_loop)
    ]
    for (value, served), slopes in found:
        assert value == pytest.approx(float(plain[0]), rel=1e-12) and (served == plain[1]).all()
        np.testing.assert_allclose(slopes, found[0][1], rtol=1e-9)
    in_q = jax.jacfwd(jax.jit(lambda q: simulated(q, 0.5)[0]))(0.5)
    assert in_q == pytest.approx(float(found[0][1][0]), rel=1e-9)
    assert 0 < abs(in_q) < 100 * abs(plain[0])


@pytest.mark.slow
def test_reverse_mode_keeps_only_about_the_root_of_the_horizon():
    def slope(q, delta):
        learner = UCB(Stitched(delta))
        return regret(KEY, q, horizon=10_000, learner=learner)

    program = str(jax.make_jaxpr(jax.grad(slope, (0, 1)))(0.5, 0.1))
    assert "[100,4]" in program and "[10000" not in program and "[100,100" not in program


class Pooling(Counting):
    def update(self, state, served, utilities):
        return super().update(state, served, utilities) | {"round": served.sum(dtype="int32")}


class Coins(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return jax.random.bernoulli(key, self.means).astype(float)


SWITCHING = Markov(np.stack([MEANS, MEANS / 2], 1), [[0.9, 0.1], [0.2, 0.8]])


def with_options(**options):
    return jax.grad(lambda q: regret(KEY, q, **options))


def baseline_of_ones_own(q):
    allocator = sj.Allocator(sj.WPM(WEIGHTS, q), Counting(), has_baseline=True)
    state, choice = allocator.choose(KEY, allocator.init(4), 1)
    return allocator.observe(state, choice.served, MEANS).learner["sums"]


@pytest.mark.parametrize(
    ("derivative", "reason"),
    [
        (jax.grad(lambda k: regret(KEY, -2, k=k)), "no derivative in k"),
        (with_options(monitor=sj.inference.Monitor(Stitched())), "without the monit"),
        (with_options(learner=Pooling()), r"state\['round'\] of the learner Pooling is int32"),
        (
            jax.grad(lambda x: regret(KEY, -2, Coins(x * MEANS))),
            "the population Coins has no slope",
        ),
        (jax.jacfwd(baseline_of_ones_own), "loop of your own has no derivative with a baseline"),
        (with_options(population=SWITCHING), "if a population evolves"),
        (with_options(population=SWITCHING, relaxed=True), "if a population evolves"),
        (with_options(oracle="gradient"), "only with the exact oracles"),
        (with_options(oracle=sj.allocate), "only with the exact oracles"),
        pytest.param(jax.grad(with_options()), "no second derivative", marks=pytest.mark.slow),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused_with_the_reason(derivative, reason):
    with pytest.raises(NoDerivative, match=reason):
        jax.eval_shape(derivative, 1.0)


class Unchecked(Counting):
    differentiable = False


class Bisecting(Unchecked):
    """Its parameter acts only through a comparison, so JAX's own slope in it is a silent 0."""

    def policy(self, key, state, oracle):
        return oracle(jnp.where(self.bonus > MEANS, 1.0, 0.5))


class Tweaked(EmpiricalBayes):
    """What was measured of its parent says nothing of it."""


def in_simulate(swf, population, learner, **options):
    return sj.simulate(KEY, swf, population, 1, 6, learner=learner, **options).regret[-1]


def in_own_loop(swf, population, learner, baseline=None, **options):
    allocator = sj.Allocator(swf, learner, has_baseline=baseline is not None, **options)

    def one_round(carry, key):
        state, population = carry
        state, choice = allocator.choose(key, state, 1)
        drawn = population.sample(key)
        state = allocator.observe(state, choice.served, drawn if baseline is None else (drawn,) * 2)
        responds = hasattr(population, "after")
        return (state, choice.effect(population.after) if responds else population), choice.policy

    return jax.lax.scan(one_round, (allocator.init(4), population), jax.random.split(KEY))[1].sum()


SWF, STEADY = sj.WPM(WEIGHTS, -2), Gaussian(MEANS, 0.2)
TIRING = Tiring(STEADY, 0.5, 0.5)


def in_q(learner, population=STEADY, **options):
    return lambda x: (sj.WPM(WEIGHTS, x), population, learner, options)


def in_delta(swf, population=STEADY, **options):
    return lambda x: (swf, population, UCB(Stitched(x)), options)


REFUSED = {
    "Thompson has no derivative": in_q(Thompson()),
    "Greedy has no derivative": in_q(Greedy()),
    "UCB has no derivative: ": in_q(UCB(EmpiricalBernstein())),
    "Guarded has no derivative": in_q(Guarded(EmpiricalBayes())),
    "EmpiricalBayes has no derivative: ": in_q(EmpiricalBayes(features=MEANS[:, None])),
    "Tweaked has no derivative": in_q(Tweaked()),
    "with quotas has no": in_q(UCB(), limits=sj.Quotas([0, 0, 1, 1], least=0.25)),
    "in q with a baseline": in_q(UCB(), baseline=STEADY),
    "in q with limits": in_q(EmpiricalBayes(), limits=(0.1, 1)),
    "Bayes has no .* weights": lambda x: (sj.WPM([x, 1, 1, 1], -2), STEADY, EmpiricalBayes(), {}),
    "Tracking has no .* population": lambda x: (SWF, Gaussian(MEANS, x), Tracking(), {}),
    "in the limits": lambda x: (SWF, STEADY, Counting(), {"limits": (x / 4, 1)}),
    "parameters with Gini welfare and limits": in_delta(sj.Gini(WEIGHTS), limits=(0.1, 1)),
    "Bisecting has no derivative": lambda x: (SWF, STEADY, Bisecting(x), {}),
    "own parameters with a population that may respond": in_delta(SWF, TIRING),
}


@pytest.mark.parametrize(
    ("run", "reason"),
    [(in_simulate, reason) for reason in REFUSED]
    + [pytest.param(in_own_loop, reason, marks=pytest.mark.slow) for reason in list(REFUSED)[-6:]],
)
def test_a_pair_that_is_not_known_to_be_right_is_refused_and_sent_to_differences(run, reason):
    def result(x):
        *parts, options = REFUSED[reason](x)
        return run(*parts, **options)

    with pytest.raises(NoDerivative, match=f"{reason}.*differences="):
        jax.eval_shape(jax.grad(result), 0.5)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_limits_that_do_not_bind_leave_the_jumps_of_gini_as_they_are(float64):
    @jax.jit
    def slopes(weights, means, way):
        def policies(weights, means):
            problem = Problem.checked(sj.Gini(weights), means, 2)
            both = problem, problem._replace(limits=problem.shares)
            return [policy_with_slopes(Oracle(), each, means / 2) for each in both]

        return jax.jvp(policies, (weights, means), (way, 0 * way))[1]

    rng = np.random.default_rng(0)
    problems = (
        (np.sort(rng.uniform(0.5, 1, 5))[::-1], rng.uniform(0.3, 1, 5), rng.normal(size=5))
        for _ in range(40)
    )
    found = np.array([slopes(*problem) for problem in problems])
    assert np.mean(abs(found[:, 0]).max(1) > 0.01) > 0.5
    np.testing.assert_allclose(found[:, 0], found[:, 1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_reverse_mode_follows_the_jumps_of_gini_in_a_loop_of_ones_own():
    def first_share(ratio):
        allocator = sj.Allocator(sj.Gini(ratio ** jnp.arange(4.0)))

        def one_round(state, key):
            state, choice = allocator.choose(key, state, 1)
            return allocator.observe(state, choice.served, MEANS), choice.policy[0]

        return jax.lax.scan(one_round, allocator.init(4), jax.random.split(KEY, 200))[1].sum()

    assert jax.jit(jax.grad(first_share))(0.95) < 0  # a flatter Gini cares less for the worst off


def test_a_fixed_policy_has_its_exact_slope_even_at_0_and_1_with_a_baseline():
    def moved(x):
        baseline, learner = Gaussian(MEANS / 2, 0.1), Fixed(jnp.array([x, 0, 0, 1 - x]))
        return in_simulate(SWF, STEADY, learner, baseline=baseline)

    def loss(x):
        return -6 * SWF(MEANS / 2 * (1 + jnp.array([x, 0, 0, 1 - x])))

    assert jax.jit(jax.jacfwd(moved))(0.0) == pytest.approx(float(jax.jacfwd(loss)(0.0)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_what_only_the_values_show_to_be_wrong_has_a_nan_derivative():
    def results(q, scale):
        learner = UCB(Stitched(scale=scale))
        run = sj.simulate(KEY, sj.WPM(WEIGHTS, q), STEADY, 1, 30, learner=learner)
        return run.regret[-1], run.welfare[-1], run.state.mean().sum()

    slopes = jax.jit(jax.jacfwd(results))
    assert np.isnan(slopes(0.5, 1.0)).tolist() == [False, False, True]
    assert np.isnan([slopes(1.0, 1.0), slopes(0.5, 0.1)]).all()


def all_together(x):
    population, learner = Gaussian(x[0] * MEANS, x[1]), UCB(Stitched(x[2]))
    return in_simulate(sj.WPM(x[3:], -x[0]), population, learner)


@pytest.mark.parametrize(
    "run",
    [
        all_together,
        lambda x: in_simulate(sj.Gini(x[3:]), STEADY, UCB(), baseline=STEADY, limits=(0.1, 1)),
        lambda x: in_simulate(sj.WPM(WEIGHTS, x[0]), TIRING, EmpiricalBayes()),
    ],
)
def test_what_was_measured_to_be_right_is_allowed(run):
    assert jax.eval_shape(jax.jacfwd(run), np.full(7, 0.5)).shape == (7,)


@pytest.mark.parametrize("oracle", ["exact", sj.allocate], ids=["exact", "own oracle"])
def test_one_choice_from_a_given_state_keeps_the_oracles_own_derivatives(oracle, float64):
    greedy = Greedy()
    allocator = sj.Allocator(sj.WPM([1, 1], -2), greedy)
    state, choice = allocator.choose(KEY, allocator.init(2), 2)
    state = allocator.observe(state, choice.served, [0.2, 0.9])

    def chosen(q):
        return sj.Allocator(sj.WPM([1, 1], q), greedy, oracle=oracle).choose(KEY, state, 1)[1][0][0]

    def closed_form(q):
        return 1 / (1 + 4.5 ** (q / (1 - q)))

    found, expected = (jax.jit(jax.hessian(each))(0.5) for each in (chosen, closed_form))
    assert found == pytest.approx(float(expected), rel=1e-9)


def test_an_observation_alone_has_its_plain_derivative_with_a_baseline():
    allocator = sj.Allocator(sj.WPM(WEIGHTS, -2), has_baseline=True)

    def sum_of_means(utilities):
        return allocator.observe(allocator.init(4), MEANS > 0.6, utilities).learner.mean().sum()

    assert jax.grad(sum_of_means)(jnp.asarray(MEANS)).tolist() == [1, 1, 1, 1]
