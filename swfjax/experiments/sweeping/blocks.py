"""A block is a batch of runs of one variant. Here it is sent to a worker, and computed there."""

import contextlib
import functools
import itertools
import os
import socket
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent import futures
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.experiments.sweeping.study import Study, Variant

_MOST_QUEUED = 1024  # enough for a large cluster
_MOST_QUEUED_BYTES = 2**27
# Otherwise each process may tune its own kernels, and a scatter adds in any order.
_REPEATABLE_ON_A_GPU = {"xla_gpu_exclude_nondeterministic_ops": True}


class Block(NamedTuple):
    """Some runs of one variant. The last is repeated to fill the block's `size`."""

    variant: Variant
    runs: np.ndarray
    size: int


class Order(NamedTuple):
    """What a worker needs for one block, beside what many blocks share."""

    run: Callable[..., Any]
    cells: dict[str, np.ndarray]
    x64: bool  # precision is a setting of each thread, so it travels with the block
    environment: dict[str, str]


def cut(runs: dict[Variant, np.ndarray], sizes: dict[Variant, int]) -> list[Block]:
    """Blocks that cover the runs. Variants take turns, so that they compile side by side."""
    starts = [(at, each) for each in runs for at in range(0, len(runs[each]), sizes[each])]
    return [
        Block(each, runs[each][at : at + sizes[each]], sizes[each]) for at, each in sorted(starts)
    ]


