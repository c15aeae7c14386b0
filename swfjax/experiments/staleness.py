"""Whether stored runs are those that a study would compute now.

Digests settle it. But an upgrade changes every digest, and old folders have none. There, a few
runs of each label are replayed and compared.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata

import jax
import numpy as np

import swfjax as sj
from swfjax.experiments.folder import Stored
from swfjax.experiments.study import Arrays, Study, Variant

Compute = Callable[[Mapping[Variant, np.ndarray]], Iterable[tuple[Variant, np.ndarray, Arrays]]]

_TOLERANCE = 0.01
_MOST_CELLS, _MOST_SEEDS = 32, 16
_FEWEST_FOR_NOISE, _STANDARD_ERRORS, _COUPLING = 4, 4.0, 0.5


def traced_with() -> str:
    """All that can change a digest without a change by the user."""
    versions = (
        f"{name} {metadata.version(name)}" for name in ("jaxlib", "numpy", "scipy", "optax")
    )
    tricks = os.environ.get("SWFJAX_CPU_TRICKS", "")
    ours = f"swfjax {sj.__version__} {tricks}".strip()
    # The compiler's effort changes the last bits of what was computed beforehand, such as a table.
    effort = " unoptimised" * jax.config.read("jax_disable_most_optimizations")
    return ", ".join([ours, f"jax {jax.__version__}", *versions, jax.default_backend() + effort])


def changed_labels(study: Study, stored: list[Stored], compute: Compute) -> list[str]:
    """The labels whose stored runs are not what the study gives now."""
    changed, unknown, now = [], [], traced_with()
    for each in stored:
        then = each.origin.get("digests", {})
        digests = study.digests(each.variant, each.runs)
        differing = [name for name, digest in digests.items() if then.get(name) != digest]
        if differing and each.origin.get("traced_with") == now:
            changed += differing
        elif differing:
            unknown.append(each)
    return list(dict.fromkeys(changed or _changed_on_replay(study, unknown, compute)))


def _changed_on_replay(study: Study, stored: list[Stored], compute: Compute) -> list[str]:
    cells = _some_cells(study, stored)
    then = _by_run(((each.runs, each.arrays or {}) for each in stored), cells)
    wanted: dict[Variant, list[int]] = {}
    for cell in cells:
        wanted.setdefault(study.variant_of(cell[0]), []).extend(cell)
    blocks = compute({variant: np.array(runs) for variant, runs in wanted.items()})
    now = _by_run(((runs, arrays) for _, runs, arrays in blocks), cells)
    changed = (cell for cell in cells if not _all_agree(study, cell, then, now))
    return [study.described(study.variant_of(cell[0])) for cell in changed]


def _by_run(
    blocks: Iterable[tuple[np.ndarray, Arrays]], cells: list[list[int]]
) -> dict[int, Arrays]:
    wanted = [run for cell in cells for run in cell]
    return {
        int(runs[row]): {name: values[row] for name, values in arrays.items()}
        for runs, arrays in blocks
        for row in np.flatnonzero(np.isin(runs, wanted))
    }


def _all_agree(
    study: Study, runs: list[int], then: dict[int, Arrays], now: dict[int, Arrays]
) -> bool:
    rounds = study.rounds[study.variant_of(runs[0])]
    for name, like in now[runs[0]].items():
        pair = (np.array([each[run][name].ravel() for run in runs], float) for each in (then, now))
        # A regret that is 0 in theory is stored as rounding error, which versions change.
        zero = 0.0
        if rounds is not None and name.startswith("regret"):
            zero = float(np.finfo(like.dtype).eps * rounds[-1])
        if not agree(*pair, zero=zero):
            return False
    return True


def _some_cells(study: Study, stored: list[Stored]) -> list[list[int]]:
    """The stored runs of enough cells of each variant to have every label, within a limit."""
    chosen: list[list[int]] = []
    for variant in dict.fromkeys(each.variant for each in stored):
        runs = np.unique(np.concatenate([each.runs for each in stored if each.variant == variant]))
        cells = np.split(runs, np.flatnonzero(np.diff(runs // study.shape[-1])) + 1)
        seen: set[tuple[str, int]] = set()
        taken: list[list[int]] = []
        for place in np.random.default_rng(0).permutation(len(cells)):
            labels = {each for each in study.places(cells[place][0]).items() if each[0] != "seed"}
            if len(taken) < _MOST_CELLS and (not taken or labels - seen):
                seen |= labels
                taken.append(cells[place][:_MOST_SEEDS].tolist())
        chosen += taken
    return chosen


def agree(then: np.ndarray, now: np.ndarray, *, zero: float = 0) -> bool:
    """Whether two sets of runs, a row for each seed, agree to 1% or within the noise of the pairs.

    Rounding can turn a lottery. The two runs then part, but stay nearer than those of two seeds.
    """
    is_finite = np.isfinite(then) & np.isfinite(now)
    if not np.array_equal(then[~is_finite], now[~is_finite], equal_nan=True):
        return False
    then, now = np.where(is_finite, then, 0), np.where(is_finite, now, 0)
    size, change, count = _TOLERANCE * _norm(then), now - then, len(then)
    if (_norm(change) <= size).all() or max(abs(then).max(), abs(now).max()) <= zero:
        return True
    if count < _FEWEST_FOR_NOISE:
        return False
    between_seeds = np.mean(_norm(then - np.roll(then, 1, axis=0)))
    are_coupled = np.mean(_norm(change)) <= _COUPLING * between_seeds + size.mean()
    noise = _STANDARD_ERRORS * _norm(change.std(axis=0, ddof=1)) / np.sqrt(count)
    return bool(are_coupled and _norm(change.mean(axis=0)) <= max(size.mean(), noise))


def _norm(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values, axis=-1)
