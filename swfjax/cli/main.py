"""The entry point: gathers the commands, and turns every expected failure into one line."""

import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from swfjax._base.compilation_cache import cache_folder, without_cache_warnings
from swfjax.cli.commands import compare, paper, report, sensitivity, sweep
from swfjax.cli.commands import next as next_round
from swfjax.cli.flag_names import as_flags

INTERRUPTED = 130  # what a shell reports after Ctrl-C
# The class just below Exception: Click's in older versions of Typer, and its own in newer ones.
_UsageError: Any = typer.BadParameter.__mro__[-4]

app = typer.Typer(
    help="Simulate and run fair online allocation.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


app.command("sweep")(sweep.command)
app.command("paper")(paper.command)
app.command("compare")(compare.command)
app.command("sensitivity")(sensitivity.command)
app.command("next")(next_round.command)
app.command("report")(report.command)


def run(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    try:
        with without_cache_warnings():
            warnings.showwarning = _warn
            status = app(list(arguments) or ["--help"], prog_name="swfjax", standalone_mode=False)
    except _UsageError as error:
        return _fail(error.format_message(), error.exit_code)
    except OSError as error:
        named = error.filename and error.strerror
        return _fail(f"{error.filename}: {error.strerror}" if named else str(error), 1)
    except ValueError as error:
        return _fail(str(error), 1)
    except MemoryError as error:
        return _fail(f"out of memory. {error}", 1)
    if status == INTERRUPTED:
        return _fail("interrupted", INTERRUPTED)
    return status or 0


def main() -> None:
    """Run the command line of this process, and exit with its status."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache_folder())
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Loading and tracing make many objects and little garbage, so looking for it often is waste.
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy code page may have no Ł or μ
    status = run(sys.argv[1:])
    if status and any(thread.name.startswith("swfjax") for thread in threading.enumerate()):
        # A running block cannot be stopped, and Python would wait for it. No file is half written.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()  # or Python would look through everything once more on its way out
    sys.exit(status)


def _say(message: str) -> None:
    typer.echo(f"swfjax: {' '.join(as_flags(message).split())}", err=True)


def _warn(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _fail(message: str, status: int) -> int:
    _say(message)
    return status
