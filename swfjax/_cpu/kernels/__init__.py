"""Faster forms of plain functions, which only a CPU runs."""

from swfjax._cpu.kernels.due_rows import change_due_rows, read_due_rows
from swfjax._cpu.kernels.logarithm import log
from swfjax._cpu.kernels.paired_sums import sums
from swfjax._cpu.kernels.sorting import argsort, sort
from swfjax._cpu.kernels.threefry import unrolled_threefry
from swfjax._cpu.kernels.tournament import tournament_across_runs

__all__ = [
    "argsort",
    "change_due_rows",
    "log",
    "read_due_rows",
    "sort",
    "sums",
    "tournament_across_runs",
    "unrolled_threefry",
]
