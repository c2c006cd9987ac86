"""Choosing the number of experts: from one over-fitted model, or by a sweep."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moestat._likelihood import criteria
from moestat._likelihood.passes import Tally, tally
from moestat._report.tables import Summary, Table, count, number
from moestat._selection.path import refitted_path
from moestat._storage.saveable import Saveable
from moestat._utils.arguments import check_choice, check_count, check_number, check_rng, public
from moestat._utils.errors import InputError, SelectionWarning, warn
from moestat._utils.parallel import run_tasks
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from moestat._api.model import SGMLMoE
    from moestat._api.results import SGMLMoEResults

CRITERIA = {"bic": "BIC", "aic": "AIC", "icl": "ICL", "dsc": "DSC", "dsc_scaled": "DSC scaled"}
_PATHS = {
    "refitted": "the refitted path: the likeliest merge or deletion at each level, briefly "
    "refitted under a weak ridge, with the chosen level fitted in full",
    "merged": "the paper's merge path, with no refit",
    "sweep": "a separate fit at each number of experts",
}


class Selection(Saveable):
    """A choice of the number of experts, from `select_experts` or `sweep`.

    Attributes
    ----------
    n_experts : int
        The number chosen.
    results : SGMLMoEResults
        The fit at that number.
    criterion : str
        The criterion that chose.
    table : DataFrame
        A row per number of experts. ``llf``, ``n_params``, ``aic``, ``bic`` and ``icl``
        come from `path`; ``height``, ``dsc`` and ``dsc_scaled`` always come from the
        paper's merge path of the largest fit.
    path : str
        ``"refitted"``, ``"merged"`` or ``"sweep"``.
    """

    _saved = ("results", "criterion", "table", "path")
    results: "SGMLMoEResults"
    criterion: str
    table: pd.DataFrame
    path: str

    @property
    def n_experts(self) -> int:
        return self.results.n_experts

    @property
    def choices(self) -> pd.Series:
        """Each criterion's choice. DSC has none unless a level has two or more experts."""
        scores = self.table[list(CRITERIA)].dropna(axis=1, how="all")
        return scores.idxmin().rename("n_experts")

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Summary:
        """Every level, with a star on each criterion's choice."""
        choices, rows = self.choices, []
        for k, level in self.table.iterrows():
            cells = [str(k), f"{level['llf']:.2f}"]
            for name in ("aic", "bic", "icl", "height", "dsc", "dsc_scaled"):
                text = (
                    f"{level[name]:.1f}" if name in ("aic", "bic", "icl") else number(level[name])
                )
                star = "*" if choices.get(name) == k else " " * (name != "height")
                cells.append("" if np.isnan(level[name]) else text + star)
            rows.append(cells)
        header = ["experts", "llf", "AIC ", "BIC ", "ICL ", "height", "DSC ", "DSC scaled"]
        title = f"Number of experts: {self.n_experts}, chosen by {CRITERIA[self.criterion]}"
        spec, top = self.results.model._spec, self.table.index.max()
        units = "observations" if spec.n_groups is None else "groups"
        notes = [
            "* marks each criterion's choice, its lowest value: "
            + ", ".join(f"{CRITERIA[name]} {k}" for name, k in choices.items())
            + f". N = {count(spec.n_units)} {units}.",
            f"llf, AIC, BIC and ICL come from {_PATHS[self.path]}.",
            f"Height, DSC and DSC scaled come from the paper's merge path of the {top}-expert "
            "fit, with no refit. DSC cannot choose one expert, and leans to two.",
        ]
        return Summary([Table(title, header, rows)], notes + _top_note(self))

    @public
    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the criteria along the path, with their choices, and return the figure."""
        from moestat._report import plots

        return plots.criteria(self.table[list(CRITERIA)].rename(columns=CRITERIA), ax)


def _top_note(selection: Selection) -> list[str]:
    if selection.n_experts < selection.table.index.max():
        return []
    return [
        f"{CRITERIA[selection.criterion]} chose {selection.n_experts}, the largest number of "
        "experts on offer, so more may be better. Start from a larger model."
    ]


def _announce(selection: Selection) -> Selection:
    for note in _top_note(selection):
        warn(note, SelectionWarning)
    return selection


def _criteria_table(model: "SGMLMoE", tallies: Mapping[int, Tally]) -> pd.DataFrame:
    rows = {}
    for k in sorted(tallies):
        size = model._resized(k)._layout.size
        scores = criteria.information_criteria(tallies[k], size, model._spec.n_units)
        rows[k] = {"llf": tallies[k].llf, "n_params": size, **scores}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_experts")


def merged_theta(results: "SGMLMoEResults", k: int, standardize: bool) -> Array:
    """The solver's parameters at level ``k`` of the paper's merge path."""
    level = results.dendrogram(standardize)._level(k)
    if k == results.n_experts:
        return results._fit.theta
    return results.model._coordinates.from_units(*level, standardize)


def _merge_table(results: "SGMLMoEResults", weight: Any, standardize: bool) -> pd.DataFrame:
    model = results.model
    sample, n = model._rows("The merge path").sample, model._spec.n_units
    weight = np.log(n) if weight is None else check_number("weight", weight, "None or ")
    tallies = {
        k: tally(sample, merged_theta(results, k, standardize)) for k in range(1, model.n_experts)
    }
    table = _criteria_table(model, tallies | {model.n_experts: results._fit.tally})
    table["height"] = results.dendrogram(standardize).heights
    table["mean_llf"] = table["llf"] / n
    parts = table["height"].to_numpy(), table["mean_llf"].to_numpy(), weight
    return table.assign(dsc=criteria.dsc(*parts), dsc_scaled=criteria.dsc_scaled(*parts))


def dsc_path(results: "SGMLMoEResults", weight: Any, standardize: bool) -> pd.DataFrame:
    table = _merge_table(results, weight, standardize)
    return table[["height", "mean_llf", "dsc", "dsc_scaled", "aic", "bic", "icl"]]


def _full_table(
    model: "SGMLMoE", tallies: Mapping[int, Tally], merged: pd.DataFrame
) -> pd.DataFrame:
    return _criteria_table(model, tallies).join(merged[["height", "dsc", "dsc_scaled"]])


def _choice(table: pd.DataFrame, criterion: str) -> int:
    if table[criterion].isna().all():
        raise InputError(
            f"criterion={criterion!r} needs a model with two or more experts. Fit a larger "
            "one, or use 'bic'."
        )
    return int(table[criterion].idxmin())


def select_experts(
    results: "SGMLMoEResults",
    criterion: str,
    refit: bool,
    weight: Any,
    standardize: bool,
    rng: Seed,
) -> Selection:
    """The chosen fit's own warnings are left to the caller."""
    check_choice("criterion", criterion, CRITERIA)
    model, fit, generator = results.model, results._fit, check_rng(rng)
    merged = _merge_table(results, weight, standardize)
    if not refit:
        chosen = results._merged(_choice(merged, criterion), standardize)
        table = merged.drop(columns="mean_llf")
        return Selection._of(results=chosen, criterion=criterion, table=table, path="merged")

    sample = model._rows("select_experts()").sample
    path = refitted_path(sample, fit.theta, fit.settings.search_alpha, generator)
    tallies = {k: tally(sample, theta) for k, theta in path.items()} | {model.n_experts: fit.tally}
    path[model.n_experts] = fit.theta
    finished = {} if fit.withheld == "merged" else {model.n_experts: results}
    # Finishing a level changes its scores, so the choice is made again until it holds.
    while (k := _choice(table := _full_table(model, tallies, merged), criterion)) not in finished:
        near = merged_theta(results, k, standardize) if criterion.startswith("dsc") else path[k]
        finished[k] = results._refitted(near, generator)
        tallies[k] = finished[k]._fit.tally
    return Selection._of(results=finished[k], criterion=criterion, table=table, path="refitted")


