"""Give a function the derivative of another, at no cost to code that takes no derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from swfjax._base.checks import NoDerivative

Result = TypeVar("Result")


class DualArguments(NamedTuple):
    """The arguments of a call that is being differentiated.

    `values` are their traced leaves, each just once, and `tangents` has those that have one, by
    their place in `values`. For each leaf, `sources` has that place, or None if it is a `constant`.
    """

    structure: Any
    constants: list[Any]
    sources: list[int | None]
    values: list[Array]
    tangents: dict[int, Array]

    def arguments(self, moved: dict[int, Array] | None = None) -> Any:
        values = dict(enumerate(self.values)) | (moved or {})
        pairs = zip(self.constants, self.sources, strict=True)
        return self.structure.unflatten([leaf if at is None else values[at] for leaf, at in pairs])

    def jvp(self, function: Callable[..., Result]) -> tuple[Result, Result]:
        """`function(*arguments)` and its tangent."""
        start = {at: self.values[at] for at in self.tangents}
        return jax.jvp(lambda moved: function(*self.arguments(moved)), (start,), (self.tangents,))

    def has_tangent(self, part: Any) -> bool:
        """Whether any leaf of this part of `arguments()` has one."""
        leaves = jax.tree.leaves(part)
        return any(self.values[at] is leaf for at in self.tangents for leaf in leaves)

    def is_one_number(self) -> bool:
        return [tangent.shape for tangent in self.tangents.values()] == [()]

    def places(self) -> tuple[int, ...]:
        """Which leaves of the arguments have a tangent."""
        return tuple(place for place, at in enumerate(self.sources) if at in self.tangents)


def with_derivative(
    function: Callable[..., Result], derivative: Callable[[DualArguments], Any], *args: Any
) -> Result:
    """`jax.custom_jvp` for any pytrees, whose rule is told which of their leaves have tangents."""
    leaves, structure = jax.tree.flatten(args)
    traced = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)}
    if not traced:
        return function(*args)
    place_of = {identity: place for place, identity in enumerate(traced)}
    sources = [place_of.get(id(leaf)) for leaf in leaves]
    constants = [leaf if at is None else None for leaf, at in zip(leaves, sources, strict=True)]
    given = functools.partial(DualArguments, structure, constants, sources)

    def rule(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Any, Any]:
        moving = {at: tangent for at, tangent in enumerate(tangents[0]) if _moves(tangent)}
        return derivative(given(primals[0], moving))

    call = jax.custom_jvp(lambda values: function(*given(values, {}).arguments()))
    call.defjvp(rule, symbolic_zeros=True)
    return call(list(traced.values()))


def with_stand_in(
    function: Callable[..., Result], stand_in: Callable[..., Result], *args: Any
) -> Result:
    """`function(*args)`, unless it is differentiated: then `stand_in(*args)`, of the same value."""
    return with_derivative(function, lambda dual: dual.jvp(stand_in), *args)


@jax.custom_jvp
def tangent_only(values: Array) -> Array:
    """Zero, with the derivative of `values`, even where they are infinite."""
    return jnp.zeros_like(values)


tangent_only.defjvps(lambda tangent, *_: tangent)


@jax.custom_jvp
def scaled_tangent(values: Array, scale: Array) -> Array:
    """Zero, with `scale` times the derivative of `values`. A NaN in `scale` spoils no value."""
    return jnp.zeros_like(scale)


scaled_tangent.defjvps(lambda tangent, _, values, scale: scale * tangent, None)


def require_derivative(result: Array, cause: Any, reason: str) -> Array:
    """`result`. If `cause` has a derivative and `result` has none, that is refused."""
    identity = jax.custom_jvp(lambda result, cause: result)

    def differentiate(primals: Any, tangents: Any) -> tuple[Array, Array]:
        if not _moves(tangents[0]):
            raise NoDerivative(reason)
        return primals[0], tangents[0]

    identity.defjvp(differentiate, symbolic_zeros=True)
    causes = [leaf for leaf in jax.tree.leaves(cause) if isinstance(leaf, jax.core.Tracer)]
    causes = [leaf for leaf in causes if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return identity(result, causes) if causes else result


def depends_on(function: Callable[[Array], Any], argument: Array) -> bool:
    """Whether the result is computed from it. vmap refuses to return such a result unbatched."""
    traced = jax.jit(function)
    jax.eval_shape(traced, argument)  # any error of the function's own is raised here
    try:
        jax.eval_shape(jax.vmap(traced, out_axes=None), argument[None])
    except ValueError:
        return True
    return False


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
