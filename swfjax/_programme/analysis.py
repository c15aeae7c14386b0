"""What a log proves about welfare, and since when."""

import bisect
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import swfjax as sj
from swfjax._common import catalogue
from swfjax._compat import enable_x64
from swfjax._programme import replay
from swfjax._programme.findings import Evaluation, Report, Settings, Verdict
from swfjax._programme.programme import Programme
from swfjax._reading import rounds
from swfjax._reading.layout import Layout
from swfjax._reading.messages import warn
from swfjax._reading.outcomes import Outcomes
from swfjax._reading.rosters import read_policy
from swfjax._reading.table import Source

HISTORY_POINTS = 100
POWERS = {
    "wpm": (-np.inf, -5.0, -2.0, -1.0, 0.0, 0.5, 0.75, 0.9, 1.0),
    "kolm": (-np.inf, -100.0, -30.0, -10.0, -3.0, -1.0, 0.0),  # for utilities up to 1
}
_VERDICTS = {1: "met", -1: "out of reach", 0: "undecided"}
_WINNERS = {1: "first", -1: "second", 0: "undecided"}


def report(
    log: Source,
    k: int,
    *,
    roster: Source | None = None,
    welfare: str = "wpm",
    q: float | None = None,
    weights: Source | None = None,
    confidence: str = "betting",
    support: tuple[float, float] = (0.0, 1.0),
    delta: float = 0.1,
    target: float | None = None,
    policies: Sequence[Source] = (),
    layout: Layout | None = None,
) -> Report:
    """Bound what serving k individuals a round can achieve, from a log of outcomes.

    All the bounds hold together, at every round, with probability at least 1 − delta, if each
    individual's outcomes are independent draws from one distribution within `support`.

    Args:
        confidence: the confidence sequence: "range", "bernstein" or "betting".
        target: a level of welfare to test the optimum, and each policy, against.
        policies: one table to evaluate or two to compare, of `individual` and `probability`.

    The other arguments are those of `next_round`.

    >>> log = pd.DataFrame({"individual": ["Ada", "Bo"] * 200, "utility": [0.8, 0.4] * 200})
    >>> found = report(log, 1, q=1, target=0.3)
    >>> found.verdict.status, found.individuals["safe_probability"].tolist()
    ('met', [1.0, 0.0])
    """
    catalogue.require_name("--confidence", confidence, ("range", "bernstein", "betting"))
    if target is not None and not np.isfinite(target):
        raise ValueError(f"--target must be a finite number, not {target}")
    if isinstance(policies, str | os.PathLike | pd.DataFrame):
        policies = [policies]
    if len(policies) > 2:
        raise ValueError(f"give one --policy to evaluate or two to compare, not {len(policies)}")
    programme = Programme.read(
        log, k, roster=roster, welfare=welfare, weights=weights, support=support, layout=layout
    )
    outcomes, share = programme.outcomes, programme.share(delta)
    plans = [_policy(source, outcomes.names, k, layout or Layout()) for source in policies]

    with enable_x64(True):
        swf: Any = catalogue.welfare(welfare, programme.weights, q)
        power = None if welfare == "gini" else float(swf.q)
        settings = Settings(outcomes.source, int(k), welfare, power, confidence, support, delta)
        evidence = _Evidence(catalogue.confidence(confidence, share, support), outcomes)
        replay.warn_of_empty_intervals(outcomes.names, *evidence.now)

        def optimum(state: Any) -> Any:
            return sj.inference.optimal_bounds(swf, replay.REPLAYED, state, k)

        best = optimum(evidence.now)
        individuals = _individuals(programme, evidence.now, np.asarray(best.pessimistic))
        means = individuals["mean"].fillna(sum(support) / 2).to_numpy()
        tradeoff, allocations = _tradeoff(programme, settings, evidence.now, means)
        comparison = None
        if len(plans) == 2:
            winner = sj.inference.compare_policies(swf, replay.REPLAYED, evidence.now, *plans)
            comparison = _WINNERS[int(winner)]
        return Report(
            settings=settings,
            individuals=individuals,
            lower=float(best.lower),
            upper=float(best.upper),
            estimate=float(sj.optimal_welfare(swf, means, k)),
            contradicted=bool(best.contradicted),
            verdict=evidence.verdict(optimum, target),
            policies=tuple(
                _evaluation(_title(source, number), plan, swf, evidence, means, target)
                for number, (source, plan) in enumerate(zip(policies, plans, strict=True), 1)
            ),
            comparison=comparison,
            tradeoff=tradeoff,
            allocations=allocations,
            history=evidence.history(optimum),
        )


