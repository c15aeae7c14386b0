"""What a user can tell the reader about a table that the table does not say itself."""

import dataclasses
import math
from typing import TypeAlias

from swfjax._reading.cells.columns import folded

Range: TypeAlias = tuple[float, float]

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "wide": ("rounds", "individuals"),
    "repeats": ("keep", "drop"),
    "round_length": ("day", "week", "month"),
    "lower_is_better": (True, False),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a table. Every field is optional, and has a flag of the same name.

    A column named here must exist in a log. In a roster or a policy, `individual` is
    still found under its usual name, so one layout serves every file of a command.

    Attributes:
        individual_column: the header to read in place of `individual`.
        utility_column: the header to read in place of `utility`.
        round_column: the header to read in place of `round`.
        served_column: the header to read in place of `served`, such as "sent" or "treated".
        weight_column: the header to read in place of `weight`.
        probability_column: the header to read in place of `probability`.
        encoding: the code page of a text file that is not Unicode, such as "cp1251".
        decimal: "." or ",", for a number like 1,234 that could be read either way.
        sheet: the sheet to read, when several in a workbook have the columns.
        date_order: "dmy", "mdy" or "ymd", for a date like 03/04/2026.
        words: two words to read as 1 and as 0, such as ("pass", "fail").
        wide: "rounds" or "individuals", for a log with one column of utilities for each.
        repeats: "keep" or "drop", for rows that look like copies of others. Until you say
            which, they are kept with a warning, and a report proves nothing from the log.
        round_length: "day", "week" or "month", to make one round of all the dates and times in
            each. A week starts on Monday.
        lower_is_better: whether the log's values are costs, such as days of waiting. A utility
            is then the distance below the top of `support`, which is the worst value.
    """

    individual_column: str | None = None
    utility_column: str | None = None
    round_column: str | None = None
    served_column: str | None = None
    weight_column: str | None = None
    probability_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    words: tuple[str, str] | None = None
    wide: str | None = None
    repeats: str | None = None
    round_length: str | None = None
    lower_is_better: bool = False

    def __post_init__(self) -> None:
        for field, choices in _CHOICES.items():
            if (value := getattr(self, field)) not in (None, *choices):
                listed = " or ".join(map(repr, choices))
                raise ValueError(f"`{field}` must be {listed}, not {value!r}")
        if self.words is not None:
            words = self.words if isinstance(self.words, tuple | list) else ()
            if not len(words) == len({*map(folded, words)} - {""}) == 2:
                raise ValueError(
                    f"`words` must be two different words, for 1 and for 0, not {self.words!r}"
                )
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`encoding` must name a text encoding, such as cp1252, not {self.encoding!r}"
            ) from None

    def header(self, column: str) -> str | None:
        """The header that was given for a column, if any."""
        return getattr(self, f"{column}_column", None)


def utility_range(support: Range | None, layout: Layout) -> Range | None:
    """The range of the utilities that are read from a log whose values lie in `support`.

    >>> utility_range((10, 30), Layout(lower_is_better=True))
    (0.0, 20)
    """
    if not layout.lower_is_better:
        return support
    if support is None or not all(map(math.isfinite, support)):
        raise ValueError(
            "`lower_is_better` needs `support`, the least and greatest possible value: a utility "
            "is then the distance below the greatest"
        )
    return 0.0, support[1] - support[0]
