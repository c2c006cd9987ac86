"""Willingness to pay as the cells of a table or a plot."""

import numpy as np
import pandas as pd

from moestat._inference.intervals import z_and_p
from moestat._inference.willingness_to_pay import Valuation
from moestat._report.estimate_table import EstimateTable, Style
from moestat._report.renaming import Renamer
from moestat._report.shrinkage import prior_note
from moestat._utils.errors import InputError


def wtp_cells(frame: pd.DataFrame, names: Renamer) -> tuple[pd.DataFrame, list[str]]:
    """The cells as a `tidy` frame, and the columns' headings, each with its notes."""
    needed = {"wtp", "se", "ci_lower", "ci_upper", "note"}
    if frame.index.nlevels != 2 or not needed <= set(frame.columns):
        raise InputError(
            "This frame's index or columns were changed. Call willingness_to_pay() again, and "
            "use rename= for new labels."
        )
    if frame.index.unique(0).tolist() == ["expert1", "overall"]:
        frame = frame.iloc[len(frame) // 2 :]  # one expert is the whole
    column, experts = pd.factorize(frame.index.get_level_values(0))
    row, attributes = pd.factorize(frame.index.get_level_values(1))
    labels = [names.column(str(name)) for name in attributes]
    z, pvalue = z_and_p(frame["wtp"].to_numpy(), frame["se"].to_numpy())
    cells = frame.reset_index(drop=True).rename(columns={"wtp": "coef"})
    cells = cells.assign(
        z=z,
        pvalue=np.where(cells["note"] == "price near 0", np.nan, pvalue),
        row=row,
        column=column,
        section="",
        label=[labels[i] for i in row],
        fixed=cells["se"] == 0,
        shared=False,
        unbounded=cells["note"] == "price near 0",
    )
    headings = []
    for k, expert in enumerate(experts):
        said = ", ".join(note for note in cells["note"][column == k].unique() if note)
        headings.append(names(expert) + f" ({said})" * bool(said))
    if cells["coef"].isna().all():
        raise InputError("There is no willingness to pay to show, as the price is fixed at 0.")
    return cells.dropna(subset="coef").copy(), headings


def wtp_title(about: Valuation, names: Renamer) -> str:
    return f"Willingness to pay, in units of {names.column(about.price)}"


def wtp_table(frame: pd.DataFrame, about: Valuation, style: Style, names: Renamer) -> EstimateTable:
    cells, headings = wtp_cells(frame, names)
    # A simulated interval can hold 0 where the delta method's p-value is small.
    holds_zero = (cells["ci_lower"] < 0) & (cells["ci_upper"] > 0)
    cells["pvalue"] = cells["pvalue"].mask(holds_zero & (cells["pvalue"] < about.alpha))
    notes = [*style.key(cells), *names.notes(about.notes), *prior_note(about)]
    return style.table(about, wtp_title(about, names), headings, cells, notes)
