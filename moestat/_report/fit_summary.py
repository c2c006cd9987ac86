"""The summary of a fit."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import expert_names
from moestat._fitting.fit import Fit
from moestat._inference.delta import coefficient_tests
from moestat._model.responses import KINDS
from moestat._model.spec import Spec
from moestat._report.formats.grid import Facts, Row, Table
from moestat._report.notes import summary_notes
from moestat._report.renaming import Renamer
from moestat._report.shrinkage import noted, shrinkage_tables
from moestat._report.summary_tables import (
    Summary,
    count,
    estimate_header,
    estimate_rows,
    in_sections,
    labelled,
)
from moestat._utils.errors import InputError, listing

_METHODS = {"mm": "MM", "em": "EM", "bfgs": "BFGS", "lbfgs": "L-BFGS", "newton": "Newton"}


def _reference(spec: Spec, names: Renamer) -> str | None:
    return names(spec.classes[spec.reference]) if spec.has_reference else None


def _facts(fit: Fit, title: str | None, yname: str | None, names: Renamer) -> Facts:
    spec, settings, words = fit.spec, fit.settings, fit.spec.wording
    method = "MM (accelerated)" if settings.is_default_method else _METHODS[settings.method]
    left = [
        ("Dep. Variable:", yname or names(spec.response_name)),
        ("Reference class:", _reference(spec, names) or "(not needed)"),
        ("No. Experts:", str(fit.n_experts)),
        ("Method:", "merged, not refitted" if fit.is_merged else method),
        ("Converged:", str(fit.converged)),
        ("Iterations:", str(len(fit.objectives) - 1)),
        ("Ridge (alpha):", "learnt" if np.isnan(fit.alpha) else f"{fit.alpha:g}"),
        ("Covariance Type:", "none" if fit.withheld else fit.cov_type),
    ]
    right = [
        (f"No. {words.case_count}:", count(spec.nobs)),
        ("No. Parameters:", str(fit.n_params)),
        ("Log-Likelihood:", f"{fit.statistics.llf:.2f}"),
        ("LL-Null:", f"{fit.llnull:.2f}"),
        ("Pseudo R-squ.:", f"{fit.prsquared:.4f}"),
        ("AIC:", f"{fit.criteria['aic']:.2f}"),
        ("BIC:", f"{fit.criteria['bic']:.2f}"),
        ("ICL:", f"{fit.criteria['icl']:.2f}"),
    ]
    units, trials = words.cases, float(spec.class_totals.sum())
    extras = [
        ("Maximum reached:", f"{fit.n_reached} of {len(fit.starts)}", fit.was_searched),
        ("Relative entropy:", f"{fit.relative_entropy:.3f}", fit.n_experts > 1),
        ("No. Groups:", str(spec.n_groups), spec.n_groups),
        ("No. Clusters:", str(fit.n_clusters), fit.n_clusters),
        ("Response:", KINDS[spec.response_kind].title, KINDS[spec.response_kind].title),
        ("No. Trials:", count(trials), spec.case_total and not np.isclose(trials, spec.nobs)),
        (words.class_count, str(len(spec.classes)), words.class_count),
        ("Weights:", "sampling", spec.sampled),
        (f"Weighted {units}:", str(spec.n_rows), spec.weighted and not spec.sampled),
        (f"{units.title()} dropped (missing):", str(spec.n_dropped), spec.n_dropped),
    ]
    if fit.evidence is not None:
        extras.insert(0, ("Log-Evidence:", f"{fit.log_evidence:.2f}", True))
    for label, value, shown in extras:
        if shown:
            min(left, right, key=len).append((label, value))
    return Facts(title or "Softmax-Gated Mixture of Experts Results", left, right)


def _renamed(old: Iterable[Any], new: Any, what: str) -> dict[Any, str]:
    """Map old names to new, from a list in the same order, as statsmodels' ``xname`` is."""
    old = list(dict.fromkeys(old))
    if new is None:
        return {}
    if isinstance(new, str) or not isinstance(new, Collection) or len(new) != len(old):
        raise InputError(f"{what} must be a list of {len(old)} names, for {listing(old)}.")
    return dict(zip(old, map(str, new), strict=True))


