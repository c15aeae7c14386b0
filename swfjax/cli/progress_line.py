"""One line on a terminal that says what a command is doing, and is gone when it is done."""

import contextlib
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the line. Nothing is written to a file or a pipe."""
    width = 0

    def show(text: str) -> None:
        nonlocal width
        if sys.stderr is not None and sys.stderr.isatty():
            # Spaces erase on every terminal, which escape codes do not.
            print(f"\r{' ' * width}\r{text}", end="", file=sys.stderr, flush=True)
            width = len(text)

    try:
        yield lambda doing: show(f"{doing} ...")
    finally:
        show("")
