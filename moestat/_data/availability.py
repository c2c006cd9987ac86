"""``available=`` for data with one row per case: which classes each row offers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import UNKNOWN, Columns, read_flags
from moestat._data.table import DataTable, check_same_index
from moestat._likelihood.outcomes import Outcomes
from moestat._utils.errors import InputError, listing, suggestion
from moestat._utils.typing import Array


def read_availability(available: Any, table: DataTable) -> dict[Any, tuple[str, pd.Series]]:
    """For each class that is named, its column's name and values.

    The keys of a matrix, which has a column for every class, are `Position`.
    """
    if available is None:
        return {}
    if isinstance(available, pd.DataFrame):
        check_same_index(available, table.index, "available")
    elif not isinstance(available, Mapping):
        if np.ndim(available) != 2:
            raise InputError(
                "available must be a dict from classes to columns, such as {'car': 'CAR_AV'}, or "
                "a table with a column for each class. For a row per alternative, use "
                "SGMLMoE.from_choices."
            )
        available = {Position(m): flags for m, flags in enumerate(np.asarray(available).T)}
    return {
        label: (
            given if isinstance(given, str) else f"available[{label}]",
            table.by_name_or_position(given, f"available[{label!r}]"),
        )
        for label, given in available.items()
    }


class Position(int):
    """A class given by its place in the order of the classes."""


def by_code(availability: Mapping[Any, Any], classes: tuple[Any, ...]) -> dict[int, Any]:
    """The same values, under the classes' codes."""
    if any(isinstance(label, Position) for label in availability):
        if len(availability) != len(classes):
            raise InputError(
                f"available has {len(availability)} columns, but needs one for each of the classes "
                f"{listing(classes)}."
            )
        return {int(position): value for position, value in availability.items()}
    for label in availability:
        if label not in classes:
            raise InputError(
                f"available names {listing([label])}, which is not a class of the response in "
                f"the rows used.{suggestion(label, classes)} The classes are {listing(classes)}."
            )
    return {classes.index(label): value for label, value in availability.items()}


def available_classes(names: Mapping[int, str], columns: Columns, n_classes: int) -> Array:
    """(M, n) flags, from complete columns. A class with no column is always offered."""
    flags = {m: read_flags(columns[name], f"Column {name!r}") for m, name in names.items()}
    offered = np.ones((n_classes, len(next(iter(flags.values())))), dtype=bool)
    for m, column in flags.items():
        assert (column != UNKNOWN).all()
        offered[m] = column
    return offered


def check_chosen(
    names: Mapping[int, str], offered: Array, found: Outcomes, classes: tuple[Any, ...], index: Any
) -> None:
    rows, codes, *_ = found.first_choices
    wrong = ~offered[codes, rows]
    if wrong.any():
        m = int(codes[wrong][0])
        raise InputError(
            f"The class {listing([classes[m]])} was chosen where {names[m]!r} says that it was "
            f"not available, in the row {listing(index[rows[wrong & (codes == m)]], 3)}. Correct "
            "the column, or leave those rows out."
        )
