"""Programs and folders from each release keep working. `record.py` wrote the pins under it."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from released import record

import swfjax as sj

# Each release, with the call that made its finished sweep.
RELEASES = {
    "0.1.0": record.stored_sweep,
    "0.2.0": record.even_sweep,
    "0.3.0": record.tracking_sweep,
}


def pinned(release, kind):
    return json.loads((record.HERE / release / f"{kind}.json").read_text())


@pytest.mark.parametrize(
    ("name", "then"),
    [
        pytest.param(name, then, id=f"{release} {name}")
        for release in RELEASES
        for name, then in pinned(release, "names").items()
    ],
)
def test_a_released_name_takes_the_same_calls(name, then):
    now = record.offer(name)
    assert now["fields"] == then["fields"]
    assert set(then["members"]) <= set(now["members"])

    def positional(parameters):
        return [each for each in parameters if each[1] != "KEYWORD_ONLY"]

    old = positional(then["parameters"])
    assert positional(now["parameters"])[: len(old)] == old
    defaults = {parameter: default for parameter, _, default in now["parameters"]}
    for parameter, _, default in then["parameters"]:
        # A report chooses its sequence from the log, and every released choice is still taken.
        if (name, parameter) != ("tables.report", "confidence"):
            assert defaults[parameter] == default
        del defaults[parameter]
    assert None not in defaults.values(), "a new parameter needs a default"


@pytest.mark.parametrize("release", RELEASES)
def test_released_flags_remain(release):
    now = record.flags()
    for command, flags in pinned(release, "flags").items():
        assert set(flags) <= set(now[command])


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("draws", "paper") else pytest.param(name, marks=pytest.mark.slow)
        for name in record.SEEDED
    ],
)
def test_a_seed_gives_the_released_results(name):
    now = record.SEEDED[name]()
    released = [results[name] for each in RELEASES if name in (results := pinned(each, "results"))]
    assert released
    for found in released:
        for part, then in found.items():
            # A run's slope is an estimate, whose rule may improve. Its values and draws may not.
            share = 0.01 if part == "slope" else 1e-4
            np.testing.assert_allclose(
                np.asarray(now[part], float), then, share, 2e-6, err_msg=part
            )


@pytest.mark.parametrize(("release", "sweep"), RELEASES.items(), ids=list(RELEASES))
def test_a_stored_sweep_loads_whole_and_unchanged(release, sweep, tmp_path):
    folder = shutil.copytree(record.HERE / release / "sweep", tmp_path / "sweep")
    stored = (folder / "results.nc").read_bytes()
    xr.testing.assert_identical(sweep(folder), xr.load_dataset(folder / "results.nc"))
    assert (folder / "results.nc").read_bytes() == stored


@pytest.mark.slow
@pytest.mark.parametrize(("release", "sweep"), RELEASES.items(), ids=list(RELEASES))
def test_a_stored_sweep_is_what_the_same_call_computes(release, sweep):
    stored = xr.load_dataset(record.HERE / release / "sweep" / "results.nc")
    # Under Nash welfare regret is 0, so what was stored of it is rounding error.
    xr.testing.assert_allclose(sweep(None), stored, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_an_unfinished_sweep_resumes_to_the_finished_one(release, tmp_path):
    folder = shutil.copytree(record.HERE / release / "unfinished", tmp_path / "sweep")
    assert len(list(folder.glob("results.blocks/*.npz"))) == 3
    finished = xr.load_dataset(record.HERE / release / "sweep" / "results.nc")
    resumed = RELEASES[release](folder)
    xr.testing.assert_allclose(resumed, finished, rtol=1e-4, atol=1e-7)
    np.testing.assert_array_equal(resumed.regret[0], finished.regret[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned("0.3.0", "begun"))
def test_a_sweep_that_was_begun_with_any_part_is_the_same_experiment(name, tmp_path):
    (tmp_path / "results.blocks").mkdir()
    description = json.dumps(pinned("0.3.0", "begun")[name])
    (tmp_path / "results.blocks/experiment.json").write_text(description)
    results = sj.sweep(**record.every_part()[name], seeds=1, horizon=2, out=tmp_path)
    assert np.isfinite(results.regret).all()
