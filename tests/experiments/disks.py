"""Disks that fail, and what is on them."""

import contextlib
import errno
import io
import itertools
import os
from pathlib import Path
from unittest import mock


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


@contextlib.contextmanager
def interrupted(writes):
    """Press Ctrl-C once so many files have been written."""
    syncs = itertools.chain([None] * writes, itertools.repeat(KeyboardInterrupt))
    with mock.patch.object(os, "fsync", side_effect=syncs), contextlib.suppress(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def read_only(folder):
    """Refuse each change within a folder. File modes would not, where the tests run as root."""

    def refusing(module, name, changes=lambda *_, **__: True):
        allowed = getattr(module, name)

        def call(path, *args, **kwargs):
            inside = not isinstance(path, int) and Path(path).absolute().is_relative_to(folder)
            if inside and changes(*args, **kwargs):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))
            return allowed(path, *args, **kwargs)

        return mock.patch.object(module, name, call)

    with (
        refusing(io, "open", lambda mode="r", *_, **__: set(mode) & set("wax+")),
        refusing(os, "open", lambda flags, *_, **__: flags & (os.O_WRONLY | os.O_RDWR)),
        refusing(os, "mkdir"),
        refusing(os, "rmdir"),
        refusing(os, "unlink"),
    ):
        yield
