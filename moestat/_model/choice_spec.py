"""The specification of a choice model, whose cases have a row for each alternative."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd

from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import Columns, Values, cut, label_index, plain
from moestat._data.long_form import Keys, LongCaseMap, LongCases
from moestat._data.table import DataTable
from moestat._formula.design_matrix import Design, build
from moestat._likelihood.basis import Basis
from moestat._likelihood.conditional import ConditionalLogit
from moestat._model.spec import Coefficient, Move, Spec, Wording, table_by_expert
from moestat._utils.limits import MAX_CLASSES
from moestat._utils.typing import Array

# A design's columns, or their derivative, in some rows: (p, rows).
Builder: TypeAlias = Callable[[Design, Array], Array]


def built(values: Values, design: Design, rows: Array) -> Array:
    """The design's columns in these rows, which may have any shape: (p, ...)."""
    flat = rows.ravel().astype(np.intp)  # or NumPy would convert the indices for every factor
    own = cut({name: values[name] for name in design.factors}, flat)
    return build(design, own, rows.size).reshape(len(design.names), *rows.shape)


def ignoring_opt_out(
    x: Array, design: Design, cases: Cases, rows: Array | slice, origin: float = 1.0
) -> Array:
    """Set a design of attributes (p, ...) to 0 in the opt-out's rows, in place.

    An intercept in such a design is the opt-out's constant. ``origin`` is 0 for a derivative.
    """
    if cases.opt_outs is not None:
        x[:, cases.opt_outs[rows]] = 0
        if design.intercept is not None:
            x[design.intercept] = origin * cases.opt_outs[rows]
    return x


def attributes(values: Values, design: Design, cases: Cases, rows: Array) -> Array:
    """As `built`, for a design whose terms describe an alternative."""
    return ignoring_opt_out(built(values, design, rows), design, cases, rows)


