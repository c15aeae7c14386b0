"""What XLA's compilers for an A100 and a TPU v5e make of small runs. It needs neither device."""

import re
from importlib.util import find_spec

import pytest

import swfjax as sj
from benchmarks.gpu_kernels import HORIZON, compiled_for, compiled_runs, one_round, waits_anywhere
from swfjax.experiments import workers

POPULATION = sj.populations.Bernoulli([0.2, 0.4, 0.6, 0.8])

pytestmark = pytest.mark.slow
cuda = pytest.mark.skipif(
    not find_spec("jax_cuda12_plugin"), reason="needs the extra cuda-compiler"
)
tpu = pytest.mark.skipif(not find_spec("libtpu"), reason="needs libtpu")
families = pytest.mark.parametrize("family", ["WPM", "Kolm", "Gini"])
platforms = pytest.mark.parametrize(
    "platform", [pytest.param("cuda", marks=cuda), pytest.param("tpu", marks=tpu)]
)


def text_of(platform, family, slopes_in=(), **options):
    compiled = compiled_runs(platform, family, slopes_in, runs=8, population=POPULATION, **options)
    return compiled.as_text()


def loops_in(text):
    return len(re.findall(r" while\(", text))


@platforms
@families
def test_a_round_never_waits_for_the_host(platform, family):
    text = text_of(platform, family)
    if platform == "tpu":  # which runs loops by itself, and calls on the host only to transfer
        assert loops_in(text) and "is_host_transfer=true" not in text
    else:
        assert one_round(text).kernels and not waits_anywhere(text)


@cuda
def test_a_round_for_fifty_individuals_takes_at_most_22_kernels():
    found = one_round(compiled_runs("cuda", "Kolm").as_text())
    assert found.kernels <= 22 and not found.waits


@cuda
def test_the_count_notices_a_search():
    text = text_of("cuda", "Kolm", oracle="search")
    assert one_round(text).waits and waits_anywhere(text)


@pytest.mark.parametrize(
    ("platform", "family", "slopes_in"),
    [
        pytest.param("cuda", "WPM", (1,), marks=cuda, id="cuda-q"),
        pytest.param("cuda", "Gini", (3,), marks=cuda, id="cuda-weights"),
        pytest.param("tpu", "Kolm", (1,), marks=tpu, id="tpu-q"),
    ],
)
def test_a_gradient_compiles_and_never_waits_for_the_host(platform, family, slopes_in):
    text = text_of(platform, family, slopes_in)
    assert loops_in(text) and "is_host_transfer=true" not in text
    assert platform == "tpu" or not waits_anywhere(text)


@platforms
def test_a_leap_compiles_and_waits_only_between_batches_of_leaps(platform):
    text = text_of(platform, "Kolm", leap=0.02)
    assert loops_in(text) >= 2
    assert platform == "tpu" or len(waits_anywhere(text)) == 1


@platforms
def test_a_block_of_a_sweep_compiles_and_never_waits_for_the_host(platform, monkeypatch):
    class Reached(Exception):
        pass

    def stop(*arguments):
        raise Reached(*arguments)

    monkeypatch.setattr(workers, "_compiled", stop)
    with pytest.raises(Reached) as reached:
        sj.sweep(POPULATION, welfare="kolm", q=[-2, -1], k=[1, 2], seeds=2, horizon=HORIZON)
    batched, arrays, cells = reached.value.args
    text = compiled_for(platform, batched.function, arrays, cells).as_text()
    assert loops_in(text) and "is_host_transfer=true" not in text
    assert platform == "tpu" or not waits_anywhere(text)
