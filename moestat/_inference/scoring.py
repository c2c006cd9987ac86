"""Predictions against observed responses, in new rows or the fitting ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.history import log_joint, read_history, with_history
from moestat._likelihood.passes import loglike
from moestat._likelihood.predict import Histories, predict
from moestat._likelihood.products import weigh
from moestat._model.new_data import NewData, read_responses, warn_if_unweighted
from moestat._utils.errors import InputError, MoestatWarning, warn
from moestat._utils.typing import Array


def _case_keys(rows: Rows) -> pd.MultiIndex:
    """Each case's label and group."""
    labels = rows.index, rows.unit_index[rows.unit_codes]
    return pd.MultiIndex.from_arrays([level.to_flat_index() for level in labels])


def _repeats_history(found: Rows, past: Rows) -> bool:
    """Is some case in its own history, with the same label, group, response and covariates?

    Labels that start afresh in each frame can match by chance, so the response must agree in
    every case whose label and group do.
    """
    own, earlier = _case_keys(found), _case_keys(past)
    single = ~earlier.duplicated()
    places = earlier[single].get_indexer(own)
    cases = np.flatnonzero(places >= 0)
    twins = np.flatnonzero(single)[places[cases]]
    if not len(cases) or (found.outcomes.slots[cases] != past.outcomes.slots[twins]).any():
        return False
    x = found.mapped(lambda _, x: x)[:, cases]
    other = past.mapped(lambda _, x: x)[:, twins]
    return x.shape == other.shape and np.allclose(x, other)


@dataclass(frozen=True, eq=False)
class Scored:
    """Rows with their responses, to be predicted by a fit."""

    fit: Fit
    rows: Rows
    histories: Histories | None

    @classmethod
    def read(cls, fit: Fit, given: NewData, history: Any, what: str) -> "Scored":
        model = fit.model
        past, found = read_history(model, history), read_responses(model, given, what, scored=True)
        if not found.n:
            raise InputError(
                f"{what} has no rows to score: it leaves out those with a missing value or a "
                "weight of 0."
            )
        warn_if_unweighted(fit.spec, found, "the new rows")
        rows, histories = with_history(model, fit.params, past, found)
        if past is not None and histories is not None and _repeats_history(found, past):
            warn(
                f"{what} is scoring responses that are also in the history, so each helps to "
                "predict itself and the result is too good. Score rows that the history lacks.",
                MoestatWarning,
            )
        return cls(fit, rows, histories)

    def predicted(self, which: str = "classes") -> Array:
        """An attribute of `Probabilities`: (slots, cases)."""
        params = self.fit.params
        return self.rows.mapped(partial(predict, params, which=which, histories=self.histories))

    @property
    def classes(self) -> pd.Index:
        return self.rows.cases.class_index(self.fit.spec.class_index)

    @property
    def llf(self) -> float:
        params = self.fit.params
        if self.histories is None:
            return loglike(self.rows.sample, params)
        values = logsumexp(log_joint(params, self.rows, self.histories), axis=0)
        return float(weigh(values, self.rows.sample.unit_weights).sum())

    def _first_choices(self) -> tuple[Array, Array, Array]:
        """The cases, slots and weights that are scored. Counts are scored trial by trial."""
        cases, slots, counts, *_ = self.rows.outcomes.first_choices
        weights = weigh(np.ones(self.rows.n), self.rows.weights)
        return cases, slots, weigh(weights[cases], counts)

    def scores(self) -> pd.Series:
        cases, slots, weights = self._first_choices()
        logs, errors = (self.predicted(which)[:, cases] for which in ("log_classes", "classes"))
        observed = slots, np.arange(len(slots))
        right = errors.argmax(axis=0) == slots
        errors[observed] -= 1
        by_case = {"log_loss": -logs[observed], "brier": (errors**2).sum(axis=0), "accuracy": right}
        means = {name: np.average(values, weights=weights) for name, values in by_case.items()}
        repeats = None if self.rows.sample.sampled else self.rows.weights
        nobs = self.rows.n if repeats is None else repeats.sum()
        return pd.Series({"nobs": nobs, "llf": self.llf} | means, dtype=float)

    def table(self) -> pd.DataFrame:
        """The weighted counts of the observed classes against the likeliest ones."""
        classes, count = self.classes, len(self.classes)
        cases, slots, weights = self._first_choices()
        observed = self.rows.cases.take(cases).classes_in(slots).astype(np.intp)
        likeliest = self.rows.cases.by_class(self.predicted()).argmax(axis=0)[cases]
        counts = np.bincount(observed * count + likeliest, weights, count**2)
        counts = counts.astype(int) if self.rows.weights is None else counts
        return pd.DataFrame(
            counts.reshape(count, count), classes.rename("observed"), classes.rename("predicted")
        )

    def calibration_points(self, bins: int) -> list[tuple[Array, Array]]:
        """For each class, mean probability and observed frequency in bins of equal width."""
        (cases, slots, weights), points = self._first_choices(), []
        codes = self.rows.cases.take(cases).classes_in(slots)
        probabilities = self.rows.cases.by_class(self.predicted())[:, cases]
        for m, values in enumerate(probabilities):
            place = np.minimum(values * bins, bins - 1).astype(np.intp)
            total, predicted, observed = (
                np.bincount(place, weights * factor, bins) for factor in (1, values, codes == m)
            )
            # A bin with a handful of rows shows noise, not calibration.
            used = total >= min(10, total.max())
            points.append((predicted[used] / total[used], observed[used] / total[used]))
        return points
