"""Matching new rows to their groups' earlier responses, which is what ``history=`` gives."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from moestat._data.groups import find_groups
from moestat._data.rows import Rows
from moestat._likelihood.layout import Params
from moestat._likelihood.passes import expert_loglikes
from moestat._likelihood.predict import Histories, predict
from moestat._model.model import Model
from moestat._model.new_data import NewData, read_responses, read_rows, warn_if_unweighted
from moestat._utils.errors import InputError, listing
from moestat._utils.typing import Array

# Whitened values of the gate's columns that are closer than this are the same.
_SAME_GATE = 1e-5


def is_given(history: Any) -> bool:
    return bool(history) if isinstance(history, bool | np.bool_) else history is not None


def read_history(model: Model, history: Any) -> Rows | None:
    """From True, a table with responses, or a dict of `NewData`'s arguments."""
    if not is_given(history):
        return None
    if model.spec.n_groups is None:
        raise InputError(
            "history= needs a model with groups=. Without them each observation draws its own "
            "expert, so earlier responses say nothing about a new one."
        )
    if isinstance(history, bool | np.bool_):
        if model.data is None:
            raise InputError(
                "history=True needs the fitting rows, which remove_data() took away. Pass the "
                "groups' earlier rows, with their responses, as history=."
            )
        return read_responses(model, NewData(), "history=True")
    if np.isscalar(history):
        raise InputError(f"history must be True, or rows with their responses; got {history!r}.")
    is_arguments = isinstance(history, Mapping) and "exog" in history
    if is_arguments and (odd := [name for name in history if name not in NewData._fields]):
        raise InputError(f"history has the key {odd[0]!r}. It may have {listing(NewData._fields)}.")
    given = NewData(**history) if is_arguments else NewData(history)
    try:
        found = read_responses(model, given, "it")
    except InputError as error:
        hint = ""
        if not is_arguments and any(f"{name}=" in str(error) for name in NewData._fields):
            hint = " For a history, such arguments go in a dict: history=dict(exog=..., ...)."
        raise type(error)(f"In history: {error}{hint}") from None
    if not model.spec.sampled:
        warn_if_unweighted(model.spec, found, "the history's rows")
    return found


def with_history(
    model: Model, params: Params, past: Rows | None, rows: Rows
) -> tuple[Rows, Histories | None]:
    """The rows, to be read with their groups' histories. Those are None if no group has one."""
    if past is None or past.grouping is None or rows.grouping is None:
        return rows, None
    labels, units = rows.grouping.labels, rows.grouping.codes
    found = find_groups(labels, past.grouping.labels)
    if not (known := found >= 0).any():
        return rows, None
    sample = past.sample.take(found[known])
    places = np.where(known, np.cumsum(known) - 1, -1)[units]

    def build(part: slice) -> tuple[Array, Array]:
        (z, x), own = rows.designs(part), places[part]
        changed = (np.abs(z - sample.z[:, own]) > _SAME_GATE).any(axis=0) & (own >= 0)
        if model.n_experts > 1 and changed.any():
            odd = labels[units[part][changed]].unique()
            raise InputError(
                "A group has one expert, so its gate variables "
                f"({listing(model.spec.gate.factors)}) must be the same in its history and its new "
                f"rows. They differ in the group {listing(odd, 3)}. "
                "Give both the same values, or take the variable out of the gate."
            )
        return Histories.with_places(z, own), x

    return replace(rows, build=build), Histories(sample, params)


def read_with_history(
    model: Model, params: Params, given: NewData, only: str | None, past: Rows | None
) -> tuple[Rows, Histories | None]:
    """New rows, and `with_history`. Probabilities within an expert do not depend on a history."""
    if past is None and given.groups is not None:
        raise InputError("groups= applies with history=, or to predict's which='posterior'.")
    if past is None or only == "experts":
        return read_rows(model, given, only, None), None
    return with_history(model, params, past, read_rows(model, given, only, "history="))


def log_joint(params: Params, rows: Rows, histories: Histories) -> Array:
    """The log probability of each expert with a unit's responses, given its history: (K, units)."""
    assert rows.grouping is not None
    log_gate = rows.mapped(partial(predict, params, which="log_gate", histories=histories))
    return log_gate[:, rows.grouping.firsts] + expert_loglikes(rows.sample, params)
