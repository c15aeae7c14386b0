"""Without its tricks the package still answers: by choice, or because JAX has dropped a name."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from swfjax._cpu import primitives

# What is taken away, and whether a trick is lost with it.
REMOVALS = {
    "nothing": False,
    "jax.interpreters.batching.primitive_batchers": False,
    "jax.extend.core.ClosedJaxpr": False,
    "the .jaxpr of a closed program": False,
    "jax.experimental.xla_metadata": True,
    "cacheable=": True,
    "jax.interpreters.batching.fancy_primitive_batchers": True,
    "jax.extend.core.Primitive": True,
    "jax.extend.core.jaxpr_as_fun": True,
    "jax.interpreters.mlir.lower_fun": True,
}


@pytest.fixture(scope="module")
def outcomes():
    script = Path(__file__).with_name("without_a_name.py")
    environment = {**os.environ, primitives.SWITCH: "on"}
    printed = subprocess.check_output([sys.executable, script, *REMOVALS], env=environment)
    return json.loads(printed)


@pytest.mark.slow
@pytest.mark.parametrize("name", REMOVALS)
def test_a_missing_name_costs_at_most_one_warning(name, outcomes):
    assert outcomes[name]["error"] < 1e-5
    assert len(outcomes[name]["warnings"]) == REMOVALS[name]
    assert all(primitives.SWITCH in message for message in outcomes[name]["warnings"])


@pytest.mark.slow
def test_the_switch_leaves_only_the_primitives_of_jax():
    program = (
        "import jax, swfjax as sj; everyone = sj.populations.Bernoulli([0.3, 0.6]);"
        "print(jax.make_jaxpr(lambda key: sj.simulate(key, sj.WPM([1, 1], -2), everyone, 1, 5))"
        "(jax.random.key(0)))"
    )
    environment = {**os.environ, primitives.SWITCH: "off"}
    text = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert "sort" in text
    assert not any(name in text for name in ("fence", "subroutine", "_or_kernel", "runs_last"))


def test_a_misspelt_switch_is_refused(monkeypatch):
    monkeypatch.setenv(primitives.SWITCH, "of")
    with pytest.raises(ValueError, match='SWFJAX_CPU_TRICKS must be "on" or "off"'):
        primitives._read_switch()
