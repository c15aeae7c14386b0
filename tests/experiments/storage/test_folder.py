import errno
import itertools
import json
import os
import shutil
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.executors import Counting, Eager
from experiments.stored_sweeps import interrupted, read_only

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.experiments import plot_regret, summarise
from swfjax.experiments.storage.folder import Folder, locked
from swfjax.experiments.sweeping import blocks

STORED = Path(__file__).with_name("format_1.nc")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def stop_at_write(number, error, small, out):
    """Run a sweep whose n-th write fails. The first is its description, the last its results."""
    calls = iter(range(1, 100))

    def fsync(_):
        if next(calls) == number:
            raise error

    with pytest.MonkeyPatch.context() as patch, pytest.raises(type(error)) as raised:
        patch.setattr(os, "fsync", fsync)
        sj.sweep(**small, out=out)
    return raised.value


def test_results_open_with_plain_xarray_and_record_their_origin(small, results, tmp_path):
    names = ["007", "Zoë", "=1+1", "東京", "NA", "a b"]
    returned = sj.sweep(**small, individuals=names, out=tmp_path)
    with xr.open_dataset(tmp_path / "results.nc") as opened:
        xr.testing.assert_identical(opened, returned)
    assert list(contents(tmp_path)) == ["results.nc"]
    assert returned.individual.values.tolist() == names
    np.testing.assert_array_equal(returned.regret, results.regret)
    assert returned.attrs["format_version"] == 1
    assert returned.attrs["jax_version"] == jax.__version__
    assert (returned.attrs["precision"], returned.attrs["device"]) == ("float32", "cpu")
    configuration = json.loads(returned.attrs["configuration"])
    assert configuration["q"] == ["-inf", -2, 0.5]
    assert configuration["population"]["Bernoulli"]["means"][0] == pytest.approx(0.3)


def test_computing_and_storing_results_holds_two_copies_of_them_at_most(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "compute", lambda *_: {"x": np.ones((200, 1000), np.float32)})
    tracemalloc.start()
    results = sj.experiments.grid(
        lambda key: {"x": np.ones(1000)},
        {},
        seeds=4000,
        block_size=200,
        executor=Eager(),
        out=tmp_path,
    )
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert results.x.sum() == 4e6
    assert peak < 2.5 * results.nbytes


def test_a_finished_sweep_is_loaded_and_not_run(small, results, tmp_path):
    sj.sweep(**small, out=tmp_path)
    with Counting() as executor:
        xr.testing.assert_identical(sj.sweep(**small, out=tmp_path, executor=executor), results)
    assert executor.blocks == 0


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(("write", "remaining"), [(1, 9), (2, 9), (6, 5), (11, 0)])
def test_resuming_computes_only_what_is_missing(small, results, tmp_path, error, write, remaining):
    raised = stop_at_write(write, error, small, tmp_path)
    assert isinstance(raised, KeyboardInterrupt) or str(tmp_path) in raised.filename
    assert not any(name.endswith((".nc", ".partial")) for name in contents(tmp_path))
    with Counting() as executor:
        resumed = sj.sweep(**small, out=tmp_path, executor=executor)
    assert executor.blocks == remaining
    xr.testing.assert_identical(resumed, results)


def test_damaged_blocks_are_computed_again(small, results, tmp_path):
    stop_at_write(11, KeyboardInterrupt(), small, tmp_path)
    empty, cut, hidden, short, retyped, *_ = sorted(tmp_path.glob("*/*.npz"))
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:300])
    np.savez(hidden, **{name: x for name, x in np.load(hidden).items() if name != "regret"})
    for path, change in [(short, lambda x: x[:, :1]), (retyped, lambda x: x.view(np.int32))]:
        arrays = dict(np.load(path))
        np.savez(path, **arrays | {"regret": change(arrays["regret"])})
    with Counting() as executor:
        xr.testing.assert_identical(sj.sweep(**small, out=tmp_path, executor=executor), results)
    assert executor.blocks == 5


@pytest.mark.slow
def test_no_flipped_byte_of_a_block_changes_a_result(tmp_path, monkeypatch):
    def run(key):
        return {"x": jax.random.normal(key, (3,)), "y": jax.random.bernoulli(key)}

    def try_every_flip(folder):
        (path,) = tmp_path.glob("*/*.npz")
        content, (sound,) = path.read_bytes(), stored_runs(folder)
        for place, bit in itertools.product(range(len(content)), (1, 16)):
            path.write_bytes(content[:place] + bytes([content[place] ^ bit]) + content[place + 1 :])
            found = [each[1] for each in stored_runs(folder)]
            assert all(each.identical(sound[1]) for each in found), place
            were_used.append(bool(found))
        raise KeyboardInterrupt

    were_used, stored_runs = [], Folder.stored_runs
    with interrupted(blocks=1):
        sj.experiments.grid(run, {}, seeds=2, block_size=2, out=tmp_path)
    monkeypatch.setattr(Folder, "stored_runs", try_every_flip)
    with pytest.raises(KeyboardInterrupt):
        sj.experiments.grid(run, {}, seeds=2, block_size=2, out=tmp_path)
    assert 0 < np.mean(were_used) < 0.5  # dates and the like are harmless


