"""Programs and folders from release 0.1.0 keep working. `record.py` wrote the pins under it."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
from released import record


def pinned(name):
    return json.loads((record.HERE / f"{name}.json").read_text())


@pytest.mark.parametrize(("name", "then"), pinned("names").items(), ids=list(pinned("names")))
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


def test_released_flags_remain():
    now = record.flags()
    for command, flags in pinned("flags").items():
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
    for part, then in pinned("results")[name].items():
        np.testing.assert_allclose(np.asarray(now[part], float), then, 1e-4, 2e-6, err_msg=part)


def test_a_stored_sweep_loads_whole_and_unchanged(tmp_path):
    folder = shutil.copytree(record.HERE / "sweep", tmp_path / "sweep")
    stored = (folder / "results.nc").read_bytes()
    xr.testing.assert_identical(record.stored_sweep(folder), xr.load_dataset(folder / "results.nc"))
    assert (folder / "results.nc").read_bytes() == stored


@pytest.mark.slow
def test_a_stored_sweep_is_what_the_same_call_computes():
    stored = xr.load_dataset(record.HERE / "sweep" / "results.nc")
    xr.testing.assert_allclose(record.stored_sweep(None), stored, rtol=1e-4)
