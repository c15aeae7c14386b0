"""Extra individuals who change no answer, so that one compilation serves many sizes of roster.

An extra has no weight and a known mean. With a baseline it has the top of the range either way,
so it gains nothing. Without one it gains so much that a trace of the resource makes it best off.
"""

from typing import NamedTuple, Self

import numpy as np

from swfjax._programme.programme import Programme

LEAST_WIDTH = 32
_PLENTY = 1e13  # times the top of the range


class Padding(NamedTuple):
    """Takes the values of `n` individuals to `width` and back. The extras' mean is `mean`."""

    n: int
    width: int
    mean: float

    @classmethod
    def of(cls, programme: Programme) -> Self:
        n, top = programme.n, programme.support[1]
        width = _next_width(n)
        # Extras would dilute the bounds on a minimum or on ranks. And they need a share of delta.
        if programme.welfare == "gini" or programme.q == -np.inf or programme.delta * width >= n:
            width = n
        return cls(n, width, top if programme.has_baseline else _PLENTY * top)

    def fill(self, values: np.ndarray, extras: float) -> np.ndarray:
        """(width,) from (n,), or (2·width,) from the (2n,) means that a baseline has."""
        halves = np.reshape(values, (-1, self.n))
        filled = np.full((len(halves), self.width), extras, np.result_type(halves, extras))
        filled[:, : self.n] = halves
        return filled.ravel()

    def trim(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `fill`."""
        return np.reshape(values, (-1, self.width))[:, : self.n].ravel()

    def places(self, means: np.ndarray) -> np.ndarray:
        """Where the means with these indices stand once they are filled."""
        half, individual = np.divmod(means, self.n)
        return half * self.width + individual


def _next_width(n: int) -> int:
    """The least of 32, 48, 64, 96, 128 and so on that holds n, which wastes at most a third.

    >>> _next_width(5), _next_width(33), _next_width(64), _next_width(10_000)
    (32, 48, 64, 12288)
    """
    power = 1 << (n - 1).bit_length()
    return max(LEAST_WIDTH, power * 3 // 4 if n <= power * 3 // 4 else power)
