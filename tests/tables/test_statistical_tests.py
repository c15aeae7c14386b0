"""The tests of a log's assumptions: each must be quiet on honest logs, and notice its fault."""

import numpy as np
import pytest

from benchmarks.advice import simulated_log
from swfjax.tables.statistical_tests import (
    find_change,
    find_correlation,
    find_shocks,
    looks_sorted,
)

# Drift and shared shocks are noticed, and steady logs are left in peace.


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
    starts = [log[2][find_change(*log).outcomes] for log in logs(20, fall=0.7, **options)]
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


# Sorted logs are noticed, and honest ones are left in peace.


def honest(seed, size, binary):
    rng = np.random.default_rng(seed)
    individuals = rng.integers(4, size=size)
    means = 0.2 + 0.2 * individuals
    return individuals, rng.binomial(1, means) if binary else rng.beta(5 * means, 5 - 5 * means)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
def test_sorted_logs_are_noticed(binary, direction):
    individuals, utilities = honest(0, 200, binary)
    by_utility = np.argsort(direction * utilities, kind="stable")
    by_name_then_utility = np.lexsort([direction * utilities, individuals])
    sorted_then_added_to = np.r_[by_utility[by_utility < 180], 180:200]
    for order in (by_utility, by_name_then_utility, sorted_then_added_to):
        assert looks_sorted(individuals[order], utilities[order])


def test_a_sorted_log_of_rare_successes_is_noticed():
    individuals, utilities = np.arange(400) % 8, 1.0 * (np.arange(400) >= 384)
    assert looks_sorted(individuals, utilities)


def test_honest_logs_rarely_look_sorted():
    alarms = 0
    for seed in range(150):
        individuals, utilities = honest(seed, size=[6, 20, 100][seed % 3], binary=seed % 2)
        by_name = np.argsort(individuals, kind="stable")
        alarms += looks_sorted(individuals, utilities)
        alarms += looks_sorted(individuals[by_name], utilities[by_name])
    assert alarms <= 2


# Outcomes that follow on from the last are noticed, and independent ones are left in peace.


def correlation(seed, binary, weeks, repeat):
    """Each of 24 individuals repeats their last outcome with the probability `repeat`."""
    rng = np.random.default_rng(seed)
    means = np.broadcast_to(rng.uniform(0.2, 0.8, 24), (weeks, 24))
    outcomes = rng.binomial(1, means) if binary else rng.beta(5 * means, 5 - 5 * means)
    is_fresh = rng.random((weeks, 24)) >= repeat
    latest = np.maximum.accumulate(is_fresh * np.arange(weeks)[:, None])
    outcomes = np.take_along_axis(outcomes, latest, axis=0).ravel()
    return find_correlation(np.arange(len(outcomes)) % 24, 1.0 * outcomes)


@pytest.mark.parametrize("binary", [False, True])
def test_only_correlated_outcomes_are_called_so(binary):
    assert sum(bool(correlation(seed, binary, 156, 0)) for seed in range(200)) <= 2
    assert all(correlation(seed, binary, 52, 0.9) for seed in range(10))
    assert correlation(0, binary, 2000, 0.7) == (pytest.approx(0.7, abs=0.02), None)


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
