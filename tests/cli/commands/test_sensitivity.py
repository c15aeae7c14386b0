"""`swfjax sensitivity`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from swfjax.cli import sensitivity_files
from swfjax.cli.main import run

MEANS = {"$a$": 0.2, "b": 0.5, "c": 0.8}


def best_welfare(q):
    """The closed form, for equal weights and k = 1."""
    means = np.array(list(MEANS.values()))
    shares = means ** (q / (1 - q))
    return np.mean((means * shares / shares.sum()) ** q) ** (1 / q)


@pytest.fixture
def table(tmp_path):
    rows = [(name, mean + noise) for name, mean in MEANS.items() for noise in (-0.1, 0.1)]
    pd.DataFrame(rows, columns=["individual", "utility"]).to_csv(tmp_path / "t.csv", index=False)
    return str(tmp_path / "t.csv")


@pytest.mark.slow
def test_it_writes_true_slopes(table, tmp_path, capsys):
    out = tmp_path / "out"
    flags = ["--q", "0.5,-2", "--learner", "ucb", "--horizon", "60", "--out", str(out)]
    assert run(["sensitivity", table, *flags]) == 0
    printed = capsys.readouterr().out
    found, results = pd.read_csv(out / "sensitivity.csv"), xr.load_dataset(out / "results.nc")
    slopes = [(best_welfare(q + 1e-5) - best_welfare(q - 1e-5)) / 2e-5 for q in (-2, 0.5)]
    np.testing.assert_allclose(found.best, [best_welfare(-2), best_welfare(0.5)], rtol=1e-5)
    np.testing.assert_allclose(found.best_slope, slopes, rtol=1e-3)
    runs = results.isel(round=-1).mean("seed").squeeze()
    np.testing.assert_allclose(found.attained, found.best - runs.regret / 60, rtol=1e-5)
    np.testing.assert_allclose(found.slope, found.best_slope - runs.regret_slope / 60, rtol=1e-4)
    rise = f"rises by {10 * slopes[1] / best_welfare(0.5):.2g}%"
    assert f"most at 0.5: there the best welfare {rise}" in printed
    assert (out / "sensitivity.png").read_bytes().startswith(b"\x89PNG")

    assert (abs(found.difference - found.slope) < 3 * found.difference_error).all()

    results["regret_slope"] *= np.nan  # as for a learner whose derivative is refused
    sensitivity_files.show(results, out, "a table", None, None)
    assert capsys.readouterr().out.splitlines()[3].split()[-3:-1] == ["attained", "difference"]


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--q -inf,0", "finite --q below 1"),
        ("--q 1", "finite --q below 1"),
        ("--welfare kolm --q -1,0", "finite --q below 0"),
        ("--welfare gini", "'gini' is not one of"),
        ("--seeds 1", "at least 2"),
        ("--weights uniform,linear", "one name or file"),
        ("--out .", "sensitivity.csv would be overwritten"),
    ],
)
def test_bad_input_is_refused_before_any_work(flags, reason, table, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sensitivity.csv").write_text("mine")
    assert run(["sensitivity", table, *flags.split()]) != 0
    assert reason in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["sensitivity.csv", "t.csv"]
    assert (tmp_path / "sensitivity.csv").read_text() == "mine"