class _Evidence:
    """Everyone's bounds at the end of each round. Without rounds, each row is one."""

    def __init__(self, sequence: Any, outcomes: Outcomes) -> None:
        self.outcomes = outcomes
        self.after = replay.Replay(replay.Intersected(sequence), outcomes, replay.read_bounds).after
        self.now = self.after(len(outcomes.rows))
        self.ends = np.arange(1, len(outcomes.rows) + 1)
        if outcomes.rounds is not None and len(outcomes.rounds):
            self.ends = self.ends[np.append(outcomes.rounds[1:] != outcomes.rounds[:-1], True)]

    def verdict(self, bounds: Callable[[Any], Any], target: float | None) -> Verdict | None:
        if target is None:
            return None

        def answer(count: int) -> int:
            return int(sj.inference.threshold_test(bounds(self.after(count)), target))

        status = answer(len(self.outcomes.rows))
        if status == 0 or answer(0) == status:
            return Verdict(float(target), _VERDICTS[status], None if status == 0 else 0, None)
        # Intervals only ever narrow, so an answer once given stands, and can be bisected for.
        count = int(self.ends[bisect.bisect_left(self.ends, 1, key=lambda end: abs(answer(end)))])
        when = None if self.outcomes.rounds is None else self.outcomes.rounds[count - 1]
        label = None if when is None else rounds.label(when)
        return Verdict(float(target), _VERDICTS[status], count, label)

    def history(self, bounds: Callable[[Any], Any]) -> pd.DataFrame:
        points = min(HISTORY_POINTS, len(self.ends))
        counts = self.ends[np.linspace(0, len(self.ends) - 1, points).round().astype(int)]
        found = (bounds(self.after(count)) for count in counts)
        history = pd.DataFrame(
            [(float(at.lower), float(at.upper), bool(at.contradicted)) for at in found],
            columns=["lower", "upper", "contradicted"],
        ).astype({"lower": float, "upper": float, "contradicted": bool})  # also with no rows
        history.insert(0, "outcomes", counts)
        if self.outcomes.rounds is not None:
            history.insert(0, "round", self.outcomes.rounds[counts - 1])
        return history


def _individuals(programme: Programme, bounds: Any, safe: np.ndarray) -> pd.DataFrame:
    outcomes = programme.outcomes
    means = pd.Series(outcomes.utilities).groupby(outcomes.individuals).mean()
    return pd.DataFrame(
        {
            "individual": outcomes.names,
            "count": outcomes.counts,
            "pending": outcomes.pending,
            "mean": means.reindex(range(len(safe))).to_numpy(),
            "lower": bounds[0],
            "upper": bounds[1],
            "safe_probability": safe,
        }
    )


def _title(source: Source, number: int) -> str:
    return f"policy {number}" if isinstance(source, pd.DataFrame) else str(source)


def _policy(source: Source, names: tuple[str, ...], k: int, layout: Layout) -> np.ndarray:
    policy = read_policy(source, names, layout)
    place = "the DataFrame" if isinstance(source, pd.DataFrame) else source
    mismatch = f"{place}: the probabilities sum to {policy.sum():g}, and --k is {k}"
    if abs(policy.sum() - k) > min(0.005 * len(names), 0.05 * k):  # more than rounding to 0.01
        raise ValueError(f"{mismatch}. A policy serves k individuals, so the two must agree")
    if abs(policy.sum() - k) > 1e-3 * k:
        warn(f"{mismatch}. They were evaluated as written.")
    return policy


def _evaluation(
    name: str, policy: Any, swf: Any, evidence: _Evidence, means: Any, target: float | None
) -> Evaluation:
    def bounds(state: Any) -> Any:
        return sj.inference.policy_bounds(swf, replay.REPLAYED, state, policy)

    now, estimate = bounds(evidence.now), float(swf(means * policy))
    verdict = evidence.verdict(bounds, target)
    return Evaluation(name, float(now.lower), float(now.upper), estimate, verdict)


def _tradeoff(
    programme: Programme, settings: Settings, bounds: Any, means: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Welfare, and the policy that is best for the observed means, across q.

    Gini has no q, so it is set beside the power means with equal weights.
    """
    family, weights = settings.welfare, programme.weights
    if family == "gini":
        family, weights = "wpm", np.ones(len(means))
    scale = settings.support[1] if family == "kolm" else 1  # Kolm's q is per unit of utility
    powers = {float(f"{q / scale:.3g}") for q in POWERS[family]}
    rows, allocations = [], {}
    for q in sorted(powers if settings.q is None else powers | {settings.q}):
        swf = catalogue.welfare(family, weights, q)
        best = sj.inference.optimal_bounds(swf, replay.REPLAYED, bounds, settings.k)
        allocations[q] = np.asarray(sj.allocate(swf, means, settings.k))
        expected = means * allocations[q]
        rows.append([q, best.lower, best.upper, swf(expected), expected.mean(), expected.min()])
    columns = ["q", "lower", "upper", "estimate", "average", "worst_off"]
    names = pd.Index(programme.outcomes.names, name="individual")
    return pd.DataFrame(np.array(rows), columns=columns), pd.DataFrame(allocations, index=names)