@pytest.mark.filterwarnings("ignore:`delta` cannot reach")
@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"k": [1, 2]}, r"k: \[1, 3\] there, \[1, 2\] here.*list all that it has"),
        ({"k": [1, 2, 3], "horizon": 61}, "horizon: 60 there, 61 here"),
        ({"weights": {"geometric": np.arange(6)}}, "weight_vectors"),
        ({"horizon": 61}, "horizon: 60 there, 61 here"),
        ({"learner": "greedy"}, "learner"),
        ({"oracle": "sort"}, "oracle"),
        ({"serving": "even"}, "serving"),
        ({"learner": {"ucb": sj.learners.UCB(sj.confidence.Stitched(0.2))}}, "learner"),
        ({"weights": {"uniform": np.ones(6), "geometric": np.arange(6)}}, "weight_vectors"),
        ({"population": sj.populations.Bernoulli(np.full(6, 0.5))}, "population"),
    ],
)
def test_a_different_experiment_is_refused(small, tmp_path, finished, change, named):
    if finished:
        sj.sweep(**small, out=tmp_path)
    else:
        stop_at_write(5, KeyboardInterrupt(), small, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different experiment .*{named}"):
        sj.sweep(**small | change, out=tmp_path)
    assert contents(tmp_path) == before


def test_blocks_of_another_precision_size_or_device_are_not_mixed_in(small, tmp_path, monkeypatch):
    stop_at_write(5, KeyboardInterrupt(), small, tmp_path)
    before = contents(tmp_path)
    with enable_x64(), pytest.raises(ValueError, match='precision: "float32" there'):
        sj.sweep(**small, out=tmp_path)
    with pytest.raises(ValueError, match=r'block_sizes: {"ucb": 8} there, {"ucb": 4} here'):
        sj.sweep(**small | {"block_size": 4}, out=tmp_path)
    elsewhere = blocks.environment() | {"device": "A100"}
    monkeypatch.setattr(blocks, "environment", lambda: elsewhere)
    with pytest.raises(ValueError, match='device: "cpu" there, "A100" here'):
        sj.sweep(**small, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_block_size_binds_only_once_a_block_has_finished(small, results, tmp_path):
    def out_of_memory(*_):
        raise MemoryError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(blocks, "compute", out_of_memory)
        sj.sweep(**small | {"block_size": 72}, out=tmp_path)
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)


@pytest.mark.parametrize("content", [b"", b"my notes", b"CDF\x02\x00", "foreign"])
def test_someone_elses_results_file_is_left_alone(small, tmp_path, content):
    if content == "foreign":
        content = bytes(xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(engine="scipy"))
    (tmp_path / "results.nc").write_bytes(content)
    with pytest.raises(ValueError, match="not a sweep's result"):
        sj.sweep(**small, out=tmp_path)
    assert contents(tmp_path) == {"results.nc": content}


def test_a_folder_in_use_is_refused(small, tmp_path):
    with locked(tmp_path), pytest.raises(OSError, match="another sweep is running"):
        sj.sweep(**small, out=tmp_path)
    assert contents(tmp_path) == {}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_stale_lock_is_named(small, results, tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with locked(tmp_path):
        (lock,) = tmp_path.iterdir()
        with pytest.raises(OSError, match=f"another sweep is running.* remove {lock}$"):
            sj.sweep(**small, out=tmp_path)
    lock.touch()  # as a killed process leaves it
    with pytest.raises(OSError, match=f"killed there: if so, remove {lock}$"):
        sj.sweep(**small, out=tmp_path)
    lock.unlink()
    xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)
    assert not lock.exists()


def test_a_result_stored_in_format_1_still_serves(small, tmp_path):
    stored = xr.load_dataset(STORED)
    assert stored.attrs["format_version"] == 1
    assert stored.regret.dims == ("learner", "weights", "delta", "q", "k", "seed", "round")
    assert stored.q.values.tolist() == [-np.inf, -2]
    assert stored.covered.dtype == bool
    assert (stored.counts.sum("individual") == 200 * stored.k).all()
    table = summarise(stored)
    np.testing.assert_allclose(table.regret, stored.regret[..., -1].mean("seed").values.flat, 1e-6)
    assert {"coverage", "error_rate", "power"} <= set(table)
    assert len(plot_regret(stored).axes) == 2

    shutil.copy(STORED, tmp_path / "results.nc")
    grid = {"q": [-np.inf, -2], "k": [1, 3], "seeds": 2, "horizon": 200, "rounds": [20]}
    again = sj.sweep(small["population"], **grid, monitor="range", threshold=0.05, out=tmp_path)
    xr.testing.assert_identical(again, stored)


def test_a_finished_sweep_opens_from_a_folder_that_cannot_be_written(small, results, tmp_path):
    sj.sweep(**small, out=tmp_path)
    (tmp_path / "results.blocks").mkdir()  # as if it had been stopped while tidying up
    with read_only(tmp_path):
        xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)
        with pytest.raises(ValueError, match="different experiment"):
            sj.sweep(**small | {"horizon": 61}, out=tmp_path)
        with pytest.raises(OSError, match="Read-only file system"):
            sj.sweep(**small, out=tmp_path / "new")
    assert (tmp_path / "results.blocks").exists()
