"""Random problems for the oracles, and what NumPy says of a policy, with no code of theirs."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

_POWERS = {
    "wpm": (-np.inf, -50, -8, -2, -0.5, -1e-6, 0, 1e-6, 0.5, 0.9, 0.99, 0.999, 1 - 1e-6, 1, 1),
    "kolm": (-np.inf, -200, -50, -8, -2, -0.5, -0.01, -1e-6, 0),
    "gini": (np.nan,),
}
_TRAITS = ("weights", "means", "baseline", "floor", "cap", "present")


def groups_of(n: int) -> np.ndarray:
    """Three groups, in which twins stay together."""
    return np.arange(n) // 2 % 3


class Problems(NamedTuple):
    """A batch of problems, one a row. An option that is not in use has values that do nothing."""

    weights: Any
    q: Any
    means: Any
    k: Any
    baseline: Any
    floor: Any
    cap: Any
    present: Any
    least: Any  # with `most`, one entry for each of three groups
    most: Any

    def padded(self, n: int) -> "Problems":
        """The same problems, filled up to n individuals with some who are absent."""
        padding = (0, 0), (0, n - self.means.shape[1])
        return self._replace(**{name: np.pad(getattr(self, name), padding) for name in _TRAITS})

    def copied(self, copies: int) -> "Problems":
        """Problems with this many of each individual and resource, and so the same optimum.

        Welfare is concave, so it pays to treat all copies alike.
        """
        tiled = self._replace(**{name: np.tile(getattr(self, name), copies) for name in _TRAITS})
        by_rank = np.isnan(self.q)[:, None]
        weights = np.where(by_rank, self.weights.repeat(copies, 1), tiled.weights)
        return tiled._replace(weights=weights / copies, k=self.k * copies)


def draw(
    random: np.random.Generator,
    family: str,
    shape: tuple[int, int],
    options: Collection[str],
    dtype: Any,
) -> Problems:
    """With these of "baseline", "limits", "present", "quotas" and "distinct". Hard cases recur."""
    problems, n = shape
    place = np.arange(n)

    def turns(*values: Any) -> np.ndarray:
        return random.permutation(np.resize(random.permutation(values), problems))[:, None]

    q = turns(*_POWERS[family])
    weights = random.uniform(0.05, 1, shape) ** turns(0, 1, 1, 3)
    means = random.uniform(0.1, 1, shape) ** turns(1, 1, 3)
    baseline = random.uniform(0, 1.2, shape) * ("baseline" in options)  # as a share of the mean
    floor, cap = np.zeros(shape), np.ones(shape)
    if "limits" in options:
        # Their sums are exact, or a k at the floors' sum would leave only rounding error to share.
        floor = random.integers(-50, 75, shape).clip(0) / 256
        cap = (floor + random.integers(-25, 300, shape) / 256).clip(floor.clip(1 / 16), 1)
    present = (random.random(shape) < 0.7) | (place == 0) | ("present" not in options)

    is_linear = q == (1 if family == "wpm" else 0)  # then a tie decides who is served
    has_ties, has_zeros = turns(False, False, True) | is_linear, turns(False, True)
    if "distinct" in options:  # Gini's optimum then has a corner for each individual
        weights, has_ties, has_zeros = weights**0.01, has_ties & False, has_zeros & False
    means = np.where(has_ties, np.ceil(8 * means) / 8, means)
    weights[(has_zeros | (q == -np.inf)) & (place % 4 >= 2)] = 0
    # Under these, one mean of 0 would make every policy worthless.
    is_fragile = (q == -np.inf) | ((family == "wpm") & (q < 0.5) & (weights > 0))
    means[has_zeros & (place % 5 == 2) & ~is_fragile] = 0
    twin = np.where(has_ties, place - place % 2, place)
    weights, means, baseline, floor, cap, present = (
        np.take_along_axis(x, twin, 1) for x in (weights, means, baseline, floor, cap, present)
    )
    present = present.astype(bool)
    if "present" in options:
        present &= turns(*[True] * 15, False)
    if family == "gini":
        weights = -np.sort(-weights)

    owed, room = _in_groups(floor * present), _in_groups(cap * present)
    quotas = np.zeros_like(owed), np.full_like(owed, np.inf)
    if "quotas" in options:
        low, high = np.sort(np.floor(4 * _in_groups(cap) * random.random((2, problems, 3))) / 4, 0)
        quotas = low, np.maximum(high, np.maximum(owed, 1 / 4))
    least, most = (each.clip(owed, room).sum(1, keepdims=True) for each in quotas)
    k = least + (most - least) * turns(0, 0.03, *random.random(10), 0.9, 0.97, 1, 1.2)
    k = np.where(turns(False, True), np.ceil(k), k).clip(least, cap.sum(1, keepdims=True))
    scale = turns(1, 1, 1e-3, 1e3)
    q, means = q / scale if family == "kolm" else q, means * scale
    numbers = weights, q[:, 0], means, k[:, 0], baseline * means, floor, cap
    return Problems._make(
        x if x is present else x.astype(dtype) for x in (*numbers, present, *quotas)
    )


def _in_groups(values: np.ndarray) -> np.ndarray:
    return values @ np.eye(3)[groups_of(values.shape[1])]


def welfare(family: str, problems: Problems, policies: np.ndarray) -> np.ndarray:
    """The welfare of those who are present, from the definitions, in float64."""
    weights, q, means, _, baseline, *_ = (x.astype(float) for x in problems)
    policies, present = policies.astype(float), problems.present
    utilities = np.where(present, means * policies + baseline * (1 - policies), np.inf)
    with np.errstate(all="ignore"):
        if family == "gini":
            is_taken = np.sort(present)[:, ::-1]  # m individuals take the first m ranks
            ranked = np.sum(weights * np.sort(utilities), 1, where=is_taken)
            found = ranked * weights.sum(1) / weights.sum(1, where=is_taken)
        elif family == "kolm":
            found = _exponential_mean(utilities, weights * present, q)
        else:
            found = np.exp(_exponential_mean(np.log(utilities), weights * present, q))
    return np.select([~present.any(1), q == -np.inf], [0, utilities.min(1)], found)


def _exponential_mean(values: np.ndarray, weights: np.ndarray, q: np.ndarray) -> np.ndarray:
    """log(Σ w·exp(q·value) / Σ w) / q, which keeps its digits for q near 0 and far from it."""

    def mean(terms: np.ndarray) -> np.ndarray:
        return np.sum(weights * terms, 1, where=weights > 0) / weights.sum(1)

    exponents = q[:, None] * values
    top = exponents.max(1, where=weights > 0, initial=-np.inf)
    exponents -= top[:, None]
    total = mean(np.exp(exponents))
    logarithm = np.where(total > 0.5, np.log1p(mean(np.expm1(exponents))), np.log(total))
    return np.select([q == 0, np.isinf(top)], [mean(values), -np.inf], (top + logarithm) / q)


def is_feasible(
    problems: Problems, policies: np.ndarray, has_baseline: bool, rounding: float
) -> np.ndarray:
    """Whether each policy keeps its limits, and spends k or else all that is worth spending."""
    floor, cap = problems.floor * problems.present, problems.cap * problems.present
    wanted = np.where(has_baseline & (problems.means <= problems.baseline), floor, cap)
    least, totals = np.minimum(problems.least, _in_groups(cap)), _in_groups(policies)
    # Only a group's least can make it serve those who do not gain.
    cap = np.where((least > _in_groups(wanted))[:, groups_of(cap.shape[1])], cap, wanted)
    most = _in_groups(wanted).clip(least, problems.most)
    due = np.minimum(problems.k, most.sum(1))
    slack = 4 * np.finfo(policies.dtype).eps
    is_within = (floor * (1 - slack) <= policies) & (policies <= cap * (1 + slack))
    keeps_quotas = abs(totals - totals.clip(least, most)) <= rounding * totals
    return is_within.all(1) & keeps_quotas.all(1) & (abs(totals.sum(1) - due) <= rounding * due)


def is_symmetric(family: str, problems: Problems, policies: np.ndarray, rounding: float) -> Any:
    """Welfare cannot show who wins a tie, so identical individuals must have equal shares."""
    traits = [problems.means, problems.baseline, problems.floor, problems.cap, problems.present]
    traits.append(np.isfinite(problems.most[:, :1]) * groups_of(policies.shape[1]))
    if family != "gini":
        traits.append(problems.weights)
    order = np.lexsort(traits)
    steps = np.diff([np.take_along_axis(x, order, 1) for x in (policies, *traits)])
    return np.all(abs(steps[0]) <= rounding, 1, where=~steps[1:].any(0))
