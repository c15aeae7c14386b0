"""Immutable pytrees that check their arguments, and `jit` for users' parts that hold code."""

import dataclasses
import functools
import inspect
import uuid
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, cast, get_origin

import jax
import numpy as np

from swfjax._base.explicit_mesh import automatic_inside

Function = TypeVar("Function", bound=Callable[..., Any])

_ARRAYS, _NUMBERS = (jax.Array, np.ndarray, np.number, np.bool_), (int, float)


class Pytree:
    """An immutable pytree whose children are its annotated attributes.

    Unlike a registered dataclass, it is rebuilt without `__init__`. So a constructor may check
    and convert its arguments, although JAX also passes batches and placeholders through it.
    Attributes named in `static`, and plain functions, belong to its structure instead.
    """

    def __init_subclass__(cls, static: tuple[str, ...] = ()) -> None:
        hints = (
            hint for base in cls.__mro__[::-1] for hint in inspect.get_annotations(base).items()
        )
        names = {name: None for name, kind in hints if get_origin(kind) is not ClassVar}
        cls._static = (*getattr(cls, "_static", ()), *static)  # type: ignore[attr-defined]

        def flatten(self: Any) -> tuple[list[Any], Any]:
            fields = {name: getattr(self, name) for name in names}
            fixed = [name for name in names if name in self._static or _is_plain(fields[name])]
            structure = tuple((name, fields.pop(name)) for name in fixed)
            children = [(jax.tree_util.GetAttrKey(name), child) for name, child in fields.items()]
            return children, structure or None

        def unflatten(structure: Any, children: Any) -> Any:
            fixed = dict(structure or ())
            free = (name for name in names if name not in fixed)
            return object.__new__(cls)._set(**dict(zip(free, children, strict=True)), **fixed)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _set(self, **fields: Any) -> Self:
        vars(self).update(fields)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one to set {name}")

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"


def _is_plain(value: Any) -> bool:
    return callable(value) and jax.tree_util.all_leaves([value])


def holds_only_arrays(tree: Any) -> bool:
    return all(isinstance(leaf, _ARRAYS + _NUMBERS) for leaf in jax.tree.leaves(tree))


def jit_if_possible(*static: str) -> Callable[[Function], Function]:
    """Compile once a shape, unless an argument is a plain function or object, which jit refuses.

    Arguments named in `static` must be passed by keyword.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnames=static)

        @automatic_inside
        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            possible = holds_only_arrays((args, [v for k, v in kwargs.items() if k not in static]))
            return (compiled if possible else function)(*args, **kwargs)

        return cast(Function, call)

    return decorate


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Code:
    """A leaf that is no array, on its way through `jit`. It may change, so it equals no other."""

    value: Any = dataclasses.field(compare=False)
    identity: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)


def with_code_wrapped(part: Any) -> Any:
    """A part that `jit` accepts, although it may hold functions, as a neural network does.

    In such a part Python's numbers are settings, like the size of a layer, and are not traced.
    """
    if holds_only_arrays(part):
        return part
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, _ARRAYS) else Code(leaf), part)


def with_code_unwrapped(part: Any) -> Any:
    """The inverse of `with_code_wrapped`."""

    def is_code(node: Any) -> bool:
        return isinstance(node, Code)

    return jax.tree.map(lambda leaf: leaf.value if is_code(leaf) else leaf, part, is_leaf=is_code)
