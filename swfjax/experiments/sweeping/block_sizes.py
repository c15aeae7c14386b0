"""How many runs go in a block: few on a CPU, and on an accelerator as many as its memory holds."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from swfjax.experiments.sweeping import blocks
from swfjax.experiments.sweeping.design import Design
from swfjax.experiments.sweeping.dispatch import Dispatcher

_WORKING_FLOATS = 64  # a generous count of one round's temporaries, for each individual

_CPU_SIZES = (1, 2, 4, *range(8, 65, 8))
_CPU_MEMORY = 2**26  # the bytes that one block may take
_CPU_OVERHEAD = 600  # a block's fixed cost in each round, as a number of individuals' work
_LIKELY_WORKERS = (2, 2, 4, 16)  # two cores are the commonest case, so they count double

_SHARE_OF_MEMORY = 0.75
_UNREPORTED_MEMORY = 2**30
_BUSY_ACCELERATOR = 400_000  # runs times individuals: about the threads that a large GPU holds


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


def block_sizes(design: Design, dispatcher: Dispatcher, *, on_cluster: bool) -> dict[str, int]:
    """Each learner's block size, for the devices that `dispatcher` sends blocks to."""
    hardware = dispatcher.executor.submit(accelerators).result()
    if hardware is None:
        return {label: _size_on_cpu(design, label) for label in design.learners}
    # A cluster's size is unknown, so it gets as many blocks as can each keep a device busy.
    most = max(_BUSY_ACCELERATOR // len(design.individuals), 1) if on_cluster else design.runs
    return {
        label: _size_on_accelerator(design, label, dispatcher, hardware, most)
        for label in design.learners
    }


def _size_on_cpu(design: Design, learner: str) -> int:
    """The size that fits in memory and is fastest over a spread of likely machines.

    It ignores the actual workers, because the last bits of a result can depend on the size.
    """
    overhead = _CPU_OVERHEAD / len(design.individuals)

    def cost(size: int) -> tuple[bool, float]:
        count = math.ceil(design.runs / size)
        idles_one_of_two = count < 8 and count % 2 == 1
        times = (math.ceil(count / workers) * (size + overhead) for workers in _LIKELY_WORKERS)
        return idles_one_of_two, math.prod(times)

    fitting = max(_CPU_MEMORY // _bytes_a_run(design, learner), 1)
    return min((size for size in _CPU_SIZES if size <= fitting), key=cost)


def _size_on_accelerator(
    design: Design, learner: str, dispatcher: Dispatcher, hardware: Accelerators, most: int
) -> int:
    """The size that gives each device the fewest blocks, and each as many.

    An estimate of memory proposes it, and the compiler, whose program is then reused, confirms it.
    """
    fitting = min(hardware.memory // _bytes_a_run(design, learner), most)
    while True:
        turns = math.ceil(design.runs / (hardware.devices * max(fitting, 1)))
        size = math.ceil(design.runs / (hardware.devices * turns))
        if size == 1:
            return size
        needed = dispatcher.submit(blocks.bytes_needed, blocks.Block(learner, 0, size, size))
        if needed.result() <= hardware.memory:
            return size
        fitting = size * hardware.memory // needed.result()


def _bytes_a_run(design: Design, learner: str) -> int:
    setting, n, delta = design.setting_of(learner), len(design.individuals), design.delta[0]
    made, sequence = setting.make_learner(n, delta), setting.sequence(delta)

    def held() -> Any:
        if sequence is None:
            return made.init(n)
        watched = sequence.init(n)
        region = sequence.region(watched) if hasattr(sequence, "region") else None
        return made.init(n), watched, region

    state = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(jax.eval_shape(held)))
    copies = 2 if setting.baseline is None else 4  # old and new, for each kind of observation
    schedule = next(iter(design.k.values())).size
    recorded = 3 * len(setting.rounds)  # regret and two bounds
    return np.float64().nbytes * (copies * state + _WORKING_FLOATS * n + schedule + recorded)
