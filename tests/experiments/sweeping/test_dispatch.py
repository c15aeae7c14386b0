"""How blocks are sized and sent. Accelerators are stood in for by the CPU."""

import json
from concurrent import futures
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr

import swfjax as sj
from swfjax.experiments.sweeping import block_sizes, blocks, dispatch

GIB = 2**30
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False, "dashboard_address": None}
LOCAL["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def pretend_to_compute(setting, order):
    runs, n = len(order.cells.seed), len(setting.population.means)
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
    ("runs", "devices", "bytes_a_run", "cluster", "size"),
    [
        (128, 1, 10**4, False, 128),
        (100_000, 1, 10**4, False, 100_000),
        (1001, 4, 10**4, False, 251),
        (1000, 1, GIB // 10, False, 250),  # 300 would fit, but four equal blocks waste less
        (1000, 3, GIB // 10, False, 167),
        (5, 1, 100 * GIB, False, 1),
        (100_000, 1, 10**4, True, 7693),
    ],
)
def test_each_device_gets_one_block_where_memory_allows(
    monkeypatch, runs, devices, bytes_a_run, cluster, size
):
    monkeypatch.setattr(
        block_sizes, "accelerators", lambda: block_sizes.Accelerators(devices, 30 * GIB)
    )
    monkeypatch.setattr(
        blocks, "bytes_needed", lambda _, order: bytes_a_run * len(order.cells.seed)
    )
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    population = sj.populations.Bernoulli(np.full(50, 0.5))
    with futures.ThreadPoolExecutor(1) as pool:
        results = sj.sweep(
            population, k=1, seeds=runs, horizon=1, executor=pool if cluster else None
        )
    assert sizes(results) == {"ucb": size}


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
    class Eager(futures.Executor):
        def submit(self, function, *args):
            events.append(function is pretend_to_compute)
            future = futures.Future()
            future.set_result(function(*args))
            return future

    events, wait = [], futures.wait
    monkeypatch.setattr(futures, "wait", lambda *a, **k: events.append("wait") or wait(*a, **k))
    monkeypatch.setattr(blocks, "compute", pretend_to_compute)
    population = sj.populations.Empirical(np.ones((2, 500_000)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "default_workers", lambda: 2)
        sj.sweep(population, k=1, seeds=100, horizon=1, block_size=1, executor=Eager())
    assert sum(events[: events.index("wait")]) == dispatch._MOST_QUEUED_BYTES // 4_000_000
    assert events.count(True) == 100


@pytest.mark.slow
def test_dask_receives_the_population_once(monkeypatch):
    distributed = pytest.importorskip("distributed")
    received, update_graph = [], distributed.Scheduler.update_graph

    async def measured(scheduler, *args, expr_ser, **kwargs):
        received.append(sum(memoryview(frame).nbytes for frame in expr_ser.frames))
        return await update_graph(scheduler, *args, expr_ser=expr_ser, **kwargs)

    def pretend(setting, order):  # defined here so that it is pickled whole
        runs = len(order.cells.seed)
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
    assert any("itself" in name for name, *_ in seen)
    assert all(placed == [2, {"GPU": 1}, 3] for _, *placed in seen)
