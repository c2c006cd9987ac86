"""Threads for passes over rows, and the memory that those passes reuse.

A threaded BLAS splits its sums differently for each thread count, and is slower than a
serial one on cache-sized blocks. So it is held to one thread while we compute, and the
threads it was allowed go to fixed chunks of rows, which are added up in a fixed order.

glibc gives free memory at the top of a thread's heap back to the system. A pass frees its
temporaries after each block, so a fit can spend half of its time on getting the same pages again.
Free memory below an array that is in use stays in the heap, so a call keeps one such array.
"""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

import numpy as np

from moestat._utils import blas, progress
from moestat._utils.typing import Array

_PIECE_BYTES = 2**16  # small enough to come from the heap, and not from a mapping of its own
_PIECES = 256
_FEW_PASSES = 8  # these would not repay the millisecond that reserving takes


class _Reserve(threading.local):
    is_allowed = False
    passes = 0
    top: Array | None = None


_reserve = _Reserve()


def count_pass() -> None:
    """Note a pass in this thread. After a few, keep room for their temporaries in this call."""
    if not _reserve.is_allowed:
        return
    _reserve.passes += 1
    if _reserve.passes == _FEW_PASSES:
        pieces = [np.empty(_PIECE_BYTES, np.uint8) for _ in range(_PIECES)]
        _reserve.top = max(pieces, key=lambda piece: piece.ctypes.data)


T = TypeVar("T")
R = TypeVar("R")

# NumPy holds the GIL between its calls, so further threads only wait for each other.
_MOST_THREADS = 4
_cores_are_taken = ContextVar("cores_are_taken", default=False)


class _Call(threading.local):
    """What the outermost call in a thread shares with the calls inside it."""

    threads = 0  # none outside a call
    helpers: ThreadPoolExecutor | None = None  # reused, as starting threads is slow


_call = _Call()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, and restore the caller's setting afterwards."""
    if _call.threads:
        yield
        return
    with blas.one_thread() as allowed:
        try:
            _reserve.is_allowed = True
            _call.threads = 1 if _cores_are_taken.get() else min(allowed, _MOST_THREADS)
            _call.helpers = ThreadPoolExecutor(_call.threads - 1) if _call.threads > 1 else None
            yield
        finally:
            helpers, _call.helpers, _call.threads = _call.helpers, None, 0
            if helpers is not None:
                helpers.shutdown(cancel_futures=True)
            if not _cores_are_taken.get():  # a pool's thread keeps its memory until it ends
                _reserve.is_allowed, _reserve.passes, _reserve.top = False, 0, None


def _submit(pool: ThreadPoolExecutor, function: Callable[[T], R], task: T) -> Future[R] | None:
    """The task's future, or None if the pool refuses it, as all do once the main thread ends."""

    def run() -> R:
        _cores_are_taken.set(True)
        with serial_blas():  # some libraries have a limit for each thread
            return function(task)

    try:
        return pool.submit(copy_context().run, run)
    except RuntimeError:
        return None


def map_shared(function: Callable[[T], R], tasks: Sequence[T]) -> Generator[R, None, None]:
    """Yield ``function(task)`` in order, for short tasks, on this thread and the pool's.

    This thread runs any task that has not begun, so it never waits for a busy pool.
    """
    if len(tasks) == 1:
        yield function(tasks[0])
        return
    with serial_blas():
        helpers = _call.helpers
        if helpers is None:
            yield from map(function, tasks)
            return
        futures = {i: _submit(helpers, function, task) or Future() for i, task in enumerate(tasks)}
        own, unclaimed = {}, iter(range(len(tasks)))
        try:
            for i in range(len(tasks)):
                while not futures[i].done() and (j := next(unclaimed, None)) is not None:
                    if j >= i and futures[j].cancel():
                        own[j] = function(tasks[j])
                yield own.pop(i) if i in own else futures[i].result()
                del futures[i]
        finally:
            for future in futures.values():
                future.cancel()


def map_ahead(function: Callable[[T], R], tasks: Sequence[T]) -> Iterator[R]:
    """Yield ``function(task)`` in order, for long tasks, on threads that last one call.

    Tasks that are under way when the caller stops, or is interrupted, end at their next tick.
    """
    with serial_blas():
        if _call.threads == 1 or len(tasks) == 1:
            yield from map(function, tasks)
            return
        stop, pool = threading.Event(), ThreadPoolExecutor(_call.threads)
        try:
            with progress.until(stop):
                futures = deque(_submit(pool, function, task) for task in tasks)
            for task in tasks:
                future = futures.popleft()
                yield function(task) if future is None else future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
