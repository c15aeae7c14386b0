"""Tells the results of a sheet's formulas from the placeholders of those never calculated.

Libraries write formulas without working them out. They leave no result, or a 0.
"""

import dataclasses
from typing import Literal, TypeAlias

import numpy as np

from swfjax._reading.cells.columns import Column
from swfjax._reading.messages import quoted, warn

# What a workbook says of its results. A library asks for a calculation, or says nothing.
Calculation: TypeAlias = Literal["done", "asked for", "unknown"]

_RECALCULATE = "open the workbook in a spreadsheet program, recalculate it and save it"
_PLACEHOLDER = f"the formula was never calculated, and its 0 is a placeholder: {_RECALCULATE}"


@dataclasses.dataclass
class ColumnFormulas:
    """The formulas that stand in one column of a sheet."""

    without_result: dict[int, str] = dataclasses.field(default_factory=dict)  # by row
    zero_rows: list[int] = dataclasses.field(default_factory=list)
    has_other_results: bool = False

    def check(self, column: Column, calculation: Calculation) -> None:
        """Refuse formulas that have no result or all have 0, and warn of a 0 that is doubtful."""
        if (missing := np.isin(column.rows, [*self.without_result])).any():
            index = int(missing.argmax())
            raise column.error(
                index,
                f"{quoted(self.without_result[column.rows[index]])} is not a number or a name, "
                f"but a formula that was never calculated: {_RECALCULATE}",
            )
        zeros = np.isin(column.rows, self.zero_rows)
        _check_zeros(column, zeros, not self.has_other_results, calculation)


def check_array(column: Column, filled: np.ndarray, calculation: Calculation) -> None:
    """The same for the rows that an array formula fills, after its own cell.

    That cell may have been given a result by hand, so it says nothing of the others.
    """
    if calculation != "done":
        problem = f"the array formula that fills this cell was never calculated: {_RECALCULATE}"
        is_blank = column.where(lambda cell: cell == "")
        if is_blank[filled].all():
            column.require(~filled, problem)
    zeros = filled & column.where(lambda cell: cell == 0)
    _check_zeros(column, zeros, bool(zeros[filled].all()), calculation)


def _check_zeros(
    column: Column, zeros: np.ndarray, are_all: bool, calculation: Calculation
) -> None:
    if are_all and calculation != "done":
        column.require(~zeros, _PLACEHOLDER)
    # Some programs save the placeholders again without recalculating, and drop the request.
    if (calculation == "asked for" and zeros.any()) or (are_all and zeros.sum() > 1):
        doubt = "the formula's result of 0, here and below, may be a placeholder. If it is,"
        warn(f"{column.error(int(zeros.argmax()), doubt)} {_RECALCULATE}.")
