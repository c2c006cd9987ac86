"""A model before it is fitted: its specification, its rows and its number of experts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._design.limits import check_size
from moestat._design.matching import along_parameters
from moestat._design.measure import Measure
from moestat._design.privacy import Disclosure, disclosures
from moestat._design.separation import find_separators
from moestat._design.spec import Rows, Spec
from moestat._design.table import Table
from moestat._likelihood.coordinates import Coordinates, from_atoms, to_atoms
from moestat._likelihood.layout import Layout, Params
from moestat._measure.atoms import canonical
from moestat._utils.errors import InputError


@dataclass(frozen=True, eq=False)
class Model:
    spec: Spec
    data: Rows | None
    n_experts: int
    table: Table | None = None  # the user's frame, for columns named later; never saved
    kept_separators: tuple[str, ...] = ()  # `separators`, for when the rows are gone
    disclosing: frozenset[Disclosure] = frozenset()  # what holds rows, once `data` does not

    def rows(self, what: str) -> Rows:
        """The fitting rows, which ``what`` needs."""
        if self.data is None:
            raise InputError(
                f"{what} needs the fitting rows, which remove_data() took away. "
                "Use results that were saved with their data, or fit again."
            )
        return self.data

    def without_rows(self) -> "Model":
        if self.data is None:
            return self
        found = disclosures(self.spec, self.data, None if self.table is None else self.table.frame)
        return replace(self, data=None, table=None, disclosing=found)

    def resized(self, n_experts: int) -> "Model":
        model = replace(self, n_experts=n_experts)
        check_size(model.layout.size, f"With {n_experts} experts, the model")
        return model

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.n_experts, self.spec.gate_basis, self.spec.expert_kind)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.layout, self.spec.reference)

    @property
    def df_model(self) -> int:
        return self.layout.size - len(self.spec.free_classes)

    @property
    def df_resid(self) -> float:
        return self.spec.nobs - self.layout.size

    @cached_property
    def param_names(self) -> list[str]:
        return self.spec.param_names(self.n_experts)

    @cached_property
    def separators(self) -> tuple[str, ...]:
        """In words, where some class never occurs. It costs a pass over the rows per term."""
        if self.data is None:
            return self.kept_separators
        return find_separators(self.spec, self.data, self.n_experts > 1)

    def read_params(self, params: Any, what: str = "params") -> Params:
        """The solver's parameters from a flat vector, a labelled one, or a measure."""
        layout, names = self.layout, self.param_names
        if isinstance(params, Measure):
            own = self.measure(Params(layout, np.zeros(layout.size)))
            if params.n_experts != layout.n_experts:
                raise InputError(
                    f"{what} has {params.n_experts} experts, but the model has {layout.n_experts}."
                )
            return from_atoms(layout, *own.comparable(params).atoms)
        params = pd.Series(params) if isinstance(params, Mapping) else params
        params = along_parameters(params, names, what)
        try:
            vector = np.asarray(params, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a vector of numbers or a MixingMeasure.") from None
        if vector.shape != (layout.size,) or not np.isfinite(vector).all():
            raise InputError(
                f"{what} must be {layout.size} finite numbers, in the order of "
                f"model.param_names; got shape {vector.shape}"
                f"{'' if np.isfinite(vector).all() else ' with NaN or infinity'}."
            )
        return Params(layout, self.coordinates.from_user(vector))

    def measure(self, params: Params, standardised: bool = False) -> Measure:
        gate, experts = canonical(*to_atoms(params, standardised))
        spec = self.spec
        return Measure(gate, experts, spec.classes, spec.gate.names, spec.experts.names)
