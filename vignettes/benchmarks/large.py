"""Large data: choosing the number of experts, and a large panel of choices."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from moestat import Selection, SGMLMoE, simulate
from vignettes.benchmarks.timing import Row, peak_memory, timed
from vignettes.common import SCENARIOS, model_of

TRUTH = SCENARIOS["three"]
ATTRIBUTES = [f"x{j}" for j in range(8)]


def _selected(data: pd.DataFrame) -> Selection:
    return model_of(data, 1).select_experts()


def unknown_k(quick: bool) -> Iterator[Row]:
    data = simulate(TRUTH, 400 if quick else 10**6, rng=1)
    unit, res = timed(lambda: model_of(data, 3).fit(), 1 if quick else 2)
    known = f"at the true K {unit:.1f} s, llf {res.llf:.1f}"
    seconds, chosen = timed(partial(_selected, data))
    detail = f"{seconds:.1f} s, chose {chosen.n_experts}, llf {chosen.results.llf:.1f}; {known}"
    yield Row("select_experts() / fit at the true K", seconds / unit, "<= 3", detail)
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


def panel(people: int = 80_000) -> pd.DataFrame:
    """Each person makes 20 choices among 4 alternatives, as one of 5 experts."""
    rng, cases, alternatives = np.random.default_rng(1), 20, 4
    tastes, slopes = rng.normal(size=(5, len(ATTRIBUTES))), rng.normal(0, 0.7, (2, 5))
    z = rng.normal(size=(people, 2))
    experts = (z @ slopes + rng.gumbel(size=(people, 5))).argmax(axis=1)
    x = rng.normal(size=(people * cases, alternatives, len(ATTRIBUTES)))
    utility = np.einsum("nja,na->nj", x, tastes[experts.repeat(cases)])
    choices = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    case, alternative = np.indices(utility.shape).reshape(2, -1)
    person = case // cases
    return pd.DataFrame(x.reshape(len(case), -1), columns=ATTRIBUTES).assign(
        person=person,
        case=case,
        alternative=alternative,
        chosen=alternative == choices[case],
        z0=z[person, 0],
        z1=z[person, 1],
    )


def panel_model(long: pd.DataFrame, n_experts: int) -> SGMLMoE:
    formula = f"chosen ~ 0 + {' + '.join(ATTRIBUTES)}"
    keys = {"case": "case", "alternative": "alternative", "groups": "person"}
    return SGMLMoE.from_choices(formula, long, n_experts, gate="~ z0 + z1", **keys)


def fit_panel(long: pd.DataFrame) -> str:
    res = panel_model(long, 5).fit()
    return f"llf {res.llf:.2f}, largest error {res.bse.max():.4f}"


def select_panel(long: pd.DataFrame) -> str:
    res = panel_model(long, 1).select_experts().results
    return f"chose {res.n_experts}, llf {res.llf:.2f}"
