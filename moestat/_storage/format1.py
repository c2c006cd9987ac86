"""Converting a file of format 1, which stored each object's fields, to format 2.

Both formats are fixed, so nothing here may depend on the package's current classes.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from moestat._storage.codec import Decoder
from moestat._utils.typing import Array

Fields: TypeAlias = dict[str, Any]


class ObjectDecoder(Decoder):
    """Reads each object as a dict of its fields, with its name under ``"class"``."""

    def __init__(self, read_array: Callable[[int], Array]) -> None:
        super().__init__(read_array)
        self._objects: dict[int, Fields] = {}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict) or node["t"] not in ("object", "same"):
            return super().decode(node)
        if node["t"] == "object":
            number, name, fields = node["v"]
            self._objects[number] = {key: self.decode(item) for key, item in fields.items()}
            self._objects[number]["class"] = name
        return self._objects[node["v"][0]]


def _fields(fields: Fields) -> Fields:
    """An object's fields, without its class name or their leading underscores."""
    return {key.lstrip("_"): value for key, value in fields.items() if key != "class"}


def _factor(old: Fields) -> Fields:
    return _fields(old["expression"]) | {key: old[key] for key in ("levels", "width", "rowwise")}


def _design(design: Fields, basis: Fields) -> Fields:
    return _fields(design) | _fields(basis) | {"parts": [_fields(part) for part in design["parts"]]}


def _rows(old: Fields) -> Fields:
    sample = old["sample"]
    return {key: old[key] for key in ("columns", "index", "kept", "order", "group_labels")} | {
        "experts": sample["x"],
        "gate": None if sample["z"] is sample["x"] else sample["z"],
        "classes": sample["codes"],
        "weights": sample["weights"],
        "offsets": sample["offsets"],
    }


def _model(old: Fields) -> Fields:
    spec = old["_spec"]
    same = spec["gate"] is spec["experts"] and spec["gate_basis"] is spec["expert_basis"]
    carried = (
        "formula gate_formula degree response_name reference groups_name weights_name "
        "weighted n_rows n_dropped n_groups n_patterns class_totals"
    )
    specification = {key: spec[key] for key in carried.split()} | {
        "n_experts": old["_n_experts"],
        "response": _factor(spec["response"]),
        "factors": [_factor(factor) for factor in spec["factors"].values()],
        "experts": _design(spec["experts"], spec["expert_basis"]),
        "gate": None if same else _design(spec["gate"], spec["gate_basis"]),
        "arrays": spec["arrays"] and _fields(spec["arrays"]),
    }
    return {"specification": specification, "rows": old["_data"] and _rows(old["_data"])}


def _results(old: Fields) -> Fields:
    fit = old["_fit"]
    options = _fields(fit["settings"])
    del options["reference"]
    if options["alpha"] is None:
        options["alpha"] = "auto"
    estimates = _fields(fit["tally"]) | {
        "coefficients": fit["theta"],
        "penalty": {"alpha": fit["alpha"]},
        "options": options,
        "history": fit["history"],
        "converged": fit["converged"],
        "remaining_gain": fit["gain"],
        "starts": [_fields(start) for start in fit["starts"]],
        "shakes": fit["shakes"],
        "diagnosis": _fields(fit["diagnosis"]),
    }
    covariance = _fields(fit["covariance"]) | {
        "type": fit["cov_type"],
        "n_clusters": fit["n_clusters"],
        "withheld": fit["withheld"],
    }
    clusters = old["_clusters"] and _fields(old["_clusters"])
    parts = {"estimates": estimates, "covariance": covariance, "clusters": clusters}
    return _model(old["model"]) | parts


def _measure(old: Fields) -> Fields:
    keys = ("gate", "experts", "gate_columns", "expert_columns", "classes")
    return dict(zip(keys, (*old["_atoms"], *old["_names"], old["_classes"]), strict=True))


_KINDS: dict[str, Callable[[Fields], Fields]] = {
    "model": _model,
    "results": _results,
    "measure": _measure,
    "dendrogram": lambda old: {"top": _measure(old["_top"]), "to_user": old["_to_user"]},
    "bootstrap": lambda old: _fields(old) | {"scheme": old["kind"]},
    "selection": lambda old: _fields(old) | {"results": _results(old["results"])},
}


def migrate(old: Fields) -> Fields:
    """The state in format 2. A kind that is not in `_KINDS` has the same fields in both."""
    return _KINDS.get(old["class"], _fields)(old) | {"kind": old["class"]}
