"""Plain text."""

import textwrap
import unicodedata
from collections.abc import Sequence

from moestat._report.formats.grid import Facts, Row, Table, one_line, split_suffix

WIDTH, _TERMINAL = 78, 80
_MAX_SPACING = 6


def _width(text: str) -> int:
    """Columns on a terminal: two for a CJK character, none for a combining accent."""
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def _pad(text: str, width: int) -> str:
    return " " * (width - _width(text))


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    text = one_line(text)
    if _width(text) <= width:
        return [text]
    width = width * len(text) // _width(text)
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False)


class _Columns:
    """A table's cells as they are printed, and the room that they need."""

    def __init__(self, table: Table) -> None:
        self._table, self._suffix_widths = table, table.suffix_widths()
        indent = "  " * table.has_sections
        self._parts = [
            [self._cells(table.header, "")],
            [self._cells(row, indent) for row in table.rows],
            [self._cells(row, "") for row in table.foot],
        ]
        full = [row for part in self._parts for row in part if len(row) > 1]
        self._widths = [max(map(_width, column)) for column in zip(*full, strict=True)]
        self._n_spaces = len(self._widths) - 1

    def _cells(self, row: Row, indent: str) -> Row:
        if len(row) == 1:
            return row
        cells = [
            one_line(cell) + " " * (suffix - len(split_suffix(cell)[1]))
            for cell, suffix in zip(row[1:], self._suffix_widths[1:], strict=True)
        ]
        return [indent + one_line(row[0]), *cells]

    def width(self, spacing: int) -> int:
        return sum(self._widths) + spacing * self._n_spaces

    def lines(self, width: int) -> list[str]:
        spacing = min((width - self.width(0)) // max(self._n_spaces, 1), _MAX_SPACING)
        widths = [needed + spacing for needed in self._widths[1:]]
        lines = [*_wrap(self._table.title, width)]
        for rule, part in zip("=--", self._parts, strict=True):
            lines += [rule * width] * bool(part)
            for label, *cells in part:
                if not cells:
                    lines += _wrap(label, width)
                    continue
                right = "".join(_pad(c, w) + c for c, w in zip(cells, widths, strict=True))
                lines.append((label + _pad(label, width - sum(widths)) + right).rstrip())
        return [*lines, "=" * width]


def _facts(table: Facts, width: int) -> list[str]:
    half, lines = (width - 4) // 2, []
    for row in table.rows:
        left, right = (
            f"{label} {_pad(label + one_line(value), half - 1)}{one_line(value)}"
            for label, value in (row[:2], row[2:])
        )
        if max(_width(left), _width(right)) > half:
            lines += [left, right.rstrip()]
        else:
            lines.append(f"{left}{_pad('', width - 2 * half)}{right}".rstrip())
    title = [line.center(width).rstrip() for line in _wrap(table.title, width)]
    return [*title, "=" * width, *lines, "=" * width]


def write(tables: Sequence[Table], notes: Sequence[str], fill: bool) -> str:
    """All tables get the same width: what the widest needs, and at least `WIDTH` if ``fill``."""
    grids = [_Columns(table) for table in tables if not isinstance(table, Facts)]
    tight, loose, roomy = (max((g.width(n) for g in grids), default=WIDTH) for n in (1, 2, 4))
    roomy = max(roomy, *(_width(table.title) for table in tables))
    width = loose if tight > _TERMINAL else max(tight, WIDTH if fill else min(roomy, WIDTH))
    blocks = [
        _facts(table, width) if isinstance(table, Facts) else _Columns(table).lines(width)
        for table in tables
    ]
    if notes:
        numbered = (_wrap(f"[{i}] {note}", WIDTH, "    ") for i, note in enumerate(notes, 1))
        blocks.append(["Notes:", *(line for note in numbered for line in note)])
    return "\n\n".join("\n".join(block).lstrip("\n") for block in blocks)
