"""What a study of convergence needs: its samples, its starts and its metrics."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import chisquare, entropy

from moestat import (
    InputError,
    MixingMeasure,
    SGMLMoE,
    convergence_metrics,
    simulate,
    simulate_counts,
    start_near,
    voronoi_loss,
)
from tests.support import SCENARIOS, formula_of, quiet

THREE = SCENARIOS["three"]
GRID = np.random.default_rng(0).normal(size=(60, 4))


def constant_experts(weights, logits):
    return MixingMeasure([[np.log(w), 0] for w in weights], [[[0, 0], [a, 0]] for a in logits])


def test_counts_follow_the_probabilities():
    truth = MixingMeasure([[0, 0]], [[[0, 0], [0.5, 2]]], classes=["no", "yes"])
    data = simulate_counts(truth, 10**12, grid=[[-1], [0], [1]])
    assert data["x1"].tolist() == [-1, -1, 0, 0, 1, 1]
    assert data["y"].tolist() == ["no", "yes"] * 3
    assert data["count"].sum() == 10**12
    expected = expit((0.5 + 2 * data["x1"]) * np.tile([-1, 1], 3)) / 3
    assert 0.001 < chisquare(data["count"], 1e12 * expected).pvalue < 0.999


def test_the_start_copies_atoms_in_turn_and_adds_noise():
    copies = start_near(THREE, 5, noise=0)
    assert_allclose(copies.weights, np.array([1, 1, 2, 1, 1]) / 6)
    assert_allclose(copies.predict(GRID), THREE.predict(GRID))
    noise = start_near(THREE, 300, noise=0.2).experts - np.tile(THREE.experts, (100, 1, 1))
    assert noise[:, 1:].std() == pytest.approx(0.2, rel=0.05)

    choices = MixingMeasure([[0], [1]], [[1, 2], [3, 4]], expert_columns=["price", "time"])
    start = start_near(choices, 3, noise=0.01)
    assert start.expert_columns == ("price", "time")
    assert 0 < np.abs(start.experts - [[1, 2], [3, 4], [1, 2]]).min() < 0.05


def test_every_metric_by_hand():
    truth = constant_experts([0.5, 0.5], [-2, 2])
    fitted = constant_experts([0.4, 0.3, 0.3], [-2.5, 1.8, 2.6])  # the last two merge at 2.2
    data = pd.DataFrame({"x1": 0.0, "y": [0, 1], "count": [30, 70]})

    def mean_llf(chance):
        return 0.3 * np.log(1 - chance) + 0.7 * np.log(chance)

    top = 0.4 * expit(-2.5) + 0.3 * expit(1.8) + 0.3 * expit(2.6)
    merged = 0.4 * expit(-2.5) + 0.6 * expit(2.2), expit(0.32)
    loss, merged_loss = 0.2 + 0.4 * 0.5 + 0.3 * (0.04 + 0.36), 0.2 + 0.4 * 0.5 + 0.6 * 0.2
    assert convergence_metrics(fitted, truth, data) == pytest.approx(
        {
            "Voronoi loss": loss,
            "total variation": top - 0.5,
            "inverse ratio": (top - 0.5) / loss,
            "lone atoms": 0.5,
            "sharing atoms": 0.2**0.5,
            "height error": 0.24 * 4.7**2 - 4,
            "likelihood error": max(abs(mean_llf(p) + np.log(2)) for p in merged),
            "spare likelihood": mean_llf(top) + np.log(2),
            "spare height": 0.15 * 0.8**2,
            "merged loss": merged_loss,
            "merged atoms": 0.5,
            "chain growth": merged_loss / loss,
        }
    )
    shifted = constant_experts([0.5, 0.25, 0.25], [-2, 2.1, 2.1])
    assert convergence_metrics(shifted, truth, data)["chain growth"] == pytest.approx(10)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(3, 5))
def test_counts_rows_and_labels_give_the_same_metrics(seed, n_experts):
    fitted, data = start_near(THREE, n_experts, seed), simulate(THREE, 50, seed)
    found = convergence_metrics(fitted, THREE, data)
    assert found["Voronoi loss"] == pytest.approx(voronoi_loss(fitted, THREE))
    assert found["total variation"] == pytest.approx(fitted.total_variation(THREE, data))

    columns = [0, 3, 1, 4, 2]
    names = [THREE.expert_columns[j] for j in columns]
    reordered = MixingMeasure(
        fitted.gate[::-1, columns],
        fitted.experts[::-1, [2, 0, 1]][..., columns],
        classes=[2, 0, 1],
        gate_columns=names,
        expert_columns=names,
    )
    counted = pd.concat([data.assign(count=3), data.assign(y=0, count=0)]).iloc[:, ::-1]
    assert convergence_metrics(reordered, THREE, counted) == pytest.approx(found)

    swapped = convergence_metrics(THREE, reordered.dendrogram().measure(3), data)
    merged = fitted.dendrogram().measure(3)
    assert swapped == pytest.approx(convergence_metrics(THREE, merged, data))


def test_a_fit_to_a_billion_observations():
    data = simulate_counts(THREE, 10**9, grid=GRID)
    model = SGMLMoE.from_formula(formula_of(THREE), data, 4, freq_weights="count")
    with quiet():
        fit = model.fit(start_near(THREE, 4), alpha=0.01, tol=1e-4, maxiter=300)
    found = convergence_metrics(fit, THREE, data)
    assert found["total variation"] < 3e-4
    gap = fit.llf / 1e9 + entropy(THREE.predict(GRID), axis=1).mean()
    assert found["spare likelihood"] == pytest.approx(abs(gap), rel=1e-6)


def test_columns_that_simulate_renames_are_read_back():
    names = ["Intercept", "y", "count"]
    truth = MixingMeasure(
        THREE.gate[:, :3], THREE.experts[..., :3], gate_columns=names, expert_columns=names
    )
    fitted, x, z = start_near(truth, 3), GRID[:, :2], GRID[:, 2:]
    counts = simulate_counts(truth, 100, grid=x)
    assert list(counts) == ["y", "count", "y_", "count_"]
    for data, gate in (counts, None), (simulate(truth, exog=x, exog_gate=z), z):
        found = convergence_metrics(fitted, truth, data)["total variation"]
        assert found == pytest.approx(fitted.total_variation(truth, x, gate))


def test_the_truth_itself_has_no_error_and_no_ratio():
    truth = SCENARIOS["single"]
    found = convergence_metrics(truth, truth, simulate(truth, 10))
    assert found["Voronoi loss"] == found["total variation"] == 0
    assert np.isnan(found["inverse ratio"])
    assert not {"height error", "sharing atoms", "merged loss"} & set(found)


def test_bad_input():
    data, choices = simulate_counts(THREE, 100, grid=GRID), MixingMeasure([[0]], [[1, 2]])
    for call, message in [
        (lambda: simulate_counts(THREE, 0, grid=GRID), "whole number"),
        (lambda: simulate_counts(THREE, 10**30, grid=GRID), "at most"),
        (lambda: simulate_counts(THREE, 10, grid=GRID[:0]), "no rows"),
        (lambda: simulate_counts(THREE, 10, grid=GRID * np.nan), "missing values"),
        (lambda: simulate_counts(choices, 10, grid=GRID), "choice model"),
        (lambda: start_near(THREE, 2), "3 or more"),
        (lambda: start_near(THREE, 10**12), "limit"),
        (lambda: start_near(THREE, 3, noise=-1), "noise"),
        (lambda: convergence_metrics(THREE, start_near(THREE, 4), data), "at least the truth's"),
        (lambda: convergence_metrics(choices, choices, data), "choice model"),
        (lambda: convergence_metrics(THREE, THREE, GRID), "must be a frame"),
        (lambda: convergence_metrics(THREE, THREE, data.drop(columns="y")), "must be a frame"),
        (lambda: convergence_metrics(THREE, THREE, data.assign(y=7)), "truth's classes"),
        (lambda: convergence_metrics(THREE, THREE, data.assign(x1=np.nan)), "its covariates"),
        (lambda: convergence_metrics(THREE, THREE, data.assign(count=-1)), "0 or more"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
