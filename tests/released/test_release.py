"""What any release stored opens, resumes and grows. `studies.py` has the calls that made it."""

import hashlib
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from experiments.disks import contents, read_only
from experiments.executors import Counting
from released import studies

from swfjax.experiments import migrations, plot_regret, summarise

# Each finished folder, its call, and the folder in which that call was interrupted.
FOLDERS = {
    "0.1.0/sweep": (studies.first_sweep, None),
    "0.1.0/finished": (studies.sweep_of_two_budgets, "0.1.0/unfinished"),
    "0.2.0/sweep": (studies.even_sweep, "0.2.0/unfinished"),
    "0.3.0/sweep": (studies.tracking_sweep, "0.3.0/unfinished"),
    "0.4.0/sweep": (studies.named_sweep, "0.4.0/unfinished"),
    "0.4.0/grid": (studies.grid_of_runs, "0.4.0/unfinished_grid"),
    "0.4.0/arrays": (studies.grid_of_arrays, "0.4.0/unfinished_arrays"),
    "0.5.0/sweep": (studies.named_sweep, "0.5.0/unfinished"),
    "0.5.0/grid": (studies.grid_of_differences, "0.5.0/unfinished_grid"),
}


def each_of(names):
    quick = ("0.4.0/sweep", "0.4.0/arrays", "0.5.0/sweep")
    cases = [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]
    return pytest.mark.parametrize("name", cases)


def stored(name):
    return xr.load_dataset(studies.HERE / name / "results.nc")


def copy(name, tmp_path):
    return shutil.copytree(studies.HERE / name, tmp_path / "study")


def rows_of(block, name):
    if name in block:
        return block[name]
    return block[f"arr_{1 + json.loads(block['arr_0'].item())['names'].index(name)}"]


def assert_only_new_runs_have_welfare(results, is_old):
    """If `is_old` is None, some runs must be of each kind."""
    names = [name for name in results if name.startswith("welfare")]
    assert bool(names) == ("regret" in results)
    for name in names:
        is_unknown = results[name].isnull().all("round")
        assert is_unknown.any() and not is_unknown.all()
        assert is_old is None or (is_unknown == is_old).all()
        assert (results[name].notnull() == (results.regret.notnull() & ~is_unknown)).all()


@pytest.mark.parametrize("name", [*FOLDERS, "0.1.0/monitored", "0.3.0/long_tracking"])
def test_the_results_open_whole_without_their_call(name):
    results = stored(name)
    assert results.attrs["format_version"] == (2 if name.startswith("0.5") else 1)
    assert (summarise(results).seeds == results.sizes["seed"]).all()
    assert "regret" not in results or plot_regret(results).axes


@each_of(FOLDERS)
def test_a_finished_study_is_replayed_once_keeps_its_bits_and_grows(name, tmp_path):
    (call, _), folder, then = FOLDERS[name], copy(name, tmp_path), stored(name)
    for is_first in (True, False):
        with Counting() as executor:
            results = call(out=folder, executor=executor)
        assert bool(executor.blocks) == is_first
        assert set(results) == set(then)
        for variable in then:
            np.testing.assert_array_equal(results[variable], then[variable])
    grown = call(out=folder, seeds=4)
    assert grown.attrs["swfjax_version"].startswith(then.attrs["swfjax_version"])
    assert_only_new_runs_have_welfare(grown, grown.seed.isin(then.seed))
    for variable in then:
        np.testing.assert_array_equal(grown.sel(seed=then.seed)[variable], then[variable])


@each_of(name for name, (_, unfinished) in FOLDERS.items() if unfinished)
def test_an_unfinished_study_keeps_its_blocks_and_resumes_to_the_finished_one(name, tmp_path):
    (call, unfinished), then = FOLDERS[name], stored(name)
    folder = copy(unfinished, tmp_path)
    variable = "regret" if "regret" in then else "draws"
    kept = [row for path in folder.glob("*/*.npz") for row in rows_of(np.load(path), variable)]
    resumed = call(out=folder)
    # Under Nash welfare regret is 0, so what was stored of it is rounding error.
    for each in then:
        np.testing.assert_allclose(resumed[each], then[each], rtol=1e-3, atol=2e-6)
    assert kept and np.isin(np.concatenate(kept), resumed[variable]).all()
    assert resumed.attrs["swfjax_version"].startswith(then.attrs["swfjax_version"])
    assert_only_new_runs_have_welfare(resumed, is_old=None)
    assert list(contents(folder)) == ["results.nc"]


