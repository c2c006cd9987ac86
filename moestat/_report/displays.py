"""What is printed for a model, a measure, a dendrogram, a prediction, a study or a merge path."""

import textwrap

import numpy as np
import pandas as pd

from moestat._inference.prediction import Predicted
from moestat._model.measure import Measure
from moestat._model.model import Model
from moestat._report.formats import latex
from moestat._report.formats.grid import Facts, Row, Table
from moestat._report.formats.text import WIDTH
from moestat._report.shrinkage import heading
from moestat._report.summary_tables import Summary, column, decimals_for, labelled, number_format
from moestat._selection.merging import Tree, cluster_names
from moestat._selection.table import CRITERIA

_ROWS_SHOWN = 10


class Display(Summary):
    """One table, no wider than it needs to be."""

    _fills_page = False

    def __init__(self, title: str, header: Row, rows: list[Row], *notes: str) -> None:
        super().__init__([Table(title, header, rows)], notes)


def show_model(model: Model, title: str) -> Summary:
    spec = model.spec
    left = [("Response:", spec.response_name), ("Classes:", str(len(spec.classes)))]
    right = [("Parameters:", str(model.layout.size)), ("Groups:", str(spec.n_groups or "none"))]
    terms = {"The experts' terms": [coefficient.term for coefficient in spec.coefficients]}
    if spec.ordinal:
        terms["Ordinal terms"] = list(spec.ordinal)
    if model.n_experts > 1:
        terms["The gate's terms"] = list(spec.gate.terms)
    notes = [f"{part}: {', '.join(dict.fromkeys(own))}." for part, own in terms.items()]
    return Summary([Facts(title, left, right)], notes)


def show_measure(measure: Measure) -> Summary:
    frame = measure.to_frame().T
    sizes = frame.abs().max(axis=1)
    spec = number_format(sizes, decimals_for(sizes))
    rows: list[Row] = [[name, *(format(v, spec) for v in row)] for name, row in frame.iterrows()]
    title = f"MixingMeasure(n_experts={measure.n_experts})"
    notes = [f"The experts' coefficients are log odds against {c!r}." for c in measure.classes[:1]]
    if measure.n_experts > 1:
        notes.append(
            "A weight is not a share: it is the gate's probability where every covariate is 0, "
            "which may be far from the data. A fit's shares are in res.shares."
        )
    return Display(title, ["", *frame.columns], rows, *notes)


def show_tree(tree: Tree) -> Summary:
    count, names = tree.top.n_experts, cluster_names(tree.linkage)
    pairs = [f"{names[int(i)]} with {names[int(j)]}" for i, j in tree.linkage[:, :2]]
    rows = labelled(pairs, map(str, range(count, 1, -1)), column(tree.linkage[:, 2]))
    note = "A height is the dissimilarity of the closest two experts, which are merged next."
    if tree.by_likelihood is not None:
        note = "A height is the mean log-likelihood that is lost by the cheapest merge."
    return Display(f"Dendrogram(n_experts={count})", ["merge", "experts", "height"], rows, note)


def show_prediction(found: Predicted) -> Summary:
    labels, n = found.predicted.columns, len(found.predicted)
    header = [": ".join(map(str, label)) if labels.nlevels > 1 else str(label) for label in labels]
    rows: list[Row] = []
    for i, name in enumerate(found.predicted.index[:_ROWS_SHOWN]):
        rows.append([str(name), *(f"{value:.4f}" for value in found.predicted.iloc[i])])
        rows.append(["", *("" if np.isnan(se) else f"({se:.4f})" for se in found.se.iloc[i])])
    title = f"Prediction for {n:,} row{'s' * (n != 1)}"
    title += f", of which the first {_ROWS_SHOWN}" * (n > _ROWS_SHOWN)
    note = "Probabilities, with standard errors in parentheses. summary_frame() has intervals."
    return Display(heading(title, found), ["", *header], rows, note)


def show_study(medians: pd.DataFrame, n_failed: int) -> Summary:
    rows = labelled(map(str, medians.index), *(column(values) for _, values in medians.items()))
    notes = [f"{n_failed} replications failed: see failures."] * (n_failed > 0)
    return Display("Study, medians by sample size", ["nobs", *map(str, medians)], rows, *notes)


_DECIMALS = dict.fromkeys(["aic", "bic", "icl"], 1)
_HEADINGS = CRITERIA | {"n_experts": "experts", "n_atoms": "count"}


def empty_cell_note(cells: pd.DataFrame) -> str:
    empty = cells.index[cells["n_atoms"] == 0]
    if empty.empty:
        return ""
    return (
        f"The cell of {' and of '.join(empty)} is empty, because every fitted atom lies nearer "
        "another. Either no expert of the fit is like it, or one predicts as it does from distant "
        "coefficients, which is common in an over-fit without the firm ridge."
    )


def _cells(name: str, values: pd.Series) -> list[str]:
    """Experts are shown by their numbers, as in a dendrogram."""
    if name == "atoms":
        return ["+".join(atoms).replace("expert", "") for atoms in values]
    if values.dtype.kind != "f":
        return list(map(str, values))
    return ["" if text == "nan" else text for text in column(values, _DECIMALS.get(name, 4))]


def _notes(frame: pd.DataFrame) -> list[str]:
    return [frame.attrs["note"]] if "note" in frame.attrs else []


def frame_text(frame: pd.DataFrame) -> str:
    """Columns that do not fit go on below."""
    cells = pd.DataFrame(
        {name: _cells(name, values) for name, values in frame.items()}, frame.index
    )
    notes = (textwrap.fill(note, WIDTH) for note in _notes(frame))
    return "\n\n".join([cells.to_string(line_width=WIDTH), *notes])


def frame_latex(frame: pd.DataFrame, title: str, label: str | None) -> str:
    names = map(str, [frame.index.name or "", *frame.columns])
    header = [_HEADINGS.get(name, name.replace("_", " ")) for name in names]
    rows = labelled(
        map(str, frame.index), *(_cells(name, values) for name, values in frame.items())
    )
    return latex.write_float(Table(title, header, rows), _notes(frame), label)
