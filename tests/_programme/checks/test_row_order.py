"""Sorted logs are noticed, and honest ones are left in peace."""

import numpy as np
import pytest

from swfjax._programme.checks.row_order import looks_sorted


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


def test_a_short_sorted_log_is_noticed():
    assert looks_sorted(np.array([0, 1, 2, 0, 3, 1, 3, 2]), np.arange(8) / 8)


def test_honest_logs_rarely_look_sorted():
    alarms = 0
    for seed in range(150):
        individuals, utilities = honest(seed, size=[6, 20, 100][seed % 3], binary=seed % 2)
        by_name = np.argsort(individuals, kind="stable")
        alarms += looks_sorted(individuals, utilities)
        alarms += looks_sorted(individuals[by_name], utilities[by_name])
    assert alarms <= 2
