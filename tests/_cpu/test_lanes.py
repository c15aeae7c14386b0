"""A batch with its runs on the last axis, against `jax.vmap` and against runs taken one by one."""

import gc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export, lax
from jax.experimental import checkify

import swfjax as sj
from swfjax import _cpu
from swfjax._cpu.batch_layout import _FEWEST_RUNS as RUNS

N = 5
RNG = np.random.default_rng(0)
VALUES, RATES, TABLE = RNG.random((RUNS, N)), RNG.random(RUNS), RNG.random(9)


def assorted(values, rate, table):
    """Steps that have a rule of their own, and steps that are left to `vmap`."""

    def step(carry, entry):
        t, early, late, column = carry
        places = (values * 9).astype(jnp.int32)
        early = jnp.where(values > rate, early + entry, jax.nn.relu(early - table[places]))
        column = column.at[t].set(values[t % N] + late)
        return (t + 1, early, late + carry[1].sum(), column), early.max()

    first = jnp.int32(0), jnp.zeros(N), jnp.zeros(()), jnp.zeros(len(table))
    (t, *carried), peaks = lax.scan(step, first, table, reverse=True)
    others = jnp.sort(values)[::-1].cumsum(), values[values.argmax()], jnp.pad(values, 2)
    return t, 2 * table, rate + table, *carried, peaks, *others, jnp.ones(N) @ values


def in_lanes(function):
    return jax.jit(_cpu.runs_last(function))


def uses_lanes(function, *arguments, platform="cpu", shape=N):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return f"tensor<{shape}x{RUNS}x" in text


def assert_close(ours, theirs, **tolerance):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, **{"rtol": 1e-5, **tolerance})


def test_lanes_compute_what_vmap_does_and_only_on_a_cpu(dtype):
    batch = partial(jax.vmap, in_axes=(1, 0, None), out_axes=(None, None, *[0] * 9))
    given = VALUES.T, RATES, TABLE
    assert_close(batch(in_lanes(assorted))(*given), jax.jit(batch(assorted))(*given))
    assert uses_lanes(jax.vmap(in_lanes(assorted), (0, 0, None)), VALUES, RATES, TABLE)
    for platform in ("cuda", "tpu"):
        square = jax.vmap(in_lanes(lambda values: values**2))
        assert not uses_lanes(square, VALUES, platform=platform)


def test_nested_batches_become_one():
    def nest(function):
        over_rates = jax.vmap(function, (None, 0, None), (None, None, *[0] * 9))
        return jax.jit(jax.vmap(over_rates, (0, None, None)))

    given = VALUES[: RUNS // 4], RATES[:4], TABLE
    assert uses_lanes(nest(in_lanes(assorted)), *given)
    assert_close(nest(in_lanes(assorted))(*given), nest(assorted)(*given))


def test_derivatives_pass_through():
    def loss(function, rates):
        return jax.vmap(function)(VALUES, rates, np.arange(RUNS))[0].sum()

    def power(values, rate, count):
        return jnp.sum(values**rate), count + 1

    assert_close(*(jax.grad(partial(loss, f))(RATES) for f in (in_lanes(power), power)))


@pytest.mark.parametrize(
    ("function", "runs"),
    [
        (lambda x: lax.while_loop(lambda x: x.sum() < 9, lambda x: 2 * x, x), RUNS),
        (lambda x: (x[None] * x[:, None]).sum(0), RUNS),
        (jnp.exp, RUNS - 1),
        (jnp.exp, 0),
    ],
    ids=["a loop", "a table", "too few", "none"],
)
def test_other_batches_are_left_to_vmap(function, runs):
    assert not uses_lanes(jax.vmap(in_lanes(function)), VALUES[:runs])
    assert_close(*(jax.vmap(f)(VALUES[:runs]) for f in (in_lanes(function), function)))


def test_side_effects_and_captured_tracers_are_kept():
    seen = []

    def noisy(values):
        jax.debug.callback(seen.append, values)
        return values

    def scaled(values, rate):
        return in_lanes(lambda values: rate * values)(values)

    jax.vmap(in_lanes(noisy))(VALUES)
    jax.effects_barrier()
    assert len(seen) == RUNS
    np.testing.assert_allclose(jax.vmap(scaled)(VALUES, RATES), VALUES * RATES[:, None], 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.searchsorted(TABLE.cumsum(), x),
        lambda x: lax.bitcast_convert_type((99 * x[:2]).astype(jnp.uint16), jnp.uint32),
        lambda x: (lax.scan(lambda *_: (None, None), None, x), x[::2])[1],
    ],
    ids=["a step that JAX expands late", "a widening cast", "a scan without results"],
)
def test_rare_steps_work_alone_and_in_a_batch(function):
    assert_close(in_lanes(function)(VALUES[0]), jax.jit(function)(VALUES[0]))
    assert_close(*(jax.vmap(f)(VALUES) for f in (in_lanes(function), jax.jit(function))))


