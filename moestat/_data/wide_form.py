"""Choice data with a row per case, turned into a row per case and alternative."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.table import DataTable
from moestat._data.wide_answers import Answers
from moestat._data.wide_names import account_for, choose_sources, find_sources
from moestat._data.wide_response import find_response
from moestat._utils.errors import InputError, LabelWarning, SizeError, listing, suggestion, warn
from moestat._utils.limits import MAX_LONG_CELLS

_POSITION = "position"


def _shared_levels(parts: Sequence[pd.Series], fill: Any) -> pd.CategoricalDtype | None:
    """One order for the levels of an attribute's categorical columns. None if they have none."""
    dtypes = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not dtypes:
        return None
    orders, ordered = [list(d.categories) for d in dtypes], all(d.ordered for d in dtypes)
    alphabetical = all(d.categories.is_monotonic_increasing for d in dtypes)
    if alphabetical and not ordered and any(order != orders[0] for order in orders):
        return None  # each was made from the values that its column happens to hold
    levels = orders[np.argmax([len(order) for order in orders])].copy()
    for order in orders:
        for place, level in enumerate(order):
            if level not in levels:
                later = [
                    levels.index(following) for following in order[place:] if following in levels
                ]
                levels.insert(min(later, default=len(levels)), level)
    if not all(part.dropna().isin(levels).all() for part in parts):
        return None
    if any([level for level in levels if level in order] != order for order in orders):
        warn(
            f"The columns {listing(part.name for part in parts)} order their levels differently, "
            f"and the order {listing(levels)} is used. Give them one CategoricalDtype.",
            LabelWarning,
        )
    return pd.CategoricalDtype(levels + [fill] * (pd.notna(fill) and fill not in levels), ordered)


def _long_column(table: DataTable, own: Mapping[Any, Any], labels: Sequence[Any], fill: Any) -> Any:
    n, parts = len(table), {label: table[own[label]] for label in labels if label in own}
    dtype = _shared_levels(list(parts.values()), fill if len(parts) < len(labels) else None)
    if len(parts) < len(labels):
        like = next(iter(parts.values()))
        absent = pd.Series(fill, like.index) if fill is not None else like[:0].reindex(like.index)
        parts = dict.fromkeys(labels, absent) | parts
    if dtype is not None:
        parts = {label: part.astype(object).astype(dtype) for label, part in parts.items()}
    joined = pd.concat([parts[label] for label in labels], ignore_index=True)
    return joined.array[np.arange(len(joined)).reshape(len(labels), n).T.ravel()]


def _case_columns(table: DataTable, case: Any) -> dict[Any, pd.Series]:
    """What identifies each row: columns, levels of the index, or a new name for its number."""
    names = list(dict.fromkeys(case)) if isinstance(case, list | tuple) else [case]
    if not names or not all(isinstance(name, str | int) for name in names):
        raise InputError("case must name the column, or list the columns, that identify a case.")
    if len(names) == 1 and not table.has_key(names[0]):
        return {names[0]: pd.Series(np.arange(len(table)))}
    columns = {name: table.key(name) for name in names}
    frame = pd.DataFrame(columns)
    if frame.isna().any(axis=None) or frame.duplicated().any():
        raise InputError(
            f"{listing(names)} must differ in every row to identify the cases, and never be "
            "missing. List more columns in case=, or give it a new name to have them numbered."
        )
    return columns


def _check_size(n_cases: int, n_alternatives: int, n_columns: int) -> None:
    if n_cases * n_alternatives * n_columns > MAX_LONG_CELLS:
        raise SizeError(
            f"{n_cases:,} cases of {n_alternatives:,} alternatives in {n_columns:,} columns are "
            f"more than the limit of {MAX_LONG_CELLS:,} values. Check that choice= names the "
            "chosen alternative, and drop the columns that the model does not use."
        )


def lengthen(
    wide: Any,
    choice: Any,
    alternatives: Any,
    attributes: Any,
    fill: Any,
    names: tuple[Any, str, str],
    form: tuple[Any, Any, Any],
) -> pd.DataFrame:
    """The long frame. ``names`` are for its columns of case, alternative and response.

    ``form`` is the user's ``response``, ``holds`` and ``shown``.
    """
    table, (case, alternative, chosen) = DataTable(wide), names
    response, cases = find_response(table, choice, alternatives, *form), _case_columns(table, case)
    shown = response.shown
    codes, labels, _ = response.alternatives
    taken = {*cases, *response.columns, *(shown.columns if shown else ())}
    candidates = [name for name in table.frame.columns if name not in taken]
    found = find_sources(candidates, response.alternatives)
    sources = choose_sources(found, attributes, labels, table)
    used = {column for by_label in sources.values() for column in by_label.values()}
    others = [name for name in candidates if name not in used]
    keys = [alternative, _POSITION] if shown else [alternative]
    every = [*cases, *keys, *[chosen] * bool(response.columns), *sources, *others]
    _check_size(len(table), len(labels), len(every))
    if len(twice := pd.Index(every, dtype=object)[pd.Index(every, dtype=object).duplicated()]):
        raise InputError(
            f"The long data would have two columns called {twice[0]!r}. "
            "Rename the wide one, or choose other names with case=, alternative= and chosen=."
        )
    rows = np.arange(len(table)).repeat(len(labels))
    long: dict[Any, Any] = {name: column.array[rows] for name, column in cases.items()}
    answers = Answers(table, response, pd.DataFrame(cases).set_index(list(cases)).index)
    items = None if answers.items is None else answers.items.ravel()
    if shown is not None:
        long[alternative] = pd.Categorical.from_codes(items, shown.items.labels)
    long[keys[-1]] = pd.Categorical.from_codes(np.tile(np.arange(len(labels)), len(table)), labels)
    if response.columns:
        long[chosen] = answers.long_column()
    account_for(others, found, sources, attributes, response.alternatives)
    if attributes is None and response.kind != "choice":
        answers.warn_of_items_shown(candidates)
    elif attributes is None and not sources and shown is None:
        raise InputError(
            f"No columns name the alternatives {listing(labels)}, as price.car, car_price or "
            "price1 would. If the choice is coded, say what the columns call each value: "
            f"alternatives={{{codes[0]!r}: 'car', ...}}. Otherwise name the columns with "
            "attributes=, which may be empty."
        )
    if isinstance(fill, Mapping) and (unused := [name for name in fill if name not in sources]):
        warn(
            f"fill= names {listing(unused)}, but the attributes are {listing(sources)}."
            f"{suggestion(unused[0], sources)}",
            LabelWarning,
        )
    for name, own in sources.items():
        filler = fill.get(name) if isinstance(fill, Mapping) else fill
        long[name] = _long_column(table, own, labels, filler)
    frame = pd.DataFrame(long | {name: table[name].array[rows] for name in others}, copy=False)
    return frame if items is None else frame[items >= 0].reset_index(drop=True)
