"""The contents of a report."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from swfjax._programme import prose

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


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """What a log shows. `print` gives it in plain language.

    An estimate takes the observed means as true (the middle of the range for those never
    observed), and carries no guarantee.

    Attributes:
        settings: `log`, `k`, `welfare`, `q`, `confidence`, `support` and `delta`.
        individuals: n rows of `individual`, `count`, `pending`, `mean`, `lower`, `upper` and
            `safe_probability`, the policy that is safe to deploy.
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
        history: `lower`, `upper` and `contradicted` at up to 100 evenly spaced rounds, with the
            number of `outcomes` by then and, if the log has them, the `round`.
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

    @property
    def guaranteed(self) -> float | None:
        """The welfare that the safe policy is sure to reach: `lower`, or None if contradicted."""
        return None if self.contradicted else self.lower

    def __repr__(self) -> str:
        return prose.describe(self)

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
                "individuals": individuals.to_dict("records"),
                "tradeoff": [
                    {**row, "allocation": self.allocations[row["q"]].tolist()} for row in tradeoff
                ],
            }
        )

    def figures(self) -> dict[str, "Figure"]:
        """Plots of the "bounds" over time, the "tradeoff" across q, and the "individuals"."""
        from swfjax._programme import plots  # matplotlib is slow to import

        return {
            "bounds": plots.bounds(self),
            "tradeoff": plots.tradeoff(self),
            "individuals": plots.individuals(self),
        }


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
