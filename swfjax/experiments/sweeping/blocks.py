"""Cutting a grid into blocks of one shape, and computing a block wherever it is sent."""

import contextlib
import dataclasses
import os
import threading
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.experiments.sweeping.cells import Cells, Setting, simulate_cells
from swfjax.experiments.sweeping.design import Design
from swfjax.learners import Learner


class Block(NamedTuple):
    """`size` consecutive runs of one learner, of which the first `kept` are not padding."""

    learner: str
    start: int
    kept: int
    size: int

    def cells(self, design: Design) -> Cells:
        return design.cells(self.start + np.minimum(np.arange(self.size), self.kept - 1))


class Order(NamedTuple):
    """What a worker needs for one block, beside the setting that all blocks share."""

    learner: Learner | str
    cells: Cells
    x64: bool  # precision is a setting of each thread, so it travels with the block
    environment: dict[str, str]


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


def cut(design: Design, sizes: dict[str, int]) -> list[Block]:
    """Every block of the grid, given each learner's block size. Folders rely on this order."""
    plan = [
        Block(learner, start, min(size, design.runs - start), size)
        for learner, size in sizes.items()
        for start in range(0, design.runs, size)
    ]
    # Learners take turns, so that their programs compile side by side.
    return sorted(plan, key=lambda block: block.start)


def compute(setting: Setting, order: Order) -> dict[str, np.ndarray]:
    """Run one block on this process's least busy device. Any number of threads may call it."""
    with _compiled(setting, order) as (program, arguments):
        return jax.device_get(program(*arguments))


def bytes_needed(setting: Setting, order: Order) -> int:
    """The device memory that the compiler plans for a block, or 0 if it does not say."""
    with _compiled(setting, order) as (program, _):
        plan = program.memory_analysis()
    return sum(getattr(plan, f"{use}_size_in_bytes", 0) for use in ("argument", "temp", "output"))


@contextlib.contextmanager
def _compiled(setting: Setting, order: Order) -> Iterator[tuple[Any, Any]]:
    if environment() != order.environment:
        raise ValueError(
            f"workers must be alike, but one has {environment()}, another {order.environment}"
        )
    setting = dataclasses.replace(setting, learner=order.learner)
    with enable_x64(order.x64), _least_busy_device() as device, _turn_on(device):
        arguments = jax.device_put((setting, order.cells), device)
        # Threads that need the same program wait for the first, and then find it in JAX's cache.
        with _locks.setdefault((jax.tree.structure(setting), device), threading.Lock()):
            program = simulate_cells.lower(*arguments).compile()
        yield program, arguments


def _turn_on(device: Any) -> contextlib.AbstractContextManager:
    """A block may fill an accelerator's memory, so those take one at a time."""
    if device.platform == "cpu":
        return contextlib.nullcontext()
    return _locks.setdefault(device, threading.Lock())


_locks: dict[Any, threading.Lock] = {}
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
