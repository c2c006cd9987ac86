"""A model before it is fitted: its specification, its rows and its number of experts."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import unique_names
from moestat._data.rows import Rows
from moestat._formula.user_code.row_detection import Use, uses_with_rows
from moestat._likelihood.layout import Coordinates, Layout, Params, from_atoms, to_atoms
from moestat._measure.atoms import canonical
from moestat._model.matching import along_parameters
from moestat._model.measure import Measure
from moestat._model.spec import Spec
from moestat._utils.errors import InputError
from moestat._utils.limits import check_size
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Model:
    spec: Spec
    data: Rows | None
    n_experts: int
    kept_separators: tuple[str, ...] = ()  # `Fit.separators`, for when the rows are gone
    holding_rows: frozenset[Use] = frozenset()  # the user's objects that hold rows of data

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
        factors = (self.spec.response, *self.spec.factors.values())
        uses = {
            (factor.name, name): (value, factor.expression.variables)
            for factor in factors
            for name, value in factor.expression.user_objects.items()
        }
        table = self.data.table
        frame = pd.DataFrame(index=self.data.index) if table is None else table.frame
        index = [
            (name, frame.index.get_level_values(i)) for i, name in enumerate(frame.index.names)
        ]
        found = uses_with_rows(
            uses,
            itertools.chain(self.data.columns.items(), index, frame.items()),
            (self.spec.groups_name, self.data.group_labels),
            {level for factor in factors for level in factor.levels or ()},
        )
        return replace(self, spec=self.spec.anonymous(), data=None, holding_rows=found)

    def check_exchangeable(self, what: str) -> None:
        if not self.layout.exchangeable:
            raise InputError(
                f"{what} has no meaning here: fixed= gives values to particular experts, so "
                f"there must be {self.n_experts}, in this order. Make a model for each number of "
                "experts, with its own fixed values, and compare their BIC."
            )

    def checked(self) -> "Model":
        check_size(self.layout.size, f"With n_experts={self.n_experts}, the model")
        ties = self.spec.ties
        if not self.layout.size:
            raise InputError("fixed= holds every parameter, so nothing is left to estimate.")
        if self.n_experts > 1 and ties and len(ties.shared) == self.layout.expert.size:
            raise InputError(
                "Every coefficient is shared, so the experts cannot differ. Share fewer terms, "
                "or use n_experts=1."
            )
        return self

    def with_experts(self, n_experts: int) -> "Model":
        if n_experts == self.n_experts:
            return self
        self.check_exchangeable("Changing the number of experts")
        return replace(self, n_experts=n_experts).checked()

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.n_experts, self.spec.gate_basis, self.spec.expert_kind, self.spec.ties)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Values in the order of `param_names`, as (K-1, p_gate) and (K, `Spec.coefficients`)."""
        return self.layout.split(values[self.coordinates.places])

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.layout, self.spec.reference)

    @property
    def df_model(self) -> int:
        """The free parameters, less the null model's intercepts that are free here too."""
        always_fixed = self.split(self.coordinates.is_fixed)[1].min(axis=0)
        held = itertools.compress(self.spec.coefficients, always_fixed)
        intercepts = max(
            self.spec.null_size - sum(coefficient.term == "Intercept" for coefficient in held), 0
        )
        return max(self.layout.size - intercepts, 0)

    @property
    def df_resid(self) -> float:
        return self.spec.nobs - self.layout.size

    @cached_property
    def param_names(self) -> list[str]:
        return self.spec.param_names(self.n_experts)

    def read_params(self, params: Any, what: str = "params") -> Params:
        """The solver's parameters from a flat vector, a labelled one, or a measure."""
        layout, names = self.layout, self.param_names
        if isinstance(params, Measure):
            own = self.measure(Params(layout, np.zeros(layout.size)))
            if params.n_experts != layout.n_experts:
                raise InputError(
                    f"{what} has {params.n_experts} experts, but the model has {layout.n_experts}."
                )
            given = own.comparable(params)
            found = from_atoms(layout, *given.atoms)
            # A start need not obey the restrictions, but parameters to evaluate must.
            if (self.spec.ties or self.spec.ordinal) and what == "params":
                pairs = zip(given.atoms, self.measure(found).atoms, strict=True)
                if not all(np.allclose(*pair, rtol=1e-6) for pair in pairs):
                    rules = ["ordinal= slopes"] * bool(self.spec.ordinal)
                    rules += ["shared= or fixed= values"] * bool(self.spec.ties)
                    raise InputError(f"The measure breaks this model's {', or its '.join(rules)}.")
            return found
        params = pd.Series(params) if isinstance(params, Mapping) else params
        params = along_parameters(params, names, what)
        try:
            vector = np.asarray(params, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a vector of numbers or a MixingMeasure.") from None
        if vector.shape != (len(names),) or not np.isfinite(vector).all():
            raise InputError(
                f"{what} must be {len(names)} finite numbers, in the order of "
                f"model.param_names; got shape {vector.shape}"
                f"{'' if np.isfinite(vector).all() else ' with NaN or infinity'}."
            )
        return Params(layout, self.coordinates.from_user(vector))

    def measure(self, params: Params, standardised: bool = False) -> Measure:
        gate, experts = canonical(*to_atoms(params, standardised))
        spec = self.spec
        if experts.ndim == 2:
            names = unique_names(coefficient.name for coefficient in spec.coefficients)
            return Measure(gate, experts, None, spec.gate.names, tuple(names))
        return Measure(gate, experts, spec.classes, spec.gate.names, spec.experts.names)
