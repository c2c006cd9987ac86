"""A model as its saved state, and back. docs/saved-format.md describes each key.

Every key is spelt out, so that renaming a class or a field cannot change the format.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from moestat._data.cases import Cases
from moestat._data.groups import Grouping
from moestat._data.long_form import Keys, LongCases
from moestat._data.rows import Rows
from moestat._data.table import ArrayColumns
from moestat._formula.design_matrix import Design, Part
from moestat._formula.expression import Expression
from moestat._formula.factor import Factor
from moestat._formula.user_code.copying import Fingerprint
from moestat._formula.user_code.pickling import Unavailable
from moestat._formula.user_code.row_detection import is_large
from moestat._likelihood.basis import Basis
from moestat._likelihood.layout import Ties
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.model import Model
from moestat._model.responses import KINDS
from moestat._model.restrictions import OrdinalSpec
from moestat._model.spec import Spec
from moestat._storage.codec import UserObject


@dataclass(frozen=True)
class _ClasslessTransform(Unavailable):
    """A transform whose class could not be restored, with the state that it had ``learnt``."""

    learnt: Any


def write_user_code(factor: Factor, model: Model) -> dict[str, Any]:
    """The factor's user code as state. In a file without data, none of it may hold rows."""
    code, fingerprint, has_data = factor.name, factor.fingerprint, model.data is not None
    names, transforms, states = {}, dict(factor.expression.transforms), {}
    for key, value in factor.expression.user_objects.items():
        what = repr(key) if isinstance(key, str) else f"The state of {type(value).__name__}"
        holds_rows = not has_data and (
            (code, key) in model.holding_rows or is_large(value, model.spec.n_rows)
        )
        saved = UserObject(value, f"{what}, which the term {code} uses,", holds_rows)
        if isinstance(key, str):
            names[key] = saved
            continue
        transforms[key] = saved
        # The state is also saved by itself, as another Python cannot restore the class.
        if isinstance(value, _ClasslessTransform):
            states[key] = replace(saved, value=value.learnt)
        elif not isinstance(value, Unavailable):
            states[key] = replace(saved, value=value.__getstate__())
    probe = dict(vars(fingerprint)) if fingerprint and (fingerprint.invented or has_data) else None
    return {"names": names, "transforms": transforms, "states": states, "probe": probe}


def read_fingerprint(state: dict[str, Any]) -> Fingerprint | None:
    return Fingerprint(**state["probe"]) if state.get("probe") else None


def restore_transforms(expression: Expression, states: dict[int, Any]) -> None:
    """Rebuild each unavailable transform from its saved state, if its class has been supplied."""
    transforms = expression.transforms
    kinds = expression.transform_classes if states else []
    for position, state in states.items():
        lost = transforms[position]
        if not isinstance(lost, Unavailable) or isinstance(state, Unavailable):
            continue
        if len(kinds) == len(transforms):
            transforms[position] = object.__new__(kinds[position])
            _set_state(transforms[position], state)
        else:
            transforms[position] = _ClasslessTransform(lost.reason, lost.saved, state)


def _set_state(value: Any, state: Any) -> None:
    """The inverse of ``__getstate__``."""
    if state is not None and hasattr(value, "__setstate__"):
        value.__setstate__(state)
        return
    for part in state if isinstance(state, tuple) else (state,):
        for name, member in (part or {}).items():
            object.__setattr__(value, name, member)


State: TypeAlias = dict[str, Any]
Functions: TypeAlias = Mapping[str, Any]


def named(value: Any, keys: str) -> State:
    """The attributes that have the same names as their keys."""
    return {key: getattr(value, key) for key in keys.split()}


def picked(state: State, keys: str) -> State:
    return {key: state[key] for key in keys.split()}


_SPECIFICATION = (
    "formula gate_formula degree response_name reference groups_name weights_name "
    "weighted n_rows n_dropped n_groups n_patterns class_totals"
)
_ARRAYS = "exog exog_gate constant named"
_PART = "term factors contrasts width"
_BASIS = "mean scale root intercept"
_FACTOR = "levels width rowwise"
_CHOICES = "alternatives n_slots by_alternative centres scales gram"
_KEYS = "case alternative available opt_out"


def _write_factor(factor: Factor, model: Model) -> State:
    return (
        write_user_code(factor, model)
        | named(factor.expression, "code variables numbers integers")
        | named(factor, _FACTOR)
    )


def _read_factor(state: State, functions: Functions) -> Factor:
    names = {name: functions.get(name, value) for name, value in state["names"].items()}
    kinds: State = {key: state.get(key, ()) for key in ("numbers", "integers")}
    expression = Expression(names=names, **kinds, **picked(state, "code variables transforms"))
    restore_transforms(expression, state.get("states", {}))
    return Factor(expression, fingerprint=read_fingerprint(state), **picked(state, _FACTOR))


def _write_design(design: Design, basis: Basis) -> State:
    parts = [named(part, _PART) for part in design.parts]
    return {"parts": parts} | named(design, "names powers") | named(basis, _BASIS)


def _read_design(state: State) -> tuple[Design, Basis]:
    parts = tuple(Part(**picked(part, _PART)) for part in state["parts"])
    design = Design(parts, **picked(state, "names powers"))
    return design, design.described(Basis(**picked(state, _BASIS)))


