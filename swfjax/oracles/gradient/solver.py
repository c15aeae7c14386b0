"""The gradient oracle, for any monotone concave welfare: its arguments, stages and derivative.

Read on in `certificates`, then `relative_ascent` and `kink_ascent`. A run uses `warm_start`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base import loops, varying
from swfjax._base.jax_names import open_jaxpr
from swfjax._base.pytree import jit_if_possible
from swfjax._base.types import Flag, Numbers, Scalar, Vector
from swfjax.oracles.gradient import kink_ascent, relative_ascent
from swfjax.oracles.gradient.certificates import (
    Certificate,
    Objective,
    Solution,
    relative_gap,
)
from swfjax.oracles.gradient.feasible import Feasible
from swfjax.oracles.problem import LimitsLike, Problem
from swfjax.welfare import Welfare, is_known_smooth

Tree = TypeVar("Tree")

MAX_STEPS = 20_000
NOT_DIFFERENTIABLE = (
    "the gradient oracle's policy cannot be differentiated, as its iterates do not follow the "
    "optimum; use allocate or optimal_welfare with a built-in family, or optimal_welfare with "
    "your own welfare function, which has first derivatives"
)


def projected_gradient(
    swf: Welfare,
    means: Numbers,
    k: Numbers,
    baseline: Numbers | None = None,
    *,
    limits: LimitsLike | None = None,
    present: Numbers | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: Numbers | None = None,
    history: bool = False,
) -> Solution:
    """Solve the problem of `allocate` by gradient ascent, for any monotone concave `swf`.

    Each step moves p to about p·(1 + size·(slope/price − 1)). If that stalls, as it does on kinks,
    and n is at most 500, Shor's r-algorithm (Shor, 1985) takes over. The gap is the peak of a mean
    of tangent planes, less the welfare found.

    Args:
        swf: any JAX function from utilities of shape (n,) to a scalar. The gap is a bound only
            if it is concave. If it is caught not to be, that is a ValueError, or under `jit` a
            gap of inf.
        means: shape (n,), mean utilities with the resource, at least 0.
        k: the number of resources, from 0 to n.
        baseline: shape (n,), mean utilities without the resource.
        limits: (floor, cap) on each probability, each a scalar or of shape (n,); or `Quotas`.
        present: shape (n,), a mask of who takes part, as in `allocate`.
        optimizer: an optax optimiser to take every step. It works in relative units: it is given
            gradients of order 1, and an update of 0.1 raises a probability by a tenth. One with a
            line search, such as `optax.lbfgs()`, works on angles θ with p = sin²(θ/2).
        max_steps: the most steps to take.
        tolerance: stop at this relative gap; 1e-7 in float64 and 1e-5 in float32 by default.
        history: whether to return welfare and gap at every step.

    >>> found = projected_gradient(lambda v: jnp.sqrt(v).sum(), [0.2, 0.6], k=1)
    >>> print(f"{found.policy[0]:.2f} {found.converged}")
    0.25 True
    """
    problem = Problem.checked(swf, means, k, baseline, limits, present)
    if optimizer is not None and problem.quotas is not None:
        raise ValueError("optimizer cannot go with quotas, as its steps assume a single price")
    if tolerance is not None:
        tolerance = check.scalar("tolerance", tolerance, check.NON_NEGATIVE)
    max_steps = check.whole("max_steps", max_steps)
    return solve(
        problem, tolerance, max_steps=max_steps, optimizer=optimizer, history=bool(history)
    )


def solve(problem: Problem, tolerance: Any = None, **options: Any) -> Solution:
    """`projected_gradient` of a problem that is already checked."""
    found, _ = maximise(objective_of(problem, tolerance), **options)
    _require_concave(found.welfare, found.gap)
    return found


def gradient_policy(problem: Problem) -> Vector:
    """What `allocate` returns."""
    found, certificate = maximise(objective_of(problem))
    return if_certified(found.policy, found.welfare, relative_gap(found, certificate))


def gradient_welfare(problem: Problem) -> Scalar:
    """What `optimal_welfare` returns."""
    welfare, gap = _optimum_and_gap(problem)
    return if_certified(welfare, welfare, gap)


def objective_of(problem: Problem, tolerance: Any = None) -> Objective:
    by_default = 1e-5 if jnp.result_type(float) == jnp.float32 else 1e-7
    return Objective(problem, by_default if tolerance is None else tolerance, parameters={})


def if_certified(answer: Array, welfare: Scalar, gap: Scalar, widest: float = 1e-3) -> Array:
    """The answer, if its relative gap is at most `widest`."""
    _require_concave(welfare, gap)
    if not check.is_traced(certified := gap <= widest) and gap > widest:
        raise ValueError(
            f"the gradient oracle's answer could be {float(check.shown(gap)):.2%} short of the "
            f"best, as on kinked welfare above n = {kink_ascent.MOST_INDIVIDUALS} or on a formula "
            "that loses digits. Smooth the kinks, or use float64. projected_gradient returns the "
            "answer with its gap."
        )
    return check.nan_unless(certified, answer)


def _require_concave(welfare: Scalar, gap: Scalar) -> None:
    if not check.is_traced(welfare) and jnp.isnan(welfare):
        raise ValueError("swf must be finite, even where a utility is 0, but gave NaN or -inf")
    # Under jax.grad a comparison is still concrete, although the gap is not.
    if not check.is_traced(is_unbounded := gap == jnp.inf) and is_unbounded:
        raise ValueError(
            "swf must be concave, with a true gradient, but it rises above its own tangent planes"
        )


# The two stages: relative ascent, and where that stalls, the ascent on kinks.


def maximise(
    objective: Objective,
    *,
    max_steps: int = MAX_STEPS,
    optimizer: optax.GradientTransformation | None = None,
    history: bool = False,
) -> tuple[Solution, Certificate]:
    """Both stages, unless `optimizer` is given or the second is too dear or needless."""
    n = objective.problem.n
    stretch = kink_ascent.stretch_length(n)
    handover = relative_ascent.Handover(patience=8 * n + 16, latest=max_steps - stretch)
    options = {"max_steps": max_steps, "optimizer": optimizer, "history": history}
    has_time = handover.patience < handover.latest
    # While tracing, the second stage would be compiled whether or not the first then stalls.
    is_easy = is_known_smooth(objective.problem.swf) and objective.problem.quotas is None
    is_needless = is_easy and check.is_traced(objective)
    if optimizer is not None or not kink_ascent.can_afford(n) or not has_time or is_needless:
        return _first_stage(objective, **options)
    best, certificate = _first_stage(objective, handover=handover, **options)
    if not check.is_traced(best) and (best.converged or not float(best.gap) < jnp.inf):
        return best, certificate  # with no need to compile the second stage
    return _second_stage(objective, best, certificate, max_steps=max_steps)


@jit_if_possible("max_steps", "optimizer", "history", "handover")
def _first_stage(objective: Objective, **options: Any) -> tuple[Solution, Certificate]:
    objective = check.forbid_derivative(objective, NOT_DIFFERENTIABLE)
    found = relative_ascent.ascend(objective, **options)
    return check.forbid_derivative(found, NOT_DIFFERENTIABLE)


@jit_if_possible("max_steps")
def _second_stage(
    objective: Objective, best: Solution, certificate: Certificate, *, max_steps: int
) -> tuple[Solution, Certificate]:
    def carry_on() -> tuple[Solution, Certificate]:
        return kink_ascent.ascend_kinks(objective, best, certificate, max_steps=max_steps)[:2]

    is_needed = kink_ascent.has_more_to_do(best, max_steps)
    return only_if(is_needed, carry_on, otherwise=(best, certificate))


def only_if(is_needed: Flag, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`work()` if it is needed. Under `vmap`, those members of the batch that need it take turns.

    A plain `cond` would be run for all of them at once, each with matrices of its own.
    """
    if not check.is_traced(is_needed):
        return work() if is_needed else otherwise
    # Tracing turns whatever `work` closes over into arguments, which can then be batched.
    traced = jax.make_jaxpr(work)()
    program = open_jaxpr(traced)
    structure = jax.tree.structure(otherwise)

    @jax.custom_batching.custom_vmap
    def one(is_needed: Flag, otherwise: Tree, inputs: list[Any]) -> Tree:
        def run() -> Tree:
            return jax.tree.unflatten(structure, jax.core.eval_jaxpr(program, inputs))

        return loops.cond(is_needed, run, lambda: otherwise)

    @one.def_vmap
    def batch(size: int, is_batched: list[Any], *arguments: Any) -> tuple[Tree, Any]:
        def member(index: jax.Array) -> Any:
            return jax.tree.map(lambda b, x: x[index] if b else x, tuple(is_batched), arguments)

        def widened(is_batched: bool, x: jax.Array) -> jax.Array:
            return x if is_batched else jnp.broadcast_to(x, (size, *x.shape))

        results = loops.cond(
            jnp.any(arguments[0]),
            lambda: lax.map(lambda index: one(*member(index)), jnp.arange(size)),
            lambda: jax.tree.map(widened, is_batched[1], arguments[1]),
        )
        return results, jax.tree.map(lambda _: True, results)

    return one(is_needed, otherwise, list(traced.consts))


