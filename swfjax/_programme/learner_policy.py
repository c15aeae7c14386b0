"""The best policy for estimated means."""

from typing import Any

import numpy as np

import swfjax as sj


def best_policy(swf: Any, means: Any, k: float, baseline: Any, among: Any = None) -> Any:
    """`allocate` for estimated means, with nothing for anyone outside the mask `among`."""
    means = np.asarray(means)
    lowest = means[means > 0].min() if means.any() else 1.0
    if baseline is None and not means.all() and swf(means) == 0:
        # Where one mean of 0 makes every policy worthless, it would be given every place. It
        # counts as the lowest of the others instead.
        means = np.maximum(means, lowest)
    if among is not None and not among.all():
        # Whoever is best off without the resource gets none. Unlike dropping them, this keeps the
        # shapes, so one compilation serves however the roster changes.
        if baseline is None:
            means, baseline = np.maximum(means, 1e-12 * lowest), np.zeros_like(means)
        baseline = np.where(among, baseline, 2 * max(means.max(), baseline.max()))
    return np.asarray(sj.allocate(swf, means, float(k), baseline))