def _lines(fit: Fit, labels: list[str], alpha: float) -> list[Row]:
    lines = estimate_rows(labels, coefficient_tests(fit, alpha))
    return [
        (*line[:2], "fixed", "", "", "", "") if fixed else line
        for line, fixed in zip(lines, fit.model.coordinates.is_fixed, strict=True)
    ]


def summarise(
    fit: Fit,
    alpha: float,
    title: str | None,
    yname: str | None,
    xname: Any,
    yname_list: Any,
    names: Renamer,
) -> Summary:
    spec, parameters = fit.spec, fit.spec.parameters(fit.n_experts)
    name = spec.class_heading(yname) if yname else names(spec.class_heading(None))
    columns = _renamed(
        (name for design in spec.expert_designs for name in design.names), xname, "xname"
    )
    ranks = spec.class_ranks
    owners = sorted(
        {coefficient.labels for coefficient in spec.coefficients} - {()}, key=ranks.__getitem__
    )
    headings = _renamed((label for (label,) in owners), yname_list, "yname_list")
    old = [parameter.coefficient.column for parameter in parameters]
    terms = [columns.get(column, names.column(column)) for column in old]
    common = spec.wording.all_classes and names(spec.wording.all_classes)
    entries: dict[str, list[tuple[int, str, Row]]] = {}
    for parameter, line in zip(parameters, _lines(fit, terms, alpha), strict=True):
        labels = parameter.coefficient.labels
        section = "".join(headings.get(label, f"{name} = {names(label)}") for label in labels)
        owner, section = parameter.owner, section if labels else common
        if parameter.in_gate:
            owner, section = "gate", names(parameter.owner.replace("gate", "expert"))
        entries.setdefault(owner, []).append((ranks[labels], section, line))

    meaning = spec.wording.logit.format(reference=_reference(spec, names))
    titles = {"gate": f"Gate: log odds of each expert against {names('expert1')}"}
    for k, expert in enumerate(expert_names(fit.n_experts)):
        caption = f"Expert {k + 1}" if names(expert) == expert else names(expert)
        titles[expert] = f"{caption} (share {fit.statistics.shares[k]:.3f}): {meaning}"
    titles["shared"] = f"Shared by all experts: {meaning}"
    tables: list[Table] = [_facts(fit, title, yname, names), *shrinkage_tables(fit, names)]
    for owner, own in entries.items():
        _, sections, lines = zip(*sorted(own, key=lambda entry: entry[0]), strict=True)
        rows = in_sections(sections, lines)
        tables.append(Table(titles[owner], estimate_header("coef", alpha, fit.use_t), rows))
    return Summary(tables, names.notes(summary_notes(fit, names)))


def summarise_flat(
    fit: Fit, alpha: float, float_format: Any, title: str | None, yname: str | None, names: Renamer
) -> Summary:
    """statsmodels' ``summary2``: the header and one table, which ``tables`` holds as frames."""
    labels = [names.parameter(label) for label in fit.model.param_names]
    values, facts = coefficient_tests(fit, alpha), _facts(fit, title, yname, names)
    header = ["", "Coef.", "Std.Err.", *estimate_header("", alpha, fit.use_t)[3:]]
    rows = _lines(fit, labels, alpha)
    if float_format is not None:
        try:
            rows = labelled(labels, *([float_format % v for v in part] for part in values.T))
        except (TypeError, ValueError):
            raise InputError(f"float_format must be like '%.2f'; got {float_format!r}.") from None
    summary = Summary(
        [facts, Table("Parameters", header, rows)], names.notes(summary_notes(fit, names))
    )
    frames = pd.DataFrame(facts.rows), pd.DataFrame(values, labels, header[1:])
    summary.tables = [noted(frame, fit) for frame in frames]
    return summary
