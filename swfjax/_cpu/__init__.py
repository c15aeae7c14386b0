"""All that exists only because of XLA's CPU back end. The rest of swfjax uses just these names.

`stage`, `subroutine`, `replaced_by` and `runs_last` are the seam. The compiler's target decides
what they do, and on any but a CPU they leave the plain function.
`python -m benchmarks.tricks` shows what each trick buys.
"""

from swfjax._cpu.fence import stage, subroutine
from swfjax._cpu.layout import runs_last
from swfjax._cpu.logarithm import log
from swfjax._cpu.newton import newton_fill
from swfjax._cpu.pivot import bisect_pivot
from swfjax._cpu.price import search_price
from swfjax._cpu.rows import change_due_rows, read_due_rows
from swfjax._cpu.seam import replaced_by
from swfjax._cpu.sorting import sort
from swfjax._cpu.threefry import unrolled_threefry
from swfjax._cpu.tournament import tournament_across_runs

__all__ = [
    "bisect_pivot",
    "change_due_rows",
    "log",
    "newton_fill",
    "read_due_rows",
    "replaced_by",
    "runs_last",
    "search_price",
    "sort",
    "stage",
    "subroutine",
    "tournament_across_runs",
    "unrolled_threefry",
]
