import gc

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from swfjax._compat import enable_x64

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


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test in each precision."""
    with enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float64():
    with enable_x64(True):
        yield
