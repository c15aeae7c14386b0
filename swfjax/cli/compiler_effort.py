"""How hard the compiler works for `next` and `report`.

On a small log their programs run for milliseconds, and to optimise them takes ten seconds.
"""

import importlib.metadata
import os
import sys
from collections.abc import Iterable
from pathlib import Path

SMALL = 50_000  # bytes of input, beyond which the optimised programs repay their compiling
_PACKED = 3  # how much more a workbook holds than text of its size

# The older code generator is the quicker. XLA ends the process at a flag that it does not know,
# so this one goes only to versions that have it.
_PLAIN_EMITTERS = "--xla_cpu_use_fusion_emitters=false"
_LAST_WITH_PLAIN_EMITTERS = (0, 10)


def suit(inputs: Iterable[Path | None]) -> None:
    """Spare the optimising if these files are small.

    It acts only before JAX is loaded, and leaves the user's own settings alone.
    """
    if "jax" in sys.modules or _size([path for path in inputs if path]) > SMALL:
        return
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    version = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
    if version <= _LAST_WITH_PLAIN_EMITTERS:
        os.environ.setdefault("XLA_FLAGS", _PLAIN_EMITTERS)


def _size(paths: list[Path]) -> float:
    """About how many bytes of text they hold. A pipe could hold any number."""
    if not all(map(os.path.isfile, paths)):
        return float("inf")
    packed = (".xlsx", ".xlsm")
    return sum(
        path.stat().st_size * (_PACKED if path.suffix.lower() in packed else 1) for path in paths
    )
