"""All that exists only because of XLA's CPU back end.

These names are the seam. The compiler's target decides what they do, and on any but a CPU they
leave the plain function. So they do with SWFJAX_CPU_TRICKS=off, or if JAX no longer allows a trick.
`kernels` holds the faster forms that a CPU alone runs.
`python -m benchmarks.tricks` shows what each trick buys.
"""

from swfjax._cpu.batch_layout import runs_last
from swfjax._cpu.fence import stage, store, subroutine
from swfjax._cpu.replacement import replaced_by
from swfjax._cpu.switches import SWITCHED_OFF, is_on

__all__ = ["SWITCHED_OFF", "is_on", "replaced_by", "runs_last", "stage", "store", "subroutine"]
