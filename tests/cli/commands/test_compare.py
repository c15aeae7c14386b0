"""`swfjax compare`."""

import inspect
import itertools
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import references as ref

import swfjax as sj
from swfjax._cpu import batch_layout, columns, price_search, small_kernels, sorting
from swfjax.cli.commands import compare
from swfjax.cli.main import run
from swfjax.experiments import oracle_comparison, random_problems, regret_plots, rounding_check
from swfjax.oracles import exact, gini, kolm, optimum, water_filling, wpm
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


def with_rates_flattened(fill, if_on, rates, *rest):
    return fill(if_on(rates**0.99, rates), *rest)


def reversed_weights(swf):
    return jax.tree.map(lambda leaf: leaf[::-1] if leaf.ndim else leaf, swf)


def first_twin_favoured(policy, *_):
    moved = 1e-8 * jnp.minimum(policy[0::2], policy[1::2]) * (policy[0::2] == policy[1::2])
    return policy.at[0::2].add(moved).at[1::2].add(-moved)


def absent_counted_in_the_spill(policy, problem, _):
    if problem.present is None or problem.limits is not None:
        return policy
    useful = problem.eligible & wpm.adds_welfare(problem.swf, problem.gain)
    share = (problem.present & ~useful).sum() / jnp.maximum((~useful).sum(), 1)
    return jnp.where(useful, policy, share * policy)


WRONG_PROBLEMS = {
    "0.1% too much budget": with_problem(k=lambda k: 1.001 * k),
    "0.1% too little budget": with_problem(k=lambda k: 0.999 * k),
    "k rounded down": with_problem(k=jnp.floor),
    "caps ignored": with_problem(limits=lambda each: Limits(each.floor, 1 + 0 * each.cap)),
    "floors ignored": with_problem(limits=lambda each: Limits(0 * each.floor, each.cap)),
    "half the baseline": with_problem(baseline=lambda baseline: baseline / 2),
    "weights reversed": with_problem(swf=reversed_weights),
}
# The fault, the families and the function in which it is planted, and what it does there.
IN_EACH_METHOD = [
    *((name, (wpm, kolm, gini), "policy", spoil) for name, spoil in WRONG_PROBLEMS.items()),
    ("the exponent 1% off", (wpm, kolm), "inverse", with_result(lambda right, _: 1.01 * right)),
    ("a misordered tie", (wpm, kolm), "water_fill", with_ties_broken),
    ("rates 1% too flat", (wpm,), "fill_in_proportion", with_rates_flattened),
    ("no pivot, which matters near q = 1", (wpm,), "_kth_smallest", with_result(lambda *_: 0.0)),
    ("a tie split unevenly by 1e-8", (gini,), "policy", with_result(first_twin_favoured)),
    ("the absent ranked last", (gini,), "weights_by_rank", with_result(lambda _, p: p.swf.weights)),
]
IN_ALL_FAMILIES = [
    ("the value 1% low", (optimum,), "exact_welfare", with_result(lambda right, *_: 0.99 * right)),
    (
        "the absent in the spill",
        (optimum,),
        "exact_policy",
        with_result(absent_counted_in_the_spill),
    ),
]
RANKS = "Gini's ranks one too high above n = 127", None
PASSED = pd.DataFrame({"passes": [True]})


