"""Which tricks are in use. One that is switched off, or that this JAX cannot do, is left out."""

import os
import warnings
from collections.abc import Callable
from typing import TypeVar

import jax

Result = TypeVar("Result")

SWITCH = "SWFJAX_CPU_TRICKS"

# For benchmarks: the names of tricks to leave out of what is compiled next.
SWITCHED_OFF: set[str] = set()

_failed: set[str] = set()


def _read_switch() -> bool:
    setting = os.environ.get(SWITCH) or "on"
    if setting.lower() not in ("on", "1", "off", "0"):
        raise ValueError(
            f'the environment variable {SWITCH} must be "on" or "off", got {setting!r}'
        )
    return setting.lower() in ("on", "1")


TRICKS_ARE_ON = _read_switch()


def is_on(trick: str) -> bool:
    return TRICKS_ARE_ON and trick not in SWITCHED_OFF


def attempt(trick: str, work: Callable[[], Result]) -> Result | None:
    """What `work` returns, or None if tricks are off or it fails. Only the first failure warns."""
    if not TRICKS_ARE_ON:
        return None
    try:
        return work()
    except Exception as error:  # a JAX that has changed may raise anything
        if not _failed:
            warnings.warn(
                f"swfjax cannot use its CPU trick {trick!r} with JAX {jax.__version__} "
                f"({type(error).__name__}: {error}). It runs the plain function instead, which is "
                f"as right but slower on a CPU. {SWITCH}=off leaves all tricks out.",
                RuntimeWarning,
                stacklevel=2,
            )
        _failed.add(trick)
        return None
