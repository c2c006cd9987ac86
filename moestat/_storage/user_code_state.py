"""Saving and restoring a term's user code: the objects and transforms, and its fingerprint."""

from dataclasses import dataclass, replace
from typing import Any

from moestat._formula.expression import Expression
from moestat._formula.factor import Factor
from moestat._formula.user_code.fingerprint import Fingerprint
from moestat._formula.user_code.inspection import Unavailable
from moestat._formula.user_code.row_detection import is_large
from moestat._model.model import Model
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
