"""A study's programs are kept in the user's own cache, and JAX's settings are put back."""

import os
import subprocess
import sys

import jax
import pytest
from experiments.disks import contents
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from swfjax._base.compilation_cache import cache_folder
from swfjax.experiments import grid, workers

SCRIPT = """
import sys, jax, numpy as np, swfjax as sj
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

def run(key, n):
    regret = jax.random.uniform(key, (n,))
    return sj.simulation.Run(np.arange(1, n + 1), regret, regret, *[None] * 5)

sj.experiments.grid(run, {"n": {2: 2, 3: 3}}, seeds=int(sys.argv[1]), out="study")
print(*(sum(kind in each for each in events) for kind in ("compile_requests", "cache_hits")))
"""


@pytest.fixture
def unset(tmp_path, monkeypatch):
    """As for a user who has not chosen a cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(workers, "_programs", {})
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    for name, value in zip(names, (None, 1.0), strict=True):
        jax.config.update(name, value)
    reset_cache()
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def coin(key):
    return {"heads": jax.random.bernoulli(key)}


def test_programs_go_to_the_users_cache_and_no_setting_stays_changed(unset, tmp_path):
    settings = dict(jax.config.values)
    grid(coin, {}, out=tmp_path / "out")
    with pytest.raises(ValueError, match="must return"):
        grid(lambda key: None, {})
    assert jax.config.values == settings
    assert list(contents(tmp_path / "out")) == ["results.nc"]
    kept = contents(tmp_path / "home")
    assert any("block_of_runs" in name for name in kept)
    jax.jit(lambda x: x + 1234)(1)
    assert contents(tmp_path / "home") == kept


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cache_that_is_damaged_or_cannot_be_made_only_costs_time(unset, tmp_path, monkeypatch):
    first = grid(coin, {})
    (program,) = tmp_path.glob("home/swfjax/*block_of_runs*")
    program.write_bytes(program.read_bytes()[:100])
    for home in (tmp_path / "home", program):
        monkeypatch.setenv("XDG_CACHE_HOME", str(home))
        workers._programs.clear()
        assert grid(coin, {}).equals(first)


def test_the_cache_is_never_looked_for_in_the_current_folder(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", ".cache")
    assert cache_folder() == ""


@pytest.mark.slow
def test_a_study_grows_in_a_new_process_without_compiling(tmp_path):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    first, grown = (
        subprocess.check_output(
            [sys.executable, "-c", SCRIPT, seeds], cwd=tmp_path, env=environment
        )
        for seeds in ("8", "32")
    )
    (asked, found), (asked_again, found_again) = (map(int, x.split()) for x in (first, grown))
    assert found == 0 and asked == asked_again == found_again >= 2
