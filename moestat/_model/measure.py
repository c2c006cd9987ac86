"""A mixing measure with its labels: reading it, matching it to another, and its covariates."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from moestat._data.columns import expert_names, unique_names
from moestat._data.table import array_columns, check_same_rows, has_names, label_order
from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import Multinomial
from moestat._likelihood.layout import Layout, from_atoms
from moestat._likelihood.predict import predict
from moestat._measure import atoms
from moestat._model import matching
from moestat._model.matching import (
    by_name,
    find_constant,
    match_columns,
    match_data_columns,
    plain_spelling,
    without,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Array


def _as_matrix(exog: Any, slopes: list[str], constant: int | None) -> Any:
    """Decide whether one-dimensional input is one row or one column."""
    if isinstance(exog, pd.Series):
        is_row = slopes and exog.name not in slopes and set(slopes) <= set(exog.index)
        return exog.to_frame().T if is_row else exog
    if np.ndim(exog) != 1:
        return exog
    whole = constant is not None and len(exog) == len(slopes) + 1 == 2 and exog[constant] == 1
    return np.reshape(exog, (1, -1) if len(slopes) > 1 or whole else (-1, 1))


def _slope_columns(
    exog: Any, names: tuple[str, ...], constant: int | None, what: str
) -> tuple[list[pd.Series], int]:
    """The columns other than the constant, in the order of ``names``, and their length."""
    slopes = without(names, constant)
    exog = _as_matrix(exog, slopes, constant)
    given = array_columns(exog, what)
    rows = len(given[0][1] if given else exog)
    named, is_frame, by_label = has_names(exog), isinstance(exog, pd.DataFrame), dict(given)
    if (named or is_frame) and set(slopes) <= set(by_label):
        named, given = True, [(name, by_label[name]) for name in names if name in by_label]
    labels, columns = [label for label, _ in given], [column for _, column in given]
    if len(given) <= len(slopes):
        constant = None  # it may be left out
    defaults = [f"x{j + 1}" for j in range(len(slopes))]
    if named:
        if constant is not None and (found := find_constant(labels, names[constant])) is not None:
            constant = found
        labels = without(labels, constant)
    elif is_frame and by_name(slopes, defaults) is not None:
        # Labels that are not text stand for x1, x2, ... in their sorted order, as in a fit.
        labels, columns = defaults, [columns[j] for j in label_order(exog, len(columns))]
        ones = [j for j, column in enumerate(columns) if (column.dropna() == 1).all()]
        constant = ones[0] if ones and constant not in [None, *ones] else constant
    else:
        labels = slopes
    if constant is not None:
        columns[constant] = pd.to_numeric(columns[constant], errors="coerce")
    return match_data_columns(slopes, labels, columns, constant, what), rows


def read_design(exog: Any, names: tuple[str, ...], constant: int | None, what: str) -> Array:
    """The (p, n) design: by name where the names are all there, else by position."""
    columns: list[Any]
    columns, rows = _slope_columns(exog, names, constant, what)
    if constant is not None:
        columns.insert(constant, np.ones(rows))
    try:
        x = np.array([pd.Series(c).to_numpy(dtype=float, na_value=np.nan) for c in columns])
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold numbers alone.") from None
    if np.isinf(x).any():
        raise InputError(f"{what} holds infinity. Correct it, or replace it with NaN.")
    return x


def _multiplicands(name: str) -> list[str]:
    """The factors of a product or a power, with repeats: a, a and b for ``I(a ** 2):b``."""
    if power := re.fullmatch(r"\((.+)\)\^(\d)", name) or re.fullmatch(r"([^:]+)\^(\d)", name):
        return _multiplicands(power[1]) * int(power[2])
    if len(parts := re.split(r":(?! )", name)) > 1:  # with a space it is a label, as in "Q1: age"
        return [factor for part in parts for factor in _multiplicands(part)]
    return (
        [name] if ":" in name or (plain := plain_spelling(name)) == name else _multiplicands(plain)
    )


def _variables(factor: str) -> set[str]:
    """What a factor is made from: x for ``np.log(x)``, and g for the dummy ``g[T.b]``."""
    if not re.search(r"\w\(", factor):
        return {factor.partition("[T.")[0]}
    code = re.sub(r"\[[^\[\]]*\]$|'[^']*'|\"[^\"]*\"", "", factor)
    return set(re.findall(r"(?<![\w.])[^\W\d]\w*+(?![(.]| ?=[^=])", code)) - {
        "True",
        "False",
        "None",
    }


def normal_covariates(names: list[str], nobs: int, rng: np.random.Generator) -> pd.DataFrame:
    """Independent N(0, 1) columns, but for powers and products of others, which are computed."""
    factors = {name: _multiplicands(str(name)) for name in names}
    plain = {own[0]: name for name, own in factors.items() if len(own) == 1}
    made = {name for name, own in factors.items() if len(own) > 1 and set(own) <= set(plain)}
    drawn = [name for name in names if name not in made]
    reads = {name: set().union(*map(_variables, factors[name])) for name in drawn}
    for first, second in combinations(drawn, 2):
        if reads[first] & reads[second]:
            raise InputError(
                f"The columns {first!r} and {second!r} come from one variable, so they cannot be "
                "drawn independently. Give the covariates as exog=, or use res.simulate()."
            )
    frame = pd.DataFrame(rng.normal(size=(nobs, len(drawn))), columns=drawn)
    for name in made:
        frame[name] = math.prod(frame[plain[factor]] for factor in factors[name])
    return frame if names else pd.DataFrame({"Intercept": np.ones(nobs)})


def _coefficients(values: Any, name: str, shape: str) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers with shape {shape}.") from None
    if array.ndim != shape.count(",") + 1 or not array.size:
        raise InputError(f"{name} must have shape {shape}; got {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; it holds NaN or infinity.")
    return array


def _ndim(values: Any) -> int | None:
    try:
        return np.ndim(values)
    except ValueError:
        return None


def _labels(given: Iterable[Any] | None, size: int, name: str) -> tuple[Any, ...] | None:
    labels = None if given is None else tuple(given)
    if labels is not None and len(labels) != size:
        raise InputError(f"{name} must have {size} entries; got {len(labels)}.")
    return labels


def _default_names(size: int) -> tuple[str, ...]:
    return ("Intercept", *(f"x{j}" for j in range(1, size)))


@dataclass(frozen=True, eq=False)
class Measure:
    """Normalised coefficients: ``gate`` (K, p_gate) and ``experts`` (K, M, p).

    Labels that were not given are None. A choice model's ``experts`` are (K, p), with no classes.
    """

    gate: Array
    experts: Array
    given_classes: tuple[Any, ...] | None = None
    given_gate_columns: tuple[str, ...] | None = None
    given_expert_columns: tuple[str, ...] | None = None

    @property
    def atoms(self) -> tuple[Array, Array]:
        return self.gate, self.experts

    @property
    def n_experts(self) -> int:
        return len(self.gate)

    @property
    def weights(self) -> Array:
        return np.exp(self.gate[:, 0])

    @property
    def classes(self) -> tuple[Any, ...]:
        return () if self.is_choice else self.given_classes or tuple(range(self.experts.shape[1]))

    @property
    def is_choice(self) -> bool:
        return self.experts.ndim == 2

    def check_can_predict(self) -> None:
        if self.is_choice:
            raise InputError(
                "A choice model's measure has coefficients, but not the cases' layout, so it gives "
                "no probabilities on its own. Use model.predict(measure, long), or res.simulate()."
            )

    @property
    def gate_columns(self) -> tuple[str, ...]:
        return self.given_gate_columns or _default_names(self.gate.shape[1])

    @property
    def expert_columns(self) -> tuple[str, ...]:
        names = _default_names(self.experts.shape[-1] + self.is_choice)[self.is_choice :]
        return self.given_expert_columns or names

    @property
    def constant(self) -> int | None:
        """Which of the experts' columns is the intercept. The gate's is always its first."""
        return None if self.is_choice else find_constant(self.expert_columns, self.gate_columns[0])

    @property
    def covariates(self) -> list[str]:
        experts = without(self.expert_columns, self.constant)
        return list(dict.fromkeys([*experts, *self.gate_columns[1:]]))

    def with_atoms(self, gate: Array, experts: Array) -> "Measure":
        """A measure with the same labels and these coefficients, which it normalises."""
        gate, experts = atoms.canonical(gate, experts)
        return replace(self, gate=gate, experts=experts)

    def to_frame(self) -> pd.DataFrame:
        names = ["weight", *(f"gate.{name}" for name in self.gate_columns[1:])]
        names += [f"{label}.{name}" for label in self.classes[1:] for name in self.expert_columns]
        names += self.expert_columns if self.is_choice else []
        return pd.DataFrame(
            np.column_stack([self.weights, atoms.locations(*self.atoms)]),
            index=expert_names(self.n_experts),
            columns=unique_names(names),
        )

    def designs(self, exog: Any, exog_gate: Any) -> tuple[Array, Array]:
        """The gate's design, (p_gate, n), and the experts', (p, n)."""
        self.check_can_predict()
        x = read_design(exog, self.expert_columns, self.constant, "exog")
        slopes = self.gate_columns[1:]
        if exog_gate is not None:
            z = read_design(exog_gate, self.gate_columns, 0, "exog_gate")
        elif set(slopes) <= set(self.expert_columns):
            z = np.vstack([np.ones(x.shape[1]), x[[self.expert_columns.index(n) for n in slopes]]])
        elif has_names(exog):
            z = read_design(exog, self.gate_columns, 0, "exog")
        else:
            raise InputError("This measure's gate has columns of its own: pass exog_gate= too.")
        check_same_rows(exog, exog_gate, x.shape[1], z.shape[1])
        return z, x

    def predict(self, z: Array, x: Array) -> Array:
        """Class probabilities, (M, n)."""
        expert = Multinomial(self.experts.shape[1], Basis.identity(len(x)))
        layout = Layout(self.n_experts, Basis.identity(len(z)), expert)
        return predict(from_atoms(layout, *self.atoms), z, x)

    def comparable(self, other: "Measure") -> "Measure":
        """``other`` with its classes and columns in our order."""
        shapes = [(m.gate.shape[1], *m.experts.shape[1:]) for m in (self, other)]
        if shapes[0] != shapes[1]:
            raise InputError(
                "The measures have different shapes: (gate columns, classes, expert columns) "
                f"is {shapes[0]} for one and {shapes[1]} for the other. Only their numbers of "
                "experts may differ."
            )
        classes = matching.match_classes(self.classes, other.classes)
        own, others = self.with_implied_names(other), other.with_implied_names(self)
        gate = match_columns(own.gate_columns, others.gate_columns, "gate", (0, 0))
        constants = own.constant, others.constant
        experts = match_columns(own.expert_columns, others.expert_columns, "expert", constants)
        moved = other.experts[..., experts]
        return self.with_atoms(other.gate[:, gate], moved if self.is_choice else moved[:, classes])

    def with_implied_names(self, other: "Measure") -> "Measure":
        """If only the gate or only the experts are named, name both so where ``other`` agrees."""
        if self.given_gate_columns is None and self.constant is not None:
            slopes = without(self.expert_columns, self.constant)
            if by_name(slopes, other.gate_columns[1:]):
                return replace(self, given_gate_columns=(self.gate_columns[0], *slopes))
        if self.given_expert_columns is None:
            slopes = without(other.expert_columns, other.constant)
            if other.constant is not None and by_name(self.gate_columns[1:], slopes):
                return replace(self, given_expert_columns=self.gate_columns)
        return self

    def paired(self, other: "Measure") -> tuple["Measure", "Measure"]:
        """Both in one order, for a distance that is the same from either side.

        Logits are against the first class. If those differ, the one that sorts earlier is used.
        """
        shared = by_name(self.classes, other.classes)
        if shared and shared[0] and matching.sorts_before(other.classes[0], self.classes[0]):
            return other.comparable(self), other
        return self, self.comparable(other)


def read_measure(
    gate: Any,
    experts: Any,
    classes: Iterable[Any] | None,
    gate_columns: Iterable[str] | None,
    expert_columns: Iterable[str] | None,
) -> Measure:
    """Check the user's coefficients and labels, and normalise the coefficients."""
    table, gate = gate, _coefficients(gate, "gate", "(experts, columns)")
    is_choice = classes is None and _ndim(experts) == 2
    if is_choice and expert_columns is None and isinstance(experts, pd.DataFrame):
        expert_columns = map(str, experts.columns) if has_names(experts) else None
    shape = "(experts, columns)" if is_choice else "(experts, classes, columns)"
    experts = _coefficients(experts, "experts", shape)
    if len(gate) != len(experts):
        raise InputError(
            f"gate has {len(gate)} rows and experts has {len(experts)}; each needs one "
            "per expert, the reference expert included."
        )
    if not is_choice and experts.shape[1] < 2:
        raise InputError("experts needs a row for every class, the reference class included.")
    gate_names = _labels(gate_columns, gate.shape[1], "gate_columns")
    names = _labels(expert_columns, experts.shape[-1], "expert_columns")
    if isinstance(table, pd.DataFrame):
        known = gate_names or names or _default_names(gate.shape[1])
        if order := by_name(known, list(table.columns)):
            gate, gate_names = gate[:, order], known
        elif gate_names is None and find_constant(list(table.columns)):
            gate_names = tuple(map(str, table.columns))
    if gate_names and (first := find_constant(gate_names)):
        order = [first, *(j for j in range(len(gate_names)) if j != first)]
        gate, gate_names = gate[:, order], tuple(gate_names[j] for j in order)
    classes = _labels(classes, experts.shape[1], "classes")
    return Measure(*atoms.canonical(gate, experts), classes, gate_names, names)
