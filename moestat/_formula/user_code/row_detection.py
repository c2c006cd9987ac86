"""Whether something that a formula took from its caller holds rows of data.

A file without data must not contain such an object. Everything that pickling it would write is
checked for its size, which also catches numbers computed from the rows, and for values from
the data.
"""

import io
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from moestat._formula.user_code.pickling import CodePickler, Unavailable

_MOST_VALUES = 2000
_FEW = 20  # up to this many values from the data may be knots or cut points
_MANY_LABELS = 60  # beyond this, a column's labels are taken to name people or the like
_NO_DATA = (CodeType, ModuleType, patsy.ContrastMatrix, np.random.RandomState, np.random.Generator)
# A term's code, and the name of an object that it uses or the position of its transform.
Use: TypeAlias = tuple[str, str | int]


class _Contents(CodePickler):
    """Lists an object's ``values``, and those that are ``keys`` or ``cells`` of tables.

    ``size`` counts the values, and ``longest`` is the length of the longest container.
    """

    def __init__(self, value: Any) -> None:
        super().__init__(io.BytesIO(), protocol=4)
        self.values: list[Any] = []
        self.keys: list[Any] = []
        self.cells: list[Any] = []
        self.longest = self.size = 0
        self._docstrings: set[int] = set()
        with suppress(Exception):  # saving reports what cannot be pickled
            self.dump(value)

    def persistent_id(self, value: Any) -> Any:
        """Record the value. Returning anything but None keeps the pickler from looking inside."""
        if self.size > _MOST_VALUES or isinstance(value, _NO_DATA) or id(value) in self._docstrings:
            return 0
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index | np.ndarray):
            return self._table(value)
        if isinstance(value, str | bytes | bytearray):
            self.longest = max(self.longest, len(value) // 16)
            self.size += len(value) // 16
        if isinstance(value, str | int | float | np.generic):
            self.values.append(value)
            self.size += not (isinstance(value, str) and value.startswith("_"))
        elif isinstance(value, dict) and "__doc__" in value:  # a function's or class's attributes
            self._docstrings.add(id(value["__doc__"]))
        elif isinstance(value, dict | list | tuple | set | frozenset):
            self.longest = max(self.longest, len(value))
            if isinstance(value, dict | set | frozenset):
                self.keys.extend(value)
        return None

    def _table(self, table: Any) -> Any:
        self.longest = max([self.longest, *table.shape])
        self.size += table.size
        if self.size > _MOST_VALUES:
            return 0
        values = np.asarray(table).ravel().tolist()
        if isinstance(table, np.ndarray) and table.dtype.names:
            values = [cell for record in values for cell in record]
        self.values += values
        if table.ndim == 2:
            self.cells += values
        if isinstance(table, np.ndarray):
            return None if table.dtype.hasobject else 0
        if not isinstance(table, pd.Index):
            self.keys += list(table.index)
        return None  # categories and levels may hold more than the rows show


def _count_in(values: list[Any], column: Any, kinds: Any) -> int:
    wanted = {value for value in values if isinstance(value, kinds)}
    return int(pd.Series(list(wanted), dtype=object).isin(column).sum()) if wanted else 0


def _has_rows(contents: _Contents, columns: list[tuple[Any, Any, bool]], variables: Any) -> bool:
    """Does it hold an identifying label, many IDs as keys, or many of the data's numbers?"""

    def unrounded(values: list[Any]) -> list[float]:
        return [v for v in values if isinstance(v, float) and v == v and v != round(v, 1)]

    numbers = cells = 0
    for name, distinct, identifies in columns:
        if distinct.dtype.kind == "f":
            numbers = max(numbers, _count_in(unrounded(contents.values), distinct, float))
            cells += _count_in(unrounded(contents.cells), distinct, float) > 0
        elif (
            identifies and distinct.dtype.kind == "O" and _count_in(contents.values, distinct, str)
        ):
            return True
        if (
            identifies
            and name in variables
            and _count_in(contents.keys, distinct, int | float) > _FEW / 2
        ):
            return True
    return numbers > _FEW or (cells > 1 and numbers > 2)


def is_large(value: Any, n_rows: int) -> bool:
    """Is it large enough to hold rows, whatever its values are?"""
    if isinstance(value, Unavailable):
        return False
    contents = _Contents(value)
    return contents.size > _MOST_VALUES or contents.longest > max(_FEW, n_rows / 2)


def uses_with_rows(
    uses: Mapping[Use, tuple[Any, Collection[str]]],
    columns: Iterable[tuple[Any, Any]],
    groups: tuple[Any, Any],
    levels: Collection[Any],
) -> frozenset[Use]:
    """Those objects that share more than a few values with the named ``columns`` or ``groups``.

    ``uses`` gives each object with its term's variables. Factors' ``levels`` do not count, as
    they are saved in any case. An object that could not be restored is taken to hold rows.
    """
    found = {use: _Contents(value) for use, (value, _) in uses.items()}
    unknown = frozenset(use for use, (value, _) in uses.items() if isinstance(value, Unavailable))
    if not any(contents.values for contents in found.values()):
        return unknown
    # Each column's name and distinct values, and whether these identify someone.
    summaries = [] if groups[1] is None else [(*groups, True)]
    for name, column in columns:
        with suppress(TypeError):  # cells that are lists
            distinct = pd.Index(column.unique())
            summaries.append((name, distinct, len(distinct) > min(_MANY_LABELS, len(column) / 2)))
    for contents in found.values():
        contents.values = [v for v in contents.values if not (isinstance(v, str) and v in levels)]
    return unknown | {use for use in uses if _has_rows(found[use], summaries, uses[use][1])}
