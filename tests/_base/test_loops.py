"""Loops under the check of `shard_map`, which a mesh of one device makes too."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

import swfjax
from swfjax._base import loops

PACKAGE = Path(swfjax.__file__).parent
# The loops themselves, a copy of a loop that has been checked, and what no mesh ever sees.
MAY_USE_LAX = ("_base/loops.py", "_cpu/lanes.py", "tables/")


def from_constants(x, forms=loops):
    """Each carry starts as a constant, and some parts of it never meet x."""

    def step(carry, term):
        total, _, _ = carry
        return (total + term, total, 1.0), total

    return (
        forms.scan(step, (0.0, 0.0, 0.0), x * jnp.ones(3)),
        forms.while_loop(lambda count: count < x, lambda count: count + 1, 0.0),
        forms.fori_loop(0, 3, lambda _, total: total + x, 0.0),
        forms.cond(x > 1, lambda: x, lambda: 0.0),
    )


def test_a_carry_may_start_as_a_constant():
    by_run, values = PartitionSpec("runs"), np.arange(4.0)
    mesh = jax.sharding.Mesh(jax.devices()[:1], "runs")
    batch = jax.shard_map(jax.vmap(from_constants), mesh=mesh, in_specs=by_run, out_specs=by_run)
    expected = jax.jit(jax.vmap(lambda x: from_constants(x, lax)))(values)
    jax.tree.map(np.testing.assert_array_equal, jax.jit(batch)(values), expected)


def test_elsewhere_they_add_nothing():
    ours, theirs = (jax.make_jaxpr(from_constants, static_argnums=1)(2.0, f) for f in (loops, lax))
    assert str(ours) == str(theirs)


def test_the_package_uses_no_other_loops():
    bare = re.compile(r"lax\.(scan|while_loop|fori_loop|cond)\(")
    files = {path.relative_to(PACKAGE).as_posix(): path for path in PACKAGE.rglob("*.py")}
    found = [name for name, path in files.items() if bare.search(path.read_text("utf8"))]
    assert not [name for name in found if not name.startswith(MAY_USE_LAX)]
