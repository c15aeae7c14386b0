"""Wording that errors, warnings and reports share."""

import warnings
from collections.abc import Sequence

LONGEST_QUOTE = 60


class DataWarning(UserWarning):
    """A table was read, but something in it deserves a look."""


class ChoiceNeeded(ValueError):
    """A table can be read in ways that lead to different advice, and only its owner knows which.

    >>> print(ChoiceNeeded("Rows repeat", "give `repeats`", "remove the copies"))
    Rows repeat. To go on, give `repeats`; or remove the copies
    """

    def __init__(self, finding: str, *choices: str) -> None:
        super().__init__(f"{finding}. To go on, {'; or '.join(choices)}" if choices else finding)


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def quoted(value: object) -> str:
    """A user's value, short enough for one line and with control characters spelt out."""
    text = str(value)
    return repr(text if len(text) <= LONGEST_QUOTE else text[:LONGEST_QUOTE] + "...")


def some(values: Sequence[object], most: int = 5) -> str:
    """The first few of a list.

    >>> some("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    shown = ", ".join(map(quoted, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "row"), counted(2000, "row")
    ('1 row', '2,000 rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
