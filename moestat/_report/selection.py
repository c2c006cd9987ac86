"""A choice of the number of experts, in words and as a table."""

import numpy as np

from moestat._design.clusters import are_coarse
from moestat._fitting.fit import Fit
from moestat._report.tables import Summary, Table, count, number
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


def warn_about_choice(choice: Choice) -> None:
    for note in _cluster_note(choice.fit) + _top_note(choice):
        warn(note, SelectionWarning)


def summarise_choice(choice: Choice) -> Summary:
    choices, rows = choice.by_criterion, []
    for k, level in choice.table.iterrows():
        cells = [str(k), f"{level['llf']:.2f}"]
        for name in ("aic", "bic", "icl", "height", "dsc", "dsc_scaled"):
            text = f"{level[name]:.1f}" if name in ("aic", "bic", "icl") else number(level[name])
            star = "*" if choices.get(name) == k else " " * (name != "height")
            cells.append("" if np.isnan(level[name]) else text + star)
        rows.append(cells)
    header = ["experts", "llf", "AIC ", "BIC ", "ICL ", "height", "DSC ", "DSC scaled"]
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
        [Table(title, header, rows)], notes + _cluster_note(choice.fit) + _top_note(choice)
    )
