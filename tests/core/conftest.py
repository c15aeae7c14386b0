import jax
import pytest


@pytest.fixture(autouse=True)
def no_silent_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture(params=["search", pytest.param("sort", marks=pytest.mark.slow)])
def method(request):
    """Runs a test with each exact method."""
    return request.param
