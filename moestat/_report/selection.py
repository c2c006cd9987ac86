"""A choice of the number of experts, as tables to print or to plot."""

import numpy as np
import pandas as pd

from moestat._report.formats.grid import Row, Table
from moestat._report.numbers import column
from moestat._report.selection_notes import BOUND, logit_verdict, selection_notes
from moestat._report.summary_tables import Summary, labelled
from moestat._selection.selected import SelectedModel
from moestat._selection.table import CRITERIA, eligible_scores

_DECIMALS = {"n_params": 0, "llf": 2, "relative_entropy": 3, "smallest_share": 3}
_DECIMALS |= dict.fromkeys(["dsc", "dsc_scaled", "dsc_likelihood"], 3) | {"cv": 4, "cv_se": 4}
_HEADINGS = {
    "cv_se": "CV se",
    "n_params": "params",
    "relative_entropy": "entropy",
    "smallest_share": "min share",
}


def _cells(values: pd.Series, decimals: int, chosen: int | None) -> list[str]:
    """A column by number of experts, blank where it has no value and starred at its choice."""
    return [
        "" if np.isnan(value) else text + ("*" if k == chosen else "")
        for (k, value), text in zip(values.items(), column(values, decimals), strict=True)
    ]


def _table(selected: SelectedModel, title: str, names: list[str]) -> Table:
    choices, table = selected.by_criterion, selected.table
    names = [name for name in names if name in table]
    columns = (_cells(table[name], _DECIMALS.get(name, 1), choices.get(name)) for name in names)
    bounds = table.get("is_bound", table.index.isin(selected.unconverged))
    labels = (f"{k}{BOUND * bool(bound)}" for k, bound in zip(table.index, bounds, strict=True))
    foot: list[Row] = []
    if selected.one_logit is not None and "llf" in names:
        logit = selected.one_logit.fit
        values = logit.criteria | {"llf": logit.statistics.llf, "n_params": logit.n_params}
        cells = (f"{values[n]:.{_DECIMALS.get(n, 1)}f}" if n in values else "" for n in names)
        foot = [["one logit", *cells]]
    header = ["experts", *((CRITERIA | _HEADINGS).get(name, name) for name in names)]
    return Table(title, header, labelled(labels, *columns), foot)


def summarise_selection(selected: SelectedModel) -> Summary:
    """The columns that papers report. The criterion that chose takes the place of its like."""
    fit, criterion, name = selected.fit, selected.criterion, CRITERIA[selected.criterion]
    title = f"Number of experts: {fit.n_experts}, chosen by {'the ' * name.islower()}{name}"
    usual = criterion if criterion in ("caic", "icl") else "aic"
    dsc = "dsc_likelihood" if "dsc_likelihood" in selected.table else "dsc_scaled"
    shown = ["cv", "cv_se"] if "cv" in selected.table else ["evidence", usual]
    shown += ["bic", criterion if criterion.startswith("dsc") else dsc]
    names = ["n_params", "llf", *shown, "relative_entropy", "smallest_share"]
    table = _table(selected, title + logit_verdict(selected), names)
    return Summary([table], selection_notes(selected))


def by_scale(selected: SelectedModel) -> list[pd.DataFrame]:
    """The criteria in tables that can share an axis, that of the one that chose first."""
    apart = ("cv", "icl", "dsc", "dsc_scaled", "dsc_likelihood")
    scales = [[name for name in CRITERIA if name not in apart], *([name] for name in apart)]
    scales.sort(key=lambda names: selected.criterion not in names)
    scores = eligible_scores(selected.table, selected.min_share)
    return [scores.filter(names).rename(columns=CRITERIA) for names in scales]


def marks_of(selected: SelectedModel) -> tuple[pd.Series, pd.DataFrame, dict[str, float]]:
    """For a plot, by the criteria's printed names: choices, standard errors, one logit's BIC."""
    errors = selected.table.filter(["cv_se"]).rename(columns={"cv_se": CRITERIA["cv"]})
    logit = selected.one_logit
    rivals = {} if logit is None else {CRITERIA["bic"]: logit.fit.criteria["bic"]}
    return selected.by_criterion.rename(CRITERIA), errors, rivals
