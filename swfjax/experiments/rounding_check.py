"""A check of `dependent_round` on this device, by counting what it draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import swfjax as sj
from swfjax.experiments.oracle_comparison import AS_SIMULATED, in_batches

# Individuals, draws of each policy, and draws in one batch.
CASES = ((1, 2**14, 2**14), (8, 2**14, 1), (13, 2**19, 2**14), (130, 2**15, AS_SIMULATED))
_FALSE_ALARM = 1e-9  # the most chance that a sound rounding fails a case


def check_rounding(seed: int) -> pd.DataFrame:
    """For each case, the worst error in how often someone is served, and whether it `passes`."""
    random, rows = np.random.default_rng(seed), []
    for n, draws, at_once in CASES:
        chances = random.random(n)
        whole = chances * np.floor(chances.sum()) / chances.sum()
        # Sums that are whole but for rounding error, nearly whole, and fractional; then ties.
        policies = whole * (1 - 5e-7), whole * 0.9999, chances**4, np.round(4 * chances) / 4
        draw = jax.jit(in_batches(lambda given: sj.dependent_round(*given), at_once))
        errors, tails = [], []
        for policy in np.array(policies, jnp.result_type(float)):
            keys = jax.random.split(jax.random.key(random.integers(2**31)), draws)
            served = np.asarray(draw((jax.random.key_data(keys), np.tile(policy, (draws, 1)))))
            errors.append(abs(served.mean(0) - policy).max())
            tails.append(_tails(served, policy.astype(float)))
        passes = np.min(tails) > _FALSE_ALARM / np.size(tails)
        rows.append((n, at_once, len(policies) * draws, max(errors), passes))
    return pd.DataFrame(rows, columns=["n", "at once", "draws", "worst error", "passes"])


def _tails(served: np.ndarray, policy: np.ndarray) -> np.ndarray:
    """For each promised count, the most chance that a sound rounding is as far off."""
    draws, k = len(served), policy.sum()
    k = round(k) if np.isclose(k, round(k), rtol=1e-6, atol=0) else k
    # Each is served with their own probability, and the total is ⌊k⌋ or ⌈k⌉, k on average.
    counts = np.append(served.sum(0), np.bincount(served.sum(1), minlength=len(policy) + 1))
    chances = np.append(policy, np.maximum(1 - abs(np.arange(len(policy) + 1) - k), 0))
    # No two are served together more often than if they were drawn independently.
    marks, pairs = served.astype(np.float32), np.triu_indices(len(policy), 1)
    together = (marks.T @ marks)[pairs]
    return np.concatenate(
        [
            stats.binom.cdf(counts, draws, chances),
            stats.binom.sf(counts - 1, draws, chances),
            stats.binom.sf(together - 1, draws, np.outer(policy, policy)[pairs]),
        ]
    )