class Dispatcher:
    """Has the blocks of one study computed by an executor with at least `workers` workers."""

    def __init__(self, study: Study, executor: futures.Executor, workers: int) -> None:
        self.study, self.executor, self.workers = study, executor, workers
        self.environment = executor.submit(environment).result()
        self._shared = _sent_once(study.shared, executor)
        self._static: dict[Variant, Any] = {}

    def submit(self, work: Callable[[Any, Any, Order], Any], block: Block) -> futures.Future:
        """Call `work(shared, static, order)` on a worker."""
        if block.variant not in self._static:
            static = self.study.static_values(block.variant)
            self._static[block.variant] = _sent_once(static, self.executor)
        static = self._static[block.variant]
        return self.executor.submit(work, self._shared, static, self._order(block))

    def completed(self, plan: Sequence[Block]) -> Generator[tuple[Block, Any], None, None]:
        """Each block and its result. Whatever has not started is cancelled on the way out."""
        one_of_each = {block.variant: block for block in plan}
        largest = max(map(self._bytes, one_of_each.values()), default=1)
        room = max(min(_MOST_QUEUED_BYTES // largest, _MOST_QUEUED), 2 * self.workers)
        waiting = iter(range(len(plan)))
        queued: dict[futures.Future, int] = {}
        try:
            while True:
                for index in itertools.islice(waiting, room - len(queued)):
                    queued[self.submit(compute, plan[index])] = index
                if not queued:
                    return
                # Without a timeout, Ctrl-C goes unnoticed on Windows.
                done, _ = futures.wait(queued, timeout=1, return_when=futures.FIRST_COMPLETED)
                for future in sorted(done, key=queued.__getitem__):
                    yield plan[queued.pop(future)], future.result()
        finally:
            for future in queued:
                future.cancel()

    def _bytes(self, block: Block) -> int:
        """About what a block holds while it waits, to be computed and then to be collected."""
        sent = self._shared, self._static.get(block.variant), self._order(block).cells
        returned = block.size * self.study.footprint(block.variant).result_bytes
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(sent)) + returned

    def _order(self, block: Block) -> Order:
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        cells = self.study.cells(np.pad(block.runs, (0, block.size - len(block.runs)), "edge"))
        return Order(self.study.run, cells, x64, self.environment)


def _sent_once(value: Any, executor: futures.Executor) -> Any:
    """A Dask future that stands for `value` in every task; or for other executors, `value`.

    It is a task and is not scattered, so that it outlives the worker that first holds it.
    """
    client = getattr(executor, "_client", None)
    if not hasattr(client, "scatter"):
        return value
    # The executor's options, such as `workers`, `resources` and `retries`, hold for this task too.
    options = getattr(executor, "_kwargs", {}) | {"pure": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_itself, value, **options)  # type: ignore[union-attr]


def _itself(value: Any) -> Any:
    return value


def default_workers() -> int:
    """A thread for each core that this process may use, and at least one for each device.

    An accelerator runs one block at a time, and meanwhile the other threads compile.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(jax.local_devices()))


def hazards(executor: futures.Executor | None) -> Iterator[str]:
    """What may go wrong when this process shares its work, or its GPU, with others."""
    if jax.process_count() > 1 and executor is None:
        yield (
            f"this is one of {jax.process_count()} processes of jax.distributed, and a study uses "
            "only its own devices. Each process that makes this call computes all of it: give "
            "each its own `seeds` and `out`, or use a Dask `executor`."
        )
    preallocates = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "").lower() not in ("false", "0")
    if executor is not None and preallocates and jax.local_devices()[0].platform == "gpu":
        (host, process), (own_host, own_process) = executor.submit(_where).result(), _where()
        if host == own_host and process != own_process:
            yield (
                "this process only hands out work, but JAX holds most of the memory of a GPU for "
                "it, which a worker on this machine may need. Start it with JAX_PLATFORMS=cpu."
            )


# The rest runs on a worker.


def _where() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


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


def compute(shared: Any, static: Any, order: Order) -> dict[str, np.ndarray]:
    """Run one block on this process's least busy device. Any number of threads may call it."""
    with _compiled(shared, static, order) as (program, arguments, device):
        # A block may fill an accelerator's memory, so those take one at a time.
        turn = contextlib.nullcontext() if device.platform == "cpu" else _lock_of(device)
        with turn:
            return jax.device_get(program(*arguments))


def bytes_needed(shared: Any, static: Any, order: Order) -> int | None:
    """The memory that the compiler plans for a block: 0 if it does not say, None if too much."""
    try:
        with _compiled(shared, static, order) as (program, _, _):
            plan = program.memory_analysis()
    except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses, and gives no plan
        if "RESOURCE_EXHAUSTED" in str(error) or "CompileTimeHbmOom" in str(error):
            return None
        raise
    return sum(getattr(plan, f"{use}_size_in_bytes", 0) for use in ("argument", "temp", "output"))


@functools.cache
def batched(run: Callable[..., Any]) -> Any:
    """The program of a block."""
    return jax.jit(jax.vmap(run, in_axes=(None, None, 0)))


@contextlib.contextmanager
def _compiled(shared: Any, static: Any, order: Order) -> Iterator[tuple[Any, Any, Any]]:
    if environment() != order.environment:
        raise ValueError(
            f"workers must be alike, but one has {environment()}, another {order.environment}"
        )
    with enable_x64(order.x64), _least_busy_device() as device:
        arguments = jax.device_put((shared, static, order.cells), device)
        options = _REPEATABLE_ON_A_GPU if device.platform == "gpu" else None
        # Threads that need the same program wait for the first, and then find it in JAX's cache.
        with _lock_of((jax.tree.structure(arguments), device)):
            program = batched(order.run).lower(*arguments).compile(options)
        yield program, arguments, device


_locks: dict[Any, threading.Lock] = {}
_blocks_running: Counter[Any] = Counter()


def _lock_of(thing: Any) -> threading.Lock:
    return _locks.setdefault(thing, threading.Lock())


@contextlib.contextmanager
def _least_busy_device() -> Iterator[Any]:
    with _lock_of("the counts"):
        device = min(jax.local_devices(), key=_blocks_running.__getitem__)
        _blocks_running[device] += 1
    try:
        yield device
    finally:
        with _lock_of("the counts"):
            _blocks_running[device] -= 1
