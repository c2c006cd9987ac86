"""Mean probabilities over a population, and their changes between scenarios.

The errors are those of the estimates: the cases and their weights are taken as given.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from moestat._data.names import crossed, label_index
from moestat._fitting.fit import Fit
from moestat._inference.delta import interval_frame, standard_errors, swings
from moestat._inference.estimands import Estimand
from moestat._inference.history import read_history
from moestat._inference.populations import Population, comparable, read_population
from moestat._inference.prediction import Predicted
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.row_blocks import slices
from moestat._model.new_data import NewData
from moestat._utils.errors import AverageWarning, InputError, warn
from moestat._utils.typing import Array


def _by_class(each: Probabilities, weights: Array, codes: Array, n_classes: int) -> Array:
    """`class_totals` where slot j of case i holds the class ``codes[j, i]``, or -1 for none."""
    if (codes == codes[:, :1]).all():
        codes, parts = codes[:, :1], each.class_totals(weights)[..., None]
    else:
        parts = np.concatenate([each.classes[:, None], each.class_jacobians()], axis=1) * weights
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
        each, cases = estimand.at(fit.params, *new.designs(rows)), new.cases.take(rows)
        if estimand.which == "gate":
            totals += each.class_totals(weights[rows])
            continue
        slots = range(fit.model.layout.expert.n_slots(each.x))
        codes = np.array([cases.classes_in(np.full(len(cases), j)) for j in slots])
        totals += _by_class(each, weights[rows], codes, len(classes))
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
    found = [_means(fit, estimand, each) for each in populations.values()]

    # A class that a scenario does not offer has a share of exactly 0 there.
    first, *others = (each.index.unique(-1) for each in found)
    labels = estimand.labels_for(first.append(others).unique())
    means = np.array([each.reindex(labels, fill_value=0.0).to_numpy() for each in found])
    index = crossed(label_index(scenarios, "scenario"), labels)
    frame = interval_frame(fit, means, "share", index, alpha, estimand.n_sets)
    changes = interval_frame(fit, means - means[0], "change", index, alpha)
    frame[["change", "change_se", "change_lower", "change_upper"]] = changes.to_numpy()
    if cautions:
        warn(" ".join(cautions), AverageWarning)
    return frame, cautions
