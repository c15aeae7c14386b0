"""Flags that several commands share, and the parsing of their comma-separated lists.

A command annotates a parameter with one of these types and gives the default itself, as in
`welfare: options.Welfare = "wpm"`.
"""

import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from swfjax import catalogue

Welfare = Annotated[
    Literal["wpm", "kolm", "gini"],
    typer.Option("--welfare", case_sensitive=False, help="The family of welfare functions."),
]
_Q_RANGES = "at most 1 for WPM and 0 for Kolm; -inf is egalitarian. Gini has no q."
Q = Annotated[float | None, typer.Option("--q", metavar="Q", help=f"The power: {_Q_RANGES}")]
QList = Annotated[
    str | None,
    typer.Option(
        "--q",
        metavar="Q,...",
        help=f"The powers, each {_Q_RANGES} [default: -inf,-2,0,0.5; for Kolm -inf,-8,-2,0]",
    ),
]
Outcomes = Annotated[
    Path | None,
    typer.Argument(
        metavar="OUTCOMES",
        help="A table with the columns individual and utility. [default: example data]",
    ),
]
Baseline = Annotated[
    Path | None,
    typer.Option(
        "--baseline",
        metavar="FILE",
        help="Outcomes without the resource: its rows with served 0, or else all.",
    ),
]
Seeds = Annotated[int, typer.Option("--seeds", metavar="N", help="Runs of each setting.")]
Weights = Annotated[
    str | None,
    typer.Option(
        "--weights",
        metavar="NAME|FILE",
        help="uniform, geometric, linear, classical, or a file. "
        "[default: uniform; classical for Gini]",
    ),
]
Range = Annotated[
    tuple[float, float] | None,
    typer.Option("--range", metavar="LOW HIGH", help="The least and greatest possible utility."),
]
_DELTA = "The chance that any confidence bound fails."
Delta = Annotated[float, typer.Option("--delta", metavar="DELTA", help=_DELTA)]
DeltaList = Annotated[str, typer.Option("--delta", metavar="DELTA,...", help=_DELTA)]
_LEARNERS = f"{catalogue.described(catalogue.LEARNERS)}."
Learner = Annotated[str, typer.Option("--learner", metavar="NAME", help=_LEARNERS)]
LearnerList = Annotated[str, typer.Option("--learner", metavar="NAME,...", help=_LEARNERS)]
Serving = Annotated[
    Literal["lottery", "even"],
    typer.Option(
        "--serving",
        case_sensitive=False,
        help="A fresh lottery each round, or even service, which avoids long waits.",
    ),
]

Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="The output folder. [default: one for these flags, in results/]",
    ),
]
Stale = Annotated[
    Literal["refuse", "recompute", "keep"],
    typer.Option(
        "--stale",
        help="If the folder holds runs of other data or code: refuse, set them aside and "
        "recompute, or keep them on your word that nothing that matters has changed.",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option("--workers", metavar="N", help="Blocks to run at once. [default: one a core]"),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
]


def words(text: str) -> list[str]:
    """Split a comma-separated flag.

    >>> words("ucb, thompson")
    ['ucb', 'thompson']
    """
    return [word.strip() for word in text.split(",")]


def numbers(text: str, flag: str) -> list[float]:
    """Read a comma-separated list of numbers, or raise a ValueError that names `flag`.

    >>> numbers("-inf,-2,0.5", "--q")
    [-inf, -2.0, 0.5]
    """
    try:
        values = [float(word.replace("−", "-").replace("∞", "inf")) for word in words(text)]
    except ValueError:
        values = [math.nan]
    if any(math.isnan(value) for value in values):
        raise ValueError(f"{flag} takes numbers separated by commas, not {text!r}")
    return values
