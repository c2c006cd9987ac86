"""The mixing measure: a model as weighted atoms, apart from any data."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moestat._design.measure_rows import normal_covariates, read_design
from moestat._design.request import has_names
from moestat._design.spec import expert_names, unique_names
from moestat._likelihood.predict import predict
from moestat._measure import atoms, voronoi
from moestat._storage.saveable import Saveable
from moestat._utils.arguments import check_number, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array, Seed

if TYPE_CHECKING:
    from moestat._api.dendrogram import Dendrogram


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


def _labels(given: Iterable[Any] | None, size: int, name: str) -> tuple[Any, ...] | None:
    labels = None if given is None else tuple(given)
    if labels is not None and len(labels) != size:
        raise InputError(f"{name} must have {size} entries; got {len(labels)}.")
    return labels


def _default_names(size: int) -> tuple[str, ...]:
    return ("Intercept", *(f"x{j}" for j in range(1, size)))


class MixingMeasure(Saveable):
    """A mixture of experts as weighted atoms. It cannot be changed.

    Coefficients may come in any gauge, and are kept in one: the weights,
    ``exp(gate[:, 0])``, sum to 1, the gate slopes have weighted mean 0, and each expert's
    first class is 0. The probabilities are the same in every gauge.

    Parameters
    ----------
    gate : array_like, shape (K, p_gate)
        Gate coefficients. Column 0 is the intercept.
    experts : array_like, shape (K, M, p)
        Each expert's coefficients for each class.
    classes : sequence, optional
        Class labels; by default 0 to M - 1.
    gate_columns, expert_columns : sequence of str, optional
        Column names; by default ``Intercept``, ``x1``, ``x2``, ...

    Examples
    --------
    >>> G = MixingMeasure([[0, 0], [0, -8]], [[[0, 0], [10, -20]], [[0, 0], [-10, -20]]])
    >>> G.weights
    array([0.5, 0.5])
    >>> G.predict([[1.0, 0.0]]).round(3)
    array([[0.5, 0.5]])
    """

    _atoms: tuple[Array, Array]
    _classes: tuple[Any, ...] | None
    _names: tuple[tuple[str, ...] | None, tuple[str, ...] | None]
    _saved = ("_atoms", "_classes", "_names")

    @public
    def __init__(
        self,
        gate: Any,
        experts: Any,
        *,
        classes: Iterable[Any] | None = None,
        gate_columns: Iterable[str] | None = None,
        expert_columns: Iterable[str] | None = None,
    ) -> None:
        gate = _coefficients(gate, "gate", "(experts, columns)")
        experts = _coefficients(experts, "experts", "(experts, classes, columns)")
        if len(gate) != len(experts):
            raise InputError(
                f"gate has {len(gate)} rows and experts has {len(experts)}; each needs one "
                "per expert, the reference expert included."
            )
        if experts.shape[1] < 2:
            raise InputError("experts needs a row for every class, the reference class included.")
        vars(self).update(
            _atoms=atoms.canonical(gate, experts),
            _classes=_labels(classes, experts.shape[1], "classes"),
            _names=(
                _labels(gate_columns, gate.shape[1], "gate_columns"),
                _labels(expert_columns, experts.shape[2], "expert_columns"),
            ),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A MixingMeasure cannot be changed. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _with(self, gate: Array, experts: Array) -> "MixingMeasure":
        """Other atoms under the same labels."""
        names = {"gate_columns": self._names[0], "expert_columns": self._names[1]}
        return MixingMeasure(gate, experts, classes=self._classes, **names)

    @staticmethod
    def _frozen(array: Array) -> Array:
        array = array.copy()
        array.flags.writeable = False
        return array

    @property
    def gate(self) -> Array:
        """Gate coefficients, (K, p_gate). Column 0 holds the log weights."""
        return self._frozen(self._atoms[0])

    @property
    def experts(self) -> Array:
        """Expert coefficients, (K, M, p)."""
        return self._frozen(self._atoms[1])

    @property
    def weights(self) -> Array:
        """The gate's probabilities where every covariate is 0."""
        return self._frozen(np.exp(self._atoms[0][:, 0]))

    @property
    def n_experts(self) -> int:
        """The number of atoms, K."""
        return len(self._atoms[0])

    @property
    def classes(self) -> tuple[Any, ...]:
        """The class labels."""
        return self._classes or tuple(range(self._atoms[1].shape[1]))

    @property
    def gate_columns(self) -> tuple[str, ...]:
        """The names of the gate's columns."""
        return self._names[0] or _default_names(self._atoms[0].shape[1])

    @property
    def expert_columns(self) -> tuple[str, ...]:
        """The names of the experts' columns."""
        return self._names[1] or _default_names(self._atoms[1].shape[2])

    def to_frame(self) -> pd.DataFrame:
        """A row per atom: its weight, gate slopes, and coefficients against the first class."""
        names = ["weight", *(f"gate.{name}" for name in self.gate_columns[1:])]
        names += [f"{label}.{name}" for label in self.classes[1:] for name in self.expert_columns]
        return pd.DataFrame(
            np.column_stack([self.weights, atoms.locations(*self._atoms)]),
            index=expert_names(self.n_experts),
            columns=unique_names(names),
        )

    def __repr__(self) -> str:
        table = self.to_frame().T.to_string(float_format="{:.4g}".format)
        title = f"MixingMeasure(n_experts={self.n_experts}), logits against {self.classes[0]!r}"
        return f"{title}\n{table}"

    def _normal_rows(self, nobs: int, rng: np.random.Generator) -> pd.DataFrame:
        return normal_covariates([*self.expert_columns, *self.gate_columns[1:]], nobs, rng)

    def _designs(self, exog: Any, exog_gate: Any) -> tuple[Array, Array]:
        x = read_design(exog, self.expert_columns, "exog")
        if exog_gate is not None:
            z = read_design(exog_gate, self.gate_columns, "exog_gate")
        elif len(self.gate_columns) == 1:
            z = np.ones((1, x.shape[1]))
        elif set(self.gate_columns) <= set(self.expert_columns):
            z = x[[self.expert_columns.index(name) for name in self.gate_columns]]
        elif has_names(exog):
            z = read_design(exog, self.gate_columns, "exog")
        else:
            raise InputError("This measure's gate has columns of its own: pass exog_gate= too.")
        if z.shape[1] != x.shape[1]:
            raise InputError(f"exog_gate has {z.shape[1]} rows, but exog has {x.shape[1]}.")
        if (np.abs(z[0] - 1) > 0).any():
            raise InputError("The gate's first column must be the constant, 1.")
        return z, x

    @public
    def predict(self, exog: Any, exog_gate: Any = None) -> Array:
        """Class probabilities, (N, M).

        Parameters
        ----------
        exog : array_like or DataFrame
            The experts' design, with or without its leading constant. A frame that has
            the measure's column names is read by name.
        exog_gate : array_like or DataFrame, optional
            The gate's design, where it has columns that the experts lack.
        """
        return predict(*self._atoms, *self._designs(exog, exog_gate)).T

    def dendrogram(self) -> "Dendrogram":
        """Merge the closest atoms, pair by pair, in the measure's own coordinates."""
        from moestat._api.dendrogram import Dendrogram

        return Dendrogram(self)

    def _comparable(self, other: Any) -> "MixingMeasure":
        """``other``, which may be fitted results, with its classes in our order."""
        other = as_measure(other)
        shapes = [(m._atoms[0].shape[1], *m._atoms[1].shape[1:]) for m in (self, other)]
        if shapes[0] != shapes[1]:
            raise InputError(
                "The measures have different shapes: (gate columns, classes, expert columns) "
                f"is {shapes[0]} for one and {shapes[1]} for the other. Only their numbers of "
                "experts may differ."
            )
        gate, experts = other._atoms
        pairs = zip((*self._names, self._classes), (*other._names, other._classes), strict=True)
        # Labels are matched where both sides have the same ones; otherwise order counts.
        orders: list[Any] = [
            [b.index(name) for name in a] if a and b and set(a) == set(b) else slice(None)
            for a, b in pairs
        ]
        return self._with(gate[:, orders[0]], experts[..., orders[1]][:, orders[2]])

    @public
    def total_variation(
        self, other: Any, exog: Any = None, exog_gate: Any = None, *, rng: Seed = 0
    ) -> float:
        """The total variation between two models' class probabilities, averaged over rows.

        Parameters
        ----------
        other : MixingMeasure or SGMLMoEResults
            The model to compare with.
        exog, exog_gate : array_like, optional
            The rows, as for `predict`. By default 100,000 draws of N(0, 1) covariates.
        rng : int or Generator
            The seed of those draws.
        """
        other = self._comparable(other)
        if exog is None:
            exog = self._normal_rows(100_000, check_rng(rng))
        return voronoi.total_variation(*(m.predict(exog, exog_gate).T for m in (self, other)))

    @public
    def wasserstein(self, other: Any, r: float = 1) -> float:
        """The Wasserstein distance of order ``r``, with Euclidean distance between atoms."""
        if check_number("r", r) < 1:
            raise InputError(f"r must be 1 or more; got {r!r}.")
        return voronoi.wasserstein(self._atoms, self._comparable(other)._atoms, r)


def as_measure(value: Any) -> MixingMeasure:
    measure = getattr(value, "mixing_measure", value)
    if not isinstance(measure, MixingMeasure):
        raise InputError(f"Expected a MixingMeasure or fitted results; got {type(value).__name__}.")
    return measure