# The derivatives of the optimum, from the envelope theorem.


@jit_if_possible()
def _optimum_and_gap(problem: Problem) -> tuple[Scalar, Scalar]:
    """The optimum, once whatever `swf` depends on is a leaf, whether a field or closed over."""
    jax.eval_shape(lambda: problem.welfare(problem.means))  # so an error names the user's function
    axes = varying.axes_of_result(lambda: (problem.welfare(problem.means), problem[1:]))
    with jax.default_matmul_precision("highest"):  # as in `Problem.welfare`
        traced = jax.make_jaxpr(lambda v: problem.swf(v))(varying.along(axes, problem.means))
    program = open_jaxpr(traced)

    def swf(leaves: list[Array], utilities: Vector) -> Scalar:
        return jax.core.eval_jaxpr(program, leaves, varying.along(axes, utilities))[0]

    return _optimum(problem._replace(swf=Partial(swf, list(traced.consts))))


@jax.custom_jvp
def _optimum(problem: Problem) -> tuple[Scalar, Scalar]:
    found, certificate = maximise(objective_of(problem))
    return found.welfare, relative_gap(found, certificate)


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    """The optimum moves as the peak of its certifying plane does, with the policy held fixed.

    At a kink one gradient is not enough, and that plane has the right mixture of them.
    """
    (problem,), (d_problem,) = check.forbid_derivative(primals, NOT_DIFFERENTIABLE), tangents
    d_leaves = jax.tree.leaves(d_problem)
    # k and the limits move the optimum only through the policy.
    moving = {
        place: leaf
        for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(problem))
        if path[0].name not in ("k", "limits", "quotas") and _moves(d_leaves[place])
    }
    objective = objective_of(problem)._replace(parameters=moving)
    found, certificate = maximise(objective)
    plane = certificate.plane

    price = _price(plane.slope, problem)
    rates_and_moves = [(plane.rates[place], d_leaves[place]) for place in moving]
    rates_and_moves.append((price, d_problem.k))
    if problem.quotas is not None and d_problem.quotas is not None:
        of_groups = _prices_in_groups(plane.slope, price, problem)
        rates_and_moves.append((jnp.minimum(of_groups - price, 0), d_problem.quotas.least))
        rates_and_moves.append((jnp.maximum(of_groups - price, 0), d_problem.quotas.most))
        price = of_groups[np.array(problem.quotas.groups.of)]
    if d_problem.limits is not None:
        # A floor costs those who are worth less than the price, and a cap those worth more.
        excess = plane.slope - price
        rates_and_moves.append((jnp.minimum(excess, 0), d_problem.limits.floor))
        rates_and_moves.append((jnp.maximum(excess, 0), d_problem.limits.cap))
    zero = jnp.zeros_like(found.welfare)
    changes = (jnp.sum(rate * d, dtype=zero.dtype) for rate, d in rates_and_moves if _moves(d))
    return (found.welfare, relative_gap(found, certificate)), (sum(changes, zero), zero)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _price(slope: Vector, problem: Problem) -> Scalar:
    """The slope of whoever would get the next resource, or if k can rise no more, the last."""
    feasible = Feasible.of(problem).narrowed(lambda group: group.corner(slope))
    rounding = 16 * jnp.finfo(slope.dtype).eps * jnp.maximum(feasible.k, 1)
    of_next = jnp.maximum(feasible._replace(k=feasible.k + rounding).price(slope), 0)
    of_last = jnp.min(slope, where=feasible.room > 0, initial=jnp.abs(slope).max())
    # With a baseline, a resource that nobody has room for may go unused.
    may_go_unused = problem.has_baseline and feasible.k < problem.n
    has_room = feasible.spare + rounding < feasible.room.sum()
    return jnp.where(has_room, of_next, jnp.where(may_go_unused, 0, of_last))


def _prices_in_groups(slope: Vector, price: Scalar, problem: Problem) -> Vector:
    """The common price, held between those that each group has at its most and at its least."""

    def of_next(group: Feasible) -> Scalar:
        rounding = 16 * jnp.finfo(slope.dtype).eps * jnp.maximum(group.k, 1)
        of_members = jnp.where(group.room > 0, slope, slope.max())
        return group._replace(k=group.k + rounding).price(of_members)

    at_least, at_most = Feasible(*problem.shares, problem.k, problem.quotas).in_groups(of_next)
    return jnp.clip(price, at_most, at_least)
