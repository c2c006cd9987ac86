"""The merge path's criteria and the Voronoi cells, as text and as LaTeX."""

import textwrap

import pandas as pd

from moestat._report.formats import latex
from moestat._report.formats.grid import Table
from moestat._report.formats.text import WIDTH
from moestat._report.numbers import column
from moestat._report.summary_tables import labelled
from moestat._selection.table import CRITERIA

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
