"""Choosing the number of experts on large data, in units of one fit at the true number."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import pandas as pd

from moestat import Selection, simulate
from vignettes.benchmarks.timing import Row, peak_memory, timed
from vignettes.common import SCENARIOS, model_of

TRUTH = SCENARIOS["three"]


def _selected(data: pd.DataFrame) -> Selection:
    return model_of(data, 1).select_experts()


def unknown_k(quick: bool) -> Iterator[Row]:
    data = simulate(TRUTH, 400 if quick else 10**6, rng=1)
    unit, res = timed(lambda: model_of(data, 3).fit(), 1 if quick else 2)
    known = f"at the true K {unit:.1f} s, llf {res.llf:.1f}"
    seconds, chosen = timed(partial(_selected, data))
    detail = f"{seconds:.1f} s, chose {chosen.n_experts}, llf {chosen.results.llf:.1f}; {known}"
    yield Row("select_experts() / fit at the true K", seconds / unit, "<= 4", detail)
    seconds, spare = timed(lambda: model_of(data, 5).fit(n_starts=1 if quick else None))
    detail = f"{seconds:.1f} s, llf {spare.llf:.1f}; {known}"
    yield Row("fit with two spare experts / fit at the true K", seconds / unit, "<= 6", detail)


def selection_growth(quick: bool) -> Iterator[Row]:
    """One run gives time and memory, so the times include the gauge's small overhead."""
    measured = {}
    for nobs in (100, 200) if quick else (10**5, 10**6, 10**7):
        job = partial(_selected, simulate(TRUTH, nobs, rng=1))
        seconds, (peak, chosen) = timed(partial(peak_memory, job))
        measured[nobs] = seconds, peak, chosen.results
    for (_, small), (nobs, (seconds, peak, res)) in pairwise(measured.items()):
        detail = f"{small[0]:.1f} to {seconds:.1f} s; chose {res.n_experts}, llf {res.llf:.1f}"
        yield Row(f"selection's time, up to {nobs:,} rows", seconds / small[0], "<= 11", detail)
        detail = f"{small[1] / 1e6:.0f} to {peak / 1e6:.0f} MB"
        yield Row(f"selection's memory, up to {nobs:,} rows", peak / small[1], "<= 11", detail)
