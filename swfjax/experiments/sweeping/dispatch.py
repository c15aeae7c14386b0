"""Sending blocks to an executor, without filling its queue with copies of the data."""

import itertools
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent import futures
from typing import Any

import jax

from swfjax._base.pytree import with_code_wrapped
from swfjax.experiments.sweeping import blocks
from swfjax.experiments.sweeping.design import Design

_MOST_QUEUED = 1024  # enough for a large cluster
_MOST_QUEUED_BYTES = 2**27


class Dispatcher:
    """Has the blocks of one design computed by an executor with at least `workers` workers."""

    def __init__(self, design: Design, executor: futures.Executor, workers: int) -> None:
        self.design, self.executor, self.workers = design, executor, workers
        self.environment = executor.submit(blocks.environment).result()
        self._setting = _sent_once(design.setting.for_jit(), executor)
        self._learners = {label: with_code_wrapped(each) for label, each in design.learners.items()}

    def submit(
        self, work: Callable[[Any, blocks.Order], Any], block: blocks.Block
    ) -> futures.Future:
        """Call `work(setting, order)` on a worker."""
        return self.executor.submit(work, self._setting, self._order(block))

    def completed(self, plan: Mapping[int, blocks.Block]) -> Generator[tuple[int, Any], None, None]:
        """Each block's index and result. Whatever has not started is cancelled on the way out."""
        if not plan:
            return
        one_of_each_learner = {block.learner: block for block in plan.values()}
        largest = max(map(self._bytes, one_of_each_learner.values()))
        room = max(min(_MOST_QUEUED_BYTES // largest, _MOST_QUEUED), 2 * self.workers)
        waiting = iter(plan)
        queued: dict[futures.Future, int] = {}
        try:
            while True:
                for index in itertools.islice(waiting, room - len(queued)):
                    queued[self.submit(blocks.compute, plan[index])] = index
                if not queued:
                    return
                # Without a timeout, Ctrl-C goes unnoticed on Windows.
                done, _ = futures.wait(queued, timeout=1, return_when=futures.FIRST_COMPLETED)
                for future in sorted(done, key=queued.__getitem__):
                    yield queued.pop(future), future.result()
        finally:
            for future in queued:
                future.cancel()

    def _bytes(self, block: blocks.Block) -> int:
        """About what a block holds while it waits, to be computed and then to be collected."""
        sent = jax.tree.leaves((self._setting, self._order(block)))
        returned = block.size * self.design.bytes_a_result
        return sum(getattr(leaf, "nbytes", 0) for leaf in sent) + returned

    def _order(self, block: blocks.Block) -> blocks.Order:
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        learner = self._learners[block.learner]
        return blocks.Order(learner, block.cells(self.design), x64, self.environment)


def _sent_once(value: Any, executor: futures.Executor) -> Any:
    """A Dask future that stands for `value` in every task; or for other executors, `value`.

    It is a task and is not scattered, so that it outlives the worker that first holds it.
    """
    client = getattr(executor, "_client", None)
    if not hasattr(client, "scatter"):
        return value
    # The executor's options, such as `workers`, `resources` and `retries`, hold for this task too.
    options = getattr(executor, "_kwargs", {}) | {"pure": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_itself, value, **options)  # type: ignore[union-attr]


def _itself(value: Any) -> Any:
    return value
