"""Best guesses from observed means. None carries a guarantee."""

from typing import Any, NamedTuple, Self

import numpy as np

from swfjax._programme.learner_policy import best_policy
from swfjax._programme.programme import Programme


class Estimates(NamedTuple):
    """(n,) means with the resource and, if there is a baseline, without it."""

    means: np.ndarray
    baseline: np.ndarray | None

    @classmethod
    def after(cls, programme: Programme, count: int | None = None) -> Self:
        """From the first `count` outcomes. The unseen are taken to be like those who were seen."""
        means, baseline = programme.split(programme.observed_means(count))
        low, high = programme.support
        return cls(
            _filled(means, (low + high) / 2), None if baseline is None else _filled(baseline, low)
        )

    def utilities(self, policy: np.ndarray) -> np.ndarray:
        """(n,) what each individual can expect of a round."""
        return self.means * policy + (0 if self.baseline is None else self.baseline * (1 - policy))

    def policy(self, swf: Any, k: int) -> np.ndarray:
        return best_policy(swf, self.means, k, self.baseline)

    def welfare(self, swf: Any, policy: np.ndarray) -> float:
        return float(swf(self.utilities(policy)))

    def optimum(self, swf: Any, k: int) -> float:
        return self.welfare(swf, self.policy(swf, k))


def _filled(means: np.ndarray, default: float) -> np.ndarray:
    seen = ~np.isnan(means)
    return np.where(seen, means, means[seen].mean() if seen.any() else default)
