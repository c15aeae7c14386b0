"""How blocks are sized and sent. Accelerators are stood in for by the CPU."""

import json
import os
import socket
import threading
import time
from concurrent import futures
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.executors import Eager

import swfjax as sj
from swfjax.experiments.sweeping import block_sizes, blocks

GIB = 2**30
COINS = sj.populations.Bernoulli([0.5, 0.5])
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False, "dashboard_address": None}
LOCAL["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def pretend_to_compute(setting, static, order):
    runs, n = len(order.cells["seed"]), len(setting.population.means)
    shapes = {"regret": (runs, len(setting.rounds)), "counts": (runs, n), "optimal_welfare": runs}
    return {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}


def sizes(results):
    return json.loads(results.attrs["block_sizes"])


def test_an_accelerator_reports_its_memory(monkeypatch):
    def device(stats):
        return SimpleNamespace(platform="gpu", memory_stats=lambda: stats)

    assert block_sizes.accelerators() is None
    cards = [device({"bytes_limit": 40 * GIB}), device({"bytes_limit": 16 * GIB})]
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    assert block_sizes.accelerators() == (2, 12 * GIB)
    cards[:] = [device(None)]
    assert block_sizes.accelerators() == (1, 0.75 * GIB)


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
    monkeypatch, runs, devices, bytes_a_run, size
):
    monkeypatch.setattr(
        block_sizes, "accelerators", lambda: block_sizes.Accelerators(devices, 30 * GIB)
    )
    monkeypatch.setattr(
        blocks, "bytes_needed", lambda _, __, order: bytes_a_run * len(order.cells["seed"])
    )
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    population = sj.populations.Bernoulli(np.full(50, 0.5))
    assert sizes(sj.sweep(population, k=1, seeds=runs, horizon=1)) == {"ucb": size}


def test_a_block_that_a_tpus_compiler_refuses_is_halved(monkeypatch):
    class Program:
        def __init__(self, shared, static, cells):
            self.runs = len(cells["seed"])

        def compile(self, options):
            if self.runs > 30:
                raise jax.errors.JaxRuntimeError(message)
            return SimpleNamespace(memory_analysis=lambda: None)

    monkeypatch.setattr(block_sizes, "accelerators", lambda: block_sizes.Accelerators(1, GIB))
    monkeypatch.setattr(blocks, "batched", lambda run: SimpleNamespace(lower=Program))
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    message = "RESOURCE_EXHAUSTED: E1000: CompileTimeHbmOom: Ran out of memory in hbm."
    assert sizes(sj.sweep(COINS, k=1, seeds=100, horizon=1)) == {"ucb": 25}
    message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        sj.sweep(COINS, k=1, seeds=100, horizon=1)


@pytest.fixture
def gpu(monkeypatch):
    """One GPU that takes no memory, on a machine with two cores."""
    card = mock.Mock(platform="gpu", device_kind="A100", memory_stats=lambda: {"bytes_limit": GIB})
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    monkeypatch.setattr(jax, "device_put", lambda value, device=None: value)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


@pytest.mark.parametrize("block_size", [None, 4])
def test_on_a_gpu_learners_compile_side_by_side_repeatably_and_run_in_turn(
    gpu, monkeypatch, block_size
):
    class Program:
        def __init__(self, setting, static, cells):
            self.learner = static["learner"]

        def compile(self, options):
            asked.append(options)
            if self.learner not in compiled:
                compiled.add(self.learner)
                both_are_compiling.wait()
            return self

        def memory_analysis(self):
            return None

        def __call__(self, setting, static, cells):
            assert device_is_taken.acquire(blocking=False)
            time.sleep(0.01)
            device_is_taken.release()
            return pretend_to_compute(setting, static, SimpleNamespace(cells=cells))

    asked, compiled = [], set()
    both_are_compiling, device_is_taken = threading.Barrier(2, timeout=20), threading.Lock()
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "batched", lambda run: SimpleNamespace(lower=Program))
        sj.sweep(COINS, k=1, learner=["ucb", "greedy"], horizon=1, block_size=block_size)
    assert all(each == {"xla_gpu_exclude_nondeterministic_ops": True} for each in asked)
    assert jax.jit(lambda x: x + 1).lower(1).compile(asked[0])(1) == 2  # XLA knows the option


def test_a_client_that_holds_a_workers_gpu_is_told(gpu, monkeypatch):
    def hazards(worker):
        return list(
            blocks.hazards(
                worker and SimpleNamespace(submit=lambda _: SimpleNamespace(result=lambda: worker))
            )
        )

    host, process = socket.gethostname(), os.getpid()
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    assert "JAX_PLATFORMS=cpu" in hazards((host, process + 1))[0]
    assert hazards((host, process)) == hazards((f"not {host}", 1)) == hazards(None) == []
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    assert hazards((host, process + 1)) == []


