"""What is wrong with a fit, in words: shared by its warnings and its summary."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moestat._fitting.fit import Fit
from moestat._fitting.search.settings import REPLICATED
from moestat._fitting.task import too_few_patterns
from moestat._model.spec import Spec
from moestat._report.shrinkage import shrinkage_notes
from moestat._utils.errors import (
    FailedRunWarning,
    IdentificationWarning,
    SeparationWarning,
    UnboundedWarning,
    listing,
    warn,
)

_WITHHELD = {
    "merged": "these are merged barycentres, not a maximum of the likelihood; "
    "merge_to(k, refit=True) gives errors",
    "patterns": "the data cannot identify the parameters",
    "flat": "the data cannot identify the parameters",
    "saddle": "the likelihood curves upwards here, so this is not a maximum",
}


def _joined(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if names[1:] else names)


def _experts(numbers: tuple[int, ...]) -> list[str]:
    return [f"expert{k + 1}" for k in numbers]


def _separation(fit: Fit) -> str:
    found, separators = fit.diagnosis, fit.separators
    where = _joined(["the gate"] * found.gate_separates + _experts(found.separating_experts))
    cause = "Some covariates predict a class perfectly"
    if fit.n_experts > 1:
        cause = "Some rows are fitted perfectly, as is usual with more experts than the data need"
    if len(fit.spec.gate.names) > 1 and not (found.separating_experts or found.empty):
        cause = (
            "The gate rules an expert out for some values of its variables, as when nobody at "
            "one level belongs to it: see profiles(). The gate's tests and marginal effects are "
            "then unreliable, so report its probabilities, or use fewer experts or gate terms"
        )
    if separators:
        cause = (
            f"In these rows {'; '.join(separators)}. Pool those levels or classes, or leave "
            "the term out"
        )
    elif fit.boundaries:
        cause = (
            f"The maximum is on a boundary: {'; '.join(fit.boundaries)}. A few such zeros are "
            "ordinary in a mixture. Report the probabilities of get_prediction(which='expert'), "
            "and not the coefficients behind the zeros"
        )
    outcome = "The fit has not converged; use alpha='auto' or a positive alpha"
    if fit.alpha:
        outcome = f"A weak ridge (alpha={fit.alpha:g}) keeps them finite"
    return f"Separation: the coefficients of {where} grow without bound. {cause}. {outcome}."


def _identification(fit: Fit) -> list[str]:
    spec, found, size, notes = fit.spec, fit.diagnosis, fit.n_params, []
    n_classes = spec.expert_kind.n_classes
    if too_few_patterns(spec.n_patterns, n_classes, size):
        patterns = spec.n_patterns or 0
        notes.append(
            f"The model is not identified: {patterns:,} distinct covariate patterns can "
            f"identify at most {patterns * (n_classes - 1):,} parameters, and it has "
            f"{size:,}. Use fewer experts, or more varied data."
        )
    elif found.flat:
        notes.append(
            "The model is not identified: the likelihood is flat in some direction. Use "
            "fewer experts or terms."
        )
    notes += [
        f"The class {listing([label])} is seen only once, too rarely to estimate its "
        "coefficients. Pool it with another class or leave it out."
        for label in spec.rare_classes
    ]
    if fit.settings.alpha == "firm":
        return notes  # this ridge is meant to make spare experts duplicate others
    if found.empty:
        notes.append(
            f"Empty (fewer than 2 observations expected): {_joined(_experts(found.empty))}."
        )
    if found.duplicates:
        pairs = "; ".join(_joined(_experts(pair)) for pair in found.duplicates)
        notes.append(f"Duplicate experts, which predict nearly the same: {pairs}.")
    if found.no_better_than_one:
        notes.append(
            f"{fit.n_experts} experts fit no better than chance would allow if the "
            "data came from one."
        )
    if found.empty or found.duplicates or found.no_better_than_one:
        notes.append("There are too many experts for these data: see select_experts().")
    return notes


def _problems(fit: Fit) -> list[str]:
    notes = _identification(fit)
    if fit.diagnosis.separation:
        notes.insert(0, _separation(fit))
    return notes


def _is_unbounded(fit: Fit) -> bool:
    return fit.diagnosis.separation and not fit.penalty


def _unconverged(fit: Fit) -> list[str]:
    if fit.converged or fit.is_merged or _is_unbounded(fit):
        return []
    return [
        f"The fit did not converge in {len(fit.objectives) - 1:,} iterations, so the estimates "
        "and their errors are not those of a maximum. Raise maxiter, or continue with "
        "start_params=res.params."
    ]


def _failures(fit: Fit) -> list[str]:
    count = sum(start.status.startswith("failed") for start in fit.starts)
    note = f"{count} of {len(fit.starts)} starts failed and were dropped: see res.starts."
    return [note] if count else []


def _replication(fit: Fit) -> list[str]:
    if not fit.was_searched or (fit.n_reached or 0) >= REPLICATED:
        return []
    if (fit.diagnosis.empty or fit.diagnosis.duplicates) and len(fit.starts) > 1:
        said = "Searches that end with an empty or duplicate expert only agree on a smaller model"
        return [f"{said}, so they do not replicate this one."] * (fit.settings.alpha != "firm")
    made = len(fit.starts)
    found = f"Only {fit.n_reached} of {made} independent searches reached this maximum"
    if fit.settings.n_starts == 1:
        found = "This is a single run"
    elif made == 1:
        found = "There was time for one search only"
    return [
        f"{found}, so a higher maximum may exist. Fit again with n_starts={max(10, 4 * made)}, "
        f"and trust a maximum that is reached {REPLICATED} times or more. If none is, use "
        "fewer experts or terms."
    ]


def warn_about(fit: Fit, convergence: bool = True) -> None:
    """At most one warning about the model, and one each about convergence and starts."""
    if problems := _problems(fit):
        category: type[Warning] = IdentificationWarning
        if fit.diagnosis.separation:
            category = UnboundedWarning if _is_unbounded(fit) else SeparationWarning
        warn(" ".join(problems), category)
    for note in _unconverged(fit) if convergence else []:
        warn(note, ConvergenceWarning)
    for note in _failures(fit):
        warn(note, FailedRunWarning)


def _penalty(fit: Fit) -> list[str]:
    left_out = "The log-likelihood and the criteria leave the penalty out."
    if fit.shrunk:
        return shrinkage_notes(fit, left_out)
    if not fit.penalty or fit.is_merged:
        return []
    firm = " This firm ridge is for the dendrogram: for estimates, use merge_to(k)."
    return [
        f"The fit is penalised by a ridge (alpha={fit.alpha:g}) on standardised "
        "coefficients. Errors use the penalised information, so tests and intervals are "
        f"approximate. {left_out}" + firm * (fit.settings.alpha == "firm")
    ]


def _order(spec: Spec, names: Callable[[Any], str]) -> list[str]:
    if not spec.ordinal:
        return []
    levels = spec.scale[spec.places[0] : spec.places[-1] + 1]
    order = " < ".join(
        names(level) if level in spec.classes else f"{level} (in no row)" for level in levels
    )
    return [
        f"The classes are ordered, one step apart: {order}. An ordinal slope is the change in the "
        "log odds of any class against the one below it (an adjacent-category logit)."
    ]


def summary_notes(fit: Fit, names: Callable[[Any], str], null_shown: bool = True) -> list[str]:
    spec = fit.spec
    missing_errors = (np.isnan(fit.errors) & ~fit.model.coordinates.is_fixed).sum()
    notes = _unconverged(fit) + _problems(fit) + _failures(fit) + _replication(fit)
    if fit.converged and fit.gain > 0.01:
        left = f"about {fit.gain:.2g}" if np.isfinite(fit.gain) else "more"
        notes.append(
            f"The stopping rule was met short of the maximum, with {left} to gain in "
            "log-likelihood. Lower tol, or use the default method."
        )
    notes += _penalty(fit) + list(fit.selection_notes)
    if fit.withheld:
        notes.append(f"There are no standard errors: {_WITHHELD[fit.withheld]}.")
    elif missing_errors:
        notes.append(
            f"{missing_errors} standard errors are missing: the information matrix is "
            "singular, and the data do not determine those coefficients."
        )
    if fit.n_clusters is not None and fit.n_clusters <= fit.n_params:
        notes.append(
            f"There are only {fit.n_clusters} clusters for {fit.n_params} parameters, so "
            "the clustered errors are unreliable and large joint tests cannot be made."
        )
    notes += _order(spec, names)
    if spec.sampled:
        notes.append(
            "The sampling weights are scaled to average 1, and the errors are sandwich errors. "
            "The log-likelihood is weighted, so the criteria are only a guide."
        )
    if null_shown and not spec.null_size:
        notes.append("Under LL-Null, all alternatives on offer are equally likely.")
    if spec.n_groups is not None:
        notes.append(f"Each group has one expert. BIC and ICL use N = {spec.n_groups:,} groups.")
    return notes
