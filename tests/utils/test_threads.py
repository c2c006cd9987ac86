"""BLAS is held to one thread during a call, and the caller's setting comes back after it."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController

from moestat import InputError, SGMLMoE, simulate
from moestat._utils import blas
from moestat._utils.threads import map_ahead, map_shared, serial_blas
from tests.support import SCENARIOS, formula_of


@pytest.fixture
def threads():
    """Allow BLAS two threads, as a setting of one could not be told from a leaked limit."""
    pools = ThreadpoolController().select(user_api="blas")

    def counts():
        return {pool["num_threads"] for pool in pools.info()}

    with pools.limit(limits=2):
        if counts() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield counts


@pytest.fixture
def model(data):
    return SGMLMoE.from_formula("y ~ x", data, 1)


def test_blas_is_serial_during_a_fit_and_restored_after_it(model, threads):
    during = []
    model.fit([0, 0, 0, 0], callback=lambda _: during.extend(threads()))
    assert set(during) == {1}
    assert threads() == {2}


def test_blas_is_restored_after_an_error(model, threads):
    with pytest.raises(InputError):
        model.loglike([0.0])
    assert threads() == {2}


def test_a_nested_call_leaves_the_limit_to_the_outer_one(model, threads):
    after_inner = []

    def callback(params):
        model.loglike(params)
        after_inner.extend(threads())

    model.fit([0, 0, 0, 0], callback=callback)
    assert set(after_inner) == {1}
    assert threads() == {2}


@pytest.mark.usefixtures("threads")
def test_shared_tasks_run_once_each_on_two_threads_and_come_back_in_order():
    meeting, calls, before = threading.Barrier(2, timeout=30), [], threading.active_count()

    def square(task):
        if task < 2:
            meeting.wait()
        calls.append(task)
        return task**2

    assert list(map_shared(square, range(50))) == [task**2 for task in range(50)]
    assert sorted(calls) == list(range(50))
    assert threading.active_count() == before


@pytest.mark.usefixtures("threads")
def test_a_caller_does_its_own_tasks_while_the_helper_is_busy():
    inner = []

    def outer(_):
        meeting.wait()
        inner.append(set(map_shared(lambda _: threading.get_ident(), range(5))))
        meeting.wait()
        return threading.get_ident()

    meeting = threading.Barrier(2, timeout=30)
    with serial_blas():
        callers = list(map_shared(outer, range(2)))
    assert sorted(inner, key=min) == [{caller} for caller in sorted(callers)]


def test_a_failed_task_raises_in_the_caller_and_restores_blas(threads):
    with pytest.raises(ZeroDivisionError):
        list(map_shared(lambda task: 1 / task, [3, 2, 1, 0, 1]))
    assert threads() == {2}


@pytest.mark.usefixtures("threads")
def test_a_search_whose_passes_are_shared_equals_that_on_one_thread():
    truth = SCENARIOS["four"]
    model = SGMLMoE.from_formula(formula_of(truth), simulate(truth, 5000, rng=0), 4)
    shared = model.fit()
    with ThreadpoolController().limit(limits=1):
        alone = model.fit()
    assert shared.params.equals(alone.params) and shared.starts.equals(alone.starts)


def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def test_a_call_is_serial_while_another_thread_owns_the_limit(threads):
    assert in_a_thread(serial_blas()(threads)) == {1}
    assert threads() == {2}


def test_the_last_of_two_overlapping_calls_restores_blas(threads):
    entered, left = threading.Event(), threading.Event()

    @serial_blas()
    def outlast():
        entered.set()
        left.wait(30)
        return threads()

    with ThreadPoolExecutor(1) as pool:
        with serial_blas():
            later = pool.submit(outlast)
            entered.wait(30)
        left.set()
    assert (later.result(), threads()) == ({1}, {2})


def test_a_limit_that_the_user_lifts_during_a_call_stays_lifted(threads):
    limit = ThreadpoolController().limit(limits=1)
    with serial_blas():
        limit.restore_original_limits()
    assert threads() == {2}


class PerThreadBlas(threading.local):
    """A controller like MKL's, where a thread's setting of 0 means that of the process."""

    internal_api, own = "mkl", 0

    def get_num_threads(self):
        return self.own or 2

    def set_num_threads(self, count):
        previous, self.own = self.own, count
        return previous


def test_a_limit_for_each_thread_is_set_in_each_and_undone(monkeypatch):
    controller, meeting = PerThreadBlas(), threading.Barrier(2, timeout=30)
    libraries = [blas.Library(controller)]
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)

    def limit(_):
        meeting.wait()
        return controller.get_num_threads()

    assert list(map_shared(limit, range(2))) == list(map_ahead(limit, range(2))) == [1, 1]
    assert controller.own == 0


@pytest.mark.parametrize(
    ("omp", "veclib", "expected"), [("", "", 3), ("2,1", "", 2), ("8", "1", 1), ("0", "8", 3)]
)
def test_the_cores_are_used_where_blas_has_no_controller(monkeypatch, omp, veclib, expected):
    monkeypatch.setattr(blas, "_libraries", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 5}, raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", veclib)
    meeting = threading.Barrier(expected, timeout=30)

    def thread(_):
        meeting.wait()
        return threading.get_ident()

    assert len(set(map_ahead(thread, range(4 * expected)))) == expected


@pytest.mark.usefixtures("threads")
@pytest.mark.parametrize("mapper", [map_shared, map_ahead])
def test_tasks_are_done_when_pools_refuse_work_as_python_exits(monkeypatch, mapper):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert list(mapper(abs, [-1, -2, -3])) == [1, 2, 3]
