"""A stored study grows, gives back a part of itself, and survives a stop at any write."""

import json
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.executors import Counting
from experiments.stored_sweeps import STORED, interrupted, study
from released import record

import swfjax as sj
from swfjax.experiments.storage.configuration import describe, listed_labels
from swfjax.experiments.sweeping import blocks

FEWER = {"weights": "geometric", "q": [0.5, -2], "seeds": [2, 1]}  # 16 of the 72 runs


def counted(**arguments):
    with Counting(1) as executor:
        return sj.sweep(**arguments, executor=executor), executor.blocks


def test_more_seeds_and_values_compute_only_what_is_missing(small, results, tmp_path):
    assert counted(**small | FEWER, out=tmp_path)[1] == 2
    grown, computed = counted(**small, out=tmp_path)
    assert computed == 7
    xr.testing.assert_identical(grown, results)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)
    assert not (tmp_path / "results.blocks").exists()


def test_a_call_for_fewer_gets_its_part_and_deletes_nothing(small, tmp_path):
    sj.sweep(**small, out=tmp_path)
    before = (tmp_path / "results.nc").read_bytes()
    part, computed = counted(**small | FEWER, out=tmp_path)
    xr.testing.assert_identical(part, sj.sweep(**small | FEWER))
    assert computed == 0
    assert (tmp_path / "results.nc").read_bytes() == before


@pytest.mark.parametrize("writes", [0, 3, 7])
def test_a_stop_while_growing_loses_no_run(small, results, tmp_path, writes):
    first = sj.sweep(**small | FEWER, out=tmp_path)
    with interrupted(blocks=writes):
        sj.sweep(**small, out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), first)
    xr.testing.assert_identical(sj.sweep(**small | FEWER, out=tmp_path), first)
    grown, computed = counted(**small, out=tmp_path)
    assert computed == 7 - writes
    xr.testing.assert_identical(grown, results)


def test_an_unfinished_study_gives_a_part_of_itself_and_then_grows(small, results, tmp_path):
    with interrupted(blocks=3):  # the runs of the uniform weights, with two seeds
        sj.sweep(**small | {"seeds": 2}, workers=1, out=tmp_path)
    part, computed = counted(**small | {"seeds": 1}, out=tmp_path)
    assert computed == 2
    xr.testing.assert_equal(part, results.isel(seed=[0]))
    grown, computed = counted(**small, out=tmp_path)
    assert computed == 5  # for 72 - 24 - 12 runs
    xr.testing.assert_identical(grown, results)


def test_a_study_that_stored_nothing_does_not_bind_the_next(small, results, tmp_path):
    with interrupted(blocks=0):
        sj.sweep(**small | FEWER | {"seeds": 500}, out=tmp_path)
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)
    assert not (tmp_path / "results.blocks").exists()


def test_a_value_that_differs_in_its_last_bit_is_the_stored_one(small, tmp_path):
    sj.sweep(**small | {"q": [-np.inf, -0.3, 0.3], "k": 1}, out=tmp_path)
    assert counted(**small | {"q": [0.1 + 0.2, -0.1 - 0.2], "k": 1}, out=tmp_path)[1] == 0


def test_a_stop_while_tidying_up_does_not_hinder_growth(small, results, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", lambda _: None)
        sj.sweep(**small | FEWER, out=tmp_path)
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)


