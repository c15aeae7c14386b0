"""`report`: reads a programme, and puts together what its log proves and suggests."""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax.tables.assumptions import Violation, find_drift, find_violations, missing_rows
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import warn
from swfjax.tables.reading.rosters import ByName, read_policy
from swfjax.tables.reading.tables import Source, is_table
from swfjax.tables.report import advice
from swfjax.tables.report.advice import NamedPolicy
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.evidence import CONFIDENCES, LogEvidence
from swfjax.tables.report.findings import (
    Answers,
    Evaluation,
    Findings,
    Gain,
    LikelyRange,
    Settings,
    Verdict,
)
from swfjax.tables.report.text import Sentences, as_page, as_text
from swfjax.tables.report.verdicts import (
    BoundsOverTime,
    ConfidenceChoice,
    Verdicts,
    forecast_rounds,
    widest,
)
from swfjax.tables.welfare_problem import WelfareBounds, WelfareProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDE = 0.7  # bounds are wide if the lower is under this share of the upper
POWERS = (-np.inf, -5.0, -2.0, -1.0, 0.0, 0.5, 0.75, 0.9, 1.0)
KOLM_POWERS = (-np.inf, -100.0, -30.0, -10.0, -3.0, -1.0, 0.0)  # for utilities up to 1


