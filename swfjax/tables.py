"""Users' own tables: read a log of outcomes, decide the next round, and report on it."""

from swfjax._common.writing import write_csv
from swfjax._programme.next.decision import Decision, next_round
from swfjax._programme.report.analysis import Report, report
from swfjax._reading.layout import Layout
from swfjax._reading.logs import Outcomes, example_outcomes, read_outcomes
from swfjax._reading.messages import DataWarning
from swfjax._reading.rosters import read_weights

__all__ = [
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
