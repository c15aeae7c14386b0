"""Cutting a grid into blocks of one shape, and computing a block wherever it is sent."""

import contextlib
import math
import os
import threading
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import swfjax as sj
from swfjax._compat import enable_x64
from swfjax.experiments.design import Design
from swfjax.experiments.runs import Cells, Setting, simulate_cells


class _Hardware(NamedTuple):
    sizes: tuple[int, ...]  # the block sizes to choose from
    overhead: int  # a block's fixed cost in each round, as a number of individuals' work
    memory: int  # the bytes that one block may take


_CPU = _Hardware((1, 2, 4, *range(8, 65, 8)), 600, 2**26)
_ACCELERATOR = _Hardware(tuple(2**power for power in range(14)), 100_000, 2**30)
_LIKELY_WORKERS = (2, 2, 4, 16)
_WORKING_FLOATS = 64  # a generous count of one round's temporaries, for each individual


class Block(NamedTuple):
    """`size` consecutive runs of one learner, of which the first `kept` are not padding."""

    learner: str
    start: int
    kept: int
    size: int

    def cells(self, design: Design) -> Cells:
        return design.cells(self.start + np.minimum(np.arange(self.size), self.kept - 1))


def environment() -> dict[str, str]:
    """What decides the last bits of a result computed in this process."""
    device = jax.local_devices()[0]
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "swfjax_version": sj.__version__,
        "jax_version": jax.__version__,
        "jaxlib_version": metadata.version("jaxlib"),
    }


def default_workers() -> int:
    """One thread for each accelerator, or else for each core that this process may use."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(devices))


def block_size(design: Design, learner: str, platform: str) -> int:
    """The size that fits in memory and is fastest over a spread of likely machines.

    It ignores the actual workers, because the last bits of a result can depend on the size.
    """
    hardware = _CPU if platform == "cpu" else _ACCELERATOR
    overhead = hardware.overhead / len(design.individuals)

    def cost(size: int) -> tuple[bool, float]:
        count = math.ceil(design.runs / size)
        idles_one_of_two = platform == "cpu" and count in (1, 3, 5, 7)
        times = (math.ceil(count / workers) * (size + overhead) for workers in _LIKELY_WORKERS)
        return idles_one_of_two, math.prod(times)

    fitting = max(hardware.memory // _bytes_a_run(design, learner), 1)
    return min((size for size in hardware.sizes if size <= fitting), key=cost)


def cut(design: Design, sizes: dict[str, int]) -> list[Block]:
    """Every block of the grid, given each learner's block size."""
    plan = [
        Block(learner, start, min(size, design.runs - start), size)
        for learner, size in sizes.items()
        for start in range(0, design.runs, size)
    ]
    # Learners take turns, so that their programs compile side by side.
    return sorted(plan, key=lambda block: block.start)


def compute(
    setting: Setting, cells: Cells, x64: bool, expected: dict[str, str]
) -> dict[str, np.ndarray]:
    """Run one block on this process's least busy device. Any number of threads may call it."""
    if environment() != expected:
        raise ValueError(f"workers must be alike, but one has {environment()}, another {expected}")
    # Precision is a setting of each thread, so it travels with the block.
    with enable_x64(x64), _least_busy_device() as device:
        arguments = jax.device_put((setting, cells), device)
        # Threads that need the same program wait for the first, and then find it in JAX's cache.
        with _compile_locks.setdefault((jax.tree.structure(setting), device), threading.Lock()):
            program = simulate_cells.lower(*arguments).compile()
        return jax.device_get(program(*arguments))


_compile_locks: dict[Any, threading.Lock] = {}
_blocks_running: Counter[Any] = Counter()
_choosing_device = threading.Lock()


@contextlib.contextmanager
def _least_busy_device() -> Iterator[Any]:
    with _choosing_device:
        device = min(jax.local_devices(), key=_blocks_running.__getitem__)
        _blocks_running[device] += 1
    try:
        yield device
    finally:
        with _choosing_device:
            _blocks_running[device] -= 1


def _bytes_a_run(design: Design, learner: str) -> int:
    setting, n, delta = design.setting_of(learner), len(design.individuals), design.delta[0]
    parts = [part for part in (setting.make_learner(n, delta), setting.sequence(delta)) if part]
    states = jax.eval_shape(lambda: [part.init(n) for part in parts])
    state = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(states))
    copies = 2 if setting.baseline is None else 4  # old and new, for each kind of observation
    schedule = next(iter(design.k.values())).size
    return 8 * (copies * state + _WORKING_FLOATS * n + schedule + 3 * len(setting.rounds))
