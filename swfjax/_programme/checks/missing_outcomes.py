"""Servings whose outcome never came, and whether they can pass for drift."""

import dataclasses

import numpy as np

from swfjax._programme.programme import Programme


def missing_rows(programme: Programme) -> np.ndarray:
    """(r,) the servings with no outcome, up to the last round that has one.

    Later rounds are only waiting: while none of their outcomes is in, they can bias nothing.
    """
    log, last_round = programme.log, programme.observations.rounds.max(initial=-1)
    return log.served & np.isnan(log.utilities) & (programme.row_rounds <= last_round)


def with_missing_as(programme: Programme, utility: float) -> Programme:
    """The programme as it would be if every missing outcome had been `utility`."""
    utilities = np.where(missing_rows(programme), utility, programme.log.utilities)
    log = dataclasses.replace(programme.log, utilities=utilities)
    return dataclasses.replace(programme, log=log)


def lateness_explains(programme: Programme, start: int, size: float) -> bool:
    """Whether outcomes that have yet to arrive could be most of a seeming change.

    They could if clearly more are missing since the change than before it, and the surplus,
    put at the end of the range from which outcomes moved away, would undo half of the change.

    Args:
        start: the index of the first outcome after the change.
        size: how far outcomes moved.
    """
    observations, missing = programme.observations, missing_rows(programme)
    counted = missing | (programme.log.served & ~np.isnan(programme.log.utilities))
    is_after = programme.row_rounds >= observations.rounds[start]
    before, after = missing[counted & ~is_after], missing[counted & is_after]
    if not len(before) or not after.any():
        return False
    surplus = after.mean() - before.mean()
    chance = missing[counted].std() * np.sqrt(1 / len(before) + 1 / len(after))
    left_behind = programme.support[0 if size > 0 else 1]
    undone = surplus * abs(observations.utilities[start:].mean() - left_behind)
    return bool(surplus > 2 * chance and undone >= abs(size) / 2)
