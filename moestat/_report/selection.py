"""A choice of the number of experts: its warnings, its printed table and what its plot shows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from moestat._fitting.covariance import are_coarse
from moestat._fitting.fit import Fit
from moestat._report.formats.grid import Row, Table
from moestat._report.summary_tables import Summary, column, count, labelled
from moestat._selection.merging import is_firm
from moestat._selection.selected import SelectedModel
from moestat._selection.table import CRITERIA, eligible_scores
from moestat._utils.errors import SelectionWarning, listing, warn

UNRELIABLE_DSC = (
    "DSC is unreliable for this fit: without the firm ridge, spare experts lie far from real "
    "ones, unless the fit was started near the truth. Fit with alpha='firm', and merge by "
    "likelihood."
)


BOUND = "\N{DAGGER}"
_PATHS = {
    "grown": "the best fit found for each number of experts",
    "refitted": "the refitted path: the best fit found for each number of experts, from merges "
    "of the largest",
    "merged": "the merge path, with no refit",
    "sweep": "a separate fit at each number of experts",
}
# Below this relative entropy, about a fifth or more of the units would be given the wrong expert.
_LOW_ENTROPY = 0.6
# A smaller difference in BIC is no evidence either way.
_CLEAR_MARGIN = 2
# The part of a criterion's whole gain that a smaller, readable number of experts should have.
_MOST_OF_THE_GAIN = 0.9


def warn_about_dsc(fit: Fit) -> None:
    """Warn of a fit with no firm ridge, unless it began at the user's start, as the paper's do."""
    if not is_firm(fit) and fit.was_searched:
        warn(UNRELIABLE_DSC, SelectionWarning)


def _cluster_note(fit: Fit) -> list[str]:
    if not are_coarse(fit.n_clusters, fit.spec):
        return []
    units = "observations" if fit.spec.n_groups is None else "groups"
    return [
        f"The criteria cannot honour the {fit.n_clusters:,} clusters: they count the "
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


def _top_note(selected: SelectedModel) -> list[str]:
    k, scores = selected.fit.n_experts, selected.table[selected.criterion].dropna()
    if k < selected.table.index.max():
        return []
    name = "The evidence" if selected.criterion == "evidence" else CRITERIA[selected.criterion]
    more = "Raise max_experts" if selected.path == "grown" else "Start from a larger model"
    note = f"{name} chose {k}, the largest number of experts on offer, so more may fit better."
    gains = scores.iloc[0] - scores
    enough = int((gains >= _MOST_OF_THE_GAIN * gains[k]).idxmax())
    if enough == k:
        return [f"{note} {more} to see."]
    return [
        f"{note} That is usual where people differ by degrees and not in kind. Report a number "
        f"whose experts you can name: {enough} give {gains[enough] / gains[k]:.0%} of the gain, as "
        f"results_at({enough}), and min_share=0.05 rules out small experts. {more} only if you "
        "want the best prediction."
    ]


def _logit_terms(selected: SelectedModel) -> str:
    assert selected.one_logit is not None
    terms = dict.fromkeys(
        coefficient.term for coefficient in selected.one_logit.fit.spec.coefficients
    )
    return ", ".join(terms)


def _against(own: float, bic: float, k: int) -> str:
    verb = "fits better than" if own < bic - _CLEAR_MARGIN else "fits as well as"
    return f"{verb} {k} experts (BIC {own:.1f} against {bic:.1f})"


def logit_verdict(selected: SelectedModel) -> str:
    """The end of the table's heading, if one logit does as well as the choice."""
    k, logit = selected.fit.n_experts, selected.one_logit
    if logit is None or not _logit_note(selected, k):
        return ""
    is_better = logit.fit.criteria["bic"] < selected.table.loc[k, "bic"] - _CLEAR_MARGIN
    rival = "one logit" if k > 1 else "a wider logit"
    return f"; but {rival} fits {'better' if is_better else 'as well'}"


def _only_in_gate(selected: SelectedModel, k: int) -> list[str]:
    """The gate's own variables if, put in the formula, they do as well as ``k`` experts."""
    logit, bic = selected.one_logit, selected.table["bic"]
    if logit is None or k == 1 or logit.base_bic > bic[k]:
        return []
    spec = selected.fit.spec
    if 1 in bic.index and logit.base_bic >= bic[1]:
        return []  # one expert does as well without them
    return sorted(set(spec.factors_of("gate")) - set(spec.factors_of("experts")))


def _gate_warning(selected: SelectedModel, k: int) -> list[str]:
    logit, absent = selected.one_logit, _only_in_gate(selected, k)
    if logit is None or not absent:
        return []
    return [
        f"One logit with the gate's {listing(absent)} in its formula "
        f"{_against(logit.base_bic, selected.table['bic'][k], k)}. A variable that is only in the "
        "gate has no other way to act, so its direct effect can look like a second expert. Add it "
        "to the formula and select again, or report the selection's one_logit, whose BIC is "
        f"{logit.fit.criteria['bic']:.1f}."
    ]


def _logit_note(selected: SelectedModel, k: int) -> list[str]:
    if selected.one_logit is None:
        return []
    own, bic = selected.one_logit.fit.criteria["bic"], selected.table.loc[k, "bic"]
    if k == 1:
        compared = f"(BIC {own:.1f} against {bic:.1f})"
        better = f"A logit on {_logit_terms(selected)} fits better than this formula {compared}."
        return [f"{better} It is the selection's one_logit."] * bool(own < bic - 1e-6)
    if own > bic:
        return []
    traced = "a curve or an interaction"
    if absent := _only_in_gate(selected, k):
        traced = f"a direct effect of the gate's {listing(absent)}, {traced}"
    note = (
        f"One logit, on {_logit_terms(selected)}, {_against(own, bic, k)}. So these data do not "
        f"show that there are distinct kinds: the experts may only be tracing {traced}. Report "
        "the selection's one_logit, or read the mixture as a flexible fit."
    )
    repeats = " Repeated responses from each person, with groups=, would tell the two apart."
    return [note + repeats * (selected.fit.spec.n_groups is None)]


