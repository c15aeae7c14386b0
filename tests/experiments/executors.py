"""Executors through which tests watch the blocks of a study."""

from concurrent import futures

from swfjax.experiments import workers


class Counting(futures.ThreadPoolExecutor):
    """Counts the blocks that it is asked to compute."""

    blocks = 0

    def submit(self, function, *args):
        self.blocks += function is workers.compute
        return super().submit(function, *args)


class Eager(futures.ThreadPoolExecutor):
    """Calls each function at once, in this thread."""

    def submit(self, function, *args):
        future = futures.Future()
        future.set_result(function(*args))
        return future
