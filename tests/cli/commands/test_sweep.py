import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from experiments.disks import read_only
from released.studies import COMMAND, HERE

import swfjax as sj
from swfjax.cli.main import run

# Every sweep here has these shapes, and so shares one compilation.
SHORT = ["--horizon", "50", "--seeds", "4", "--block-size", "8"]
NAMES = ["007", "NA", "=1+1", "Zoë"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    utilities = np.repeat([0.2, 0.4, 0.6, 0.8], 2) + np.tile([-0.1, 0.1], 4)
    table = pd.DataFrame({"individual": np.repeat(NAMES, 2), "utility": utilities})
    table.to_csv("$a^$.csv", index=False)
    table.to_csv("log.csv", index=False)
    return tmp_path


def test_a_sweep_writes_three_files_and_prints_a_table(folder, capsys):
    assert run(["sweep", "$a^$.csv", "--q", "-inf,-2", "--k=1,2", *SHORT, "--out", "out"]) == 0
    printed = capsys.readouterr()
    results = xr.load_dataset("out/results.nc")
    assert results.individual.values.tolist() == NAMES
    np.testing.assert_allclose(results.means, [0.2, 0.4, 0.6, 0.8], rtol=1e-6)
    summary = pd.read_csv("out/summary.csv")
    assert summary.q.tolist() == [-np.inf, -np.inf, -2, -2]
    final = results.regret.sel(round=50).mean("seed").values.ravel()
    np.testing.assert_allclose(summary.regret, final, rtol=1e-5)
    assert (folder / "out/regret.png").read_bytes().startswith(b"\x89PNG")
    shown = [float(line.split()[2]) for line in printed.out.splitlines()[-4:]]
    np.testing.assert_allclose(shown, final, rtol=1e-3)
    assert "16/16" in printed.err


def test_default_folders_keep_experiments_apart_and_are_found_again(folder):
    for q in ("-1", "-2", "-1"):
        assert run(["sweep", "log.csv", f"--q={q}", "--k", "1", *SHORT]) == 0
    assert len(list(folder.glob("results/*/results.nc"))) == 2


def test_a_command_that_the_first_release_left_unfinished_finds_its_folder_and_resumes(folder):
    shutil.copytree(HERE / "0.1.0/command", folder, dirs_exist_ok=True)
    (out,) = folder.glob("results/*")
    kept = [np.load(path)["regret"] for path in sorted(out.glob("*/*.npz"))]
    assert run(COMMAND.split()) == 0
    assert list(folder.glob("results/*")) == [out]
    results = xr.load_dataset(out / "results.nc")
    assert results.attrs["swfjax_version"].startswith("0.1.0, ")
    np.testing.assert_array_equal(results.regret.values.reshape(24, -1)[:16], np.vstack(kept))


def test_edited_data_are_refused_until_the_flag_says_what_to_do(folder, capsys):
    command = ["sweep", "log.csv", "--q=-2", "--k", "1", *SHORT, "--out", "out"]
    assert run(command) == 0
    (folder / "log.csv").write_text(
        (folder / "log.csv").read_text("utf8").replace("0.9", "0.7"), "utf8"
    )
    assert run(command) == 1
    assert "Give --stale recompute" in capsys.readouterr().err
    assert run([*command, "--stale", "recompute"]) == 0
    means = [xr.load_dataset(f"out/{each}results.nc").means[-1] for each in ("stale-1/", "")]
    np.testing.assert_allclose(means, [0.8, 0.7], rtol=1e-6)


def test_only_a_flag_that_changes_the_experiment_changes_its_folder(monkeypatch):
    def spy(out, **_):
        folders.append(out)
        raise KeyboardInterrupt

    folders = []
    monkeypatch.setattr("swfjax.experiments.sweep", spy)
    for flags in (
        "",
        "--oracle auto --serving lottery",
        "--oracle sort",
        "--serving even",
        "--leap .1",
    ):
        run(["sweep", "log.csv", *flags.split()])
    assert folders[0] == folders[1]
    assert len(set(folders)) == 4


def test_weights_from_a_file_follow_the_names(folder):
    (folder / "=w.csv").write_text("individual,weight\nZoë,4\n=1+1,3\nNA,2\n007,1\n", "utf-8")
    assert run(["sweep", "log.csv", "--weights", "linear,=w.csv", *SHORT, "--out", "out"]) == 0
    weight = xr.load_dataset("out/results.nc").weight
    assert weight.sel(weights="=w.csv").values.tolist() == [1, 2, 3, 4]
    assert set(pd.read_csv("out/summary.csv").weights) == {"linear", "'=w.csv"}


def test_doubtful_data_gets_warnings(folder, capsys):
    rows = "a,0\na,0\nb,30\nb,50\nc,60\nc,70\nd,80\nd,90\nwaiting,\n"
    (folder / "marks.csv").write_text(f"individual,utility\n{rows}")
    assert run(["sweep", "marks.csv", *SHORT]) == 0
    messages = capsys.readouterr().err
    for warning in ("1 of its individuals had no outcome", "utility of 'a' is 0"):
        assert warning in messages


def test_other_flags_reach_the_sweep(folder, monkeypatch):
    def spy(**arguments):
        seen.update(arguments)
        raise KeyboardInterrupt

    seen = {}
    monkeypatch.setattr("swfjax.experiments.sweep", spy)
    flags = "--welfare gini --learner ucb-range,Thompson --delta 0.1,0.01 --range -1 1 --workers 3"
    flags += " --monitor betting --threshold 80% --oracle gradient --serving even --leap 0.02"
    assert run(["sweep", *flags.split()]) == 130
    assert len(seen["individuals"]) == 65
    expected = {
        "welfare": "gini",
        "q": None,
        "k": [5, 20],
        "learner": ["ucb-range", "thompson"],
        "delta": [0.1, 0.01],
        "support": (-1, 1),
        "workers": 3,
        "monitor": "betting",
        "threshold_share": 0.8,
        "oracle": "gradient",
        "serving": "even",
        "leap": 0.02,
    }
    assert {name: seen[name] for name in expected} == expected

    run(["sweep", "--oracle", "sort", "--monitor", "joint"])
    assert (seen["oracle"], seen["monitor"]) == ("sort", "joint")

    (folder / "wide.csv").write_text("week,a,b\n1,won,lost\n2,won,won\n")
    run(
        [
            "sweep",
            "wide.csv",
            "--wide",
            "individuals",
            "--words",
            "won",
            "lost",
            "--repeats",
            "keep",
        ]
    )
    assert seen["population"].means.tolist() == [1, 0.5]

    (folder / "base.csv").write_text("individual,utility\nZoë,.4\n=1+1,.3\nNA,.2\n007,.1", "utf-8")
    run(["sweep", "log.csv", "--baseline", "base.csv"])
    np.testing.assert_allclose(seen["baseline"].means, [0.1, 0.2, 0.3, 0.4], rtol=1e-6)

    (folder / "both.csv").write_text("individual,utility,served\na,1,1\nb,.5,1\na,0,0\nb,.25,0\n")
    run(["sweep", "both.csv", "--baseline", "both.csv"])
    assert seen["population"].means.tolist() == [1, 0.5]
    assert seen["baseline"].means.tolist() == [0, 0.25]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("missing.csv", "missing.csv"),
        ("negative.csv", "'b' is -1"),
        ("log.csv --baseline negative.csv", "no outcome for '007'"),
        ("log.csv --q 2", "at most 1"),
        ("log.csv --q 1;2", "--q takes numbers"),
        ("log.csv --welfare gini --q 0", "no q"),
        ("log.csv --welfare nash", "--welfare"),
        ("log.csv --k 5", "from 0 to 4"),
        ("log.csv --seeds 0", "seeds"),
        ("log.csv --seeds 100000000000", "the limit is 2 GiB"),
        ("log.csv --horizon soon", "--horizon"),
        ("log.csv --delta 0", "delta"),
        ("log.csv --weights steep", "--weights must be a file or one of uniform"),
        ("log.csv --learner best", "ucb-betting"),
        ("log.csv --range 0 0.5", "outside the declared range"),
        ("log.csv --range 1 0", "LOW below HIGH"),
        ("log.csv --threshold 80%", "needs a monitor"),
        ("log.csv --threshold high", "--threshold takes"),
        ("log.csv --out log.csv", "needs a folder"),
        ("log.csv --out .", "would be overwritten"),
        ("log.csv --colour red", "--colour"),
    ],
)
def test_bad_arguments_get_one_line(folder, capsys, arguments, named):
    (folder / "negative.csv").write_text("individual,utility\na,1\nb,-1\n")
    (folder / "summary.csv").write_text("mine")
    assert run(["sweep", *arguments.split()]) != 0
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert named in line
    assert not printed.out
    assert not (folder / "results").exists()
    assert (folder / "summary.csv").read_text() == "mine"


