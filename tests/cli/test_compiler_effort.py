"""The compiler is spared only for small inputs, and never against the user's settings."""

import os
import subprocess
import sys

import pytest

from swfjax.cli import compiler_effort

SWITCH = "JAX_DISABLE_MOST_OPTIMIZATIONS"


@pytest.mark.parametrize(
    ("name", "size", "given", "expected"),
    [
        ("log.csv", 20_000, {}, "1"),
        ("log.csv", 20_000, {SWITCH: "0"}, "0"),
        ("log.csv", 80_000, {}, None),
        ("log.xlsx", 20_000, {}, None),
        ("another.csv", None, {}, None),
    ],
)
def test_the_effort_suits_the_input(name, size, given, expected, tmp_path, monkeypatch):
    if size:
        (tmp_path / name).write_bytes(bytes(size))
    with monkeypatch.context() as patch:
        environment = {"XLA_FLAGS": "--mine", **given}
        patch.setattr(os, "environ", environment)
        patch.delitem(sys.modules, "jax", raising=False)
        compiler_effort.suit([tmp_path / name, None])
    assert (environment.get(SWITCH), environment["XLA_FLAGS"]) == (expected, "--mine")


@pytest.mark.slow
def test_the_installed_compiler_accepts_the_settings():
    script = """
from swfjax.cli import compiler_effort
compiler_effort.suit([])
import jax
assert jax.config.read("jax_disable_most_optimizations") and jax.numpy.ones(2).sum() == 2
"""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment["JAX_PLATFORMS"] = "cpu"
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
