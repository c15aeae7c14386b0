"""What people ask of a programme: does it help, does it beat a rota, and what next?"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from swfjax.oracles.problem import Limits
from swfjax.tables.budget import Budget
from swfjax.tables.programme import ROUNDING, Programme
from swfjax.tables.reading.messages import some, warn
from swfjax.tables.report.estimates import Estimates
from swfjax.tables.report.findings import (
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

AS_GOOD = 0.97  # the share of the best gain above which a change is not worth the trouble
SURE = 0.9  # the share of plausible means for which a change must be for the better
FAR_MORE = 2.5  # times as often as has been tried, beyond which a serving may be worth less
_NEARLY_EVEN = 0.15  # how far from their even share someone on a rota may have been
_FIRST_TURNS = 2  # servings for each individual, by which all should have had one
_EXACT = 1e-6
_RELIED_ON = 0.1  # the share of a policy's welfare that must come of untried servings
_WHOLE_PER_CENTS = 0.005  # the rounding in a policy's file


class Candidates(NamedTuple):
    """The policies that a report weighs of its own accord, each with its bounds."""

    advised: WelfareBounds
    rota: WelfareBounds
    done: WelfareBounds | None
    nobody: WelfareBounds | None  # with a baseline

    @classmethod
    def of(cls, problem: WelfareProblem, means: np.ndarray, verdicts: Verdicts) -> Self:
        programme = problem.programme
        return cls(
            verdicts.bounds_on(advised_policy(problem, means)),
            verdicts.bounds_on(even_rota(problem)),
            None if _is_early(programme) else verdicts.bounds_on(what_was_done(programme)),
            verdicts.bounds_on(np.zeros(programme.n)) if programme.has_baseline else None,
        )


def safest(programme: Programme, best: WelfareBounds, others: list[WelfareBounds]) -> WelfareBounds:
    """The `best` bounds, raised to what any of the other policies can guarantee, if allowed."""
    for other in others:
        breaks_limits = beyond_limits(programme, other.policy, _EXACT).any()
        if not breaks_limits and other.lower > best.lower * (1 + ROUNDING):
            best = best._replace(lower=other.lower, policy=other.policy)
    return best


def find_gain(
    problem: WelfareProblem,
    verdicts: Verdicts,
    estimates: Estimates,
    choices: Candidates,
    given: list[np.ndarray],
) -> Gain | None:
    """What the best policy adds to having no programme, if the log has a baseline."""
    if choices.nobody is None:
        return None
    means, advised, rota = estimates.means, choices.advised.policy, choices.rota.policy
    # A policy that serves many averages out their errors, so it may prove more than the advised.
    mixtures = [0.5] if verdicts.cases[0].is_slow else [0, 0.5, 1]
    tried = [part * advised + (1 - part) * rota for part in mixtures]
    lowers, uppers = zip(*(problem.gain_bounds(tried, c.now) for c in verdicts.cases), strict=True)
    lower, upper, estimate, likely = min(lowers), max(uppers), problem.best_gain(means), None
    if estimates.knows_effects:
        likely = LikelyRange(*estimates.likely_range(problem.best_gain, lower, upper))
    least = max(lower, likely.lower) if likely else lower
    is_shown = min(least, estimate) > ROUNDING * problem.programme.support[1]

    policies = [rota, (choices.done or choices.rota).policy, *given]
    shares = shares_of_gain(problem, estimates, policies) if is_shown else [None] * len(policies)
    without = problem.welfare(choices.nobody.policy, means)
    return Gain(
        lower=lower,
        upper=upper,
        estimate=estimate,
        likely=likely,
        without=Bounded(choices.nobody.lower, choices.nobody.upper, without),
        is_shown=is_shown,
        rota_share=shares[0],
        done_share=shares[1] if choices.done else None,
        policy_shares=tuple(shares[2:]),
    )


def shares_of_gain(
    problem: WelfareProblem, estimates: Estimates, policies: list[np.ndarray]
) -> list[float]:
    """What each policy adds to serving nobody, over what the best adds.

    Shrunk means scatter too little, and so understate the best policy's gain; plausible ones
    overstate it. With effects, where that matters, this lies halfway between what the two give.
    """

    def at(means: np.ndarray) -> list[float]:
        best = problem.best_gain(means)
        return [_share(problem.gain(policy, means), best) for policy in policies]

    if not estimates.knows_effects:
        return at(estimates.means)
    plausible = np.median([*map(at, estimates.plausible_means)], axis=0)
    return ((at(estimates.means) + plausible) / 2).tolist()


def attendance(programme: Programme) -> Answers:
    """The answers that need no outcome, which are all that a withheld report gives."""
    service, names, wait = programme.service, programme.log.names, None
    waits = service.longest_waits if programme.is_in_order else np.full(programme.n, np.nan)
    if programme.is_in_order and service.counts.any():
        wait = Wait(names[waits.argmax()], int(waits.max()), int(np.sum(waits == waits.max())) - 1)
    table = pd.DataFrame({"individual": names, "served": service.counts, "advised": np.nan})
    table["longest_wait"] = waits
    return Answers(rounds=service.length, longest_wait=wait, service=table)


def answer(
    problem: WelfareProblem,
    estimates: Estimates,
    verdicts: Verdicts,
    choices: Candidates,
    gain: Gain | None,
    rounds_to_decide: int | None,
) -> Answers:
    programme, means, advised = problem.programme, estimates.means, choices.advised
    best, answers = problem.optimum(means), attendance(programme)

    def alternative(bounds: WelfareBounds) -> Alternative:
        estimate = problem.welfare(bounds.policy, means)
        comparison = verdicts.compare(advised, bounds, optional=True)
        return Alternative(bounds.lower, bounds.upper, estimate, _share(estimate, best), comparison)

    unlimited = dataclasses.replace(problem, limits=None)
    advice = advise(problem, estimates, shows_gain=gain is None or gain.is_shown)
    if advice in ("keep the rota", "carry on", "use the advised policy"):
        answers.service["advised"] = advised.policy
    return dataclasses.replace(
        answers,
        advice=advice,
        ceiling=problem.optimum(np.full(programme.size, float(programme.support[1]))),
        rota=alternative(choices.rota),
        done=alternative(choices.done) if choices.done else None,
        fairness_cost=fairness_cost(problem, means),
        limits_cost=programme.limits and _loss(best, unlimited.optimum(means)),
        rounds_to_decide=rounds_to_decide,
    )


def advise(problem: WelfareProblem, estimates: Estimates, *, shows_gain: bool = True) -> Advice:
    """What was done, if that is good enough; or else a change, if it is nearly sure to help."""
    programme = problem.programme
    rota, done = even_rota(problem), what_was_done(programme)
    one_serving = programme.k / max(programme.service.counts.sum(), 1)
    is_rota = (abs(done - rota) <= np.maximum(_NEARLY_EVEN * rota, one_serving)).all()
    must_change = not is_rota and beyond_limits(programme, done, one_serving).any()
    present = rota if is_rota or must_change else done
    advised = advised_policy(problem, estimates.means)

    def beats(first: np.ndarray, second: np.ndarray) -> bool:
        margin, draws = ROUNDING * programme.support[1], estimates.nonparametric_means
        wins = [problem.welfare(first, m) > problem.welfare(second, m) + margin for m in draws]
        return bool(np.mean(wins) >= SURE)

    if not shows_gain:
        is_harmful = estimates.knows_effects and beats(0 * rota, present)
        return "service seems to harm" if is_harmful else "no gain shown"
    if _is_early(programme) or not programme.counts.any():
        return "cannot tell yet"

    best, even, now = shares_of_gain(problem, estimates, [advised, rota, present])
    if now >= AS_GOOD and not must_change:
        return "keep the rota" if is_rota else "carry on"
    if even < AS_GOOD * best and beats(advised, rota) and beats(advised, present):
        return "use the advised policy"
    return "use a rota" if must_change or beats(rota, present) else "cannot tell yet"


def advised_policy(problem: WelfareProblem, means: np.ndarray) -> np.ndarray:
    """The best for these means, of those that serve nobody far more often than has been tried.

    A serving may be worth less soon after the last, which the log could not have shown.
    """
    best, most = problem.best_policy(means), FAR_MORE * _tried(problem)
    if (best <= most).all():
        return best
    _, floor, cap = Budget.among(problem.present, problem.k, problem.limits)
    limits = Limits(floor, np.minimum(most, cap))  # type: ignore[arg-type]
    return dataclasses.replace(problem, limits=limits).best_policy(means)


def _tried(problem: WelfareProblem) -> np.ndarray:
    """The log shows what a rota's share is like, even of someone who had less."""
    return np.maximum(what_was_done(problem.programme), even_rota(problem))


