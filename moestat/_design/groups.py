"""Rows that share an expert."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from moestat._design.columns import factorize
from moestat._design.design import Values
from moestat._design.spec import label_index
from moestat._utils.arguments import listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """``order`` sorts the rows by group, and ``offsets`` marks where each group starts."""

    labels: pd.Index
    order: Array
    offsets: Array

    @classmethod
    def of(cls, column: pd.Series) -> "Grouping":
        codes, labels = factorize(column)
        offsets = np.concatenate([[0], np.cumsum(np.bincount(codes))])
        name = column.name if isinstance(column.name, str) else "group"
        return cls(label_index(labels, name), np.argsort(codes, kind="stable"), offsets)

    def sort(self, values: Values) -> dict[str, Array]:
        return {name: each[..., self.order] for name, each in values.items()}

    def firsts(self, values: Values) -> dict[str, Array]:
        """Each group's first row of the values."""
        rows = self.order[self.offsets[:-1]]
        return {name: each[..., rows] for name, each in values.items()}

    def varies(self, values: Array) -> bool:
        """Does some group have more than one value?"""
        ordered = values[..., self.order]
        firsts = np.repeat(ordered[..., self.offsets[:-1]], np.diff(self.offsets), axis=-1)
        return not np.allclose(ordered, firsts, rtol=1e-13, atol=0)

    def check_gate(self, factors: Iterable[str], values: Values) -> None:
        varying = [name for name in factors if self.varies(values[name])]
        if varying:
            raise InputError(
                "A group has one expert, so the gate's variables must be constant within "
                f"each group. These are not: {listing(varying)}. Take them out of the gate, "
                "or use their group means."
            )
