import jax
import numpy as np
import pytest

import swfjax as sj
from swfjax.experiments import run_sweep, workers


@pytest.fixture(scope="session")
def small():
    """72 runs in nine blocks. Tests vary it without changing shapes, and so share a compilation."""
    return {
        "population": sj.populations.Bernoulli(np.linspace(0.3, 0.8, 6)),
        "weights": ["uniform", "geometric"],
        "delta": [0.1, 0.01],
        "q": [-np.inf, -2, 0.5],
        "k": [1, 3],
        "seeds": 3,
        "horizon": 60,
        "rounds": [10, 30],
        "block_size": 8,
    }


@pytest.fixture(scope="session")
def results(small):
    return sj.sweep(**small, workers=1)


@pytest.fixture
def recorded(monkeypatch):
    """The setting and the axes that a sweep hands to `grid`."""
    monkeypatch.setattr(run_sweep, "grid", lambda run, axes, **_: (run.shared[0], axes))
    return sj.sweep


@pytest.fixture
def made_up(monkeypatch):
    """Every result of a new run is -1, and nothing is compiled for it."""

    def compute(batched, arrays, cells):
        shapes = jax.eval_shape(batched.function, arrays, cells)
        return {name: np.full(each.shape, -1).astype(each.dtype) for name, each in shapes.items()}

    monkeypatch.setattr(workers, "compute", compute)
    monkeypatch.setattr(workers, "bytes_needed", lambda *_: 0)
