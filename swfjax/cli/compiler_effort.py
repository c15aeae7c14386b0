"""How hard the compiler works for `next` and `report`.

On a small log their programs run for milliseconds, and to optimise them takes ten seconds.
"""

import importlib.metadata
import os
import sys
from collections.abc import Iterable
from pathlib import Path

SMALL = 50_000  # bytes of input, beyond which the optimised programs repay their compiling
_PACKED = 3  # how much more a packed file holds than text of its size

# XLA ends the process at a flag that it does not know, so each goes only up to a known version.
_QUICKER_FLAGS = {
    "--xla_cpu_use_fusion_emitters=false": (0, 10),  # the older code generator
    "--xla_cpu_parallel_codegen_split_count=1": (0, 12),  # small programs gain nothing by parts
}


def suit(inputs: Iterable[Path | None]) -> None:
    """Spare the optimising if these files are small.

    It acts only before JAX is loaded, and leaves the user's own settings alone.
    """
    if "jax" in sys.modules or _size([path for path in inputs if path]) > SMALL:
        return
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    os.environ.setdefault("XLA_FLAGS", quicker_flags())


def quicker_flags() -> str:
    """The `XLA_FLAGS` with which the installed XLA compiles soonest."""
    version = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
    return " ".join(flag for flag, last in _QUICKER_FLAGS.items() if version <= last)


def _size(paths: list[Path]) -> float:
    """About how many bytes of text they hold. A pipe could hold any number."""
    if not all(map(os.path.isfile, paths)):
        return float("inf")
    packed = (".xlsx", ".xlsm", ".parquet")
    return sum(
        path.stat().st_size * (_PACKED if path.suffix.lower() in packed else 1) for path in paths
    )
