import errno
import itertools
import json
import os
import tracemalloc

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.disks import contents, interrupted, read_only
from experiments.executors import Counting, Eager

import swfjax as sj
from swfjax.experiments import workers
from swfjax.experiments.folder import Folder, locked


def stop_at_write(number, error, small, out):
    """Run a sweep whose n-th write fails. The tenth and last is of its results."""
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
    assert returned.attrs["format_version"] == 3
    assert returned.attrs["jax_version"] == jax.__version__
    assert (returned.attrs["precision"], returned.attrs["device"]) == ("float32", "cpu")
    assert json.loads(returned.attrs["configuration"])["horizon"] == 60


def test_computing_and_storing_results_holds_three_copies_of_them_at_most(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "compute", lambda *_: {"x": np.ones((200, 1000), np.float32)})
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
    assert peak < 3.2 * results.nbytes  # to_netcdf makes two of them


def test_a_finished_sweep_is_loaded_and_not_run(small, results, tmp_path):
    sj.sweep(**small, out=tmp_path)
    with Counting() as executor:
        xr.testing.assert_identical(sj.sweep(**small, out=tmp_path, executor=executor), results)
    assert executor.blocks == 0


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(("write", "remaining"), [(1, 9), (5, 5), (10, 0)])
def test_resuming_computes_only_what_is_missing(small, results, tmp_path, error, write, remaining):
    raised = stop_at_write(write, error, small, tmp_path)
    assert isinstance(raised, KeyboardInterrupt) or str(tmp_path) in raised.filename
    assert not any(name.endswith(".nc") or ".partial" in name for name in contents(tmp_path))
    with Counting() as executor:
        resumed = sj.sweep(**small, out=tmp_path, executor=executor)
    assert executor.blocks == remaining
    xr.testing.assert_identical(resumed, results)


def test_damaged_blocks_are_computed_again(small, results, tmp_path):
    stop_at_write(10, KeyboardInterrupt(), small, tmp_path)
    empty, cut, hidden, short, retyped, *_ = sorted(tmp_path.glob("*/*.npz"))
    empty.write_bytes(b"")
    cut.write_bytes(cut.read_bytes()[:300])
    np.savez(hidden, *list(np.load(hidden).values())[:-1])
    for path, change in [(short, lambda x: x[:, :1]), (retyped, lambda x: x.view(np.int32))]:
        *others, regret = np.load(path).values()
        np.savez(path, *others, change(regret))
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
            found = stored_runs(folder)
            np.testing.assert_equal(found, [sound] * len(found), err_msg=place)
            were_used.append(bool(found))
        raise KeyboardInterrupt

    were_used, stored_runs = [], Folder.stored
    with interrupted(writes=1):
        sj.experiments.grid(run, {}, seeds=2, block_size=2, out=tmp_path)
    monkeypatch.setattr(Folder, "stored", try_every_flip)
    with pytest.raises(KeyboardInterrupt):
        sj.experiments.grid(run, {}, seeds=2, block_size=2, out=tmp_path)
    assert 0 < np.mean(were_used) < 0.5  # dates and the like are harmless


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"horizon": 61}, "learner ucb"),
        ({"weights": {"uniform": np.arange(6), "geometric": "geometric"}}, "weights uniform"),
        ({"serving": "even"}, "learner ucb"),
        ({"learner": {"ucb": "greedy"}}, "learner ucb"),
        ({"individuals": list("abcdef")}, "learner ucb"),
        ({"population": sj.populations.Bernoulli(np.full(6, 0.5))}, "learner ucb"),
    ],
)
def test_a_different_experiment_is_refused(small, tmp_path, finished, change, named):
    if finished:
        sj.sweep(**small, out=tmp_path)
    else:
        stop_at_write(5, KeyboardInterrupt(), small, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=rf"not what this call computes \({named}\)"):
        sj.sweep(**small | change, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("change", [{"k": [1, 2]}, {"learner": "greedy"}])
def test_a_table_with_holes_is_refused(small, tmp_path, change):
    sj.sweep(**small, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=r"also holds \{'(k': \[3|learner': \['ucb')\]\}"):
        sj.sweep(**small | change, out=tmp_path)
    assert contents(tmp_path) == before


def test_a_study_resumes_with_the_block_size_that_it_began_with(small, results, tmp_path):
    stop_at_write(5, KeyboardInterrupt(), small | {"block_size": 10}, tmp_path)
    resumed = sj.sweep(**small | {"block_size": None}, out=tmp_path)
    assert resumed.attrs["block_sizes"] == '{"ucb": 10}'


def test_a_later_format_is_left_alone(small, results, tmp_path):
    results.assign_attrs(format_version=4).to_netcdf(tmp_path / "results.nc", engine="scipy")
    with pytest.raises(ValueError, match="format 4, from a later swfjax"):
        sj.sweep(**small, out=tmp_path, stale="recompute")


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


def test_a_finished_sweep_opens_from_a_folder_that_cannot_be_written(small, results, tmp_path):
    sj.sweep(**small, out=tmp_path)
    (tmp_path / "results.blocks").mkdir()  # as if it had been stopped while tidying up
    with read_only(tmp_path):
        xr.testing.assert_identical(sj.sweep(**small, out=tmp_path), results)
        with pytest.raises(ValueError, match="not what this call computes"):
            sj.sweep(**small | {"horizon": 61}, out=tmp_path)
        with pytest.raises(OSError, match="Read-only file system"):
            sj.sweep(**small, out=tmp_path / "new")
    assert (tmp_path / "results.blocks").exists()
