"""A cross-check of the oracles on random problems, and of a device's simulations against the CPU's.

The oracles only propose policies and values, which `random_problems` then judges.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax import _cpu, catalogue
from swfjax._base import checks as check
from swfjax._base import plot_style
from swfjax._base.jax_names import enable_x64
from swfjax.experiments import random_problems, workers
from swfjax.experiments.random_problems import Problems
from swfjax.oracles import Solution
from swfjax.oracles.gini import LOOP_FREE_UP_TO
from swfjax.oracles.gradient.kink_ascent import MOST_INDIVIDUALS
from swfjax.oracles.optimum import Method

MOST_NUMBERS = 10**7  # problems times individuals, all solved in one batch
NO_FLOAT64 = "this device does not have the digits and the range of float64"
COMPARED = ("sort", "search", "gradient")
AS_SIMULATED = 32  # a batch of this size is laid out as a batch of simulations is
_LEAST_TIMED_SECONDS = 0.03
_MOST_PAIRS = 10**8  # sorting for Gini holds a number for each pair of individuals
# Programs that are neither timed nor exact oracles are not worth optimising.
_QUICKLY = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_RUNS, _ROUNDS, _INDIVIDUALS = 64, 200, 12  # of the simulations


class Case(NamedTuple):
    """Some problems, and all that decides the code which an exact oracle runs for them."""

    options: tuple[str, ...]
    n: int
    at_once: int  # problems in one batch
    methods: tuple[Method, ...]
    problems: int = 16


# The timed cases have these options, and the size that is asked for.
_TIMED = ((), ("baseline", "limits", "present"))
# With them, these have every set of options, and lie on both sides of each size at which the
# oracles change their code.
CASES = (
    Case(("present",), 5, 1, ("auto",)),
    Case(("baseline",), 5, 4, ("sort",)),
    Case(("baseline", "limits"), 50, 1, ("search",)),
    Case(("limits",), 150, 1, ("sort",)),
    Case(("limits", "present"), 150, 16, ("search",)),
    Case(("present",), 150, AS_SIMULATED, ("auto",)),
    Case(("baseline", "present"), 33_000, 4, ("sort",), problems=4),
)
# Gini has no exact oracle with quotas. Its search takes most passes if all individuals differ, as
# copies do not, and is then held to its sort alone.
WITH_QUOTAS = Case(("baseline", "limits", "present", "quotas"), 12, 16, ("auto",))
ALL_DIFFERENT = Case(("distinct",), LOOP_FREE_UP_TO, 1, ("sort", "search"))
# The gradient oracle is slow to compile, so it gets the problems of all those cases in this shape.
_SHAPE = 16, 50


def compare_oracles(
    *,
    welfare: str | Sequence[str] = ("wpm", "kolm", "gini"),
    problems: int = 16,
    n: int = 50,
    seed: int = 0,
) -> xr.Dataset:
    """Solve the same random problems exactly and by gradient, and check the answers in NumPy.

    Two batches of `problems` with `n` individuals are sorted, searched and timed: one plain, and
    one with a baseline, limits and absence. Another 116 problems have the other sets of options,
    quotas too, and 5 to 33,000 individuals, and are solved alone or in batches. Among them all are
    ties, zeros, k at both ends, and q from −inf to its greatest value.

    Precision follows JAX's setting. Where the gradient oracle has `converged`, an exact one agrees
    only if it is right to 1e-7 in float64, or about 1e-5 in float32.

    Args:
        welfare: one or more of "wpm", "kolm" and "gini".
        problems: how many problems in each timed batch.
        n: individuals in a timed problem.
        seed: decides the problems.

    Returns:
        Over (welfare, problem): `q`, `k`, `n`, `options`, `method` and `at_once`; the welfare of
        the policies of `sort` and `search`, NaN if not run, and as `exact` that of the only method
        or this device's default; the gradient oracle's `steps`, `converged`, true `shortfall` and
        certified `gap`, and the worst `value_error` in a welfare that an oracle states, those three
        relative to `exact`; `feasible`, whether the policies keep their limits and spend what they
        should; `symmetric`, whether the exact ones treat identical individuals alike; and
        `agrees`, whether those two hold, the values are right, sort = search, and
        0 ≤ shortfall ≤ gap, up to rounding. Over (welfare, oracle): `seconds` a timed problem
        without compilation, for "exact", "gradient", "sort" and "search".
    """
    families = (welfare,) if isinstance(welfare, str) else tuple(dict.fromkeys(welfare))
    for family in families:
        catalogue.require_name("welfare", family, catalogue.FAMILIES)
    problems, n = check.whole("problems", problems), check.whole("n", n, least=2)
    seed = check.whole("seed", seed, least=0)
    if problems * n > MOST_NUMBERS:
        raise ValueError(f"problems times n is {problems * n:,}, and the limit is {MOST_NUMBERS:,}")
    if jnp.result_type(float) == np.float64 and not has_float64():
        raise ValueError(f"{NO_FLOAT64}: turn jax_enable_x64 off, to compare in float32")

    at_once = min(problems, _MOST_PAIRS // n**2) if n <= LOOP_FREE_UP_TO else problems
    timed = [Case(options, n, at_once, ("sort", "search"), problems) for options in _TIMED]
    parts = []
    for family in families:
        compare = functools.partial(_compare, family, families, seed)
        rows, seconds = zip(*(compare(case, (problems, n)) for case in timed), strict=True)
        table = pd.concat([*rows, *(compare(*each)[0] for each in _untimed(family))])
        times = pd.DataFrame(seconds).mean() / problems
        part = xr.Dataset({name: ("problem", table[name].to_numpy()) for name in table})
        parts.append(part.assign(seconds=xr.DataArray(times.values, {"oracle": [*times.index]})))
    comparison = xr.concat(parts, pd.Index(families, name="welfare", dtype=object))
    precision = comparison["exact"].dtype.name
    return comparison.assign_attrs(n=n, seed=seed, precision=precision, **workers.environment())


def plot_comparison(comparison: xr.Dataset) -> Figure:
    """The gaps and times of what `compare_oracles` returned, family by family."""
    figure, ((gaps, times),) = plot_style.panels(1, 2, size=(5.0, 4.0))
    places = np.arange(comparison.sizes["welfare"])
    floor = np.finfo(comparison["exact"].dtype).eps
    spread = np.linspace(-0.09, 0.09, comparison.sizes["problem"])
    for side, values, label, marker, colour in (
        (-0.3, disagreement(comparison), "sort against search", "s", plot_style.PALETTE[0]),
        (0.0, comparison["shortfall"], "gradient's shortfall", "o", plot_style.PALETTE[2]),
        (0.3, comparison["gap"], "its certified gap", "^", plot_style.PALETTE[3]),
    ):
        x, y = places[:, None] + side + spread, np.maximum(values.values, floor)
        gaps.scatter(x, y, s=12, marker=marker, color=colour, label=label)
    gaps.axhline(floor, color="0.5", linestyle=":", linewidth=1, label="rounding, or less")
    gaps.set(yscale="log", ylabel="difference / optimal welfare")
    for side, oracle in zip((-0.28, 0, 0.28), COMPARED, strict=True):
        microseconds = 1e6 * comparison["seconds"].sel(oracle=oracle).values
        bars = times.bar(places + side, microseconds, width=0.26, label=oracle)
        times.bar_label(
            bars, [f"{t:,.0f}" if t >= 10 else f"{t:.2g}" for t in microseconds], fontsize=8
        )
    times.set(yscale="log", ylabel="microseconds a problem")
    times.margins(y=0.1)
    for axes in (gaps, times):
        axes.set_xticks(places, [catalogue.FAMILIES[name] for name in comparison["welfare"].values])
        axes.set_xlabel("welfare family")
    for axes, columns in ((gaps, 2), (times, 3)):
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, frameon=False)
    figure.suptitle(describe(comparison), fontsize="medium")
    return figure


def disagreement(comparison: xr.Dataset) -> xr.DataArray:
    """How far apart sorting and searching are, relative to optimal welfare."""
    exact = comparison["exact"]
    return abs(comparison["sort"] - comparison["search"]) / exact.where(exact > 0)


def describe(comparison: xr.Dataset) -> str:
    """One line on what was compared, and where."""
    return "{problems} random problems a family, timed at n = {n}, {precision} on {device}".format(
        problems=comparison.sizes["problem"], **comparison.attrs
    )


def has_float64() -> bool:
    """Whether JAX's device really has float64. A TPU imitates it with two float32s."""
    with enable_x64(True):
        # Each sum needs all 53 bits, and the last is beyond the range of float32.
        terms = np.array([[1 / 3, 1 / 7, 1e100], [2**-53, 2**-54, 1e100]])
        try:
            return np.array_equal(jnp.add(*terms), terms.sum(0))
        except jax.errors.JaxRuntimeError:
            return False