class Report(Findings):
    """What a log shows. `print` gives it in plain language.

    An estimate allows for luck, as `EmpiricalBayes` does, and carries no guarantee. With floors or
    caps, "optimal", "safe" and "advised" all mean within them.

    Attributes:
        withheld: each assumption that the log breaks, with its remedy. If there is one, the report
            has only counts, observed means and waits. All else is NaN, None, empty or undecided.
        drift: a lasting change in outcomes: its `round`, the `outcomes` before it, and its `size`.
        contradicted: no constant means fit the outcomes.
        settings: `log`, `k`, `welfare`, `q`, `support`, `delta` and the `confidence` that was used.
        individuals: n rows of `individual`, `count`, `pending`, observed `mean`, `lower`, `upper`
            and `safe_probability`, the policy that is safe to deploy. With a baseline, also
            `baseline_count`, `baseline_mean`, `baseline_lower` and `baseline_upper`.
        lower: the lower bound on optimal welfare, which the safe policy guarantees.
        upper: the upper bound on optimal welfare.
        estimate: optimal welfare at the estimated means.
        likely: a `lower` and `upper` end between which it lies about 9 times in 10.
        gain: with a baseline, what the best policy adds to the welfare `without` any programme:
            `lower`, `upper`, `estimate` and `likely`, and whether it `is_shown`. If so, also the
            `rota_share`, `done_share` and `policy_shares` of it.
        missing: how many outcomes never arrived. The bounds allow for their being any value.
        widened_by: those whose few outcomes make the bounds wide.
        narrower: `lower` and `upper` bounds that hold on a `condition` which the log cannot show.
        cautions: sentences on policies that go beyond the log or the limits.
        worst_value: where lower is better, the value below which each utility is the distance.
        verdict: with a target, its `target` and `status` ("met", "out of reach" or "undecided"),
            and when that was first reached: after how many `outcomes`, and in which `round`.
        policies: each policy's `name`, `lower`, `upper`, `estimate` and `verdict`.
        comparison: of two policies, the better one: "first", "second" or "undecided".
        tradeoff: for each `q`, the `lower` bound, `upper` bound and `estimate` of optimal welfare,
            and the `average` and `worst_off` expected utility under that estimate's policy.
        allocations: those policies, with a row for each individual and a column for each q.
        history: `lower`, `upper` and `estimate` at up to 100 evenly spaced rounds, with the number
            of `outcomes` by then and, if the log has them, the `round`.
        answers: the `advice`; how the advised policy compares with an even `rota` and with what
            was `done`; the `fairness_cost`, `limits_cost`, `longest_wait` and `rounds_to_decide`.
        reason: why "auto" chose the joint region or its box.
        since: the first round that was used, if one was given.
    """

    def __repr__(self) -> str:
        return as_text(self)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the history, as strict JSON: None for no value, and "-inf" for that q."""
        summary = {
            **vars(self),
            "outcomes": int(self.individuals["count"].sum()),
            "pending": int(self.individuals["pending"].sum()),
            "baseline": "baseline_mean" in self.individuals,
            "guaranteed_welfare": self.guaranteed,
            "next_step": Sentences(self)("next_step")[0],
        }
        summary["optimal_welfare"] = {
            key: summary.pop(key) for key in ("lower", "upper", "estimate")
        }
        summary["tradeoff"] = [
            {**row, "allocation": self.allocations[row["q"]].tolist()}
            for row in self.tradeoff.to_dict("records")
        ]
        del summary["history"], summary["allocations"]
        return _plain(summary)

    def to_html(self) -> str:
        """One self-contained page, for readers who know nothing of the method."""
        from swfjax.tables.report.plots import saved  # matplotlib is slow to load

        figures = self.figures() if self.individuals["count"].any() else {}
        return as_page(self, {name: saved(figure, "svg") for name, figure in figures.items()})

    def figures(self) -> dict[str, "Figure"]:
        """Those of the plots "bounds", "individuals", "tradeoff" and "chances" that it can show."""
        from swfjax.tables.report.plots import figures

        return figures(self)


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Answers | Gain):
        value = vars(value)
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def report(
    log: Source,
    k: int,
    *,
    roster: Source | None = None,
    welfare: str = "wpm",
    q: float | None = None,
    weights: Source | ByName | None = None,
    confidence: str = "auto",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    baseline: bool | None = None,
    since: Any = None,
    target: float | None = None,
    policies: Sequence[Source | ByName] = (),
    floor: float | None = None,
    layout: Layout | None = None,
) -> Report:
    """Bound what serving k individuals a round can achieve, from a log of outcomes.

    All the bounds hold together, at every round, with probability at least 1 − delta, if each
    individual's outcomes are independent draws from one distribution within `support`. Joint
    bounds also need the individuals of one round to be independent of each other. If the log
    shows otherwise, bounds and advice are `withheld`.

    Args:
        confidence: "joint" is the region of `confidence.Joint`, and "box" its interval for each
            individual. "auto" takes the region where the log has enough rounds to reveal shocks
            that individuals share, and shows none; else the box. "range", "bernstein" and
            "betting" are sequences for each individual.
        target: a level of welfare to test the optimum, and each policy, against.
        policies: one table to evaluate or two to compare, of `individual` and `probability`.
            A Series or dict of probabilities by name is such a table. They sum to k, or to 0, or
            with a baseline to anything between.

    The other arguments are those of `next_round`.

    >>> import pandas as pd
    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"] * 200, "utility": [0.8, 0.4] * 200})
    >>> found = report(log, 1, q=1, target=0.3)
    >>> found.verdict.status, found.individuals["safe_probability"].tolist()
    ('met', [1.0, 0.0])
    """
    catalogue.require_name("`confidence`", confidence, CONFIDENCES)
    if target is not None and not np.isfinite(target):
        raise ValueError(f"`target` must be a finite number, not {target}")
    if is_table(policies):
        policies = [policies]  # type: ignore[list-item]
    if len(policies) > 2:
        raise ValueError(f"`policies` takes one to evaluate or two to compare, not {len(policies)}")
    layout = layout or Layout()
    with float64_on_cpu():
        programme = Programme.read(
            log,
            k,
            roster=roster,
            welfare=welfare,
            q=q,
            weights=weights,
            support=support,
            delta=delta,
            baseline=baseline,
            since=since,
            floor=floor,
            layout=layout,
        )
        if since is not None and (rounds := programme.whole_log.rounds) is not None:
            # The start may be picked from the outcomes, so all later ones share delta between them.
            skipped = len(np.unique(rounds[rounds < programme.whole_log.round(since)]))
            share = 1 / max(skipped * (skipped + 1), 1)
            programme = dataclasses.replace(programme, delta=share * programme.delta)
        power = None if welfare == "gini" else float(catalogue.DEFAULT_Q if q is None else q)
        source, utilities = programme.log.source, programme.support
        settings = Settings(source, int(k), welfare, power, confidence, utilities, delta)
        given = [_read_policy(each, at, programme, layout) for at, each in enumerate(policies, 1)]
        return _analyse(programme, settings, None if target is None else float(target), given)


def _analyse(
    programme: Programme, settings: Settings, target: float | None, given: list[NamedPolicy]
) -> Report:
    problem, estimates = WelfareProblem.of(programme), Estimates(programme)
    programme.refuse_leavers(problem.best_policy(estimates.means))
    choice = ConfidenceChoice(problem) if settings.confidence == "auto" else None
    if choice:
        settings = settings._replace(confidence=choice.name)
    verdicts = Verdicts(problem, settings.confidence)
    evidence, searched = verdicts.evidence, verdicts.over_time(problem.optimal_bounds)
    described = _describe(evidence, searched(evidence.count), settings, target, given)
    if described.withheld:
        return described

    own = advice.Candidates.of(problem, estimates.means, verdicts)
    others = [verdicts.bounds_on(policy) for _, policy in given]
    best = advice.safest(programme, searched(evidence.count), [*filter(None, own), *others])

    def optimum(count: int) -> WelfareBounds:
        return best if count == evidence.count else searched(count)

    def evaluation(name: str, policy: np.ndarray) -> Evaluation:
        bounds, estimate = (
            verdicts.policy_over_time(policy),
            problem.welfare(policy, estimates.means),
        )
        lower, upper, *_ = bounds(evidence.count)
        return Evaluation(name, lower, upper, estimate, verdicts.verdict(bounds, target))

    verdict, likely, forecast = verdicts.verdict(optimum, target), None, None
    if programme.counts.any():
        likely = LikelyRange(*estimates.likely_range(problem.optimum, best.lower, best.upper))
    if likely and verdict and verdict.status == "undecided":
        forecast = forecast_rounds(problem, evidence, choice, verdict.target, likely, best)
    gain = advice.find_gain(problem, verdicts, estimates, own, [policy for _, policy in given])
    answers = advice.answer(problem, estimates, verdicts, own, gain, forecast)
    tradeoff, allocations = _tradeoff(problem, verdicts, estimates.means, settings, best)
    boxes = np.array([case.box(case.count) for case in verdicts.cases])
    return dataclasses.replace(
        described,
        individuals=_individuals(programme, boxes[:, 0].min(0), boxes[:, 1].max(0), best.policy),
        answers=answers,
        verdict=verdict,
        policies=tuple(evaluation(*each) for each in given),
        comparison=verdicts.compare(*others) if len(given) == 2 else None,
        lower=best.lower,
        upper=best.upper,
        estimate=problem.optimum(estimates.means),
        likely=likely,
        gain=gain,
        reason=choice.reason if choice else None,
        narrower=verdicts.narrower(best, choice),
        widened_by=_widened_by(problem, evidence, best),
        cautions=advice.cautions(problem, estimates.means, best, answers, given),
        tradeoff=tradeoff,
        allocations=allocations,
        history=_history(problem, evidence, optimum),
    )


def _describe(
    evidence: LogEvidence,
    best: WelfareBounds,
    settings: Settings,
    target: float | None,
    given: list[NamedPolicy],
) -> Report:
    """A report with no bound, estimate or advice, and any assumptions that the log breaks."""
    programme, box = evidence.programme, evidence.intersection()
    drift, order_matters = find_drift(programme), settings.confidence not in ("joint", "box")
    violations = find_violations(programme, drift, box, order_matters=order_matters)
    has_shocks = settings.confidence == "joint" and programme.shocks.seen
    if not violations and (has_shocks or best.contradicted):
        finding = "whole rounds rise and fall together" if has_shocks else "no constant means fit"
        violations = [Violation(f"{finding}, which breaks the region", 'give `confidence="box"`')]
    reasons = tuple(f"{finding}. To go on, {remedy}." for finding, remedy in violations)
    for reason in reasons:
        warn(reason)
    verdict = None if target is None else Verdict(target, "undecided")
    unknown = np.full(programme.size, np.nan)
    return Report(
        settings=settings,
        individuals=_individuals(programme, unknown, unknown, unknown[: programme.n]),
        answers=advice.attendance(programme),
        verdict=verdict,
        policies=tuple(Evaluation(name, np.nan, np.nan, np.nan, verdict) for name, _ in given),
        comparison="undecided" if len(given) == 2 else None,
        since=programme.since,
        worst_value=programme.worst_value,
        missing=int(missing_rows(programme).sum()),
        withheld=reasons,
        contradicted=best.contradicted or bool((box.lower > box.upper).any()),
        drift=drift,
    )


def _widened_by(
    problem: WelfareProblem, evidence: LogEvidence, best: WelfareBounds
) -> tuple[str, ...]:
    """Those with few outcomes, if the bounds are wide and would be half as wide without them."""
    programme = problem.programme
    counts = programme.counts.reshape(-1, programme.n)
    has_few = (2 * counts < np.median(counts, axis=1, keepdims=True)).any(axis=0)
    if not has_few.any() or has_few.all() or best.lower >= WIDE * best.upper:
        return ()
    rest = dataclasses.replace(problem, present=~has_few).optimal_bounds(evidence.now)
    is_halved = 2 * rest.lower * best.upper > (best.lower + best.upper) * rest.upper
    return tuple(programme.names(has_few)) if is_halved else ()


def _read_policy(
    source: Source | ByName, number: int, programme: Programme, layout: Layout
) -> NamedPolicy:
    name = str(source) if isinstance(source, str | os.PathLike) else f"policy {number}"
    policy, k = read_policy(source, programme.log.names, layout), programme.k
    may_leave_places = not policy.any() or (programme.has_baseline and policy.sum() <= k)
    rounding = min(0.005 * programme.n, 0.05 * k)  # of probabilities in whole per cents
    if not may_leave_places and abs(policy.sum() - k) > rounding:
        raise ValueError(
            f"{name}: the probabilities sum to {policy.sum():g}, and `k` is {k}. A policy serves "
            "k individuals, so the two must agree"
        )
    return NamedPolicy(name, policy * k / max(policy.sum(), k))  # or rounding could meet a target


def _individuals(
    programme: Programme, lower: np.ndarray, upper: np.ndarray, safe: np.ndarray
) -> pd.DataFrame:
    means = programme.observed_means()
    both = pd.DataFrame({"count": programme.counts, "mean": means, "lower": lower, "upper": upper})
    table = both[: programme.n].assign(safe_probability=safe)
    table.insert(0, "individual", programme.log.names)
    table.insert(2, "pending", programme.service.counts - table["count"])
    if programme.has_baseline:
        return table.join(both[programme.n :].reset_index(drop=True).add_prefix("baseline_"))
    return table


def _history(
    problem: WelfareProblem, evidence: LogEvidence, optimum: BoundsOverTime
) -> pd.DataFrame:
    """The bounds on the best welfare, and its estimate, at each look."""
    programme, counts = problem.programme, np.array(evidence.looks, int)
    rows = [
        (*optimum(count)[:2], problem.optimum(Estimates(programme, count).means))
        for count in evidence.looks
    ]
    table = pd.DataFrame(rows, columns=["lower", "upper", "estimate"], dtype=float)
    table.insert(0, "outcomes", counts)
    if (labels := programme.observations.labels) is not None:
        table.insert(0, "round", labels[counts - 1])
    return table


def _tradeoff(
    problem: WelfareProblem,
    verdicts: Verdicts,
    means: np.ndarray,
    settings: Settings,
    asked: WelfareBounds,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row of welfare, and a column of the best policy, for each q. `asked` is at the user's."""
    powers = set(POWERS)
    if settings.welfare == "kolm":  # whose q is per unit of utility
        powers = {float(f"{q / settings.support[1]:.3g}") for q in KOLM_POWERS}
    cases = [case.box(case.count) if case.is_slow else case.now for case in verdicts.cases]
    rows, allocations = [], {}
    for q in sorted(powers if settings.q is None else powers | {settings.q}):
        varied = problem.at_power(q)
        bounds = asked if q == settings.q else widest([*map(varied.optimal_bounds, cases)])
        policy = allocations[q] = varied.best_policy(means)
        estimate, utilities = varied.welfare(policy, means), varied.utilities(policy, means)
        rows.append([q, bounds.lower, bounds.upper, estimate, utilities.mean(), utilities.min()])
    columns = ["q", "lower", "upper", "estimate", "average", "worst_off"]
    names = pd.Index(problem.programme.log.names, name="individual")
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(allocations, index=names)
