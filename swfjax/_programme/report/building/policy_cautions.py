"""Policies that go where the log has not been, or where the limits forbid."""

from typing import NamedTuple

import numpy as np

from swfjax._programme.programme import Programme
from swfjax._programme.report.building.alternatives import beyond_limits, what_was_done
from swfjax._programme.report.building.welfare_problem import WelfareProblem
from swfjax._reading.messages import some, warn

FAR_MORE = 2.5  # times as often
_FAVOURED = 1.5  # times an even share
_RELIED_ON = 0.1  # the share of a policy's welfare that must come of the extra servings
_ROUNDING = 0.005  # a policy's file may give whole per cents


class Plan(NamedTuple):
    """A policy, and what a sentence calls it."""

    name: str
    policy: np.ndarray


def warn_of_policies(
    problem: WelfareProblem, means: np.ndarray, safe: np.ndarray | None, given: list[Plan]
) -> list[str]:
    """Warn of the safe policy, the best for the estimated `means`, and those that were `given`."""
    advised = problem.best_policy(means)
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
        if (whose := programme.names(beyond_limits(programme, policy, _ROUNDING)))
    ]
