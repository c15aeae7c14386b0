import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swfjax._cpu import primitives
from swfjax.confidence import Betting, EmpiricalBernstein, Joint, Stitched
from swfjax.populations import Bernoulli, Beta

# A stream of Bernoulli(0.7) draws, and the intersected bounds that confseq (MIT licence,
# github.com/gostevehoward/confseq) gives for it at alpha = 0.05 after 20 and 40 of them.
STREAM = [int(digit) for digit in "0011011111111101011001111010001111011111"]
CONFSEQ = {
    EmpiricalBernstein: [[0.258377649607, 1.0], [0.425442548287, 0.976129542832]],
    Betting: [[0.424, 0.896], [0.475, 0.854]],
}
SEQUENCES = [Stitched, EmpiricalBernstein, Betting]


@jax.jit
def path(cs, values):
    """One individual's bounds after each value, shape (len(values), 2). NaN is not served."""

    def step(state, value):
        state = cs.update(state, ~jnp.isnan(value)[None], value[None])
        return state, jnp.concatenate(cs.bounds(state))

    return jax.lax.scan(step, cs.init(1), values)[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", CONFSEQ)
def test_matches_confseq_on_any_support(kind, dtype):
    for low, high in [(0, 1), (-3, 5)]:
        found = path(kind(0.05, (low, high)), low + (high - low) * np.array(STREAM, dtype))
        wider = ((np.asarray(found[19::20], float) - low) / (high - low) - CONFSEQ[kind]) * [-1, 1]
        # Rounding widens the bounds on purpose.
        least, most = (-1e-7, 3e-6) if dtype is np.float32 else (-1e-10, 1e-10)
        assert least <= wider.min() and wider.max() <= most


def test_a_coarse_betting_grid_rounds_outwards():
    found = path(Betting(0.05, grid=20), np.array(STREAM, float))
    np.testing.assert_allclose(found[19::20], [[0.4, 0.9], [0.45, 0.9]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("support", "sigma"), [(None, 1), ((0, 100), 50)])
@pytest.mark.optimised(False)
def test_stitched_is_the_papers_formula_with_delta_shared_out(support, sigma, dtype):
    cs, count = Stitched(0.1, support), 400
    step = jax.jit(lambda state: cs.update(state, [1, 0, 0], [50, np.nan, np.inf]))
    lower, upper = cs.bounds(jax.lax.fori_loop(0, count, lambda _, s: step(s), cs.init(3)))
    radius = 1.7 * sigma * np.sqrt((np.log(5.2 * 3 / 0.1) + np.log(np.log(2 * count))) / count)
    top = np.inf if support is None else 100
    np.testing.assert_allclose([lower, upper], [[50 - radius, 0, 0], [50 + radius, top, top]], 1e-6)


@pytest.mark.parametrize("kind", SEQUENCES)
@given(st.lists(st.floats(0, 1, width=32) | st.just(np.nan), min_size=40, max_size=40))
@settings(max_examples=25)
def test_rounds_not_served_change_nothing(kind, values):
    values, cs = np.array(values), kind(0.3, (0, 1))
    seen_first = np.concatenate([values[~np.isnan(values)], values[np.isnan(values)]])
    found = np.asarray(path(cs, values))
    np.testing.assert_allclose(found[-1], path(cs, seen_first)[-1], atol=1e-6)
    assert found.min() >= 0 and found.max() <= 1
    if kind is not Stitched:
        assert (np.diff(found[:, 0]) >= 0).all() and (np.diff(found[:, 1]) <= 0).all()


@pytest.mark.parametrize("kind", CONFSEQ)
def test_a_shift_in_the_mean_empties_the_interval(kind):
    lower, upper = path(kind(), np.repeat([0.1, 0.9], 300)).T
    assert (lower <= upper)[:300].all() and lower[-1] > upper[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "cs", [Stitched(0.1, (0, 1)), EmpiricalBernstein(0.1), Betting(0.1, grid=200)], ids=type
)
@pytest.mark.parametrize("skewed", [False, True])
def test_coverage_is_uniform_in_time_under_adaptive_sampling(cs, skewed):
    population = Beta([0.2, 6, 0.5], [4, 0.3, 0.5]) if skewed else Bernoulli([0.03, 0.5, 0.9])

    def step(state, key):
        lower, upper = cs.bounds(state)
        # The cruellest sampler there is: press whoever is closest to being wrong.
        margins = jnp.minimum(population.means - lower, upper - population.means) / (upper - lower)
        served = jnp.arange(3) == jnp.argmin(margins)
        return cs.update(state, served, population.sample(key)), margins.min() >= 0

    def covered(key):
        return jax.lax.scan(step, cs.init(3), jax.random.split(key, 400))[1].all()

    runs = jax.jit(jax.vmap(covered))(jax.random.split(jax.random.key(0), 2000))
    assert runs.mean() >= 0.9


def plain_betting(values, n, grid):
    """One individual's bounds after each value, with every bet settled at once, in NumPy."""
    t, candidates = np.arange(1, len(values) + 1), np.arange(1, grid) / grid
    squares = np.cumsum((values - (0.5 + np.cumsum(values)) / (t + 1)) ** 2)
    sizes = np.sqrt(2 * np.log(20 * n) / ((0.25 + np.r_[0, squares[:-1]]) * np.log(1 + t)))
    stakes = np.minimum.outer(sizes, 0.5 / candidates)
    capitals = [np.cumprod(1 + stakes * (x[:, None] - candidates), 0) for x in (values, 1 - values)]
    above, below = (np.maximum.accumulate(capitals, 1) > 20 * n).sum(2) / grid
    return np.c_[above, 1 - below]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["on", "off"])
@pytest.mark.optimised(False)
def test_settling_bets_in_batches_changes_no_bound(kernel, float64, monkeypatch):
    monkeypatch.setattr(
        primitives, "SWITCHED_OFF", {"due_rows", "due_values"} if kernel == "off" else set()
    )
    rng, cs, shape = np.random.default_rng(0), Betting(grid=200), (2, 250, 9)
    served = rng.random(shape) < np.linspace(0.1, 1, 9)
    values = rng.beta(np.repeat([0.3, 9], [50, 200])[:, None], 2, shape)  # a shift, to empty some

    def step(state, row):
        state = cs.update(state, *row)
        return state, jnp.stack(cs.bounds(state), 1)

    paths = jax.vmap(lambda *rows: jax.lax.scan(step, cs.init(9), rows)[1])
    found = np.asarray(jax.jit(paths)(served, np.where(served, values, np.nan)))
    for run, i in np.ndindex(2, 9):
        when = served[run, :, i]
        expected = plain_betting(values[run, when, i], 9, 200)
        np.testing.assert_allclose(found[run, when, i], expected, 0, 1e-12)
    assert (found[..., 0] > found[..., 1]).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Stitched, EmpiricalBernstein])
@pytest.mark.optimised(False)
def test_gradients_in_the_data_match_finite_differences(kind, float64):
    rng, cs = np.random.default_rng(0), kind(0.1, (0, 1))
    values, direction = rng.beta(4, 4, 200), rng.normal(size=200)
    values[::7] = np.nan
    slopes = jax.jit(jax.jacrev(lambda values: path(cs, values)[-1]))(values)
    ahead, behind = (path(cs, values + step * direction)[-1] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(np.asarray(slopes) @ direction, (ahead - behind) / 2e-6, 1e-5)
    assert (slopes.sum(1) > 0.5).all()


@pytest.mark.parametrize("kind", [Betting, Joint])
@pytest.mark.parametrize("n", [1, 8])
def test_a_gradient_that_would_be_a_silent_zero_is_refused(kind, n):
    def upper(value, delta):
        cs = kind(delta)
        return cs.bounds(cs.update(cs.init(n), jnp.ones(n, bool), jnp.full(n, value)))[1][0]

    for argument in (0, 1):
        with pytest.raises(TypeError, match=f"{kind.__name__}'s bounds .* have no derivative"):
            jax.eval_shape(jax.grad(upper, argument), 0.5, 0.1)
