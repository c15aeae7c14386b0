"""Quotas: how many of a round's resources each group gets, at least and at most."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from swfjax._base import checks as check
from swfjax._base.pytree import Pytree
from swfjax._base.types import Numbers, Vector

__all__ = ["Quotas"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Groups:
    """The groups' labels in sorted order, and the number of the group `of` each individual."""

    labels: tuple[Any, ...]
    of: tuple[int, ...]

    @classmethod
    def labelled(cls, groups: Any) -> "Groups":
        if check.is_traced(groups):
            raise ValueError("groups sets the shapes of a program, so it cannot be traced")
        given = np.asarray(groups, object)
        if given.ndim != 1 or given.size == 0:
            raise ValueError(f"groups must be one label for each individual, got {groups!r}")
        try:
            labels = sorted(set(given))
            has_gaps = any(label is None or label != label for label in labels)
        except TypeError:
            has_gaps = True
        if has_gaps:
            raise ValueError("groups must be labels of one kind, such as text, with none missing")
        numbers = {label: number for number, label in enumerate(labels)}
        return cls(tuple(labels), tuple(numbers[label] for label in given))

    @functools.cached_property
    def members(self) -> np.ndarray:
        """A row of individuals for each group. Shorter rows end in −1."""
        sizes = np.bincount(self.of)
        members = np.full((len(sizes), sizes.max()), -1, np.int32)
        members[np.arange(sizes.max()) < sizes[:, None]] = np.argsort(self.of, kind="stable")
        return members

    def split(self, values: Any) -> Any:
        """Individuals' values in the rows of `members`, ending in zeros. NumPy stays NumPy."""
        xp = np if isinstance(values, np.ndarray) else jnp
        return xp.where(self.members >= 0, values[self.members], xp.zeros((), values.dtype))

    def join(self, rows: Array) -> Vector:
        """The inverse of `split`."""
        return rows.ravel()[np.argsort(self.members, axis=None)[-len(self.of) :]]

    def sums(self, values: Any) -> Any:
        return self.split(values).sum(1)

    def require(self, holds: Any, fault: str, *numbers: Any) -> Any:
        """Whether it `holds` in all groups. If it is known not to, an error names the first."""
        if not check.is_traced(holds) and not np.all(holds):
            group = int(np.argmin(holds))
            shown = (f"{check.shown(each)[group]:.7g}" for each in numbers)
            raise ValueError(fault.format(f"group {self.labels[group]!r}", *shown))
        return holds.all()


class Quotas(Pytree):
    """How many of each round's resources each group gets. It goes wherever `limits` does.

    Whole quotas hold in every round, and others on average. Like a floor, `least` holds even for
    those who do not gain from the resource. If too few of a group are present, each gets their cap.

    Args:
        groups: one label for each individual, such as a name or a number. It cannot be traced.
        least: the fewest resources for a group: a scalar for all, a dict by label, or a vector in
            the order of the sorted labels. A group that a dict leaves out has no such limit.
        most: the most resources for a group, likewise.
        floor: the least probability for each individual, a scalar or of shape (n,).
        cap: the most, likewise.

    >>> import swfjax as sj
    >>> quotas = sj.Quotas(["town", "town", "village", "village"], least={"village": 1})
    >>> sj.allocate(sj.WPM([1, 1, 1, 1], q=1), [0.9, 0.8, 0.2, 0.3], k=2, limits=quotas).tolist()
    [1.0, 0.0, 0.0, 1.0]
    """

    groups: Groups
    least: Any
    most: Any
    floor: Any
    cap: Any

    def __init__(
        self,
        groups: Any,
        least: Numbers | Mapping[Any, Numbers] = 0,
        most: Numbers | Mapping[Any, Numbers] = math.inf,
        *,
        floor: Numbers = 0,
        cap: Numbers = 1,
    ) -> None:
        groups = Groups.labelled(groups)
        self._set(groups=groups, least=_for_each("least", least, groups, default=0))
        self._set(most=_for_each("most", most, groups, default=math.inf))
        self._set(floor=check.as_floats("floor", floor), cap=check.as_floats("cap", cap))


def has_groups(limits: Any) -> bool:
    return hasattr(limits, "groups")


def _for_each(name: str, quota: Any, groups: Groups, default: float) -> Any:
    """A number for each group. If concrete it stays in NumPy, so that it can raise under jit."""
    labels = groups.labels
    if hasattr(quota, "keys"):
        if unknown := [label for label in dict(quota) if label not in labels]:
            raise ValueError(f"{name} names {unknown[0]!r}, but the groups are {list(labels)}")
        quota = [quota.get(label, default) for label in labels]
    values = check.as_floats(name, quota)
    if values.shape not in ((), (len(labels),)):
        raise ValueError(
            f"{name} must be a scalar, a dict by label or one number for each of the groups "
            f"{list(labels)}, got shape {values.shape}"
        )
    return values + np.zeros(len(labels), values.dtype)


class GroupLimits(NamedTuple):
    """Checked quotas, which lie between the sums of each group's floors and of its caps."""

    groups: Groups
    least: Array
    most: Array

    def as_limits(self, share_out: Callable[..., Vector], *values: Any) -> tuple[Vector, Vector]:
        """Floors and caps that stand for the quotas: each group's policy at its least and its most.

        `share_out(total, *values)` is given one group's part of the individuals' `values`. If none
        of its shares falls as the total rises, sharing out k within these limits is exact.
        """
        rows = jax.tree.map(self.groups.split, values)
        totals = jnp.stack([self.least, self.most])
        floor, cap = jax.vmap(lambda totals: jax.vmap(share_out)(totals, *rows))(totals)
        return self.groups.join(floor), self.groups.join(cap)
