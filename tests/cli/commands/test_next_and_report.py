"""`swfjax next` and `swfjax report`, as an analyst runs them."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import typer

from swfjax.cli.flag_names import FLAGS
from swfjax.cli.main import app, main, run

NAMES = ["=SUM(A1)", "007", "José 李", r"$\frac$ 5"]


@pytest.fixture
def swfjax(tmp_path, monkeypatch, capsys):
    """Runs a command line beside a log, and returns its output and its messages."""
    monkeypatch.chdir(tmp_path)
    utilities = np.random.default_rng(0).uniform(0, 0.2, (300, 4)) + np.array([0.2, 0.4, 0.6, 0.8])
    rows = (f"{NAMES[who]},{u:.3f},{t + 1}\n" for (t, who), u in np.ndenumerate(utilities))
    write("log.csv", "individual,utility,round\n" + "".join(rows))

    def swfjax(line, status=0):
        assert run(line.split()) == status
        return capsys.readouterr()

    return swfjax


def write(name, text, encoding="utf-8"):
    Path(name).write_text(text, encoding=encoding)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_next_prints_a_draw_that_its_seed_repeats(swfjax):
    before = Path("log.csv").read_bytes()
    out, err = swfjax("next log.csv --k 2 --q -1 --learner thompson")
    assert [row["individual"] for row in rows(out)] == ["'=SUM(A1)", *NAMES[1:]]
    assert sorted(row["served"] for row in rows(out)) == [*"0011"]
    assert sum(float(row["probability"]) for row in rows(out)) == pytest.approx(2)
    again = f"next log.csv --k 2 --q=-1 --learner thompson --seed {err.split()[-1]}"
    assert swfjax(again).out == out
    assert swfjax(f"{again} --out next.csv").out == ""
    assert Path("next.csv").read_bytes() == out.encode("utf-8-sig")
    assert Path("log.csv").read_bytes() == before


def test_from_day_one_the_names_printed_can_be_pasted_back(swfjax):
    write("roster.csv", "\n".join(["individual", *NAMES]))
    write("log.csv", "")
    log, seen = "individual,utility\n", []
    for _ in range(2):
        out, _ = swfjax("next log.csv --k 2 --roster roster.csv")
        served = [row["individual"] for row in rows(out) if row["served"] == "1"]
        seen += served
        write("log.csv", log := log + "".join(f"{name},0.5\n" for name in served))
    assert len(set(seen)) == 4
    out, err = swfjax("report log.csv --k 2 --roster roster.csv --json")
    assert {row["individual"]: row["count"] for row in json.loads(out)["individuals"]} == (
        dict.fromkeys(NAMES, 1)
    )
    assert err == ""


def test_flags_describe_an_unusual_file(swfjax):
    write("odd.txt", "Кто;Балл;Дата\nАня;1,500;03/04/2026\nЯн;7;04/03/2026\n", "cp1251")
    write("roster.csv", "individual,need\nАня,1\nЯн,3\n")
    flags = (
        "odd.txt --k 1 --range 0 10 --individual-column кто --utility-column балл "
        "--round-column дата --encoding cp1251 --decimal , --date-order dmy "
        "--roster roster.csv --weight-column need"
    )
    means = [row["mean"] for row in json.loads(swfjax(f"report {flags} --json").out)["individuals"]]
    assert means == [1.5, 7]
    assert [row["probability"] for row in rows(swfjax(f"next {flags} --q 0").out)] == [
        "0.25",
        "0.75",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("next missing.csv --k 1", "missing.csv: No such file"),
        ("next log.csv --k 9", "--k"),
        ("next log.csv --k 1 --out ./log.csv", "would overwrite"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(swfjax, line, message):
    write("log.csv", before := Path("log.csv").read_text("utf-8") + "007,,301\n")
    out, err = swfjax(line, status=1)
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert Path("log.csv").read_text("utf-8") == before


def test_the_output_of_next_is_pasted_straight_into_the_log(swfjax):
    write("roster.csv", "\n".join(["individual", *NAMES]))
    write("log.csv", log := "individual,probability,served,utility,round\n")
    for week in range(1, 7):
        out, err = swfjax("next log.csv --k 2 --roster roster.csv --serving even")
        assert "pending" not in err
        lines = out.splitlines()[1:]
        log += "".join(
            f"{line},{0.9 - week / 50 if line[-1] == '1' else ''},{week}\n" for line in lines
        )
        write("log.csv", log)
    summary = json.loads(swfjax("report log.csv --k 2 --json").out)
    assert [row["count"] for row in summary["individuals"]] == [3] * 4
    assert summary["answers"]["longest_wait"]["rounds"] <= 2
    assert json.loads(swfjax("report log.csv --k 2 --json --since 5").out)["outcomes"] == 4


def test_outcomes_of_the_unserved_need_one_flag_or_the_other(swfjax):
    write("log.csv", "individual,served,utility\nAda,1,0.8\nBo,1,0.6\nAda,0,0.9\nBo,0,0.2\n")
    line = "next log.csv --k 1 --q 1 --learner greedy"
    err = swfjax(line, status=1).err
    assert "give --baseline " in err and "give --no-baseline " in err
    assert [row["served"] for row in rows(swfjax(f"{line} --baseline").out)] == ["0", "1"]
    assert [row["served"] for row in rows(swfjax(f"{line} --no-baseline").out)] == ["1", "0"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("individual,probability,served,utility\nAda,0.5,1,0.7\n", "utf-8-sig"),
        ("individual,probability,served\nAda,0.5,1,0.7\n", "utf-8"),
        ("individual,probability,served\nAda,0.5,0.7\n", "utf-8"),
        ("individual;probability;served;Note\nJosé;0,5;1;0,7\n", "cp1252"),
        ("individual\tprobability\tserved\tutility\nAda\t0.5\t1\t0.7\n", "utf-16"),
    ],
)
def test_a_file_in_which_outcomes_were_typed_is_not_replaced(swfjax, text, encoding):
    write("next.csv", text, encoding)
    assert "would overwrite next.csv" in swfjax("next log.csv --k 2 --out next.csv", status=1).err
    assert Path("next.csv").read_text(encoding) == text


def test_an_untouched_draw_is_replaced(swfjax):
    swfjax("next log.csv --k 1 --serving lottery --out next.csv")
    swfjax("next log.csv --k 2 --serving lottery --out next.csv")
    assert sorted(row["served"] for row in rows(Path("next.csv").read_text("utf-8"))) == [*"0011"]


def test_a_failed_write_leaves_the_earlier_file(swfjax, monkeypatch):
    def full(descriptor):
        raise OSError("no space left on device")

    write("next.csv", earlier := "individual,probability,served\nAda,1.0,1\n")
    monkeypatch.setattr("os.fsync", full)
    assert "overwrite" not in swfjax("next log.csv --k 2 --out next.csv", status=1).err
    assert Path("next.csv").read_text() == earlier


def test_every_argument_that_becomes_a_flag_has_one():
    commands = typer.main.get_command(app).commands.values()
    flags = {flag for command in commands for option in command.params for flag in option.opts}
    assert set(FLAGS.values()) <= flags


@pytest.mark.slow
def test_the_commands_run_on_the_cpu_and_load_no_plotting_library():
    script = """
