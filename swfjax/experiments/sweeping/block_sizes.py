"""How many runs go in a block: few on a CPU, and on an accelerator enough to keep it busy."""

import math
from typing import NamedTuple

import jax
import numpy as np

from swfjax.experiments.sweeping import blocks
from swfjax.experiments.sweeping.study import Variant

_CPU_SIZES = (1, 2, 4, *range(8, 65, 8))
_CPU_MEMORY = 2**26  # the bytes that one block may take
_CPU_OVERHEAD = 600  # a block's fixed cost in each round, as a number of individuals' work
_LIKELY_WORKERS = (2, 2, 4, 16)  # two cores are the commonest case, so they count double

_SHARE_OF_MEMORY = 0.75
_UNREPORTED_MEMORY = 2**30
# Runs times individuals: about the threads that a large GPU holds. A larger block would be no
# faster for each run, and nothing of a block is stored, or shown as progress, until it ends.
_BUSY_ACCELERATOR = 400_000

_WORTH_COMPILING = 1.5  # a study that grows keeps its block size unless that is this much slower


class Accelerators(NamedTuple):
    """How many a process has, and the bytes that a block may take on one."""

    devices: int
    memory: int


def accelerators() -> Accelerators | None:
    """This process's accelerators, or None if it computes on a CPU."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return None
    limits = (
        (each.memory_stats() or {}).get("bytes_limit", _UNREPORTED_MEMORY) for each in devices
    )
    return Accelerators(len(devices), int(_SHARE_OF_MEMORY * min(limits)))


def block_sizes(
    dispatcher: blocks.Dispatcher, runs: dict[Variant, np.ndarray], earlier: dict[Variant, int]
) -> dict[Variant, int]:
    """The block size for each variant's runs, on the devices that `dispatcher` sends blocks to.

    An estimate of memory proposes it. On an accelerator, or where there is no estimate, the
    compiler confirms it, and that program is then reused.
    """
    hardware = dispatcher.executor.submit(accelerators).result()
    memory = _CPU_MEMORY if hardware is None else hardware.memory
    footprints = {variant: dispatcher.study.footprint(variant) for variant in runs}
    fitting = {
        variant: memory // (each.working_bytes or each.result_bytes or 1)
        for variant, each in footprints.items()
    }
    sizes = {}
    while fitting:
        asked = {}
        for variant, most in fitting.items():
            n, count = footprints[variant].individuals, len(runs[variant])
            size = sizes[variant] = _size(count, n, max(most, 1), earlier.get(variant), hardware)
            if size > 1 and (hardware or footprints[variant].working_bytes is None):
                block = blocks.Block(variant, runs[variant][:size], size)
                asked[variant] = dispatcher.submit(blocks.bytes_needed, block)
        fitting = {}
        for variant, answer in asked.items():
            needed = 2 * memory if answer.result() is None else answer.result()
            if needed > memory:
                fitting[variant] = sizes[variant] * memory // needed
    return sizes


def _size(runs: int, n: int, most: int, earlier: int | None, hardware: Accelerators | None) -> int:
    """The best size up to `most`, or the `earlier` one, whose program may still be at hand."""
    if hardware is None:
        workers, overhead = _LIKELY_WORKERS[0], _CPU_OVERHEAD / n
        best = _size_on_cpu(runs, overhead, most)
    else:  # the fewest equal blocks, and as many for each device
        workers, overhead = hardware.devices, _BUSY_ACCELERATOR / n
        most = min(most, max(_BUSY_ACCELERATOR // n, 1))
        best = math.ceil(runs / (workers * math.ceil(runs / (workers * most))))
    if earlier is None or earlier > most:
        return best
    kept, changed = (_time(runs, size, workers, overhead) for size in (earlier, best))
    return earlier if kept <= _WORTH_COMPILING * changed else best


def _size_on_cpu(runs: int, overhead: float, most: int) -> int:
    """The size that is fastest over a spread of likely machines.

    It ignores the actual workers, because the last bits of a result can depend on the size.
    """

    def cost(size: int) -> tuple[bool, float]:
        count = math.ceil(runs / size)
        idles_one_of_two = count < 8 and count % 2 == 1
        times = (_time(runs, size, workers, overhead) for workers in _LIKELY_WORKERS)
        return idles_one_of_two, math.prod(times)

    return min((size for size in _CPU_SIZES if size <= most), key=cost)


def _time(runs: int, size: int, workers: int, overhead: float) -> float:
    return math.ceil(math.ceil(runs / size) / workers) * (size + overhead)
