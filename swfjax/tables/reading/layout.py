"""What a user can tell the reader about a table that the table does not say itself."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from swfjax.tables.reading.columns import MISSING, folded

Range: TypeAlias = tuple[float, float]

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "wide": ("rounds", "individuals"),
    "repeats": ("keep", "drop"),
    "round_length": ("day", "week", "month"),
}
_SWITCHES = ("lower_is_better", "all_served", "exact_names", "rounds_as_numbered")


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
        served_value: the value in that column that marks a serving. Any other marks none.
        all_served: whether every row is a serving, whatever any column may seem to say.
        weight_column: the header to read in place of `weight`.
        probability_column: the header to read in place of `probability`.
        encoding: the code page of a text file that is not Unicode, if it is guessed wrongly.
        decimal: "." or ",", for a number like 1,234 that could be read either way.
        sheet: the sheet to read, when several in a workbook have the columns.
        date_order: "dmy", "mdy" or "ymd", for a date like 03/04/2026.
        words: two words to read as 1 and as 0, such as ("pass", "fail").
        score: the utility that each word stands for, such as {"good": 1, "fair": 0.5,
            "not seen": None}. None or "" means no outcome, as an empty cell does.
        wide: "rounds" or "individuals", for a log with one column of utilities for each.
        repeats: "keep" or "drop", for rows that look like copies of others.
        exact_names: whether names that look alike, such as Jose and José, are different people.
        rounds_as_numbered: whether a lower number always came earlier, in rounds that seem to
            start again at New Year, or that could be dates, such as 12.25.
        round_length: "day", "week" or "month", to make one round of all the dates and times in
            each. A week starts on Monday.
        lower_is_better: whether the log's values are costs, such as days of waiting. A utility
            is then the distance below the top of `support`, which is the worst value.
    """

    individual_column: str | None = None
    utility_column: str | None = None
    round_column: str | None = None
    served_column: str | None = None
    served_value: str | int | None = None
    all_served: bool = False
    weight_column: str | None = None
    probability_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    words: tuple[str, str] | None = None
    score: Mapping[str, float | str | None] | None = dataclasses.field(default=None, hash=False)
    wide: str | None = None
    repeats: str | None = None
    exact_names: bool = False
    rounds_as_numbered: bool = False
    round_length: str | None = None
    lower_is_better: bool = False

    def __post_init__(self) -> None:
        for field, choices in (_CHOICES | dict.fromkeys(_SWITCHES, (True, False))).items():
            if (value := getattr(self, field)) not in (None, *choices):
                listed = " or ".join(map(repr, choices))
                raise ValueError(f"`{field}` must be {listed}, not {value!r}")
        if self.all_served and (self.served_column or self.served_value is not None):
            raise ValueError("`all_served` cannot go with `served_column` or `served_value`")
        words = self.words if isinstance(self.words, tuple | list) else ()
        if self.words is not None and not len(words) == len({*map(folded, words)} - {""}) == 2:
            raise ValueError(f"`words` must be two words, for 1 and for 0, not {self.words!r}")
        if self.score is not None:
            object.__setattr__(self, "score", _checked_score(self.score))
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"`encoding` must name a text encoding, such as cp1252, not {self.encoding!r}"
            ) from None

    def header(self, column: str) -> str | None:
        """The header that was given for a column, if any."""
        return getattr(self, f"{column}_column", None)


def _checked_score(score: Any) -> dict[str, float | None]:
    """A copy, with None for every way to write no value."""
    try:
        values = {word: float("nan" if it in (None, "") else it) for word, it in score.items()}
    except (AttributeError, TypeError, ValueError):
        values = {"": math.nan}
    if len({*map(folded, values)} - MISSING) < len(values) or any(map(math.isinf, values.values())):
        raise ValueError(
            "`score` must give different words each a number such as 0.5, or an empty value, not "
            f"{score!r}"
        )
    return {word: None if math.isnan(value) else value for word, value in values.items()}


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
