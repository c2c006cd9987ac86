import io
import os
import signal
import subprocess
import sys
import textwrap

import joblib
import numpy as np
import pytest

from moestat import FailedRunWarning, InputError, run_study
from moestat._utils import progress
from tests.support import ROOT


def long_work(res, n_jobs):
    def experiment(nobs, rng):
        return {"mean": rng.normal(size=nobs).mean()}

    return [
        res.model.fit(n_jobs=n_jobs).params,
        res.model.sweep([1, 2, 3], n_starts=2, n_jobs=n_jobs).table.astype(float),
        res.bootstrap(4, n_jobs=n_jobs).draws,
        res.bootstrap_lrtest(2, n_starts=1, n_jobs=n_jobs).draws,
        run_study(experiment, [10, 20], 3, n_jobs=n_jobs).frame["value"],
    ]


def assert_identical(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.long
@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(res):
    assert_identical(long_work(res, 2), long_work(res, 1))


@pytest.mark.long
@pytest.mark.slow
def test_the_same_calls_run_on_a_dask_cluster(res):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        on_cluster = long_work(res, None)
        workers = run_study(lambda nobs, rng: {"process": os.getpid()}, [1], 4).frame["value"]
    assert os.getpid() not in set(workers)
    assert_identical(on_cluster, long_work(res, 1))


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_on_a_terminal_and_never_in_a_log(res, monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", 0)
    res.bootstrap(2, disp=False)
    assert not stream.getvalue()
    res.bootstrap(2)
    assert ("bootstrap" in stream.getvalue()) == terminal


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_leaves_no_workers_and_a_model_that_fits(n_jobs):
    script = f"""
        import multiprocessing, signal, threading
        from tests.support import fit, survey
        signal.signal(signal.SIGINT, signal.default_int_handler)
        res = fit(survey())
        res.model.fit(n_jobs={n_jobs})
        try:
            threading.Timer(1, print, ["ready"], {{"flush": True}}).start()
            res.model.fit(n_starts=20_000, n_jobs={n_jobs})
        except KeyboardInterrupt:
            print(multiprocessing.active_children(), res.model.fit().llf == res.llf)
    """
    root = str(ROOT)
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "[] True\n"
        finally:
            child.kill()


def test_a_study_finds_a_known_rate_and_keeps_its_streams():
    def experiment(nobs, rng):
        return {"root": abs(rng.normal()) / nobs**0.5, "exact": 3 / nobs}

    study = run_study(experiment, [1e2, 1e3, 1e4], 100)
    slopes = study.slopes()
    assert slopes.loc["root", "lower"] < -0.5 < slopes.loc["root", "upper"] < -0.35
    np.testing.assert_allclose(slopes.loc["exact"], [-1, -1, -1, np.log(3)])
    fewer = run_study(experiment, [1e3], 2).frame
    assert len(fewer.merge(study.frame)) == len(fewer) == 4
    assert study.plot().axes[0].get_yscale() == "log"


def test_a_study_reports_failures():
    def experiment(nobs, rng):
        if nobs == 1:
            raise InputError("Too few rows.")
        return {"value": 1}

    with pytest.warns(FailedRunWarning, match="2 of 4 replications.*Too few rows"):
        study = run_study(experiment, [1, 2], 2)
    assert study.failures["nobs"].tolist() == [1, 1]
