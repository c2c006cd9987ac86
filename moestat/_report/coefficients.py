"""A fit's coefficients arranged by expert, for its table and its plot."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from moestat._fitting.fit import Fit
from moestat._inference.delta import coefficient_tests
from moestat._report.estimate_table import (
    EQUALITY,
    ESTIMATES,
    EstimateTable,
    Line,
    Style,
    with_equality,
)
from moestat._report.notes import summary_notes
from moestat._report.renaming import Renamer
from moestat._report.summary_tables import count
from moestat._utils.arguments import check_option
from moestat._utils.errors import InputError, listing, suggestion

_ERRORS = {
    "HC0": "Robust standard errors",
    "opg": "Outer-product standard errors",
    "opg-sandwich": "Outer-product sandwich standard errors",
    "cluster": "Clustered standard errors",
}
_DEFAULT_STATISTICS = (
    "share",
    "nobs",
    "n_groups",
    "n_params",
    "llf",
    "log_evidence",
    "aic",
    "bic",
    "relative_entropy",
)


def coefficient_cells(fit: Fit, alpha: float, names: Renamer) -> pd.DataFrame:
    """A row for each expert's value of each coefficient, the gate's last, as a `tidy` frame.

    It also has ``gate``, ``shared``, ``constant``, and the ``name`` and ``term`` of the column.
    """
    spec, layout, coordinates = fit.spec, fit.model.layout, fit.model.coordinates
    gate, experts = layout.split(coordinates.places)
    shared = set(layout.ties.shared if layout.ties and fit.n_experts > 1 else ())
    response, ranks = names(spec.class_index.name), spec.class_ranks
    own = sorted(enumerate(spec.coefficients), key=lambda pair: ranks[pair[1].labels])
    common, rows = names(spec.wording.all_classes or "Attributes"), []
    for i, (j, (labels, name, term)) in enumerate(own):
        section = f"{response} = {names(labels[0])}" if labels else common
        rows += [
            (i, k, section, name, term, False, j in shared, experts[k, j])
            for k in range(fit.n_experts)
        ]
    rows += [
        (len(own) + j, k + 1, names("Gate"), name, term, True, False, gate[k, j])
        for j, (name, term) in enumerate(zip(spec.gate.names, spec.gate.terms, strict=True))
        for k in range(fit.n_experts - 1)
    ]
    keys = ["row", "column", "section", "name", "term", "gate", "shared", "place"]
    cells = pd.DataFrame(rows, columns=keys)
    cells[ESTIMATES] = coefficient_tests(fit, alpha)[cells["place"]]
    designs = (spec.gate, *spec.expert_designs)
    constants = [d.names[d.intercept] for d in designs if d.intercept is not None]
    cells["constant"] = cells["name"].isin(constants)
    shown = {name: names.column(name) for name in cells["name"].unique()}
    return cells.assign(label=cells["name"].map(shown), fixed=coordinates.is_fixed[cells["place"]])


def chosen_cells(cells: pd.DataFrame, which: Any, terms: Any) -> pd.DataFrame:
    """The cells of ``which`` part of the model, and of the given terms or columns."""
    if check_option("which", which, ["all", "expert", "gate"]) != "all":
        cells = cells[cells["gate"] == (which == "gate")]
    if cells.empty:
        raise InputError("A model with one expert has no gate. Use which='expert'.")
    if terms is None:
        return cells
    wanted = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    known = list(dict.fromkeys(cells["term"]))
    for term in wanted or [None]:
        if term not in [*known, *cells["name"]]:
            raise InputError(
                f"terms has {term!r}, which is not a term here.{suggestion(term, known)} "
                f"The terms are {listing(known)}."
            )
    return cells[cells["term"].isin(wanted) | cells["name"].isin(wanted)]


def _statistic_names(statistics: Any) -> list[Any]:
    if statistics is None or isinstance(statistics, bool):
        return [] if statistics is False else list(_DEFAULT_STATISTICS)
    alone = isinstance(statistics, str) or not isinstance(statistics, Iterable)
    return [statistics] if alone else list(statistics)


def _statistic_lines(fit: Fit, statistics: list[Any], names: Renamer) -> list[Line]:
    spec, several, evidence = fit.spec, fit.n_experts > 1, fit.evidence
    every = {
        "share": ("Share", [f"{share:.3f}" for share in fit.statistics.shares] * several),
        "nobs": (spec.wording.case_count, [count(spec.nobs)]),
        "n_groups": ("Groups", [str(spec.n_groups)] * (spec.n_groups is not None)),
        "n_params": ("Parameters", [str(fit.n_params)]),
        "llf": ("Log-likelihood", [f"{fit.statistics.llf:.2f}"]),
        "log_evidence": ("Log-evidence", [f"{fit.log_evidence:.2f}"] if evidence else []),
        "llnull": ("Null log-likelihood", [f"{fit.llnull:.2f}"]),
        "prsquared": ("Pseudo R-squared", [f"{fit.prsquared:.3f}"]),
        **{key: (key.upper(), [f"{value:.2f}"]) for key, value in fit.criteria.items()},
        "relative_entropy": ("Relative entropy", [f"{fit.relative_entropy:.3f}"] * several),
    }
    chosen = [every[check_option("statistics", key, every)] for key in statistics]
    return [Line("Fit", names(label), "", cells) for label, cells in chosen if cells]


def meaning(fit: Fit, cells: pd.DataFrame, names: Renamer) -> dict[str, str]:
    """How to read the experts' coefficients and the gate's, if ``cells`` includes them."""
    spec, said = fit.spec, {}
    if not cells["gate"].all():
        said["Coefficients"] = spec.describe_coefficients(names(spec.classes[spec.reference]))
    if cells["gate"].any():
        said["Gate"] = f"log odds of each expert against {names('expert1')}"
    return said


def expert_table(
    fit: Fit,
    cells: pd.DataFrame,
    style: Style,
    names: Renamer,
    statistics: Any,
    equality: pd.Series | None,
) -> EstimateTable:
    """``equality`` has the p-values of `equality_tests`, if the table is to show them."""
    cells = cells.assign(label=cells["label"] + np.where(cells["shared"], " (shared)", ""))
    shown = _statistic_names(statistics)
    foot = _statistic_lines(fit, shown, names)
    notes = [" ".join(f"{part}: {said}." for part, said in meaning(fit, cells, names).items())]
    notes += style.key(cells, _ERRORS.get(fit.cov_type, "Standard errors"))
    columns = names.experts(fit.n_experts)
    if equality is not None and fit.n_experts > 1 and not cells["gate"].all():
        cells = with_equality(cells, cells["term"].mask(cells["gate"]), equality)
        columns.append(names(EQUALITY))
        notes.append(
            f"{columns[-1]}: Wald test that all of a term's coefficients are the same in every "
            "expert, shown in the term's first row."
        )
    notes += names.notes(
        summary_notes(fit, names, null_shown=any(key in shown for key in ("llnull", "prsquared")))
    )
    kind = "Mixture of experts" if fit.n_experts > 1 else "Logit model"
    subject = fit.spec.wording.subject.format(response=names(fit.spec.class_index.name))
    return style.table(fit, f"{kind} for {subject}", columns, cells, notes, foot)
