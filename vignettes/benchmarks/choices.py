"""Choice models: the Electricity panel against flexmix, and growth with the cases."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from moestat import SGMLMoE, SGMLMoEResults
from vignettes.benchmarks.peers import has_flexmix, run_flexmix
from vignettes.benchmarks.timing import Row, peak_memory, timed
from vignettes.common import electricity_model

ATTRIBUTES = [f"x{j}" for j in range(5)]


def electricity(quick: bool) -> Iterator[Row]:
    """Both sides' times vary with the seed, so each is the median of several."""
    path = Path(os.environ.get("MOESTAT_DATA", "")) / "choice" / "electricity.csv"
    if not path.exists():
        print("Skipping Electricity: set MOESTAT_DATA to a folder with choice/electricity.csv.")
        return
    if not has_flexmix():
        return
    data, seeds = pd.read_csv(path), range(1 if quick else 5)

    def job(seed: int) -> float:
        res = electricity_model(data, 5).fit(rng=seed)
        str(res.summary())
        return res.llf

    # Interleaved, so that both sides meet the same load.
    pairs = [(run_flexmix("flexmix_choices.R", data, 5, s), timed(partial(job, s))) for s in seeds]
    theirs, ours = (np.array([run for run in side if run]) for side in zip(*pairs, strict=True))
    if len(theirs):
        ratio = np.median(theirs[:, 0]) / np.median(ours[:, 0])
        detail = "; ours ".join(
            f"{np.median(seconds):.2f} s, llf {llf.min():.2f} to {llf.max():.2f}"
            for seconds, llf in (theirs.T, ours.T)
        )
        yield Row("flexmix time / ours, Electricity with 5 experts", ratio, ">= 3", detail)


def _cases(n: int, n_alternatives: int = 20) -> pd.DataFrame:
    """Three experts of equal share, and ten cases for each person."""
    rng = np.random.default_rng(1)
    tastes = rng.normal(size=(3, len(ATTRIBUTES)))[rng.integers(3, size=n // 10).repeat(10)]
    x = rng.normal(size=(n, n_alternatives, len(ATTRIBUTES)))
    utility = np.einsum("nja,na->nj", x, tastes) + rng.gumbel(size=x.shape[:2])
    case, alternative = np.indices(utility.shape).reshape(2, -1)
    return pd.DataFrame(x.reshape(len(case), -1), columns=ATTRIBUTES).assign(
        person=case // 10,
        case=case,
        alternative=alternative,
        chosen=alternative == utility.argmax(axis=1)[case],
    )


def _fit(long: pd.DataFrame) -> SGMLMoEResults:
    formula = f"chosen ~ 0 + {' + '.join(ATTRIBUTES)}"
    keys = {"case": "case", "alternative": "alternative", "groups": "person"}
    return SGMLMoE.from_choices(formula, long, 3, **keys).fit()


def many_cases(quick: bool) -> Iterator[Row]:
    measured = []
    for n in (100, 1000) if quick else (10**4, 10**5):
        long = _cases(n)
        measured.append((timed(partial(_fit, long))[0], *peak_memory(partial(_fit, long))))
    (short, low, _), (seconds, peak, res) = measured
    what, size = f"{n:,} cases of 20 alternatives", 8 * len(long) * len(ATTRIBUTES)
    detail = f"{short:.2f} to {seconds:.2f} s; llf {res.llf:.1f}"
    yield Row(f"time, up to {what}", seconds / short, "<= 11", detail)
    yield Row(
        f"memory, up to {what}", peak / low, "<= 11", f"{low / 1e6:.0f} to {peak / 1e6:.0f} MB"
    )
    detail = f"{peak / 1e6:.0f} MB; attributes {size / 1e6:.0f} MB"
    yield Row(f"memory / attributes, {what}", peak / size, "<= 3", detail)
