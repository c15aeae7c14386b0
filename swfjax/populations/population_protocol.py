"""What a population is."""

from typing import Any, Protocol

from swfjax._base.types import Count, Key, Vector


class Population(Protocol):
    """What `simulate` needs of a population. With `relaxed=True` it also reads `.variances`.

    One that changes has a method `at(t)` too, which gives the population of round t. Rounds count
    from 0, and t is traced. Its own `means` and `sample` are then those of round 0.
    """

    @property
    def means(self) -> Vector:
        """The mean of what `sample` draws, shape (n,), at least 0."""
        ...

    def sample(self, key: Key) -> Vector:
        """One utility for everyone, shape (n,)."""
        ...


def changes(population: Any) -> bool:
    return callable(getattr(population, "at", None))


def in_round(population: Any, t: Count) -> Any:
    return population.at(t) if changes(population) else population
