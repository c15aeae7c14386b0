"""One rule for bad input: a concrete value raises ValueError, and a traced one turns to NaN."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base.types import Flag, Numbers, Scalar, Vector

Tree = TypeVar("Tree")
Rule = tuple[str, Callable[[Any], Any]]

FINITE: Rule = ("be finite", lambda x: abs(x) < np.inf)
NON_NEGATIVE: Rule = ("be finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
POSITIVE: Rule = ("be finite and above 0", lambda x: (x > 0) & (x < np.inf))
WHOLE: Rule = ("be a whole number", lambda k: k == k.round())
PROBABILITY: Rule = ("lie in [0, 1]", lambda x: (x >= 0) & (x <= 1))

USE_DIFFERENCES = (
    "Take finite differences instead, as in "
    'sj.experiments.grid(run, axes, differences={"bonus": 0.1}).'
)


class NoDerivative(TypeError):
    """A derivative is refused, as it does not exist or could be wrong."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def shown(value: Any) -> Any:
    """A value for a message, in NumPy. Under `jax.grad` it is known, although it is traced."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return np.asarray(np.nan if value is None else value)[()]


def as_floats(name: str, value: Numbers) -> Any:
    """Floats of JAX's precision: in NumPy if concrete, so that they stay concrete under jit."""
    dtype = jnp.result_type(float)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    try:
        with np.errstate(over="ignore"):
            return np.asarray(value, dtype)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric, got {value!r}") from None


def require(name: str, value: Any, *rules: Rule) -> Array:
    """Hold an array from `as_floats` to each rule, entry by entry."""
    for words, holds in rules:
        ok = holds(value)
        if is_traced(ok):
            value = nan_unless(ok, value)
        elif not np.all(ok):
            bad = tuple(np.argwhere(~np.broadcast_to(ok, value.shape))[0])
            where = f" at index {', '.join(map(str, bad))}" if bad else ""
            raise ValueError(f"{name} must {words}, got {shown(value)[bad]!s}{where}")
    return jnp.asarray(value)


def scalar(name: str, value: Numbers, *rules: Rule) -> Scalar:
    array = as_floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, got shape {array.shape}; batch with jax.vmap")
    return require(name, array, *rules)


def vector(name: str, value: Numbers, *rules: Rule, n: int | None = None) -> Vector:
    array = as_floats(name, value)
    if array.ndim != 1 or array.size == 0 or n not in (None, array.size):
        shape = "(n,) with n at least 1" if n is None else f"({n},), one entry an individual"
        raise ValueError(f"{name} must have shape {shape}, got shape {array.shape}")
    return require(name, array, *rules)


def mask(name: str, value: Numbers, n: int) -> tuple[Any, Any]:
    """Booleans of shape (n,), in NumPy if concrete, and whether they were given as 0 and 1."""
    given: Any = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if given.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), got shape {given.shape}")
    if given.dtype == bool:
        return given, True
    marks = vector(name, given, ("be True or False", lambda s: (s == 0) | (s == 1)))
    return (marks if is_traced(given) else given) != 0, ~jnp.isnan(marks)


def whole(name: str, value: Any, least: int = 1) -> int:
    """A size, which must be known while tracing."""
    if is_traced(value):
        raise ValueError(f"{name} sets the shape of the result, so it cannot be traced")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        if operator.index(value) >= least:
            return operator.index(value)
    except TypeError:
        pass
    raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def fits(name: str, value: Any, protocol: type, example: str) -> None:
    """Require an instance with the members that `protocol` declares."""
    needed = [member for member in vars(protocol) if not member.startswith("_")]
    if isinstance(value, type) or not all(hasattr(value, member) for member in needed):
        raise ValueError(
            f"{name} must be an object with {', '.join(needed)}, such as {example}; got {value!r}"
        )


class OptionalMembers:
    """What a part may have beyond its protocol. A subclass declares each, with its default."""

    @classmethod
    def get(cls, part: Any, member: str) -> Any:
        return getattr(part, member, getattr(cls, member))


def named(role: str, part: Any) -> str:
    """A part as messages call it.

    >>> named("oracle", sorted), named("population", [])
    ('the oracle sorted', 'the population list')
    """
    return f"the {role} {getattr(part, '__name__', type(part).__name__)}"


def shaped(name: str, value: Any, shape: tuple[int | None, ...]) -> Array:
    """What one part hands to another, as floats of this shape. None stands for any length."""
    array = as_floats(name, value)
    wanted = f"have shape {shape}".replace("None", "n") if shape else "be a scalar"
    said = _in_our_words(f"{name} must {wanted}, got shape {array.shape}")
    chex.assert_rank(array, len(shape), **said)
    chex.assert_shape(array, shape, **said)
    return array


def checked_state(role: str, part: Any, before: Tree, after: Tree, method: str = "update") -> Tree:
    """The state that a part's `method` returned, which must be like the one that it was given."""
    said = f"{named(role, part)} must keep the structure and shapes of its state in {method}"
    chex.assert_trees_all_equal_shapes(before, after, **_in_our_words(said))
    if not is_traced((before, after)) and count_nan(after) > count_nan(before):
        raise ValueError(f"{named(role, part)} put NaN in its state; unseen utilities are NaN")
    return after


@contextlib.contextmanager
def blaming(role: str, part: Any) -> Iterator[None]:
    """Say whose call it was that met a bad value."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in {named(role, part)}, {error}") from error


def budget(n: int) -> Rule:
    return f"lie between 0 and n = {n}", lambda k: (k >= 0) & (k <= n)


def nan_unless(ok: Any, tree: Tree) -> Tree:
    """Turn every float to NaN where not `ok`; by a product, so that derivatives follow."""
    return jax.tree.map(
        lambda x: x * jnp.where(ok, 1, jnp.nan).astype(x.dtype) if _is_float(x) else x, tree
    )


def has_no_nan(tree: Any) -> Flag:
    # Magnitudes sum to NaN only if one is NaN, and a sum compiles faster than `any`.
    flags = [~jnp.isnan(jnp.abs(x).sum()) for x in jax.tree.leaves(tree) if _is_float(x)]
    return functools.reduce(operator.and_, flags, jnp.array(True))


def count_nan(tree: Any) -> Any:
    return sum(jnp.isnan(leaf).sum() for leaf in jax.tree.leaves(tree) if _is_float(leaf))


def forbid_derivative(tree: Tree, reason: str) -> Tree:
    """The identity, which raises `NoDerivative` when differentiated."""
    identity = jax.custom_jvp(lambda x: x)

    @identity.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise NoDerivative(reason)

    return jax.tree.map(lambda x: identity(x) if _is_float(x) else x, tree)


def _in_our_words(message: str) -> dict[str, Any]:
    return {
        "custom_message": message,
        "include_default_message": False,
        "exception_type": ValueError,
    }


def _is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
