"""The mixing measure: a model as weighted atoms, apart from any data."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from moestat._api.dendrogram import Dendrogram
from moestat._api.handle import Displayed, Handle, as_measure, wrap_as
from moestat._measure import voronoi
from moestat._model.measure import Measure, read_measure
from moestat._model.measure_covariates import normal_covariates
from moestat._report.displays import show_measure
from moestat._report.summary_tables import Summary
from moestat._selection.dendrogram import Tree
from moestat._utils.arguments import check_number, check_rng, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array, Seed


class MixingMeasure(Displayed, Handle[Measure], holds=Measure):
    """A mixture of experts apart from any data. It cannot be changed.

    Each expert is an *atom*: a point, whose coordinates are its coefficients, with a weight.

    Adding one vector to every expert's gate coefficients, or to every class's in an expert,
    changes no probability. So they may be given in any such form, and are kept in one: the
    weights, ``exp(gate[:, 0])``, sum to 1, the gate slopes have weighted mean 0, and each
    expert's first class is 0.

    Parameters
    ----------
    gate : array_like, shape (K, p_gate)
        Gate coefficients. Column 0 is the intercept, unless ``gate_columns`` names another.
    experts : array_like, shape (K, M, p)
        Each expert's coefficients for each class. For a choice model the shape is (K, p):
        the rows are the columns of `SGMLMoEResults.expert_params`.
    classes : sequence, optional
        Class labels; by default 0 to M - 1.
    gate_columns, expert_columns : sequence of str, optional
        Column names; by default ``Intercept``, ``x1``, ``x2``, ... The intercept is the
        column called ``Intercept`` or ``const``. Comparisons match these labels, and the
        classes', by name.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0], [0, -8]], [[[0, 0], [10, -20]], [[0, 0], [-10, -20]]])
    >>> G.weights
    array([0.5, 0.5])
    >>> G.predict([[1.0, 0.0]]).round(3)
    array([[0.5, 0.5]])
    """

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
        vars(self)["_plain"] = read_measure(gate, experts, classes, gate_columns, expert_columns)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A MixingMeasure cannot be changed. Make a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @staticmethod
    def _frozen(array: Array) -> Array:
        array = array.copy()
        array.flags.writeable = False
        return array

    @property
    def gate(self) -> Array:
        """Gate coefficients, (K, p_gate). Column 0 holds the log weights."""
        return self._frozen(self._plain.gate)

    @property
    def experts(self) -> Array:
        """Expert coefficients, (K, M, p)."""
        return self._frozen(self._plain.experts)

    @property
    def weights(self) -> Array:
        """The gate's probabilities where every covariate is 0. They are not the shares."""
        return self._frozen(self._plain.weights)

    @property
    def n_experts(self) -> int:
        """The number of atoms, K."""
        return self._plain.n_experts

    @property
    def classes(self) -> tuple[Any, ...]:
        """The class labels."""
        return self._plain.classes

    @property
    def gate_columns(self) -> tuple[str, ...]:
        """The names of the gate's columns."""
        return self._plain.gate_columns

    @property
    def expert_columns(self) -> tuple[str, ...]:
        """The names of the experts' columns."""
        return self._plain.expert_columns

    def to_frame(self) -> pd.DataFrame:
        """A row per atom: its weight, gate slopes, and coefficients against the first class."""
        return self._plain.to_frame()

    def _display(self) -> Summary:
        return show_measure(self._plain)

    @public
    def predict(self, exog: Any, exog_gate: Any = None) -> Array:
        """Class probabilities, (N, M).

        Parameters
        ----------
        exog : array_like or DataFrame
            The experts' design, with or without its constant. A frame that has
            the measure's column names is read by name.
        exog_gate : array_like or DataFrame, optional
            The gate's design, where it has columns that the experts lack.
        """
        return self._plain.predict(*self._plain.designs(exog, exog_gate)).T

    def dendrogram(self) -> Dendrogram:
        """Merge the closest atoms, pair by pair, in the measure's own coordinates."""
        return wrap_as(Dendrogram, Tree(self._plain))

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
        own = self._plain
        other = own.comparable(as_measure(other))
        if exog is None:
            # Sorted, so that a covariate's draws do not depend on the order of the columns.
            names = sorted(own.covariates, key=lambda name: (len(str(name)), str(name)))
            exog = normal_covariates(names, 100_000, check_rng(rng))
        designs = own.designs(exog, exog_gate)
        return voronoi.total_variation(own.predict(*designs), other.predict(*designs))

    @public
    def wasserstein(self, other: Any, r: float = 1) -> float:
        """The Wasserstein distance of order ``r``, with Euclidean distance between atoms."""
        if check_number("r", r) < 1:
            raise InputError(f"r must be 1 or more; got {r!r}.")
        own, other = self._plain.paired(as_measure(other))
        return voronoi.wasserstein(own.atoms, other.atoms, r)