def _is_early(programme: Programme) -> bool:
    """Until everyone has had time for a turn, what was done would seem to neglect the rest."""
    counts = programme.service.counts
    return not counts.all() and counts.sum() < _FIRST_TURNS * programme.n


def fairness_cost(problem: WelfareProblem, means: np.ndarray) -> float:
    """The share of the highest average outcome that the best policy gives up."""
    average = problem.utilities(problem.best_policy(means), means).mean()
    plain = problem.at_power(0.0 if problem.programme.welfare == "kolm" else 1.0, weighted=False)
    return _loss(average, plain.optimum(means))


def even_rota(problem: WelfareProblem) -> np.ndarray:
    """(n,) equal shares of the k places, or as equal as the limits allow."""
    programme = problem.programme
    if programme.limits is None:
        return np.full(programme.n, programme.k / programme.n)
    alike = programme.support[1] * (np.arange(programme.size) < programme.n)
    return problem.at_power(-np.inf, weighted=False).best_policy(alike / 2)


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


class NamedPolicy(NamedTuple):
    """A policy, and what a sentence calls it."""

    name: str
    policy: np.ndarray


def cautions(
    problem: WelfareProblem,
    means: np.ndarray,
    best: WelfareBounds,
    answers: Answers,
    given: list[NamedPolicy],
) -> tuple[str, ...]:
    """Warn of policies that go where the log has not been, or where the limits forbid."""
    programme, tried, found = problem.programme, _tried(problem), []
    safe = best.policy * (best.lower > 0)
    # Luck alone can make the safe policy lean on someone, so much of its welfare must depend on it.
    within = problem.welfare(np.where(safe > FAR_MORE * tried, tried, safe), means)
    leans = within < (1 - _RELIED_ON) * problem.welfare(safe, means)
    for name, policy in [NamedPolicy("the safe policy", safe)] * leans + given:
        if programme.counts.any() and (whose := programme.names(policy > FAR_MORE * tried)):
            found.append(
                f"under {name}, {some(whose, 3)} would be served far more often than in the log. "
                "Its figures assume that a serving is worth as much however soon it follows the "
                "last, so change in steps."
            )
    for name, policy in [("safe", safe), ("advised", answers.service["advised"].to_numpy())]:
        if whose := programme.favoured_zeros(policy):
            found.append(
                f"every outcome so far is 0 for {some(whose)}, and the {name} policy favours them. "
                "Check those rows, and whether the resource can help them."
            )
    for name, policy in given:
        if whose := programme.names(beyond_limits(programme, policy, _WHOLE_PER_CENTS)):
            found.append(f"{name} breaks the floor or cap of {some(whose)}.")
    for caution in found:
        warn(caution)
    return tuple(found)
