"""Against other packages: flexmix, MNLogit, scikit-learn, and statsmodels' import time."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from moestat import SGMLMoE, simulate
from vignettes.benchmarks.timing import Row, random_truth, timed
from vignettes.common import SCENARIOS, model_of


def has_flexmix() -> bool:
    check = ["Rscript", "-e", "library(flexmix); library(survival)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        print("Skipping flexmix: it needs R with the packages flexmix and survival.")
        return False
    return True


def run_flexmix(script: str, data: pd.DataFrame, *arguments: int) -> tuple[float, float] | None:
    """The seconds and the log-likelihood that one of this folder's R scripts prints."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_name(script), path, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        print(f"{script} failed: {done.stderr.strip()}")
        return None
    seconds, llf = map(float, done.stdout.split())
    return seconds, llf


def flexmix(quick: bool) -> Iterator[Row]:
    if not has_flexmix():
        return
    for name in ("paper", "three"):
        truth = SCENARIOS[name]
        data = simulate(truth, 500 if quick else 10_000, rng=1)
        if not (run := run_flexmix("flexmix.R", data, truth.n_experts)):
            continue
        theirs, llf = run
        ours, res = timed(lambda data=data, k=truth.n_experts: model_of(data, k).fit(), 3)
        detail = f"{theirs:.2f} s, llf {llf:.2f}; ours {ours:.3f} s, llf {res.llf:.2f}"
        yield Row(f"flexmix time / ours, {name}", theirs / ours, ">= 100", detail)


def _with_errors(model: Any, y: np.ndarray, exog: np.ndarray) -> tuple[float, np.ndarray]:
    res = model(y, exog).fit(disp=0)
    return res.llf, res.bse


def one_expert(quick: bool) -> Iterator[Row]:
    for covariates in (3, 4, 6, 10):
        data = simulate(random_truth(1, 4, covariates), 2000 if quick else 100_000, rng=1)
        y, x = data["y"].to_numpy(), data.drop(columns="y").to_numpy()
        (ours, (own_llf, _)), (theirs, (llf, _)) = (
            timed(partial(_with_errors, model, y, sm.add_constant(x)), 1 if quick else 5)
            for model in (partial(SGMLMoE, n_experts=1), sm.MNLogit)
        )
        own = f"ours {ours:.3f} s, llf {own_llf:.2f}"
        detail = f"{theirs:.3f} s, llf {llf:.2f}; {own}"
        yield Row(f"MNLogit time / ours, {covariates} covariates", theirs / ours, ">= 4", detail)

    if importlib.util.find_spec("sklearn") is None:
        print("Skipping scikit-learn: it is not installed.")
        return
    from sklearn.linear_model import LogisticRegression

    theirs, peer = timed(
        lambda: LogisticRegression(C=np.inf, solver="newton-cholesky").fit(x, y), 5
    )
    llf = peer.predict_log_proba(x)[np.arange(len(y)), y].sum()
    detail = f"{theirs:.3f} s with no errors, llf {llf:.2f}; {own}"
    yield Row("newton-cholesky time / ours", theirs / ours, ">= 1", detail)


def import_time(quick: bool) -> Iterator[Row]:
    code = (
        "import sys, time, statsmodels.base.model, statsmodels.iolib.summary;"
        "start = time.perf_counter(); import moestat;"
        "print(time.perf_counter() - start, 'matplotlib' in sys.modules)"
    )
    # The first run leaves the bytecode that an installed package has.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()
        for _ in range(1 if quick else 5)
    ]
    seconds = min(float(seconds) for seconds, _ in runs)
    yield Row("import, s beyond statsmodels", seconds, "<= 0.2", f"matplotlib loaded: {runs[0][1]}")
