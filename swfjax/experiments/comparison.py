"""A cross-check of the exact oracle and the gradient oracle on random problems."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import swfjax as sj
from swfjax import _checks as check
from swfjax._common import catalogue, style
from swfjax.experiments import blocks

MOST_NUMBERS = 10**7  # problems times individuals, all solved in one batch
_POWERS = {"wpm": (-np.inf, -8, -2, -0.5, 0, 0.5, 1), "kolm": (-np.inf, -8, -2, -0.5, 0)}
_LEAST_TIMED_SECONDS = 0.1


def compare_oracles(
    *,
    welfare: str | Sequence[str] = ("wpm", "kolm", "gini"),
    problems: int = 16,
    n: int = 50,
    seed: int = 0,
) -> xr.Dataset:
    """Solve the same random problems with `allocate` and `projected_gradient`, each in one batch.

    Means are uniform on [0.1, 1], weights uniform on the simplex (sorted for Gini), and k uniform
    on 1 to n − 1. q takes turns among −inf, −8, −2, −0.5 and 0, and for WPM 0.5 and 1 too.

    Args:
        welfare: one or more of "wpm", "kolm" and "gini".
        problems: how many problems for each family.
        n: individuals in a problem.
        seed: decides the problems.

    Returns:
        Over (welfare, problem): `q`, `k`, the `exact` welfare, and the gradient oracle's `steps`,
        `converged`, true `shortfall` and certified `gap`, those two relative to `exact`; and
        `agrees`, whether 0 ≤ shortfall ≤ gap up to rounding. Over (welfare, oracle): `seconds`
        a problem, without compilation.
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
    figure, ((gaps, times),) = style.panels(1, 2, size=(5.0, 4.0))
    places = np.arange(comparison.sizes["welfare"])
    floor = np.finfo(comparison["exact"].dtype).eps
    spread = np.linspace(-0.12, 0.12, comparison.sizes["problem"])
    for side, name, label, marker, colour in (
        (-0.2, "shortfall", "true shortfall", "o", style.PALETTE[2]),
        (0.2, "gap", "certified gap", "^", style.PALETTE[3]),
    ):
        values = np.maximum(comparison[name].values, floor)
        x = places[:, None] + side + spread
        gaps.scatter(x, values, s=12, marker=marker, color=colour, label=label)
    gaps.axhline(floor, color="0.5", linestyle=":", linewidth=1, label="rounding, or less")
    gaps.set(yscale="log", ylabel="gradient oracle's gap / optimal welfare")
    for side, oracle in ((-0.2, "exact"), (0.2, "gradient")):
        microseconds = 1e6 * comparison["seconds"].sel(oracle=oracle).values
        bars = times.bar(places + side, microseconds, width=0.36, label=f"{oracle} oracle")
        times.bar_label(bars, [f"{t:,.0f}" if t >= 10 else f"{t:.2g}" for t in microseconds])
    times.set(yscale="log", ylabel="microseconds a problem")
    times.margins(y=0.1)
    for axes in (gaps, times):
        axes.set_xticks(places, [catalogue.FAMILIES[name] for name in comparison["welfare"].values])
        axes.set_xlabel("welfare family")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=9)
    figure.suptitle(describe(comparison), fontsize="medium")
    return figure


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

    def swf(weights: Any, q: Any) -> Any:
        return catalogue.welfare(family, weights, None if family == "gini" else q)

    def exactly(weights: Any, q: Any, means: Any, k: Any) -> Any:
        return swf(weights, q)(means * sj.allocate(swf(weights, q), means, k))

    def by_gradient(weights: Any, q: Any, means: Any, k: Any) -> Any:
        return sj.projected_gradient(swf(weights, q), means, k)

    exact, exact_seconds = _timed(exactly, weights, q, means, k)
    found, gradient_seconds = _timed(by_gradient, weights, q, means, k)
    shortfall, gap = (exact - found.welfare) / exact, found.gap / exact
    rounding = 1e-5 if exact.dtype == np.float32 else 1e-9  # the exact oracle's stated accuracy
    variables = {
        "q": q,
        "k": k,
        "exact": exact,
        "shortfall": shortfall,
        "gap": gap,
        "steps": found.steps,
        "converged": found.converged,
        "agrees": (-rounding <= shortfall) & (shortfall <= gap + rounding),
    }
    seconds = np.array([exact_seconds, gradient_seconds]) / problems
    comparison = xr.Dataset({name: ("problem", values) for name, values in variables.items()})
    return comparison.assign(seconds=xr.DataArray(seconds, {"oracle": ["exact", "gradient"]}))


def _timed(solve: Callable[..., Any], *batches: np.ndarray) -> tuple[Any, float]:
    """The solutions of a batch, and the least time that it took once compiled."""
    arguments = jax.device_put(batches)
    compiled = jax.jit(jax.vmap(solve)).lower(*arguments).compile()
    times: list[float] = []
    while sum(times) < _LEAST_TIMED_SECONDS:
        start = time.perf_counter()
        solutions = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - start)
    return jax.device_get(solutions), min(times)
