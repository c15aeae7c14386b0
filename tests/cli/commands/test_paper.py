"""`swfjax paper`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from swfjax.cli.main import run
from swfjax.experiments import paper_study as study


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_paper_writes_six_figures_and_its_verdicts(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        study, "QUICK", study.Scale(2, 50, {"geometric": 100, "linear": 100}, 100, 24)
    )
    assert run(["paper", "--quick", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed == (tmp_path / "claims.md").read_text("utf-8")
    assert len(list(tmp_path.glob("*.png"))) == 6
    verdicts = pd.read_csv(tmp_path / "claims.csv", index_col="claim").verdict
    assert all(f"| {claim} |" in printed for claim in verdicts.index)
    # These two are theorems, and so hold at any horizon.
    assert verdicts["Regret is zero at k = n"] == "holds"
    assert verdicts["Nash welfare has no regret after warm-up"] == "holds"
    gini = xr.load_dataset(tmp_path / "gini-grid/results.nc")
    assert np.isnan(gini.q).all()
    assert (gini.weight.diff("individual") < 0).all()

    assert run(["paper", "--out", str(tmp_path)]) == 1
    assert "wpm-grid are not what this call computes" in capsys.readouterr().err
