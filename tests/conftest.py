import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from swfjax._base.jax_names import enable_x64
from swfjax._cpu.primitives import TRICKS_ARE_ON
from swfjax.cli.compiler_effort import quicker_flags

# The tests of the mathematics and the simulator, which `-m core` selects.
CORE = (
    *("_base", "_cpu", "_numerics", "confidence", "inference", "learners", "oracles", "simulation"),
    *("test_allocator.py", "populations", "test_rounding.py", "test_serving.py"),
    *("test_welfare.py", "test_jax_habits.py"),
)
# Most tests spend their time compiling, so XLA is asked not to optimise. The slow tests here
# simulate many rounds, or test the compiled code itself. The marker `optimised` overrules this.
WORTH_OPTIMISING = (
    *("_cpu", "cli", "confidence", "inference/test_bounds.py", "learners", "populations"),
    *("simulation", "test_gpu_kernels.py", "test_rounding.py", "test_serving.py"),
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Tracing makes many long-lived objects, which the collector would otherwise keep rescanning.
gc.set_threshold(100_000)


def pytest_addoption(parser):
    parser.addoption("--as-users-compile", action="store_true", help="leave XLA's settings alone")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if config.getoption("--as-users-compile"):
        return
    os.environ.setdefault("XLA_FLAGS", quicker_flags())
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if hasattr(config, "cache") and not jax.config.jax_compilation_cache_dir:
        # Tests, processes and later runs share what they compile.
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session", autouse=True)
def away_from_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test in each precision."""
    with enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float64():
    with enable_x64(True):
        yield


@pytest.fixture(params=["search", "sort"])
def method(request):
    """Runs a test with each exact method."""
    return request.param


@pytest.fixture(autouse=True)
def no_silent_promotion_in_the_core(request):
    if not request.node.get_closest_marker("core"):
        yield
        return
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(autouse=True)
def optimised_where_it_pays(request):
    before = jax.config.read("jax_disable_most_optimizations")
    if marker := request.node.get_closest_marker("optimised"):
        pays = marker.args[0]
    else:
        pays = request.node.get_closest_marker("slow") and is_in(request.node, WORTH_OPTIMISING)
    if pays:
        jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def is_in(test, places):
    return any(test.path.is_relative_to(Path(__file__).parent / place) for place in places)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if is_in(item, CORE):
            item.add_marker(pytest.mark.core)
        if not TRICKS_ARE_ON and is_in(item, ["_cpu"]):
            item.add_marker(pytest.mark.skip(reason="the CPU tricks are switched off"))
