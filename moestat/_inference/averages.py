"""Mean probabilities over a population, and their changes between scenarios.

The errors are those of the estimates: the cases and their weights are taken as given.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from moestat._data.columns import crossed, label_index
from moestat._data.groups import checked_weights
from moestat._data.rows import Rows
from moestat._fitting.fit import Fit
from moestat._inference.delta import interval_frame, standard_errors, swings
from moestat._inference.history import read_history, read_with_history
from moestat._inference.prediction import Estimand, Predicted
from moestat._likelihood.predict import Histories, Probabilities
from moestat._likelihood.row_blocks import slices
from moestat._model.new_data import NewData
from moestat._utils.errors import AverageWarning, InputError, listing, titled, warn
from moestat._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Population:
    """``weights`` has an entry for each of `labels`, and is NaN where the case is left out."""

    rows: Rows
    weights: Array
    histories: Histories | None
    cautions: tuple[str, ...]

    @property
    def labels(self) -> pd.Index:
        return self.rows.labels

    @property
    def lost(self) -> Array:
        return np.isnan(self.weights)

    def without(self, cases: Array) -> "Population":
        return replace(self, weights=np.where(cases, np.nan, self.weights))

    def fractions(self) -> Array:
        """Each complete case's part in the average. They sum to 1."""
        weights = np.nan_to_num(self.weights[self.rows.complete])
        if not weights.any():
            raise InputError(
                f"There is nothing to average: of {len(self.labels):,} {self.rows.cases.noun}, "
                "none has all its values and a weight above 0."
            )
        weights /= weights.max()
        return weights / weights.sum()

    def counted(self) -> pd.Series:
        """The `fractions` above 0, by label."""
        fractions = pd.Series(self.fractions(), self.rows.index)
        return fractions[fractions.to_numpy() > 0]

    def describe_lost(self, cause: str) -> list[str]:
        if not self.lost.any():
            return []
        count = f"{self.lost.sum():,} of {len(self.labels):,} {self.rows.cases.noun}"
        return [f"Left out for {cause}: {count} ({listing(self.labels[self.lost], 3)})."]


def _case_weights(rows: Rows, given: Any, argument: str) -> Array:
    """A weight that is missing in any of a case's rows is missing for the case."""
    cases = rows.cases
    values = checked_weights(rows.per_row(given, argument), argument)
    missing = np.bincount(cases.row_cases, np.isnan(values), len(cases)) > 0
    values = np.where(cases.to_rows(missing), 0.0, values)
    what = titled(argument, given if isinstance(given, str) else None)
    cases.check_constant(values, what, "Give all its rows one weight.")
    return np.where(missing, np.nan, values[cases.firsts])


def read_population(
    fit: Fit, given: NewData, only: str | None, agg_weights: Any, past: Rows | None
) -> Population:
    """The cases under ``agg_weights`` or, if that is None, under the model's own weights."""
    model, spec = fit.model, fit.spec
    rows, histories = read_with_history(model, fit.params, given, only, past)
    argument = "sampling_weights" if spec.sampled else "freq_weights"
    weights, cautions = np.ones(rows.n), []
    if not rows.n or (isinstance(agg_weights, int | float) and 0 < agg_weights < np.inf):
        return Population(rows, rows.spread(weights), histories, ())
    if agg_weights is not None:
        weights = _case_weights(rows, agg_weights, "agg_weights")
    elif rows.weights is not None:  # these are the fitting rows
        weights = rows.weights
    elif rows.table is not None and spec.weights_name and spec.weights_name in rows.table:
        weights = _case_weights(rows, spec.weights_name, argument)
    elif spec.weighted:
        column = f"Add the column {spec.weights_name!r}, or pass" if spec.weights_name else "Pass"
        cautions.append(
            f"The model has {argument} and the new data do not, so their {rows.cases.noun} "
            f"count equally. {column} agg_weights=, which may be 1."
        )
    return Population(rows, rows.spread(weights), histories, tuple(cautions))


def _lost_in(other: Population, labels: pd.Index) -> Array:
    """Which of these cases does the other population leave out?"""
    if labels.equals(other.labels):
        return other.lost
    return np.asarray(labels.isin(other.labels[other.lost]))


def _same_labels(left: pd.Index, right: pd.Index) -> bool:
    if left.equals(right):
        return True
    if left.nlevels != right.nlevels or len(left) != len(right):
        return False
    return bool(left.isin(right).all() and right.isin(left).all())


def _same_weights(left: pd.Series, right: pd.Series) -> bool:
    if not left.index.equals(right.index):
        levels = list(range(left.index.nlevels))
        left, right = (
            weights.groupby(level=levels, sort=False, dropna=False, observed=True).sum()
            for weights in (left, right)
        )
        right = right.reindex(left.index)
    return bool(np.allclose(left, right, rtol=1e-9, atol=0))


def _differences(populations: Mapping[Any, Population]) -> Iterator[str]:
    (first, base), *others = (
        (name, population.counted()) for name, population in populations.items()
    )
    noun = populations[first].rows.cases.noun
    for name, counted in others:
        if not _same_labels(base.index, counted.index):
            yield (
                f"Scenario {name!r} has other {noun} than {first!r} ({len(counted):,} against "
                f"{len(base):,}, matched by label), so its change includes that of who is counted."
            )
        elif not _same_weights(base, counted):
            yield (
                f"Scenario {name!r} has other weights than {first!r}, so its change includes that "
                "of who is counted."
            )


