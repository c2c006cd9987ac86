"""The answers in wide choice data, read as one long column.

The response's columns hold one of three things. With ``"values"`` each belongs to an alternative,
and holds its flag, rank, code or count. With ``"labels"`` each is an answer, such as the second
choice or the worst, and names an alternative. With ``"positions"`` an answer gives the place of an
item among those that its task showed.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data import columns as cols
from moestat._data.columns import UNKNOWN, read_flags
from moestat._data.long_form import in_cases
from moestat._data.table import DataTable
from moestat._data.wide_names import Alternatives
from moestat._utils.errors import InputError, LabelWarning, listing, warn
from moestat._utils.typing import Array

RESPONSES = ("choice", "ranks", "best_worst", "counts")
HOLDS = ("values", "labels", "positions")
OTHER_RESPONSES = " For other answers, pass response='ranks', 'best_worst' or 'counts'."
_BLANK, _STRANGE = -1, -2


class Shown(NamedTuple):
    """The ``columns`` that say which of the ``items`` each task had in each position."""

    columns: list[Any]
    items: Alternatives


class WideResponse(NamedTuple):
    """With ``shown``, the ``alternatives`` are the positions. ``holds`` is None if left open."""

    alternatives: Alternatives
    columns: list[Any]
    kind: str
    holds: str | None
    shown: Shown | None = None


def labels_held(table: DataTable, names: Sequence[Any]) -> list[Any]:
    """The distinct entries of these columns, in their categories' order or else sorted."""
    held = pd.concat([table[name] for name in names], ignore_index=True)
    return [label for label in cols.factorize(held)[1] if not cols.is_blank(label)]


def _places(table: DataTable, names: Sequence[Any], known: Mapping[Any, int]) -> Array:
    """Each entry's place (rows, columns), or `_BLANK`, or `_STRANGE` if it is not ``known``."""
    found = []
    for name in names:
        codes, seen = cols.factorize(table[name])
        places = [known.get(entry, _BLANK if cols.is_blank(entry) else _STRANGE) for entry in seen]
        found.append(np.array([*places, _BLANK])[codes])
    return np.column_stack(found)


def _numbered(labels: Sequence[Any]) -> dict[Any, int]:
    return {label: place for place, label in enumerate(labels)}


def _repeated(places: Array) -> Array:
    """The rows in which a place occurs twice."""
    ordered = np.sort(places, axis=1)
    return ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)


