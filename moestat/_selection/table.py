"""The table of a selection: a row for each number of experts, and each criterion's choice."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from moestat._fitting.estimate import Estimate, by_share
from moestat._fitting.fit import Fit
from moestat._fitting.search.starts import split
from moestat._fitting.task import FitTask
from moestat._likelihood import criteria
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import FitStatistics, fit_statistics
from moestat._likelihood.sample import Sample
from moestat._optimize.objective import Objective, Penalty, Run
from moestat._utils.errors import InputError

# Each criterion's column in the table, and its name in print. The lowest value is chosen.
CRITERIA = {
    "bic": "BIC",
    "aic": "AIC",
    "icl": "ICL",
    "dsc": "DSC",
    "dsc_scaled": "DSC scaled",
    "caic": "CAIC",
    "evidence": "evidence",
    "cv": "CV",
    "dsc_likelihood": "DSC-L",
}
# These criteria judge shrunk fits, and so return one.
OF_SHRUNK_FITS = ("evidence", "cv")


# The order of the table's first columns.
_ORDER = "llf n_params aic bic icl height dsc dsc_scaled dsc_likelihood caic evidence log_evidence"


class TableRow(NamedTuple):
    """The unshrunk fit in a row. One that was stopped early on large data has no ``fit``."""

    params: Params
    penalty: Penalty
    statistics: FitStatistics
    fit: Fit | None
    is_bound: bool

    @classmethod
    def of(cls, fit: Fit) -> "TableRow":
        short = fit.diagnosis.separation or not fit.converged
        return cls(fit.params, fit.penalty, fit.statistics, fit, short)

    def at_least(self, smaller: "TableRow | None", task: FitTask) -> "TableRow":
        """This row or, if its likelihood is lower, a ``smaller`` fit with its experts repeated."""
        if smaller is None or self.statistics.llf >= smaller.statistics.llf:
            return self
        sample, params = task.sample, smaller.params
        while params.n_experts < self.params.n_experts:
            params = split(sample, params, 0, None)
        statistics, fit = fit_statistics(sample, params), None
        if self.fit is not None:
            value = Objective(sample, params.n_experts, smaller.penalty).at(params.theta).value
            found = Estimate(Run(params, [value], converged=True), smaller.penalty)
            fit = task.diagnosed(by_share(sample, found))
            params, statistics = fit.params, fit.statistics
        statistics = statistics._replace(llf=smaller.statistics.llf)
        fit = fit and replace(fit, statistics=statistics)
        return TableRow(params, smaller.penalty, statistics, fit, is_bound=True)


def criteria_table(sample: Sample, statistics: Mapping[int, FitStatistics]) -> pd.DataFrame:
    rows, n = {}, sample.unit_total
    for k, row in sorted(statistics.items()):
        size = sample.layout(k).size
        rows[k] = {
            "llf": row.llf,
            "n_params": size,
            **criteria.information_criteria(row, size, n),
        }
        rows[k]["relative_entropy"] = criteria.relative_entropy(row, n)
        rows[k]["smallest_share"] = row.shares.min()
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_experts")


def full_table(
    scores: pd.DataFrame,
    bounds: Collection[int],
    dsc: pd.DataFrame,
    log_evidence: Mapping[int, float],
    shrunk_shares: Mapping[int, float],
) -> pd.DataFrame:
    """As a criterion, the evidence is on BIC's scale: -2 times its logarithm.

    ``bounds`` are the rows whose log-likelihood is only a lower bound on the maximum.
    """
    table = scores.assign(is_bound=scores.index.isin(list(bounds))).join(dsc)
    if log_evidence:
        logs = pd.Series(log_evidence)
        table = table.assign(evidence=-2 * logs, log_evidence=logs)
    if shrunk_shares:
        table["smallest_shrunk_share"] = pd.Series(shrunk_shares)
    first = [name for name in _ORDER.split() if name in table]
    return table[[*first, *table.columns.drop(first)]]


def eligible_scores(table: pd.DataFrame, min_share: float) -> pd.DataFrame:
    """The criteria's columns, with NaN wherever an expert's share is below ``min_share``."""
    scores = table.filter(list(CRITERIA)).copy()
    if min_share:
        scores.loc[table["smallest_share"] < min_share] = np.nan
        if "smallest_shrunk_share" in table:
            shrunk = scores.columns.intersection(OF_SHRUNK_FITS)
            scores.loc[table["smallest_shrunk_share"] < min_share, shrunk] = np.nan
    return scores


def best_rows(table: pd.DataFrame, min_share: float) -> pd.Series:
    """Each criterion's choice. CV takes the fewest experts within one error of its lowest."""
    scores = eligible_scores(table, min_share).dropna(axis=1, how="all")
    choices = scores.idxmin().rename("n_experts")
    if "cv" in scores:
        choices["cv"] = (scores["cv"] - scores["cv"].min() <= table["cv_se"]).idxmax()
    return choices


def best_row(table: pd.DataFrame, criterion: str, min_share: float) -> int:
    """The number of experts that a criterion chooses."""
    choices = best_rows(table, min_share)
    if table[criterion].isna().all():
        raise InputError(
            f"criterion={criterion!r} needs a model with two or more experts. Fit a larger "
            "one, or use 'bic'."
        )
    if criterion not in choices:
        raise InputError(
            f"Every fit that criterion={criterion!r} can choose has an expert with a share below "
            f"min_share={min_share:g}. Lower min_share, or use 'bic' and allow one expert."
        )
    return int(choices[criterion])
