"""The known outcomes in a log: who was served, how it went, and in which round."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    """The m known outcomes of n individuals, in order of round, or else in file order.

    Attributes:
        source: the table's name, for messages.
        names: the n names in order of first appearance, also of those with nothing known yet.
        individuals: (m,) indices into `names`.
        utilities: (m,) floats.
        rounds: (m,) floats or datetime64; None if the table has no such column.
        rows: (m,) each outcome's row number in the file, or its label in the DataFrame.
        pending: (n,) how many of each individual's servings have no utility yet.
    """

    source: str
    names: tuple[str, ...]
    individuals: np.ndarray
    utilities: np.ndarray
    rounds: np.ndarray | None
    rows: np.ndarray
    pending: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """(n,) how many outcomes of each individual are known."""
        return np.bincount(self.individuals, minlength=len(self.names))

    def by_individual(self) -> dict[str, np.ndarray]:
        """Each name's utilities, which `populations.Empirical` takes as `[*result.values()]`.

        Those with no known outcome are left out.
        """
        grouped = self.utilities[np.argsort(self.individuals, kind="stable")]
        groups = np.split(grouped, np.cumsum(self.counts))
        return {name: group for name, group in zip(self.names, groups, strict=False) if group.size}
