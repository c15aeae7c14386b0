"""Users' own tables: read a log of outcomes, decide the next round, and report on it."""

from swfjax.tables.next.decision import Decision, next_round
from swfjax.tables.reading.layout import Layout
from swfjax.tables.reading.logs import Outcomes, example_outcomes, read_outcomes
from swfjax.tables.reading.messages import ChoiceNeeded, DataWarning
from swfjax.tables.reading.rosters import read_weights
from swfjax.tables.report.analysis import Report, report
from swfjax.tables.writing import write_csv

__all__ = [
    "ChoiceNeeded",
    "DataWarning",
    "Decision",
    "Layout",
    "Outcomes",
    "Report",
    "example_outcomes",
    "next_round",
    "read_outcomes",
    "read_weights",
    "report",
    "write_csv",
]
