"""The compiled programs that commands keep between runs, in JAX's persistent cache."""

import glob
import os
import re
import zlib
from pathlib import Path

# JAX warns of an entry that it cannot read, and then never replaces it.
UNREADABLE = r"Error reading persistent compilation cache entry for '([^']+)'"


def turn_on() -> None:
    """Turn on the cache, unless the user has made a choice of their own."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "swfjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # a read-only or missing home only costs time
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def heal(warning: str) -> bool:
    """Remove the damaged entries that a warning is about, and say whether there were any.

    JAX warns just before it compiles the program again, and so fills the gap at once.
    """
    program, folder = re.match(UNREADABLE, warning), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not program or not folder:
        return False
    try:
        entries = Path(folder).glob(f"{glob.escape(program[1])}-*cache")
        damaged = [entry for entry in entries if not _is_whole(entry)]
        for entry in damaged:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(damaged)


def _is_whole(entry: Path) -> bool:
    """JAX prefers zstd where it is installed. Such entries fail here too, which only costs time."""
    try:
        return bool(zlib.decompress(entry.read_bytes()))
    except zlib.error:
        return False
