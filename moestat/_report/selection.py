"""A choice of the number of experts, in words and as a table."""

import numpy as np
import pandas as pd

from moestat._design.clusters import are_coarse
from moestat._fitting.fit import Fit
from moestat._report.formats.grid import Table
from moestat._report.numbers import column, count
from moestat._report.tables import Summary, labelled
from moestat._selection.choose import CRITERIA, Choice
from moestat._utils.errors import SelectionWarning, warn

_PATHS = {
    "refitted": "the refitted path: the likeliest merge or deletion at each level, briefly "
    "refitted under a weak ridge, with the chosen level fitted in full",
    "merged": "the paper's merge path, with no refit",
    "sweep": "a separate fit at each number of experts",
}


def _top_note(choice: Choice) -> list[str]:
    if choice.fit.n_experts < choice.table.index.max():
        return []
    return [
        f"{CRITERIA[choice.criterion]} chose {choice.fit.n_experts}, the largest number of "
        "experts on offer, so more may be better. Start from a larger model."
    ]


def _cluster_note(fit: Fit) -> list[str]:
    if not are_coarse(fit.record.n_clusters, fit.spec):
        return []
    units = "observations" if fit.spec.n_groups is None else "groups"
    return [
        f"The criteria cannot honour the {fit.record.n_clusters:,} clusters: they count the "
        f"{count(fit.spec.n_units)} {units} as independent, and so lean to too many experts. "
        "If each cluster has one expert, give the clusters to the model as groups=."
    ]


def _weight_note(fit: Fit) -> list[str]:
    if not fit.spec.sampled:
        return []
    return [
        "The criteria cannot honour sampling_weights: they treat the weighted log-likelihood as an "
        "ordinary one, and so lean to too many experts, the more as the weights vary. Compare "
        "with the choice made without the weights."
    ]


def warn_about_choice(choice: Choice) -> None:
    for note in _cluster_note(choice.fit) + _weight_note(choice.fit) + _top_note(choice):
        warn(note, SelectionWarning)


def _cells(values: pd.Series, decimals: int, chosen: int | None) -> list[str]:
    """A column by number of experts, blank where it has no value and starred at its choice."""
    return [
        "" if np.isnan(value) else text + ("*" if k == chosen else "")
        for (k, value), text in zip(values.items(), column(values, decimals), strict=True)
    ]


def summarise_choice(choice: Choice) -> Summary:
    choices, table = choice.by_criterion, choice.table
    decimals = {"llf": 2, "aic": 1, "bic": 1, "icl": 1, "height": 4, "dsc": 4, "dsc_scaled": 4}
    columns = (_cells(table[name], places, choices.get(name)) for name, places in decimals.items())
    rows = labelled(map(str, table.index), *columns)
    header = ["experts", *(CRITERIA.get(name, name) for name in decimals)]
    title = f"Number of experts: {choice.fit.n_experts}, chosen by {CRITERIA[choice.criterion]}"
    spec, top = choice.fit.spec, choice.table.index.max()
    units = "observations" if spec.n_groups is None else "groups"
    notes = [
        "* marks each criterion's choice, its lowest value: "
        + ", ".join(f"{CRITERIA[name]} {k}" for name, k in choices.items())
        + f". N = {count(spec.n_units)} {units}.",
        f"llf, AIC, BIC and ICL come from {_PATHS[choice.path]}.",
        f"Height, DSC and DSC scaled come from the paper's merge path of the {top}-expert "
        "fit, with no refit. DSC cannot choose one expert, and leans to two.",
    ]
    return Summary(
        [Table(title, header, rows)],
        notes + _cluster_note(choice.fit) + _weight_note(choice.fit) + _top_note(choice),
    )


def by_scale(choice: Choice) -> list[pd.DataFrame]:
    """The criteria in tables that can share an axis, that of the one that chose first."""
    apart = ("icl", "dsc", "dsc_scaled")
    scales = [[name for name in CRITERIA if name not in apart], *([name] for name in apart)]
    scales.sort(key=lambda names: choice.criterion not in names)
    return [choice.table.filter(names).rename(columns=CRITERIA) for names in scales]