def test_nested_batches_do_not_copy_what_is_large():
    def nest(size):
        def look_up(values, rate):
            return (rate * jnp.arange(float(size))).cumsum()[values.astype(jnp.int32)]

        return jax.vmap(jax.vmap(in_lanes(look_up), (0, None)), (None, 0))

    given = VALUES[: RUNS // 4], RATES[:4]
    assert uses_lanes(nest(N), *given) and not uses_lanes(nest(1000), *given)


def test_checkify_sees_inside():
    beyond = jax.vmap(in_lanes(lambda values: values[(9 * values[0]).astype(jnp.int32)]))
    checked = checkify.checkify(beyond, checkify.index_checks)
    assert "out-of-bounds" in checked(VALUES)[0].get()
    assert checked(VALUES / 9)[0].get() is None


def test_a_batch_of_unknown_size_is_exported():
    shape = jax.ShapeDtypeStruct(export.symbolic_shape(f"runs, {N}"), jnp.float32)
    exported = export.export(jax.jit(jax.vmap(in_lanes(jnp.cumsum))))(shape)
    np.testing.assert_allclose(exported.call(VALUES), VALUES.cumsum(1), 1e-6)


@pytest.mark.parametrize("family", [partial(sj.WPM, q=-2), sj.Gini], ids=["wpm", "gini"])
def test_no_tracer_leaks(family, request):
    def run(key):
        return sj.simulate(key, family([3, 2, 1]), population, 1, 5).regret

    population = sj.populations.Bernoulli([0.3, 0.6, 0.9])
    keys = jax.random.split(jax.random.key(0), RUNS)
    gc.freeze()  # or each check would search all that earlier tests have left
    request.addfinalizer(gc.unfreeze)
    with jax.checking_leaks():
        assert uses_lanes(jax.vmap(run), keys, shape=3)


@pytest.mark.parametrize("n", [pytest.param(7, marks=pytest.mark.slow), 53])
@pytest.mark.parametrize(
    "family", ["Kolm", *(pytest.param(name, marks=pytest.mark.slow) for name in ("WPM", "Gini"))]
)
def test_the_search_in_lanes_matches_the_sort_on_hard_problems(family, n, dtype):
    runs, rng = 300, np.random.default_rng(n)
    means = 10 ** (rng.uniform(-1, 1, (runs, n)) * rng.choice([0, 0.3, 6], (runs, 1)))
    means[::7] = np.round(means[::7])
    weights = np.sort(rng.random((runs, n)) ** 4)[:, ::-1]
    q = rng.choice([-np.inf, -50, -2, -1e-3, 0, *[0.5, 0.999, 1] * (family == "WPM")], runs)
    k = rng.choice([0, 0.3, 1, n // 2, n - 0.5, n], runs)

    def solve(method, weights, q, means, k):
        swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, q)
        policy = sj.allocate(swf, means, k, method=method)
        return policy.sum(), swf(policy * means)

    spent, ours = jax.vmap(in_lanes(partial(solve, "search")))(weights, q, means, k)
    _, theirs = jax.jit(jax.vmap(partial(solve, "sort")))(weights, q, means, k)
    eps = np.finfo(dtype).eps
    np.testing.assert_allclose(spent, k, 30 * eps)
    np.testing.assert_allclose(ours, theirs, 200 * eps, 200 * eps * (family == "Kolm"))


CASES = {
    "wpm": dict,
    "kolm, even": lambda: {"family": sj.Kolm, "serving": "even"},
    "gini": lambda: {"family": lambda weights, q: sj.Gini(weights)},
    "thompson": lambda: {"learner": sj.learners.Thompson()},
    "bayes": lambda: {"learner": sj.learners.EmpiricalBayes()},
    "baseline": lambda: {"baseline": sj.populations.Gaussian(np.full(N, 0.2), 0.1)},
    "schedule": lambda: {"schedule": np.arange(30.0) % 3},
    "monitor": lambda: {"monitor": sj.inference.Monitor(sj.confidence.Stitched(support=(0, 1)))},
    "empirical": lambda: {"population": sj.populations.Empirical(list(VALUES.T))},
}


@pytest.mark.parametrize(
    "case", [pytest.param(name, marks=[pytest.mark.slow] * (name != "wpm")) for name in CASES]
)
def test_a_run_in_a_batch_is_the_run_alone(case, float64):
    options = {"population": sj.populations.standard(N), **CASES[case]()}
    family, schedule = options.pop("family", sj.WPM), options.pop("schedule", 0)

    def run(key, q, k):
        swf = family(0.8 ** np.arange(N), q)
        return sj.simulate(key, swf, k=k + schedule, horizon=30, trajectory=True, **options)

    given = jax.random.split(jax.random.key(0), RUNS), -3 * RATES, 1.0 + np.arange(RUNS) % 3
    given[1][-1] = 2  # a bad q, whose NaN must stay in its own run
    assert uses_lanes(jax.vmap(run), *given, shape=f"30x{N}")
    batch, alone = jax.jit(jax.vmap(run))(*given), jax.jit(run)
    for index in range(RUNS):
        one = jax.tree.map(lambda x, index=index: x[index], (batch, given))
        assert_close(one[0], alone(*one[1]), rtol=1e-9, atol=1e-12)
    assert np.isnan(batch.regret[:, -1]).sum() == (case != "gini")


@pytest.mark.slow
def test_the_smallest_table_of_bets_still_keeps_its_runs_in_front():
    learner = sj.learners.UCB(sj.confidence.Betting(grid=2))

    def run(key):
        return sj.simulate(key, sj.WPM([1], 0), sj.populations.standard(1), 1, 40, learner=learner)

    keys = jax.random.split(jax.random.key(0), RUNS)
    last = jax.tree.map(lambda x: x[-1], jax.vmap(run)(keys))
    assert_close(last, run(keys[-1]))
