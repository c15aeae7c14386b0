"""Answers to what people ask of a programme: was it better than a rota, and what should we do?"""

import numpy as np
import pandas as pd

from swfjax._programme.programme import Programme
from swfjax._programme.report.building.estimates import Estimates
from swfjax._programme.report.building.verdicts import Judge
from swfjax._programme.report.building.welfare_problem import WelfareProblem
from swfjax._programme.report.findings import AS_GOOD, Advice, Alternative, Answers, Wait
from swfjax._programme.share_limits import Places

_NEARLY_EVEN = 0.15  # how far from their even share someone on a rota may have been


def answer(
    problem: WelfareProblem, estimates: Estimates, judge: Judge, rounds_to_decide: int | None
) -> Answers:
    programme, service, means = problem.programme, problem.programme.service, estimates.means
    advised = judge.bounds_on(problem.best_policy(means))
    best = problem.welfare(advised.policy, means)

    def alternative(policy: np.ndarray) -> Alternative:
        bounds, estimate = judge.bounds_on(policy), problem.welfare(policy, means)
        comparison = judge.compare(advised, bounds, aside=True)
        return Alternative(bounds.lower, bounds.upper, estimate, _share(estimate, best), comparison)

    rota = alternative(even_rota(problem))
    done = alternative(what_was_done(programme)) if service.counts.any() else None
    limits_cost = None
    if programme.limits is not None:
        limits_cost = _loss(best, problem.without_limits().optimum(means))
    return Answers(
        rounds=service.length,
        ceiling=problem.optimum(np.full(programme.size, float(programme.support[1]))),
        rota=rota,
        done=done,
        fairness_cost=fairness_cost(problem, means),
        longest_wait=_longest_wait(programme),
        rounds_to_decide=rounds_to_decide,
        service=_service(programme, advised.policy),
        advice=advise(problem, estimates),
        limits_cost=limits_cost,
    )


def advise(problem: WelfareProblem, estimates: Estimates) -> Advice:
    """What was done if that is good enough, or else a rota if that is, or else the best.

    Differences that may be luck are no reason to change, so policies are judged by cautious means.
    """
    programme, means = problem.programme, estimates.cautious_means()
    enough = AS_GOOD * problem.optimum(means)

    def is_good_enough(policy: np.ndarray) -> bool:
        return problem.welfare(policy, means) >= enough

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
    parts = np.where(servings > 0, service.counts / np.maximum(servings, 1), 1 / programme.n)
    policy = np.minimum(programme.k * parts / parts.sum(), 1)
    # If the log's rounds had fewer than k places, some cannot absorb their part. The others do.
    return Places.among(parts > 0, programme.k, None).used_up(policy)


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
