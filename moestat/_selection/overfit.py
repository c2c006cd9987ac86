"""The fit that a selection merges down, and the DSC columns that it gives the table."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._fitting.estimate import by_share
from moestat._fitting.fit import Fit
from moestat._fitting.outcome import Estimate
from moestat._fitting.search.settings import LONG_RUN, SHORT_RUN
from moestat._fitting.search.subsample import Subsample
from moestat._model.model import Model
from moestat._optimize.accelerated import approach
from moestat._selection.likelihood_path import firm_overfit, rows_to_search
from moestat._selection.merging import Merging, is_firm


def _dsc_columns(by_distance: pd.DataFrame, by_likelihood: pd.DataFrame) -> pd.DataFrame:
    return by_distance[["height", "dsc", "dsc_scaled"]].assign(dsc_likelihood=by_likelihood["dsc"])


class OverFit(NamedTuple):
    """``path`` is merged by likelihood, on the rows of ``some``.

    For a table of so many rows, ``dsc`` gives the paper's merges and all the DSC columns.
    """

    some: Subsample
    path: Merging
    dsc: Callable[[int], tuple[Merging, pd.DataFrame]]
    is_firm: bool

    @classmethod
    def from_data(
        cls, model: Model, some: Subsample, rng: np.random.Generator, n_experts: int
    ) -> "OverFit":
        objective, top = firm_overfit(some.sample, n_experts, rng)
        path = Merging.by_likelihood(model, objective, top)

        @cache
        def dsc(n_rows: int) -> tuple[Merging, pd.DataFrame]:
            """The paper's merges begin at the last row, as more spare experts mislead them."""
            run = approach(objective.resized(n_rows), path.params[n_rows].theta, LONG_RUN)
            params = by_share(some.sample, Estimate(run, objective.penalty)).run.params
            papers = Merging.by_distance(model, params, True)
            return papers, _dsc_columns(papers.table(some.sample), path.table(some.sample))

        return cls(some, path, dsc, is_firm=True)

    @classmethod
    def of(cls, fit: Fit, weight: Any = None, standardize: bool = True) -> "OverFit":
        papers, top = Merging.of(fit, standardize), fit.params
        sample = fit.model.rows("The merge path").sample
        some = rows_to_search(sample, fit.n_experts, np.random.default_rng(0))
        objective = some.under(fit.penalty, fit.n_experts).part
        if not some.is_whole:  # or the first merge's steps would also gain what these do
            top = approach(objective, top.theta, SHORT_RUN, warm=True).params
        path = Merging.by_likelihood(fit.model, objective, top, standardize)
        columns = _dsc_columns(papers.table(sample, weight), path.table(some.sample, weight))
        return cls(some, path, lambda _: (papers, columns), is_firm(fit))
