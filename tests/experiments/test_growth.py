"""A stored study grows, gives back a part of itself, and survives a stop at any write."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.disks import interrupted
from experiments.executors import Counting

import swfjax as sj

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
    with interrupted(writes=writes):
        sj.sweep(**small, out=tmp_path)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), first)
    xr.testing.assert_identical(sj.sweep(**small | FEWER, out=tmp_path), first)
    grown, computed = counted(**small, out=tmp_path)
    assert computed == 7 - writes
    xr.testing.assert_identical(grown, results)


def test_an_unfinished_study_gives_a_part_of_itself_and_then_grows(small, results, tmp_path):
    with interrupted(writes=3):  # the runs of the uniform weights, with two seeds
        sj.sweep(**small | {"seeds": 2}, workers=1, out=tmp_path)
    part, computed = counted(**small | {"seeds": 1}, out=tmp_path)
    assert computed == 2
    xr.testing.assert_equal(part, results.isel(seed=[0]))
    grown, computed = counted(**small, out=tmp_path)
    assert computed == 5  # for 72 - 24 - 12 runs
    xr.testing.assert_identical(grown, results)


def test_a_study_that_stored_nothing_does_not_bind_the_next(small, results, tmp_path):
    with interrupted(writes=0):
        sj.sweep(**small | FEWER | {"seeds": 500}, out=tmp_path)
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)
    assert not (tmp_path / "results.blocks").exists()


def test_a_value_that_differs_in_its_last_bit_is_the_stored_one(small, tmp_path):
    sj.sweep(**small | {"q": [-np.inf, -0.3, 0.3], "k": 1}, out=tmp_path)
    assert counted(**small | {"q": [0.1 + 0.2, -0.1 - 0.2], "k": 1}, out=tmp_path)[1] == 0


def test_a_stop_while_tidying_up_does_not_hinder_growth(small, results, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Path, "unlink", lambda *_, **__: None)
        sj.sweep(**small | FEWER, out=tmp_path)
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)


def test_growth_keeps_its_program_unless_another_block_size_is_much_faster(tmp_path, made_up):
    def size(seeds, out):
        results = sj.sweep(
            sj.populations.Bernoulli([0.5] * 50), k=1, seeds=seeds, horizon=1, out=out
        )
        return json.loads(results.attrs["block_sizes"])["ucb"]

    assert size(8, tmp_path) == size(32, tmp_path) != size(32, None)
    assert size(1000, tmp_path) >= 32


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
    part = sj.experiments.grid(run, few, **options, out=tmp_path)
    xr.testing.assert_equal(part, first)
    assert part.places.dtype == first.places.dtype == np.int32
