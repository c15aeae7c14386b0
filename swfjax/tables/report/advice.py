"""What people ask of a programme: does it help, does it beat a rota, and what next?"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from swfjax.tables.budget import Budget
from swfjax.tables.programme import ROUNDING, Programme
from swfjax.tables.reading.messages import some, warn
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.evidence import LogEvidence
from swfjax.tables.report.findings import (
    AS_GOOD,
    Advice,
    Alternative,
    Answers,
    Bounded,
    Gain,
    LikelyRange,
    Wait,
)
from swfjax.tables.report.verdicts import Verdicts
from swfjax.tables.welfare_problem import WelfareBounds, WelfareProblem

_NEARLY_EVEN = 0.15  # how far from their even share someone on a rota may have been
_FIRST_TURNS = 2  # servings for each individual, by which all should have had one
_EXACT = 1e-6


class Choices(NamedTuple):
    """The policies that a report weighs of its own accord, each with its bounds."""

    advised: WelfareBounds
    rota: WelfareBounds
    done: WelfareBounds | None
    nobody: WelfareBounds | None  # with a baseline

    @classmethod
    def of(cls, problem: WelfareProblem, means: np.ndarray, verdicts: Verdicts) -> Self:
        programme, counts = problem.programme, problem.programme.service.counts
        # Until everyone has had time for a turn, what was done would seem to neglect the rest.
        is_early = not counts.all() and counts.sum() < _FIRST_TURNS * programme.n
        return cls(
            verdicts.bounds_on(problem.best_policy(means)),
            verdicts.bounds_on(even_rota(problem)),
            None if is_early else verdicts.bounds_on(what_was_done(programme)),
            verdicts.bounds_on(np.zeros(programme.n)) if programme.has_baseline else None,
        )


def safest(programme: Programme, best: WelfareBounds, others: list[WelfareBounds]) -> WelfareBounds:
    """The policy behind the `best` lower bound, unless one of the others can guarantee more."""
    for other in others:
        breaks_limits = beyond_limits(programme, other.policy, _EXACT).any()
        is_allowed = not breaks_limits and other.policy.sum() <= programme.k + _EXACT
        if is_allowed and other.lower > best.lower * (1 + ROUNDING):
            best = other
    return best


def find_gain(
    problem: WelfareProblem,
    evidence: LogEvidence,
    estimates: Estimates,
    choices: Choices,
    given: list[np.ndarray],
    is_sound: bool,
) -> Gain | None:
    """What the best policy adds to having no programme, if the log has a baseline."""
    if choices.nobody is None:
        return None
    means, advised, rota = estimates.means, choices.advised.policy, choices.rota.policy
    # A policy that serves many averages out their errors, so it may prove more than the advised.
    mixtures = [0.5] if evidence.is_slow else [0, 0.5, 1]
    tried = [part * advised + (1 - part) * rota for part in mixtures]
    lower, upper = problem.gain_bounds(tried, evidence.now)
    estimate, likely = problem.gain(advised, means), None
    if is_sound and estimates.knows_effects:
        likely = LikelyRange(*estimates.likely_range(problem.best_gain, lower, upper))
    least = max(lower, likely.lower) if likely else lower
    is_shown = is_sound and min(least, estimate) > ROUNDING * problem.programme.support[1]

    def share(policy: np.ndarray) -> float | None:
        return problem.gain(policy, means) / estimate if is_shown else None

    without = problem.welfare(choices.nobody.policy, means)
    return Gain(
        lower=lower,
        upper=upper,
        estimate=estimate,
        likely=likely,
        without=Bounded(choices.nobody.lower, choices.nobody.upper, without),
        is_shown=is_shown,
        rota_share=share(rota),
        done_share=share(choices.done.policy) if choices.done else None,
        policy_shares=tuple(map(share, given)),
    )


def answer(
    problem: WelfareProblem,
    estimates: Estimates,
    verdicts: Verdicts,
    choices: Choices,
    gain: Gain | None,
    rounds_to_decide: int | None,
) -> Answers:
    programme, service, means = problem.programme, problem.programme.service, estimates.means
    advised = choices.advised
    best = problem.welfare(advised.policy, means)

    def alternative(bounds: WelfareBounds) -> Alternative:
        estimate = problem.welfare(bounds.policy, means)
        comparison = verdicts.compare(advised, bounds, optional=True)
        return Alternative(bounds.lower, bounds.upper, estimate, _share(estimate, best), comparison)

    limits_cost = None
    if programme.limits is not None:
        limits_cost = _loss(best, problem.without_limits().optimum(means))
    return Answers(
        rounds=service.length,
        ceiling=problem.optimum(np.full(programme.size, float(programme.support[1]))),
        rota=alternative(choices.rota),
        done=alternative(choices.done) if choices.done else None,
        fairness_cost=fairness_cost(problem, means),
        longest_wait=_longest_wait(programme),
        rounds_to_decide=rounds_to_decide,
        service=_service(programme, advised.policy),
        advice=advise(problem, estimates) if gain is None or gain.is_shown else "no gain shown",
        limits_cost=limits_cost,
    )


def advise(problem: WelfareProblem, estimates: Estimates) -> Advice:
    """What was done if that is good enough, or else a rota if that is, or else the best.

    Differences that may be luck are no reason to change, so policies are judged by cautious means.
    """
    programme, means = problem.programme, estimates.cautious_means()
    enough = AS_GOOD * problem.best_gain(means)

    def is_good_enough(policy: np.ndarray) -> bool:
        return problem.gain(policy, means) >= enough

    rota, done = even_rota(problem), what_was_done(programme)
    one_serving = programme.k / max(programme.service.counts.sum(), 1)
    if (abs(done - rota) <= np.maximum(_NEARLY_EVEN * rota, one_serving)).all():
        return "keep the rota" if is_good_enough(rota) else "use the advised policy"
    if not beyond_limits(programme, done, one_serving).any() and is_good_enough(done):
        return "carry on"
    return "use a rota" if is_good_enough(rota) else "use the advised policy"


def fairness_cost(problem: WelfareProblem, means: np.ndarray) -> float:
    """The share of the highest average outcome that the best policy gives up."""
    average = problem.utilities(problem.best_policy(means), means).mean()
    return _loss(average, problem.for_the_average().optimum(means))


def even_rota(problem: WelfareProblem) -> np.ndarray:
    """(n,) equal shares of the k places, or as equal as the limits allow."""
    programme = problem.programme
    if programme.limits is None:
        return np.full(programme.n, programme.k / programme.n)
    alike = programme.support[1] * (np.arange(programme.size) < programme.n)
    return problem.unweighted(-np.inf).best_policy(alike / 2)


def what_was_done(programme: Programme) -> np.ndarray:
    """The policy of k places that matches each individual's part of the servings since joining."""
    service = programme.service
    servings = len(service.rounds) - np.searchsorted(service.rounds, service.joined)
    # A newcomer who has yet to have their turn counts as getting an even share.
    is_known = (service.counts > 0) | (servings >= programme.n)
    parts = np.where(is_known, service.counts / np.maximum(servings, 1), 1 / programme.n)
    policy = np.minimum(programme.k * parts / parts.sum(), 1)
    # If the log's rounds had fewer than k places, some cannot absorb their part. The others do.
    return Budget.among(parts > 0, programme.k, None).filled(policy, True)


