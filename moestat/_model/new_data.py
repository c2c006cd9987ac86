"""Rows to predict for, read by the rules that the fitting rows were."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from moestat._data import columns as cols
from moestat._data.availability import by_code, read_availability
from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import UNKNOWN, cut, read_flags
from moestat._data.groups import Weights, read_groups, read_weights
from moestat._data.rows import Rows, complete_rows
from moestat._data.table import (
    ArrayColumns,
    DataTable,
    array_columns,
    check_same_rows,
    has_names,
    label_texts,
    recorded_labels,
)
from moestat._formula.expression import lost_in_new_rows
from moestat._formula.factor import Factor
from moestat._formula.missing_values import missing_rows
from moestat._likelihood.layout import Params
from moestat._model.matching import match_data_columns, without
from moestat._model.model import Model
from moestat._model.responses import KINDS
from moestat._model.responses.classes import Response
from moestat._model.spec import Spec
from moestat._utils.errors import InputError, MoestatWarning, listing, warn
from moestat._utils.typing import Array


def _by_position(
    array: Any, names: tuple[str | None, ...], labels: list[str], what: str
) -> pd.DataFrame:
    """``labels`` are those that the array has, if any. They are checked against ``names``."""
    if np.ndim(array) == 1:
        array = np.asarray(array).reshape((1, -1) if len(names) > 1 else (-1, 1))
    columns = [column for _, column in array_columns(array, what)]
    constant = names.index(None) if None in names else None
    known = without(names, constant)
    given = without(labels, constant) if len(labels) == len(names) else known
    matched = match_data_columns(known, given, columns, constant, what)
    index = array.index if isinstance(array, pd.DataFrame) else columns[0].index
    return pd.DataFrame({n: c.array for n, c in zip(known, matched, strict=True)}, index=index)


def _by_label(
    array: Any, names: tuple[str | None, ...], labels: tuple[str, ...], what: str
) -> pd.DataFrame | None:
    """Match to a fitted frame whose ``labels`` were not all text. None if labels cannot tell."""
    if isinstance(array, patsy.DesignMatrix) and (found := recorded_labels(array)):
        array = pd.DataFrame(np.asarray(array), columns=list(found))
    if isinstance(array, pd.Series) and len(names) > 1:
        array = array.to_frame().T
    if not isinstance(array, pd.DataFrame):
        return None
    given = DataTable(array.set_axis(label_texts(array.columns), axis=1))
    pairs = {name: label for name, label in zip(names, labels, strict=True) if name is not None}
    absent = [label for label in pairs.values() if label not in given]
    # The labels 0, 1, 2, ... may only mean that an array was put in a frame.
    unlabelled = array.columns.equals(pd.RangeIndex(len(names)))
    if (unlabelled and set(labels) != set(given.frame.columns)) or (absent and has_names(array)):
        return None
    if absent:
        raise InputError(
            f"{what} lacks the column {absent[0]}, which the model was fitted with. Relabel "
            "its columns, or pass .to_numpy() to match by position."
        )
    columns = {name: given[label].array for name, label in pairs.items()}
    return pd.DataFrame(columns, index=array.index)


def array_table(arrays: ArrayColumns, exog: Any, exog_gate: Any, wanted: list[str]) -> DataTable:
    """``exog`` and ``exog_gate`` as one table, which must have the ``wanted`` variables."""

    def read(array: Any, names: tuple[str | None, ...], what: str) -> pd.DataFrame:
        own = [name for name in names if name is not None]
        labels = arrays.labels if what == "exog" else arrays.gate_labels
        if labels is not None and (found := _by_label(array, names, labels, what)) is not None:
            return found
        is_named_row = isinstance(array, pd.Series) and has_names(array.to_frame().T)
        if not (has_names(array) or is_named_row):
            return _by_position(array, names, [], what)
        frame = DataTable(array, own).frame.rename(columns=str)
        if arrays.named or all(name in frame for name in own):
            return frame
        return _by_position(array, names, list(frame.columns), what)

    if exog is None and arrays.exog_gate is not None:
        return DataTable(read(exog_gate, arrays.exog_gate, "exog_gate"))
    frame = pd.DataFrame() if exog is None else read(exog, arrays.exog, "exog")
    if exog_gate is not None:
        if arrays.exog_gate is None:
            raise InputError("This model was fitted without exog_gate, so it takes none.")
        gate = read(exog_gate, arrays.exog_gate, "exog_gate")
        check_same_rows(exog, exog_gate, len(frame), len(gate))
        for name in filter(None, arrays.exog_gate):
            column = cols.plain(DataTable(gate)[name])
            if name in frame and not cols.plain(DataTable(frame)[name]).equals(column):
                raise InputError(
                    f"{name!r} is one variable in the fitted model, but exog and exog_gate "
                    "give it different values."
                )
            frame[name] = column.array
    elif any(name not in frame and name not in arrays.exog for name in wanted):
        raise InputError("This model's gate has columns of its own: pass exog_gate= too.")
    return DataTable(frame)


class NewData(NamedTuple):
    """The arguments with which the user gives new rows. Without any, they are the fitting rows."""

    exog: Any = None
    exog_gate: Any = None
    available: Any = None
    endog: Any = None
    groups: Any = None
    weights: Any = None


def _variables(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor.expression.variables))


def _with_availability(spec: Spec, table: DataTable, available: Any) -> DataTable:
    if available is not None and not spec.availability:
        raise InputError(
            "available= goes with a model that was made with it by from_formula or from arrays. "
            "For choice data, change the rows or their column of availability."
        )
    given = by_code(read_availability(available, table), spec.classes)
    if odd := [spec.classes[m] for m in given if m not in spec.availability]:
        raise InputError(f"The model was made with {listing(odd)} always available.")
    if absent := [
        m for m, name in spec.availability.items() if m not in given and name not in table
    ]:
        raise InputError(
            f"The new rows must say where {listing([spec.classes[absent[0]]])} is available. Add "
            f"the column {spec.availability[absent[0]]!r}, or pass available=."
        )
    columns = {spec.availability[m]: column.array for m, (_, column) in given.items()}
    return DataTable(table.frame.assign(**columns)) if columns else table


def _read_table(spec: Spec, given: NewData, only: str | None) -> DataTable:
    wanted = _variables(spec.factors[name] for name in spec.factors_of(only))
    if spec.arrays is not None:
        table = array_table(spec.arrays, given.exog, given.exog_gate, wanted)
    elif given.exog_gate is not None:
        raise InputError("A formula model takes the gate's variables from the same frame.")
    else:
        table = DataTable(given.exog, wanted)
    return table if only == "gate" else _with_availability(spec, table, given.available)


def _unavailable_rows(spec: Spec, table: DataTable) -> Array:
    """The rows whose availability is missing, or that offer nothing."""
    flags = np.array(
        [read_flags(table[name], f"Column {name!r}") for name in spec.availability.values()]
    )
    none = ~(flags == 1).any(axis=0) & (len(spec.availability) == len(spec.classes))
    return none | (flags == UNKNOWN).any(axis=0)


def _complete_rows(
    spec: Spec,
    table: DataTable,
    case_map: CaseMap,
    only: str | None,
    groups: pd.DataFrame | None,
    weights: Weights,
    response: Response | None = None,
) -> Rows:
    factors = [spec.factors[name] for name in spec.factors_of(only)]
    for factor in factors:
        factor.check_rowwise()
    of_case = dict.fromkeys(n for design in (*spec.case_designs, spec.gate) for n in design.factors)
    unread = [] if case_map.has_attributes else [f for f in factors if f.name not in of_case]
    factors = [factor for factor in factors if factor not in unread]
    terms = [factor.expression for factor in factors]
    missing = [missing_rows(given) for given in (groups, weights.values) if given is not None]
    given = {name: table[name] for name in _variables(factors)}
    if spec.availability and only != "gate":
        given |= {name: table[name] for name in spec.availability.values()}
        missing.append(_unavailable_rows(spec, table))
    if response is not None:
        missing += response.missing.values()
        if response.terms:
            given, terms = given | dict(response.columns), response.terms + terms
    columns = case_map.read(given, _variables(spec.factors[name] for name in of_case))
    missing += lost_in_new_rows(terms, columns).values()
    lost = case_map.lost({"": np.logical_or.reduce([np.zeros(len(table), bool), *missing])})
    wanted = ~np.logical_or.reduce(list(lost.values()))
    rows, values = complete_rows(table, case_map, wanted, columns, weights, groups, columns), {}
    if response is not None:
        response.wanted = wanted
    if rows.n:
        values = {factor.name: factor.values(rows.columns) for factor in factors}
        values |= {factor.name: factor.zeros(len(rows.row_index)) for factor in unread}
        values |= {} if only == "gate" else spec.offered(rows.columns)
    for name in of_case:
        if name in values:
            fix = "The model takes it to describe the whole case, so give it one."
            rows.cases.check_constant(values[name], repr(name), fix)

    def build(part: slice) -> tuple[Array, Array]:
        cases = rows.cases.take(part)
        if len(cases) and only is None:
            return spec.whitened(values, cases)
        z, x = np.zeros((len(spec.gate.names), len(cases))), spec.blank(len(cases))
        if len(cases) and only == "gate":
            return spec.gate_columns(values, cases), x
        return z, spec.expert_columns(values, cases) if len(cases) else x

    return replace(rows, values=values, build=build)


def _has_no_rows(given: NewData, only: str | None) -> bool:
    """Are the fitting rows meant?"""
    if given.exog is not None or (only == "gate" and given.exog_gate is not None):
        return False
    for name, value in given._asdict().items():
        if value is not None:
            raise InputError(f"{name}= goes with new rows: pass exog too.")
    return True


def read_rows(model: Model, given: NewData, only: str | None, needs_groups: str | None) -> Rows:
    """With ``only`` the ``"gate"`` or the ``"experts"``, the other's design is a placeholder.

    ``needs_groups`` names the argument that needs each case's group, if any.
    """
    if _has_no_rows(given, only):
        return model.rows("Predicting without new data")
    spec, table = model.spec, _read_table(model.spec, given, only)
    groups = _read_groups(spec, table, given.groups, needs_groups) if needs_groups else None
    return _complete_rows(spec, table, spec.case_map(table, only), only, groups, Weights())


def _response_columns(spec: Spec, table: DataTable, endog: Any, what: str) -> dict[str, pd.Series]:
    spec.response.check_rowwise()
    needed = spec.response.expression.variables
    if endog is not None:
        if len(needed) > 1:
            raise InputError(
                f"endog= is one column, but the response is made of {listing(needed)}. Put those "
                "columns in the new rows, and leave endog out."
            )
        return {needed[0]: table.per_row(endog, "endog")}
    if absent := [name for name in needed if name not in table]:
        other_way = ", or pass endog=" * (len(needed) == 1)
        raise InputError(f"{what} needs the response: add the column {absent[0]!r}{other_way}.")
    return {name: table[name] for name in needed}


def _read_groups(spec: Spec, table: DataTable, groups: Any, what: str) -> pd.DataFrame | None:
    if spec.n_groups is None:
        if groups is not None:
            raise InputError("This model was fitted without groups, so it takes none.")
        return None
    names = (spec.groups_name,) if isinstance(spec.groups_name, str) else spec.groups_name or ()
    if groups is None and (absent := [name for name in names if name not in table]):
        raise InputError(
            f"{what} needs each new row's group: add the column {absent[0]!r}, or pass groups=."
        )
    if groups is None and isinstance(spec.groups_name, tuple):
        groups = pd.concat([table[name] for name in spec.groups_name], axis=1)
        groups = groups.set_axis(table.index)
    groups = spec.groups_name if groups is None else groups
    if groups is None:
        raise InputError(f"{what} needs each new row's group: pass groups=.")
    return read_groups(groups, table)


def _read_weights(
    spec: Spec, table: DataTable, case_map: CaseMap, weights: Any, scored: bool
) -> Weights:
    """Weights of the model's kind. In rows to be ``scored``, a weight of 0 drops its row.

    A posterior probability depends only on the weights that repeat rows within a group.
    """
    if not scored and (spec.sampled or spec.n_groups is None):
        return Weights()
    if weights is None and spec.weights_name in table:
        weights = spec.weights_name
    frequency, sampling = (None, weights) if spec.sampled else (weights, None)
    found = read_weights(table, frequency, sampling, case_map.offered)
    if scored and found.values is not None:
        return replace(found, values=np.where(found.values == 0, np.nan, found.values))
    return found


def read_responses(model: Model, given: NewData, what: str, scored: bool = False) -> Rows:
    """New rows with their responses, which ``what`` needs. ``scored`` rows take all weights."""
    if _has_no_rows(given, None):
        return model.rows(f"Without new data, {what}")
    spec, table = model.spec, _read_table(model.spec, given, None)
    columns = _response_columns(spec, table, given.endog, what)
    case_map = spec.case_map(table, None)
    response = KINDS[spec.response_kind](spec.response.expression, columns, case_map)
    groups = _read_groups(spec, table, given.groups, what)
    weights = _read_weights(spec, table, case_map, given.weights, scored)
    rows = _complete_rows(spec, table, case_map, None, groups, weights, response)
    if not rows.n:
        return rows
    outcomes, (z, x) = response.read(spec, rows), rows.designs(slice(0, rows.n))
    if (grouping := rows.grouping) is not None:
        assert rows.values is not None
        gate = {name: rows.values[name] for name in spec.gate.factors}
        grouping.check_gate(gate, cut(gate, rows.cases.firsts))
        z, x, outcomes = z[:, grouping.firsts], x[:, grouping.order], outcomes.take(grouping.order)
    return spec.with_observations(rows, z, x, outcomes)


def warn_if_unweighted(spec: Spec, rows: Rows, called: str) -> None:
    if spec.weighted and rows.n and rows.weights is None:
        column = f"Add the column {spec.weights_name!r}, or pass" if spec.weights_name else "Pass"
        warn(
            f"The model has weights and {called} have none, so each counts once. "
            f"{column} weights=.",
            MoestatWarning,
        )


def _with_names(design: Any) -> Any:
    if isinstance(design, patsy.DesignMatrix) and hasattr(design, "design_info"):
        return pd.DataFrame(np.asarray(design), columns=design.design_info.column_names)
    return design


def read_built_rows(model: Model, params: Params, given: NewData, which: str) -> Rows:
    """Rows that come as a formula's design matrices, already built."""
    spec, exog = model.spec, given.exog
    if which == "posterior" or spec.expert_kind.available(spec.blank(1)) is not None:
        raise InputError(
            "transform=False passes design columns alone, and this prediction needs to know the "
            "responses or what is on offer. Pass the variables in a frame, and leave transform out."
        )
    z, x = model.measure(params).designs(_with_names(exog), _with_names(given.exog_gate))
    complete = np.isnan(z).sum(axis=0) + np.isnan(x).sum(axis=0) == 0
    index = exog.index if isinstance(exog, pd.DataFrame) else pd.RangeIndex(len(complete))
    z, x = spec.gate_basis.whiten(z[:, complete]), spec.expert_basis.whiten(x[:, complete])
    rows = Rows(index, complete, Cases(range(z.shape[1])), complete, index[complete], {})
    return replace(rows, build=lambda part: (z[:, part], x[:, part]))
