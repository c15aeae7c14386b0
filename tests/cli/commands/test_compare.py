"""`swfjax compare`."""

import inspect
import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import references as ref

import swfjax as sj
from swfjax.cli.commands import compare
from swfjax.cli.main import run
from swfjax.experiments import oracle_comparison, regret_plots
from swfjax.oracles import exact, gini, kolm, optimum, wpm
from swfjax.oracles.gradient.certificates import Solution
from swfjax.oracles.problem import Limits


@pytest.fixture(autouse=True)
def quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def with_problem(**changes):
    """A fault that gives a family's oracle a changed problem."""

    def spoil(policy, if_on, problem, *rest):
        for field, change in changes.items():
            if (right := getattr(problem, field)) is not None:
                problem = problem._replace(**{field: if_on(change(right), right)})
        return policy(problem, *rest)

    return spoil


def with_result(change):
    def spoil(function, if_on, *given, **options):
        right = function(*given, **options)
        return if_on(change(right, *given), right)

    return spoil


def with_ties_broken(fill, if_on, start, *rest, **options):
    nudged = start + 1e-12 * jnp.arange(len(start))
    return fill(if_on(nudged, start), *rest, **options)


def reversed_weights(swf):
    return jax.tree.map(lambda leaf: leaf[::-1] if leaf.ndim else leaf, swf)


def first_twin_favoured(policy, *_):
    moved = 1e-8 * jnp.minimum(policy[0::2], policy[1::2]) * (policy[0::2] == policy[1::2])
    return policy.at[0::2].add(moved).at[1::2].add(-moved)


IN_EVERY_FAMILY = {
    "0.1% too much budget": with_problem(k=lambda k: 1.001 * k),
    "0.1% too little budget": with_problem(k=lambda k: 0.999 * k),
    "k rounded down": with_problem(k=jnp.floor),
    "caps ignored": with_problem(limits=lambda each: Limits(each.floor, 1 + 0 * each.cap)),
    "floors ignored": with_problem(limits=lambda each: Limits(0 * each.floor, each.cap)),
    "half the baseline": with_problem(baseline=lambda baseline: baseline / 2),
    "weights reversed": with_problem(swf=reversed_weights),
}
# The family, the fault, where it is planted, and what it does there.
FAULTS = [
    *(
        (module, name, "policy", spoil)
        for module in (wpm, kolm, gini)
        for name, spoil in IN_EVERY_FAMILY.items()
    ),
    (wpm, "the exponent 1% off", "inverse", with_result(lambda right, _: 1.01 * right)),
    (kolm, "the exponent 1% off", "inverse", with_result(lambda right, _: 1.01 * right)),
    (wpm, "a misordered tie", "water_fill", with_ties_broken),
    (kolm, "a misordered tie", "water_fill", with_ties_broken),
    (gini, "a tie split unevenly by 1e-8", "policy", with_result(first_twin_favoured)),
    (gini, "the absent ranked last", "weights_by_rank", with_result(lambda _, p: p.swf.weights)),
]


@pytest.mark.slow
@pytest.mark.parametrize("module", [wpm, kolm, gini], ids=["wpm", "kolm", "gini"])
def test_compare_passes_but_for_each_fault_in_each_method(module, monkeypatch, tmp_path, capsys):
    """All faults are compiled in at once, and a traced number says which is on."""
    family, faults = module.__name__.split(".")[-1], [each for each in FAULTS if each[0] is module]
    now, programs, by_gradient = {"on": (None, None)}, {}, []

    def plant(number, place, spoil):
        def if_on(wrong, right):
            return jax.tree.map(lambda a, b: jnp.where(now["fault"] == number, a, b), wrong, right)

        monkeypatch.setattr(module, place, partial(spoil, getattr(module, place), if_on))

    def timed(solve, batch, _):
        if "method" not in solve.keywords:
            by_gradient[:] = by_gradient or [really_timed(solve, batch, len(batch.k))]
            return by_gradient[0]

        def with_fault(fault, batch):
            now["fault"] = fault
            return jax.vmap(solve)(batch)

        method, number = now["on"]
        program = programs.setdefault(solve.keywords["method"], jax.jit(with_fault))
        return np.asarray(program(number if method == solve.keywords["method"] else -1, batch)), 1

    really_timed = oracle_comparison._timed
    monkeypatch.setattr(oracle_comparison, "_timed", timed)
    monkeypatch.setattr(optimum, "exact_policy", inspect.unwrap(exact.exact_policy))
    for number, (_, _, place, spoil) in enumerate(faults):
        plant(number, place, spoil)

    command = ["compare", "--welfare", family, "--n", "12", "--out", str(tmp_path)]
    assert run(command) == 0
    rows = pd.read_csv(tmp_path / "compare.csv")
    assert rows.shortfall.between(-1e-9, 1e-7).all() and (rows.gap <= 1e-7).all()
    np.testing.assert_allclose(rows["sort"], rows["search"], rtol=1e-9)
    assert rows.exact.equals(rows["search"])
    name, *_, sort_time, search_time, gradient_time = (
        capsys.readouterr().out.split("\n")[-2].split()
    )
    assert name == family and min(map(float, (sort_time, search_time, gradient_time))) > 0
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")

    monkeypatch.setattr(oracle_comparison, "plot_comparison", lambda _: None)
    monkeypatch.setattr(regret_plots, "save", lambda *_: None)
    missed = []
    for now["on"] in itertools.product(("sort", "search"), range(len(faults))):
        if run(command) != 1 or "the oracles disagree" not in capsys.readouterr().err:
            missed.append((now["on"][0], faults[now["on"][1]][1]))
    assert not missed