def _entropy_note(fit: Fit) -> list[str]:
    if fit.relative_entropy >= _LOW_ENTROPY:
        return []
    units = fit.spec.wording.cases if fit.spec.n_groups is None else "groups"
    whose = "The shrunk fit's" if fit.shrunk else "The"  # the table has the unshrunk's
    return [
        f"{whose} relative entropy is {fit.relative_entropy:.3f}, too low to assign {units} to "
        "experts one by one. Shares and coefficients do not rest on such an assignment."
    ]


def with_selection_notes(fit: Fit, selected: SelectedModel) -> Fit:
    """A fit from the selection, with what its own summary should say of it."""
    notes = _logit_note(selected, fit.n_experts) + _entropy_note(fit)
    return replace(fit, selection_notes=tuple(notes))


def _warnings(selected: SelectedModel) -> list[str]:
    if selected.criterion == "cv":  # its folds and its errors honour clusters and weights
        return _top_note(selected)
    return _cluster_note(selected.fit) + _weight_note(selected.fit) + _top_note(selected)


def warn_about_selection(selected: SelectedModel) -> None:
    for note in _warnings(selected) + _gate_warning(selected, selected.fit.n_experts):
        warn(note, SelectionWarning)


def _bounds_note(selected: SelectedModel) -> list[str]:
    table, fits = selected.table, selected.finished(shrunk=False)
    bounds = table.index[table["is_bound"]] if "is_bound" in table else selected.unconverged
    reasons: dict[str, list[str]] = {}
    for k in bounds:
        if k in selected.unconverged:
            reason = (
                "the data are large, so the fit was stopped early, most often on a subsample. "
                "results_at takes it to all rows"
            )
        elif k not in fits or fits[k].is_merged:
            reason = "the experts were merged and not refitted"
        elif fits[k].diagnosis.separation:
            reason = "the maximum is at infinity" + ", so the fit has a weak ridge" * bool(
                fits[k].penalty
            )
        elif fits[k].converged:
            reason = "no fit did better than the row above, which is shown with an expert repeated"
        else:
            reason = "the fit did not converge"
        reasons.setdefault(reason, []).append(str(k))
    said = [f"At {', '.join(counts)} experts {reason}." for reason, counts in reasons.items()]
    return [" ".join([f"{BOUND} marks an llf that is only a lower bound.", *said])] * bool(said)


def _sources(selected: SelectedModel) -> list[str]:
    table, fit = selected.table, selected.fit
    source = f"llf and the criteria made from it come from {_PATHS[selected.path]}."
    if "is_bound" not in table:
        source += " This selection was saved by an earlier release, whose rows had a weak ridge."
    if "evidence" in table:
        source += " The evidence is -2 times the log evidence of a shrunk fit."
    if "cv" in table:
        source += (
            " CV is such a fit's held-out log loss per observation. It chooses the fewest experts "
            "within one standard error (CV se) of its lowest value."
        )
    if selected.is_shrunk:
        source += (
            f" results is the shrunk fit, so its llf, {fit.statistics.llf:.2f}, is not the "
            f"table's: results_at({fit.n_experts}, shrunk=False) is the unshrunk fit."
        )
    dendrogram = (
        f"DSC is read off the merges of one over-fit{' with the firm ridge' * selected.firm}, and "
        "cannot choose one expert. DSC-L merges by likelihood, and DSC and DSC scaled by the "
        "paper's distance."
    )
    return [source, dendrogram] + [UNRELIABLE_DSC] * (
        not selected.firm and int(table.index.max()) > 1
    )


def _beaten_logit_note(selected: SelectedModel, units: str) -> list[str]:
    if selected.one_logit is not None:
        note = f"One logit is the best single logit found. Its terms are {_logit_terms(selected)}."
        return [note] * (not _logit_note(selected, selected.fit.n_experts))
    if selected.logit_lag is None:
        return []
    return [
        f"One logit is far behind: on a subsample of {selected.logit_lag.n_units:,} {units}, the "
        f"best one's llf is lower by {selected.logit_lag.lag:,.0f}. The selection's one_logit fits "
        "it to all rows."
    ]


def selection_notes(selected: SelectedModel) -> list[str]:
    """The notes below the table. Any doubt that the heading raises is explained first."""
    fit = selected.fit
    units = "observations" if fit.spec.n_groups is None else "groups"
    key = (
        "* marks each criterion's choice, its lowest value: "
        + ", ".join(f"{CRITERIA[name]} {k}" for name, k in selected.by_criterion.items())
        + f". The selection's table has them all. N = {count(fit.spec.n_units)} {units}. Entropy "
        "is the relative entropy, and min share the smallest expert's share."
    )
    if selected.min_share:
        key += f" A fit with a share below min_share={selected.min_share:g} cannot be chosen."
    rows = [key, *_sources(selected), *_bounds_note(selected), *_beaten_logit_note(selected, units)]
    return _logit_note(selected, fit.n_experts) + rows + _entropy_note(fit) + _warnings(selected)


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
    """The columns that papers report, with the criterion that chose in place of a similar one."""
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
