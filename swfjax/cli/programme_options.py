"""What `next` and `report` share: their flags, their warnings, and care for the user's files."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from swfjax.cli import compiler_effort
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


def before_jax_loads(log: Path, roster: Path | None, **_: object) -> None:
    """Set the compiler's effort, and keep JAX from claiming or missing an accelerator."""
    compiler_effort.suit([log, roster])
    if "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Hold warnings back until the block has succeeded, so that a failure is one line.

    The list that it yields is then filled with those about the user's data.
    """
    messages: list[str] = []
    from swfjax.tables import DataWarning  # not before now, so that help is instant

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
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
