"""The contents of a report."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from swfjax._programme.checks.log_warnings import Drift

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """A policy, set against the advised one, which is the best for the observed means.

    Attributes:
        lower, upper: bounds on its welfare.
        estimate: its welfare at the observed means.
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


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """Answers to the questions that people ask of a programme.

    Attributes:
        rounds: how many rounds the log has. If it names none, k servings count as one.
        ceiling: the best welfare if every outcome were at the top of the range.
        rota: serving everyone equally often.
        done: serving each individual as often as the log shows, scaled to k a round.
        fairness_cost: the estimated share of the highest average outcome that the advised
            policy gives up.
        longest_wait: None if the log has no order of time.
        rounds_to_decide: a rough forecast for an undecided target, if one can be made.
        service: n rows of `individual`, times `served`, `advised` probability and `longest_wait`.
    """

    rounds: int
    ceiling: float
    rota: Alternative
    done: Alternative | None
    fairness_cost: float
    longest_wait: Wait | None
    rounds_to_decide: int | None
    service: pd.DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """What a log shows. `print` gives it in plain language.

    An estimate takes the observed means as true, and carries no guarantee. Those never observed
    count as the average of the others, or as the middle of the range while there are none.

    Attributes:
        settings: `log`, `k`, `welfare`, `q`, `confidence`, `support` and `delta`. `confidence`
            is the one that was used.
        individuals: n rows of `individual`, `count`, `pending`, `mean`, `lower`, `upper` and
            `safe_probability`, the policy that is safe to deploy. With a baseline, also
            `baseline_count`, `baseline_mean`, `baseline_lower` and `baseline_upper`.
        lower: the lower bound on optimal welfare.
        upper: the upper bound on optimal welfare.
        estimate: optimal welfare at the observed means.
        contradicted: some interval is empty, so no bound can be trusted and nothing is decided.
        verdict: with a target, its `target` and `status` ("met", "out of reach" or "undecided"),
            and when that was first reached: after how many `outcomes`, and in which `round`.
        policies: each policy's `name`, `lower`, `upper`, `estimate` and `verdict`.
        comparison: of two policies, the better one: "first", "second" or "undecided".
        tradeoff: for each `q`, the `lower` bound, `upper` bound and `estimate` of optimal welfare,
            and the `average` and `worst_off` expected utility under that estimate's policy.
        allocations: those policies, with a row for each individual and a column for each q.
        history: `lower`, `upper`, `contradicted` and `estimate` at up to 100 evenly spaced rounds,
            with the number of `outcomes` by then and, if the log has them, the `round`.
        answers: how the advised policy compares with an even `rota` and with what was `done`,
            the `fairness_cost`, the `longest_wait`, and the `rounds_to_decide` a target.
        reason: why "auto" chose the joint region or its box.
        drift: a lasting change in outcomes: its `round`, the `outcomes` before it, and its `size`.
            The joint region and its box then decide and guarantee nothing.
        repeats: why some rows may be counted twice. The bounds then use no outcome at all.
        since: the first round that was used, if one was given.
    """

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

    @property
    def guaranteed(self) -> float | None:
        """The welfare that the safe policy is sure to reach: `lower`, or None if nothing is."""
        averaged = self.drift and self.settings.confidence in ("joint", "box")
        return None if self.contradicted or self.repeats or averaged else self.lower

    def __repr__(self) -> str:
        from swfjax._programme.report.showing.text import describe

        return describe(self)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the history, as strict JSON: None for no value, and "-inf" for that q."""
        individuals, tradeoff = self.individuals, self.tradeoff.to_dict("records")
        return _plain(
            {
                "settings": self.settings,
                "outcomes": int(individuals["count"].sum()),
                "pending": int(individuals["pending"].sum()),
                "contradicted": self.contradicted,
                "optimal_welfare": {
                    "lower": self.lower,
                    "upper": self.upper,
                    "estimate": self.estimate,
                },
                "guaranteed_welfare": self.guaranteed,
                "verdict": self.verdict,
                "policies": self.policies,
                "comparison": self.comparison,
                "individuals": individuals,
                "tradeoff": [
                    {**row, "allocation": self.allocations[row["q"]].tolist()} for row in tradeoff
                ],
                "answers": self.answers and vars(self.answers),
                "baseline": "baseline_mean" in individuals,
                "since": self.since,
                "reason": self.reason,
                "drift": self.drift,
                "repeats": self.repeats,
            }
        )

    def to_html(self) -> str:
        """One self-contained page, for readers who know nothing of the method."""
        from swfjax._programme.report.showing.page import render

        return render(self)

    def figures(self) -> dict[str, "Figure"]:
        """Plots of the "bounds" over time, the "tradeoff" across q, and the "individuals"."""
        from swfjax._programme.report.showing import figures

        return {
            "bounds": figures.bounds(self),
            "tradeoff": figures.tradeoff(self),
            "individuals": figures.individuals(self),
        }


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
