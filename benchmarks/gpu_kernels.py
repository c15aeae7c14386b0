"""Compile 1,024 runs for an A100 or a TPU v5e without having one, and count what comes out.

These are counts from the compilers. Nothing runs, and only the compiling is timed. It needs
Python 3.12 and the extra `cuda-compiler`, or for the TPU the package libtpu.
"""

import argparse
import os
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import swfjax as sj
from benchmarks.common import FAMILIES, print_header, print_row

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 max_blocks_per_multiprocessor: 32
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42298834944
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
  driver_version: "13.0.0" runtime_version: "12.8.0" compile_time_toolkit_version: "12.8.0"
  dnn_version: "9.10.0" cub_version: "3.1.2"
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB"
"""
# Without the first, libtpu would ask a cloud's metadata server which machine this is.
TPU_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_LOG_DIR": "disabled",
}
RUNS, N, HORIZON = 1024, 50, 10_000
LAUNCH_NOTHING = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast"}


class Round(NamedTuple):
    """A round's kernels, and its loops and branches whose course the host must wait to learn.

    Each such loop counts as one pass.
    """

    kernels: float
    waits: float


def compiled_for(platform: str, function: Callable[..., Any], *inputs: Any) -> jax.stages.Compiled:
    """`function`, compiled for "cuda" or "tpu" and for arrays of the shapes of `inputs`."""
    os.environ.update(TPU_SETTINGS)
    if platform == "tpu":
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = topologies.get_topology_desc(
            platform="cuda", target_config=A100, topology="1x1x1"
        )
    there = NamedSharding(Mesh(topology.devices[:1], "device"), PartitionSpec())

    def shape(x: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x), sharding=there)

    return jax.jit(function).lower(*jax.tree.map(shape, inputs)).compile()


def compiled_runs(
    platform: str,
    family: str,
    slopes_in: tuple[int, ...] = (),
    *,
    runs: int = RUNS,
    population: Any = None,
    **options: Any,
) -> jax.stages.Compiled:
    """Runs that differ in seed, q, k and weights, by default with Bernoulli outcomes.

    With `slopes_in`, it is the gradient in those of these four arguments.
    """

    def run(seed: Any, q: Any, k: Any, weights: Any, population: Any) -> Any:
        swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, q)
        found = sj.simulate(jax.random.key(seed), swf, population, k, HORIZON, **options)
        return found.regret, found.evidence

    batched = jax.grad(lambda *given: run(*given)[0][-1], slopes_in) if slopes_in else run
    population = population or sj.populations.Bernoulli(np.linspace(0.1, 0.9, N))
    each = np.ones(runs, np.float32)
    inputs = each.astype(np.int32), each, each, np.ones((runs, len(population.means)), np.float32)
    return compiled_for(platform, jax.vmap(batched, (0, 0, 0, 0, None)), *inputs, population)


def one_round(text: str) -> Round:
    """What a GPU launches for each of the `HORIZON` rounds. A pass of the scan may hold several."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def launches(line: str) -> Iterator[str]:
        for inner in bodies[re.findall(r"(?:body|to_apply)=%?([\w.\-]+)", line)[0]].splitlines():
            operation = re.findall(r" = .*?[\]\})] ([a-z\-]+)\(", inner)[0]
            trips = _trips(inner)
            if operation == "conditional" or (operation == "while" and trips is None):
                yield "wait"
            if operation in ("while", "call"):
                yield from list(launches(inner)) * (trips or 1)
            elif operation not in LAUNCH_NOTHING:
                yield "kernel"

    passes, scan = max((_trips(line) or 0, line) for line in text.splitlines())
    found = list(launches(scan))
    return Round(*(found.count(kind) * passes / HORIZON for kind in ("kernel", "wait")))


def waits_anywhere(text: str) -> list[str]:
    """The lines of a GPU's program with a branch, or with a loop whose length depends on data."""
    steps = [line for line in text.splitlines() if re.search(r" (while|conditional)\(", line)]
    return [line for line in steps if _trips(line) is None]


def _trips(line: str) -> int | None:
    known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
    return int(known[1]) if known else None


def _summary(platform: str, family: str, **options: Any) -> str:
    start = time.process_time()
    compiled = compiled_runs(platform, family, **options)
    seconds = f"{time.process_time() - start:.0f} s"
    if platform == "tpu":
        return f"{compiled.memory_analysis().generated_code_size_in_bytes / 1e6:.1f} MB, {seconds}"
    found = one_round(compiled.as_text())
    return f"{found.kernels:g} ({found.waits:g}), {seconds}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_kernels", description=__doc__)
    parser.add_argument("oracles", nargs="*", default=["exact"], help="exact, sort or search")
    parser.add_argument("--tpu", action="store_true", help="compile for a TPU v5e")
    given = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    platform, device = ("tpu", "a TPU v5e") if given.tpu else ("cuda", "an A100")
    print(f"JAX {jax.__version__}, compiled for {device}: counts, and CPU time to compile")
    print_header("Code" if given.tpu else "Kernels a round (loops that wait)", *FAMILIES)
    for oracle in given.oracles:
        for name, population in {"Bernoulli": None, "standard": sj.populations.standard()}.items():
            options = {"oracle": oracle, "population": population}
            cells = [_summary(platform, family, **options) for family in FAMILIES]
            print_row(f"{oracle}, {name}", *cells)


if __name__ == "__main__":
    main()
