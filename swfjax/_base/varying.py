"""Telling `jax.shard_map` that a value may differ from device to device.

Its check gives each array's type the mesh axes along which it varies. A constant varies along none,
which matters in two places: a loop's carry may not change its type, and a gradient with respect to
a constant is summed over the devices. Outside `shard_map` all of this is the identity, at no cost.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax

from swfjax._base.jax_names import cast_to_varying, varying_axes

Tree = TypeVar("Tree")


def everywhere(tree: Tree) -> Tree:
    """The same values, free to differ on every device."""
    return along(_manual_axes(), tree)


def alike(tree: Tree) -> Tree:
    """The same values, each varying along every axis that any of them does."""
    return along(axes_of_result(lambda: tree), tree)


def like_result(function: Callable[[Tree], Any], point: Tree) -> Tree:
    """`point`, varying as `function(point)` does, so that each device gets its own gradient."""
    return along(axes_of_result(function, point), point)


def axes_of_result(function: Callable[..., Any], *arguments: Any) -> set[Hashable]:
    """The mesh axes along which any part of `function(*arguments)` varies."""
    if not _manual_axes():
        return set()
    result_types = jax.make_jaxpr(lambda: function(*arguments))().out_avals
    return set().union(*map(varying_axes, result_types))


def along(axes: Iterable[Hashable], tree: Tree) -> Tree:
    """The same values, varying along at least these mesh axes."""
    wanted = [axis for axis in _manual_axes() if axis in set(axes)]

    def cast(leaf: Any) -> Any:
        missing = tuple(axis for axis in wanted if axis not in varying_axes(jax.typeof(leaf)))
        return cast_to_varying(leaf, missing) if missing else leaf

    return jax.tree.map(cast, tree) if wanted else tree


def _manual_axes() -> tuple[Hashable, ...]:
    return jax.sharding.get_abstract_mesh().manual_axes
