"""What a model keeps of its data: a specification with no rows in it, and the rows."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.columns import Columns, check_finite
from moestat._design.design import Design, Values
from moestat._design.factor import Factor
from moestat._design.request import ArrayColumns
from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array


def unique_names(names: Iterable[str]) -> list[str]:
    """The names, with ``#2``, ``#3``, ... after any repeat."""
    names = list(names)
    taken, seen = set(names), Counter[str]()
    result = []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}#{seen[name]}" in taken:
                seen[name] += 1
            taken.add(name := f"{name}#{seen[name]}")
        result.append(name)
    return result


def label_index(labels: Iterable[Any], name: str | None = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def expert_names(n_experts: int) -> list[str]:
    return [f"expert{k + 1}" for k in range(n_experts)]


def build(design: Design, values: Values, n: int) -> Array:
    x = design.build(values, n)
    for name, column in zip(design.names, x, strict=True):
        check_finite(column, f"Column {name!r}", "Rescale its variables: it overflows.")
    return x


@dataclass(frozen=True, eq=False)
class Spec:
    """Enough to predict and to summarise. ``gate is experts`` where they agree."""

    response: Factor
    response_name: str
    reference: int
    factors: dict[str, Factor]
    experts: Design
    gate: Design
    expert_basis: Basis
    gate_basis: Basis
    formula: str | None
    gate_formula: str | None
    arrays: ArrayColumns | None
    degree: int
    groups_name: str | tuple[str, ...] | None  # where they were given by name
    weights_name: str | None
    weighted: bool
    n_rows: int
    n_dropped: int
    n_groups: int | None
    class_totals: Array
    # Distinct rows of the designs, counted no further than any model could need.
    n_patterns: int | None

    @property
    def classes(self) -> tuple[Any, ...]:
        assert self.response.levels is not None
        return self.response.levels

    @cached_property
    def expert_kind(self) -> ExpertKind:
        return Multinomial(len(self.classes), self.expert_basis)

    @property
    def class_index(self) -> pd.Index:
        return label_index(self.classes, self.response_name)

    @property
    def free_classes(self) -> list[Any]:
        return [label for m, label in enumerate(self.classes) if m != self.reference]

    @property
    def nobs(self) -> float:
        return float(self.class_totals.sum())

    @property
    def n_units(self) -> float:
        """The N of BIC, ICL and DSC."""
        return self.nobs if self.n_groups is None else float(self.n_groups)

    @cached_property
    def variables(self) -> list[str]:
        used = (factor.expression.variables for factor in self.factors.values())
        return list(dict.fromkeys(name for names in used for name in names))

    def param_names(self, n_experts: int) -> list[str]:
        gate = [f"gate{k + 1}.{c}" for k in range(1, n_experts) for c in self.gate.names]
        experts = [
            f"{expert}.{label}.{column}"
            for expert in expert_names(n_experts)
            for label in self.free_classes
            for column in self.experts.names
        ]
        return unique_names(gate + experts)

    def check_rowwise(self) -> None:
        for factor in self.factors.values():
            factor.check_rowwise()

    def values(self, columns: Columns) -> dict[str, Array]:
        return {name: factor.values(columns) for name, factor in self.factors.items()}

    def whitened(self, values: Values, n: int) -> tuple[Array, Array]:
        """The gate's and the experts' columns as the likelihood reads them, by row."""
        x = self.expert_basis.whiten(build(self.experts, values, n))
        if self.gate is self.experts and self.gate_basis is self.expert_basis:
            return x, x
        return self.gate_basis.whiten(build(self.gate, values, n)), x


@dataclass(frozen=True, eq=False)
class Rows:
    """The fitting rows: ``columns`` and ``index`` in the user's order, and the sample.

    With groups the sample is sorted: its row i is row ``order[i]`` here.
    """

    columns: dict[str, pd.Series]
    index: pd.Index
    kept: Array  # which rows of the user's table these are
    sample: Sample
    order: Array | None
    group_labels: pd.Index | None

    def in_user_order(self, values: Array) -> Array:
        """Values along the sample's rows (the last axis), put in the user's order."""
        if self.order is None:
            return values
        result = np.empty_like(values)
        result[..., self.order] = values
        return result

    @property
    def unit_index(self) -> pd.Index:
        return self.index if self.group_labels is None else self.group_labels

    @property
    def weights(self) -> Array | None:
        weights = self.sample.weights
        return None if weights is None else self.in_user_order(weights)

    @property
    def groups(self) -> pd.Index | None:
        """Each row's group."""
        if self.group_labels is None:
            return None
        codes = self.sample.to_rows(np.arange(self.sample.n_units))
        return self.group_labels[self.in_user_order(codes)]