def beyond_limits(programme: Programme, policy: np.ndarray, slack: float) -> np.ndarray:
    """(n,) whom a policy serves under their floor or over their cap, by more than `slack`."""
    floor, cap = (0, 1) if programme.limits is None else map(np.asarray, programme.limits)
    return (policy < floor - slack) | (policy > cap + slack)


def _share(part: float, whole: float) -> float:
    """Where the best is 0, so is everything else, and as good."""
    return float(part / whole) if whole else 1.0


def _loss(part: float, whole: float) -> float:
    return max(1 - _share(part, whole), 0.0)


def _service(programme: Programme, advised: np.ndarray) -> pd.DataFrame:
    service = programme.service
    table = pd.DataFrame({"individual": programme.log.names, "served": service.counts})
    table["advised"] = advised
    table["longest_wait"] = service.longest_waits if service.is_timed else np.nan
    return table


def _longest_wait(programme: Programme) -> Wait | None:
    service = programme.service
    if not service.is_timed or not service.counts.any():
        return None
    waits = service.longest_waits
    who = int(waits.argmax())
    tied = int(np.count_nonzero(waits == waits[who])) - 1
    return Wait(programme.log.names[who], int(waits[who]), tied)


# Policies that go where the log has not been, or where the limits forbid.

FAR_MORE = 2.5  # times as often
_FAVOURED = 1.5  # times an even share
_RELIED_ON = 0.1  # the share of a policy's welfare that must come of the extra servings
_WHOLE_PER_CENTS = 0.005  # the rounding in a policy's file