def test_the_scheduler_flag_says_how_to_get_dask(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run(["sweep", "log.csv", "--scheduler", "tcp://127.0.0.1:1"]) == 1
    assert "swfjax[dask]" in capsys.readouterr().err


def test_with_a_scheduler_the_command_keeps_to_the_cpu_before_it_computes(monkeypatch):
    def first_array(*_):
        raise KeyboardInterrupt

    settings = {}
    monkeypatch.setattr("jax.config.update", settings.__setitem__)
    monkeypatch.setitem(sys.modules, "distributed", mock.MagicMock(KilledWorker=LookupError))
    monkeypatch.setattr(sj.populations, "Empirical", first_array)
    assert run(["sweep", "log.csv"]) == 130 and not settings
    assert run(["sweep", "log.csv", "--scheduler", "tcp://127.0.0.1:1"]) == 130
    assert settings == {"jax_platforms": "cpu"}
    monkeypatch.undo()


@pytest.mark.slow
def test_help_loads_no_jax_and_importing_turns_no_cache_on():
    script = """
import os, sys
import swfjax as sj
from swfjax.cli.main import app, run
before = dict(os.environ)
assert all(run([command.name, "--help"]) == 0 for command in app.registered_commands)
assert run([]) == 0 and "jax" not in sys.modules
import swfjax.experiments
assert os.environ.get("JAX_COMPILATION_CACHE_DIR") == before.get("JAX_COMPILATION_CACHE_DIR")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--scheduler" in done.stdout


def test_a_finished_sweep_is_shown_from_a_folder_that_cannot_be_written(folder, capsys):
    command = ["sweep", "log.csv", "--q", "-inf,-2", "--k=1,2", *SHORT, "--out", "out"]
    assert run(command) == 0
    table = capsys.readouterr().out
    with read_only(folder):
        assert run(command) == 0
    printed = capsys.readouterr()
    assert printed.out == table
    assert "summary.csv was not written: Read-only file system" in printed.err
    assert "Wrote" not in printed.err


@pytest.fixture
def given(monkeypatch):
    """The arguments with which some flags call `sweep`."""
    calls = []

    def spy(**arguments):
        calls.append(arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr("swfjax.experiments.sweep", spy)
    return lambda flags: run(["sweep", *flags.split()]) and calls.pop()


def test_a_replay_follows_the_dates_whatever_the_order_of_the_rows(folder, given):
    (folder / "dated.csv").write_text(
        "individual,utility,round,served\n"
        "b,0.7,2026-03-01,1\na,0.1,2026-01-01,1\na,0.5,2026-03-01,1\na,0.3,2026-03-01,1\n"
        "b,0.2,2026-01-01,1\na,0.05,2026-02-01,0\nb,0.15,2026-02-01,0\n"
    )
    call = given("dated.csv --replay --window 1")
    assert (call["horizon"], call["individuals"]) == (2, ["b", "a"])
    means = [call["population"].at(t).means for t in range(2)]
    np.testing.assert_allclose(means, [[0.2, 0.1], [0.7, 0.4]], rtol=1e-6)

    call = given("dated.csv --replay --window 1 --baseline dated.csv")
    assert call["horizon"] == 3
    np.testing.assert_allclose(call["baseline"].at(1).means, [0.15, 0.05], rtol=1e-6)
    assert given("dated.csv --replay --horizon 9")["horizon"] == 9


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_example_datas_year_can_be_replayed(capsys):
    assert run(["sweep", "--replay", "--learner=fixed", "--q=1", "--k=65", "--out=out"]) == 0
    assert "replayed in order" in capsys.readouterr().out
    results = xr.load_dataset("out/results.nc")
    assert results["round"][-1] == 365
    whole_year = [each.mean() for each in sj.tables.example_outcomes().by_individual().values()]
    np.testing.assert_allclose(results.means, whole_year, atol=0.01)
    assert results.optimal_welfare.item() == pytest.approx(np.mean(whole_year), abs=0.005)


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("log.csv --replay", "needs a column of rounds or dates"),
        ("log.csv --feature age", "each needs the other"),
        ("log.csv --roster log.csv", "each needs the other"),
        ("log.csv --window 3", "--window needs --replay"),
        ("--replay --monitor range", "needs means that stay constant"),
        ("log.csv --floor 0.5 --k 1", "the floors sum to 2"),
        ("log.csv --lower-is-better", "needs --range"),
        ("--lower-is-better --range 0 1", "needs a table of your own"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(flags, told, capsys):
    assert run(["sweep", *flags.split()]) != 0
    assert told in capsys.readouterr().err


def test_lower_is_better_sweeps_the_distance_below_the_top_of_the_range(given):
    call = given("log.csv --lower-is-better --range -1 2 --floor 0.1")
    np.testing.assert_allclose(call["population"].means, [1.8, 1.6, 1.4, 1.2], rtol=1e-6)
    assert (call["support"], call["limits"]) == ((0, 3), (0.1, 1))


def test_features_come_from_a_roster_in_the_order_of_the_table(folder, given):
    rows = "Zoë,4,x\nnew,9,x\n=1+1,3,y\nNA,2,x\n007,1,y\n"
    (folder / "roster.csv").write_text(f"individual,age,kind\n{rows}", "utf-8")
    flags = "log.csv --learner guarded --roster roster.csv --feature age"
    call = given(flags + " --feature kind")
    assert call["features"][:, 0].tolist() == [1, 2, 3, 4] and call["features"].shape == (4, 3)
    assert len({call["out"], given(flags)["out"], given("log.csv --learner guarded")["out"]}) == 3


@pytest.mark.slow
@pytest.mark.optimised(False)
def test_the_table_says_which_learners_have_a_warm_up(capsys):
    assert run(["sweep", "log.csv", "--learner=ucb,fixed", "--q=-2", "--k=1", *SHORT]) == 0
    header, ucb, fixed, _, note = capsys.readouterr().out.splitlines()[-5:]
    assert [line.split()[3] for line in (header, ucb, fixed)] == ["warm_up", "True", "False"]
    assert "serving everyone in turn" in note
