"""Compile 1,024 runs for an A100 without having one, and count what each round launches.

This is a count from the compiler. It runs nothing and times nothing. It needs Python 3.12 and
the extra `cuda-compiler`.
"""

import argparse
import re
from collections.abc import Iterator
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
RUNS, N, HORIZON = 1024, 50, 10_000
LAUNCH_NOTHING = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast"}


class Round(NamedTuple):
    """A round's kernels, and its loops and branches whose course the host must wait to learn.

    Each such loop counts as one pass.
    """

    kernels: list[str]
    waits: list[str]


def compiled_text(family: str, slopes_in: tuple[int, ...] = (), **options: Any) -> str:
    """Optimised HLO for runs that differ in seed, q, k and weights.

    With `slopes_in`, it is that of the gradient in those of these four arguments.
    """
    gpus = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    on_gpu = NamedSharding(Mesh(gpus.devices[:1], "gpu"), PartitionSpec())

    def run(seed: Any, q: Any, k: Any, weights: Any, population: Any) -> jax.Array:
        swf = sj.Gini(weights) if family == "Gini" else getattr(sj, family)(weights, q)
        return sj.simulate(jax.random.key(seed), swf, population, k, HORIZON, **options).regret

    batched = jax.grad(lambda *given: run(*given)[-1], slopes_in) if slopes_in else run
    each = np.ones(RUNS, np.float32)
    population = sj.populations.Bernoulli(np.linspace(0.1, 0.9, N))
    inputs = each.astype(np.int32), each, each, np.ones((RUNS, N), np.float32), population
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_gpu), inputs)
    return jax.jit(jax.vmap(batched, (0, 0, 0, 0, None))).lower(*shapes).compile().as_text()


def one_round(text: str) -> Round:
    """What the body of the scan over `HORIZON` rounds launches."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def launches(line: str) -> Iterator[tuple[str, str]]:
        for inner in bodies[re.findall(r"(?:body|to_apply)=%?([\w.\-]+)", line)[0]].splitlines():
            name, operation = re.findall(r"([\w.\-]+) = .*?[\]\})] ([a-z\-]+)\(", inner)[0]
            trips = _trips(inner)
            if operation == "conditional" or (operation == "while" and trips is None):
                yield "wait", name
            if operation in ("while", "call"):
                yield from list(launches(inner)) * (trips or 1)
            elif operation not in LAUNCH_NOTHING:
                yield "kernel", name

    (scan,) = (line for line in text.splitlines() if _trips(line) == HORIZON)
    found = list(launches(scan))
    return Round(*([name for kind, name in found if kind == each] for each in ("kernel", "wait")))


def waits_anywhere(text: str) -> list[str]:
    """The lines of a whole program with a branch, or with a loop whose length depends on data."""
    steps = [line for line in text.splitlines() if re.search(r" (while|conditional)\(", line)]
    return [line for line in steps if _trips(line) is None]


def _trips(line: str) -> int | None:
    known = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
    return int(known[1]) if known else None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_kernels", description=__doc__)
    parser.add_argument("oracles", nargs="*", default=["exact"], help="exact, sort or search")
    oracles = parser.parse_args().oracles
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__}, compiled for an A100: counts, not timings")
    print_header("Kernels a round (loops that wait)", *FAMILIES)
    for oracle in oracles:
        rounds = (one_round(compiled_text(family, oracle=oracle)) for family in FAMILIES)
        print_row(oracle, *(f"{len(each.kernels)} ({len(each.waits)})" for each in rounds))


if __name__ == "__main__":
    main()
