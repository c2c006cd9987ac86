"""Which probabilities a prediction, an effect or a curve is about."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.model import Model
from moestat._design.spec import Rows, Spec, expert_names
from moestat._design.subjects import Subject, called, find_subjects
from moestat._design.variation import check_variable
from moestat._likelihood.layout import Params
from moestat._likelihood.predict import (
    ExpertProbabilities,
    GateProbabilities,
    LogExpertProbabilities,
    LogGateProbabilities,
    LogProbabilities,
    Probabilities,
)
from moestat._utils.arguments import check_choice, listing
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_KINDS = {"prob": Probabilities, "gate": GateProbabilities, "expert": ExpertProbabilities}
_LOGS = {"prob": LogProbabilities, "gate": LogGateProbabilities, "expert": LogExpertProbabilities}


@dataclass(frozen=True, eq=False)
class Target:
    """The mixture's class probabilities (``"prob"``), the ``"gate"``'s, or each ``"expert"``'s."""

    model: Model
    which: str

    @classmethod
    def named(cls, model: Model, which: Any) -> "Target":
        return cls(model, check_choice("which", "prob" if which == "mean" else which, _KINDS))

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
        """The model's, with only the factors, and so the variables, that these depend on."""
        spec = self.model.spec
        if self.which == "prob":
            return spec
        own = spec.factors_of("gate" if self.which == "gate" else "experts")
        return replace(spec, factors={n: f for n, f in spec.factors.items() if n in own})

    def subjects(self, rows: Rows) -> dict[str, Subject]:
        self.model.spec.check_rowwise()
        if self.which == "gate" and self.model.n_experts == 1:
            raise InputError("A model with one expert has no gate. Use which='prob'.")
        return find_subjects(self.spec, rows)

    def select(self, subjects: Mapping[str, Subject], name: Any) -> list[Subject]:
        """Those of `subjects` that the user means by a name."""
        if isinstance(name, str) and (found := called(subjects, name)):
            return found
        if check_variable(self.model.spec, name) in self.spec.variables:
            raise InputError(f"{name!r} labels the alternatives, so it cannot be varied.")
        part = "gate" if self.which == "gate" else "experts"
        raise InputError(
            f"{name!r} is not in the {part}, so it has no effect there. Use another which=, "
            f"or a variable of the {part}: {listing(self.spec.variables) or 'there is none'}."
        )

    @property
    def width(self) -> int:
        """The numbers that their derivatives hold for each row."""
        return len(self.labels) * self.model.n_experts * len(self.model.spec.classes)

    def at(self, params: Params, z: Array, x: Array, logs: bool = False) -> Probabilities:
        return (_LOGS if logs else _KINDS)[self.which](params, z, x)

    def weights(self, rows: Rows) -> Array | None:
        """Each row's weight in an average. The gate acts once on a group, however long it is."""
        return unit_weights_by_row(rows) if self.which == "gate" else rows.weights


def unit_weights_by_row(rows: Rows) -> Array | None:
    """Each unit's weight, divided among its rows."""
    sample = rows.sample
    if sample.offsets is None:
        return rows.weights
    weights = 1.0 if sample.unit_weights is None else sample.unit_weights
    return rows.in_user_order(sample.to_rows(weights / np.diff(sample.offsets)))
