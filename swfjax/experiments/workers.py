"""Blocks of runs: how large they are, how they reach a worker, and how they are computed there."""

import contextlib
import functools
import itertools
import math
import os
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from importlib import metadata
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import export

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.experiments.study import Arrays, Study, Variant

_CPU_RUNS, _CPU_MEMORY = 64, 2**27  # the most that one block may have
# Runs times individuals: about the threads that a large GPU holds. A larger block would be no
# faster for each run, and nothing of a block is stored until it ends.
_BUSY_ACCELERATOR, _USUAL_N = 400_000, 50
_SHARE_OF_MEMORY, _UNREPORTED_MEMORY = 0.75, 2**30
_MOST_QUEUED, _MOST_QUEUED_BYTES = 1024, 2**27
_PROGRAMS_KEPT = 64
# Otherwise each process may tune its own kernels, and a scatter adds in any order.
_REPEATABLE_ON_A_GPU = {"xla_gpu_exclude_nondeterministic_ops": True}
# XLA's older code generator compiles in two thirds of the time, and its code is slower. That pays
# for a block of few runs, and few rounds times individuals. Only jaxlib up to 0.10 has it.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}
_FEW_RUNS, _LITTLE_WORK = 8, 500_000


class Batched(NamedTuple):
    """A program for blocks of one size. Another process gets it as bytes, and needs no source."""

    function: Any
    identity: tuple[Any, ...]
    x64: bool  # precision is a setting of each thread, so it travels with the program
    environment: dict[str, str]
    options: dict[str, bool] | None  # for the compiler


