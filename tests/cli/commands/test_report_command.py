"""`swfjax report`, as an analyst runs it."""

import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from swfjax.cli.main import run

NAMES = ["=SUM(A1)", "007", "José 李", r"$\frac$ 5"]
ROWS = np.arange(240)
UTILITIES = np.random.default_rng(0).uniform(0, 0.2, len(ROWS)) + 0.2 * (1 + ROWS % 4)
LOG = pd.DataFrame({"individual": NAMES * 60, "utility": UTILITIES, "round": 1 + ROWS // 4})


@pytest.fixture
def swfjax(tmp_path, monkeypatch, capsys):
    """Runs a command line beside a log, and returns its output and its messages."""
    monkeypatch.chdir(tmp_path)
    LOG.to_csv("log.csv", index=False)
    LOG.assign(utility=UTILITIES / (1 + (ROWS >= 120))).to_csv("fallen.csv", index=False)

    def swfjax(line, status=0):
        assert run(line.split()) == status
        return capsys.readouterr()

    return swfjax


def listing(folder):
    return {str(path.relative_to(folder)) for path in Path(folder).rglob("[!.]*.*")}


def test_out_has_a_page_plots_and_a_safe_policy_and_never_an_earlier_report_s(swfjax):
    out, err = swfjax("report log.csv --k 2 --target 0.15 --out results")
    assert "The target of 0.15 is met. That was first shown in round" in out
    assert "warning" not in err
    for name in ("bounds", "tradeoff", "chances", "individuals"):
        assert matplotlib.image.imread(f"results/{name}.png").std() > 0
    assert "José 李" in Path("results/report.html").read_text(encoding="utf-8")
    assert "'=SUM(A1)" in Path("results/safe_policy.csv").read_text(encoding="utf-8")

    Path("two.csv").write_text("individual;probability\n=SUM(A1);1\n007;100%\n")
    out, _ = swfjax("report log.csv --k 2 --policy results/safe_policy.csv --policy two.csv --json")
    summary = json.loads(out)
    assert summary["policies"][0]["lower"] == pytest.approx(summary["guaranteed_welfare"])
    assert summary["comparison"] == "first"

    out, _ = swfjax("report fallen.csv --k 2 --out results")
    assert listing("results") == {"report.html", "individuals.png"}
    assert "--since 31" in " ".join(out.split())
    assert "--since 31" in Path("results/report.html").read_text(encoding="utf-8")


def test_out_keeps_every_file_that_it_did_not_leave_as_it_is(swfjax):
    Path("out").mkdir()
    for name in ("safe_policy.csv", "notes.txt"):
        Path("out", name).write_text("mine")
    assert "Moved safe_policy.csv" in swfjax("report fallen.csv --k 2 --out out").err
    edited = Path("out/report.html").read_bytes() + b"<p>Agreed in May.</p>"
    Path("out/report.html").write_bytes(edited)
    swfjax("report fallen.csv --k 2 --out out")
    kept = {"notes.txt", "earlier-1/safe_policy.csv", "earlier-2/report.html"}
    assert listing("out") == {"report.html", "individuals.png", *kept}
    assert Path("out/earlier-1/safe_policy.csv").read_text() == "mine"
    assert Path("out/earlier-2/report.html").read_bytes() == edited


def test_warnings_go_to_standard_error_and_into_the_json(swfjax):
    Path("log.csv").write_bytes(Path("log.csv").read_bytes() + b"007,,61\n")
    out, err = swfjax("report log.csv --k 2 --json")
    summary = json.loads(out)
    assert (summary["outcomes"], summary["pending"]) == (240, 1)
    assert [f"swfjax: warning: {message}" for message in summary["warnings"]] == err.splitlines()
    assert "1 pending outcome" in err


def test_outcomes_of_the_unserved_need_a_choice(swfjax):
    Path("log.csv").write_text("individual,served,utility\nAda,1,0.8\nBo,0,0.2\n")
    assert "--no-baseline" in swfjax("report log.csv --k 1", status=1).err
    assert not json.loads(swfjax("report log.csv --k 1 --json --no-baseline").out)["baseline"]
    out, _ = swfjax("report log.csv --k 1 --json --baseline")
    assert json.loads(out)["individuals"][1]["baseline_mean"] == 0.2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--range 0 0.5", "log.csv, row 4, column 'utility'"),
        ("--range -1 1", "--range 0 2"),
        ("--welfare kolm --q 0.5", "at most 0"),
        ("--policy safe_policy.csv", "would overwrite"),
        ("--since soon", "--since"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(swfjax, flags, message):
    Path("safe_policy.csv").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = swfjax(f"report log.csv --k 1 --out . {flags}", status=1)
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