def comparable(populations: Mapping[Any, Population]) -> tuple[dict[Any, Population], list[str]]:
    """Where scenarios have the same cases, drop from all any case that is incomplete in one.

    Also returns cautions: about the dropped cases, and about scenarios whose cases still differ.
    """
    kept, cautions = (
        {},
        [text for population in populations.values() for text in population.cautions],
    )
    for name, own in populations.items():
        alike = [
            population
            for population in populations.values()
            if _same_labels(own.labels, population.labels)
        ]
        kept[name] = own.without(np.any([_lost_in(other, own.labels) for other in alike], axis=0))
        where = ", in every scenario of the same labels" * (len(alike) > 1)
        cautions += own.describe_lost(f"a missing value in {name!r}{where}")
    return kept, list(dict.fromkeys([*cautions, *_differences(kept)]))


def _by_class(probabilities: Probabilities, weights: Array, codes: Array, n_classes: int) -> Array:
    """`class_totals` where slot j of case i holds the class ``codes[j, i]``, or -1 for none."""
    if (codes == codes[:, :1]).all():
        codes, parts = codes[:, :1], probabilities.class_totals(weights)[..., None]
    else:
        parts = (
            np.concatenate(
                [probabilities.classes[:, None], probabilities.class_jacobians()], axis=1
            )
            * weights
        )
    held = np.flatnonzero((codes >= 0) & (codes < n_classes))
    sums = coo_array((np.ones(len(held)), (codes.flat[held], held)), (n_classes, codes.size))
    sets = parts.swapaxes(1, 2).reshape(-1, codes.size, parts.shape[1])
    return np.concatenate([sums @ own for own in sets])


def weighted_totals(
    fit: Fit, estimand: Estimand, population: Population, weights: Array
) -> pd.DataFrame:
    """By the estimand's labels: the weighted sum of a probability, and then its gradient."""
    new, estimand = population.rows, replace(estimand, histories=population.histories)
    classes = new.cases.class_index(fit.spec.class_index)
    labels = estimand.labels_for(classes)
    totals = np.zeros((len(labels), 1 + fit.n_params))
    for rows in slices(new.n, fit.n_experts * fit.n_params):
        probabilities, cases = estimand.at(fit.params, *new.designs(rows)), new.cases.take(rows)
        if estimand.which == "gate":
            totals += probabilities.class_totals(weights[rows])
            continue
        slots = range(fit.model.layout.expert.n_slots(probabilities.x))
        codes = np.array([cases.classes_in(np.full(len(cases), j)) for j in slots])
        totals += _by_class(probabilities, weights[rows], codes, len(classes))
    return pd.DataFrame(totals, labels)


def _means(fit: Fit, estimand: Estimand, population: Population) -> pd.DataFrame:
    means = weighted_totals(fit, estimand, population, population.fractions())
    means[0] = means[0].clip(upper=1.0)
    return means


def average_prediction(
    fit: Fit, given: NewData, which: Any, agg_weights: Any, history: Any
) -> Predicted:
    estimand = Estimand.named(fit.model, which)
    past = read_history(fit.model, history)
    population = read_population(fit, given, estimand.part, agg_weights, past)
    means = _means(fit, estimand, population)
    if cautions := [*population.cautions, *population.describe_lost("a missing value")]:
        warn(" ".join(cautions), AverageWarning)
    estimates = means.to_numpy()[None]
    parts = estimates[..., 0], standard_errors(fit, estimates)
    predicted, se = (pd.DataFrame(part, ["average"], means.index, copy=True) for part in parts)
    return Predicted(predicted, se, swings(fit, estimates))


def compare_scenarios(
    fit: Fit,
    scenarios: Mapping[Any, NewData],
    which: Any,
    agg_weights: Any,
    history: Any,
    alpha: float,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of shares and changes, and the cautions that were given with it."""
    estimand, populations = Estimand.named(fit.model, which), {}
    past = read_history(fit.model, history)
    for name, given in scenarios.items():
        try:
            populations[name] = read_population(fit, given, estimand.part, agg_weights, past)
            populations[name].fractions()
        except InputError as error:
            raise type(error)(f"In scenario {name!r}: {error}") from None
    populations, cautions = comparable(populations)
    found = [_means(fit, estimand, population) for population in populations.values()]

    # A class that a scenario does not offer has a share of exactly 0 there.
    first, *others = (table.index.unique(-1) for table in found)
    labels = estimand.labels_for(first.append(others).unique())
    means = np.array([table.reindex(labels, fill_value=0.0).to_numpy() for table in found])
    index = crossed(label_index(scenarios, "scenario"), labels)
    frame = interval_frame(fit, means, "share", index, alpha, estimand.n_sets)
    changes = interval_frame(fit, means - means[0], "change", index, alpha)
    frame[["change", "change_se", "change_lower", "change_upper"]] = changes.to_numpy()
    if cautions:
        warn(" ".join(cautions), AverageWarning)
    return frame, cautions
