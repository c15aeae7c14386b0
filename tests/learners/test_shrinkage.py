import jax
import numpy as np
import pytest

from swfjax.learners.empirical_bayes import shrunk_means


@pytest.mark.parametrize("has_baseline", [False, True])
def test_numpy_gives_what_jax_does_and_stays_numpy(dtype, has_baseline):
    count = np.array([0, 1, 2.5, 40, 0, 3, 3, 900], dtype)
    moments = count, count * np.linspace(0, 1, 8, dtype=dtype), np.maximum(count - 1, 0) / 10
    plain = shrunk_means(*moments, has_baseline)
    compiled = jax.jit(shrunk_means, static_argnums=3)(*moments, has_baseline)
    assert type(plain.likely) is np.ndarray
    np.testing.assert_allclose(plain[:2], compiled[:2], rtol=200 * np.finfo(dtype).eps)
