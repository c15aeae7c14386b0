"""A whole run, and how to differentiate it in little memory."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array

from swfjax import _cpu
from swfjax._base import checks as check
from swfjax._base import loops
from swfjax._base.derivative_rules import DualArguments, scaled_tangent, with_derivative
from swfjax._base.pytree import jit_if_possible
from swfjax._derivatives import allowed
from swfjax.learners.protocol import LearnerExtras
from swfjax.simulation.records import Run
from swfjax.simulation.rounds import Inputs, run_rounds
from swfjax.welfare import WPM, family_of

_MONITORED = (
    "a monitored run cannot be differentiated: its stopping times are whole numbers, and a slope "
    "of its bounds would miss who is served. Differentiate the run without the monitor"
)
_EVOLVING = "a run has no derivative if a population evolves: a draw of its state has no slope"
_RELAXED_JUMPS = (
    "with relaxed=True a derivative would miss the jumps of the policy, which it has under Gini "
    "welfare, under a weighted mean and with a baseline"
)


def _rounds_a_pass(inputs: Inputs) -> int:
    """On a GPU the small steps of several rounds can share a kernel.

    With few individuals whole rounds would, and take minutes to compile.
    """
    return 4 if inputs.world.n >= 32 else 1


_run = jit_if_possible("horizon", "trajectory", "scan")(_cpu.runs_last(run_rounds, _rounds_a_pass))


def relaxed_run(inputs: Inputs, **shape: Any) -> Run:
    """JAX's own derivative, which is right unless the policy jumps."""
    allocator, swf = inputs.allocator, inputs.allocator.swf
    run: Callable[..., Run] = functools.partial(_run, scan=checkpointed_scan, **shape)
    highest = 1 if family_of(swf) == WPM.exact_family else 0
    jumps = allocator.has_baseline or getattr(swf, "q", highest) == highest
    is_fixed = LearnerExtras.get(allocator.learner, "fixed_policy") is not None
    reason = _EVOLVING if inputs.world.evolves else allowed.why_never_allowed(allocator)
    if not is_fixed and not check.is_traced(jumps) and jumps:
        reason = reason or _RELAXED_JUMPS
    if reason:
        reason = f"{reason}. {check.USE_DIFFERENCES}"
        # The result too, as a learner may close over its parameters.
        return check.forbid_derivative(run(check.forbid_derivative(inputs, reason)), reason)
    if is_fixed:
        return run(inputs)

    def unless_it_jumps(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        unknown = jnp.where(jumps, jnp.nan, jnp.zeros_like(leaf))
        return allowed.to_first_order(leaf + scaled_tangent(leaf, unknown))

    return jax.tree.map(unless_it_jumps, run(inputs))


def sampled_run(inputs: Inputs, **shape: Any) -> Run:
    """A plain `lax.scan`, unless it is differentiated."""
    inputs = inputs._replace(allocator=copy.copy(inputs.allocator)._set(_is_checked=True))
    derivative = functools.partial(_with_tangents, **shape)
    return with_derivative(functools.partial(_run, **shape), derivative, inputs)


def _with_tangents(dual: DualArguments, **shape: Any) -> tuple[Run, Run]:
    dual = dual._replace(values=check.forbid_derivative(dual.values, allowed.SECOND_ORDER))
    (inputs,) = dual.arguments()
    if inputs.monitor is not None or inputs.world.evolves:
        reason = _EVOLVING if inputs.world.evolves else _MONITORED
        raise check.NoDerivative(f"{reason}. {check.USE_DIFFERENCES}")
    allowed.require_allowed(dual, inputs.allocator, inputs.world.parts, inputs.world.responds)
    if dual.is_one_number():
        # Forward mode needs no replay and no memory, and reverse mode then only scales its result.
        (tangent,) = dual.tangents.values()
        run, slopes = _run_and_slopes(*dual.arguments(), places=dual.places(), **shape)
        tangents = jax.tree.map(lambda slope: slope * tangent.astype(slope.dtype), slopes)
    else:
        run, moved = dual.jvp(functools.partial(_run, scan=checkpointed_scan, **shape))
        tangents = _differentiable_fields(moved)

    def unknown(leaf: Array) -> Any:
        """A learner's counts have no tangent to give, so what follows from its state has none."""
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return zero_from_primal(leaf, symbolic_zeros=True)
        return jnp.broadcast_to(jnp.nan * tangents["regret"][-1], leaf.shape).astype(leaf.dtype)

    return run, jax.tree.map(unknown, run)._replace(**tangents)


def _differentiable_fields(run: Run) -> dict[str, Any]:
    return {"regret": run.regret, "welfare": run.welfare, "policies": run.policies}


@jit_if_possible("horizon", "trajectory", "places")
@_cpu.runs_last
def _run_and_slopes(*arguments: Any, places: tuple[int, ...], **shape: Any) -> tuple[Run, Any]:
    """A run, and its slopes in the leaves at `places`, moved as one."""
    leaves, structure = jax.tree.flatten(arguments)

    def at(value: Array) -> tuple[Any, Run]:
        moved = (value if place in places else leaf for place, leaf in enumerate(leaves))
        run = run_rounds(*jax.tree.unflatten(structure, moved), **shape)
        return _differentiable_fields(run), run

    value = leaves[places[0]]
    _, slopes, run = jax.jvp(at, (value,), (jnp.ones_like(value),), has_aux=True)
    return run, slopes


def checkpointed_scan(step: Callable, carry: Any, *, length: int) -> tuple[Any, Any]:
    """`lax.scan` in blocks of √length rounds, which reverse mode replays one at a time."""
    size = math.isqrt(length)
    # A divisor close by spares compiling a second loop for the remainder.
    size = next((d for d in range(size, size // 4, -1) if length % d == 0), size)
    blocks, remainder = divmod(length, size)
    block = jax.checkpoint(lambda carry, _: loops.scan(step, carry, length=size), prevent_cse=False)
    carry, outputs = loops.scan(block, carry, length=blocks)
    outputs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), outputs)
    if remainder:
        carry, rest = loops.scan(step, carry, length=remainder)
        outputs = jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
    return carry, outputs
