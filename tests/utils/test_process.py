"""A call leaves the user's process as it found it, wherever the libraries are installed."""

import importlib
import io
import os
import pickle
import platform
import stat
import subprocess
import sys
import textwrap
from pathlib import Path

import joblib
import pandas as pd
import pytest

import moestat
from moestat._formula.user_code.copying import private_copy
from moestat._formula.user_code.pickling import is_compiled, is_library

PRELUDE = """
import multiprocessing, os, random, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, pandas as pd, threadpoolctl, moestat
F = moestat.SGMLMoE.from_formula
truth = moestat.MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
data = moestat.simulate(truth, 600, rng=1)
def blas():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's files and devices")


def run(code, prelude=PRELUDE, path=()):
    """What the code prints in a new process, whose BLAS has two threads. It must end well."""
    folders = [Path(moestat.__file__).parents[1], *path]
    env = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "2")
    env["PYTHONPATH"] = os.pathsep.join(map(str, folders))
    command = [sys.executable, "-c", prelude + textwrap.dedent(code)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.long
def test_work_in_four_threads_agrees_with_one_and_leaves_the_process_as_it_was():
    run("""
        def state():
            return (
                list(warnings.filters), warnings.showwarning, blas(), np.geterr(), dict(os.environ),
                np.random.get_state()[1].tolist(), random.getstate(), threading.enumerate(),
                multiprocessing.get_start_method(True),
            )
        def experiment(nobs, rng):
            if nobs == 100:
                warnings.warn("few rows", FutureWarning)
            return {"llf": F("y ~ x1", moestat.simulate(truth, nobs, rng), 1).fit().llf}
        def work(_):
            res = F("y ~ np.tanh(x1)", data, 2).fit()
            margins = [res.get_margeff().summary_frame().to_csv() for _ in range(3)]
            study = moestat.run_study(experiment, [100, 200], 3)
            return res.params.tolist(), margins, study.frame["value"].tolist(), study.warnings
        before = state()
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(work, range(4)))
        assert state() == before, [pair for pair in zip(state(), before) if pair[0] != pair[1]]
        assert together == [work(0)] * 4, [each[3] for each in together]
        assert together[0][3] == {"FutureWarning": 3}
    """)


@pytest.mark.long
def test_the_user_can_still_limit_blas_from_another_thread():
    run("""
        def limited():
            with threadpoolctl.threadpool_limits(1):
                return blas()
        assert ThreadPoolExecutor(1).submit(limited).result() <= {1}
    """)


@pytest.mark.long
def test_a_fit_outlives_the_main_thread():
    assert "True" in run("""
        model = F("y ~ x1", moestat.simulate(truth, 60_000, rng=1), 2)
        threading.Thread(target=lambda: print(model.fit().llf < 0)).start()
    """)


@on_linux
@pytest.mark.long
def test_a_bar_and_workers_leave_the_start_method_open():
    run("""
        sys.stderr, old = open(os.openpty()[1], "w"), sys.stderr
        res = F("y ~ x1", data, 1).fit()
        sys.stderr = old
        assert threading.active_count() == 1
        res.bootstrap(2, n_jobs=2)
        multiprocessing.set_start_method("spawn")
    """)


@pytest.mark.long
def test_joblibs_multiprocessing_backend_gives_the_same_draws():
    run("""
        import joblib
        res = F("y ~ x1", data, 1).fit()
        with joblib.parallel_config(backend="multiprocessing"):
            assert res.bootstrap(4, n_jobs=2).draws.equals(res.bootstrap(4, n_jobs=1).draws)
    """)


@on_linux
@pytest.mark.long
def test_importing_does_not_make_the_process_keep_freed_memory():
    code = """
        def megabytes():
            return int(open("/proc/self/statm").read().split()[1]) // 256
        before, arrays = megabytes(), [np.ones(500_000) for _ in range(50)]
        del arrays[:-1]
        print(megabytes() - before)
    """
    plain, ours = (int(run(code, f"import numpy as np{more}")) for more in ("", ", moestat"))
    assert ours < plain + 20


@on_linux
@pytest.mark.long
def test_pandas_works_in_a_formula_from_pythonpath(tmp_path):
    (tmp_path / "target").symlink_to(Path(pd.__file__).parents[1])
    run('F("y ~ pd.cut(x1, [-9, 0, 9])", data, 1).fit()', path=[tmp_path / "target"])


def test_a_library_is_told_from_the_users_module_beside_it(tmp_path, monkeypatch):
    for name in ("installed_here", "written_here"):
        (tmp_path / f"{name}.py").write_text("class K: pass")
    (record := tmp_path / "some_library-1.0.dist-info").mkdir()
    (record / "RECORD").write_text("installed_here.py,,\n")
    monkeypatch.syspath_prepend(tmp_path)
    for name, installed in [("installed_here", True), ("written_here", False)]:
        kind = importlib.import_module(name).K
        assert is_library(name) == (private_copy(kind, "K") is kind) == installed
        del sys.modules[name]


def test_an_extensions_type_is_shared_even_if_its_module_is_unknown(monkeypatch):
    monkeypatch.setattr("moestat._formula.user_code.copying.is_library", lambda _: False)
    kind = pd.Interval.__base__
    assert private_copy(kind, "kind") is kind
    assert not is_compiled(type("Mine", (dict,), {"fetch": dict.get}))


def script_class():
    scope = {"__name__": "__main__"}
    exec("class K:\n  __slots__ = ()\n  def twice(self, x): return 2 * x", scope)
    return scope["K"], scope["K"].twice


def test_workers_that_are_threads_leave_the_users_class_alone():
    kind, method = script_class()
    with joblib.parallel_config(backend="threading"):
        moestat.run_study(lambda nobs, rng: {"value": kind().twice(nobs)}, [1], 2, n_jobs=2)
    assert kind.twice is method


def test_loading_leaves_the_users_class_alone(data):
    kind, method = script_class()
    model = moestat.SGMLMoE.from_formula("y ~ kind().twice(x)", data, 1)
    pickle.loads(pickle.dumps(model))
    assert kind.twice is method


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_load_reads_every_pickle_protocol(res, protocol):
    assert moestat.load(io.BytesIO(pickle.dumps(res, protocol))).params.equals(res.params)


@on_linux
def test_saving_writes_into_a_pipe(data, tmp_path):
    res = moestat.SGMLMoE.from_formula("y ~ x", data[:50], 1).fit()
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        res.save(pipe)
        assert stat.S_ISFIFO(pipe.stat().st_mode)
        assert moestat.load(reader).params.equals(res.params)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="is about glibc's allocator")
@pytest.mark.long
def test_a_fit_reuses_its_pages():
    faults = run("""
        import resource
        model = F("y ~ x1", moestat.simulate(truth, 20_000, rng=1), 3)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        model.fit()
        print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    """)
    assert int(faults) < 20_000  # about 80,000 if each block gets its pages anew
