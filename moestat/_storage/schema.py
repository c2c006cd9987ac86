"""The classes in a saved state, under names that outlast any move or renaming.

These names, and the classes' fields, are the format. Changing either needs a new
format version and a migration.
"""

import dataclasses
from typing import Any

from moestat._api.dendrogram import Dendrogram
from moestat._api.measure import MixingMeasure
from moestat._api.model import SGMLMoE
from moestat._api.results import SGMLMoEResults
from moestat._api.selection import Selection
from moestat._api.study import Study
from moestat._design.design import Design, Part
from moestat._design.expression import Expression
from moestat._design.factor import Factor
from moestat._design.request import ArrayColumns
from moestat._design.spec import Rows, Spec
from moestat._fitting.covariance import Clusters, Covariance
from moestat._fitting.diagnose import Diagnosis
from moestat._fitting.estimate import Settings
from moestat._fitting.record import FitRecord
from moestat._fitting.search import StartRecord
from moestat._inference.bootstrap import BootstrapResults, LikelihoodRatioTest
from moestat._inference.margins import MarginalEffects
from moestat._inference.prediction import Prediction
from moestat._likelihood.basis import Basis
from moestat._likelihood.passes import Tally
from moestat._likelihood.sample import Sample
from moestat._storage.saveable import Saveable

CLASSES: dict[str, Any] = {
    "array_columns": ArrayColumns,
    "basis": Basis,
    "bootstrap": BootstrapResults,
    "clusters": Clusters,
    "covariance": Covariance,
    "dendrogram": Dendrogram,
    "design": Design,
    "diagnosis": Diagnosis,
    "expression": Expression,
    "factor": Factor,
    "fit": FitRecord,
    "lrtest": LikelihoodRatioTest,
    "margins": MarginalEffects,
    "measure": MixingMeasure,
    "model": SGMLMoE,
    "part": Part,
    "prediction": Prediction,
    "results": SGMLMoEResults,
    "rows": Rows,
    "sample": Sample,
    "selection": Selection,
    "settings": Settings,
    "spec": Spec,
    "start": StartRecord,
    "study": Study,
    "tally": Tally,
}
_NAMES = {kind: name for name, kind in CLASSES.items()}


def name_of(value: Any) -> str | None:
    return next((_NAMES[kind] for kind in type(value).__mro__ if kind in _NAMES), None)


def fields_of(value: Any) -> dict[str, Any]:
    if isinstance(value, Saveable):
        return {name: getattr(value, name) for name in value._saved}
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    return value._asdict()


def rebuild(name: str, fields: dict[str, Any]) -> Any:
    kind = CLASSES[name]
    return kind._of(**fields) if issubclass(kind, Saveable) else kind(**fields)
