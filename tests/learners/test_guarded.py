import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax import catalogue
from swfjax.confidence import Betting, EmpiricalBernstein, Stitched
from swfjax.learners import EmpiricalBayes, Fixed, Greedy, Guarded, Tracking

N, K, SLACK = 6, 2, 4.0
KEYS = jax.random.split(jax.random.key(0), 32)
MEANS, WITHOUT = np.linspace(0.15, 0.9, N), np.array([0.1, 0.35, 0.05, 0.2, 0.8, 0.1])
WEIGHTS = 0.8 ** np.arange(N) / np.sum(0.8 ** np.arange(N))


class Saboteur(NamedTuple):
    """It knows the means. In turn it proposes a dreadful policy, and the worst that would pass."""

    means: jax.Array
    cs: Any
    warm_up = False

    def init(self, n):
        return self.cs.init(n)

    def update(self, state, served, utilities):
        return self.cs.update(state, served, utilities)

    def policy(self, key, state, oracle):
        (lower, upper), noise = (
            self.cs.bounds(state),
            jax.random.normal(key, (len(self.means) + 2,)),
        )
        dreadful, best = oracle((1 - self.means) * jnp.exp(2 * noise[0] * noise[2:])), oracle(upper)
        steps = jnp.linspace(0, 1, 16)[:, None]
        policies = (1 - steps) * best[None] + steps * dreadful[None]
        welfares = jax.vmap(jax.vmap(oracle.welfare, (None, 0)), (0, None))
        low, true, high = welfares(jnp.stack([lower, self.means, upper]), policies)
        passes = high[0] - high <= 0.999 * SLACK * (high - low)
        return jnp.where(
            noise[1] > 0, dreadful, policies[jnp.where(passes, true, jnp.inf).argmin()]
        )


def power_mean(q):
    def welfare(utilities, present):
        weights = WEIGHTS * present / np.sum(WEIGHTS * present, -1, keepdims=True)
        return np.sum(weights * np.where(present, utilities + 1e-30, 1) ** q, -1) ** (1 / q)

    return welfare


def kolm(utilities, present):
    return np.log(np.exp(-3 * utilities) @ WEIGHTS) / -3


def gini(utilities, present):
    return np.sort(utilities) @ WEIGHTS


@functools.partial(jax.jit, static_argnames=("serving", "has_baseline", "has_absence"))
def sabotaged(swf, slack, limits=None, serving="lottery", has_baseline=False, has_absence=False):
    """For each round: who was present, the bounds, the policy played and the best policy."""
    baseline, cs = jnp.asarray(WITHOUT) if has_baseline else None, EmpiricalBernstein()
    means = jnp.asarray(np.append(MEANS, WITHOUT) if has_baseline else MEANS)
    learner = Guarded(Saboteur(means, cs), cs, slack=slack)
    allocator = sj.Allocator(
        swf, learner, serving=serving, has_baseline=has_baseline, limits=limits
    )

    def one_round(state, key):
        choosing, drawing, attending = jax.random.split(key, 3)
        present = jnp.arange(N) != (jax.random.randint(attending, (), 0, N) if has_absence else N)
        given = present if has_absence else None
        bounds = cs.bounds(state.learner.cs)
        state, choice = allocator.choose(choosing, state, K, present=given)
        expected = jnp.where(choice.served, means[:N], means[-N:])
        utilities = expected + jax.random.uniform(drawing, (N,), float, -0.05, 0.05)
        best = sj.allocate(swf, means[:N], K, baseline, limits=limits, present=given)
        state = allocator.observe(state, choice.served, utilities)
        return state, (present, *bounds, choice.policy, best)

    return jax.lax.scan(one_round, allocator.init(N), jax.random.split(KEYS[0], 4000))[1]


def regret_over_width(welfare, *arguments, **options):
    """The most in any round, worked out in NumPy."""
    present, *rest = sabotaged(*arguments, **options)
    lower, upper, played, best = (np.asarray(each, float) for each in rest)
    truth = np.append(MEANS, WITHOUT)[: lower.shape[1]]
    assert (lower <= truth).all() and (truth <= upper).all()

    def at(means, policy):
        without = means[..., N:] if len(truth) > N else 0
        return welfare(means[..., :N] * policy + without * (1 - policy), np.asarray(present))

    width = at(upper, played) - at(lower, played)
    return np.max((at(truth, best) - at(truth, played)) / np.maximum(width, 1e-30))


