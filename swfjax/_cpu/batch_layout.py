"""The choice of how to lay out a batch of whole runs, made when its size and target are known."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from swfjax._base.checks import is_traced
from swfjax._cpu import jaxprs, primitives
from swfjax._cpu.jaxprs import Flags, varying_results
from swfjax._cpu.lanes import Lanes
from swfjax._cpu.primitives import attempt, is_on, on_a_batch

Function = TypeVar("Function", bound=Callable[..., Any])

# LLVM unrolls a shorter loop over the runs whole, and then fails to use vector instructions.
_FEWEST_RUNS = 32


def runs_last(function: Function, gpu_unroll: Callable[..., int] = lambda *_: 1) -> Function:
    """Mark a jitted function that users `vmap`. A CPU then keeps the batch on the last axis.

    It computes what `jax.vmap` does, up to the order of sums. Its keywords must be static.
    On a GPU its longest scan takes `gpu_unroll(*args)` steps in each pass.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if _runs_last is None or not all(map(is_traced, leaves)):
            return function(*args, **static)
        trace = jax.make_jaxpr(functools.partial(function, **static), return_shape=True)
        program, shapes = trace(*args)
        is_plain = attempt("runs_last", lambda: jaxprs.has_only_plain_steps(program))
        if is_plain and not is_traced(program.consts):
            options = {"x64": primitives.has_x64(), "unroll": gpu_unroll(*args)}
            results = _bind(*leaves, program=program, mapped=(), sizes=(), **options)
        else:
            results = _as_function(program)(*leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(Function, call)


def _as_function(program: Any) -> Callable[..., list[Array]]:
    from jax.extend.core import jaxpr_as_fun

    return jaxpr_as_fun(program)


def _runs_first(*inputs: Array, program: Any, mapped: tuple[Flags, ...], **_: Any) -> list[Array]:
    function = _as_function(program)
    for flags in reversed(mapped):
        results = varying_results(program, flags)
        function = jax.vmap(function, tuple(_as_axes(flags)), _as_axes(results))
    return function(*inputs)


def _off_the_cpu(*inputs: Array, program: Any, unroll: int, **options: Any) -> list[Array]:
    unrolled = jaxprs.with_longest_scan_unrolled(program, unroll)
    on_a_gpu = functools.partial(_runs_first, program=unrolled, **options)
    plain = functools.partial(_runs_first, program=program, **options)
    return lax.platform_dependent(*inputs, cuda=on_a_gpu, default=plain)


def _on_a_cpu(
    *inputs: Array,
    program: Any,
    mapped: tuple[Flags, ...],
    sizes: tuple[int, ...],
    is_split: bool,
    **_: Any,
) -> list[Array]:
    runs = math.prod(sizes)
    if runs == 1 and not is_split:
        return _alone(*inputs, program=program, mapped=mapped)
    if is_split or not is_on("runs_last") or not _suits_lanes(program, mapped, sizes):
        return _runs_first(*inputs, program=program, mapped=mapped)

    def into_lanes(x: Array, flags: Flags) -> Array:
        own = x.shape[sum(flags) :]
        x = jnp.expand_dims(x, [axis for axis, flag in enumerate(flags) if not flag])
        return jnp.moveaxis(jnp.broadcast_to(x, (*sizes, *own)).reshape(runs, *own), 0, -1)

    def out_of_lanes(x: Array, flags: Flags) -> Array:
        x = jnp.moveaxis(x, -1, 0).reshape(*sizes, *x.shape[:-1])
        return x[tuple(slice(None) if flag else 0 for flag in flags)]

    def each_mapped(
        move: Callable, arrays: Sequence[Array], levels: Sequence[Flags]
    ) -> list[Array]:
        by_array = zip(arrays, zip(*levels, strict=True), strict=True)
        return [move(x, flags) if any(flags) else x for x, flags in by_array]

    results = Lanes(runs).evaluate(program, *each_mapped(into_lanes, inputs, mapped))
    return each_mapped(out_of_lanes, results, [varying_results(program, f) for f in mapped])


def _alone(*inputs: Array, program: Any, mapped: tuple[Flags, ...]) -> list[Array]:
    """A single run, even if it is a batch of one."""
    own = [x.reshape(kind.shape) for x, kind in zip(inputs, program.in_avals, strict=True)]
    results = _joined_if_small(_as_function(program), *own)
    kinds = _result_types(program=program, mapped=mapped, sizes=(1,) * len(mapped))
    return [jnp.reshape(x, kind.shape) for x, kind in zip(results, kinds, strict=True)]


def _suits_lanes(program: Any, mapped: tuple[Flags, ...], sizes: tuple[int, ...]) -> bool:
    if not all(isinstance(size, int) for size in sizes) or math.prod(sizes) < _FEWEST_RUNS:
        return False
    by_level = [jaxprs.varying_variables(program, flags) for flags in mapped]
    in_some, in_all = set.union(*by_level), set.intersection(*by_level)
    # A run that works on a matrix of its own, such as a grid of bets, has long rows already.
    used = [v.aval for v in in_some & jaxprs.operands_of(program)]
    longest = max((x.size for x in used if x.shape[1:] in ((), (1,))), default=0)
    has_matrix = any(x.size > 4 * longest for x in used)
    # Nested batches become one, so what varies in only some of them is copied for the others.
    largest = max((v.aval.size for v in in_all), default=0)
    return not has_matrix and all(v.aval.size <= largest for v in in_some)


def _as_axes(flags: Flags) -> list[int | None]:
    return [0 if flag else None for flag in flags]


def _result_types(
    *_: Any, program: Any, mapped: tuple[Flags, ...], sizes: tuple[int, ...], **__: Any
) -> list[Any]:
    results: list[Any] = program.out_avals
    for flags, size in zip(reversed(mapped), reversed(sizes), strict=True):
        pairs = zip(results, varying_results(program, flags), strict=True)
        results = [x.update(shape=(size, *x.shape)) if varies else x for x, varies in pairs]
    return results


def _add_batch_axis(
    inputs: Any, axes: Any, *, program: Any, mapped: tuple[Flags, ...], sizes: Any, **rest: Any
) -> tuple[Any, Any]:
    flags, pairs = tuple(axis is not None for axis in axes), zip(inputs, axes, strict=True)
    inputs = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    sizes = (inputs[flags.index(True)].shape[0], *sizes)
    results = _bind(*inputs, program=program, mapped=(flags, *mapped), sizes=sizes, **rest)
    return results, _as_axes(varying_results(program, flags))


def _differentiate(inputs: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    moving = {place: tangent for place, tangent in enumerate(tangents) if tangent is not None}

    def run(moved: dict[int, Array]) -> Any:
        return _runs_first(*(moved.get(place, x) for place, x in enumerate(inputs)), **options)

    return jax.jvp(run, ({place: inputs[place] for place in moving},), (moving,))


def _bind(*inputs: Array, **options: Any) -> list[Array]:
    assert _runs_last is not None
    return _runs_last.bind(*inputs, **options)


def _let_checkify_inside(primitive: Any) -> None:
    """Or it would find no fault in users' parts. JAX has no public place for such a rule."""
    from jax._src import checkify

    def check(*given: Any, **options: Any) -> Any:
        count = len(options["program"].in_avals)
        *context, error, enabled = given[:-count]  # newer JAX adds a context
        inputs = given[-count:]
        program = jax.make_jaxpr(functools.partial(_runs_first, **options))(*inputs)
        return checkify.checkify_jaxpr(*context, program, enabled, error, *inputs)

    checkify.error_checks[primitive] = check


def _set_up() -> primitives.Primitive:
    from jax.extend.core import jaxpr_as_fun  # noqa: F401 (even the plain form needs it)

    primitive = primitives.define(
        "runs_last",
        eagerly=_runs_first,
        result_types=_result_types,
        add_batch_axis=_add_batch_axis,
        differentiate=_differentiate,
        on_cpu=_on_a_cpu,
        elsewhere=_off_the_cpu,
    )
    _let_checkify_inside(primitive)
    return primitive


# It runs a `program` under nested vmaps, the outermost first. For each of them, `mapped` flags the
# inputs that it maps, and `sizes` has its length. Their axes are in front of inputs and results.
_runs_last: primitives.Primitive | None = attempt("runs_last", _set_up)


# A small run compiled as one function, where XLA would launch each of its steps by itself.
# A round of a single run has some 150 steps, and launching one costs more than its arithmetic. From
# JAX 0.12 on XLA joins them of its own accord. That of JAX 0.10.2 can too, but must be asked.

Run = Callable[..., list[Array]]

_JAX_VERSION = (0, 10, 2)  # the last JAX for Python 3.11, and the only one that this was tried on

# A step that XLA hands to a library, such as a sort or a scatter, would fail to compile.
_JOINABLE = {
    *jaxprs.ELEMENTWISE,
    *jaxprs.ALONG_AN_AXIS,
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "pad", "iota", "tile"),
    *("stack", "unstack", "split", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("bitcast_convert_type", "random_wrap", "random_unwrap", "reduce", "dot_general"),
    *("jit", "custom_jvp_call", "scan", "while", "plain_or_kernel"),
}
# Sums of this many terms go to a library too.
_LIBRARY_SIZE = 4096


def _joined_if_small(run: Run, *inputs: Array) -> list[Array]:
    """`run(*inputs)`, as one compiled function if all its steps allow that."""
    if jax.__version_info__[:3] != _JAX_VERSION or not is_on("one_loop"):
        return run(*inputs)
    from jax.experimental.xla_metadata import set_xla_metadata

    # XLA aborts if a joined function has an argument that it never reads. So the function returns
    # them all, and a barrier keeps XLA from putting a constant or an equal argument in their place.
    joined = jax.jit(lambda *inputs: (run(*inputs), inputs))
    if not _is_joinable(joined.trace(*inputs).jaxpr):
        return joined(*inputs)[0]
    hidden = set_xla_metadata(jax.jit(lax.optimization_barrier)(inputs), inlineable="false")
    return set_xla_metadata(joined(*hidden), inlineable="false", xla_cpu_small_call="true")[0]


def _is_joinable(program: Any) -> bool:
    has_empty_input = any(variable.aval.size == 0 for variable in program.invars)  # never read
    return not has_empty_input and all(map(_can_join, program.eqns))


def _can_join(step: Any) -> bool:
    name = step.primitive.name
    if name not in _JOINABLE:
        return False
    if name == "plain_or_kernel":
        return _is_joinable(_chosen_form(step))
    if name.startswith(("reduce", "dot")):
        is_matrix_product = name == "dot_general" and step.outvars[0].aval.size > 1
        sizes = (operand.aval.size for operand in step.invars)
        return not is_matrix_product and max(sizes) < _LIBRARY_SIZE
    return all(_is_joinable(inner) for inner in step.params.values() if hasattr(inner, "eqns"))


def _chosen_form(choice: Any) -> Any:
    def run(*arrays: Array) -> list[Array]:
        return on_a_batch(*arrays, **choice.params, is_split=False, on_cpu=True)

    return jax.make_jaxpr(run)(*(operand.aval for operand in choice.invars))
