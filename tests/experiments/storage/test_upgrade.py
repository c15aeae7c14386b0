"""Folders that swfjax 0.1.0 wrote, which `stored_sweeps.py` describes."""

import inspect
import json
import shutil

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.stored_sweeps import STORED, every_part, study

import swfjax as sj
from swfjax.experiments.storage.configuration import IDENTITIES, describe, differences
from swfjax.experiments.sweeping import blocks

BEGUN = json.loads((STORED / "begun.json").read_text())


class Accepted(Exception):
    """Raised in place of computing a block."""


@pytest.fixture
def no_computing(monkeypatch):
    def refuse(*_):
        raise Accepted

    monkeypatch.setattr(blocks, "compute", refuse)


def begin(folder, name):
    (folder / "results.blocks").mkdir()
    (folder / "results.blocks/experiment.json").write_text(json.dumps(BEGUN[name]))


@pytest.mark.slow
def test_an_unfinished_sweep_keeps_its_blocks_and_records_both_versions(tmp_path, monkeypatch):
    computed, compute = [], blocks.compute
    monkeypatch.setattr(blocks, "compute", lambda *args: computed.append(args) or compute(*args))
    folder = shutil.copytree(STORED / "unfinished", tmp_path / "sweep")
    resumed = sj.sweep(**study(), out=folder)

    (last,) = computed
    assert last[-1].cells["seed"].tolist() == [1, 2, 2, 2, 2]
    assert json.loads(resumed.attrs["block_sizes"]) == {"mine": 5, "paper": 5}
    assert resumed.attrs["swfjax_version"] == f"0.1.0, {sj.__version__}"
    assert set(resumed.attrs["jax_version"].split(", ")) == {"0.10.2", jax.__version__}
    finished = xr.load_dataset(STORED / "finished/results.nc")
    xr.testing.assert_allclose(resumed, finished, rtol=1e-4)
    now, then = (each.regret.values.reshape(24, -1)[:22] for each in (resumed, finished))
    np.testing.assert_array_equal(now, then)
    xr.testing.assert_identical(sj.sweep(**study(), out=folder), resumed)


@pytest.mark.slow
def test_an_old_block_with_a_hidden_array_is_computed_again(tmp_path):
    folder = shutil.copytree(STORED / "unfinished", tmp_path / "sweep")
    path = folder / "results.blocks/000001.npz"
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\1\2") + 33] ^= 1  # the first entry's comment swallows the others
    path.write_bytes(content)
    assert len(np.load(path)) == 1
    finished = xr.load_dataset(STORED / "finished/results.nc")
    xr.testing.assert_allclose(sj.sweep(**study(), out=folder), finished, rtol=1e-4)


def test_a_finished_sweep_loads(tmp_path, no_computing):
    folder = shutil.copytree(STORED / "finished", tmp_path / "sweep")
    loaded = sj.sweep(**study(), out=folder)
    xr.testing.assert_identical(loaded, xr.load_dataset(STORED / "finished/results.nc"))


@pytest.mark.parametrize("name", BEGUN)
def test_every_part_is_recognised(name, tmp_path, no_computing):
    begin(tmp_path, name)
    with pytest.raises(Accepted):
        sj.sweep(**every_part()[name], out=tmp_path)


@pytest.mark.parametrize(
    "population", [{"a": [1, 2], "b": 3}, {"a": [1, 2.001], "b": 3, "exact": True}]
)
def test_another_beta_is_still_another_experiment(population, tmp_path, no_computing):
    begin(tmp_path, "exact beta")
    with pytest.raises(ValueError, match=r"different experiment \(population: changed\)"):
        sj.sweep(sj.populations.Beta(**population), k=1, out=tmp_path)


def grid_of(size, digest):
    return {"Betting": {"_candidates": {"shape": [size], "sha256": digest}}}


@pytest.mark.parametrize(
    ("name", "stored", "same", "other"),
    [
        ("population", *({"Beta": {"_table": table}} for table in ("digest", "another", None))),
        ("monitor", grid_of(2000, "digest"), grid_of(2000, "another"), grid_of(3000, "digest")),
        ("weight_vectors", [[0.9**40]], [[0.9**40 + 2e-18]], [[0.9**40 + 1e-12]]),
        ("policy", [0.75], [0.75 + 2**-24], [0.75 + 2**-18]),
        ("welfare_of_means", "0.12345", "0.12346", "0.12355"),
        ("learner", {"a": 1, "b": 2}, {"a": 1, "b": 2}, {"b": 2, "a": 1}),
    ],
)
def test_only_last_bits_are_forgiven(name, stored, same, other):
    assert differences({name: stored}, {name: same}) == ""
    assert differences({name: stored}, {name: other}).startswith(name)


def test_a_built_in_part_is_known_by_what_its_identity_states():
    class Renamed(sj.populations.Bernoulli):
        _cache: float

    part = sj.populations.Bernoulli([0.5])
    renamed = object.__new__(Renamed)._set(means=part.means, _cache=1.0)
    assert describe(part._set(_cache=1.0)) == {"Bernoulli": {"means": [0.5]}}
    assert list(describe(renamed).values()) == [{"means": [0.5], "_cache": 1.0}]


@pytest.mark.parametrize("kind", IDENTITIES, ids=lambda kind: kind.__name__)
def test_no_public_field_of_a_built_in_part_is_missing_from_its_identity(kind):
    public = {name for name in inspect.get_annotations(kind) if not name.startswith("_")}
    assert public <= set(IDENTITIES[kind].values())
