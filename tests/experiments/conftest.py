import json

import numpy as np
import pytest

import swfjax as sj
from swfjax.experiments.sweeping import blocks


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
def recorded(monkeypatch, tmp_path_factory):
    """The configuration that a sweep records, without computing it."""

    def interrupt(*_):
        raise KeyboardInterrupt

    def record(population, **arguments):
        out = tmp_path_factory.mktemp("sweep")
        with pytest.raises(KeyboardInterrupt):
            sj.sweep(population, **arguments, out=out)
        return json.loads(next(out.glob("*/*.json")).read_text())["configuration"]

    monkeypatch.setattr(blocks, "compute", interrupt)
    return record
