"""Random responses from a model, and resampled data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from moestat._likelihood.layout import Params
from moestat._likelihood.outcomes import Observations, OneChoice, Outcomes, SeveralChoices
from moestat._likelihood.predict import predict
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._utils.limits import check_memory
from moestat._utils.typing import Array


class Drawn(NamedTuple):
    """New outcomes of some cases, and how often each occurred if the cases had repeats."""

    cases: Array
    outcomes: Outcomes
    repeats: Array | None


def draw_categories(probabilities: Array, rng: np.random.Generator) -> Array:
    """One draw from each column of (options, n) probabilities."""
    edges = probabilities.cumsum(axis=0)
    return (rng.random(probabilities.shape[1]) * edges[-1] >= edges[:-1]).sum(axis=0)


def _draw_classes(sample: Sample, params: Params, rng: np.random.Generator) -> Drawn:
    """Draw classes. A row of weight w is listed once for each class that its draws fall in."""
    z, rows = sample.to_rows(sample.z), np.arange(sample.n_rows)
    if sample.offsets is None:
        probabilities = predict(params, z, sample.x)
    else:
        prior = predict(params, sample.z, sample.x, "gate")
        chosen = sample.to_rows(draw_categories(prior, rng))
        probabilities = predict(params, z, sample.x, "experts")[chosen, :, rows].T
    if sample.repeats is None:
        return Drawn(rows, OneChoice(draw_categories(probabilities, rng)), None)
    shares = (probabilities / probabilities.sum(axis=0)).T
    counts = rng.multinomial(sample.repeats.astype(np.int64), shares)
    rows, codes = np.nonzero(counts)
    return Drawn(rows, OneChoice(codes), counts[rows, codes].astype(float))


def draw_responses(observed: Observations, params: Params, rng: np.random.Generator) -> Drawn:
    """New outcomes for the cases. A group draws one expert for all its cases."""
    sample, outcomes = observed.by_case, observed.outcomes
    if not isinstance(outcomes, SeveralChoices):
        return _draw_classes(sample, params, rng)
    cases, repeats = np.arange(sample.n_rows), None
    if sample.repeats is not None:  # each copy of a case is drawn, and listed, by itself
        bytes_per_row = 8 * (len(sample.x) + params.n_experts * sample.n_classes)
        repeats = np.ones(
            check_memory("the sum of freq_weights", round(sample.row_total), bytes_per_row)
        )
        cases = cases.repeat(sample.repeats.astype(np.int64))
    prior = predict(params, sample.z, sample.x[:, : sample.n_units], "gate")
    if sample.offsets is None:
        chosen = draw_categories(prior[:, cases], rng)
    else:
        chosen = sample.to_rows(draw_categories(prior, rng))[cases]
    utilities = np.zeros((sample.n_classes, len(cases)))
    utilities[1:] = sample.expert.logits(params.split()[1], sample.x)[chosen, :, cases].T
    utilities[~observed.offered[:, cases]] = -np.inf
    return Drawn(cases, outcomes.take(cases).redrawn(utilities, rng), repeats)


def parametric(observed: Observations, params: Params, rng: np.random.Generator) -> Sample:
    sample, (rows, outcomes, weights) = observed.by_case, draw_responses(observed, params, rng)
    if weights is None:
        weights = sample.weights
    elif sample.offsets is None:
        sample = sample.take(rows)
    else:
        offsets = np.searchsorted(rows, np.asarray(sample.offsets))
        sample = replace(sample, x=sample.x[:, rows], offsets=offsets)
    codes = outcomes.slots.astype(sample.codes.dtype)
    return Observations(replace(sample, codes=codes, weights=weights), outcomes).sample


def resampled(sample: Sample, rng: np.random.Generator) -> Sample:
    """A sample of the same size, of observations or whole groups, drawn with replacement."""
    if sample.sampled or (sample.offsets is not None and sample.unit_weights is None):
        return sample.take(rng.integers(sample.n_units, size=sample.n_units))
    weights = weigh(np.ones(sample.n_units), sample.unit_weights)
    times = rng.multinomial(round(sample.unit_total), weights / weights.sum())
    units = np.flatnonzero(times)
    some = sample.take(units)
    return replace(some, weights=weigh(some.to_rows(times[units].astype(float)), some.counts))


def resampled_clusters(sample: Sample, clusters: Array, rng: np.random.Generator) -> Sample:
    """Resample whole clusters with replacement. ``clusters`` codes the units."""
    count = clusters.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)[clusters]
    if sample.offsets is not None:  # each copy of a group draws its own expert
        return sample.take(np.repeat(np.arange(sample.n_units), times))
    rows = np.flatnonzero(times)
    weights = times.astype(float) if sample.weights is None else times * sample.weights
    return replace(sample.take(rows), weights=weights[rows])
