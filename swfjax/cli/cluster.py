"""The --scheduler flag: an executor on a Dask cluster."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent import futures

import typer


@contextlib.contextmanager
def executor_at(address: str | None) -> Iterator[futures.Executor | None]:
    """The executor of the scheduler at `address`, or None. Enter it before computing anything."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install 'swfjax[dask]'") from None

    import jax

    jax.config.update("jax_platforms", "cpu")  # or it would take a GPU that a worker needs
    # Dask logs a traceback for each failure that it also raises.
    for handler in logging.getLogger("distributed").handlers:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            typer.echo(f"Waiting for a worker to join {address}.", err=True)
        try:
            yield client.get_executor()
        except (futures.CancelledError, distributed.KilledWorker) as error:
            raise ConnectionError(
                f"the cluster at {address} was lost, or dropped a block ({type(error).__name__}); "
                "finished blocks are kept, and the same command resumes"
            ) from None
        except ModuleNotFoundError as error:
            raise ValueError(f"every Dask worker needs swfjax installed: {error}") from None
