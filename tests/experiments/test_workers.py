"""How blocks are sized and sent. Accelerators are stood in for by the CPU."""

import json
import os
import threading
import time
from concurrent import futures
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from experiments.executors import Eager

import swfjax as sj
from swfjax.experiments import grid, workers

GIB = 2**30
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False, "dashboard_address": None}
LOCAL["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def coin(key):
    return {"heads": jax.random.bernoulli(key)}


def sizes(results):
    return json.loads(results.attrs["block_sizes"])


def test_an_accelerator_reports_its_memory(monkeypatch):
    def device(stats):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)

    assert workers.accelerators()[0] == 0
    cards = [device({"bytes_limit": 40 * GIB}), device({"bytes_limit": 16 * GIB})]
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    assert workers.accelerators() == (2, 12 * GIB)
    cards[:] = [device(None)]
    assert workers.accelerators() == (1, 0.75 * GIB)


@pytest.mark.parametrize(
    ("runs", "devices", "bytes_a_run", "size"),
    [
        (128, 1, 10**4, 128),
        (1001, 4, 10**4, 251),
        (1000, 1, GIB // 10, 250),  # 300 would fit, but four equal blocks waste less
        (1000, 3, GIB // 10, 167),
        (5, 1, 100 * GIB, 1),
        (100_000, 1, 10**4, 7693),  # larger blocks would be no faster, and show no progress
    ],
)
def test_each_device_gets_equal_blocks_that_fit_and_keep_it_busy(
    made_up, monkeypatch, runs, devices, bytes_a_run, size
):
    monkeypatch.setattr(workers, "accelerators", lambda: (devices, 30 * GIB))
    monkeypatch.setattr(workers, "bytes_needed", lambda *given: bytes_a_run * len(given[2]["seed"]))
    assert sizes(grid(coin, {}, seeds=runs)) == {"": size}


@pytest.mark.parametrize(("runs", "size"), [(1, 1), (8, 4), (16, 8), (72, 40), (10_000, 64)])
def test_a_cpu_gets_an_even_number_of_blocks_of_whole_vectors(made_up, runs, size):
    assert sizes(grid(coin, {}, seeds=runs)) == {"": size}


@pytest.fixture
def compiler(monkeypatch):
    """Puts `compile(cells, options)` in the place of XLA."""

    def replace(compile):
        def lower(arrays, cells):
            return SimpleNamespace(compile=lambda options: compile(cells, options))

        def program_for(self, variant, cells):
            return real(self, variant, cells)._replace(function=SimpleNamespace(lower=lower))

        monkeypatch.setattr(workers.Workers, "_program_for", program_for)

    real = workers.Workers._program_for
    monkeypatch.setattr(workers, "_programs", {})
    return replace


class Compiled:
    def memory_analysis(self):
        return None

    def __call__(self, arrays, cells):
        return {"heads": np.zeros(len(cells["seed"]), bool)}


def test_a_block_that_a_tpus_compiler_refuses_is_halved(compiler, monkeypatch):
    @compiler
    def _(cells, options):
        if len(cells["seed"]) > 30:
            raise jax.errors.JaxRuntimeError(message)
        return Compiled()

    monkeypatch.setattr(workers, "accelerators", lambda: (1, GIB))
    message = "RESOURCE_EXHAUSTED: E1000: CompileTimeHbmOom: Ran out of memory in hbm."
    assert sizes(grid(coin, {}, seeds=100)) == {"": 25}
    message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        grid(coin, {}, seeds=100)


@pytest.fixture
def gpu(monkeypatch):
    """One GPU that takes no memory, on a machine with two cores."""
    card = mock.Mock(platform="gpu", device_kind="A100", memory_stats=lambda: {"bytes_limit": GIB})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    monkeypatch.setattr(jax, "device_put", lambda value, device=None: value)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


@pytest.mark.parametrize("block_size", [None, 4])
def test_on_a_gpu_programs_compile_side_by_side_repeatably_and_run_in_turn(
    gpu, compiler, block_size
):
    class Slow(Compiled):
        def __call__(self, arrays, cells):
            assert device_is_taken.acquire(blocking=False)
            time.sleep(0.01)
            device_is_taken.release()
            return super().__call__(arrays, cells)

    @compiler
    def _(cells, options):
        asked.append(options)
        both_are_compiling.wait()
        return Slow()

    asked = []
    both_are_compiling, device_is_taken = threading.Barrier(2, timeout=60), threading.Lock()
    axes = {"p": {"fair": 0.5, "bent": 0.6}}
    grid(lambda key, p: {"heads": jax.random.bernoulli(key, p)}, axes, block_size=block_size)
    assert asked == [{"xla_gpu_exclude_nondeterministic_ops": True}] * 2
    assert jax.jit(lambda x: x + 1).lower(1).compile(asked[0])(1) == 2  # XLA knows the option


def test_the_queue_is_bounded_by_bytes(made_up, monkeypatch):
    class Watched(Eager):
        def submit(self, function, *args):
            events.append(function is workers.compute)
            return super().submit(function, *args)

    events, wait = [], futures.wait
    monkeypatch.setattr(futures, "wait", lambda *a, **k: events.append("wait") or wait(*a, **k))
    monkeypatch.setattr(workers, "default_count", lambda: 2)
    monkeypatch.setattr(workers, "_MOST_QUEUED_BYTES", 30 * 4004)
    grid(lambda key: {"x": np.ones(1000)}, {}, seeds=100, block_size=1, executor=Watched())
    assert sum(events[: events.index("wait")]) == 30
    assert events.count(True) == 100


@pytest.mark.slow
def test_dask_receives_the_population_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    received, update_graph = [], distributed.Scheduler.update_graph

    async def measured(scheduler, *args, expr_ser, **kwargs):
        received.append(sum(memoryview(frame).nbytes for frame in expr_ser.frames))
        return await update_graph(scheduler, *args, expr_ser=expr_ser, **kwargs)

    monkeypatch.setattr(distributed.Scheduler, "update_graph", measured)
    population = sj.populations.Empirical(np.ones((2, 500_000)))
    with (
        distributed.LocalCluster(n_workers=1, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        given = {"k": 1, "learner": "fixed", "seeds": 100, "horizon": 1, "block_size": 1}
        results = sj.sweep(population, **given, executor=client.get_executor())
    assert results.optimal_welfare.item() == pytest.approx(0.5)
    assert len(received) > 100
    assert 4e6 < sum(received) < 5e6


@pytest.mark.slow
def test_the_population_goes_only_where_the_executor_sends_its_tasks():
    distributed = pytest.importorskip("distributed")
    seen = []

    class Restrictions(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing":
                task = cluster.scheduler.tasks[key]
                asked = task.resource_restrictions, task.retries
                seen.append((task.prefix.name, task.processing_on.name, *asked))

    with (
        distributed.LocalCluster(n_workers=3, resources={"GPU": 1}, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.scheduler.add_plugin(Restrictions())
        executor = client.get_executor(workers=[2], resources={"GPU": 1}, retries=3, pure=True)
        scales = {"scale": {"one": 1.0, "two": 2.0}}
        results = grid(lambda key, scale: {"x": scale}, scales, executor=executor)
    assert results.x.mean("seed").values.tolist() == [1, 2]
    assert any("itself" in name for name, *_ in seen)
    assert all(placed == [2, {"GPU": 1}, 3] for _, *placed in seen)


@pytest.mark.parametrize(
    ("size", "horizon", "jaxlib", "is_quick"),
    [(8, 1000, "0.10.2", 1), (16, 9, "0.7.2", 0), (8, 10**4, "0.7.2", 0), (8, 9, "0.11.0", 0)],
)
def test_only_a_small_block_trades_speed_for_quick_compiling(size, horizon, jaxlib, is_quick):
    variant = SimpleNamespace(rounds=[horizon], outputs={"counts": np.ones(50)})
    worker = {"platform": "cpu", "jaxlib_version": jaxlib}
    assert bool(workers._compiler_options(variant, size, worker)) == is_quick
