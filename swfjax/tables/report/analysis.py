"""`report`: reads a programme, and puts together what its log proves and suggests."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from swfjax import catalogue
from swfjax.tables.assumptions import find_drift, find_violations
from swfjax.tables.programme import Programme, float64_on_cpu
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import warn
from swfjax.tables.reading.rosters import ByName, read_policy
from swfjax.tables.reading.tables import Source, is_table
from swfjax.tables.report import advice
from swfjax.tables.report.advice import Plan
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.evidence import CONFIDENCES, LogEvidence, Track, gather_evidence
from swfjax.tables.report.findings import Evaluation, Findings, LikelyRange, Settings
from swfjax.tables.report.sentences import next_step
from swfjax.tables.report.text import describe
from swfjax.tables.report.verdicts import ConfidenceChoice, Verdicts, forecast_rounds
from swfjax.tables.welfare_problem import WelfareBounds, WelfareProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDE = 0.7  # bounds are wide if the lower is under this share of the upper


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
        gain: with a baseline, what the best policy adds to the welfare `without` any programme:
            `lower`, `upper`, `estimate` and `likely`, and whether it `is_shown`. If so, also the
            `rota_share`, `done_share` and `policy_shares` of it.
        safe_lower: the lower bound of the safe policy. It is above `lower` where another policy
            in the report guarantees more than the one that was found with that bound.
        widened_by: those whose few outcomes make the bounds wide.
        narrower: where a short log or a leaver made "auto" take the box, the joint region's
            `lower` and `upper` bounds, and the `condition` on which they hold.
        missing: how many `outcomes` never arrived, the `lower` and `upper` bounds if they were
            the worst or the best, and whether each verdict survives that.
        cautions: sentences on correlated outcomes, on those who seem to have left, and on policies
            that go beyond the log or the limits.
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
                "gain": self.gain and vars(self.gain),
                "widened_by": self.widened_by,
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
        from swfjax.tables.report.page import render

        return render(self)

    def figures(self) -> dict[str, "Figure"]:
        """Plots of the "bounds" over time, the "tradeoff" across q, and the "individuals"."""
        from swfjax.tables.report import page

        return {
            "bounds": page.plot_bounds(self),
            "tradeoff": page.plot_tradeoff(self),
            "individuals": page.plot_individuals(self),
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
    bounds also need the individuals of one round to be independent of each other.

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
        plans = [
            _read_plan(source, number, programme, layout)
            for number, source in enumerate(policies, 1)
        ]
        power = None if welfare == "gini" else float(catalogue.DEFAULT_Q if q is None else q)
        asked = Settings(
            programme.log.source, int(k), welfare, power, confidence, programme.support, delta
        )
        return _analyse(programme, asked, None if target is None else float(target), plans)


def _analyse(
    programme: Programme, settings: Settings, target: float | None, plans: list[Plan]
) -> Report:
    problem, drift, choice = WelfareProblem.of(programme), find_drift(programme), None
    if settings.confidence == "auto":
        choice = ConfidenceChoice(problem, drift is not None)
        settings = settings._replace(confidence=choice.name)

    # What is proved.
    evidence = gather_evidence(programme, settings.confidence)
    for finding, remedy in find_violations(programme, drift, evidence.box(evidence.count)):
        warn(f"{finding}. To go on, {remedy}.")
    verdicts, optimum = Verdicts(problem, evidence, drift), evidence.track(problem.optimal_bounds)
    best, verdict = optimum(evidence.count), verdicts.verdict(optimum, target)
    is_sound = not (best.contradicted or drift or programme.log.repeats)
    policies = [plan.policy for plan in plans]
    given = [verdicts.bounds_on(policy) for policy in policies]
    comparison = verdicts.compare(*given) if len(plans) == 2 else None

    # What is estimated.
    estimates, likely, forecast = Estimates(programme), None, None
    if is_sound and programme.counts.any():
        likely = LikelyRange(*estimates.likely_range(problem.optimum, best.lower, best.upper))
    if likely and verdict and verdict.status == "undecided":
        forecast = forecast_rounds(problem, evidence, choice, verdict.target, likely)
    tradeoff = _tradeoff(problem, evidence, estimates.means, settings, best)

    choices = advice.Choices.of(problem, estimates.means, verdicts)
    gain = advice.find_gain(problem, evidence, estimates, choices, policies, is_sound)

    def evaluation(plan: Plan) -> Evaluation:
        track = verdicts.track_policy(plan.policy)
        now, estimate = track(evidence.count), problem.welfare(plan.policy, estimates.means)
        return Evaluation(
            plan.name, now.lower, now.upper, estimate, verdicts.verdict(track, target)
        )

    safe = advice.safest(programme, best, [*filter(None, choices), *given])
    deployable = safe.policy if is_sound and safe.lower > 0 else None
    cautions = advice.warn_of_policies(problem, estimates.means, deployable, plans)
    return Report(
        settings=settings,
        individuals=_individuals(evidence, safe.policy if is_sound else None),
        lower=best.lower,
        upper=best.upper,
        estimate=problem.optimum(estimates.means),
        contradicted=best.contradicted,
        verdict=verdict,
        policies=tuple(map(evaluation, plans)),
        comparison=comparison,
        tradeoff=tradeoff.welfare,
        allocations=tradeoff.allocations,
        history=_history(problem, evidence, optimum),
        answers=advice.answer(problem, estimates, verdicts, choices, gain, forecast),
        reason=choice.reason if choice else None,
        drift=drift,
        repeats=programme.log.repeats,
        since=programme.since,
        likely=likely,
        narrower=choice.narrower(best) if choice and is_sound else None,
        missing=verdicts.weigh_missing(settings.confidence, target, policies),
        cautions=tuple(cautions),
        worst_value=programme.worst_value,
        gain=gain,
        widened_by=_widened_by(problem, evidence, best) if is_sound else (),
        safe_lower=safe.lower,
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
    rest = problem.among(~has_few).optimal_bounds(evidence.now)
    is_halved = 2 * rest.lower * best.upper > (best.lower + best.upper) * rest.upper
    return tuple(programme.names(has_few)) if is_halved else ()


def _read_plan(source: Source | ByName, number: int, programme: Programme, layout: Layout) -> Plan:
    name = str(source) if isinstance(source, str | os.PathLike) else f"policy {number}"
    policy, k = read_policy(source, programme.log.names, layout), programme.k
    if not policy.any() or (programme.has_baseline and policy.sum() <= k):
        return Plan(name, policy)  # with a baseline, places may go unused
    mismatch = f"{name}: the probabilities sum to {policy.sum():g}, and `k` is {k}"
    if abs(policy.sum() - k) > min(0.005 * programme.n, 0.05 * k):  # more than rounding to 0.01
        raise ValueError(f"{mismatch}. A policy serves k individuals, so the two must agree")
    if abs(policy.sum() - k) > 1e-3 * k:
        warn(f"{mismatch}. They were evaluated as written.")
    return Plan(name, policy)


# A report's tables: the individuals, the history of the bounds, and the trade-off across q.

POWERS = (-np.inf, -5.0, -2.0, -1.0, 0.0, 0.5, 0.75, 0.9, 1.0)
KOLM_POWERS = (-np.inf, -100.0, -30.0, -10.0, -3.0, -1.0, 0.0)  # for utilities up to 1


class Tradeoff(NamedTuple):
    """A row of welfare for each q, and a column of the best policy for each q."""

    welfare: pd.DataFrame
    allocations: pd.DataFrame


def _individuals(evidence: LogEvidence, safe: np.ndarray | None) -> pd.DataFrame:
    """What was observed of each individual, and their part in the `safe` policy, if any."""
    programme, box = evidence.programme, evidence.box(evidence.count)
    columns = {
        "count": programme.counts,
        "mean": programme.observed_means(),
        "lower": box.lower,
        "upper": box.upper,
    }
    table = pd.DataFrame({name: values[: programme.n] for name, values in columns.items()})
    table.insert(0, "individual", programme.log.names)
    table.insert(2, "pending", programme.service.counts - table["count"])
    table["safe_probability"] = np.nan if safe is None else safe
    if programme.has_baseline:
        for name, values in columns.items():
            table[f"baseline_{name}"] = values[programme.n :]
    return table


def _history(problem: WelfareProblem, evidence: LogEvidence, optimum: Track) -> pd.DataFrame:
    """The bounds on the best welfare, and its estimate, at each look."""
    programme, rows = problem.programme, []
    for count in evidence.looks:
        bounds, estimate = optimum(count), problem.optimum(Estimates(programme, count).means)
        rows.append((count, bounds.lower, bounds.upper, bounds.contradicted, estimate))
    kinds = {"outcomes": int, "lower": float, "upper": float, "contradicted": bool}
    table = pd.DataFrame(rows, columns=[*kinds, "estimate"]).astype(kinds | {"estimate": float})
    if (labels := programme.observations.labels) is not None:
        table.insert(0, "round", labels[table["outcomes"] - 1])
    return table


def _tradeoff(
    problem: WelfareProblem,
    evidence: LogEvidence,
    means: np.ndarray,
    settings: Settings,
    asked: WelfareBounds,
) -> Tradeoff:
    """The best policy for the estimated `means` at each q. `asked` bounds the user's own q."""
    known = evidence.box(evidence.count) if evidence.is_slow else evidence.now
    rows, allocations = [], {}
    for q in _powers(settings):
        varied = problem.at_power(q)
        bounds = asked if q == settings.q else varied.optimal_bounds(known)
        policy = allocations[q] = varied.best_policy(means)
        estimate, utilities = varied.welfare(policy, means), varied.utilities(policy, means)
        rows.append([q, bounds.lower, bounds.upper, estimate, utilities.mean(), utilities.min()])
    columns = ["q", "lower", "upper", "estimate", "average", "worst_off"]
    names = pd.Index(problem.programme.log.names, name="individual")
    return Tradeoff(pd.DataFrame(rows, columns=columns), pd.DataFrame(allocations, index=names))


def _powers(settings: Settings) -> list[float]:
    powers = set(POWERS)
    if settings.welfare == "kolm":  # whose q is per unit of utility
        powers = {float(f"{q / settings.support[1]:.3g}") for q in KOLM_POWERS}
    return sorted(powers if settings.q is None else powers | {settings.q})
