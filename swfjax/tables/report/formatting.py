"""Names and numbers as a report prints them."""

import decimal
import math
import unicodedata


def printable(name: str) -> str:
    """A name on one line, with nothing in it that a terminal would obey or a page refuse."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in name
    )


def exact(value: float) -> str:
    return f"{value:,.12g}"


def places(value: float, digits: int) -> int:
    """The decimal places that give a value so many significant digits."""
    return max(digits - 1 - math.floor(math.log10(value)), 0) if value > 0 else digits


def percent(share: float) -> str:
    """A whole number of per cent, which is 0 or 100 only if that is all but exact.

    >>> percent(0.996), percent(0.9999), percent(0.124), percent(0.003)
    ('99%', '100%', '12%', '0.3%')
    """
    if 0.0005 <= share < 0.01:
        return f"{share:.1%}"
    if abs(share) < 0.0005:
        return "0%"  # with no sign
    return "99%" if 0.99 < share < 0.9995 else f"{share:.0%}"


def near(value: float, places: int | None = None) -> str:
    """A number to four significant digits, or to so many decimal places."""
    return _rounded(value, places, decimal.ROUND_HALF_EVEN)


# A bound is rounded outwards, so that what is printed is still true.
def down(bound: float, places: int | None = None) -> str:
    return _rounded(bound, places, decimal.ROUND_FLOOR)


def up(bound: float, places: int | None = None) -> str:
    return _rounded(bound, places, decimal.ROUND_CEILING)


def _rounded(value: float, places: int | None, direction: str) -> str:
    if places is None:
        return exact(float(decimal.Context(4, direction).create_decimal(f"{value:.12g}")))
    with decimal.localcontext(rounding=direction):
        return f"{decimal.Decimal(f'{value:.12g}'):,.{places}f}"
