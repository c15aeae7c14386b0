"""Which rows of a log are servings. To guess would credit the resource with others' outcomes."""

import dataclasses
import re

import numpy as np
import pandas as pd

from swfjax.tables.reading.columns import Column, folded, is_missing
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.messages import ChoiceNeeded, quoted, some
from swfjax.tables.reading.values import read_answers, spelling

_SERVING = re.compile(
    r"\b(serv(e|ed|ing)|sen[dt]|treat(ed|ment)?|trt|action|arm|assign(ed|ment)|allocated|selected"
    r"|chosen|deliver(ed|y)|received|given|visited|called|contacted|notif(y|ied|ication)"
    r"|push(ed)?|prompt(ed)?|nudged?|intervention|exposed|tested|sampled)\b(?! (by|to|on|at)\b)"
)
_DASHES = ("-", "–", "—", "n/a")  # what people write for the utility of someone not served
_UNSERVED = {"control", "none", "placebo"}
_MOST_ARMS = 5  # a column with more different cells is no choice of treatment
_VALUE = "give the value that marks a serving with `served_value`"
_ALL = "give `all_served=True` if every row is a serving"


def read_served(
    column: Column | None, utilities: Column, layout: Layout
) -> tuple[np.ndarray, Column]:
    """Which rows are servings, and the utilities less any dashes in the other rows."""
    if layout.served_value is not None and column is None:
        raise ValueError(
            f"`served_value` needs `served_column`: {utilities.source} has no 'served'"
        )
    if layout.all_served or column is None:
        return np.ones(len(utilities.rows), dtype=bool), utilities
    dashes = utilities.where(lambda cell: isinstance(cell, str) and cell.lower() in _DASHES)
    served = _marked(column, ~(dashes | utilities.where(is_missing)), layout)
    shown = np.array(utilities.cells, object)[utilities.codes]
    codes, cells = pd.factorize(np.where(dashes & ~served, "", shown))
    return served, dataclasses.replace(utilities, codes=codes, cells=[*cells])


def _marked(column: Column, observed: np.ndarray, layout: Layout) -> np.ndarray:
    """`observed` marks the rows that have a utility."""
    empty = column.where(is_missing)
    if layout.served_value is not None:
        marked = column.where(lambda cell: spelling(cell) == spelling(layout.served_value))
        if len(marked) and not marked.any():
            value, found = quoted(layout.served_value), some(column.cells)
            raise ValueError(f"`served_value` is {value}, but {column.source} has only {found}")
        return marked
    answers = read_answers(column, layout)
    has_yes, has_no = (answers == 1).any(), (answers == 0).any()
    # Rows above the first answer are from before the log had this column.
    unsaid = empty & observed & np.logical_or.accumulate(~empty)
    try:
        column.require(~np.isnan(answers) | empty, "{} is not 1 or 0, or yes or no")
        column.require(~(unsaid & has_yes), "the cell is empty, but the row has a utility")
    except ValueError as problem:
        raise ChoiceNeeded(str(problem), "write 1 or 0 in each such cell", _VALUE, _ALL) from None
    # Where only servings are marked, an empty row is none.
    return (answers == 1) | (empty & (observed | has_no | ~has_yes))


def refuse_possible_servings(
    column: Column, individuals: np.ndarray, rounds: np.ndarray | None, layout: Layout
) -> None:
    """Stop at an unread column that may say who was served, by its header or by its pattern."""
    if len(kinds := {*map(folded, column.cells[:100])}) > _MOST_ARMS:
        return
    answers = read_answers(column, layout)
    words = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", str(column.header)).casefold()
    has_no = (answers == 0).any() or bool(kinds & _UNSERVED)
    is_named = _SERVING.search(words) and (has_no or (len(kinds) == 2 and "date" not in words))
    is_yes_or_no = (answers == 1).any() and (~np.isnan(answers) | column.where(is_missing)).all()
    if is_named or (is_yes_or_no and _picks_from_everyone(answers == 1, individuals, rounds)):
        raise ChoiceNeeded(
            f"{column.source}: the column {quoted(column.header)} may say who was served",
            f"give `served_column={quoted(column.header)}` if it does",
            _ALL,
        )


def _picks_from_everyone(
    picked: np.ndarray, individuals: np.ndarray, rounds: np.ndarray | None
) -> bool:
    """Whether nearly everyone has a row in every round, and a set number is picked in turn."""
    if rounds is None:
        return False
    rows = pd.DataFrame({"who": individuals, "when": rounds, "picked": picked})
    rows, n = rows.drop_duplicates(["who", "when"]), rows["who"].nunique()
    counts = rows.groupby("when")["picked"].sum()
    is_full = len(counts) >= 4 and len(rows) >= 0.8 * n * len(counts)
    is_steady = 0 < counts.median() < n and (counts == counts.median()).mean() >= 0.8
    return is_full and is_steady and (rows.groupby("who")["picked"].nunique() > 1).any()
