"""Long work: independent tasks through joblib, with a progress bar where one belongs."""

import numbers
import pickle
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from typing import Any, TypeVar

import numpy as np

from moestat._utils.errors import InputError
from moestat._utils.threads import serial_blas
from moestat._utils.typing import Array

T = TypeVar("T")
R = TypeVar("R")

_BAR_DELAY = 1.0  # seconds; quick work shows no bar


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise InputError(
            f"n_jobs must be None, a number of workers, or -1 for all cores; got {n_jobs!r}."
        )
    return None if n_jobs is None else int(n_jobs)


def _someone_is_watching() -> bool:
    """A terminal or a notebook, as opposed to a file or a pipe."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None:
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())


def _run(function: Callable[[T], R], task: T) -> R:
    with serial_blas():
        return function(task)


def _run_sealed(function: Array, task: Any) -> bytes:
    return pickle.dumps(_run(pickle.loads(function.data), task), protocol=4)


def _in_workers(
    function: Callable[[T], R], tasks: Sequence[T], n_jobs: int | None
) -> Generator[R, None, None]:
    import cloudpickle
    from joblib import Parallel, delayed

    # Dask hands arrays over at any byte offset, where NumPy rounds differently, so the work
    # and its results travel as pickles. As an array, the work is sent to each worker once.
    sealed = np.frombuffer(cloudpickle.dumps(function, protocol=4), dtype=np.uint8)
    workers = Parallel(n_jobs=n_jobs, return_as="generator")
    # Closing the generator stops the workers, also when Ctrl-C arrives between results.
    with closing(workers(delayed(_run_sealed)(sealed, task) for task in tasks)) as results:
        yield from map(pickle.loads, results)


def _is_serial(n_jobs: int | None) -> bool:
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return True
    from joblib import effective_n_jobs

    return effective_n_jobs(n_jobs) == 1


def stop_idle_workers() -> None:
    """End the processes that joblib keeps waiting between calls."""
    if "joblib" in sys.modules:
        from joblib.externals.loky import get_reusable_executor

        get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def run_tasks(
    function: Callable[[T], R],
    tasks: Sequence[T],
    n_jobs: int | None,
    label: str,
    progress: bool = True,
) -> list[R]:
    """``function`` of each task, in order. Tasks carry their own random streams.

    ``n_jobs=None`` is one worker, unless a `joblib.parallel_config` says otherwise.
    """
    if _is_serial(check_n_jobs(n_jobs)):
        results = (_run(function, task) for task in tasks)
    else:
        results = _in_workers(function, tasks, n_jobs)
    with closing(results):
        shown: Iterable[R] = results
        if progress and _someone_is_watching():
            from tqdm.auto import tqdm

            shown = tqdm(results, desc=label, total=len(tasks), delay=_BAR_DELAY, leave=False)
        return list(shown)
