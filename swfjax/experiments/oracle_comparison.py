"""A cross-check of the sorting, searching and gradient oracles on random problems."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike
from matplotlib.figure import Figure

import swfjax as sj
from swfjax._base import checks as check
from swfjax._common import catalogue, plot_style
from swfjax.experiments.sweeping import blocks
from swfjax.oracles.gini import LOOP_FREE_UP_TO
from swfjax.oracles.gradient.solution import Solution
from swfjax.oracles.optimum import Method
from swfjax.welfare import Welfare

MOST_NUMBERS = 10**7  # problems times individuals, all solved in one batch
_POWERS = {"wpm": (-np.inf, -8, -2, -0.5, 0, 0.5, 1), "kolm": (-np.inf, -8, -2, -0.5, 0)}
_LEAST_TIMED_SECONDS = 0.1
_MOST_PAIRS = 10**8  # sorting for Gini holds a number for each pair of individuals
COMPARED = ("sort", "search", "gradient")


class _Case(NamedTuple):
    """A random problem, or a batch of them."""

    weights: ArrayLike
    q: ArrayLike
    means: ArrayLike
    k: ArrayLike


def compare_oracles(
    *,
    welfare: str | Sequence[str] = ("wpm", "kolm", "gini"),
    problems: int = 16,
    n: int = 50,
    seed: int = 0,
) -> xr.Dataset:
    """Solve the same random problems by sorting, by searching and by gradient, each in a batch.

    Means are uniform on [0.1, 1], weights uniform on the simplex (sorted for Gini), and k uniform
    on 1 to n − 1. q takes turns among −inf, −8, −2, −0.5 and 0, and for WPM 0.5 and 1 too.
    Precision follows JAX's setting. Where the gradient oracle has `converged`, an exact one agrees
    only if it is right to 1e-7 in float64, or about 1e-5 in float32.

    Args:
        welfare: one or more of "wpm", "kolm" and "gini".
        problems: how many problems for each family.
        n: individuals in a problem.
        seed: decides the problems.

    Returns:
        Over (welfare, problem): `q` and `k`; the welfare found by `sort` and by `search`, and as
        `exact` whichever of them this device uses by default; the gradient oracle's `steps`,
        `converged`, true `shortfall` and certified `gap`, those two relative to `exact`; and
        `agrees`, whether sort = search and 0 ≤ shortfall ≤ gap, up to rounding. Over (welfare,
        oracle): `seconds` a problem without compilation, for "exact", "gradient", "sort" and
        "search".
    """
    families = [welfare] if isinstance(welfare, str) else list(dict.fromkeys(welfare))
    for family in families:
        catalogue.require_name("welfare", family, catalogue.FAMILIES)
    problems, n = check.whole("problems", problems), check.whole("n", n, least=2)
    seed = check.whole("seed", seed, least=0)
    if problems * n > MOST_NUMBERS:
        raise ValueError(f"problems times n is {problems * n:,}, and the limit is {MOST_NUMBERS:,}")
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


def _compare(family: str, problems: int, n: int, seed: int) -> xr.Dataset:
    random = np.random.default_rng(seed)
    means = random.uniform(0.1, 1, (problems, n))
    weights = random.dirichlet(np.ones(n), problems)
    k = random.integers(1, n, problems)
    q = np.resize(_POWERS.get(family, np.nan), problems)
    if family == "gini":
        weights = -np.sort(-weights)

    def swf(case: _Case) -> Welfare:
        return catalogue.welfare(family, case.weights, None if family == "gini" else case.q)

    def exactly(method: Method, case: _Case) -> jax.Array:
        policy = sj.allocate(swf(case), case.means, case.k, method=method)
        return swf(case)(policy * case.means)

    def by_gradient(case: _Case) -> Solution:
        return sj.projected_gradient(swf(case), case.means, case.k)

    batch, welfare, seconds = _Case(weights, q, means, k), {}, {}
    for method in ("sort", "search"):
        pairwise = (family, method) == ("gini", "sort") and n <= LOOP_FREE_UP_TO
        at_once = _MOST_PAIRS // n**2 if pairwise else problems
        welfare[method], seconds[method] = _timed(
            functools.partial(exactly, method), batch, at_once
        )
    found, gradient_seconds = _timed(by_gradient, batch, problems)
    default = "search" if jax.default_backend() == "cpu" else "sort"
    exact = welfare[default]
    seconds = {"exact": seconds[default], "gradient": gradient_seconds, **seconds}
    shortfall, gap = (exact - found.welfare) / exact, found.gap / exact
    rounding = 1e-5 if exact.dtype == np.float32 else 1e-9  # the exact oracle's stated accuracy
    same = abs(welfare["sort"] - welfare["search"]) <= rounding * exact
    variables = {
        "q": q,
        "k": k,
        "exact": exact,
        "shortfall": shortfall,
        "gap": gap,
        "steps": found.steps,
        "converged": found.converged,
        "agrees": (-rounding <= shortfall) & (shortfall <= gap + rounding) & same,
        **welfare,
    }
    comparison = xr.Dataset({name: ("problem", values) for name, values in variables.items()})
    times = xr.DataArray([*seconds.values()], {"oracle": [*seconds]})
    return comparison.assign(seconds=times / problems)


def _timed(solve: Callable[[_Case], Any], batch: _Case, at_once: int) -> tuple[Any, float]:
    """The solutions of a batch, and the least time that it took once compiled."""

    def solve_all(batch: _Case) -> Any:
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
