"""Float32 against sums in float64, over millions of outcomes with means near both ends.

Compensated sums depend on what the optimiser may rewrite, so compile these as users do.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swfjax._base.jax_names import enable_x64
from swfjax.confidence import Betting, EmpiricalBernstein, Joint, Stitched
from swfjax.learners import EmpiricalBayes, Greedy, Thompson, Tracking

pytestmark = pytest.mark.slow

LOOKS, STRIDE, N = 20, 100_000, 7
COUNTS = STRIDE * np.arange(1, LOOKS + 1)[:, None]
MEANS = np.array([0.001, 0.01, 0.5, 0.99, 0.999, 0.001, 0.999])
RISK = np.log(2 * N / 0.1)


@pytest.fixture(scope="module")
def outcomes():
    """Five streams of yes and no, and two with hardly any noise."""
    noise = np.random.default_rng(0).random((LOOKS * STRIDE, N))
    return np.where(np.arange(N) < 5, noise < MEANS, MEANS + (noise - 0.5) / 1000).astype("f")


def looks(part, outcomes, read):
    """`read(state)` after each stride of outcomes."""

    def stride(state, rows):
        everyone = jnp.ones(N, bool)
        state, _ = jax.lax.scan(lambda s, row: (part.update(s, everyone, row), None), state, rows)
        return state, read(state)

    found = jax.lax.scan(stride, part.init(N), outcomes.reshape(-1, STRIDE, N))[1]
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), found)


def at_looks(running):
    return running[STRIDE - 1 :: STRIDE]


def sample_means(outcomes):
    return at_looks(outcomes.cumsum(0, float)) / COUNTS


def bet_sizes(x):
    t = np.arange(1.0, len(x) + 1)
    squares = np.cumsum((x - (0.5 + x.cumsum()) / (t + 1)) ** 2)
    return np.sqrt(2 * RISK / ((0.25 + np.r_[0, squares[:-1]]) * np.log(1 + t)))


def plain_bernstein(x):
    bets, before = np.minimum(bet_sizes(x), 0.5), x.cumsum()[:-1] / np.arange(1, len(x))
    ends = []
    for sign, first_guess in ((1, 0), (-1, 1)):
        penalty = np.cumsum((-np.log1p(-bets) - bets) * (x - np.r_[first_guess, before]) ** 2)
        reach = (sign * np.cumsum(bets * x) - RISK - penalty) / bets.cumsum()
        ends.append(sign * at_looks(np.maximum.accumulate(reach)))
    return np.clip(ends, 0, 1)


def assert_just_outside(found, exact, slack):
    wider = np.stack([exact[0] - found[0], found[1] - exact[1]])
    assert wider.min() >= 0
    assert (wider <= slack).all(), wider.max()


@pytest.mark.parametrize(("low", "strides"), [(0, LOOKS), (1000, 2)])
def test_rounding_only_widens_bernsteins_bounds(outcomes, low, strides):
    outcomes = outcomes[: strides * STRIDE]
    cs, shifted = EmpiricalBernstein(support=(low, low + 1)), outcomes + np.float32(low)
    found = np.array(looks(cs, shifted, cs.bounds)) - low
    exact = np.stack([plain_bernstein(column.astype(float) - low) for column in shifted.T], -1)
    assert_just_outside(found, exact, 2e-6 + 2e-7 * low)
    assert ((found[0] <= MEANS) & (found[1] >= MEANS)).all()


def test_rounding_keeps_the_stitched_bounds_outside_the_proved_boundary(outcomes):
    constant = (2**0.25 + 2**-0.25) * 0.7**0.5  # of Howard and others, for η = 2 and s = 1.4
    radius = constant / 2 * np.sqrt((np.log(5.2 * N / 0.1) + np.log(np.log(2 * COUNTS))) / COUNTS)
    for low in (0, 1000):
        cs, shifted = Stitched(support=(low, low + 1)), outcomes + np.float32(low)
        means = sample_means(shifted)
        exact = np.clip([means - radius, means + radius], low, low + 1)
        assert_just_outside(looks(cs, shifted, cs.bounds), exact, radius / 1000 + 1e-6 * low)


def test_rounding_makes_no_gambler_rich_too_soon(outcomes):
    cs, grid = Betting(grid=20), np.arange(1, 20) / 20
    # Squeezed to just beside a candidate, so that it is ruled out late or never.
    squeezed = (0.05 + 0.9 * outcomes + np.float32([0, -0.009, 1e-3, 0.009, 0, 0, 0])).clip(0, 1)
    lower, upper = looks(cs, squeezed, cs.bounds)
    for column, x in enumerate(squeezed.T.astype(float)):
        sizes = bet_sizes(x)
        for found, y in ((lower[:, column], x), (1 - upper[:, column], 1 - x)):
            nearest = grid[abs(grid - y.mean()).argmin()]
            wealth = np.log1p(np.minimum(sizes, 0.5 / nearest) * (y - nearest)).cumsum()
            peak, is_out = at_looks(np.maximum.accumulate(wealth)), found > nearest - 0.01
            assert is_out[peak > RISK + 0.3].all() and not is_out[peak < RISK].any()
            np.testing.assert_allclose(found, np.where(is_out, nearest, nearest - 0.05), atol=1e-6)


def test_rounding_only_widens_the_joint_box(outcomes):
    cs = Joint()
    found = np.array(looks(cs, outcomes, cs.bounds))[:, -1]
    with enable_x64(True):
        cs, who = Joint(), np.tile(np.arange(N), len(outcomes))
        exact = np.array(cs.bounds(cs.extend(cs.init(N), who, outcomes.ravel().astype(float))))
    assert_just_outside(found, exact, 5e-5)


@pytest.mark.parametrize("learner", [Greedy(), EmpiricalBayes(), Thompson()], ids=type)
def test_a_learner_keeps_its_means_and_variances(outcomes, learner):
    state = looks(learner, outcomes, lambda state: state)
    tally = getattr(state, "tally", state)
    np.testing.assert_allclose(tally.total.value / tally.count, sample_means(outcomes), rtol=2e-7)
    if tally is not state:
        variances = state.squared_deviations[-1] / len(outcomes)
        np.testing.assert_allclose(variances, outcomes.var(0, float), rtol=1e-5)


def test_tracking_keeps_its_steady_mean_and_comes_to_trust_it(outcomes):
    def likely(state):
        asked = []
        Tracking().policy(None, state, lambda means: asked.append(means) or means)
        return state.mean[:, 0], asked[0]

    steady, believed = looks(Tracking(), outcomes, likely)
    np.testing.assert_allclose(steady, sample_means(outcomes), rtol=2e-7)
    np.testing.assert_allclose(believed[5:], sample_means(outcomes)[5:], atol=2e-5)
