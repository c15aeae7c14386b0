"""What a population is."""

from collections.abc import Callable
from typing import Any, Protocol

from swfjax._base import checks as check
from swfjax._base.types import Count, Key, Mask, Vector


class Population(Protocol):
    """What `simulate` needs of a population. With `relaxed=True` or `leap` it reads `.variances`.

    One that changes has a method `at(t)` too, which gives the population of round t. Rounds count
    from 0, and t is traced. Its own `means` and `sample` are then those of round 0.

    If not everyone takes part, it has `present`, a mask of shape (n,). With `at(t)` that may
    differ from round to round.

    One that responds has `after(served)`, which returns the population of the next round as a
    pytree of the same shape. Regret is then measured from the optimum of the population as it
    would be without `after`, so it may be negative.
    """

    @property
    def means(self) -> Vector:
        """The mean of what `sample` draws, shape (n,), at least 0."""
        ...

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        ...


class PopulationExtras(check.OptionalMembers):
    """The optional members of a population."""

    at: Callable[[Count], Population] | None = None
    after: Callable[[Mask], Population] | None = None
    present: Mask | None = None
    variances: Vector | None = None
    support: tuple[Any, Any] | None = None  # the least and the greatest utility, for a sweep


def changes(population: Any) -> bool:
    return callable(PopulationExtras.get(population, "at"))


def responds(population: Any) -> bool:
    return callable(PopulationExtras.get(population, "after"))


def in_round(population: Any, t: Count | int) -> Any:
    return population.at(t) if changes(population) else population
