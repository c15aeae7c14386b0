from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import swfjax as sj
from swfjax.populations import Changing, Replay

pytestmark = pytest.mark.optimised(False)  # the runs are short, so compiling is all their cost

KEY = jax.random.key(0)
TABLE = np.array([[0.2, 0.5, 0.8], [0.9, 0.1, 0.4]])


def test_each_row_holds_for_its_period_and_the_table_starts_again(dtype):
    means = jax.vmap(lambda t: Changing(TABLE, 0.1, period=2).at(t).means)(np.arange(6, dtype="i4"))
    np.testing.assert_allclose(means, TABLE[[0, 0, 1, 1, 0, 0]], rtol=1e-6)


def test_a_replay_draws_from_each_individuals_outcomes_around_the_round(dtype):
    nan = np.nan
    table = np.array([[1, nan, 7], [2, 10, nan], [3, nan, nan], [4, 20, nan], [5, 30, nan]])
    windows = {0: [[1, 2, 3], [10, 20, 30], [7]], 2: [[2, 3, 4], [10, 20, 30], [7]]}
    windows |= {4: [[3, 4, 5], [10, 20, 30], [7]], 5: windows[0]}
    replay = Replay(table, window=3)
    draw = jax.jit(jax.vmap(lambda key, t: replay.at(t).sample(key), (0, None)))
    for t, expected in windows.items():
        draws = np.asarray(draw(jax.random.split(KEY, 200), np.int32(t)))
        assert [sorted(set(column)) for column in draws.T] == expected
        np.testing.assert_allclose(replay.at(t).means, [np.mean(each) for each in expected])
        np.testing.assert_allclose(
            replay.at(t).variances, [np.var(each) for each in expected], 1e-6
        )
    assert Replay(table, window=1).at(3).means.tolist() == [4, 20, 7]


class Fading(NamedTuple):
    means: jax.Array

    def sample(self, key):
        return self.means

    def at(self, t):
        return sj.populations.Gaussian(self.means / (1 + t.astype(float)), 0)


@pytest.mark.parametrize("k", [1, pytest.param([1, 2] * 3, marks=pytest.mark.slow)])
def test_regret_is_against_each_rounds_own_optimum(k):
    policy, baseline = np.array([0.5, 0.25, 0.25]), np.array([0.1, 0.2, 0.1])
    run = sj.simulate(
        *(KEY, sj.WPM([1, 1, 1], 1), Changing(TABLE, 0.1, period=3), k, 6),
        learner=sj.learners.Fixed(policy),
        baseline=Fading(jnp.asarray(baseline)),
        rounds=range(1, 7),
    )
    gains = TABLE.repeat(3, 0) - baseline / np.arange(1, 7)[:, None]
    best = [
        np.sort(row)[-places:].sum() for row, places in zip(gains, np.resize(k, 6), strict=True)
    ]
    np.testing.assert_allclose(run.regret, np.cumsum(best - gains @ policy) / 3, rtol=1e-5)


def test_no_array_in_a_run_grows_with_the_horizon():
    def run(key):
        return sj.simulate(key, sj.WPM([1, 1, 1], -2), Changing(TABLE, 0.1), 1, 98_765).regret

    assert "[98765" not in str(jax.make_jaxpr(run)(KEY))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Changing([0.1, 0.2], 0.1), r"means must have shape \(rows, n\)"),
        (lambda: Changing([[0.1, 0.2], [0.1, -1]], 0.1), "at least 0, got -1.0 at index 1, 1"),
        (lambda: Changing(TABLE, 0.1, period=0), "period must be"),
        (lambda: Replay([[0.1, np.nan]]), "got none for 1"),
        (lambda: Replay([[0.1], [np.inf]]), "outcomes must be finite"),
        (lambda: jax.jit(Replay)(TABLE), "cannot be traced"),
        (
            lambda: sj.simulate(
                *(KEY, sj.Gini([3, 2, 1]), Replay(TABLE), 1, 5),
                monitor=sj.inference.Monitor(sj.confidence.Stitched()),
            ),
            "monitor needs means that stay constant",
        ),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
