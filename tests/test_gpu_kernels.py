"""What XLA's CUDA compiler makes of a round. It needs no GPU."""

from importlib.util import find_spec

import pytest

from benchmarks.gpu_kernels import compiled_text, one_round, waits_anywhere

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not find_spec("jax_cuda12_plugin"), reason="needs the extra cuda-compiler"),
]


@pytest.mark.parametrize("family", ["WPM", "Kolm", "Gini"])
def test_a_round_never_waits_for_the_host(family):
    found = one_round(compiled_text(family))
    assert found.kernels and not found.waits


def test_the_count_notices_a_search():
    text = compiled_text("Kolm", oracle="search")
    assert one_round(text).waits and waits_anywhere(text)


@pytest.mark.parametrize(
    ("family", "slopes_in"), [("WPM", (1,)), ("Gini", (3,))], ids=["q", "weights"]
)
def test_a_gradient_never_waits_for_the_host(family, slopes_in):
    text = compiled_text(family, slopes_in)
    assert " while(" in text and not waits_anywhere(text)
