"""Keeping a second sweep out of a folder, on file systems with and without `flock`."""

import sys
import tempfile
from contextlib import AbstractContextManager
from pathlib import Path

import filelock

LOCK = ".sweep.lock"


def lock(folder: Path) -> AbstractContextManager:
    """Take the folder's lock, to be released by leaving the context, or raise BlockingIOError."""
    path, released_on_death = folder / LOCK, _has_system_locks(folder)
    kind = filelock.FileLock if released_on_death else filelock.SoftFileLock
    try:
        return kind(path).acquire(timeout=0)
    except filelock.Timeout:
        stale = "" if released_on_death else f", or one was killed there: if so, remove {path}"
        raise BlockingIOError(f"another sweep is running in {folder}{stale}") from None


def _has_system_locks(folder: Path) -> bool:
    """Ask directly, since filelock's versions differ in which failures they take for a rival."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=LOCK) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
