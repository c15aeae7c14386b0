import inspect
import textwrap
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.simulation.rounds import Simulation

KEY = jax.random.key(0)
SWF = sj.WPM([5, 4, 3, 2, 1], -2)
PARAMETERS = [1, 2, 3, 4, 5], 2


def test_the_manual_shows_the_round_as_it_is():
    page = Path(__file__).parents[1] / "docs/explanation/algorithm.md"
    assert textwrap.dedent(inspect.getsource(Simulation.one_round)) in page.read_text("utf8")


@pytest.mark.slow
def test_a_scan_of_ones_own_repeats_simulate():
    population, allocator = sj.populations.Beta(*PARAMETERS), sj.Allocator(SWF)

    def one_round(state, t):
        choosing, rounding, drawing = (
            jax.random.fold_in(jax.random.fold_in(KEY, use), t) for use in range(3)
        )
        state, choice = allocator.choose((choosing, rounding), state, 2)
        return allocator.observe(state, choice.served, population.sample(drawing)), choice

    state, choices = jax.lax.scan(one_round, allocator.init(5), jnp.arange(40))
    run = sj.simulate(KEY, SWF, population, 2, 40, trajectory=True)
    assert (choices.served == run.served).all()
    np.testing.assert_allclose(choices.policy, run.policies, atol=1e-5)
    cs = allocator.learner.cs
    np.testing.assert_allclose(cs.bounds(state.learner), cs.bounds(run.state), rtol=1e-5)


@pytest.mark.slow
def test_called_by_hand_it_warms_up_and_then_follows_the_closed_form():
    allocator = sj.Allocator(sj.WPM([1, 1, 1], -np.inf), sj.learners.Greedy())
    state, served = allocator.init(3), []
    for _ in range(3):
        state, choice = allocator.choose(KEY, state, 1)
        state = allocator.observe(state, choice.served, [0.2, 0.4, 0.4])
        served.append(int(choice.served.argmax()))
    assert served == [0, 1, 2]
    assert allocator.choose(KEY, state, 1)[1].policy == pytest.approx([0.5, 0.25, 0.25])


@pytest.mark.slow
def test_with_a_baseline_the_unserved_teach_it_whom_to_spare():
    allocator = sj.Allocator(sj.WPM([1, 1, 1], 1), sj.learners.Greedy(), has_baseline=True)
    state, treated, untreated = allocator.init(3), np.array([0.9, 0.5, 0.2]), [0.8, 0.1, 0.6]
    for _ in range(3):
        state, choice = allocator.choose(KEY, state, 1)
        state = allocator.observe(state, choice.served, np.where(choice.served, treated, untreated))
    assert allocator.choose(KEY, state, 1)[1].policy.tolist() == [0, 1, 0]
    assert allocator.choose(KEY, state, 3)[1].policy.tolist() == [1, 1, 0]


@pytest.mark.parametrize("swf", [SWF, lambda v: jnp.sqrt(v).sum()], ids=["pytree", "function"])
def test_it_is_an_argument_that_jit_and_vmap_take(swf):
    allocator = sj.Allocator(swf, sj.learners.Thompson(), serving="even")

    @jax.jit
    def first(allocator, key, k):
        return allocator.choose(key, allocator.init(5), k)[1]

    batch = jax.vmap(first, (None, 0, 0))
    choice = jax.eval_shape(batch, allocator, jax.random.split(KEY, 3), jnp.arange(3))
    assert choice.policy.shape == choice.served.shape == (3, 5)
    with pytest.raises(AttributeError, match="immutable"):
        allocator.swf = None


class Uniform(NamedTuple):
    warm_up: bool

    def init(self, n):
        return ()

    def policy(self, key, state, oracle):
        return jnp.full(5, 0.2)

    def update(self, state, served, utilities):
        return state


def test_a_learner_may_keep_warm_up_as_a_field():
    @jax.jit
    def first(learner):
        allocator = sj.Allocator(SWF, learner)
        return allocator.choose(KEY, allocator.init(5), 1)[1].policy

    assert first(Uniform(True)).tolist() == [1, 0, 0, 0, 0]
    assert first(Uniform(False)) == pytest.approx([0.2] * 5)


@pytest.mark.parametrize("k", [0.5, 6, np.nan])
def test_a_bad_k_raises_or_gives_nan_even_in_the_warm_up(k):
    allocator = sj.Allocator(SWF, sj.learners.Fixed([0.2] * 5))
    with pytest.raises(ValueError, match="k must"):
        allocator.choose(KEY, allocator.init(5), k)
    for choice in traced_choices(float(k)):
        assert np.isnan(choice.policy).all() and not choice.served.any()


@jax.jit
def traced_choices(k):
    allocators = sj.Allocator(SWF), sj.Allocator(SWF, sj.learners.Fixed([0.1] * 5), serving="even")
    return [each.choose(KEY, each.init(5), k)[1] for each in allocators]


FLOOR, CAP = np.array([0.3, 0.1, 0, 0, 0]), np.array([1, 0.5, 0.25, 0.6, 0])


@pytest.mark.parametrize("serving", ["lottery", pytest.param("even", marks=pytest.mark.slow)])
def test_limits_hold_in_every_round_and_regret_is_against_the_best_within_them(serving):
    means = np.array([0.1, 0.2, 0.9, 0.5, 1.0])
    population, swf = sj.populations.Gaussian(means, 0), sj.WPM([1] * 5, 1)
    options = {"learner": sj.learners.Greedy(), "serving": serving, "trajectory": True}
    run = sj.simulate(KEY, swf, population, 2, 60, limits=(FLOOR, CAP), **options)
    policies = np.asarray(run.policies)
    assert np.all(policies >= FLOOR - 1e-6) and np.all(policies <= CAP + 1e-6)
    np.testing.assert_allclose(policies.sum(1), 2, 1e-6)
    # Greedy has no noise to contend with, so it is right once the warm-up has shown it everyone.
    best = np.array([0.65, 0.5, 0.25, 0.6, 0])
    everyone_seen = np.asarray(run.served)[:, :4].argmax(0).max() + 1
    np.testing.assert_allclose(policies[everyone_seen:], [best] * (60 - everyone_seen), atol=1e-6)
    assert run.regret[-1] == pytest.approx(np.sum((best - policies) @ means) / 5, abs=1e-5)


def test_limits_that_bind_nobody_leave_the_warm_up_as_it_is():
    def warm_up(limits):
        allocator, policies = sj.Allocator(SWF, limits=limits), []
        state = allocator.init(5)
        for _ in range(3):
            state, choice = allocator.choose(KEY, state, 2)
            policies.append(choice.policy.tolist())
        return policies

    assert warm_up((0, 1)) == warm_up(None)


@pytest.mark.parametrize(
    ("k", "options", "message"),
    [
        ([2, 0, 2], {}, "the floors sum to 0.4, and there are only k = 0"),
        (3, {}, "the caps sum to 2.35"),
        pytest.param(
            1,
            {"learner": Uniform(False)},
            "round 1: the policy of the learner Uniform",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_limits_that_are_not_met_are_an_error(k, options, message):
    with pytest.raises(ValueError, match=message):
        sj.simulate(KEY, SWF, sj.populations.Bernoulli(CAP), k, 3, limits=(FLOOR, CAP), **options)
