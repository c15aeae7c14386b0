"""The public `Report`: its findings, with the ways to show them."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

from swfjax._programme.report.findings import Findings
from swfjax._programme.report.showing.text import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(Findings):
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