class Answers:
    """Reads the response and the items shown. ``cases`` labels the rows, for messages."""

    def __init__(self, table: DataTable, response: WideResponse, cases: pd.Index) -> None:
        self._table, self._response, self._cases = table, response, cases
        # Each position's item (rows, positions), or -1 where a task showed fewer.
        self.items = None if response.shown is None else self._read_shown(response.shown)

    def _refuse(self, wrong: Array, fault: str, fix: str) -> None:
        if wrong.any():
            raise InputError(f"{fault} {in_cases(self._cases[wrong])}. {fix}")

    def _refuse_entries(self, wrong: Array, names: Sequence[Any], fault: str, fix: str) -> None:
        """``wrong`` is (rows, columns). The message quotes the first column that is at fault."""
        for name, rows in zip(names, wrong.T, strict=True):
            if rows.any():
                held = listing(labels_held(DataTable({name: self._table[name][rows]}), [name]), 5)
                self._refuse(rows, f"Column {name!r} holds {held}, which {fault},", fix)

    def _among(self, names: Sequence[Any], codes: list[Any]) -> Array:
        places = _places(self._table, names, _numbered(codes))
        fault = f"is not among the alternatives {listing(codes)}"
        self._refuse_entries(places == _STRANGE, names, fault, "List it, or drop those rows first.")
        return places

    def _read_shown(self, shown: Shown) -> Array:
        items = self._among(shown.columns, shown.items.codes)
        self._refuse(
            _repeated(items), "An item is shown twice", "If it is a code for no item, make it NaN."
        )
        return items

    def _as_items(self) -> Array:
        """The answers' positions (rows, answers), if they name items."""
        response = self._response
        assert response.shown is not None and self.items is not None
        named = _places(self._table, response.columns, _numbered(response.shown.items.codes))
        same = (named[..., None] == self.items[:, None]) & (named[..., None] >= 0)
        places = np.where(same.any(axis=2), same.argmax(axis=2), _STRANGE)
        return np.where(named == _BLANK, _BLANK, places)

    def _as_positions(self) -> Array:
        assert self.items is not None
        codes, labels, _ = self._response.alternatives
        places = _places(self._table, self._response.columns, _numbered(codes) | _numbered(labels))
        empty = np.take_along_axis(self.items, places.clip(0), axis=1) < 0
        return np.where(empty & (places >= 0), _STRANGE, places)

    def _picked(self) -> Array:
        """The alternative, or the position, that each answer picks: (rows, answers)."""
        (codes, labels, _), names, _, holds, shown = self._response
        if shown is None:
            return self._among(names, codes)
        by_item, by_position = self._as_items(), self._as_positions()
        if holds is None:
            held = set(labels_held(self._table, names))
            if held.isdisjoint(shown.items.codes) and not held.isdisjoint([*codes, *labels]):
                holds = "positions"
            elif held <= {*codes, *labels} and (by_item != by_position).any():
                raise InputError(
                    f"The answers in {listing(names)} could be items, or positions among "
                    f"{listing(shown.columns)}. Pass holds='labels' if they name the items, or "
                    "holds='positions'."
                )
        if holds == "positions":
            fault = f"is not the position of an item shown ({listing(labels)})"
            places, fix = by_position, "Correct it, or make it NaN if it means no answer."
        else:
            fault, places = "was not shown", by_item
            fix = "Correct it, or make it NaN. If answers are positions, pass holds='positions'."
        self._refuse_entries(places == _STRANGE, names, fault, fix)
        return places

    def _from_picks(self) -> Array:
        places, kind = self._picked(), self._response.kind
        fault = "both best and worst" if kind == "best_worst" else "ranked twice"
        self._refuse(_repeated(places), f"One item is {fault}", "Correct it, or drop those rows.")
        values = np.full((len(places), len(self._response.alternatives.codes)), np.nan)
        if kind != "ranks":
            values[(places >= 0).all(axis=1)] = 0
        marks = (1, -1) if kind == "best_worst" else range(1, places.shape[1] + 1)
        for mark, own in zip(marks, places.T, strict=True):
            values[own >= 0, own[own >= 0]] = mark
        return values

    def _numbers(self, name: Any) -> Array:
        if self._response.kind == "choice":
            fix = f"{OTHER_RESPONSES} To keep any values, leave choice= out and list alternatives=."
            flags = read_flags(self._table[name], f"Column {name!r}", fix)
            return np.where(flags == UNKNOWN, np.nan, flags)
        codes, seen = cols.factorize(self._table[name])
        numbers = pd.to_numeric(pd.Series(seen, dtype=object), errors="coerce").to_numpy(float)
        words = np.isnan(numbers) & ~np.array([cols.is_blank(entry) for entry in seen], dtype=bool)
        self._refuse_entries(
            np.append(words, False)[codes, None],
            [name],
            "is not a number",
            "Correct it, or make it NaN.",
        )
        return np.append(numbers, np.nan)[codes]

    def long_column(self) -> Any:
        """The response in each row of the long data, as `from_choices` reads it."""
        names = self._response.columns
        if self._response.holds != "values":
            values = self._from_picks()
        else:
            values = np.column_stack([self._numbers(name) for name in names])
            if self.items is not None:
                wrong = (self.items < 0) & (np.nan_to_num(values) != 0)
                self._refuse_entries(wrong, names, "is for no item shown", "Make it NaN.")
        values, missing = values.ravel(), np.isnan(values.ravel())
        if self._response.kind == "choice":
            return pd.arrays.BooleanArray(values == 1, missing) if missing.any() else values == 1
        is_whole = (np.abs(values) < 2**53).all() and (values == values.round()).all()
        return values.astype(np.int64) if is_whole else values

    def warn_of_items_shown(self, others: Sequence[Any]) -> None:
        """Numbered columns that hold every answer of their row probably list a task's items."""
        response = self._response
        if response.holds != "labels" or response.shown is not None:
            return
        families: dict[str, list[Any]] = {}
        for name in others:
            if match := re.fullmatch(r"(.*\D)\d+", str(name)):
                families.setdefault(match[1], []).append(name)
        picked = self._picked()
        for names in families.values():
            held = _places(self._table, names, _numbered(response.alternatives.codes))
            found = (picked[..., None] == held[:, None]).any(axis=2) | (picked < 0)
            if len(names) > 1 and found.all():
                warn(
                    f"The columns {listing(names, 8)} hold every answer, but each case is given "
                    f"all the alternatives. If they list the items that it showed, pass "
                    f"shown={names}. Otherwise give attributes=, which may be empty.",
                    LabelWarning,
                )
