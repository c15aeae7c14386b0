"""For test_switches.py: imports swfjax afresh with each given name of JAX missing, and uses it."""

import importlib
import json
import sys
import warnings

import jax
import numpy as np
import pytest
from jax.extend import core
from jax.interpreters import mlir

VALUES = np.random.default_rng(0).uniform(0.1, 1, (32, 3))


def remove(name, patch):
    if name == "jax.experimental.xla_metadata":
        patch.setitem(sys.modules, name, None)
    elif name == "cacheable=":
        register = mlir.register_lowering
        patch.setattr(
            mlir, "register_lowering", lambda p, r, platform=None: register(p, r, platform)
        )
    elif name == "the .jaxpr of a closed program":
        patch.setattr(core.ClosedJaxpr, "jaxpr", hidden_from_swfjax(core.ClosedJaxpr.jaxpr))
    elif name != "nothing":
        patch.delattr(name)


def hidden_from_swfjax(attribute):
    """JAX still uses it itself."""

    def get(self):
        if sys._getframe(1).f_globals["__name__"].startswith("swfjax"):
            raise AttributeError("jaxpr")
        return attribute.fget(self)

    return property(get)


def largest_error():
    """WPM uses a stage, a subroutine and a kernel. At q = −1 it is the harmonic mean."""
    sj, cpu = map(importlib.import_module, ("swfjax", "swfjax._cpu"))
    welfare = jax.jit(cpu.runs_last(sj.WPM([1, 1, 1], q=-1)))
    found = np.append(jax.vmap(welfare)(VALUES), welfare(VALUES[0]))
    expected = 1 / np.mean(1 / VALUES, axis=1)
    return float(np.abs(found - np.append(expected, expected[0])).max())


def outcome_without(name):
    for module in [module for module in sys.modules if module.startswith("swfjax")]:
        del sys.modules[module]
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        remove(name, patch)
        return {"error": largest_error(), "warnings": [str(each.message) for each in caught]}


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    print(json.dumps({name: outcome_without(name) for name in sys.argv[1:]}))