def test_the_problems_have_every_hard_case_and_are_scored_by_the_definitions(float64):
    for family, ends in [("wpm", {-np.inf, 1}), ("kolm", {-np.inf, 0}), ("gini", set())]:
        batch = oracle_comparison._random_problems(family, 16, 12, seed=0)
        floor, cap = batch.limits
        assert ends <= set(batch.q) and len(set(batch.k % 1 == 0)) == 2
        assert (batch.weights == 0).any() and (batch.means == 0).any() and (floor == cap).any()
        assert (batch.baseline > batch.means).any() and not batch.present.all()
        found = oracle_comparison._welfare(family, batch, cap)
        for row, present in enumerate(batch.present):
            weights, utilities = (
                batch.weights[row],
                (batch.means * cap + batch.baseline * (1 - cap)),
            )
            first = weights[: present.sum()]
            kept = first * weights.sum() / first.sum() if family == "gini" else weights[present]
            expected = ref.welfare(family, kept, batch.q[row], utilities[row, present])
            assert found[row] == pytest.approx(float(expected), rel=1e-12)


@pytest.fixture
def even_lottery(monkeypatch):
    """Stands in for all three oracles, which then compile at once. Set its `gap` or `of_sort`."""

    def allocate(swf, means, k, baseline, *, limits, present, method=None):
        return (allocate.of_sort if method == "sort" else 1) * k / len(means) + 0 * means

    def by_gradient(swf, means, k, baseline, **options):
        policy = allocate(swf, means, k, baseline, **options)
        return Solution(policy, swf(means * policy), allocate.gap, 1, allocate.gap == 0, None)

    allocate.of_sort, allocate.gap = 1, 0.0
    monkeypatch.setattr("swfjax.oracles.allocate", allocate)
    monkeypatch.setattr("swfjax.oracles.projected_gradient", by_gradient)
    monkeypatch.setattr(oracle_comparison, "_OPTIONS", ((),))
    return allocate


def test_compare_falls_back_on_float32_and_fails_when_its_check_is_loose(
    even_lottery, tmp_path, monkeypatch, capsys
):
    assert oracle_comparison.has_float64()
    even_lottery.gap = 1.0
    with monkeypatch.context() as imitation:  # two float32s, as on a TPU
        imitation.setattr(jnp, "add", lambda *terms: np.round(sum(terms), 14))
        assert not oracle_comparison.has_float64()
    monkeypatch.setattr(oracle_comparison, "has_float64", lambda: False)
    flags = ["--welfare", "gini", "--problems", "2", "--n", "4", "--out", str(tmp_path)]
    assert run(["compare", *flags]) == 1
    printed = capsys.readouterr()
    assert "float32" in printed.out and "did not converge on 2 problem(s)" in printed.err
    assert "does not have the digits" in printed.err


def test_compare_keeps_its_labels_and_notices_a_wrong_sort(even_lottery, monkeypatch):
    even_lottery.of_sort = 0.999
    monkeypatch.setattr(oracle_comparison, "_MOST_PAIRS", 2 * 4**2)  # so that sorting goes in parts
    found = oracle_comparison.compare_oracles(welfare="gini", problems=5, n=4)
    assert found.oracle.values.tolist() == ["exact", "gradient", "sort", "search"]
    assert found.seconds.sel(oracle="exact") == found.seconds.sel(oracle="search")
    np.testing.assert_allclose(oracle_comparison.disagreement(found), 1e-3, rtol=1e-3)
    assert not found.shortfall.any()
    assert not found.feasible.any() and not found.agrees.any()


@pytest.mark.slow
def test_simulations_pass_with_other_rounding_and_fail_with_other_draws(monkeypatch, capsys):
    """The CPU plays the accelerator, which sorts where a CPU searches."""
    simulate = sj.simulate

    def check(on_accelerator):
        sides = iter([on_accelerator, simulate])
        monkeypatch.setattr("swfjax.simulation.simulate", lambda *given: next(sides)(*given))
        compare._check_simulations(["gini"], seed=0)

    def with_other_draws(key, *given):
        return simulate(jax.random.fold_in(key, 1), *given)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    check(partial(simulate, oracle="sort"))
    assert "of short simulations match the CPU's" in capsys.readouterr().out
    with pytest.raises(ValueError, match="simulations of gini differ"):
        check(with_other_draws)


@pytest.mark.parametrize(
    "flags", ["--welfare nash", "--n 1", "--problems 0", "--seed -1", "--problems 1000000000"]
)
def test_compare_refuses_bad_arguments_in_one_line(flags, capsys):
    assert run(["compare", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert flags.split()[0].lstrip("-") in line