class Workers(contextlib.ExitStack):
    """Has the runs of one study computed. Whatever has not started is cancelled on the way out."""

    def __init__(
        self, study: Study, executor: futures.Executor | None, count: int | None, size: int | None
    ) -> None:
        super().__init__()
        self._study, self._count = study, count or default_count()
        if executor is None:
            executor = futures.ThreadPoolExecutor(self._count, thread_name_prefix="swfjax")
            self.callback(executor.shutdown, wait=False)  # Ctrl-C must not wait for a block
        self._executor = executor
        self.sizes: dict[Variant, int] = dict.fromkeys(study.variants, size) if size else {}
        self.earlier_sizes: dict[str, int] = {}  # of stored runs, by the variant's name
        self._batched: dict[tuple[Variant, int], Any] = {}
        self._queued: dict[futures.Future, tuple[Variant, np.ndarray]] = {}
        self.callback(lambda: [future.cancel() for future in self._queued])

    @functools.cached_property
    def environment(self) -> dict[str, str]:
        return self._executor.submit(environment).result()

    @functools.cached_property
    def _arrays(self) -> Any:
        return self._sent_once(jax.device_get(self._study.arrays))

    def completed(
        self, runs: Mapping[Variant, np.ndarray]
    ) -> Iterator[tuple[Variant, np.ndarray, Arrays]]:
        """Each block of these runs, with its results."""
        self._choose_sizes([each for each in runs if each not in self.sizes])
        # Variants take turns, so that they compile side by side.
        starts = ((at, each) for each in runs for at in range(0, len(runs[each]), self.sizes[each]))
        waiting, queued = iter(sorted(starts, key=lambda start: start[0])), self._queued
        largest = max((self.sizes[each] * _bytes_a_run(each) for each in runs), default=1)
        room = max(min(_MOST_QUEUED_BYTES // largest, _MOST_QUEUED), 2 * self._count)
        while True:
            for at, variant in itertools.islice(waiting, room - len(queued)):
                block = runs[variant][at : at + self.sizes[variant]]
                queued[self._submit(compute, variant, block)] = variant, block
            if not queued:
                return
            # Without a timeout, Ctrl-C goes unnoticed on Windows.
            done, _ = futures.wait(queued, timeout=1, return_when=futures.FIRST_COMPLETED)
            for future in [each for each in queued if each in done]:
                variant, block = queued.pop(future)
                yield variant, block, {n: x[: len(block)] for n, x in future.result().items()}

    def _choose_sizes(self, variants: list[Variant]) -> None:
        """The fewest equal blocks that fit, by the compiler's plan, and as many for each device.

        It ignores the number of workers, because a result's last bits can depend on the size.
        """
        if not variants:
            return
        devices, memory = self._executor.submit(accelerators).result()
        runs, sizes, most = self._study.size // len(self._study.variants), self.sizes, {}
        for variant in variants:
            n = variant.outputs["counts"].size if "counts" in variant.outputs else _USUAL_N
            most[variant] = _BUSY_ACCELERATOR // n if devices else _CPU_RUNS
        while most:
            for each, limit in most.items():
                sizes[each] = _size(runs, max(limit, 1), devices, self.earlier_sizes.get(each.name))
            asked = {each: self._submit(bytes_needed, each, np.array([0])) for each in most}
            needed = {each: answer.result() for each, answer in asked.items()}
            too_large = (each for each in needed if needed[each] > memory and sizes[each] > 1)
            most = {each: int(sizes[each] * memory / needed[each]) for each in too_large}

    def _submit(self, work: Callable, variant: Variant, runs: np.ndarray) -> futures.Future:
        """The last run is repeated to fill the block."""
        size = self.sizes[variant]
        cells = variant.cells(np.pad(runs, (0, size - len(runs)), "edge"))
        if (variant, size) not in self._batched:
            self._batched[variant, size] = self._sent_once(self._program_for(variant, cells))
        return self._executor.submit(work, self._batched[variant, size], self._arrays, cells)

    def _program_for(self, variant: Variant, cells: Arrays) -> Batched:
        def block_of_runs(arrays: list[Any], cell: dict[str, Any]) -> dict[str, Any]:
            results = variant.program(arrays, cell)
            return {name: results[name] for name in variant.outputs}

        function: Any = jax.jit(jax.vmap(block_of_runs, in_axes=(None, 0)))
        if not isinstance(self._executor, futures.ThreadPoolExecutor):
            if variant.program.calls_python:
                raise ValueError("a run that calls back to Python cannot go to another process")
            for_workers = export.export(function, platforms=[self.environment["target"]])
            function = bytes(for_workers(self._study.arrays, cells).serialize())
        size, x64 = len(cells["seed"]), jax.config.jax_enable_x64  # type: ignore[attr-defined]
        options = _compiler_options(variant, size, self.environment)
        return Batched(function, (variant.program.digest, size), x64, self.environment, options)

    def _sent_once(self, value: Any) -> Any:
        """A Dask future that stands for `value` in every task; or for other executors, `value`.

        It is a task and is not scattered, so that it outlives the worker that first holds it.
        """
        client: Any = getattr(self._executor, "_client", None)
        if not hasattr(client, "scatter"):
            return value
        # The executor's options, such as `workers` and `retries`, hold for this task too.
        options = getattr(self._executor, "_kwargs", {}) | {"pure": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(_itself, value, **options)


def _compiler_options(variant: Variant, size: int, worker: dict[str, str]) -> Any:
    if worker["platform"] != "cpu" or variant.rounds is None:
        return _REPEATABLE_ON_A_GPU if worker["platform"] == "gpu" else None
    work = size * int(variant.rounds[-1]) * variant.outputs["counts"].size
    has_it = [int(each) for each in worker["jaxlib_version"].split(".")[:2]] <= [0, 10]
    return _QUICK_TO_COMPILE if has_it and size <= _FEW_RUNS and work <= _LITTLE_WORK else None


def _bytes_a_run(variant: Variant) -> int:
    types = (*variant.program.inputs.values(), *variant.outputs.values())
    return sum(each.size * each.dtype.itemsize for each in types)


def _size(runs: int, most: int, devices: int, earlier: int | None) -> int:
    """An `earlier` size is kept if it is not far too small, as its program may be at hand."""
    lanes = devices or 2  # a CPU is taken to have two cores
    size = math.ceil(runs / (lanes * math.ceil(runs / (lanes * most))))
    if not devices and size > 4:  # whole vectors
        size = min(8 * math.ceil(size / 8), most)
    return earlier if earlier and size / 4 <= earlier <= most else size


def default_count() -> int:
    """A thread for each core that this process may use, and at least one for each device."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(jax.local_devices()))


# The rest runs on a worker.


def _itself(value: Any) -> Any:
    return value


def environment() -> dict[str, str]:
    """What decides the last bits of a result computed in this process."""
    device = jax.local_devices()[0]
    return {
        "platform": device.platform,
        "target": export.default_export_platform(),
        "device": device.device_kind,
        "swfjax_version": sj.__version__,
        "jax_version": jax.__version__,
        "jaxlib_version": metadata.version("jaxlib"),
    }


def accelerators() -> tuple[int, int]:
    """How many this process has, and the bytes that a block may take."""
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return 0, _CPU_MEMORY
    limits = ((x.memory_stats() or {}).get("bytes_limit", _UNREPORTED_MEMORY) for x in devices)
    return len(devices), int(_SHARE_OF_MEMORY * min(limits))


def compute(batched: Batched, arrays: list[Any], cells: Arrays) -> Arrays:
    """Run one block on this process's least busy device. Any number of threads may call it."""
    with _compiled(batched, arrays, cells) as (program, arguments, device):
        # A block may fill an accelerator's memory, so those take one at a time.
        turn = contextlib.nullcontext() if device.platform == "cpu" else _lock_of(device)
        with turn:
            return jax.device_get(program(*arguments))


def bytes_needed(batched: Batched, arrays: list[Any], cells: Arrays) -> int:
    """The memory that the compiler plans for a block, or 0 if it does not say."""
    try:
        with _compiled(batched, arrays, cells) as (program, _, _):
            plan = program.memory_analysis()
    except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses, and gives no plan
        if "RESOURCE_EXHAUSTED" in str(error) or "CompileTimeHbmOom" in str(error):
            return 2 * accelerators()[1]
        raise
    return sum(getattr(plan, f"{use}_size_in_bytes", 0) for use in ("temp", "output"))


_programs: dict[Any, Any] = {}
_locks: dict[Any, threading.Lock] = {}
_blocks_running: Counter[Any] = Counter()


@contextlib.contextmanager
def _compiled(batched: Batched, arrays: list[Any], cells: Arrays) -> Iterator[tuple[Any, Any, Any]]:
    if environment() != batched.environment:
        raise ValueError(
            f"workers must be alike, but one has {environment()}, another {batched.environment}"
        )
    with enable_x64(batched.x64), _least_busy_device() as device:
        arguments, key = jax.device_put((arrays, cells), device), (batched.identity, device)
        with _lock_of(key):  # threads that need the same program wait for the first
            if (program := _programs.get(key)) is None:
                function = batched.function
                if isinstance(function, bytes):
                    function = jax.jit(export.deserialize(bytearray(function)).call)
                program = _programs[key] = function.lower(*arguments).compile(batched.options)
                for oldest in list(_programs)[:-_PROGRAMS_KEPT]:
                    _programs.pop(oldest, None)
        yield program, arguments, device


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