def share_of_runs_alike(family: str, seed: int, devices: Sequence[Any]) -> float:
    """The share of short runs that serve as often, and have the same regret, on two devices.

    Rounding error now and then changes who wins a lottery, so a few runs may part ways.
    """
    means = np.random.default_rng(seed).uniform(0.1, 0.9, _INDIVIDUALS)

    def run(index: jax.Array) -> tuple[jax.Array, jax.Array]:
        swf = catalogue.welfare(family, 0.8 ** np.arange(_INDIVIDUALS) / 5)
        population = sj.populations.Bernoulli(means)
        found = sj.simulate(jax.random.key(index), swf, population, 3, _ROUNDS)
        return found.counts, found.regret[-1]

    runs = np.arange(_RUNS, dtype=np.int32)
    (counts, regret), (other_counts, other_regret) = (
        jax.device_get(jax.jit(jax.vmap(run))(jax.device_put(runs, device))) for device in devices
    )
    return np.mean((counts == other_counts).all(1) & np.isclose(regret, other_regret, rtol=1e-3))


def solves_own_welfare(seed: int) -> bool:
    """Whether a plain function is solved, for more individuals than kinks can be followed for."""
    means = np.random.default_rng(seed).uniform(0.1, 1, MOST_INDIVIDUALS + 1)
    problem = (lambda utilities: jnp.sqrt(utilities).sum()), means, 10
    policy, value = jax.jit(
        lambda: (sj.allocate(*problem), sj.optimal_welfare(*problem)), compiler_options=_QUICKLY
    )()
    best = np.sqrt(10 * means.sum())  # by Cauchy–Schwarz
    found = np.sqrt(means * np.asarray(policy)).sum(), value
    return np.allclose(found, best, rtol=2e-5 if value.dtype == np.float32 else 2e-7, atol=0)


