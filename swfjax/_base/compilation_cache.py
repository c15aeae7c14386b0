"""Where compiled programs are kept from one process to the next.

To load one is to run it. So they stay in the user's own cache, and never in a study's folder,
which may have come from anyone.
"""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator

_settings_lock = threading.RLock()


def cache_folder() -> str:
    """Its path; or nothing, which turns the cache off, if that would depend on where one is."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(home, "swfjax") if os.path.isabs(home) else ""


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Turn on JAX's persistent cache until the context ends, unless its folder is already set."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    def use(folder: str | None, least_seconds: float) -> None:
        with _settings_lock:
            jax.config.update("jax_compilation_cache_dir", folder)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
            reset_cache()

    with contextlib.ExitStack() as stack:
        with _settings_lock:
            settings = jax.config.values
            if settings["jax_compilation_cache_dir"] is None:
                stack.callback(use, None, settings["jax_persistent_cache_min_compile_time_secs"])
                stack.enter_context(without_cache_warnings())
                use(cache_folder(), 0)
        yield


@contextlib.contextmanager
def without_cache_warnings() -> Iterator[None]:
    """JAX compiles a program that it cannot load or store, which only costs time."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield
