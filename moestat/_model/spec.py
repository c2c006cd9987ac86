"""A model's specification: its terms, classes and designs, and the names of its parameters."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import compress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from moestat._data.availability import available_classes
from moestat._data.cases import CaseMap, Cases
from moestat._data.columns import Columns, Values, cut, expert_names, label_index, unique_names
from moestat._data.long_form import Keys
from moestat._data.rows import Rows
from moestat._data.table import ArrayColumns, DataTable
from moestat._formula.design_matrix import Design, build
from moestat._formula.factor import Factor
from moestat._likelihood.basis import Basis
from moestat._likelihood.conditional import MaskedMultinomial
from moestat._likelihood.experts import ExpertKind, Multinomial
from moestat._likelihood.layout import Ties
from moestat._likelihood.outcomes import Observations, Outcomes
from moestat._likelihood.sample import Sample
from moestat._utils.typing import Array

# The key under which `Spec.values` holds the classes on offer in each row, if they vary.
OFFERED = ""


def by_case(design: Design, values: Values, cases: Cases) -> Array:
    """The (p, cases) columns of a design whose terms describe whole cases."""
    own = {name: values[name] for name in design.factors}
    return build(design, cut(own, cases.firsts), len(cases))


class Move(NamedTuple):
    """The derivatives of some factors by one variable, and the ``rows`` in which it changes.

    ``rows`` is None for all. A ``uniform`` move changes the designs alike in every row.
    """

    slopes: Values
    rows: Array | None
    uniform: bool


class Wording(NamedTuple):
    """The words in which tables and notes describe a model."""

    cases: str = "rows"
    case_count: str = "Observations"
    subject: str = "{response}"
    logit: str = "log odds against {reference}"
    typical_case: str = "at the {at} of each variable"
    class_count: str = ""  # the heading of the number of classes, if a summary shows it
    all_classes: str = ""  # the heading of the coefficients that have no class, in a summary


class Coefficient(NamedTuple):
    """One of an expert's coefficients. It has a class's label, unless it serves them all."""

    labels: tuple[Any, ...]
    column: str
    term: str

    @classmethod
    def all_of(cls, design: Design, classes: Iterable[Any] | None = None) -> list["Coefficient"]:
        owners = [()] if classes is None else [(label,) for label in classes]
        columns = list(zip(design.names, design.terms, strict=True))
        return [cls(labels, *column) for labels in owners for column in columns]

    @property
    def name(self) -> str:
        return ".".join(f"{part}" for part in (*self.labels, self.column))


def table_by_expert(coefficients: Iterable[Coefficient], experts: Array) -> pd.DataFrame:
    """The (K, coefficients) values, with a row for each coefficient and a column by expert."""
    names = unique_names(coefficient.name for coefficient in coefficients)
    return pd.DataFrame(experts.T, names, pd.Index(expert_names(len(experts)), name="expert"))


class Parameter(NamedTuple):
    """``owner`` is ``gate2``, ``expert1`` or the like, or ``shared``."""

    owner: str
    coefficient: Coefficient

    @property
    def in_gate(self) -> bool:
        return self.owner.startswith("gate")


@dataclass(frozen=True, eq=False)
class Spec:
    """All that is needed to predict and to summarise, with no rows of data.

    This is the specification of a model with one row per case and multinomial experts.
    `ChoiceSpec` overrides what differs for choice data. ``gate is experts`` where the two have
    the same terms.
    """

    wording: ClassVar[Wording] = Wording()
    # Can the designs' rows be averaged into one typical case?
    has_mean_case: ClassVar[bool] = True

    response: Factor
    response_name: str
    response_kind: str  # a key of `responses.KINDS`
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
    class_totals: Array  # of first choices; each of a case's trials counts
    # The number of distinct rows of the designs, counted up to `MAX_PARAMETERS`.
    n_patterns: int | None = None
    sampled: bool = False  # the weights are sampling weights
    ties: Ties | None = None
    availability: dict[int, str] = field(
        default_factory=dict
    )  # by class, the column that offers it
    llnull: float | None = None  # None where it follows from `class_totals`
    case_total: float | None = None  # with weights; None where `class_totals` sum to it
    log_constant: float = 0.0  # `Sample.constant`
    scale: tuple[Any, ...] = ()  # an ordered response's levels, with any that no row has
    ordinal: tuple[str, ...] = ()  # the ordinal terms; with any, this is an `OrdinalSpec`

    @property
    def classes(self) -> tuple[Any, ...]:
        assert self.response.levels is not None
        return self.response.levels

    @property
    def places(self) -> Array:
        """Each class's position in an ordered response's ``scale``."""
        return np.array([self.scale.index(label) for label in self.classes])

    @cached_property
    def expert_kind(self) -> ExpertKind:
        return self.nominal_kind

    @property
    def nominal_kind(self) -> ExpertKind:
        """The multinomial experts in which every column has a coefficient for each class."""
        if self.availability:
            return MaskedMultinomial.of(len(self.classes), self.reference, self.expert_basis)
        return Multinomial(len(self.classes), self.expert_basis)

    @property
    def class_index(self) -> pd.Index:
        return label_index(self.classes, self.response_name)

    @property
    def class_ranks(self) -> dict[tuple[Any, ...], int]:
        """The order in which to show coefficients, by their `Coefficient.labels`."""
        return {(): -1} | {(label,): m for m, label in enumerate(self.classes)}

    @property
    def has_reference(self) -> bool:
        """Is any coefficient a difference from the reference class?"""
        return True

    @property
    def free_classes(self) -> list[Any]:
        return [label for m, label in enumerate(self.classes) if m != self.reference]

    @property
    def nobs(self) -> float:
        return float(self.n_rows if self.sampled else self.case_total or self.class_totals.sum())

    @property
    def null_size(self) -> int:
        """The number of the null model's parameters."""
        return len(self.classes) - 1

    @property
    def n_units(self) -> float:
        """The N of BIC, ICL and DSC."""
        return self.nobs if self.n_groups is None else float(self.n_groups)

    @cached_property
    def variables(self) -> list[str]:
        used = (factor.expression.variables for factor in self.factors.values())
        return list(dict.fromkeys(name for names in used for name in names))

    @property
    def expert_designs(self) -> tuple[Design, ...]:
        return (self.experts,)

    @property
    def case_designs(self) -> tuple[Design, ...]:
        """The designs whose terms describe a whole case and act on each class separately."""
        return self.experts, self.gate

    @property
    def attribute_designs(self) -> tuple[Design, ...]:
        """The designs whose terms describe an alternative: the generic, then the specific."""
        return ()

    @property
    def label_column(self) -> str | None:
        """The column that names each row's alternative, if rows are alternatives."""
        return None

    @property
    def opt_out(self) -> Any:
        """The label of the alternative that has no attributes, or None."""
        return None

    @property
    def described_classes(self) -> dict[int, Any]:
        """The labels, by code, of the classes that can have attributes: all but an opt-out."""
        return {m: label for m, label in enumerate(self.classes) if label != self.opt_out}

    @property
    def has_constants(self) -> bool:
        """Has every class but the reference an intercept?"""
        return self.case_designs[0].intercept is not None

    @property
    def contains_null_model(self) -> bool:
        """Is the null model plainly a special case of this one?"""
        return self.has_constants

    @property
    def rare_classes(self) -> list[Any]:
        """The classes that are seen only once, too rarely to estimate their coefficients."""
        counted = not self.sampled and self.nobs >= self.n_rows
        return list(compress(self.classes, counted & (self.class_totals <= 1)))

    def class_heading(self, response_name: str | None) -> str:
        """What a class is a value of, when the user may have renamed the response."""
        is_counted = self.case_total is not None  # the classes are then the response's columns
        return "class" if is_counted else response_name or self.response_name

    def describe_coefficients(self, reference: str) -> str:
        return self.wording.logit.format(reference=reference)

    def coefficient_table(self, experts: Array) -> pd.DataFrame:
        """The (K, coefficients) values, with a column for each expert and class."""
        columns = pd.MultiIndex.from_product(
            [expert_names(len(experts)), label_index(self.free_classes)],
            names=["expert", self.response_name],
        )
        return pd.DataFrame(
            experts.reshape(len(columns), -1).T, list(self.experts.names), columns, copy=True
        )

    def factors_of(self, only: str | None) -> list[str]:
        """The factors of the ``"gate"`` or of the ``"experts"``, or with None of both."""
        if only is None:
            return list(self.factors)
        designs = (self.gate,) if only == "gate" else self.expert_designs
        return list(dict.fromkeys(name for design in designs for name in design.factors))

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """One expert's coefficients, in the order of `ExpertKind.to_user`."""
        return Coefficient.all_of(self.experts, self.free_classes)

    def parameters(self, n_experts: int) -> list[Parameter]:
        """The parameters in the user's order: the gate's, each expert's, then the shared."""
        shared = dict.fromkeys(self.ties.shared if self.ties else ())
        own = [coefficient for j, coefficient in enumerate(self.coefficients) if j not in shared]
        blocks = [(f"gate{k + 1}", Coefficient.all_of(self.gate)) for k in range(1, n_experts)]
        blocks += [(name, own) for name in expert_names(n_experts)]
        blocks += [("shared", [self.coefficients[j] for j in shared])]
        return [Parameter(owner, coefficient) for owner, block in blocks for coefficient in block]

    def param_names(self, n_experts: int) -> list[str]:
        return unique_names(
            f"{owner}.{coefficient.name}" for owner, coefficient in self.parameters(n_experts)
        )

    def anonymous(self) -> Self:
        """A copy without row-level data, for `remove_data`."""
        return self

    def check_rowwise(self) -> None:
        for factor in self.factors.values():
            factor.check_rowwise()

    def offered(self, columns: Columns) -> dict[str, Array]:
        """The entry for `OFFERED`, if the model has one."""
        return (
            {OFFERED: available_classes(self.availability, columns, len(self.classes))}
            if self.availability
            else {}
        )

    def values(self, columns: Columns) -> dict[str, Array]:
        return {name: f.values(columns) for name, f in self.factors.items()} | self.offered(columns)

    def formula_columns(self, values: Values, cases: Cases) -> Array:
        """The (p, rows) columns of ``experts``, in the user's units."""
        return self.experts.build(values, len(cases))

    def shown(self, name: str, columns: Columns, cases: Cases) -> pd.Series:
        """A variable in the fitting rows, as it is shown to the user."""
        return columns[name]

    def case_map(self, table: DataTable, only: str | None) -> CaseMap:
        """The cases of a table of new rows, of which ``only`` one part of the model may be read."""
        return CaseMap(table.index, np.ones(len(table), dtype=bool))

    def gate_columns(self, values: Values, cases: Cases) -> Array:
        """The gate's whitened columns, by case."""
        return self.gate_basis.whiten(by_case(self.gate, values, cases))

    def expert_columns(self, values: Values, cases: Cases) -> Array:
        """The experts' columns as the likelihood reads them, by case."""
        x = self.expert_basis.whiten(by_case(self.experts, values, cases))
        return np.vstack([x, values[OFFERED][:, cases.firsts]]) if self.availability else x

    def blank(self, n: int) -> Array:
        """A placeholder for `expert_columns`, for when only the gate is read."""
        return np.ones((len(self.experts.names) + len(self.classes) * bool(self.availability), n))

    @property
    def has_one_design(self) -> bool:
        """Do the gate and the experts have the same whitened columns?"""
        return self.gate is self.experts and self.gate_basis is self.expert_basis

    def whitened(self, values: Values, cases: Cases) -> tuple[Array, Array]:
        """`gate_columns` and `expert_columns`, which are one array where they agree."""
        x = self.expert_columns(values, cases)
        if self.has_one_design:
            return x[: len(self.gate.names)] if self.availability else x, x
        return self.gate_columns(values, cases), x

    def derivatives(
        self, values: Values, moves: Iterable[Move], cases: Cases
    ) -> Iterator[tuple[Array, Array]]:
        """The derivative of `whitened` under each move. A uniform move gives one column."""

        @cache
        def unwhitened(uniform: bool) -> tuple[Cases, Values, Array, Array]:
            some = cases.take(slice(1)) if uniform else cases
            own = cut(values, some.firsts)
            x = self.experts.build(own, len(some))
            return some, own, x if self.gate is self.experts else self.gate.build(own, len(some)), x

        for move in moves:
            some, own, z, x = unwhitened(move.uniform)
            slopes = cut(move.slopes, some.firsts)
            dz = dx = self.expert_basis.whiten_change(self.experts.derivative(own, slopes, x))
            if not self.has_one_design:
                dz = self.gate_basis.whiten_change(self.gate.derivative(own, slopes, z))
            yield dz, dx

    def with_observations(self, rows: Rows, z: Array, x: Array, outcomes: Outcomes) -> Rows:
        """The rows with what the likelihood reads. The three arrays are sorted by group."""
        codes, weights = outcomes.slots.astype(np.int16, copy=False), rows.sorted_weights
        offsets = None if rows.grouping is None else rows.grouping.offsets
        sample = Sample(
            x,
            z,
            codes,
            self.expert_kind,
            self.gate_basis,
            weights,
            offsets,
            self.ties,
            self.sampled,
        )
        return replace(rows, observations=Observations(sample, outcomes))


@dataclass(frozen=True, eq=False)
class Options:
    """The constructors' options, as the user gave them. ``keys`` is for long data."""

    reference: Any = None
    missing: str = "drop"
    freq_weights: Any = None
    sampling_weights: Any = None
    groups: Any = None
    shared: Any = None
    fixed: Any = None
    subset: Any = None
    degree: Any = 1
    available: Any = None
    keys: Keys | None = None
    ordinal: bool | tuple[str, ...] = False  # from `read_ordinal`
