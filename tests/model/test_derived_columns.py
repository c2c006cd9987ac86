"""Covariates drawn for a measure whose columns are made from one another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, MixingMeasure, SGMLMoE, simulate
from tests.support import survey


def measure_of(formula, **options):
    return SGMLMoE.from_formula(formula, survey(300), 1, **options).fit().mixing_measure


def test_powers_and_products_are_computed():
    data = simulate(measure_of("y ~ x * Q('w')", degree=2), 50)
    x, w = data["x"], data["Q('w')"]
    expected = {"x:Q('w')": x * w, "x^2": x**2, "Q('w')^2": w**2, "(x:Q('w'))^2": (x * w) ** 2}
    assert set(data) == {"x", "Q('w')", "y", *expected}
    for name, values in expected.items():
        assert_allclose(data[name], values)
    data = simulate(measure_of("y ~ I(x ** 3):z + x + z"), 50)
    assert_allclose(data["I(x ** 3):z"], data["x"] ** 3 * data["z"])


def test_the_default_rows_of_total_variation_have_true_squares():
    """With a logit of -50 x^2 the second class is rare, but not if x^2 could be negative."""
    columns = {"gate_columns": ["Intercept"], "expert_columns": ["Intercept", "x1", "x1^2"]}
    steep, never = (
        MixingMeasure([[0]], [[[0, 0, 0], b]], **columns) for b in ([0, 0, -50], [-99, 0, 0])
    )
    x = np.random.default_rng(0).normal(size=10**5)
    expected = np.mean(np.exp(-np.logaddexp(0, 50 * x**2)))
    assert steep.total_variation(never) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    "terms", ["w + np.log(w)", "bs(x, df=3)", "g", "x + x:z", "I(x**2) + I(x**3)"]
)
def test_columns_that_cannot_be_computed_are_refused(terms):
    with pytest.raises(InputError, match=r"come from one variable.*exog="):
        simulate(measure_of(f"y ~ {terms}"), 10)


@pytest.mark.parametrize(
    "names", [["Q1: age", "Q1: sex"], ["cost (a)", "time (a)"], ["np.log(a)", "np.log(b)"]]
)
def test_other_columns_are_drawn_as_they_were(names):
    measure = MixingMeasure([[0]], np.ones((1, 2, 3)), expert_columns=["Intercept", *names])
    assert_allclose(
        simulate(measure, 5, rng=3)[names], np.random.default_rng(3).normal(size=(5, 2))
    )
