"""JAX fixes its number of devices when it starts, so these tests need a process of their own."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="meshes need JAX 0.10")
def test_batches_run_on_any_mesh():
    tests = Path(__file__).with_name("on_four_devices.py")
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_DISABLE_MOST_OPTIMIZATIONS": "true"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", tests],
        env={**os.environ, **settings, "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
