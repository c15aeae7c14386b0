"""A cross-check of the oracles on random problems, and of a device's simulations against the CPU's.

The oracles only propose policies. NumPy then checks and scores each, with no code of theirs.
"""

import functools
import operator
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax import catalogue
from swfjax._base import checks as check
from swfjax._base import plot_style
from swfjax._base.jax_names import enable_x64
from swfjax.experiments.sweeping import blocks
from swfjax.oracles.gini import LOOP_FREE_UP_TO
from swfjax.oracles.optimum import Method

MOST_NUMBERS = 10**7  # problems times individuals, all solved in one batch
_POWERS = {"wpm": (-np.inf, -8, -2, -0.5, 0, 0.5, 1), "kolm": (-np.inf, -8, -2, -0.5, 0)}
_LEAST_TIMED_SECONDS = 0.03
_MOST_PAIRS = 10**8  # sorting for Gini holds a number for each pair of individuals
NO_FLOAT64 = "this device does not have the digits and the range of float64"
COMPARED = ("sort", "search", "gradient")
# Each set of options takes its own path through an exact oracle, and is compiled on its own.
_OPTIONS = ((), ("baseline",), ("limits", "present"), ("baseline", "limits", "present"))
_RUNS, _ROUNDS, _INDIVIDUALS = 64, 200, 12  # of the simulations


class _Problems(NamedTuple):
    """A batch of problems, one a row. Those that lack an option have values that change nothing."""

    weights: Any
    q: Any
    means: Any
    k: Any
    baseline: Any
    limits: Any
    present: Any


def compare_oracles(
    *,
    welfare: str | Sequence[str] = ("wpm", "kolm", "gini"),
    problems: int = 16,
    n: int = 50,
    seed: int = 0,
) -> xr.Dataset:
    """Solve the same random problems by sorting, by searching and by gradient, each in a batch.

    Means are uniform on [0.1, 1], weights uniform on the simplex (sorted for Gini), and k uniform
    on 1 to n − 1, or fractional. q takes turns among −inf, −8, −2, −0.5 and 0, and for WPM 0.5 and
    1 too. A third of the problems have ties, and a third have zeros among the weights and means.
    Half have a baseline, and half have limits and individuals who are absent.

    Precision follows JAX's setting. Where the gradient oracle has `converged`, an exact one agrees
    only if it is right to 1e-7 in float64, or about 1e-5 in float32.

    Args:
        welfare: one or more of "wpm", "kolm" and "gini".
        problems: how many problems for each family.
        n: individuals in a problem.
        seed: decides the problems.

    Returns:
        Over (welfare, problem): `q`, `k` and `options`; the welfare of the policies of `sort` and
        `search`, and as `exact` whichever of them this device uses by default; the gradient
        oracle's `steps`, `converged`, true `shortfall` and certified `gap`, those two relative to
        `exact`; `feasible`, whether all three policies keep their limits and spend what they
        should; `symmetric`, whether the exact ones treat identical individuals alike; and
        `agrees`, whether those two hold, sort = search, and 0 ≤ shortfall ≤ gap, up to rounding.
        Over (welfare, oracle): `seconds` a problem without compilation, for "exact", "gradient",
        "sort" and "search".
    """
    families = [welfare] if isinstance(welfare, str) else list(dict.fromkeys(welfare))
    for family in families:
        catalogue.require_name("welfare", family, catalogue.FAMILIES)
    problems, n = check.whole("problems", problems), check.whole("n", n, least=2)
    seed = check.whole("seed", seed, least=0)
    if problems * n > MOST_NUMBERS:
        raise ValueError(f"problems times n is {problems * n:,}, and the limit is {MOST_NUMBERS:,}")
    if jnp.result_type(float) == np.float64 and not has_float64():
        warnings.warn(f"{NO_FLOAT64}: expect the oracles to disagree", RuntimeWarning, stacklevel=2)
    parts = [_compare(family, problems, n, seed) for family in families]
    comparison = xr.concat(parts, pd.Index(families, name="welfare", dtype=object))
    precision = comparison["exact"].dtype.name
    return comparison.assign_attrs(n=n, seed=seed, precision=precision, **blocks.environment())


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
    return abs(comparison["sort"] - comparison["search"]) / comparison["exact"]


