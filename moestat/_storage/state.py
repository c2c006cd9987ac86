"""Each kind of object as its saved state, and back."""

from typing import Any

import moestat
from moestat._storage.fit_state import read_record, write_record
from moestat._storage.model_state import Functions, State, read_model, write_model

_KINDS = {
    "model": moestat.SGMLMoE,
    "results": moestat.SGMLMoEResults,
    "measure": moestat.MixingMeasure,
    "dendrogram": moestat.Dendrogram,
    "selection": moestat.Selection,
    "margins": moestat.MarginalEffects,
    "prediction": moestat.Prediction,
    "bootstrap": moestat.BootstrapResults,
    "lrtest": moestat.LikelihoodRatioTest,
    "study": moestat.Study,
}
_MEASURE = ("gate", "experts", "gate_columns", "expert_columns", "classes")


def _key(name: str) -> str:
    return "scheme" if name == "kind" else name.lstrip("_")


def _write(kind: str, value: Any) -> State:
    if kind == "model":
        return write_model(value._spec, value._data, value.n_experts)
    if kind == "results":
        return _write("model", value.model) | write_record(value._fit, value._clusters)
    if kind == "measure":
        return dict(zip(_MEASURE, (*value._atoms, *value._names, value._classes), strict=True))
    state = {_key(name): getattr(value, name) for name in value._saved}
    if kind == "dendrogram":
        state["top"] = _write("measure", state["top"])
    if kind == "selection":
        state["results"] = _write("results", state["results"])
    return state


def _read(kind: str, state: State, functions: Functions) -> Any:
    made: Any = _KINDS[kind]
    if kind == "model":
        values: Any = read_model(state, functions)
    elif kind == "results":
        values = _read("model", state, functions), *read_record(state)
    elif kind == "measure":
        parts = tuple(state[key] for key in _MEASURE)
        values = parts[:2], parts[4], parts[2:4]
    else:
        values = [state[_key(name)] for name in made._saved]
    if kind in ("dendrogram", "selection"):
        values[0] = _read("measure" if kind == "dendrogram" else "results", values[0], functions)
    return made._of(**dict(zip(made._saved, values, strict=True)))


def to_state(value: Any) -> State:
    kind = next(kind for kind, made in _KINDS.items() if isinstance(value, made))
    return _write(kind, value) | {"kind": kind}


def from_state(state: State, functions: Functions) -> Any:
    return _read(state["kind"], state, functions)
