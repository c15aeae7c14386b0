"""Whether stored runs are those that a study would compute now.

Digests settle it. But an upgrade changes every digest, and old folders have none. There, a few
runs of each label are replayed and compared.
"""

import os
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import swfjax as sj
from swfjax.experiments import migrations
from swfjax.experiments.folder import FORMAT_VERSION, Stored
from swfjax.experiments.study import Study, Variant
from swfjax.experiments.table import Table
from swfjax.experiments.workers import Workers

_TOLERANCE = 0.01
_MOST_CELLS, _MOST_SEEDS = 32, 16
_FEWEST_FOR_NOISE, _STANDARD_ERRORS, _COUPLING = 4, 4.0, 0.5


def identity(study: Study) -> dict[str, Any]:
    """What tells a later call whether stored runs are its own."""
    versions = [
        f"{name} {metadata.version(name)}" for name in ("jaxlib", "numpy", "scipy", "optax")
    ]
    ours = f"swfjax {sj.__version__} {os.environ.get('SWFJAX_CPU_TRICKS', '')}".strip()
    # The compiler's effort changes the last bits of what was computed beforehand, such as a table.
    backend = jax.default_backend()
    backend += " unoptimised" * jax.config.read("jax_disable_most_optimizations")
    return {
        "format_version": FORMAT_VERSION,
        "precision": jnp.result_type(float).name,
        # All that can change a digest without a change by the user.
        "traced_with": ", ".join([ours, f"jax {jax.__version__}", *versions, backend]),
        "digests": {each.title: each.digest for each in study.variants} | study.vector_digests,
    }


def differing_digests(study: Study, stored: Stored) -> list[str]:
    """The labels that these runs were stored under with another digest, or with none."""
    then, variant = stored.origin.get("digests", {}), stored.variant
    vectors = {name: each for name, each in study.vector_digests.items() if name in then}
    now = {variant.title: variant.digest} | vectors
    return [name for name, digest in now.items() if then.get(name) != digest]


def changed_labels(study: Study, stored: list[Stored], workers: Workers) -> list[str]:
    """The labels whose stored runs are not what the study gives now."""
    changed, unknown, now = [], [], identity(study)
    for each in stored:
        differing = differing_digests(study, each)
        if all(each.origin.get(name) == now[name] for name in ("format_version", "traced_with")):
            changed += differing
        elif differing:
            unknown.append(each)
    if changed or not unknown:
        return list(dict.fromkeys(changed))

    then, again = Table(study), Table(study)
    for variant, runs, arrays, _ in unknown:
        then.place(variant, runs, arrays)
    variants = dict.fromkeys(each.variant for each in unknown)
    cells = {variant: _some_cells(study, variant, then.is_done) for variant in variants}
    for block in workers.completed({each: np.concatenate(cells[each]) for each in cells}):
        again.place(*block)
    return [
        variant.title
        for variant in variants
        if not all(_cell_agrees(variant, runs, then, again) for runs in cells[variant])
    ]


def _some_cells(study: Study, variant: Variant, is_stored: np.ndarray) -> list[np.ndarray]:
    """The stored runs of enough of a variant's cells to have every label, within a limit."""
    cells = study.runs_at(variant.places).reshape(-1, study.shape[-1])
    seen: set[tuple[str, int]] = set()
    chosen = []
    for runs in np.random.default_rng(0).permutation(cells[is_stored[cells].any(axis=1)]):
        if not (labels := set(study.places(runs[0]).items())) <= seen:
            seen |= labels
            chosen.append(runs[is_stored[runs]][:_MOST_SEEDS])
    return chosen[:_MOST_CELLS]


def _cell_agrees(variant: Variant, runs: np.ndarray, then: Table, now: Table) -> bool:
    for name, output in variant.outputs.items():
        old, new = (x.values[name][runs].reshape(len(runs), -1).astype(float) for x in (then, now))
        if name not in migrations.always_stored(variant):
            new[np.isnan(old)] = np.nan
        # A regret that is 0 in theory is stored as rounding error, which versions change.
        zero = 0.0
        if variant.rounds is not None and name.startswith("regret"):
            zero = float(np.finfo(output.dtype).eps * variant.rounds[-1])
        if not agree(old, new, zero=zero):
            return False
    return True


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
