"""What is computed at given parameters, on fixed cases that take each route through the code."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, MixingMeasure, SGMLMoE
from tests.support import Case, jacobian, quiet

CASES = {
    "shared design": {"k": 3, "m": 3, "p": 2, "p_gate": None, "seed": 0, "weighted": True},
    "own gate": {"k": 3, "m": 2, "p": 2, "p_gate": 1, "seed": 1, "weighted": True},
    "groups": {"k": 3, "m": 3, "p": 1, "p_gate": 2, "seed": 2, "weighted": True, "grouped": True},
}


@pytest.fixture(params=CASES)
def case(request):
    return Case(**CASES[request.param])


def test_weighted_derivatives_of_three_experts(case):
    model, at = case.model, case.params
    assert_allclose(model.score(at), jacobian(model.loglike, at), atol=1e-6)
    assert_allclose(model.hessian(at), jacobian(model.score, at), atol=1e-6)


def test_shares_entropy_and_criteria_are_their_formulas(case):
    gate, experts = case.probabilities(case.params)
    own = experts[np.arange(len(case.y)), :, case.y]
    joint, counts = gate * own, case.weights
    if case.grouped:
        members = [case.groups == group for group in np.unique(case.groups)]
        own = own ** case.weights[:, None]
        joint = np.array([gate[rows][0] * own[rows].prod(axis=0) for rows in members])
        counts = np.ones(len(members))
    tau = joint / joint.sum(axis=1, keepdims=True)
    llf, entropy = counts @ np.log(joint.sum(axis=1)), -counts @ (tau * np.log(tau)).sum(axis=1)
    size, n = len(case.params), counts.sum()
    totals = np.bincount(case.y, case.weights)
    expected = {
        "llf": llf,
        "llnull": totals @ np.log(totals / totals.sum()),
        "responsibilities": tau,
        "shares": counts @ tau / n,
        "entropy": entropy,
        "aic": 2 * size - 2 * llf,
        "bic": np.log(n) * size - 2 * llf,
        "icl": np.log(n) * size - 2 * llf + 2 * entropy,
    }
    with quiet():
        res = case.model.fit(case.params, alpha=1, maxiter=0)
    for name, value in expected.items():
        assert_allclose(getattr(res, name), value, err_msg=name)


@pytest.mark.parametrize("scale", [1.0, 1e-3])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_far_row_neither_overflows_nor_underflows(sign, scale):
    # The far row's logit is +-1000, though the whitened coefficients are small.
    x = np.append(np.linspace(-1, 1, 1999), 1000)
    y = np.append(np.arange(1999) % 2, sign < 0).astype(int)
    model = SGMLMoE(y, np.column_stack([np.ones(2000), x * scale]), 1)
    expected = -np.logaddexp(0, (1 - 2 * y) * sign * x)
    assert_allclose(model.loglikeobs([0, sign / scale]), expected, rtol=1e-9)


def test_the_ridge_standardises_by_all_rows_of_a_long_design():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.exponential(3, 9000)), rng.integers(2, size=9000)
    model, at = SGMLMoE(y, np.column_stack([np.ones(9000), x]), 1), np.array([0.5, -0.2])
    with quiet():
        res = model.fit(at, alpha=8, maxiter=0)
    # Centred over two classes, a coefficient b becomes -b/2 and b/2.
    squares = ((at[0] + at[1] * x.mean()) ** 2 + (at[1] * x.std()) ** 2) / 2
    assert res.llf - res.mle_retvals["history"][0] == pytest.approx(8 / 2 * squares)


def test_a_measure_stands_for_its_parameters(case):
    measure = MixingMeasure(*case.unpack(case.params))
    assert_allclose(case.model.loglike(measure), case.loglikeobs(case.params).sum())
    with quiet():
        fitted = case.model.fit(measure, alpha=1, maxiter=0).mixing_measure
    assert_allclose(fitted.gate, measure.gate)
    assert_allclose(fitted.experts, measure.experts)


def test_new_rows_take_their_gate_columns_and_groups():
    case = Case(**CASES["groups"] | {"weighted": False})
    predict = partial(case.model.predict, case.params, case.x, exog_gate=case.z)
    gate, experts = case.probabilities(case.params)
    assert_allclose(predict(), np.einsum("nk,nkm->nm", gate, experts))
    own = experts[np.arange(len(case.y)), :, case.y]
    joint = gate * [own[case.groups == group].prod(axis=0) for group in case.groups]
    posterior = predict("posterior", endog=case.y, groups=case.groups)
    assert_allclose(posterior, joint / joint.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("scale", [0.1, 3.0])
def test_scaled_dsc_divides_by_the_tallest_height_however_low(scale):
    case = Case(**CASES["own gate"], scale=scale)
    with quiet():
        path = case.model.fit(case.params, alpha=1, maxiter=0).dsc_path(weight=2)
    height, llf = path["height"], path["mean_llf"]
    assert_allclose(path["dsc"], -(height + 2 * llf))
    assert_allclose(path["dsc_scaled"], -(height / height.max() + 2 * llf / abs(llf[3])))


def test_one_expert_with_many_columns_has_the_information_of_a_logit():
    case = Case(k=1, m=3, p=6, p_gate=None, seed=0, weighted=True)
    assert_allclose(
        case.model.hessian(case.params), jacobian(case.model.score, case.params), rtol=1e-5
    )


def test_a_column_that_is_never_positive_is_an_ordinary_one():
    x, y = np.array([0, -1, -2, -3.0]), np.array([0, 1, 1, 0])
    model = SGMLMoE(y, np.column_stack([np.ones(4), x]), 1)
    assert_allclose(model.loglikeobs([0, 1]), y * x - np.logaddexp(0, x))


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-8), (0, 1e8), (1e9, 1)])
def test_columns_are_independent_whatever_their_units_and_origin(shift, scale):
    # The first row alone tells the two columns apart.
    columns = np.column_stack([np.arange(8.0), [3, 1, 2, 3, 4, 5, 6, 7]])
    y = np.arange(8) % 2
    model = SGMLMoE(y, np.column_stack([np.ones(8), shift + scale * columns]), 1)
    logits = columns[:, 0] - columns[:, 1]
    expected = y * logits - np.logaddexp(0, logits)
    assert_allclose(model.loglikeobs([0, 1 / scale, -1 / scale]), expected, atol=1e-5)
    collinear = np.column_stack([np.ones(7), shift + scale * columns[1:] * [1, 2]])
    with pytest.raises(InputError):
        SGMLMoE(y[1:], collinear, 1)