def test_processes_of_jax_distributed_are_told_that_they_share_no_work(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    with pytest.warns(UserWarning, match="one of 4 processes.*its own `seeds` and `out`"):
        sj.sweep(COINS, k=1, horizon=1)


def test_a_cpu_block_leaves_room_for_a_joint_region(monkeypatch):
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    grid = {"population": sj.populations.Bernoulli(np.full(1000, 0.5)), "k": 1, "seeds": 1024}
    box, joint = (sizes(sj.sweep(**grid, monitor=name))["ucb"] for name in ("range", "joint"))
    assert joint <= 8 < box


@pytest.mark.slow
def test_the_compiler_confirms_a_block_and_its_program_then_runs(small, results, monkeypatch):
    needed, ask = [], blocks.bytes_needed
    monkeypatch.setattr(block_sizes, "accelerators", lambda: block_sizes.Accelerators(9, GIB))
    monkeypatch.setattr(
        blocks, "bytes_needed", lambda *args: needed.append(ask(*args)) or needed[-1]
    )
    xr.testing.assert_identical(sj.sweep(**small | {"block_size": None}), results)
    # It must hold the regrets and counts of eight runs, and is far under the estimate for them.
    (size,) = needed
    assert 8 * (3 + 6) * 4 < size < 8 * 8 * 64 * 6


def test_the_queue_is_bounded_by_bytes(monkeypatch):
    class Watched(Eager):
        def submit(self, function, *args):
            events.append(function is pretend_to_compute)
            return super().submit(function, *args)

    events, wait = [], futures.wait
    monkeypatch.setattr(futures, "wait", lambda *a, **k: events.append("wait") or wait(*a, **k))
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    population = sj.populations.Empirical(np.ones((2, 500_000)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "default_workers", lambda: 2)
        sj.sweep(population, k=1, seeds=100, horizon=1, block_size=1, executor=Watched())
    assert sum(events[: events.index("wait")]) == blocks._MOST_QUEUED_BYTES // 4_000_000
    assert events.count(True) == 100


@pytest.mark.slow
def test_dask_receives_the_population_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    received, update_graph = [], distributed.Scheduler.update_graph

    async def measured(scheduler, *args, expr_ser, **kwargs):
        received.append(sum(memoryview(frame).nbytes for frame in expr_ser.frames))
        return await update_graph(scheduler, *args, expr_ser=expr_ser, **kwargs)

    def pretend(setting, static, order):  # defined here so that it is pickled whole
        runs = len(order.cells["seed"])
        total = np.full(runs, setting.population._values.sum())
        return {
            "regret": np.zeros((runs, 1)),
            "counts": np.zeros((runs, 2)),
            "optimal_welfare": total,
        }

    monkeypatch.setattr(distributed.Scheduler, "update_graph", measured)
    monkeypatch.setattr(blocks, "compute", pretend)
    population = sj.populations.Empirical(np.ones((2, 500_000)))
    with (
        distributed.LocalCluster(n_workers=1, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        grid = {"k": 1, "learner": ["ucb", "greedy"], "seeds": 150, "horizon": 1, "block_size": 1}
        results = sj.sweep(population, **grid, executor=client.get_executor())
    assert results.optimal_welfare.item() == 1e6
    assert len(received) > 300
    assert 4e6 < sum(received) < 5e6


@pytest.mark.slow
def test_the_population_goes_only_where_the_executor_sends_its_tasks(monkeypatch):
    distributed = pytest.importorskip("distributed")
    seen = []

    class Restrictions(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing":
                task = cluster.scheduler.tasks[key]
                asked = task.resource_restrictions, task.retries
                seen.append((task.prefix.name, task.processing_on.name, *asked))

    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    with (
        distributed.LocalCluster(n_workers=3, resources={"GPU": 1}, **LOCAL) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.scheduler.add_plugin(Restrictions())
        executor = client.get_executor(workers=[2], resources={"GPU": 1}, retries=3, pure=True)
        sj.sweep(sj.populations.Bernoulli([0.5, 0.5]), k=1, horizon=1, executor=executor)
        scales = {"scale": {"one": 1.0, "two": 2.0}}
        monkeypatch.undo()
        grid = sj.experiments.grid(lambda key, scale: {"x": scale}, scales, executor=executor)
    assert grid.x.mean("seed").values.tolist() == [1, 2]
    assert any("itself" in name for name, *_ in seen)
    assert all(placed == [2, {"GPU": 1}, 3] for _, *placed in seen)
