"""Estimates side by side, with standard errors beneath, as journals print them."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._inference.delta import wald_table
from moestat._report.formats import latex
from moestat._report.formats.grid import Row, Table
from moestat._report.shrinkage import Source, heading
from moestat._report.summary_tables import (
    Summary,
    decimals_for_estimates,
    in_sections,
    number_format,
)
from moestat._utils.arguments import check_count, check_flag, check_level, check_option
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

ESTIMATES = ["coef", "se", "z", "pvalue", "ci_lower", "ci_upper"]
EQUALITY = "p (equal)"  # the heading of the column that `with_equality` fills
_STARS = (0.1, 0.05, 0.01)


def _star_levels(stars: Any) -> list[float]:
    if stars is None or isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(p, numbers.Real) and 0 < float(p) < 1 for p in levels):
        raise InputError(
            f"stars must be True, False or levels such as (0.05, 0.01, 0.001); got {stars!r}."
        )
    return sorted(set(map(float, levels)), reverse=True)


@dataclass(frozen=True)
class Style:
    """The checked options of a ``table`` method."""

    digits: int | None
    stars: list[float]
    below: str | None
    alpha: float
    title: str | None
    notes: bool

    @classmethod
    def checked(
        cls, digits: Any, stars: Any, below: Any, alpha: Any, title: Any, notes: Any
    ) -> "Style":
        return cls(
            None if digits is None else check_count("digits", digits, 0),
            _star_levels(stars),
            None if below is None else check_option("below", below, ["se", "z", "pvalue", "ci"]),
            check_level(alpha),
            None if title is None else str(title),
            check_flag("notes", notes),
        )

    def key(self, cells: pd.DataFrame, errors: str = "Standard errors") -> list[str]:
        """The note that says what the brackets and the stars mean, if there are any."""
        brackets = {
            "se": f"{errors} in parentheses.",
            "z": "Ratios of estimates to their errors in parentheses.",
            "pvalue": "p-values in parentheses.",
            "ci": f"{100 * (1 - self.alpha):g}% intervals in brackets.",
        }
        stars = ", ".join(f"{'*' * i} p < {level:g}" for i, level in enumerate(self.stars, 1))
        said = f"{brackets.get(self.below or '', '')} {stars}{'.' * bool(stars)}".strip()
        return [said] if said and cells["se"].notna().any() else []

    def table(
        self,
        source: Source,
        title: str,
        columns: Sequence[str],
        cells: pd.DataFrame,
        notes: Sequence[str],
        foot: Sequence["Line"] = (),
    ) -> "EstimateTable":
        """``cells`` is a `tidy` frame. ``title`` applies unless the user gave one."""
        lines = _lines(cells, len(columns), self)
        for line in foot:
            lines.append(
                line._replace(cells=[*line.cells] + [""] * (len(columns) - len(line.cells)))
            )
        title = heading(title if self.title is None else self.title, source)
        return EstimateTable(title, columns, lines, notes if self.notes else [])


class Line(NamedTuple):
    section: str
    label: str
    statistic: str  # "coef", a `Style.below` such as "se", or "" for a line of the footer
    cells: Sequence[str]


def _beneath(cell: Any, style: Style, spec: str) -> str:
    if cell.fixed:
        return "(fixed)"
    if np.isnan(cell.pvalue if style.below == "pvalue" else cell.se):
        return ""
    if style.below == "ci":
        return f"[{cell.ci_lower:{spec}}, {cell.ci_upper:{spec}}]"
    below = style.below or "se"
    return f"({getattr(cell, below):{ {'z': 'z.2f', 'pvalue': '.3f'}.get(below, spec) }})"


def _lines(cells: pd.DataFrame, n_columns: int, style: Style) -> list[Line]:
    """A line of estimates for each row of the `tidy` cells, and a line of what is beneath."""
    values, errors = cells["coef"].to_numpy(), cells["se"].to_numpy()
    spec = f"z.{style.digits}f"
    if style.digits is None:
        decimals = decimals_for_estimates(cells["label"].to_list(), values, errors, 3)
        spec = number_format([*values, *errors], decimals)
    lines = []
    for _, row in cells.groupby("row"):
        above, beneath = [""] * n_columns, [""] * n_columns
        for cell in row.itertuples():
            stars = sum(cell.pvalue < level and not cell.fixed for level in style.stars)
            above[cell.column] = format(cell.coef, spec) + "*" * stars
            beneath[cell.column] = _beneath(cell, style, spec)
        if "equality" in row and not np.isnan(cell.equality):
            above[-1] = f"{cell.equality:.3f}"
        lines.append(Line(cell.section, cell.label, "coef", above))
        if style.below and any(beneath):
            lines.append(Line(cell.section, cell.label, style.below, beneath))
    return lines


def tidy(
    values: Array, errors: Array, labels: Sequence[str], alpha: float, sections: Any = ""
) -> pd.DataFrame:
    """Estimates (rows, columns) as the frame that tables and plots take, with a row for each cell.

    Its columns are the `ESTIMATES`; the cell's ``row`` and ``column``; its row's ``section`` and
    ``label``; and whether it is ``fixed``. `with_equality` may add one more.
    """
    row, column = np.indices(values.shape).reshape(2, -1)
    cells = pd.DataFrame(wald_table(values.ravel(), errors.ravel(), alpha), columns=ESTIMATES)
    section, label = (
        np.broadcast_to(np.array(texts, object), len(values))[row] for texts in (sections, labels)
    )
    return cells.assign(row=row, column=column, section=section, label=label, fixed=False)


def with_equality(cells: pd.DataFrame, tests: pd.Series, pvalues: pd.Series) -> pd.DataFrame:
    """Give each test's p-value to the first row of cells that ``tests`` assigns to that test."""
    is_first = cells["row"] == cells["row"].groupby(tests).transform("min")
    return cells.assign(equality=tests.map(pvalues).where(is_first).astype(float))


class EstimateTable(Summary):
    """Estimates side by side, from `SGMLMoEResults.table` and the other ``table`` methods.

    It prints as text, and shows as HTML in a notebook. Labels stay text in every format.
    """

    _fills_page = False

    def __init__(
        self, title: str, columns: Sequence[str], lines: Sequence[Line], notes: Sequence[str]
    ) -> None:
        self._columns, self._lines = list(columns), list(lines)
        body = [line for line in lines if line.statistic]
        rows = ([line.label if line.statistic == "coef" else "", *line.cells] for line in body)
        foot: list[Row] = [[line.label, *line.cells] for line in lines if not line.statistic]
        sections = in_sections([line.section for line in body], rows)
        super().__init__([Table(title, ["", *columns], sections, foot)], notes)

    def as_latex(self, label: str | None = None) -> str:
        """A LaTeX ``table`` with the title as its caption, for the ``booktabs`` package.

        A large table gets a smaller font. One that is still too large for a page is continued.

        Parameters
        ----------
        label : str, optional
            The key by which to refer to it, such as ``"tab:fit"``.
        """
        return latex.write_float(self._tables[0], self.notes, label)

    def to_frame(self) -> pd.DataFrame:
        """The cells as they are printed, indexed by ``section``, ``term`` and ``statistic``.

        For the numbers themselves, use ``summary_frame``.
        """
        names = ["section", "term", "statistic"]
        index = pd.MultiIndex.from_tuples([line[:3] for line in self._lines], names=names)
        return pd.DataFrame([line.cells for line in self._lines], index, self._columns)
