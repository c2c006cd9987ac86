"""The search's single-precision pass, against the exact one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from moestat._likelihood.basis import Basis
from moestat._likelihood.experts import Multinomial
from moestat._likelihood.single_precision import _InCoefficients, _InData, _Subtracted
from moestat._optimize.batched_lbfgs import BatchedObjective
from moestat._optimize.objective import Objective, Ridge
from tests.likelihood.test_conditional import DENSE
from tests.support import cases

SAMPLES = cases().map(lambda case: (case.model._plain.data.sample, case.k)) | DENSE.map(
    lambda case: (case.sample, case.objective.layout.n_experts)
)


@given(SAMPLES, st.integers(1, 4))
def test_each_lane_has_the_exact_value_and_gradient_to_five_digits(sized, lanes):
    objective = Objective(*sized, Ridge(0.7))
    thetas = np.random.default_rng(lanes).normal(0, 0.7, (lanes, objective.layout.size))
    values, gradients = BatchedObjective(objective, lanes).at(thetas)
    exact = [objective.at(theta) for theta in thetas]
    assert_allclose(values, [point.value for point in exact], rtol=1e-5)
    assert_allclose(gradients, [point.gradient for point in exact], atol=1e-3)


@given(SAMPLES, st.sampled_from([8, 40, 500]))
def test_far_out_the_value_is_not_raised_by_clipping(sized, spread):
    objective = Objective(*sized, Ridge(1e-6))
    thetas = np.random.default_rng(0).normal(0, spread, (2, objective.layout.size))
    values, gradients = BatchedObjective(objective, 2).at(thetas)
    exact = [objective.at(theta) for theta in thetas]
    assert_allclose(values, [point.value for point in exact], rtol=1e-5, atol=1e-4)
    assert_allclose(gradients, [point.gradient for point in exact], rtol=1e-3, atol=2e-2)


@pytest.mark.parametrize("form", [_Subtracted, _InData, _InCoefficients])
@pytest.mark.parametrize("rows_first", [False, True])
def test_every_form_of_contrasts_matches_the_definition(form, rows_first):
    rng = np.random.default_rng(0)
    x, codes = rng.normal(size=(2, 7)), np.array([0, 0, 1, 1, 1, 3, 3])
    tables = rng.normal(size=(5, 4, 2))
    tables[:, 0] = 0
    others = np.array([[1, 2, 3], [0, 2, 3], [1, 0, 3], [1, 2, 0]])[codes].T
    utilities = (tables @ x).swapaxes(0, 1)
    expected = np.take_along_axis(utilities, others[:, None], 0) - np.choose(codes, utilities)

    contrasts = form(Multinomial(4, Basis.identity(2)), x, codes)
    coefficients = tables[:, 1:].reshape(5, -1).astype("f4")
    out = np.empty((3, 7, 5), "f4").swapaxes(1, 2) if rows_first else np.empty((3, 5, 7), "f4")
    contrasts.fill(coefficients, out)
    assert_allclose(out, expected, atol=1e-5)
    # The score is the transpose of the same map.
    products = (contrasts.scores(out) * coefficients).sum(axis=1)
    assert_allclose(products, (expected**2).sum(axis=(0, 2)), rtol=1e-5)