def _derivative(values: Values, move: Move, design: Design, rows: Array) -> Array:
    """As `built`, for the derivative of the columns under a move."""
    flat = rows.ravel()
    change = np.zeros((len(design.names), len(flat)))
    if move.slopes.keys() & design.factors:
        moving = slice(None) if move.rows is None else move.rows[flat]
        own = flat[moving]
        x = built(values, design, own)
        change[:, moving] = design.derivative(cut(values, own), cut(move.slopes, own), x)
    return change.reshape(len(change), *rows.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChoiceSpec(Spec):
    """``experts`` has the generic attributes, and the counts of rows are of cases.

    ``own`` has the constants and what else describes a case, and ``specific`` the attributes
    with a coefficient for each alternative. See `ConditionalLogit`. If ``own`` has no constants,
    an opt-out's constant is the intercept of ``experts``.
    """

    wording: ClassVar[Wording] = Wording(
        cases="cases",
        case_count="Cases",
        subject="the choice of {response}",
        logit="utility",
        typical_case="at each alternative's {at} of each number, averaged over the {units}",
        class_count="No. Alternatives:",
    )
    has_mean_case: ClassVar[bool] = False

    keys: Keys
    alternatives: tuple[Any, ...]
    n_slots: int
    by_alternative: str | None
    own: Design
    own_basis: Basis
    specific: Design
    centres: Array
    scales: Array
    gram: Array | None = None

    @property
    def classes(self) -> tuple[Any, ...]:
        return self.alternatives

    @property
    def class_index(self) -> pd.Index:
        return label_index(self.classes, self.keys.alternative or "alternative")

    @cached_property
    def expert_kind(self) -> ConditionalLogit:
        parts = self.own_basis, self.expert_basis, self.centres, self.scales
        has_slot = self.opt_out is not None and bool(self.own.names or self.specific.names)
        slot = self.classes.index(self.opt_out) if has_slot else None
        return ConditionalLogit(
            self.n_slots, self.reference, *parts, self.specific.column_terms(), self.gram, slot
        )

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        generic = Coefficient.all_of(self.experts)
        if (constant := self.experts.intercept) is not None:
            generic[constant] = generic[constant]._replace(labels=(self.opt_out,))
        return [
            *generic,
            *Coefficient.all_of(self.own, self.free_classes),
            *Coefficient.all_of(self.specific, self.described_classes.values()),
        ]

    @property
    def has_reference(self) -> bool:
        return bool(self.own.names)

    @property
    def null_size(self) -> int:
        return super().null_size if self.has_constants else 0

    @property
    def expert_designs(self) -> tuple[Design, ...]:
        return self.experts, self.own, self.specific

    @property
    def case_designs(self) -> tuple[Design, ...]:
        return (self.own,)

    @property
    def attribute_designs(self) -> tuple[Design, ...]:
        return self.experts, self.specific

    @property
    def label_column(self) -> str | None:
        return self.keys.alternative

    @property
    def opt_out(self) -> Any:
        return self.keys.opt_out

    @property
    def contains_null_model(self) -> bool:
        """It always does: without constants, the null model has no parameters."""
        return True

    @property
    def rare_classes(self) -> list[Any]:
        """There are none, as an alternative that is seldom chosen is ordinary."""
        return []

    def class_heading(self, response_name: str | None) -> str:
        return str(self.class_index.name)

    def describe_coefficients(self, reference: str) -> str:
        return "effects on utility" + f" (reference: {reference})" * self.has_reference

    def coefficient_table(self, experts: Array) -> pd.DataFrame:
        return table_by_expert(self.coefficients, experts)

    @property
    def known(self) -> tuple[Any, ...]:
        """The alternatives that have a column in every prediction, on offer or not."""
        count = len(self.alternatives)
        like_ids = count > max(self.n_slots, self.n_rows / 2) and not self.expert_kind.is_labelled
        return () if like_ids or count > MAX_CLASSES else self.alternatives

    def anonymous(self) -> Self:
        """If nearly every row has its own alternative, the labels are data, and are removed."""
        if self.known or self.keys.alternative is None:
            return self
        totals = np.zeros_like(self.class_totals)
        totals[0] = self.class_totals.sum()
        labels = tuple(range(1, len(totals) + 1))
        if self.opt_out is not None and self.opt_out not in labels:  # it names a coefficient
            labels = (*labels[:-1], self.opt_out)
        return replace(self, alternatives=labels, class_totals=totals)

    def formula_columns(self, values: Values, cases: Cases) -> Array:
        x = self.experts.build(values, len(cases.row_cases))
        return ignoring_opt_out(x, self.experts, cases, slice(None))

    def shown(self, name: str, columns: Columns, cases: Cases) -> pd.Series:
        """The opt-out's rows have its label, and blanks for their stand-ins' attributes."""
        column = columns[name]
        if cases.opt_outs is None:
            return column
        if name == self.label_column:
            column = column if column.dtype == "category" else column.astype(object)
            return plain(column.mask(cases.opt_outs, self.opt_out))
        return column.mask(cases.opt_outs) if cases.varies(column) else column

    def blank(self, n: int) -> Array:
        return np.ones((self.expert_kind.height(self.n_slots), n))

    def case_map(self, table: DataTable, only: str | None) -> CaseMap:
        """The gate needs no alternatives, and without a column of cases it is read by row."""
        keys, every = self.keys, np.ones(len(table), dtype=bool)
        if only != "gate":
            labelled = self.expert_kind.is_labelled
            return LongCaseMap.of(table, keys, every, labelled, self.groups_name, self.known)
        if not all(name in table for name in keys.case):
            return super().case_map(table, only)
        keys = keys._replace(available=keys.available if keys.available in table else None)
        if keys.opt_out is None or keys.alternative not in table:
            keys = keys._replace(alternative=None, opt_out=None)
        return LongCaseMap.of(table, keys, every, False, self.groups_name)

    def expert_columns(self, values: Values, cases: Cases) -> Array:
        return self._stacked(partial(built, values), cases, 1.0)

    def derivatives(
        self, values: Values, moves: Iterable[Move], cases: Cases
    ) -> Iterator[tuple[Array, Array]]:
        for move in moves:
            builder = partial(_derivative, values, move)
            dz = self.gate_basis.whiten_change(builder(self.gate, np.asarray(cases.firsts)))
            yield dz, self._stacked(builder, cases, 0.0)

    def _stacked(self, builder: Builder, cases: Cases, origin: float) -> Array:
        """``origin`` is 1 for columns, and 0 for their changes, which are not centred."""
        assert isinstance(cases, LongCases)
        kind, own = self.expert_kind, self.own_basis
        x = np.empty((kind.height(len(cases.grid)), len(cases.labels)))
        stack = kind.stack(x)

        def by_slot(design: Design, rows: Array) -> Array:
            return ignoring_opt_out(builder(design, rows), design, cases, rows, origin).swapaxes(
                0, 1
            )

        for some, rows, offered in cases.blocks(len(self.experts.names + self.specific.names)):
            stack.available[:, some] = offered
            centred = builder(self.own, rows[0]) - origin * own.mean[:, None]
            stack.own[:, some] = own.whiten_change(centred)
            generic = by_slot(self.experts, rows)
            stack.generic[..., some] = self.expert_basis.whiten_change(generic[1:] - generic[0])
            if self.specific.names:
                specific = by_slot(self.specific, rows)
                specific -= origin * self.centres[..., None]
                stack.specific[..., some] = specific / self.scales[:, None] * offered[:, None]
        return x
