"""`lax`'s loops and branch, in forms that also pass the check of `jax.shard_map`.

There a carry that starts as a constant may not come back varying by device. So each of these first
lets the whole carry vary as the body's results do. Elsewhere they are exactly `lax`'s own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from swfjax._base import varying

Carry = TypeVar("Carry")


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any = None, **options: Any
) -> tuple[Carry, Any]:
    def one_step() -> tuple[Carry, Carry]:
        any_slice = jax.tree.map(lambda x: jnp.zeros_like(x, shape=x.shape[1:]), xs)
        return carry, step(carry, varying.along(varying.axes_of_result(lambda: xs), any_slice))[0]

    if not (axes := varying.axes_of_result(one_step)):
        return lax.scan(step, carry, xs, **options)

    def varying_step(carry: Carry, x: Any) -> tuple[Carry, Any]:
        carry, output = step(carry, x)
        return varying.along(axes, carry), output

    return lax.scan(varying_step, varying.along(axes, carry), xs, **options)


def while_loop(
    goes_on: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if not (axes := varying.axes_of_result(lambda: (carry, goes_on(carry), step(carry)))):
        return lax.while_loop(goes_on, step, carry)
    return lax.while_loop(goes_on, _varying_results(axes, step), varying.along(axes, carry))


def fori_loop(start: Any, stop: Any, step: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    def one_step() -> Any:
        return stop, carry, step(jnp.asarray(start), carry)

    if not (axes := varying.axes_of_result(one_step)):
        return lax.fori_loop(start, stop, step, carry)
    return lax.fori_loop(start, stop, _varying_results(axes, step), varying.along(axes, carry))


def cond(
    holds: Any, then: Callable[..., Carry], otherwise: Callable[..., Carry], *given: Any
) -> Carry:
    if not (axes := varying.axes_of_result(lambda: (holds, then(*given), otherwise(*given)))):
        return lax.cond(holds, then, otherwise, *given)
    return lax.cond(holds, _varying_results(axes, then), _varying_results(axes, otherwise), *given)


def _varying_results(axes: set, function: Callable[..., Carry]) -> Callable[..., Carry]:
    return lambda *arguments: varying.along(axes, function(*arguments))