import sys, jax, pandas as pd
jax.config.update("jax_num_cpu_devices", 2)
from swfjax import tables
assert not {"xarray", "matplotlib"} & set(sys.modules)
jax.config.update("jax_default_device", jax.devices()[1])  # stands in for an accelerator

import swfjax as sj
used, Stitched = set(), sj.confidence.Stitched
def noting(*arguments, **options):
    used.add((jax.numpy.zeros(1).device.id, jax.numpy.zeros(1).dtype.name))
    return Stitched(*arguments, **options)
sj.confidence.Stitched = noting
log = pd.DataFrame({"individual": ["a", "b"], "utility": 0.5})
tables.next_round(log, 1, learner="ucb")
tables.report(log, 1, confidence="range")
assert used == {(0, "float64")}, used
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_next_runs_where_jax_is_set_to_an_accelerator(swfjax):
    command = [sys.executable, "-c", "from swfjax.cli.main import main; main()"]
    command += ["next", "log.csv", "--k", "2", "--learner", "fixed"]
    environment = {**os.environ, "JAX_PLATFORMS": "tpu", "XDG_CACHE_HOME": str(Path.cwd())}
    done = subprocess.run(command, env=environment, capture_output=True, encoding="utf-8")
    assert [row["probability"] for row in rows(done.stdout)] == ["0.5"] * 4, done.stderr


def test_flags_group_times_turn_costs_round_and_set_a_floor(swfjax):
    visits = ("Ada,2026-03-02 09:00,1,2", "Bo,2026-03-02 10:00,1,20", "Bo,2026-03-03 09:00,0,0")
    write("log.csv", "\n".join(["individual,round,sent,utility", *visits]))
    flags = "--served-column sent --round-length week --lower-is-better --range 1 30 --floor 0.25"
    out, _ = swfjax(f"next log.csv --k 1 --q 1 --learner greedy {flags}")
    assert [row["probability"] for row in rows(out)] == ["0.75", "0.25"]


def test_a_feature_is_a_column_of_the_roster(swfjax):
    write("log.csv", "individual,utility\n" + "".join(f"s{at},0.{at}\n" for at in range(1, 9)))
    sizes = [*(f"s{at};{at},5;x" for at in range(1, 9)), "small;1;x", "large;9;"]
    write("roster.csv", "\n".join(["individual;size;kind", *sizes]))
    line = "next log.csv --k 2 --roster roster.csv --feature size --feature kind"
    small, large = (float(row["probability"]) for row in rows(swfjax(line).out)[-2:])
    assert small > large
    assert "with --feature, --learner must be" in swfjax(f"{line} --learner ucb", status=1).err


def test_a_terminal_is_told_what_is_happening_and_then_wiped(swfjax, monkeypatch):
    assert "\r" not in swfjax("next log.csv --k 2").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    *_, doing, wipe, rest = swfjax("next log.csv --k 2").err.split("\r")
    assert ("choosing whom to serve" in doing, wipe) == (True, " " * len(doing))
    assert rest.startswith("Serving 2 of 4")


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
def test_a_name_outside_the_code_page_of_a_redirected_stream_is_spelt_out(errors, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", errors)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr("os.environ", {})  # these would outlast the test
    monkeypatch.setattr("swfjax.cli.main.gc", mock.Mock())
    monkeypatch.setattr("swfjax.cli.main.run", lambda _: typer.echo("Łukasz, José") or 0)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert stream.buffer.getvalue().decode("cp1252").strip() == r"\u0141ukasz, José"
