"""Deadlines are kept against a queue that would starve those who have them."""

import numpy as np
import pytest

from swfjax.tables.next.even_service import must_serve, promised_gaps


def longest_gaps(gaps, k, rng, *, absence=0.0, rounds=40):
    """Each one's longest stretch from serving to serving in which they were never away.

    k more individuals have no floor, and stand first in the queue. Whoever is late goes first.
    """
    gaps = np.append(gaps, [np.inf] * k)
    since, present, longest = np.zeros((3, len(gaps)))
    for _ in range(rounds):
        here = (rng.random(len(gaps)) >= absence) | np.isinf(gaps)
        left = gaps - since
        queue = np.lexsort([rng.random(len(gaps)), np.isfinite(gaps), left >= 1])
        queue = queue[here[queue]]
        served = must_serve(gaps, left, queue, k)
        assert served.sum() <= k
        assert here[served].all()
        served[queue[~served[queue]][: k - served.sum()]] = True
        since, present = since + 1, (present + 1) * here
        longest = np.maximum(longest, np.where(present >= since, since, 0))
        since[served] = 0
    return longest[:-k]


@pytest.mark.parametrize("absence", [0, 0.15])
def test_one_gap_for_all_is_always_kept(absence):
    rng = np.random.default_rng(0)
    for _ in range(20):
        gap, k = rng.integers(1, 7, 2)
        n = max(gap * k - rng.integers(3), 1)
        assert longest_gaps(np.full(n, gap), k, rng, absence=absence).max() <= gap


@pytest.mark.parametrize(
    ("gaps", "k"),
    [([2, 4, 4], 1), ([2, 4, 8, 8], 1), ([1, 2, 2, 4, 4, 4, 4], 3), ([2, 3, 3, 5, 7, 13], 2)],
)
def test_several_gaps_are_kept(gaps, k):
    assert (longest_gaps(np.array(gaps), k, np.random.default_rng(0)) <= gaps).all()


def test_nobody_is_served_sooner_than_the_deadlines_demand():
    gaps, queue = np.full(4, 4.0), np.arange(4)
    assert not must_serve(gaps, np.array([2, 3, 3, 4]), queue, 2).any()
    assert must_serve(gaps, np.array([4, 2, 2, 2]), queue, 2).tolist() == [0, 1, 0, 0]


def test_a_share_is_taken_as_meant_only_if_there_are_places_for_that():
    assert set(promised_gaps(np.full(300, 0.33), 100)) == {3}
    assert set(promised_gaps(np.full(303, 0.33), 100)) == {4}
