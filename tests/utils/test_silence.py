"""Silenced work hides its own warnings, and leaves other threads and the filters alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from moestat import LabelWarning, run_study
from moestat._utils.errors import warn
from moestat._utils.silence import silenced


def test_another_thread_is_still_heard():
    with ThreadPoolExecutor(1) as pool, silenced() as heard:
        np.log(np.zeros(1))
        with pytest.raises(RuntimeWarning):  # the tests' filters make it an error
            pool.submit(np.log, np.zeros(1)).result()
    assert heard == {RuntimeWarning}


def test_silences_that_overlap_leave_the_filters_as_they_were():
    before, entered, left = list(warnings.filters), threading.Event(), threading.Event()

    def outlast():
        with silenced() as heard:
            entered.set()
            left.wait(30)
            warn("late", LabelWarning)
        return heard

    with ThreadPoolExecutor(1) as pool:
        with silenced() as heard:
            later = pool.submit(outlast)
            entered.wait(30)
        left.set()
    assert (heard, later.result(), warnings.filters) == (set(), {LabelWarning}, before)


def test_a_silence_outlasts_a_catch_warnings_that_began_before_it():
    before, other = list(warnings.filters), warnings.catch_warnings()
    other.__enter__()
    with silenced() as heard:
        other.__exit__(None, None, None)
        warn("late", LabelWarning)
    assert (heard, warnings.filters) == ({LabelWarning}, before)


def test_a_study_counts_warnings_of_any_kind_even_if_shown_before():
    def experiment(nobs, rng):
        warnings.warn("always", FutureWarning, stacklevel=1)
        if nobs == 2:
            warn("sometimes", LabelWarning)
        return {"value": 1}

    with warnings.catch_warnings(record=True, action="default") as shown:
        experiment(1, None)
        assert run_study(experiment, [1, 2], 3).warnings == {"FutureWarning": 6, "LabelWarning": 3}
    assert len(shown) == 1
