"""Questions about a traced program: what it calls, and which results differ from run to run."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Var

Flags = tuple[bool, ...]

# The primitives that hold a program and are understood here, with the parameter that holds it.
_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def body_of(step: Any) -> Any:
    """The closed jaxpr that a step calls or scans, or None."""
    return step.params.get(_BODIES.get(step.primitive.name))


def _steps_of(jaxpr: Any) -> Iterator[Any]:
    """Its steps, and those of all that it calls or scans."""
    for step in jaxpr.eqns:
        yield step
        if (body := body_of(step)) is not None:
            yield from _steps_of(body.jaxpr)


def is_understood(jaxpr: Any) -> bool:
    """Whether it is free of side effects, and of loops and branches other than scans."""
    options = jax.tree.leaves([step.params for step in _steps_of(jaxpr) if body_of(step) is None])
    return not jaxpr.effects and not any(isinstance(x, Jaxpr | ClosedJaxpr) for x in options)


def _varying_variables(jaxpr: Any, inputs: Sequence[bool]) -> set[Var]:
    """Those that depend on the flagged inputs, here and in all that it calls or scans."""
    found = {var for var, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    inside: set[Var] = set()
    for step in jaxpr.eqns:
        if not any(given := _among(found, step.invars)):
            continue
        if (body := body_of(step)) is None:
            found.update(step.outvars)
            continue
        is_scan = step.primitive.name == "scan"
        within = _varying_variables(body.jaxpr, settled(step, given) if is_scan else given)
        results = list(_among(within, body.jaxpr.outvars))
        if is_scan:
            carried = _among(within, body.jaxpr.invars[carry_of(step)])
            results[: len(carried)] = carried
        found.update(var for var, varies in zip(step.outvars, results, strict=True) if varies)
        inside |= within
    return found | inside


def varying_results(jaxpr: Any, inputs: Sequence[bool]) -> Flags:
    return _among(_varying_variables(jaxpr, inputs), jaxpr.outvars)


def varying_operands(jaxpr: Any, inputs: Sequence[bool]) -> list[Any]:
    """The variables that depend on the flagged inputs, and that some step reads."""
    varying = _varying_variables(jaxpr, inputs)
    atoms = (atom for step in _steps_of(jaxpr) for atom in step.invars)
    return [atom for atom in atoms if isinstance(atom, Var) and atom in varying]


def settled(scan: Any, inputs: Sequence[bool]) -> Flags:
    """Which inputs of a scan's body vary, once its carry has gone round often enough."""
    carry, flags = carry_of(scan), list(inputs)
    results = varying_results(body_of(scan).jaxpr, inputs)
    flags[carry] = [before or after for before, after in zip(flags[carry], results, strict=False)]
    return tuple(flags) if flags == list(inputs) else settled(scan, flags)


def carry_of(scan: Any) -> slice:
    """Where the carry is among a scan's inputs: after the constants, and before what it slices."""
    body = body_of(scan).jaxpr

    def unsliced(outer: list[Var], inner: list[Var]) -> int:
        pairs: Any = zip(outer, inner, strict=True)
        return sum(whole.aval.ndim == part.aval.ndim for whole, part in pairs)

    end = unsliced(scan.invars, body.invars)
    return slice(end - unsliced(scan.outvars, body.outvars), end)


def _among(variables: set[Var], atoms: Sequence[Any]) -> Flags:
    return tuple(isinstance(atom, Var) and atom in variables for atom in atoms)