def finish_selection(selection: Selection, source: "SGMLMoEResults | None" = None) -> Selection:
    """Give the warnings about the chosen fit, unless it is ``source``, and about the choice."""
    if selection.results is not source:
        selection.results._warn()
    return _announce(selection)


def sweep(
    model: "SGMLMoE",
    n_experts: Iterable[int],
    criterion: str,
    n_jobs: int | None,
    progress: bool,
    options: dict[str, Any],
) -> Selection:
    check_choice("criterion", criterion, CRITERIA)
    if not isinstance(n_experts, Iterable):
        raise InputError(
            f"sweep() takes numbers of experts such as range(1, 7); got {n_experts!r}."
        )
    # The largest fits go first, as they take longest.
    sizes = sorted({check_count("n_experts", k) for k in n_experts}, reverse=True)
    if not sizes:
        raise InputError("sweep() needs at least one number of experts, as in range(1, 7).")
    models = [model._resized(k) for k in sizes]
    task = model._fit_task(**options)
    records = run_tasks(task, sizes, n_jobs, "sweep", progress)
    fits = {
        each.n_experts: each._results(record, task.clusters)
        for each, record in zip(models, records, strict=True)
    }
    tallies = {k: fit._fit.tally for k, fit in fits.items()}
    table = _full_table(model, tallies, _merge_table(fits[sizes[0]], None, True))
    chosen = fits[_choice(table, criterion)]
    return Selection._of(results=chosen, criterion=criterion, table=table, path="sweep")
