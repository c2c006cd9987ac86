"""Which probabilities a prediction, an effect or a curve is about."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from moestat._data.names import expert_names
from moestat._data.rows import Rows
from moestat._likelihood.layout import Params
from moestat._likelihood.predict import (
    Histories,
    LogProbabilities,
    PartProbabilities,
    Probabilities,
)
from moestat._model.model import Model
from moestat._model.spec import Spec
from moestat._utils.arguments import check_option
from moestat._utils.typing import Array

_KINDS = ("prob", "gate", "expert")
# The part of the model that a prediction reads, where it is not the whole.
PARTS = {"gate": "gate", "expert": "experts"}


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mixture's class probabilities (``"prob"``), the ``"gate"``'s, or each ``"expert"``'s."""

    model: Model
    which: str
    histories: Histories | None = None  # given these, `at` takes rows from `with_history`

    @classmethod
    def named(cls, model: Model, which: Any) -> "Estimand":
        return cls(model, check_option("which", "prob" if which == "mean" else which, _KINDS))

    @property
    def part(self) -> str | None:
        """The part of the model that these probabilities read, or None for the whole."""
        return PARTS.get(self.which)

    @property
    def n_sets(self) -> int:
        """The number of sets of these probabilities that each sum to 1."""
        return self.model.n_experts if self.which == "expert" else 1

    @cached_property
    def labels(self) -> pd.Index:
        return self.labels_for(self.model.spec.class_index)

    def labels_for(self, classes: pd.Index) -> pd.Index:
        experts = pd.Index(expert_names(self.model.n_experts), name="expert")
        if self.which == "gate":
            return experts
        return classes if self.which == "prob" else pd.MultiIndex.from_product([experts, classes])

    @cached_property
    def spec(self) -> Spec:
        """The model's specification, with only the factors that these probabilities use."""
        spec = self.model.spec
        if self.which == "prob":
            return spec
        own = spec.factors_of(self.part)
        return replace(spec, factors={n: f for n, f in spec.factors.items() if n in own})

    @property
    def width(self) -> int:
        """How many numbers the derivatives take for one row, which sets the size of a block."""
        return len(self.labels) * self.model.n_experts * len(self.model.spec.classes)

    def at(self, params: Params, z: Array, x: Array, logs: bool = False) -> Probabilities:
        if self.which == "prob":
            return (LogProbabilities if logs else Probabilities)(params, z, x, self.histories)
        return PartProbabilities(params, z, x, self.which == "gate", logs, self.histories)

    def weights(self, rows: Rows) -> Array | None:
        """Each row's weight in an average. The gate acts once on a group, however long it is."""
        return rows.unit_weights_by_case if self.which == "gate" else rows.weights
