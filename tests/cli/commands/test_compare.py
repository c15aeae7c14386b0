"""`swfjax compare`."""

import jax
import numpy as np
import pandas as pd
import pytest

import swfjax as sj
from swfjax.cli.main import run
from swfjax.experiments import oracle_comparison
from swfjax.oracles.gradient.solution import Solution


@pytest.fixture(autouse=True)
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
def test_compare_finds_that_the_oracles_agree(tmp_path, capsys):
    flags = ["--welfare", "kolm", "--problems", "5", "--n", "4", "--out", str(tmp_path)]
    assert run(["compare", *flags]) == 0
    rows = pd.read_csv(tmp_path / "compare.csv")
    assert rows.q.tolist() == [-np.inf, -8, -2, -0.5, 0]
    assert rows.shortfall.between(-1e-9, 1e-7).all() and (rows.gap <= 1e-7).all()
    np.testing.assert_allclose(rows["sort"], rows["search"], rtol=1e-9)
    assert rows.exact.equals(rows["search"])
    family, *_, sort_time, search_time, gradient_time = (
        capsys.readouterr().out.splitlines()[-1].split()
    )
    assert family == "kolm"
    assert min(map(float, (sort_time, search_time, gradient_time))) > 0
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_compare_catches_an_exact_oracle_that_is_spoilt_by_1e_5(tmp_path, monkeypatch, capsys):
    allocate = sj.allocate

    def spoilt(swf, means, k, method):
        """Gini welfare scales with the policy. Too little for an odd k, and else too much."""
        return allocate(swf, means, k, method="sort") * (1 + 1e-5 * (1 - 2 * (k % 2)))

    monkeypatch.setattr("swfjax.oracles.allocate", spoilt)
    flags = ["--welfare", "gini", "--problems", "8", "--n", "12", "--out", str(tmp_path)]
    assert run(["compare", *flags]) == 1
    assert "the oracles disagree on 8 problem(s)" in capsys.readouterr().err
    rows = pd.read_csv(tmp_path / "compare.csv")
    assert rows.converged.all() and set(rows.k % 2) == {0, 1}
    np.testing.assert_allclose(rows.shortfall.abs(), 1e-5, atol=1.1e-7)


def test_compare_fails_when_its_check_is_loose(tmp_path, monkeypatch, capsys):
    def unsure(swf, means, k):
        return Solution(k / 4 + 0 * means, swf(means * k / 4), 1.0, 1, False, None)

    monkeypatch.setattr("swfjax.oracles.allocate", lambda swf, means, k, method: k / 4 + 0 * means)
    monkeypatch.setattr("swfjax.oracles.projected_gradient", unsure)
    flags = ["--welfare", "gini", "--problems", "2", "--n", "4", "--out", str(tmp_path)]
    assert run(["compare", *flags, "--float32"]) == 1
    printed = capsys.readouterr()
    assert "float32" in printed.out and "did not converge on 2 problem(s)" in printed.err


def test_compare_keeps_its_labels_and_notices_a_wrong_sort(monkeypatch):
    def even_lottery(swf, means, k, method="auto"):
        return (0.999 if method == "sort" else 1) * k / 4 + 0 * means

    def certain(swf, means, k):
        policy = even_lottery(swf, means, k)
        return Solution(policy, swf(means * policy), 0.0, 1, True, None)

    monkeypatch.setattr("swfjax.oracles.allocate", even_lottery)
    monkeypatch.setattr("swfjax.oracles.projected_gradient", certain)
    monkeypatch.setattr(oracle_comparison, "_MOST_PAIRS", 2 * 4**2)  # so that sorting goes in parts
    found = oracle_comparison.compare_oracles(welfare="gini", problems=5, n=4)
    assert found.oracle.values.tolist() == ["exact", "gradient", "sort", "search"]
    assert found.seconds.sel(oracle="exact") == found.seconds.sel(oracle="search")
    np.testing.assert_allclose(oracle_comparison.disagreement(found), 1e-3, rtol=1e-3)
    assert not found.shortfall.any()
    assert not found.agrees.any()


@pytest.mark.parametrize(
    "flags", ["--welfare nash", "--n 1", "--problems 0", "--seed -1", "--problems 1000000000"]
)
def test_compare_refuses_bad_arguments_in_one_line(flags, capsys):
    assert run(["compare", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert flags.split()[0].lstrip("-") in line
