"""LaTeX that needs only the booktabs package."""

import re
from collections.abc import Iterator, Sequence

from moestat._report.formats.grid import Row, Table, is_numeric, one_line, split_suffix
from moestat._utils.errors import InputError

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line break, LaTeX would read these as the break's options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # Common in the labels of binned variables, and unknown to pdflatex.
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{MINUS SIGN}": "$-$",
}
# The article class's page, and the height of a line and width of a digit in each font, in points.
_PAGE_WIDTH, _PAGE_HEIGHT = 345, 550
_FONTS = [("", 12, 5.0), (r"\small", 11, 4.6), (r"\footnotesize", 9.5, 4.25)]
_SMALLEST = (r"\scriptsize", 8, 4.0)


def escape(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_ESCAPES.get(char, char) for char in one_line(text)))


def _cell(text: str) -> str:
    if not is_numeric(text):
        return escape(text)
    body, suffix = split_suffix(text)
    hung = {"": "", ")": r")\kern-.39em"}.get(suffix, rf"\rlap{{$^{{{suffix}}}$}}")
    return body.replace("-", "$-$") + hung


def _text_width(text: str) -> float:
    """The approximate width in the Computer Modern font, where a digit is 1."""
    return sum(
        0.6 if char in " .,:;'|()[]fijlt" else 1.55 if char in "<>=+-%&#mw" or char.isupper() else 1
        for char in text
    )


def _table_width(table: Table) -> float:
    """The width of the cells, in digits."""
    full = [row for row in table.all_rows() if len(row) > 1]
    bodies = ([split_suffix(cell)[0] for cell in column] for column in zip(*full, strict=True))
    stars = sum(3.4 if suffix > 1 else 0 for suffix in table.suffix_widths())
    return sum(max(map(_text_width, cells)) for cells in bodies) + stars + 2 * table.has_sections


def _split_columns(table: Table) -> list[Table]:
    """Split a table that is too wide even in the smallest font into as few as will fit."""
    count, pieces = table.n_columns - 1, [table]
    for n in range(2, count + 1 if table.header else 0):
        if all(_table_width(t) * _SMALLEST[2] + 4 * t.n_columns <= _PAGE_WIDTH for t in pieces):
            break
        size = -(-count // n)
        pieces = [table.columns(slice(j, j + size)) for j in range(1, count + 1, size)]
    return pieces


class _Typesetter:
    """A table in the largest font that fits one page, or else cut into pieces that each do."""

    def __init__(self, table: Table, other_lines: int) -> None:
        self._table = table
        length, n_spaces = _table_width(table), table.n_columns - 1
        # Lines other than rows: notes and footer on the last page, header and rules on each.
        self._end, frame = other_lines + len(table.foot), 5
        narrow = [font for font in _FONTS if length * font[2] + 6 * n_spaces <= _PAGE_WIDTH]
        lines = len(table.rows) + self._end + frame
        whole = [font for font in narrow if lines * font[1] <= _PAGE_HEIGHT]
        size, height, digit = (whole or narrow or [_SMALLEST])[0]
        padding = min(max((_PAGE_WIDTH - length * digit) // (2 * n_spaces), 2), 6)
        self.font = size + rf"\setlength{{\tabcolsep}}{{{padding:.0f}pt}}" * (padding < 6)
        self._rows_per_page = int(_PAGE_HEIGHT / height) - frame

    def spanning(self, text: str, font: str) -> str:
        return rf"\multicolumn{{{self._table.n_columns}}}{{@{{}}l}}{{\{font}{{{escape(text)}}}}} \\"

    def _line(self, row: Row, indent: bool = False) -> str:
        if len(row) == 1:
            return self.spanning(row[0], "textit")
        label = r"\quad " * (indent and bool(row[0])) + escape(row[0])
        return " & ".join([label, *map(_cell, row[1:])]) + r" \\"

    def _split_rows(self) -> Iterator[list[Row]]:
        """Break before a section if that wastes under half a page, never above a standard error."""
        rows = list(self._table.rows)
        while len(rows) > max(self._rows_per_page - self._end, 10):
            room = min(self._rows_per_page, len(rows) - 1)
            starts = [i for i in range(room + 1) if len(rows[i]) == 1]
            labelled = [i for i in range(2, room + 1) if rows[i][0] and i - 1 not in starts]
            cut = max([i for i in starts if i > room / 2] or labelled or [room])
            yield rows[:cut]
            heading = [rows[starts[-1]]] if starts and cut not in starts else []
            rows = heading + rows[cut:]
        yield rows

    def tabulars(self, above: Sequence[str]) -> list[str]:
        table, pieces = self._table, list(self._split_rows())
        columns = "".join(
            side + r"@{\hspace{1.9em}}" * (suffix > 1)
            for side, suffix in zip(table.alignment, table.suffix_widths(), strict=True)
        )
        end = "" if columns.endswith("}") or table.suffix_widths()[-1] else "@{}"
        written = []
        for piece in pieces:
            lines = [rf"\begin{{tabular}}{{@{{}}{columns}{end}}}", *above, r"\toprule"]
            if table.header:
                lines += [" & ".join(map(escape, table.header)) + r" \\", r"\midrule"]
            lines += [self._line(row, table.has_sections) for row in piece]
            if table.foot and piece is pieces[-1]:
                lines += [r"\midrule", *map(self._line, table.foot)]
            written.append("\n".join([*lines, r"\bottomrule", r"\end{tabular}"]))
        return written


def write(tables: Sequence[Table], notes: Sequence[str]) -> str:
    """Tables and notes as part of the running text, not as floats."""
    blocks = []
    for table in (piece for whole in tables for piece in _split_columns(whole)):
        typesetter = _Typesetter(table, 0)
        for tabular in typesetter.tabulars([typesetter.spanning(table.title, "textbf")]):
            blocks.append(rf"\begin{{center}}{typesetter.font}" f"\n{tabular}\n" r"\end{center}")
    return "\n\n".join([*blocks, *(rf"\noindent {escape(note)}" for note in notes)])


def write_float(table: Table, notes: Sequence[str], label: str | None) -> str:
    """A numbered table with its title as the caption, continued over as many pages as it needs."""
    if label is not None and not re.fullmatch(r"[\w:./ -]+", str(label)):
        raise InputError(f"label must be a plain key such as 'tab:fit'; got {label!r}.")
    below = " ".join(notes)
    typesetters = [_Typesetter(piece, 2 + len(below) // 80) for piece in _split_columns(table)]
    tabulars, floats = (
        [(setter, text) for setter in typesetters for text in setter.tabulars([])],
        [],
    )
    for i, (typesetter, tabular) in enumerate(tabulars):
        caption = rf"\caption{{{escape(table.title)}}}" + rf"\label{{{label}}}" * bool(label)
        if i:
            caption = r"\addtocounter{table}{-1}"
            caption += rf"\caption[]{{{escape(table.title)} (continued)}}"
        lines = [r"\begin{table}[htbp]", rf"\centering{typesetter.font}", caption, r"\smallskip"]
        lines.append(tabular)
        if below and i == len(tabulars) - 1:
            lines += [r"\par\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize {escape(below)}}}"]
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(floats)