def _write_ties(ties: Ties) -> State:
    values = {"common": list(ties.common.items()), "fixed": list(ties.fixed.items())}
    return named(ties, "shared n_experts") | values


def _read_ties(state: State, reference: int) -> Ties:
    return Ties(
        reference, state["shared"], dict(state["common"]), dict(state["fixed"]), state["n_experts"]
    )


def _write_choices(spec: ChoiceSpec) -> State:
    designs = {
        "own": _write_design(spec.own, spec.own_basis),
        "specific": _write_design(spec.specific, Basis.identity(0)),
    }
    return named(spec, _CHOICES) | named(spec.keys, _KEYS) | designs


def _read_choices(state: State) -> State:
    own, own_basis = _read_design(state["own"])
    return picked({"gram": None} | state, _CHOICES) | {
        "keys": Keys(**picked({"opt_out": None} | state, _KEYS)),
        "own": own,
        "own_basis": own_basis,
        "specific": _read_design(state["specific"])[0],
    }


def _write_specification(model: Model) -> State:
    spec = model.spec
    return named(spec, f"{_SPECIFICATION} sampled llnull case_total log_constant") | {
        "response_kind": spec.response_kind,
        "scale": spec.scale,
        "ordinal": spec.ordinal,
        "offers": list(spec.availability.items()),
        "ties": spec.ties and _write_ties(spec.ties),
        "choices": _write_choices(spec) if isinstance(spec, ChoiceSpec) else None,
        "response": _write_factor(spec.response, model),
        "factors": [_write_factor(factor, model) for factor in spec.factors.values()],
        "experts": _write_design(spec.experts, spec.expert_basis),
        "gate": None if spec.has_one_design else _write_design(spec.gate, spec.gate_basis),
        "arrays": spec.arrays and named(spec.arrays, f"{_ARRAYS} labels gate_labels"),
    }


def _read_arrays(state: State) -> ArrayColumns:
    labels: State = {key: state.get(key) for key in ("labels", "gate_labels")}
    return ArrayColumns(**picked(state, _ARRAYS), **labels)


def _read_specification(state: State, functions: Functions) -> Spec:
    experts = _read_design(state["experts"])
    gate = experts if state["gate"] is None else _read_design(state["gate"])
    choices, ties = state.get("choices"), state.get("ties")
    ordinal = state.get("ordinal", ())
    return (ChoiceSpec if choices else OrdinalSpec if ordinal else Spec)(
        scale=state.get("scale", ()),
        ordinal=ordinal,
        response_kind=state.get("response_kind", "choice" if choices else "class"),
        case_total=state.get("case_total"),
        log_constant=state.get("log_constant", 0.0),
        sampled=state.get("sampled", False),
        llnull=state.get("llnull"),
        availability=dict(state.get("offers", ())),
        ties=ties and _read_ties(ties, state["reference"]),
        response=_read_factor(state["response"], functions),
        factors={saved["code"]: _read_factor(saved, functions) for saved in state["factors"]},
        experts=experts[0],
        gate=gate[0],
        expert_basis=experts[1],
        gate_basis=gate[1],
        arrays=state["arrays"] and _read_arrays(state["arrays"]),
        **picked(state, _SPECIFICATION),
        **(_read_choices(choices) if choices else {}),
    )


def _write_rows(rows: Rows) -> State:
    sample = rows.by_case
    cases = None
    if isinstance(rows.cases, LongCases):
        cases = named(rows.cases, "grid held") | {"row_index": rows.row_index}
    return named(rows, "columns index kept group_labels") | {
        "order": None if rows.grouping is None else rows.grouping.order,
        "cases": cases,
        "experts": sample.x,
        "gate": None if sample.z is sample.x else sample.z,
        "classes": rows.observed.outcomes.values,
        "weights": sample.weights,
        "offsets": sample.offsets,
    }


def _read_rows(state: State, spec: Spec) -> Rows:
    index, weights, grouping = state["index"], state["weights"], None
    cases, row_index = Cases(range(len(index))), index
    if saved := state.get("cases"):
        cases = LongCases(index, spec.classes, **picked(saved, "grid held"))
        cases, row_index = cases.with_opt_out(spec.opt_out), saved["row_index"]
    if state["order"] is not None:
        grouping = Grouping(state["group_labels"], state["order"], state["offsets"])
        weights = None if weights is None else weights[grouping.places]
    complete, kept, columns = np.ones(len(index), dtype=bool), state["kept"], state["columns"]
    rows = Rows(index, complete, cases, kept, row_index, columns, grouping, weights, spec.sampled)
    x, outcomes = state["experts"], KINDS[spec.response_kind].outcomes(state["classes"])
    return spec.with_observations(rows, x if state["gate"] is None else state["gate"], x, outcomes)


def write_model(model: Model) -> State:
    specification = _write_specification(model) | {"n_experts": model.n_experts}
    specification["separators"] = model.kept_separators
    return {"specification": specification, "rows": model.data and _write_rows(model.data)}


def read_model(state: State, functions: Functions) -> Model:
    spec = _read_specification(state["specification"], functions)
    rows = state["rows"] and _read_rows(state["rows"], spec)
    separators = state["specification"].get("separators", ())
    return Model(spec, rows, state["specification"]["n_experts"], kept_separators=separators)