def describe(comparison: xr.Dataset) -> str:
    """One line on what was compared, and where."""
    return "{problems} random problems a family, n = {n}, {precision} on {device}".format(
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


def _random_problems(family: str, problems: int, n: int, seed: int) -> _Problems:
    """Each has an optimum above 0, so that relative errors mean something."""
    random, shape = np.random.default_rng(seed), (problems, n)
    means = random.uniform(0.1, 1, shape)
    weights = random.dirichlet(np.ones(n), problems)
    k = random.integers(1, n, problems).astype(float)
    q = np.resize(_POWERS.get(family, np.nan), problems)
    baseline = random.uniform(0, 1.2, shape)  # as a share of the mean, for now
    floor = random.uniform(-0.2, 0.3, shape).clip(0)
    cap = (floor + random.uniform(-0.1, 1.2, shape)).clip(floor.clip(0.05), 1)
    present = random.random(shape) < 0.8
    present[:, 0] = True

    place, row = np.arange(n), np.arange(problems)
    has_ties, has_zeros = _has_ties(problems), row % 3 == 2
    means[has_ties] = np.ceil(8 * means[has_ties]) / 8
    for column in (weights, means, baseline, floor, cap, present):
        column[has_ties] = column[has_ties][:, place - place % 2]
    weights[has_zeros[:, None] & (place % 4 == 3)] = 0
    # Under these, one mean of 0 would make every policy worthless.
    is_fragile = (q == -np.inf)[:, None] | ((family == "wpm") & (q <= 0)[:, None] & (weights > 0))
    means[has_zeros[:, None] & (place % 3 == 2) & ~is_fragile] = 0
    if family == "gini":
        weights = -np.sort(-weights)

    k -= random.random(problems) * (has_ties | (row % 5 == 3))
    baseline = np.where(_has("baseline", problems)[:, None], baseline * means, 0)
    present |= ~_has("present", problems)[:, None]
    has_limits = _has("limits", problems)
    floor[~has_limits], cap[~has_limits] = 0, 1
    k = np.where(has_limits, floor.sum(1) + k / n * (cap - floor).sum(1), k)
    batch = _Problems(weights, q, means, k, baseline, (floor, cap), present=None)
    return jax.tree.map(lambda x: x.astype(jnp.result_type(float)), batch)._replace(present=present)


def _has(option: str, problems: int) -> np.ndarray:
    return np.resize([option in options for options in _OPTIONS], problems)


def _has_ties(problems: int) -> np.ndarray:
    """In these problems, individuals come in identical pairs."""
    return np.arange(problems) % 3 == 1


def _exact_policies(family: str, method: Method, batch: _Problems) -> tuple[np.ndarray, float]:
    """The policies and the seconds that they took. Each problem is given only its own options."""
    problems, n = batch.means.shape
    pairwise = (family, method) == ("gini", "sort") and n <= LOOP_FREE_UP_TO
    policies, seconds = np.empty_like(batch.means), 0.0
    for first, options in enumerate(_OPTIONS[:problems]):
        rows = slice(first, None, len(_OPTIONS))
        unused = {
            option: None for option in ("baseline", "limits", "present") if option not in options
        }
        part = jax.tree.map(operator.itemgetter(rows), batch._replace(**unused))
        solve = functools.partial(_solve, sj.allocate, family, method=method)
        policies[rows], spent = _timed(solve, part, _MOST_PAIRS // n**2 if pairwise else problems)
        seconds += spent
    return policies, seconds


def _solve(oracle: Callable[..., Any], family: str, one: _Problems, **options: Any) -> Any:
    swf = catalogue.welfare(family, one.weights, None if family == "gini" else one.q)
    options |= {"limits": one.limits, "present": one.present}
    return oracle(swf, one.means, one.k, one.baseline, **options)


def _welfare(family: str, batch: _Problems, policies: np.ndarray) -> np.ndarray:
    """The welfare of those who are present, from the definitions, in float64."""
    weights, q, means, _, baseline, _, present = jax.tree.map(np.float64, batch)
    policies, present = policies.astype(float), present > 0
    utilities = np.where(present, means * policies + baseline * (1 - policies), np.inf)
    if family == "gini":
        is_taken = np.sort(present)[:, ::-1]  # m individuals take the first m ranks
        ranked = np.sum(weights * np.where(is_taken, np.sort(utilities), 0), 1)
        return ranked * weights.sum(1) / weights.sum(1, where=is_taken)

    def mean(values: np.ndarray) -> np.ndarray:
        counts = present & (weights > 0)
        return np.sum(weights * values, 1, where=counts) / weights.sum(1, where=counts)

    with np.errstate(all="ignore"):
        if family == "wpm":
            usual, at_zero = (
                mean(utilities ** q[:, None]) ** (1 / q),
                np.exp(mean(np.log(utilities))),
            )
        else:
            usual, at_zero = np.log(mean(np.exp(q[:, None] * utilities))) / q, mean(utilities)
    return np.select([q == -np.inf, q == 0], [utilities.min(1), at_zero], usual)


def _is_feasible(
    batch: _Problems, policies: np.ndarray, has_baseline: Any, rounding: float
) -> np.ndarray:
    """Whether each policy keeps its limits, and spends k or else all that is worth spending."""
    floor, cap = np.where(batch.present, batch.limits, 0)
    cap = np.where(has_baseline[:, None] & (batch.means <= batch.baseline), floor, cap)
    due = np.minimum(batch.k, cap.sum(1, float))
    slack = 4 * np.finfo(policies.dtype).eps
    is_within = (floor * (1 - slack) <= policies) & (policies <= cap * (1 + slack))
    return is_within.all(1) & (abs(policies.sum(1, float) - due) <= rounding * due)


def _is_symmetric(policies: np.ndarray, rounding: float) -> np.ndarray:
    """Welfare cannot show who wins a tie, so identical individuals must have equal shares."""
    apart = abs(policies[:, :-1:2] - policies[:, 1::2]).max(1)
    return ~_has_ties(len(policies)) | (apart <= rounding)


def _compare(family: str, problems: int, n: int, seed: int) -> xr.Dataset:
    batch = _random_problems(family, problems, n, seed)
    dtype = batch.means.dtype
    rounding = 1e-5 if dtype == np.float32 else 1e-9  # the exact oracle's stated accuracy
    # The gradient oracle is slow to compile, so one program with every option solves them all.
    by_gradient = functools.partial(_solve, sj.projected_gradient, family)
    found, gradient_seconds = _timed(by_gradient, batch, problems)
    reached = _welfare(family, batch, found.policy)
    feasible = _is_feasible(batch, found.policy, np.full(problems, True), rounding)

    welfare, seconds, symmetric = {}, {}, np.full(problems, True)
    for method in ("sort", "search"):
        policies, seconds[method] = _exact_policies(family, method, batch)
        welfare[method] = _welfare(family, batch, policies)
        feasible &= _is_feasible(batch, policies, _has("baseline", problems), rounding)
        symmetric &= _is_symmetric(policies, rounding)
    default = "search" if jax.default_backend() == "cpu" else "sort"
    exact = welfare[default]
    seconds = {"exact": seconds[default], "gradient": gradient_seconds, **seconds}

    shortfall, gap = (exact - reached) / exact, found.gap / exact
    is_in_interval = (-rounding <= shortfall) & (shortfall <= gap + rounding)
    is_same = abs(welfare["sort"] - welfare["search"]) <= rounding * exact
    is_as_reported = abs(found.welfare - reached) <= rounding * exact
    numbers = {"exact": exact, "shortfall": shortfall, "gap": gap, **welfare}
    variables = {
        "q": batch.q,
        "k": batch.k,
        "options": np.resize([" ".join(options) or "none" for options in _OPTIONS], problems),
        **{name: values.astype(dtype) for name, values in numbers.items()},
        "steps": found.steps,
        "converged": found.converged,
        "feasible": feasible,
        "symmetric": symmetric,
        "agrees": feasible & symmetric & is_in_interval & is_same & is_as_reported,
    }
    comparison = xr.Dataset({name: ("problem", values) for name, values in variables.items()})
    times = xr.DataArray([*seconds.values()], {"oracle": [*seconds]})
    return comparison.assign(seconds=times / problems)


def _timed(solve: Callable[..., Any], batch: _Problems, at_once: int) -> tuple[Any, float]:
    """The solutions of a batch, and the least time that it took once compiled."""

    def solve_all(batch: _Problems) -> Any:
        if np.size(batch.k) <= at_once:
            return jax.vmap(solve)(batch)
        return jax.lax.map(solve, batch, batch_size=at_once)

    batch = jax.device_put(batch)
    compiled = jax.jit(solve_all).lower(batch).compile()
    times: list[float] = []
    while sum(times) < _LEAST_TIMED_SECONDS:
        start = time.perf_counter()
        solutions = jax.block_until_ready(compiled(batch))
        times.append(time.perf_counter() - start)
    return jax.device_get(solutions), min(times)