def test_a_grown_study_invents_no_welfare_and_passes_the_next_upgrade(tmp_path):
    folder = copy("0.5.0/sweep", tmp_path)
    grown = studies.named_sweep(out=folder, seeds=4)
    assert summarise(grown).welfare.isna().all() and summarise(grown).regret.notna().all()
    assert summarise(grown.sel(seed=[2, 3])).welfare.notna().all()
    grown.assign_attrs(traced_with="", digests="{}").to_netcdf(
        folder / "results.nc", engine="scipy"
    )
    with Counting() as executor:
        xr.testing.assert_equal(studies.named_sweep(out=folder, seeds=4, executor=executor), grown)
    assert executor.blocks


@pytest.mark.parametrize("name", ["0.4.0/sweep", "0.4.0/unfinished", "0.5.0/sweep"])
@pytest.mark.parametrize(
    "change",
    [{"horizon": 31}, {"weights": {"uniform": np.ones(5), "linear": np.arange(1, 6)}}],
    ids=["horizon", "weights"],
)
def test_another_experiment_is_refused_though_the_folder_has_no_digest(name, change, tmp_path):
    folder = copy(name, tmp_path)
    with pytest.raises(ValueError, match="not what this call computes"):
        studies.named_sweep(out=folder, **change)
    assert contents(folder) == contents(studies.HERE / name)


def test_an_old_folder_that_cannot_be_written_opens(tmp_path):
    folder = copy("0.4.0/sweep", tmp_path)
    with read_only(folder):
        xr.testing.assert_equal(studies.named_sweep(out=folder), stored("0.4.0/sweep"))


@pytest.mark.slow
@pytest.mark.optimised(True)
def test_the_runs_of_a_learner_that_has_changed_are_refused(tmp_path):
    with pytest.raises(
        ValueError, match=r"\(learner tracking\).*load_dataset opens any results.nc"
    ):
        studies.long_tracking_sweep(out=copy("0.3.0/long_tracking", tmp_path))


@pytest.mark.slow
def test_runs_from_before_the_first_releases_draws_open_on_the_users_word(tmp_path):
    folder = copy("0.1.0/monitored", tmp_path)
    with pytest.raises(ValueError, match="not what this call computes"):
        studies.monitored_sweep(out=folder)
    kept = studies.monitored_sweep(out=folder, stale="keep")
    xr.testing.assert_equal(kept, stored("0.1.0/monitored"))


@pytest.mark.slow
def test_an_old_block_with_a_hidden_array_is_computed_again(tmp_path):
    folder = copy("0.1.0/unfinished", tmp_path)
    path = folder / "results.blocks/000001.npz"
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\1\2") + 33] ^= 1  # the first entry's comment swallows the others
    path.write_bytes(content)
    assert len(np.load(path)) == 1
    resumed = studies.sweep_of_two_budgets(out=folder)
    resumed = resumed.drop_vars(["welfare", "warm_up"])
    xr.testing.assert_allclose(resumed, stored("0.1.0/finished"), rtol=1e-3, atol=2e-6)


def test_an_old_sweep_of_over_a_thousand_seeds_is_recognised_from_their_digest():
    for seeds, asked in [(np.arange(1500), [0]), (np.arange(5, 1500), np.arange(5, 1500))]:
        digest = {"shape": [len(seeds)], "sha256": hashlib.sha256(seeds.tobytes()).hexdigest()}
        call = SimpleNamespace(axes={"seed": SimpleNamespace(labels=asked)})
        assert migrations._listed({"seeds": digest}, "seed", call) == seeds.tolist()
