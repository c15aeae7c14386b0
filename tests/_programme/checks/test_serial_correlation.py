"""Outcomes that follow on from the last are noticed, and independent ones are left in peace."""

import numpy as np
import pytest

from benchmarks.advice import KINDS, N, draw
from benchmarks.assumptions import simulated_log
from swfjax._programme.checks.serial_correlation import find_correlation


def correlation(seed, kind, weeks, repeat):
    _, outcomes = draw(np.random.default_rng(seed), kind, weeks, repeat)
    return find_correlation(np.arange(len(outcomes)) % N, outcomes)


@pytest.mark.parametrize("kind", KINDS)
def test_only_correlated_outcomes_are_called_so(kind):
    assert sum(bool(correlation(seed, kind, 156, 0)) for seed in range(200)) <= 2
    assert all(correlation(seed, kind, 52, 0.9) for seed in range(10))
    assert correlation(0, kind, 2000, 0.7) == (pytest.approx(0.7, abs=0.02), None)


def test_favouring_the_lucky_is_no_correlation():
    logs = (simulated_log(np.random.default_rng(s), binary=True, greedy=True) for s in range(100))
    assert sum(bool(find_correlation(*log[:2])) for log in logs) <= 1


def test_one_individual_is_named():
    outcomes = np.random.default_rng(0).random((80, 20))
    outcomes[:, 7] = outcomes[::8, 7].repeat(8)
    found = find_correlation(np.arange(1600) % 20, outcomes.ravel())
    assert np.flatnonzero(found.whose).tolist() == [7]


@pytest.mark.parametrize("outcomes", [[], [0.1] * 300, [0] * 150 + [1, 1] + [0] * 148])
def test_constant_or_rare_outcomes_show_nothing(outcomes):
    assert find_correlation(np.zeros(len(outcomes), int), np.array(outcomes, float)) is None
