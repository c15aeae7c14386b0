import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from swfjax.experiments.storage.folder import Folder
from swfjax.experiments.storage.netcdf import write_netcdf

TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=6)


@pytest.mark.slow
@settings(max_examples=25)
@given(
    names=st.lists(TEXT, min_size=1, max_size=5, unique=True), note=TEXT, rounds=st.integers(1, 3)
)
def test_xarray_reads_what_it_would_have_written(tmp_path, names, note, rounds):
    values = np.random.default_rng(0).normal(size=(len(names), rounds))
    values[0, 0] = np.nan
    dims = ("name", "round")
    dataset = xr.Dataset(
        {
            "single": (dims, values.astype(np.float32), {"long_name": note}),
            "flags": (dims, values > 0),
            "turned": (dims[::-1], values.T),
            "counts": ("name", np.arange(2 * len(names), dtype=np.int32)[::-2]),
        },
        {"name": np.array(names, object), "round": np.array([-np.inf, 0, 0.1])[:rounds]},
        {"version": 1, "note": note},
    )
    with (tmp_path / "ours.nc").open("wb") as file:
        write_netcdf(dataset, file)
    dataset.to_netcdf(tmp_path / "theirs.nc", engine="scipy")
    ours, theirs = (xr.load_dataset(tmp_path / name) for name in ("ours.nc", "theirs.nc"))
    xr.testing.assert_identical(ours, theirs)
    xr.testing.assert_equal(ours, dataset)
    assert ours.dtypes == dataset.dtypes


def test_writing_results_copies_none_of_them(tmp_path):
    results = xr.Dataset({"regret": (("run", "round"), np.ones((4000, 1000), np.float32))})
    folder = Folder(tmp_path, {})
    folder.begin({})
    tracemalloc.start()
    folder.finish(results)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.1 * results.nbytes
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), results)
