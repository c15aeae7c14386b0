"""The public `Report`: its findings, with the ways to show them."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from swfjax._programme.report.findings import Findings
from swfjax._programme.report.showing.estimate_sentences import next_step
from swfjax._programme.report.showing.text import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Findings):
    """What a log shows. `print` gives it in plain language.

    An estimate carries no guarantee. It allows for luck by shrinking each observed mean towards
    the average of the others, as `EmpiricalBayes` does. Those never observed count as that
    average, or as the middle of the range while there is none. With floors or caps, "optimal",
    "safe" and "advised" all mean within them.

    Attributes:
        settings: `log`, `k`, `welfare`, `q`, `confidence`, `support` and `delta`. `confidence`
            is the one that was used.
        individuals: n rows of `individual`, `count`, `pending`, `mean`, `lower`, `upper` and
            `safe_probability`, the policy that is safe to deploy, or NaN if `guaranteed` is None.
            With a baseline, also `baseline_count`, `baseline_mean`, `baseline_lower` and
            `baseline_upper`. Each `mean` is as observed.
        lower: the lower bound on optimal welfare.
        upper: the upper bound on optimal welfare.
        estimate: optimal welfare at the estimated means.
        likely: a `lower` and `upper` end between which it lies about 9 times in 10, with no
            guarantee. None with no outcomes, or if the log breaks an assumption.
        narrower: where a short log or a leaver made "auto" take the box, the joint region's
            `lower` and `upper` bounds, and the `condition` on which they hold.
        missing: how many `outcomes` never arrived, the `lower` and `upper` bounds if they were
            the worst or the best, and whether each verdict survives that.
        cautions: sentences on correlated outcomes, and on policies that go beyond the log or the
            limits.
        worst_value: where lower is better, the value below which each utility is the distance.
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
            the `fairness_cost`, the `limits_cost`, the `longest_wait`, the `rounds_to_decide` a
            target, and the `advice`.
        reason: why "auto" chose the joint region or its box.
        drift: a lasting change in outcomes: its `round`, the `outcomes` before it, and its `size`.
            Nothing is then decided or guaranteed.
        repeats: why some rows may be counted twice. The bounds then use no outcome at all.
        since: the first round that was used, if one was given.
    """

    def __repr__(self) -> str:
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
                "likely": self.likely,
                "narrower": self.narrower,
                "missing": self.missing,
                "cautions": self.cautions,
                "next_step": next_step(self),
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
                "worst_value": self.worst_value,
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
