"""A replay against outcomes gathered by hand."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from swfjax.tables.programme import float64_on_cpu
from swfjax.tables.replay import Replay


class Smoother(NamedTuple):
    """Its state depends on the order of each mean's outcomes."""

    def init(self, n):
        return jnp.zeros(n)

    def update(self, state, served, utilities):
        return jnp.where(served, 0.99 * state + utilities, state)


@pytest.mark.parametrize(("size", "together"), [(5, True), (5, False), (300, False)])
def test_a_replay_recalls_any_time_of_any_log_in_any_order(size, together):
    rng = np.random.default_rng(0)
    for length in (0, 1, 40, 700):
        times, utilities = np.sort(rng.integers(50, size=length)), rng.random(length)
        means = rng.integers(size, size=length) * rng.integers(2, size=length)  # one has half
        outcomes = pd.DataFrame({"time": times, "mean": means, "utility": utilities})
        with float64_on_cpu():
            replay = Replay(Smoother(), size, outcomes, together=together)
            for time in (50, 0, *rng.integers(50, size=4)):
                expected = np.zeros(size)
                for mean, utility in zip(means[times < time], utilities, strict=False):
                    expected[mean] = 0.99 * expected[mean] + utility
                np.testing.assert_allclose(replay.state(time), expected)
