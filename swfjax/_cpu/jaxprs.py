"""Questions about a traced program: what it calls, and which values differ from run to run."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax

from swfjax._base.jax_names import open_jaxpr

Flags = tuple[bool, ...]

ELEMENTWISE = {
    *("add", "sub", "mul", "div", "rem", "neg", "abs", "sign", "min", "max", "clamp", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "xor", "not"),
    *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "square", "pow", "integer_pow", "erf_inv"),
    *("round", "floor", "ceil", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("convert_element_type", "stop_gradient", "pvary", "fence", "subroutine"),
    *("add_any", "copy"),
}
# These count their axes from the front, so one more at the back changes nothing.
ALONG_AN_AXIS = {
    *("reduce_sum", "reduce_min", "reduce_max", "reduce_and", "reduce_or", "argmin", "argmax"),
    *("cumsum", "concatenate", "rev"),
}
# The primitives whose inner program is followed here, with the parameter that holds it.
_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_HANDING_ON = {"jit", "custom_jvp_call", "fence"}


def is_variable(atom: Any) -> bool:
    """The other operands are literals."""
    return not hasattr(atom, "val")


def body_of(step: Any) -> Any:
    """The program that a step calls or scans, or None."""
    return step.params.get(_BODIES.get(step.primitive.name))


def has_only_plain_steps(jaxpr: Any) -> bool:
    """No side effect, no loop or branch but scans, and nothing that JAX has yet to expand."""
    if jaxpr.effects or getattr(jaxpr, "is_high", False):
        return False
    options = jax.tree.leaves([step.params for step in _steps_of(jaxpr) if body_of(step) is None])
    return not any(hasattr(option, "eqns") for option in options)


def operands_of(jaxpr: Any) -> set[Any]:
    """The variables that some step works on, here or in what it calls or scans.

    To hand a value on is no work. A plain run does only that with what a derivative would need.
    """
    steps = (step for step in _steps_of(jaxpr) if step.primitive.name not in _HANDING_ON)
    return {atom for step in steps for atom in step.invars if is_variable(atom)}


def varying_variables(jaxpr: Any, inputs: Sequence[bool]) -> set[Any]:
    """Those that depend on the flagged inputs, here or in what it calls or scans."""
    found = {var for var, varies in zip(jaxpr.invars, inputs, strict=True) if varies}
    inside: set[Any] = set()
    for step in jaxpr.eqns:
        if not any(given := _flag(step.invars, found)):
            continue
        if (body := body_of(step)) is None:
            found.update(step.outvars)
            continue
        is_scan = step.primitive.name == "scan"
        within = varying_variables(body, varying_in_scan(step, given) if is_scan else given)
        results = list(_flag(body.outvars, within))
        if is_scan:
            carried = _flag(body.invars[carry_of(step)], within)
            results[: len(carried)] = carried
        found.update(var for var, varies in zip(step.outvars, results, strict=True) if varies)
        inside |= within
    return found | inside


def varying_results(jaxpr: Any, inputs: Sequence[bool]) -> Flags:
    return _flag(jaxpr.outvars, varying_variables(jaxpr, inputs))


def varying_in_scan(scan: Any, inputs: Sequence[bool]) -> Flags:
    """Which inputs of a scan's body vary, once its carry has gone round often enough."""
    carry, flags = carry_of(scan), list(inputs)
    results = varying_results(body_of(scan), inputs)
    flags[carry] = [before or after for before, after in zip(flags[carry], results, strict=False)]
    return tuple(flags) if flags == list(inputs) else varying_in_scan(scan, flags)


def carry_of(scan: Any) -> slice:
    """Where the carry is among a scan's inputs: after the constants, and before what it slices.

    Ranks tell, in every version of JAX. The parameters that say so are private.
    """
    body = body_of(scan)

    def unsliced(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    end = unsliced(scan.invars, body.invars)
    return slice(end - unsliced(scan.outvars, body.outvars), end)


def with_longest_scan_unrolled(program: Any, times: int) -> Any:
    jaxpr = open_jaxpr(program)
    scans = [step for step in jaxpr.eqns if step.primitive.name == "scan"]
    longest: Any = max(scans, key=lambda scan: scan.params["length"]) if scans else None
    steps = [
        step.replace(params={**step.params, "unroll": times}) if step is longest else step
        for step in jaxpr.eqns
    ]
    unrolled = jaxpr.replace(eqns=steps)
    return unrolled if jaxpr is program else program.replace(jaxpr=unrolled)


def _steps_of(jaxpr: Any) -> Iterator[Any]:
    for step in jaxpr.eqns:
        yield step
        if (body := body_of(step)) is not None:
            yield from _steps_of(body)


def _flag(atoms: Sequence[Any], variables: set[Any]) -> Flags:
    return tuple(is_variable(atom) and atom in variables for atom in atoms)
