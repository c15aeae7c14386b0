"""Sample means shrunk towards their population's, by as much as noise explains their scatter.

The model is normal: true means scatter about a centre, and outcomes about their mean. The centre
and both variances are fitted by moments, as in Morris, "Parametric Empirical Bayes Inference:
Theory and Applications" (1983).

It computes with the library of its arguments, so NumPy arrays need no compilation.
"""

from typing import NamedTuple

from swfjax._base.types import Scalar, Vector

_POOLED = 20  # the observations at which someone's own data count as much as the population's


class Shrunk(NamedTuple):
    """Each mean's posterior, and the typical size of a mean, which is above 0."""

    mean: Vector
    spread: Vector  # the standard deviation, above 0
    unit: Scalar

    @property
    def likely(self) -> Vector:
        """The means for an oracle. They are above 0, as a mean of 0 could take the whole budget."""
        return self.mean.__array_namespace__().maximum(self.mean, self.spread / 2)


def shrunk_means(
    count: Vector, total: Vector, squares: Vector, has_baseline: bool, repeats: Vector | None = None
) -> Shrunk:
    """The posterior of each mean: (total + centre·r) / (count + r), for r = noise / true scatter.

    Args:
        count: shape (n,), each mean's number of outcomes, as floats. It may be 0 or fractional.
        total: the sums of the outcomes.
        squares: the sums of their squared deviations from each sample mean.
        has_baseline: whether the second half are means without the resource, to pool apart.
        repeats: the degrees of freedom in `squares`; by default all outcomes but the first.
    """
    xp = total.__array_namespace__()
    repeats = count - xp.minimum(count, 1) if repeats is None else repeats
    # Everything is measured in the typical size of a mean, so no constant has a unit.
    size, weight = xp.sum(abs(total) / (count + _POOLED)), xp.sum(count / (count + _POOLED))
    unit = xp.where(size > 0, size, 1) / xp.where(size > 0, weight, 1)

    # Until it is seen otherwise, the resource is taken to help.
    guesses = xp.asarray([[1], [0]] if has_baseline else 1, dtype=total.dtype)
    scaled = count, total / unit, squares / unit / unit, repeats
    populations = (2, -1) if has_baseline else (-1,)
    count, total, squares, repeats = (values.reshape(populations) for values in scaled)
    mean, spread = _posterior(count, total, squares, repeats, guesses)
    return Shrunk(unit * mean.ravel(), unit * spread.ravel(), unit)


def _posterior(
    count: Vector, total: Vector, squares: Vector, repeats: Vector, guess: Vector
) -> tuple[Vector, Vector]:
    """Means and standard deviations, with a population along the last axis, and a `guess` at it."""
    xp = total.__array_namespace__()

    def pooled(values: Vector) -> Vector:
        return values.sum(axis=-1, keepdims=True)

    seen = xp.minimum(count, 1)
    people = xp.maximum(pooled(seen), 1)
    least_variance = 2 / people**2  # a few individuals who agree prove little about the rest

    # A sample mean has the weight count·each: more data count for more, but only up to a point.
    each = 1 / (count + _POOLED)
    weight = pooled(count * each) + 1e-3
    centre = (pooled(total * each) + 1e-3 * guess) / weight
    excess = (total - count * centre) / xp.maximum(count, 1)
    scatter = pooled(xp.maximum(count, 1) * each * excess**2) / weight

    # Until a few have been seen twice, half of the scatter is put down to noise.
    each_repeat = 1 / (repeats + _POOLED)
    evidence = pooled(repeats * each_repeat) + 0.1
    within = (pooled(squares * each_repeat) + 0.1 * scatter / 2) / evidence
    variance = (squares + _POOLED * (within + least_variance)) * each_repeat

    # The scatter that noise does not explain, and half a standard error more.
    noise = pooled(seen * variance * each) / weight
    between = xp.maximum(scatter - noise, 0) + noise / xp.sqrt(2 * people) + least_variance

    mean = (total + centre * variance / between) / (count + variance / between)
    # Whoever falls far short does not fit the prior, which must not make us sure of them.
    widened = between + xp.minimum(excess, 0) ** 2
    return mean, xp.sqrt(variance / (count + variance / widened))
