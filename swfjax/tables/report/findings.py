"""The contents of a report, as plain data that its text, page and figures read."""

import dataclasses
import math
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from swfjax.tables.statistical_tests import Drift

Advice: TypeAlias = Literal[
    "keep the rota",
    "carry on",
    "use a rota",
    "use the advised policy",
    "cannot tell yet",
    "no gain shown",
    "service seems to harm",
    "withheld",
]


class Settings(NamedTuple):
    """What a report was asked."""

    log: str
    k: int
    welfare: str
    q: float | None
    confidence: str
    support: tuple[float, float]
    delta: float


class Verdict(NamedTuple):
    """How welfare stands to a target."""

    target: float
    status: str
    outcomes: int | None = None
    round: int | float | str | None = None


class Evaluation(NamedTuple):
    """The welfare of a given policy."""

    name: str
    lower: float
    upper: float
    estimate: float
    verdict: Verdict | None


class Alternative(NamedTuple):
    """A policy, set against the advised one.

    Attributes:
        lower, upper: bounds on its welfare.
        estimate: its welfare at the estimated means.
        share: that estimate over the best welfare at those means.
        comparison: which is proved better: "first" (the advised), "second" or "undecided".
    """

    lower: float
    upper: float
    estimate: float
    share: float
    comparison: str


class Wait(NamedTuple):
    """The most `rounds` in a row that an `individual` went unserved, and how many `others` did."""

    individual: str
    rounds: int
    others: int


class LikelyRange(NamedTuple):
    """Where the best welfare, or its gain, lies about 9 times in 10. It is no guarantee."""

    lower: float
    upper: float


class Bounded(NamedTuple):
    """Bounds on a welfare, and its estimate."""

    lower: float
    upper: float
    estimate: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gain:
    """What the best policy adds to the welfare `without` any programme."""

    lower: float
    upper: float
    estimate: float
    likely: LikelyRange | None
    without: Bounded
    is_shown: bool  # whether the bounds, or else the likely range, lie above 0
    rota_share: float | None  # all shares are None unless a gain is shown
    done_share: float | None
    policy_shares: tuple[float | None, ...]


class ConditionalBounds(NamedTuple):
    """Bounds on the best welfare that hold only on a `condition` which the log cannot confirm."""

    lower: float
    upper: float
    condition: str


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Answers to the questions that people ask of a programme.

    Attributes:
        rounds: how many rounds the log has. If it names none, k servings count as one.
        longest_wait: None if the log has no order of time.
        service: n rows of `individual`, times `served`, `longest_wait` and `advised` probability,
            which is NaN where the log does not support that policy.
        advice: what to do. A change must beat the rota, and what was done, for nine in ten of the
            means that the log makes plausible.
        ceiling: the best welfare if every outcome were at the top of the range.
        rota: serving everyone equally often, or as equally as floors and caps allow.
        done: serving each individual as often as the log shows, scaled to k a round. None
            in the first rounds, while some have yet to have their turn.
        fairness_cost: the estimated share of the highest average outcome that the best
            policy gives up.
        limits_cost: the estimated share of the best welfare that floors and caps give up, or
            None if there are none.
        rounds_to_decide: a rough forecast for an undecided target, if one can be made.
    """

    rounds: int
    longest_wait: Wait | None
    service: pd.DataFrame
    advice: Advice = "withheld"
    ceiling: float = math.nan
    rota: Alternative | None = None
    done: Alternative | None = None
    fairness_cost: float = math.nan
    limits_cost: float | None = None
    rounds_to_decide: int | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Report`, which describes them. The defaults are what a withheld one has."""

    settings: Settings
    individuals: pd.DataFrame
    answers: Answers
    verdict: Verdict | None
    policies: tuple[Evaluation, ...]
    comparison: str | None
    since: int | float | str | None
    worst_value: float | None
    missing: int
    withheld: tuple[str, ...] = ()
    contradicted: bool = False
    drift: Drift | None = None
    lower: float = math.nan
    upper: float = math.nan
    estimate: float = math.nan
    likely: LikelyRange | None = None
    gain: Gain | None = None
    reason: str | None = None
    narrower: ConditionalBounds | None = None
    widened_by: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    tradeoff: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    allocations: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    history: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    @property
    def guaranteed(self) -> float | None:
        """The welfare that the safe policy is sure to reach, or None if nothing is."""
        return None if self.withheld else self.lower


def has_tradeoff(report: Findings) -> bool:
    """Whether to show whom each q would serve. With no gain shown, that is only luck."""
    is_shown = report.gain is None or report.gain.is_shown
    return bool(is_shown and report.individuals["count"].any() and not report.withheld)
