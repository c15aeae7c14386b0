"""Least and most shares in `next_round`: in one round's policy, and over a whole programme."""

import numpy as np
import pandas as pd
import pytest

from swfjax.tables import DataWarning, next_round

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

LOG = pd.DataFrame({"individual": [*"abcd"], "utility": [0.2, 0.4, 0.6, 0.8]})


def roster(names="abcd", **columns):
    return pd.DataFrame({"individual": [*names], **columns})


def chances(k, log=LOG, **options):
    options = {"q": 1, "learner": "greedy", "serving": "lottery", **options}
    return next_round(log, k, **options).table["probability"].tolist()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"floor": 0.25}, [0.25, 0.25, 0.5, 1]),
        ({"floor": 0.5}, [0.5] * 4),
        ({"roster": roster(most_share=[None, None, 0, "70%"])}, [0.3, 1, 0, 0.7]),
        (
            {"floor": 0.1, "roster": roster(**{"Least share": [0.05, 0.4, None, None]})},
            [0.1, 0.4, 0.5, 1],
        ),
        ({"floor": 0.25, "roster": roster(available=[0, 1, 1, 1])}, [0, 0.25, 0.75, 1]),
        ({"floor": 0.3, "roster": roster("abcde")}, [0.3, 0.3, 0.3, 0.3, 0.8]),
        ({"roster": roster("abcde", most_share=[1, 1, 1, 1, 0.5])}, [0, 0, 0.5, 1, 0.5]),
        ({"learner": "fixed", "roster": roster(least_share=[0.8, 0, 0, 0])}, [0.8, 0.4, 0.4, 0.4]),
        ({"learner": "fixed", "roster": roster(most_share=[0.2, 1, 1, 1])}, [0.2, 0.6, 0.6, 0.6]),
    ],
)
def test_a_lottery_is_the_best_within_the_limits(options, expected):
    assert chances(2, **options) == pytest.approx(expected)


@pytest.mark.parametrize(("least", "most", "share"), [(0.7, 1, 0.7), (0, 0.1, 0.1), (0.1, 1, 0.4)])
def test_someone_silent_gets_an_ordinary_share_within_their_limits(least, most, share):
    people = roster("abcde", least_share=[0.1] * 4 + [least], most_share=[1] * 4 + [most])
    found = chances(2, pd.concat([LOG, roster("ee", utility=np.nan)]), roster=people, q=-2)
    assert (found[4], sum(found)) == pytest.approx((share, 2))


def test_places_go_unused_sooner_than_over_a_cap():
    with pytest.warns(DataWarning, match="can take only 1.5 of the 2 places"):
        found = chances(2, roster=roster(most_share=0.5, available=[1, 1, 1, 0]))
    assert found == pytest.approx([0.5, 0.5, 0.5, 0])


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"floor": 0.6}, "least shares add up to 2.4, .* `k`, 2"),
        ({"floor": 25}, "`floor` must be a share"),
        ({"floor": np.nan}, "`floor` must be a share"),
        ({"roster": roster(most_share=0.4)}, "most shares add up to 1.6"),
        ({"roster": roster(least_share=[0, 4, 0, 0])}, "row 1, column 'least_share': '4' is not"),
        (
            {"floor": 0.2, "roster": roster(most_share=[1, 0.1, 1, 1])},
            "above the most share for 'b'",
        ),
    ],
)
def test_limits_that_cannot_be_met_are_refused(options, problem):
    with pytest.raises(ValueError, match=problem):
        next_round(LOG, 2, **options)


def programme(rounds, k, people_in, means, *, without=None, **options):
    """(rounds, n) who was served under even service at q = 1. A mean of NaN never answers."""
    rng, log, served = (
        np.random.default_rng(0),
        pd.DataFrame(),
        np.zeros((rounds, len(means)), bool),
    )
    options |= {"q": 1, "serving": "even", "baseline": without is not None}
    if without is not None:
        log = people_in(0).assign(served=False, utility=without, round=-1)
    for round_ in range(rounds):
        table, _ = next_round(log, k, roster=people_in(round_), seed=round_, **options)
        who = table["individual"].astype(int).to_numpy()
        served[round_, who] = table["served"]
        centre = np.where(table["served"], means[who], np.nan if without is None else without)
        outcomes = centre + rng.uniform(-0.05, 0.05, len(who))
        log = pd.concat([log, table.assign(utility=outcomes, round=round_)], ignore_index=True)
    return served


def longest_gap(served):
    return np.diff(np.flatnonzero([True, *served, True])).max()


@pytest.mark.slow
def test_once_a_month_holds_with_the_absent_the_new_and_the_silent():
    def people_in(round_):
        names = range(11 if round_ < 10 else 12)  # at last the floors take every place
        return roster(names, available=[name != 0 or not 14 <= round_ < 22 for name in names])

    means = np.linspace(0.1, 0.9, 12)
    means[5] = np.nan
    served = programme(32, 3, people_in, means, floor=0.25, learner="greedy")
    assert (served.sum(axis=1) == 3).all()
    assert not served[14:22, 0].any()
    stretches = [served[:14, 0], served[22:, 0], *served.T[1:11], served[10:, 11]]
    assert max(map(longest_gap, stretches)) == 4


@pytest.mark.slow
def test_a_cap_holds_over_every_stretch_even_while_an_absence_is_made_good():
    def people_in(round_):
        return roster(range(5), most_share=[1, 1, 0, 0.25, 0.4], available=[1] * 4 + [round_ > 7])

    served = programme(28, 2, people_in, np.linspace(0.1, 0.9, 5), learner="greedy")
    assert (served.sum(axis=1) == 2).all()
    assert served.sum(axis=0)[2:].tolist() == pytest.approx([0, 7, 8], abs=1)
    for who, cap in [(2, 0), (3, 0.25), (4, 0.4)]:
        for length in range(1, 29):
            most = np.convolve(served[:, who], np.ones(length), "valid").max()
            assert most <= np.ceil(cap * length)


@pytest.mark.slow
def test_with_a_baseline_a_floor_serves_even_those_who_do_not_gain():
    options = {"without": 0.5, "floor": 0.4, "learner": "greedy"}
    served = programme(20, 3, lambda _: roster(range(4)), np.array([0.2, 0.3, 0.3, 0.9]), **options)
    assert max(map(longest_gap, served.T)) == 3
    assert served.sum(axis=0) == pytest.approx([8, 8, 8, 20], abs=1)


def test_a_missed_deadline_is_said():
    log = roster("abcd" + "d" * 4, utility=0.5, round=[1] * 4 + [2, 3, 4, 5])
    with pytest.warns(DataWarning, match="least share is not kept for '.', '.':"):
        table, _ = next_round(log, 1, floor=0.25, roster=roster())
    assert not table["served"][3]


@pytest.mark.parametrize("options", [{"roster": roster("ab")}, {"since": 3}])
def test_rounds_that_are_left_out_count_towards_a_deadline(options):
    log = roster("acbb", utility=[0.1, 0.5, 0.9, 0.9], round=[1, 2, 3, 4])
    options = {"q": 1, "learner": "greedy", "serving": "even", "floor": 0.25, **options}
    for seed in range(4):
        assert next_round(log, 1, seed=seed, **options).table["served"][0]