QUOTAS = sj.Quotas([0, 0, 0, 1, 1, 1], least={0: 0.5}, floor=0.02)
SETTINGS = {
    "q = -2, absence": (power_mean(-2), sj.WPM(WEIGHTS, -2), {"has_absence": True}),
    "q = 0.5, absence": (power_mean(0.5), sj.WPM(WEIGHTS, 0.5), {"has_absence": True}),
    "q = 1, absence": (power_mean(1), sj.WPM(WEIGHTS, 1), {"has_absence": True}),
    "Kolm, baseline, quotas": (
        kolm,
        sj.Kolm(WEIGHTS, -3),
        {"has_baseline": True, "limits": QUOTAS},
    ),
    "Gini, even service": (gini, sj.Gini(WEIGHTS), {"serving": "even"}),
}


@pytest.mark.slow
@pytest.mark.optimised(False)
@pytest.mark.parametrize("setting", SETTINGS)
def test_no_round_costs_more_than_the_bound_whatever_the_learner_does(setting):
    welfare, swf, options = SETTINGS[setting]
    assert SLACK / 2 < regret_over_width(welfare, swf, SLACK, **options) <= 1 + SLACK
    assert regret_over_width(welfare, swf, 1e30, **options) > 1 + SLACK  # with no guard


class Box(NamedTuple):
    """Bounds that never move."""

    lower: Any
    upper: Any

    def init(self, n):
        return ()

    def update(self, state, served, utilities):
        return state

    def bounds(self, state):
        return jnp.array(self.lower), jnp.array(self.upper)


def best_of_two(means):
    return (means == means.max()).astype(float)


best_of_two.welfare = lambda means, policy: means @ policy


def played(learner, box, slack):
    guarded = Guarded(learner, box, slack=slack)
    return guarded.policy(KEYS[0], guarded.init(2), best_of_two).tolist()


def test_the_learner_is_overruled_just_where_its_shortfall_passes_slack_times_its_width(dtype):
    box = Box([0.2, 0.0], [0.3, 0.7])  # a shortfall of 0.4, and a width of 0.1
    assert played(Fixed([1, 0]), box, 4.01) == [1, 0]
    assert played(Fixed([1, 0]), box, 3.99) == [0, 1]


def test_bounds_that_have_crossed_overrule_nobody():
    assert played(Fixed([1, 0]), Box([0.2, 0.8], [0.3, 0.7]), 0) == [1, 0]


def test_a_faulty_policy_is_not_hidden():
    class Faulty(Greedy):
        def policy(self, key, state, oracle):
            return jnp.array([jnp.nan, 0])

    assert np.isnan(played(Faulty(), Box([0.2, 0.0], [0.3, 0.7]), 0)[0])
    with pytest.raises(ValueError, match=r"policy of the learner Fixed must have shape \(2,\)"):
        played(Fixed([1, 0, 0]), Box([0.2, 0.0], [0.3, 0.7]), 0)


def test_it_warms_up_and_forgets_if_a_part_does():
    parts = [(None, None), (None, Stitched(0.1, (0, 9))), (Greedy(), None), (None, Stitched())]
    assert [Guarded(*each).warm_up for each in parts] == [False, False, True, True]
    assert Guarded(Tracking()).forgets and not Guarded().forgets