@pytest.fixture
def fresh_kernels():
    """A fault in a kernel needs a new trace, which no later test may reuse."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def oracles_only(monkeypatch):
    monkeypatch.setattr(oracle_comparison, "solves_own_welfare", lambda _: True)
    monkeypatch.setattr(rounding_check, "check_rounding", lambda _: PASSED)


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "fresh_kernels", "oracles_only")
def test_compare_passes_but_for_each_fault(monkeypatch, tmp_path, capsys):
    """All faults are compiled in at once, and a traced number says which is on.

    To spare the compiler, it leaves out the cases that no fault needs.
    """
    now, programs, by_gradient = {"on": (None, None)}, {}, {}

    def plant(number, module, place, spoil):
        def if_on(wrong, right):
            return jax.tree.map(lambda a, b: jnp.where(now["fault"] == number, a, b), wrong, right)

        monkeypatch.setattr(module, place, partial(spoil, getattr(module, place), if_on))

    def timed(solve, *arguments):
        *static, problems = arguments
        if solve is oracle_comparison._by_gradient:
            if (key := (*static, problems.means.tobytes())) not in by_gradient:
                by_gradient[key] = jax.device_get(solve(*arguments))
            return by_gradient[key], 1

        def with_fault(fault, problems):
            now["fault"] = fault
            return inspect.unwrap(solve)(*static, problems)

        method, number = now["on"]
        program = programs.setdefault(tuple(static), jax.jit(with_fault))
        return jax.device_get(program(number if method == static[-1] else -1, problems)), 1

    monkeypatch.setattr(oracle_comparison, "_timed", timed)
    for module, name in itertools.product((exact, optimum), ("exact_policy", "exact_welfare")):
        monkeypatch.setattr(module, name, inspect.unwrap(getattr(exact, name)))
    for number, (_, modules, place, spoil) in enumerate(IN_EACH_METHOD + IN_ALL_FAMILIES):
        for module in modules:
            plant(number, module, place, spoil)
    alone, *_, above_127, _, _ = oracle_comparison.CASES
    monkeypatch.setattr(oracle_comparison, "_untimed", lambda _: [])

    assert run(["compare", "--out", str(tmp_path)]) == 0
    rows = pd.read_csv(tmp_path / "compare.csv")
    assert rows.shortfall.between(-1e-9, 1e-7).all() and (rows.gap <= 1e-7).all()
    np.testing.assert_allclose(rows["sort"], rows["search"], rtol=1e-9)
    assert rows.exact.equals(rows["search"])
    assert "32 random problems a family" in capsys.readouterr().out
    assert (tmp_path / "compare.png").read_bytes().startswith(b"\x89PNG")

    for method, (number, (name, modules, *_)) in itertools.product(
        ("sort", "search"), enumerate(IN_EACH_METHOD)
    ):
        now["on"] = method, number
        caught = ~oracle_comparison.compare_oracles().agrees.all("problem")
        assert caught.values.tolist() == [each in modules for each in (wpm, kolm, gini)], name

    def agrees(family, case, shape=(16, 50)):
        families = "wpm", "kolm", "gini"
        return oracle_comparison._compare(family, families, 0, case, shape)[0].agrees.all()

    assert agrees("wpm", alone)
    for number, (name, *_) in enumerate(IN_ALL_FAMILIES, len(IN_EACH_METHOD)):
        now["on"] = "auto", number
        assert not agrees("wpm", alone), name

    def ranks(*given):  # a kernel is traced too late to see the traced number
        right = counted(*given)
        is_on = jax.pure_callback(lambda: np.bool_(now["on"] is RANKS), jnp.array(True))
        return right + is_on.astype(right.dtype)

    counted = price_search._Layers._counted_ranks
    monkeypatch.setattr(price_search._Layers, "_counted_ranks", ranks)
    assert agrees("gini", above_127)
    now["on"] = RANKS
    assert not agrees("gini", above_127)


@pytest.mark.slow
@pytest.mark.usefixtures("float64", "fresh_kernels")
def test_a_search_for_gini_that_stops_after_8_passes_is_caught(monkeypatch):
    def agrees():
        case, shape = oracle_comparison._untimed("gini")[-1]
        return oracle_comparison._compare("gini", ("gini",), 0, case, shape)[0].agrees.all()

    assert agrees()
    monkeypatch.setattr(price_search, "_MAX_PASSES", 8)
    jax.clear_caches()
    assert not agrees()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_quotas_that_are_ignored_are_caught(monkeypatch):
    def agrees():
        return oracle_comparison._compare("kolm", ("kolm",), 0, case, shape)[0].agrees.all()

    case, shape = oracle_comparison._untimed("kolm")[-1]
    assert agrees()
    solve = oracle_comparison._exactly

    def with_no_least(*given):
        return solve(*given[:-1], given[-1]._replace(least=0 * given[-1].least))

    with_no_least.lower = solve.lower
    monkeypatch.setattr(oracle_comparison, "_exactly", with_no_least)
    assert not agrees()


def test_a_policy_that_breaks_a_quota_is_not_feasible():
    drawn = random_problems.draw(np.random.default_rng(0), "wpm", (1, 6), (), float)
    drawn = drawn._replace(
        k=np.array([3.0]), least=np.array([[1.5, 0, 0]]), most=np.array([[2, 1, 2]])
    )
    policies = np.repeat([[[1.5, 1, 0.5]], [[1, 1, 1]], [[1.5, 1.5, 0]]], 2, axis=2) / 2
    found = [random_problems.is_feasible(drawn, each, False, 1e-9)[0] for each in policies]
    assert found == [True, False, False]


def test_the_cases_have_every_set_of_options_and_both_sides_of_each_size():
    cases = oracle_comparison.CASES
    assert len({*oracle_comparison._TIMED, *(case.options for case in cases)}) == 2**3
    sizes, batches = [case.n for case in cases], [case.at_once for case in cases]
    for size in (
        *(water_filling._BLOCK // 2, water_filling._BLOCK**2 // 2, gini.LOOP_FREE_UP_TO),
        *(columns._LAST_ROWS, columns._RADIX**3, sorting._PIVOTS),
        *(price_search._TABLE_UP_TO, sorting._COUNTED_UP_TO, sorting._LONGEST_PACKED),
    ):
        assert min(sizes) <= size < max(sizes)
    assert any(max(price_search._TABLE_UP_TO, sorting._COUNTED_UP_TO) < n <= 256 for n in sizes)
    assert 1 in batches and any(1 < runs < sorting._FEWEST_RUNS <= max(batches) for runs in batches)
    assert batch_layout._FEWEST_RUNS <= oracle_comparison.AS_SIMULATED


@pytest.mark.parametrize("family", ["wpm", "kolm", "gini"])
def test_the_problems_have_every_hard_case_and_are_scored_by_the_definitions(family):
    options = "baseline", "limits", "present"
    drawn = random_problems.draw(np.random.default_rng(0), family, (16, 12), options, float)
    weights, q, means, k, baseline, floor, cap, present, *_ = drawn
    assert {"wpm": {-np.inf, 0.999, 1}, "kolm": {-np.inf, 0}, "gini": set()}[family] <= set(q)
    assert (weights == 0).any() and (means == 0).any() and (floor == cap).any()
    assert (baseline > means).any() and len(set(k % 1 == 0)) == len(set(present.any(1))) == 2

    found = random_problems.welfare(family, drawn, cap)
    utilities = means * cap + baseline * (1 - cap)
    for row in np.flatnonzero(present.any(1)):
        own, here = weights[row], present[row]
        first = own[: here.sum()]
        kept = first * own.sum() / first.sum() if family == "gini" else own[here]
        expected = ref.welfare(family, kept, q[row], utilities[row, here])
        assert found[row] == pytest.approx(float(expected), rel=1e-12, abs=0)
    for same, policies in (
        (drawn.copied(3), np.tile(cap, 3)),
        (drawn.padded(15), np.pad(cap, ((0, 0), (0, 3)))),
    ):
        np.testing.assert_allclose(random_problems.welfare(family, same, policies), found, 1e-12)


@pytest.mark.slow
def test_a_coin_that_is_biased_by_2_percent_is_caught(monkeypatch, fresh_kernels):
    play = small_kernels._play
    monkeypatch.setattr(rounding_check, "CASES", rounding_check.CASES[2:3])
    monkeypatch.setattr(small_kernels, "_play", lambda *given: play(*given[:2], 0.98 * given[2]))
    assert not rounding_check.check_rounding(seed=0).passes.any()


def test_the_rounding_must_keep_each_of_its_promises():
    random, policy = np.random.default_rng(0), np.full(4, 0.5)
    coins = random.random((10_000, 4)) < 0.5
    a, b = coins.T[:2]

    def passes(*served):
        return rounding_check._tails(np.transpose(served), policy).min() > 1e-9

    assert passes(a, ~a, b, ~b)
    assert not passes(*coins.T)  # the total varies
    assert not passes(a, ~a, a, ~a)  # two are always served together
    assert not passes(a & b, ~(a & b), b, ~b)  # the first is served too seldom


def test_a_wrong_optimum_of_a_plain_function_is_caught(monkeypatch):
    def passes(of_policy, of_value):
        def allocate(swf, means, k):
            return k * means**of_policy / np.sum(means**of_policy)

        def optimal_welfare(swf, means, k):
            return of_value * swf(means * k * means / means.sum())

        monkeypatch.setattr("swfjax.oracles.allocate", allocate)
        monkeypatch.setattr("swfjax.oracles.optimal_welfare", optimal_welfare)
        return oracle_comparison.solves_own_welfare(seed=0)

    assert passes(1, 1) and not passes(0.9, 1) and not passes(1, 0.999)


@pytest.fixture
def even_lottery(monkeypatch, oracles_only):
    """Stands in for all three oracles, with nothing to compile. Set its `gap` or `of_sort`."""
    stand_in = SimpleNamespace(of_sort=1, gap=0.0)

    def timed(solve, *arguments):
        *_, method, problems = arguments
        policy = problems.k[:, None] / 2 * problems.cap
        if solve is oracle_comparison._exactly:
            return ((stand_in.of_sort if method == "sort" else 1) * policy, None), len(method)
        welfare = random_problems.welfare("gini", problems, policy)
        gap = np.full(len(policy), stand_in.gap)
        return Solution(policy, welfare, gap, np.ones(len(gap)), gap == 0, None), 1

    monkeypatch.setattr(oracle_comparison, "_timed", timed)
    monkeypatch.setattr(oracle_comparison, "_TIMED", ((),))
    monkeypatch.setattr(oracle_comparison, "_untimed", lambda _: [])
    return stand_in


def test_compare_says_which_check_failed(even_lottery, tmp_path, monkeypatch, capsys):
    def complaint():
        flags = ["--welfare", "gini", "--problems", "2", "--n", "2", "--out", str(tmp_path)]
        assert run(["compare", *flags]) == 1
        return capsys.readouterr().err

    monkeypatch.setattr(oracle_comparison, "plot_comparison", lambda _: None)
    monkeypatch.setattr(regret_plots, "save", lambda *_: None)
    monkeypatch.setattr(rounding_check, "check_rounding", lambda _: ~PASSED)
    assert "the rounding does not keep to its policy" in complaint()
    monkeypatch.setattr(oracle_comparison, "solves_own_welfare", lambda _: False)
    assert "of one's own is wrong" in complaint()
    even_lottery.gap = 1.0
    assert "did not converge on 2 problem(s)" in complaint()
    even_lottery.of_sort = 0.999
    assert "the oracles disagree" in complaint()
    monkeypatch.setattr(oracle_comparison, "has_float64", lambda: False)
    assert "Checking float32" in complaint()


def test_float64_that_is_only_imitated_is_refused(monkeypatch, float64):
    assert oracle_comparison.has_float64()
    monkeypatch.setattr(jnp, "add", lambda *terms: np.round(sum(terms), 14))  # as on a TPU
    with pytest.raises(ValueError, match="turn jax_enable_x64 off"):
        oracle_comparison.compare_oracles()


def test_compare_keeps_its_labels_and_notices_a_wrong_sort(even_lottery):
    even_lottery.of_sort = 0.999
    found = oracle_comparison.compare_oracles(welfare="gini", problems=5, n=2)
    assert found.oracle.values.tolist() == ["exact", "gradient", "sort", "search"]
    assert (5 * found.seconds).values.tolist() == [[6, 1, 4, 6]]
    assert oracle_comparison.disagreement(found).max() == pytest.approx(1e-3, rel=1e-3)
    assert not found.shortfall.any() and not found.agrees.where(found.k > 0, False).any()


def test_rows_that_do_not_fill_the_last_batch_keep_their_order():
    sums = oracle_comparison.in_batches(jnp.sum, 2)(jnp.eye(5).cumsum(0))
    assert sums.tolist() == [1, 2, 3, 4, 5]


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


@pytest.mark.slow
def test_a_rounding_that_drops_a_small_share_is_caught(monkeypatch, fresh_kernels):
    monkeypatch.setattr(rounding_check, "CASES", rounding_check.CASES[2:3])
    monkeypatch.setattr("swfjax.rounding.sum_tolerance", lambda k: 1e-3 * k)
    assert not rounding_check.check_rounding(seed=0).passes.any()


@pytest.mark.parametrize("seed", range(10))
def test_the_minimum_is_always_drawn_with_someone_of_no_weight(seed):
    drawn = random_problems.draw(np.random.default_rng(seed), "wpm", (16, 12), (), float)
    assert (drawn.weights[drawn.q == -np.inf] == 0).any()
