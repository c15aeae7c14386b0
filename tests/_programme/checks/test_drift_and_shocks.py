"""Drift and shared shocks are noticed, and steady logs are left in peace."""

import numpy as np
import pytest

from benchmarks.assumptions import simulated_log
from swfjax._programme.checks.drift_and_shocks import find_change, find_shocks


def logs(count, **options):
    return [simulated_log(np.random.default_rng(seed), **options)[:3] for seed in range(count)]


@pytest.mark.parametrize(
    "options",
    [{}, {"binary": True, "greedy": True}, {"shock": 0.3}, {"n": 4, "k": 2, "rounds": 12}],
    ids=["lottery", "favouring the lucky", "shared shocks", "tiny"],
)
def test_steady_logs_rarely_seem_to_drift(options):
    assert sum(find_change(*log) is not None for log in logs(150, **options)) <= 2


@pytest.mark.parametrize("options", [{}, {"greedy": True}, {"shock": 0.3}])
def test_a_fall_is_dated(options):
    starts = [log[2][find_change(*log).start] for log in logs(20, fall=0.7, **options)]
    assert np.abs(np.subtract(starts, 26)).max() <= 2


def test_better_individuals_joining_is_no_drift():
    rng, rounds = np.random.default_rng(0), np.arange(800) // 8
    individuals = rng.integers(8, size=800) + 4 * (rounds >= 50)
    utilities = 0.05 * individuals + rng.uniform(0, 0.3, 800)
    assert find_change(individuals, utilities, rounds) is None


def test_shocks_are_seen_only_where_they_are():
    assert sum(find_shocks(*log).seen for log in logs(150)) <= 7
    assert all(find_shocks(*log).seen for log in logs(20, shock=0.5))


def test_constant_outcomes_show_nothing():
    individuals, _, rounds = logs(1)[0]
    utilities = 0.1 + individuals / 97
    assert find_change(individuals, utilities, rounds) is None
    assert not find_shocks(individuals, utilities, rounds).seen


def test_rounds_count_only_if_they_can_reveal_a_shock():
    everyone_once = np.arange(400)
    assert find_shocks(everyone_once, np.sin(everyone_once), everyone_once // 4).rounds == 0
    large = find_shocks(*logs(1, n=200, k=200, rounds=50)[0])
    assert large.rounds < large.needed == 100
