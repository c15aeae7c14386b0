"""All that exists only because of XLA's CPU back end.

The rest of the package puts these decorators on plain functions, and names the kernel that may
stand in for one. Any other back end runs the plain function, as a CPU does with
SWFJAX_CPU_TRICKS=off or if JAX no longer allows a trick. The one exception is `runs_last`, which
also unrolls the rounds for a GPU. `python -m benchmarks.tricks` shows what each trick buys.
"""

from swfjax._cpu.batch_layout import runs_last
from swfjax._cpu.columns import in_one_loop
from swfjax._cpu.level_search import bisect_pivot, newton_fill, scale_and_cap
from swfjax._cpu.price_search import aims_around_k, search_price, search_staircase
from swfjax._cpu.primitives import SWITCHED_OFF, replaced_by, stage, subroutine
from swfjax._cpu.small_kernels import (
    change_due_rows,
    polynomial_log,
    read_due_rows,
    tournament_across_runs,
    unrolled_threefry,
)
from swfjax._cpu.sorting import ordering_network, sorting_network

__all__ = [
    "SWITCHED_OFF",
    "aims_around_k",
    "bisect_pivot",
    "change_due_rows",
    "in_one_loop",
    "newton_fill",
    "ordering_network",
    "polynomial_log",
    "read_due_rows",
    "replaced_by",
    "runs_last",
    "scale_and_cap",
    "search_price",
    "search_staircase",
    "sorting_network",
    "stage",
    "subroutine",
    "tournament_across_runs",
    "unrolled_threefry",
]
