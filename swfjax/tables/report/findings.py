"""The contents of a report, as plain data that its text, page and figures read."""

import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from swfjax.tables.assumptions import Drift

AS_GOOD = 0.97  # the share of the best gain above which a change is not worth the trouble
Advice: TypeAlias = Literal[
    "keep the rota", "carry on", "use a rota", "use the advised policy", "no gain shown"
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
    outcomes: int | None
    round: int | float | str | None


class Evaluation(NamedTuple):
    """The welfare of a given policy."""

    name: str
    lower: float
    upper: float
    estimate: float
    verdict: Verdict | None


class Alternative(NamedTuple):
    """A policy, set against the advised one, which is the best for the estimated means.

    Attributes:
        lower, upper: bounds on its welfare.
        estimate: its welfare at the estimated means.
        share: that estimate over the advised policy's.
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
    """What the best policy adds to the welfare `without` any programme.

    Attributes:
        is_shown: whether the bounds, or else the likely range, lie above 0.
        rota_share, done_share, policy_shares: what each of those policies adds, over the
            `estimate`. None unless a gain is shown.
    """

    lower: float
    upper: float
    estimate: float
    likely: LikelyRange | None
    without: Bounded
    is_shown: bool
    rota_share: float | None
    done_share: float | None
    policy_shares: tuple[float | None, ...]


class ConditionalBounds(NamedTuple):
    """Bounds on the best welfare that hold only on a `condition` which the log cannot confirm."""

    lower: float
    upper: float
    condition: str


class MissingOutcomes(NamedTuple):
    """Outcomes that did not arrive, and what is left if they were not like the rest.

    Attributes:
        outcomes: how many, leaving out any rounds after the last that has an outcome.
        lower, upper: bounds on the best welfare if all were the worst, and if all were the best.
        verdict_survives: whether those bounds give the same verdict; None if there is none.
        policy_verdicts_survive: the same for each policy that was evaluated.
        explain_drift: whether they could be most of what looks like drift.
    """

    outcomes: int
    lower: float
    upper: float
    verdict_survives: bool | None
    policy_verdicts_survive: tuple[bool | None, ...]
    explain_drift: bool


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Answers to the questions that people ask of a programme.

    Attributes:
        rounds: how many rounds the log has. If it names none, k servings count as one.
        ceiling: the best welfare if every outcome were at the top of the range.
        rota: serving everyone equally often, or as equally as floors and caps allow.
        done: serving each individual as often as the log shows, scaled to k a round. None
            in the first rounds, while some have yet to have their turn.
        fairness_cost: the estimated share of the highest average outcome that the advised
            policy gives up.
        longest_wait: None if the log has no order of time.
        rounds_to_decide: a rough forecast for an undecided target, if one can be made.
        service: n rows of `individual`, times `served`, `advised` probability and `longest_wait`.
        advice: what to do, by the estimates. A change must seem to gain 3%, and not through
            differences between individuals that may be luck. With a baseline, that is 3% of what
            the programme adds.
        limits_cost: the estimated share of the best welfare that floors and caps give up, or
            None if there are none.
    """

    rounds: int
    ceiling: float
    rota: Alternative
    done: Alternative | None
    fairness_cost: float
    longest_wait: Wait | None
    rounds_to_decide: int | None
    service: pd.DataFrame
    advice: Advice = "use the advised policy"
    limits_cost: float | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of `Report`, which describes them."""

    settings: Settings
    individuals: pd.DataFrame
    lower: float
    upper: float
    estimate: float
    contradicted: bool
    verdict: Verdict | None
    policies: tuple[Evaluation, ...]
    comparison: str | None
    tradeoff: pd.DataFrame
    allocations: pd.DataFrame
    history: pd.DataFrame
    answers: Answers | None = None
    reason: str | None = None
    drift: Drift | None = None
    repeats: str | None = None
    since: int | float | str | None = None
    likely: LikelyRange | None = None
    narrower: ConditionalBounds | None = None
    missing: MissingOutcomes | None = None
    cautions: tuple[str, ...] = ()
    worst_value: float | None = None
    gain: Gain | None = None
    widened_by: tuple[str, ...] = ()
    safe_lower: float | None = None

    @property
    def guaranteed(self) -> float | None:
        """The welfare that the safe policy is sure to reach, or None if nothing is."""
        if self.contradicted or self.repeats or self.drift:
            return None
        return self.lower if self.safe_lower is None else self.safe_lower