def test_by_name_it_takes_the_range_that_is_known_and_else_the_papers_sequence():
    bounded, unbounded = (
        catalogue.learner("guarded", n=2, k=1, delta=0.2, support=support, scale=3.0).cs
        for support in ((0, 100), None)
    )
    assert type(bounded) is EmpiricalBernstein and np.array_equal(bounded.support, (0, 100))
    assert type(unbounded) is Stitched and unbounded.scale == 3


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="slack must be finite and at least 0, got -1"):
        Guarded(slack=-1)
    with pytest.raises(ValueError, match="learner must be an object with init, policy, update"):
        Guarded(Stitched())
    with pytest.raises(ValueError, match=r"must lie in the support \[0, 1\] where served, got 7"):
        Guarded().update(Guarded().init(2), [True, True], [0.5, 7])
    with pytest.raises(ValueError, match=r"`oracle` must have welfare\(means, policy\)"):
        Guarded().policy(KEYS[0], Guarded().init(2), lambda means: means)
    unable = Guarded(Fixed([1, 0]), Betting())
    with pytest.raises(ValueError, match="`leap`: Betting has no update_relaxed"):
        unable.update_relaxed(unable.init(2), *jnp.ones((3, 2)))


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_it_guards_a_learner_under_welfare_of_ones_own():
    def welfare(utilities):
        return jnp.log(utilities + 0.01).mean()

    population, learner = sj.populations.Bernoulli([0.5, 0.5]), Guarded(Fixed([1, 0]), slack=SLACK)
    run = sj.simulate(KEYS[0], welfare, population, 1, 1000, learner=learner, rounds=[500])
    each_round = np.log(0.26) - np.log(0.51 * 0.01) / 2
    assert run.regret[1] - run.regret[0] < 0.01 * 500 * each_round


class RareAndLarge(NamedTuple):
    """The best two are usually the worst: their means are 0.2, and the others' at most 0.14."""

    usual: Any = np.append([0.06] * 2, np.linspace(0.1, 0.14, 10))
    rare: Any = np.repeat([0.15, 0], [2, 10])

    @property
    def means(self):
        return self.usual + self.rare * (1 - self.usual)

    def sample(self, key):
        return jnp.where(jax.random.uniform(key, (12,)) < self.rare, 1, self.usual)


@pytest.mark.slow
def test_it_leaves_a_trap_in_which_empirical_bayes_stays():
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def late_regret(key, slack):
        options = {"learner": Guarded(slack=slack), "rounds": [10_000]}
        run = sj.simulate(key, sj.WPM(np.ones(12), 1), RareAndLarge(), 2, 20_000, **options)
        return run.regret[1] - run.regret[0]

    one_left_out = 10_000 * 0.06 / 12
    assert late_regret(KEYS, 1e30).mean() > one_left_out / 2
    assert late_regret(KEYS, float(Guarded().slack)).max() < one_left_out / 10


@pytest.mark.slow
@pytest.mark.parametrize(("leap", "rounds"), [(None, (2000, 20_000)), (0.02, (10_000, 10**7))])
def test_late_regret_has_its_closed_form(leap, rounds):
    means, q = np.linspace(0.3, 0.8, N), -2
    policy = (WEIGHTS * means**q) ** (1 / (1 - q))
    policy *= K / policy.sum()
    noise = np.sum((1 - policy / K) * (1 - means) / means)
    c = power_mean(q)(means * policy, True) * q**2 / (2 * (1 - q) * K) * noise

    def run(key):
        learner = Guarded(EmpiricalBayes(features=means[:, None] ** 2 if leap else None))
        swf, population = sj.WPM(WEIGHTS, q), sj.populations.Bernoulli(means)
        options = {"learner": learner, "rounds": rounds, "leap": leap}
        return sj.simulate(key, swf, population, K, rounds[1], **options).regret

    late = np.diff(jax.jit(jax.vmap(run))(jax.random.split(KEYS[0], 128))).mean()
    assert late == pytest.approx(c * np.log(rounds[1] / rounds[0]), rel=0.1)


def test_fractional_observations_leave_the_default_sequence_where_real_ones_do():
    cs, outcomes = EmpiricalBernstein(0.1, (2, 12)), np.tile([[5.0], [9.0]], (1000, 1))
    real = jax.lax.scan(
        lambda state, row: (cs.update(state, [True], row), None), cs.init(1), outcomes
    )[0]
    sums = jnp.array([0.5]), jnp.array([3.5]), jnp.array([2.0])
    start = jax.tree.map(lambda leaf: leaf.astype(float), cs.init(1))
    relaxed = jax.lax.fori_loop(0, 4000, lambda _, state: cs.update_relaxed(state, *sums), start)
    np.testing.assert_allclose(
        np.array(cs.bounds(relaxed)) - 7, np.array(cs.bounds(real)) - 7, 0.05
    )
