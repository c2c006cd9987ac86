"""Threads for passes over rows, arranged so that results never depend on their number.

A threaded BLAS splits its sums differently for each thread count, and is slower than a
serial one on cache-sized blocks. So it is held to one thread while we compute, and the
threads it was allowed go to fixed chunks of rows, which are added up in a fixed order.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from moestat._utils import progress

T = TypeVar("T")
R = TypeVar("R")

# NumPy holds the GIL between its calls, so further threads only wait for each other.
_MOST_THREADS = 4


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Hold:
    """The process-wide BLAS limit, counted so that nested and concurrent fits share it."""

    lock = threading.Lock()
    depth = 0
    threads = 1
    limiter: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and restore the caller's setting afterwards."""
    with _Hold.lock:
        if _Hold.depth == 0:
            allowed = min((pool["num_threads"] for pool in _blas().info()), default=1)
            _Hold.threads = min(allowed, _MOST_THREADS)
            _Hold.limiter = _blas().limit(limits=1)
        _Hold.depth += 1
    try:
        yield
    finally:
        with _Hold.lock:
            _Hold.depth -= 1
            if _Hold.depth == 0:
                _Hold.limiter.restore_original_limits()


def map_ahead(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """Yield ``function(task)`` in order, on as many threads as BLAS was allowed.

    Tasks that are under way when the caller stops, or is interrupted, end at their next tick.
    """
    if len(tasks) == 1:
        yield function(tasks[0])
        return
    with serial_blas():
        if _Hold.threads == 1:
            yield from map(function, tasks)
            return
        stop, pool = threading.Event(), ThreadPoolExecutor(_Hold.threads)
        with progress.until(stop):
            context = copy_context()
        try:
            yield from pool.map(lambda task: context.copy().run(function, task), tasks)
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
