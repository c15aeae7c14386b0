"""Sweeps in real processes: killed, interrupted, on several devices, and on a Dask cluster."""

import os
import signal
import subprocess
import sys
import time
from concurrent import futures

import pytest
import xarray as xr

from swfjax.cli import main

BLOCKS = 12
FLAGS = f"--q=-2,0.5 --k 1,2 --horizon 2000 --seeds {2 * BLOCKS} --block-size 8".split()
FLAGS += ["--learner", "fixed"]  # the quickest to compile
PATIENCE = 600  # seconds; only a hang should reach it
# A test runner in the background ignores Ctrl-C, and its children would inherit that.
ENTRY = """
import signal
from swfjax.cli.main import main
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
# A busy test runner could be too late with a signal, so the sweep sends it to itself.
SIGNAL_AFTER_A_BLOCK = """
import os
put_in_place = os.replace
def replace(source, target):
    put_in_place(source, target)
    if str(target).endswith(".npz"):
        os.kill(os.getpid(), {})
os.replace = replace
"""


class Machine:
    """A home for the commands of these tests, with one compilation cache among them."""

    def __init__(self, home):
        self.home = home
        # XLA_FLAGS stay, as results are compared bit for bit with those of this process.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        self.environment = inherited | {
            "XDG_CACHE_HOME": str(home),
            "JAX_PLATFORMS": "cpu",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # compiling is most of these tests' time
        }
        rows = "".join(f"{i},{(i + j) / 10}\n" for i in range(1, 6) for j in range(4))
        (home / "log.csv").write_text(f"individual,utility\n{rows}")

    def arguments(self, out, *flags):
        return ["sweep", str(self.home / "log.csv"), *FLAGS, "--out", str(out), *flags]

    def python(self, *arguments, **environment):
        return subprocess.Popen(
            [sys.executable, *arguments],
            env=self.environment | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


def finish(process):
    output, messages = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, messages
    return output, messages


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    return Machine(tmp_path_factory.mktemp("home"))


@pytest.fixture(scope="module")
def undisturbed(machine):
    assert main.run(machine.arguments(machine.home / "out", "--workers", "1")) == 0
    return xr.load_dataset(machine.home / "out/results.nc")


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_sweep_resumes_after_kill_and_ctrl_c_from_the_cache_on_two_devices(
    machine, undisturbed, tmp_path, capsys
):
    def signalled_with(number):
        script = SIGNAL_AFTER_A_BLOCK.format(int(number)) + ENTRY
        arguments = machine.arguments(tmp_path, "--workers", "1")
        return machine.python("-c", script, *arguments, JAX_NUM_CPU_DEVICES="2")

    first = signalled_with(signal.SIGSTOP)
    wait_until(lambda: any(tmp_path.glob("*/*.npz")), first)
    try:
        assert main.run(machine.arguments(tmp_path)) == 1
        assert "another sweep is running" in capsys.readouterr().err
    finally:
        first.kill()
        first.communicate()

    second = signalled_with(signal.SIGINT)
    _, messages = second.communicate(timeout=PATIENCE)
    assert second.returncode == 130
    assert messages.endswith("swfjax: interrupted\n")
    assert "Traceback" not in messages
    assert not (tmp_path / "results.nc").exists()

    script = f"""
import atexit, jax
fetch, used = jax.device_get, set()
def spy(value):
    if isinstance(value, dict) and "regret" in value:
        used.update(device.id for device in value["regret"].devices())
    return fetch(value)
jax.device_get = spy
atexit.register(lambda: print(sorted(used)))
{ENTRY}
"""
    environment = {"JAX_NUM_CPU_DEVICES": "2", "JAX_LOG_COMPILES": "1"}
    arguments = machine.arguments(tmp_path, "--workers", "3")
    output, messages = finish(machine.python("-c", script, *arguments, **environment))
    assert "Persistent compilation cache hit for 'jit_block_of_runs'" in messages
    assert output.endswith("[0, 1]\n")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), undisturbed)


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_a_dask_cluster_survives_the_loss_of_a_worker(machine, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    unserved = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    worker = """
import asyncio, sys, distributed
async def serve():
    local = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Worker(sys.argv[1], nthreads=1, **local) as worker:
        await worker.finished()
asyncio.run(serve())
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(machine.home / "swfjax")}
    with (
        distributed.LocalCluster(n_workers=0, **local, **unserved) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        address = cluster.scheduler_address
        processes = [machine.python("-c", worker, address, **cache) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=PATIENCE)
            command = machine.arguments(tmp_path, "--scheduler", address)
            sweep = futures.ThreadPoolExecutor(1).submit(main.run, command)
            wait_until(lambda: sweep.done() or all(client.processing().values()), processes[1])
            assert not sweep.done()
            processes[0].kill()
            assert sweep.result(PATIENCE) == 0
            assert len(client.nthreads()) == 1
        finally:
            for process in processes:
                process.kill()
                process.communicate()
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), undisturbed)


@pytest.mark.parametrize(
    "choice", [{"JAX_COMPILATION_CACHE_DIR": "mine"}, {"JAX_COMPILATION_CACHE_DIR": ""}]
)
def test_a_users_own_cache_setting_is_respected(choice, tmp_path, monkeypatch):
    environment = choice | {"XDG_CACHE_HOME": str(tmp_path)}
    monkeypatch.setattr(os, "environ", dict(environment))
    monkeypatch.setattr(sys, "argv", ["swfjax", "--help"])
    with pytest.raises(SystemExit, match="0"):
        main.main()
    assert os.environ.items() >= environment.items()
    assert not list(tmp_path.iterdir())
