"""Even service through `next_round`, with the log as the only state."""

import numpy as np
import pandas as pd
import pytest

from swfjax.tables import next_round
from swfjax.tables.next import even_service

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")]

NAMES = np.array([*"abcdef"])
MEANS = np.linspace(0.25, 0.85, 6)


def play(rounds, asked, *, pasted=False, rows=(), seed=0):
    """Who was served and their probabilities, (rounds, 6) each. `asked(round)` gives options."""
    rng, rows = np.random.default_rng(seed), list(rows)
    first = 1 + max((row[-1] for row in rows), default=0)
    served, chances = np.zeros((2, rounds, 6))
    for round_ in range(rounds):
        options = {"k": 2, "roster": pd.DataFrame({"individual": NAMES}), **asked(round_)}
        log = pd.DataFrame(
            rows, columns=["individual", "probability", "served", "utility", "round"]
        )
        log = log if pasted else log[log["served"] == 1].drop(columns=["probability", "served"])
        table, _ = next_round(log, serving="even", seed=int(rng.integers(1000)), **options)
        assert table["served"].sum() == options["k"]
        who = np.searchsorted(NAMES, table["individual"])
        served[round_, who], chances[round_, who] = table["served"], table["probability"]
        drawn = np.where(served[round_], rng.beta(8 * MEANS, 8 - 8 * MEANS), np.nan)
        rows += [
            (NAMES[i], chances[round_, i], served[round_, i], drawn[i], first + round_) for i in who
        ]
    return served, chances


def gap(served, chances):
    return abs(np.cumsum(served - chances, axis=0)).max()


@pytest.mark.parametrize(("learner", "q"), [("ucb-betting", -2), ("thompson", -2), ("bayes", 1)])
def test_counts_follow_the_probabilities_as_k_and_the_policy_change(learner, q):
    ks = np.random.default_rng(1).integers(1, 5, 40).tolist()
    assert gap(*play(40, lambda round_: {"k": ks[round_], "learner": learner, "q": q})) < 1.7


def test_pasted_probabilities_count_as_written_when_the_settings_change():
    def asked(round_):
        weight = [1, 1, 1, 1, 1, 30 if round_ < 12 else 0.1]
        return {"roster": pd.DataFrame({"individual": NAMES, "weight": weight})}

    assert gap(*play(20, asked, pasted=True)) < 1.3


@pytest.mark.parametrize("pasted", [False, True])
def test_those_away_are_made_good_on_their_return(pasted):
    def asked(round_):
        available = [not 6 <= round_ < 15] + [True] * 5
        roster = pd.DataFrame({"individual": NAMES, "available": available})
        return {"roster": roster, "learner": "fixed"}

    served, chances = play(24, asked, pasted=pasted)
    assert not served[6:15, 0].any()
    assert not chances[6:15, 0].any()
    assert served[15:18, 0].all()
    assert np.ptp(served.sum(axis=0)) <= 1


def test_a_joiner_is_owed_nothing_and_a_leaver_takes_nothing():
    def asked(round_):
        names = NAMES[:5] if round_ < 12 else NAMES if round_ < 18 else NAMES[1:]
        return {"roster": pd.DataFrame({"individual": names}), "learner": "fixed"}

    served, chances = play(24, asked)
    assert served[12, 5]
    assert gap(served, chances) < 1.5


def test_an_uneven_past_is_evened_out_with_no_long_wait():
    past = [(name, None, 1, 0.5, 1 + place // 2) for place, name in enumerate("abcdef" + "ab" * 6)]
    served, _ = play(36, lambda _: {"learner": "fixed"}, rows=past)
    assert np.ptp(served.sum(axis=0) + np.array([7, 7, 1, 1, 1, 1])) <= 2
    assert max(np.diff(np.flatnonzero([1, *own, 1])).max() for own in served.T) <= 7


def test_ties_are_broken_at_random():
    roster = pd.DataFrame({"individual": NAMES})
    draws = [
        next_round(pd.DataFrame(), 2, roster=roster, serving="even", seed=s) for s in range(20)
    ]
    assert np.all(sum(table["served"] for table, _ in draws) > 0)


def test_a_long_log_is_recalled_from_few_policies(monkeypatch):
    monkeypatch.setattr(even_service, "MOST_POLICIES", 4)
    assert gap(*play(24, lambda _: {})) < 1.5
