"""What `next` and `report` share: their flags, their warnings, and care for the user's files."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from tqdm import tqdm

from swfjax.cli import compiler_effort, options
from swfjax.cli.flag_names import as_flags

Log = Annotated[
    Path,
    typer.Argument(
        metavar="LOG",
        help="A table of individual, utility and, optionally, round and served. Never modified.",
    ),
]
K = Annotated[int, typer.Option("--k", metavar="K", help="How many are served in a round.")]
Roster = Annotated[
    Path | None,
    typer.Option(
        "--roster",
        metavar="FILE",
        help="A table of individual and, optionally, weight, available, least_share and "
        "most_share. [default: everyone in the log]",
    ),
]
Features = Annotated[
    list[str] | None,
    typer.Option(
        "--feature",
        metavar="COLUMN",
        help="A column of the roster that may predict outcomes, once for each. Words become "
        "indicators, and an empty cell counts as typical.",
    ),
]
Floor = Annotated[
    float | None,
    typer.Option(
        "--floor",
        metavar="SHARE",
        help="The least share of the rounds in which everyone is served: 0.25 is one in four.",
    ),
]
Baseline = Annotated[
    bool | None,
    typer.Option(
        "--baseline/--no-baseline",
        help="Use rows with served = 0 as outcomes without the resource, or leave them out. A log "
        "that has such outcomes needs one or the other.",
    ),
]
Since = Annotated[
    str | None, typer.Option("--since", metavar="ROUND", help="Leave out the rounds before this.")
]


def shared(
    log: Log,
    k: K,
    roster: Roster = None,
    welfare: options.Welfare = "wpm",
    q: options.Q = None,
    weights: options.Weights = None,
    floor: Floor = None,
    support: options.Range = (0.0, 1.0),
    delta: options.Delta = 0.1,
    baseline: Baseline = None,
    since: Since = None,
) -> dict[str, Any]:
    """The arguments that `next_round` and `report` share. It also prepares for JAX to load."""
    arguments = dict(locals())
    compiler_effort.suit([log, roster])
    if "jax" not in sys.modules:  # or it would claim, or miss, an accelerator
        os.environ["JAX_PLATFORMS"] = "cpu"
    return arguments


@contextlib.contextmanager
def working(on: str) -> Iterator[list[str]]:
    """Tell a terminal what is going on, and hold warnings back, so that a failure is one line.

    The list that it yields is filled at the end with the warnings about the user's data.
    """
    from swfjax.tables import DataWarning  # not before now, so that help is instant

    messages: list[str] = []
    line = tqdm(desc=on, bar_format="{desc} ...", leave=False, disable=None)
    with (
        line,
        warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught,
    ):
        yield messages
    for warning in {str(warning.message): warning for warning in caught}.values():
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
        if warning.category is DataWarning:
            messages.append(as_flags(str(warning.message)))


def protect(inputs: Iterable[Path | str | None], outputs: Iterable[Path]) -> None:
    """Refuse to write over a file that the command reads, under whatever name."""
    sources = [Path(path) for path in inputs if path and Path(path).exists()]
    for output in outputs:
        if output.exists() and any(map(output.samefile, sources)):
            raise ValueError(f"--out would overwrite {output}, which is an input: choose another")