def in_batches(function: Callable[[Any], Any], at_once: int) -> Callable[[Any], Any]:
    """`function` of each row, for this many rows at once. A single row is not batched at all."""
    if at_once == AS_SIMULATED:
        function = _cpu.runs_last(jax.jit(function))

    def of_rows(rows: Any) -> Any:
        if at_once == 1:
            return jax.lax.map(function, rows)
        count = len(jax.tree.leaves(rows)[0])
        shape = math.ceil(count / at_once), at_once  # rows repeat to fill the last batch
        batches = jax.tree.map(lambda x: jnp.resize(x, (*shape, *x.shape[1:])), rows)
        found = jax.lax.map(jax.vmap(function), batches)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)

    return of_rows


def _untimed(family: str) -> list[tuple[Case, tuple[int, int] | None]]:
    own = (ALL_DIFFERENT, None) if family == "gini" else (WITH_QUOTAS, (16, WITH_QUOTAS.n))
    return [*((case, _SHAPE) for case in CASES), own]


def _compare(
    family: str, families: tuple[str, ...], seed: int, case: Case, shape: tuple[int, int] | None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A row for each problem of a case, and the seconds that each oracle took for them all.

    The gradient oracle gets them in this `shape`, if at all. Larger ones are made of copies.
    """
    dtype = jnp.result_type(float)
    rounding = 1e-5 if dtype == np.float32 else 1e-9  # the exact oracle's stated accuracy
    random = np.random.default_rng([seed, *repr(case).encode()])
    n = case.n if shape is None else min(case.n, shape[1])
    drawn = random_problems.draw(random, family, (case.problems, n), case.options, dtype)
    copied, nan = drawn.copied(case.n // n), np.full(case.problems, np.nan)
    unsolved: Any = nan, nan, nan, np.zeros(len(nan), int), np.zeros(len(nan), bool), None
    found: Any = Solution(*unsolved)
    reached, value_error, gradient_seconds = nan, np.zeros(len(nan)), 0.0
    feasible, symmetric = np.ones((2, len(nan)), bool)
    if shape is not None:
        padded = drawn.padded(shape[1])
        repeated = Problems(*(np.resize(x, (shape[0], *x.shape[1:])) for x in padded))
        solve = _by_gradient_with_quotas if case == WITH_QUOTAS else _by_gradient
        found, gradient_seconds = _timed(solve, families, families.index(family), repeated)
        found = jax.tree.map(lambda x: x[: case.problems], found)
        reached = random_problems.welfare(family, padded, found.policy)
        feasible = random_problems.is_feasible(padded, found.policy, True, rounding)
        value_error = abs(found.welfare - reached)

    welfare, seconds = {}, {}
    for method in case.methods:
        (policies, values), seconds[method] = _timed(_exactly, family, case, method, copied)
        welfare[method] = random_problems.welfare(family, copied, policies)
        if values is not None:
            value_error = np.maximum(value_error, abs(values - welfare[method]))
        has_baseline = "baseline" in case.options
        feasible &= random_problems.is_feasible(copied, policies, has_baseline, rounding)
        symmetric &= random_problems.is_symmetric(family, copied, policies, rounding)
    default = case.methods[-1 if jax.default_backend() == "cpu" else 0]
    exact = welfare[default]

    scale = np.where(exact == 0, 1, exact)
    shortfall, gap, value_error = (exact - reached) / scale, found.gap / scale, value_error / scale
    is_in_interval = (-rounding <= shortfall) & (shortfall <= gap + rounding) | (shape is None)
    is_same = np.ptp([*welfare.values()], axis=0) <= rounding * scale
    numbers = {"exact": exact, "shortfall": shortfall, "gap": gap, "value_error": value_error}
    numbers |= {method: welfare.get(method, np.nan * exact) for method in ("sort", "search")}
    rows = {
        "q": copied.q,
        "k": copied.k,
        "n": case.n,
        "options": " ".join(case.options) or "none",
        "method": " ".join(case.methods),
        "at_once": case.at_once,
        **{name: values.astype(dtype) for name, values in numbers.items()},
        "steps": found.steps,
        "converged": found.converged,
        "feasible": feasible,
        "symmetric": symmetric,
        "agrees": feasible & symmetric & is_in_interval & is_same & (value_error <= rounding),
    }
    times = {"exact": seconds[default], "gradient": gradient_seconds}
    return pd.DataFrame(rows), times | {str(method): each for method, each in seconds.items()}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _exactly(family: str, case: Case, method: Method, problems: Problems) -> Any:
    """The policies, and in a case of one method the values too."""

    def solve(one: Problems) -> Any:
        given = {"baseline": one.baseline, "limits": (one.floor, one.cap), "present": one.present}
        options = {name: given[name] for name in given if name in case.options}
        options |= {"method": method} | ({"limits": _quotas(one)} if case == WITH_QUOTAS else {})
        problem = _welfare_function(family, one), one.means, one.k
        value = sj.optimal_welfare(*problem, **options) if len(case.methods) == 1 else None
        return sj.allocate(*problem, **options), value

    return in_batches(solve, case.at_once)(problems)


class _OneOf(NamedTuple):
    """The welfare function that a traced number picks, so that one program serves all families."""

    chosen: Any
    functions: tuple[Any, ...]

    def __call__(self, utilities: jax.Array) -> jax.Array:
        return jax.lax.switch(self.chosen, [each.__call__ for each in self.functions], utilities)

    def among(self, present: jax.Array) -> "_OneOf":
        return _OneOf(self.chosen, tuple(each.among(present) for each in self.functions))


def _gradient_solutions(
    limits: Callable, families: tuple[str, ...], chosen: int, problems: Problems
) -> Any:
    def solve(one: Problems) -> Any:
        swf = _OneOf(chosen, tuple(_welfare_function(family, one) for family in families))
        options = {"limits": limits(one), "present": one.present}
        return sj.projected_gradient(swf, one.means, one.k, one.baseline, **options)

    return jax.vmap(solve)(problems)


def _quotas(one: Problems) -> sj.Quotas:
    groups = random_problems.groups_of(len(one.means))
    return sj.Quotas(groups, one.least, one.most, floor=one.floor, cap=one.cap)


_by_gradient = jax.jit(
    functools.partial(_gradient_solutions, lambda x: (x.floor, x.cap)), static_argnums=0
)
_by_gradient_with_quotas = jax.jit(
    functools.partial(_gradient_solutions, _quotas), static_argnums=0, compiler_options=_QUICKLY
)


def _welfare_function(family: str, one: Problems) -> Any:
    return catalogue.welfare(family, one.weights, None if family == "gini" else one.q)


def _timed(solve: Any, *arguments: Any) -> tuple[Any, float]:
    """The solutions of the problems, which come last, and the least time once compiled."""
    arguments = *arguments[:-1], jax.device_put(arguments[-1])
    solve.lower(*arguments).compile()
    times: list[float] = []
    while sum(times) < _LEAST_TIMED_SECONDS:
        start = time.perf_counter()
        solutions = jax.block_until_ready(solve(*arguments))
        times.append(time.perf_counter() - start)
    return jax.device_get(solutions), min(times)
