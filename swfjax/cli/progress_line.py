"""One line on a terminal that says what a command is doing, and is gone when it is done."""

import contextlib
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the line. Nothing is written to a file or a pipe."""
    with tqdm(bar_format="{desc} ...", leave=False, disable=None) as line:
        yield line.set_description_str
