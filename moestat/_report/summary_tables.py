"""Tables with their notes, as users print and export them, and the formats of their numbers."""

from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from moestat._data.columns import expert_names
from moestat._report.formats import latex, markup, text
from moestat._report.formats.grid import Row, Table
from moestat._report.renaming import Renamer
from moestat._utils.typing import Array

_MAX_DIGITS = 9


def count(value: float) -> str:
    return f"{value:.0f}" if float(value).is_integer() else f"{value:.2f}"


def _magnitudes(values: Iterable[float]) -> Array:
    sizes = np.abs(np.fromiter(values, float))
    return sizes[np.isfinite(sizes) & (sizes > 0)]


def _whole_digits(values: Iterable[float]) -> int:
    return int(np.log10(_magnitudes(values).max(initial=1))) + 1


def decimals_for(values: Iterable[float], usual: int = 4) -> int:
    """Decimals: ``usual``, more to show two digits of the smallest value, fewer for large ones."""
    sizes = _magnitudes(values)
    if not sizes.size:
        return usual
    needed = 1 - int(np.floor(np.log10(sizes.min())))
    return max(needed, min(usual, 7 - _whole_digits(sizes)), 0)


def decimals_for_estimates(labels: Sequence[str], values: Array, errors: Array, usual: int) -> int:
    """Decimals to show each label's median standard error, or its estimate if it has none."""
    guides = pd.Series(np.where(errors > 0, errors, np.abs(values)))
    return decimals_for(guides.groupby(np.array(labels)).median(), usual)


def number_format(values: Iterable[float], decimals: int) -> str:
    """Fixed point, unless some value would then be too long to read."""
    return "z.2e" if _whole_digits(values) + decimals > _MAX_DIGITS else f"z.{decimals}f"


def column(values: Iterable[float], decimals: int | None = None) -> list[str]:
    values = list(values)
    spec = number_format(values, decimals_for(values) if decimals is None else decimals)
    return [format(value, spec) for value in values]


class Summary(StatsmodelsSummary):
    """Tables and notes, to print or to export. Labels stay text in every format.

    ``tables`` holds statsmodels' ``SimpleTable`` copies, which do no escaping of their
    own. ``add_extra_txt`` adds notes.
    """

    _fills_page = True  # whether text is stretched to the full width

    def __init__(self, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self._tables, self._notes = list(tables), list(notes)
        self.tables = [
            SimpleTable(
                [table.filled(row) for row in (*table.rows, *table.foot)],
                list(table.header) or None,
                title=table.title,
            )
            for table in tables
        ]

    @property
    def notes(self) -> list[str]:
        """The sentences below the tables."""
        return self._notes + (self.extra_txt.splitlines() if self.extra_txt else [])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Plain text, within 78 columns unless a row needs more."""
        return text.write(self._tables, self.notes, self._fills_page)

    def as_html(self) -> str:
        """HTML tables and paragraphs."""
        return markup.write_html(self._tables, self.notes)

    def as_latex(self) -> str:
        """LaTeX ``tabular`` environments and paragraphs, for the ``booktabs`` package."""
        return latex.write(self._tables, self.notes)

    def as_markdown(self) -> str:
        """Markdown with pipe tables, as GitHub, Quarto and Pandoc read it."""
        return markup.write_markdown(self._tables, self.notes)

    def as_csv(self) -> str:
        """CSV. Text that a spreadsheet would run gets a leading ``'``."""
        return markup.write_csv(self._tables, self.notes)


def limit_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def estimate_header(first: str, alpha: float, use_t: bool = False) -> list[str]:
    ratio = "t" if use_t else "z"
    return ["", first, "std err", ratio, f"P>|{ratio}|", *limit_names(alpha)]


def labelled(labels: Iterable[str], *columns: Iterable[str]) -> list[Row]:
    return list(zip(labels, *columns, strict=True))


def headings(labels: pd.Index, names: Renamer) -> list[str]:
    """Experts, classes or pairs of them, as in ``expert1: party = Dem``."""
    shown = names.index(labels)
    if labels.nlevels > 1:
        return [f"{expert}: {shown.names[1]} = {label}" for expert, label in shown]
    if labels.name == "expert" and list(labels) == expert_names(len(labels)):
        return list(shown)
    return [f"{shown.name} = {label}" for label in shown]


def in_sections(headings: Iterable[str], rows: Iterable[Row]) -> list[Row]:
    """The rows, with each one's heading above it wherever that changes."""
    result: list[Row] = []
    for heading, pairs in groupby(zip(headings, rows, strict=True), lambda pair: pair[0]):
        result += [[heading]] * bool(heading) + [row for _, row in pairs]
    return result


def estimate_rows(labels: Sequence[str], values: Array) -> list[Row]:
    """Rows of `wald_table` as text. Pass all of a report's at once, to get the same decimals."""
    estimate, error, z, p, low, high = values.T
    decimals = decimals_for_estimates(labels, estimate, error, 4)
    return labelled(
        labels,
        column(estimate, decimals),
        column(error, decimals),
        column(z, 2),
        column(p, 3),
        column(low, decimals),
        column(high, decimals),
    )
