"""All that exists only because of XLA's CPU back end.

These names are the seam. The compiler's target decides what they do, and on any but a CPU they
leave the plain function. `kernels` holds the faster forms that a CPU alone runs.
`python -m benchmarks.tricks` shows what each trick buys.
"""

from swfjax._cpu.batch_layout import runs_last
from swfjax._cpu.fence import stage, store, subroutine
from swfjax._cpu.replacement import SWITCHED_OFF, replaced_by

__all__ = ["SWITCHED_OFF", "replaced_by", "runs_last", "stage", "store", "subroutine"]
