"""What users of JAX do with any library: donate, debug NaN, save, change precision and export."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import swfjax as sj
from swfjax import catalogue
from swfjax._base.jax_names import enable_x64

N, K = 8, 5  # from 8 individuals on, Betting keeps bets waiting
WEIGHTS = 0.9 ** np.arange(N)
FAMILIES = [sj.WPM(WEIGHTS, -2), sj.Kolm(WEIGHTS, -2), sj.Gini(WEIGHTS)]
PARTS = [*catalogue.LEARNERS, "joint"]


def allocator_with(part):
    """The parts take turns at the families, the ways of serving and a baseline."""
    turn = PARTS.index(part)
    if part == "joint":
        learner = sj.learners.UCB(sj.confidence.Joint(0.1, (0, 1)))
    else:
        learner = catalogue.learner(part, n=N, k=K, delta=0.1, support=(0, 1))
    serving = ("even", "lottery")[turn % 2]
    return sj.Allocator(FAMILIES[turn % 3], learner, serving=serving, has_baseline=turn % 4 == 2)


def play(allocator, state, rounds):
    for t in rounds:
        state, choice = allocator.choose(jax.random.key(t), state, K)
        utilities = np.random.default_rng(t).random(N).round()
        seen = np.asarray(choice.served) | allocator.has_baseline
        state = allocator.observe(state, choice.served, np.where(seen, utilities, np.nan))
    return state


@pytest.mark.parametrize("part", PARTS)
def test_a_fresh_state_can_be_donated(part):
    state = allocator_with(part).init(N)
    expected = jax.tree.map(lambda leaf: np.array(leaf) + np.array(leaf), state)
    double = jax.jit(lambda state: jax.tree.map(lambda x: x + x, state), donate_argnums=0)
    jax.tree.map(np.testing.assert_array_equal, double(state), expected)


@pytest.mark.slow
@pytest.mark.parametrize("part", PARTS)
def test_a_loop_passes_debug_nans_and_resumes_from_saved_leaves(part):
    allocator, file = allocator_with(part), io.BytesIO()
    with jax.debug_nans(True):
        state = play(allocator, allocator.init(N), range(3))
        np.savez(file, *jax.tree.leaves(state))
        file.seek(0)
        structure = jax.tree.structure(allocator.init(N))
        restored = jax.tree.unflatten(structure, list(np.load(file).values()))
        ends = [play(allocator, start, range(3, 5)) for start in (state, restored)]
    jax.tree.map(np.testing.assert_array_equal, *ends)


@pytest.mark.slow
def test_float64_inside_a_float32_program():
    def regret(key):
        with enable_x64(True):
            population = sj.populations.Bernoulli([0.3, 0.6, 0.9])
            return sj.simulate(key, sj.WPM([3, 2, 1], -2), population, 1, 20).regret

    inside, alone = jax.jit(regret)(jax.random.key(0)), regret(jax.random.key(0))
    assert inside.dtype == np.float64
    np.testing.assert_allclose(np.asarray(inside), np.asarray(alone), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("baseline", [None, np.linspace(0, 0.3, 70)], ids=["alone", "baseline"])
def test_gini_is_exported_for_a_batch_of_any_size(baseline):
    swf, means = sj.Gini(0.9 ** np.arange(70)), np.random.default_rng(0).random((3, 70), "f")

    best = jax.jit(jax.vmap(lambda means: sj.optimal_welfare(swf, means, 10, baseline)))

    shape = jax.ShapeDtypeStruct(export.symbolic_shape("runs, 70"), jnp.float32)
    exported = export.export(best, platforms=["cpu"])(shape)
    np.testing.assert_allclose(exported.call(means), best(means), 1e-5)
