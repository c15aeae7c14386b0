"""Running on a mesh with explicit axes, which is what `jax.make_mesh` gives by default.

There each array's type says how it is sharded, and `vmap` refuses every step for which it cannot
work that out, such as a look-up in a table. Runs are independent, so XLA can work it out itself.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def automatic_inside(function: Function) -> Function:
    """Treat explicit axes as automatic during a call. Without such axes this changes nothing.

    The results are whole on every device, apart from the axes that `vmap` adds to them.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        if (mesh := _explicit_mesh(list(arrays.values()))) is None:
            return function(*args, **kwargs)

        def on_arrays(arrays: dict[int, jax.Array]) -> Any:
            given = [arrays.get(place, leaf) for place, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, given)
            return function(*args, **kwargs)

        how = {"axes": mesh.explicit_axes, "out_sharding": PartitionSpec()}
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_arrays, **how)(arrays)

    return cast(Function, call)


def _explicit_mesh(arrays: list[jax.Array]) -> Any:
    """Only a traced array can be part of a batch, and it knows its mesh without `jax.set_mesh`."""
    current = jax.sharding.get_abstract_mesh()
    traced = (array for array in arrays if isinstance(array, jax.core.Tracer))
    meshes = (jax.typeof(array).sharding.mesh if current.empty else current for array in traced)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
