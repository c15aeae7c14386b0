"""What XLA's CUDA compiler makes of a round. It needs no GPU."""

from importlib.util import find_spec

import pytest

from benchmarks.gpu_kernels import compiled_text, one_round

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="needs the extra cuda-compiler"),
]


@pytest.mark.parametrize("family", ["WPM", "Kolm", "Gini"])
def test_a_round_never_waits_for_the_host(family):
    found = one_round(compiled_text(family))
    assert found.kernels and not found.waits


def test_the_count_notices_a_search():
    assert one_round(compiled_text("Kolm", oracle="search")).waits