@pytest.fixture
def made_up(monkeypatch):
    """New runs have a regret of -1, and need no compilation."""

    def compute(setting, static, order):
        runs, n = len(order.cells["seed"]), len(setting.population.means)
        return {
            "regret": np.full((runs, len(setting.rounds)), -1, np.float32),
            "counts": np.zeros((runs, n), np.int32),
            "optimal_welfare": np.zeros(runs, np.float32),
        }

    monkeypatch.setattr(blocks, "compute", compute)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "call"),
    [
        (STORED / "finished", lambda out: sj.sweep(**study(), out=out)),
        (record.HERE / "0.2.0/sweep", record.even_sweep),
        (record.HERE / "0.3.0/sweep", record.tracking_sweep),
    ],
    ids=["0.1.0", "0.2.0", "0.3.0"],
)
def test_the_folder_of_each_release_grows(folder, call, tmp_path, made_up, monkeypatch):
    def with_more(population, **given):
        more = {"seeds": 4, "q": [-1, *given["q"]], "learner": {"new": "ucb", **given["learner"]}}
        return sweep(population, **given | more)

    sweep, stored = sj.sweep, xr.load_dataset(folder / "results.nc")
    monkeypatch.setattr("swfjax.experiments.sweep", with_more)
    grown = call(shutil.copytree(folder, tmp_path / "sweep"))
    xr.testing.assert_equal(grown.sel({dim: stored[dim] for dim in stored.dims}), stored)
    assert (grown.regret == -1).sum() == grown.regret.size - stored.regret.size
    assert grown.attrs["swfjax_version"].startswith(stored.attrs["swfjax_version"])


def test_growth_keeps_its_program_unless_another_block_size_is_much_faster(tmp_path, made_up):
    def size(seeds, out):
        results = sj.sweep(
            sj.populations.Bernoulli([0.5] * 50), k=1, seeds=seeds, horizon=1, out=out
        )
        return json.loads(results.attrs["block_sizes"])["ucb"]

    assert size(8, tmp_path) == size(10, tmp_path) != size(10, None)
    assert size(1000, tmp_path) >= 32


def test_axes_too_long_to_list_in_the_record_grow_and_shrink_too(tmp_path, made_up):
    weights = {str(i): np.arange(1.0, 601) + i for i in range(3)}
    grid = {"population": sj.populations.Bernoulli([0.5] * 600), "k": 1, "horizon": 1}
    grid |= {"block_size": 4000, "out": tmp_path}
    sj.sweep(**grid, weights=weights, seeds=1200)
    del weights["0"]
    assert sj.sweep(**grid, weights=weights, seeds=1100).regret.size == 2200
    with pytest.raises(ValueError, match="weight_vectors: changed"):
        sj.sweep(**grid, weights=weights | {"1": weights["2"]}, seeds=1100)


def test_an_old_sweep_of_over_a_thousand_seeds_is_recognised_from_their_digest():
    stored = json.loads((STORED / "unfinished/results.blocks/experiment.json").read_text())
    for seeds, asked in [(np.arange(1500), [0]), (np.arange(5, 1500), np.arange(5, 1500))]:
        configuration = stored["configuration"] | {"seeds": describe(seeds)}
        call = SimpleNamespace(labels={"seed": asked})
        assert listed_labels(configuration, call)["seed"] == seeds.tolist()


def test_a_grid_grows_by_a_label_with_longer_results(tmp_path):
    def run(key, scale, n):
        return {"draws": scale * jax.random.normal(key, (n,)), "places": np.arange(n)}

    few, more = {"scale": [2], "n": {"b": 2}}, {"scale": [1, 2], "n": {"a": 3, "b": 2}}
    options = {"seeds": 2, "block_size": 2}
    first = sj.experiments.grid(run, few, **options, out=tmp_path)
    with Counting() as executor:
        grown = sj.experiments.grid(run, more, **options, executor=executor, out=tmp_path)
    assert executor.blocks == 3
    xr.testing.assert_identical(
        grown.drop_attrs(), sj.experiments.grid(run, more, **options).drop_attrs()
    )
    xr.testing.assert_equal(grown.sel(scale=[2], n=["b"], draws_0=[0, 1], places_0=[0, 1]), first)
    for changed, named in [({"n": {"b": 4}}, "axis n"), ({"m": {"b": 2}}, "axes")]:
        with pytest.raises(ValueError, match=f"different experiment .*{named}"):
            sj.experiments.grid(run, {"scale": [2], **changed}, **options, out=tmp_path)