class Plan(NamedTuple):
    """A policy, and what a sentence calls it."""

    name: str
    policy: np.ndarray


def warn_of_policies(
    problem: WelfareProblem, means: np.ndarray, safe: np.ndarray | None, given: list[Plan]
) -> list[str]:
    """Warn of the safe policy, the best for the estimated `means`, and those that were `given`."""
    advised = problem.best_policy(means)
    problem.programme.refuse_leavers(advised)
    _warn_of_zeros(problem.programme, advised)
    own = [] if safe is None else [Plan("the safe policy", safe)]
    own.append(Plan("the advised policy", advised))
    stretch = _beyond_the_log(problem, means, own, given)
    cautions = ([stretch] if stretch else []) + _beyond_the_limits(problem.programme, given)
    for caution in cautions:
        warn(caution)
    return cautions


def _warn_of_zeros(programme: Programme, advised: np.ndarray) -> None:
    is_favoured = advised > _FAVOURED * programme.k / programme.n
    if names := programme.names(is_favoured & (programme.observed_means()[: programme.n] == 0)):
        warn(
            f"every outcome so far is 0 for {some(names)}, and the advised policy favours them. "
            "Check those rows, and whether the resource can help them."
        )


def _beyond_the_log(
    problem: WelfareProblem, means: np.ndarray, own: list[Plan], given: list[Plan]
) -> str | None:
    """What to say if a policy serves someone far more often than the log ever did.

    A serving may be worth less soon after the last, which such a log cannot show. Luck alone can
    make the report's `own` policies lean on someone, so they count only if a good part of their
    welfare depends on it.
    """
    programme = problem.programme
    if not programme.counts.any():
        return None
    # The log shows what an even share is like, even of someone who had less.
    tried = np.maximum(what_was_done(programme), programme.k / programme.n)

    def relies_on_more(policy: np.ndarray) -> bool:
        held_back = np.where(policy >= FAR_MORE * tried, tried, policy)
        return problem.welfare(held_back, means) < (1 - _RELIED_ON) * problem.welfare(policy, means)

    suspects = [plan for plan in own if relies_on_more(plan.policy)]
    suspects += [plan for plan in given if (plan.policy >= FAR_MORE * tried).any()]
    if not suspects:
        return None
    names, policies = zip(*suspects, strict=True)
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    times = np.max(policies, axis=0) / tried
    return (
        f"under {listed}, {some(programme.names(times >= FAR_MORE), 3)} would be "
        f"served far more often than in the log: up to {times.max():.2g} times. The figures assume "
        "that a serving is worth as much however soon it follows the last, so change in steps."
    )


def _beyond_the_limits(programme: Programme, given: list[Plan]) -> list[str]:
    """What to say of each of the user's policies that breaks the limits."""
    return [
        f"the floor or cap of {some(whose)} is broken by {name}, which was evaluated as written."
        for name, policy in given
        if (whose := programme.names(beyond_limits(programme, policy, _WHOLE_PER_CENTS)))
    ]
