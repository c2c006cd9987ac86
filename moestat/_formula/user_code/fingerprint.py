"""A summary of a term's values on fixed inputs, to detect that its function has since changed."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from moestat._data.columns import Columns
from moestat._formula.patsy_internals import split_coding
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

Evaluate: TypeAlias = Callable[[Columns], Any]
_N_ROWS = 64


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """``answer`` summarises the term's values on ``columns``, which are ``invented`` or real rows.

    The fields' names are keys in saved files.
    """

    columns: dict[str, pd.Series]
    invented: bool
    answer: Array

    def agrees(self, evaluate: Evaluate) -> bool:
        answer = _answer(evaluate, self.columns)
        if answer is None:
            return False
        # Loose enough for the last digits to differ between machines.
        close = np.abs(answer[:2] - self.answer[:2]) <= 1e-9 * self.answer[1]
        return bool(close.all() and answer[2] == self.answer[2])

    def check(self, evaluate: Evaluate, code: str) -> None:
        if not self.agrees(evaluate):
            raise InputError(
                f"The term {code} no longer gives the values that it gave when the model was "
                "made: its function, or something that the function reads, has changed. Put "
                "that back as it was, or make and fit the model again."
            )


def _answer(evaluate: Evaluate, columns: Columns) -> Array | None:
    """A weighted sum, the same of absolute values, and a checksum of labels or missing values."""
    try:
        values = np.asarray(split_coding(evaluate(columns))[0]).ravel()
    except Exception:
        return None
    if values.dtype.kind not in "biuf":
        labels = [None if pd.isna(each) is True else _text(each) for each in values.tolist()]
        return np.array([0.0, 0.0, zlib.crc32(ascii(labels).encode())])
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0) * (2 + np.sin(np.arange(len(values))))
    return np.array([terms.sum(), np.abs(terms).sum(), zlib.crc32(finite.tobytes())], dtype=float)


def _text(label: Any) -> str:
    return str(label).split(" at 0x")[0]  # an address differs between sessions


def _invented_values(column: pd.Series, shift: int) -> pd.Series:
    """Values spread like the column's own, which disclose no row."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = values[np.isfinite(values)]
    shares = np.linspace(0, 1, 9)
    # The steps are irrational, so that none falls on a quantile, which is some row's value.
    quantiles = np.quantile(values, shares) if len(values) else shares
    steps = np.roll(np.arange(_N_ROWS) + 2**-0.5, 23 * shift) / _N_ROWS
    grid = np.interp(steps, shares, quantiles)
    return pd.Series(grid if (values % 1).any() else grid.round(), name=column.name).astype(
        float if column.hasnans else column.dtype
    )


def _real_values(column: pd.Series) -> pd.Series:
    rows = np.linspace(0, len(column) - 1, _N_ROWS).astype(int)
    return column.iloc[rows].reset_index(drop=True)


def take_fingerprint(evaluate: Evaluate, columns: Columns) -> Fingerprint | None:
    """The term's fingerprint, or None if its values are not repeatable, as when it adds noise."""
    trials = [({name: _real_values(column) for name, column in columns.items()}, False)]
    if all(column.dtype.kind in "biuf" for column in columns.values()):
        grids = {
            name: _invented_values(c, shift) for shift, (name, c) in enumerate(columns.items())
        }
        trials.insert(0, (grids, True))
    for values, invented in trials:
        answer = _answer(evaluate, values)
        if answer is not None and (found := Fingerprint(values, invented, answer)).agrees(evaluate):
            return found
    return None
