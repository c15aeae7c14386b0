import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These problems are small, so nearly all of their time would go in compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
