"""What `welfare=` is: a family, which takes each cell's weights and q, or one function."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from swfjax._common import catalogue
from swfjax.experiments.sweeping.cells import FamilyChoice
from swfjax.welfare import Welfare


class WelfareArgument(NamedTuple):
    """One of the two is None."""

    family: FamilyChoice | None
    swf: Welfare | None


def understood(welfare: str | Callable[..., Any], n: int) -> WelfareArgument:
    """Tell a family, or its name, from a welfare function of n utilities."""
    if not callable(welfare):
        catalogue.require_name("welfare", str(welfare), catalogue.FAMILIES)
        return WelfareArgument(family=str(welfare), swf=None)
    if not _takes_utilities(welfare, n):
        return WelfareArgument(family=welfare, swf=None)
    return WelfareArgument(family=None, swf=welfare)


def _takes_utilities(function: Callable[..., Any], n: int) -> bool:
    """Tell f(utilities) from f(weights, q): by the signature, or if both fit, by what it gives."""
    fits_one, fits_two = _accepts(function, 1), _accepts(function, 2)
    if fits_one != fits_two:
        return fits_one
    try:
        return jax.eval_shape(lambda: function(jax.numpy.ones(n))).shape == ()
    except (TypeError, AttributeError):
        return False


def _accepts(function: Callable[..., Any], arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(arguments))
    except (TypeError, ValueError):
        return False
    return True
