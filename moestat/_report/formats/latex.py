"""LaTeX that needs the booktabs package alone."""

import re
from collections.abc import Iterator, Sequence

from moestat._report.formats.grid import Row, Table, is_figure, one_line, split_tail

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After a line break, these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # Common in the labels of bands, and unknown to pdflatex.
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
    if not is_figure(text):
        return escape(text)
    body, tail = split_tail(text)
    hung = {"": "", ")": r")\kern-.39em"}.get(tail, rf"\rlap{{$^{{{tail}}}$}}")
    return body.replace("-", "$-$") + hung


def _digits_wide(text: str) -> float:
    """Roughly, in Computer Modern."""
    return sum(
        0.6 if char in " .,:;'|()[]fijlt" else 1.55 if char in "<>=+-%&#mw" or char.isupper() else 1
        for char in text
    )


def _length(table: Table) -> float:
    """The width of the cells, in digits."""
    full = [row for row in table.all_rows() if len(row) > 1]
    bodies = ([split_tail(cell)[0] for cell in column] for column in zip(*full, strict=True))
    hanging = sum(3.4 if tail > 1 else 0 for tail in table.tails())  # the room left for stars
    return sum(max(map(_digits_wide, each)) for each in bodies) + hanging + 2 * table.has_sections


def _side_pieces(table: Table) -> list[Table]:
    """A table too wide for the smallest font, as the fewest that each have some of its columns."""
    count, pieces = table.n_columns - 1, [table]
    for n in range(2, count + 1 if table.header else 0):
        if all(_length(t) * _SMALLEST[2] + 4 * t.n_columns <= _PAGE_WIDTH for t in pieces):
            break
        size = -(-count // n)
        pieces = [table.columns(slice(j, j + size)) for j in range(1, count + 1, size)]
    return pieces


class _Setting:
    """A table in the largest font that fits one page, or else cut into pieces that each do."""

    def __init__(self, table: Table, other_lines: int) -> None:
        self._table = table
        length, gaps = _length(table), table.n_columns - 1
        # The lines that the last piece has beside its rows, and that every piece has.
        self._end, frame = other_lines + len(table.foot), 5
        narrow = [font for font in _FONTS if length * font[2] + 6 * gaps <= _PAGE_WIDTH]
        lines = len(table.rows) + self._end + frame
        whole = [font for font in narrow if lines * font[1] <= _PAGE_HEIGHT]
        size, height, digit = (whole or narrow or [_SMALLEST])[0]
        half_gap = min(max((_PAGE_WIDTH - length * digit) // (2 * gaps), 2), 6)
        self.font = size + rf"\setlength{{\tabcolsep}}{{{half_gap:.0f}pt}}" * (half_gap < 6)
        self._room = int(_PAGE_HEIGHT / height) - frame

    def spanning(self, text: str, font: str) -> str:
        return rf"\multicolumn{{{self._table.n_columns}}}{{@{{}}l}}{{\{font}{{{escape(text)}}}}} \\"

    def _line(self, row: Row, indent: bool = False) -> str:
        if len(row) == 1:
            return self.spanning(row[0], "textit")
        label = r"\quad " * (indent and bool(row[0])) + escape(row[0])
        return " & ".join([label, *map(_cell, row[1:])]) + r" \\"

    def _pieces(self) -> Iterator[list[Row]]:
        """Cut before a section if that wastes under half a page, and never above an error."""
        rows = list(self._table.rows)
        while len(rows) > max(self._room - self._end, 10):
            room = min(self._room, len(rows) - 1)
            starts = [i for i in range(room + 1) if len(rows[i]) == 1]
            labelled = [i for i in range(2, room + 1) if rows[i][0] and i - 1 not in starts]
            cut = max([i for i in starts if i > room / 2] or labelled or [room])
            yield rows[:cut]
            heading = [rows[starts[-1]]] if starts and cut not in starts else []
            rows = heading + rows[cut:]
        yield rows

    def tabulars(self, above: Sequence[str]) -> list[str]:
        table, pieces = self._table, list(self._pieces())
        columns = "".join(
            side + r"@{\hspace{1.9em}}" * (tail > 1)
            for side, tail in zip(table.alignment, table.tails(), strict=True)
        )
        end = "" if columns.endswith("}") or table.tails()[-1] else "@{}"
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
    """Tables and paragraphs in the run of the text."""
    blocks = []
    for table in (piece for whole in tables for piece in _side_pieces(whole)):
        setting = _Setting(table, 0)
        for tabular in setting.tabulars([setting.spanning(table.title, "textbf")]):
            blocks.append(rf"\begin{{center}}{setting.font}" f"\n{tabular}\n" r"\end{center}")
    return "\n\n".join([*blocks, *(rf"\noindent {escape(note)}" for note in notes)])


def write_float(table: Table, notes: Sequence[str], label: str | None) -> str:
    """A numbered table with its title as the caption, continued over as many pages as it needs."""
    below = " ".join(notes)
    settings = [_Setting(piece, 2 + len(below) // 80) for piece in _side_pieces(table)]
    tabulars, floats = [(each, text) for each in settings for text in each.tabulars([])], []
    for i, (setting, tabular) in enumerate(tabulars):
        caption = rf"\caption{{{escape(table.title)}}}" + rf"\label{{{label}}}" * bool(label)
        if i:
            caption = r"\addtocounter{table}{-1}"
            caption += rf"\caption[]{{{escape(table.title)} (continued)}}"
        lines = [r"\begin{table}[htbp]", rf"\centering{setting.font}", caption, r"\smallskip"]
        lines.append(tabular)
        if below and i == len(tabulars) - 1:
            lines += [r"\par\smallskip", rf"\parbox{{\linewidth}}{{\footnotesize {escape(below)}}}"]
        floats.append("\n".join([*lines, r"\end{table}"]))
    return "\n\n".join(floats)
