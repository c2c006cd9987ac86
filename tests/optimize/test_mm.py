import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from moestat._optimize.mm import Surrogate
from moestat._optimize.objective import Objective, Ridge
from tests.support import cases, quiet

ALPHAS = st.sampled_from([0.0, 0.1, 5.0])


def by_the_book(case):
    """The paper's dense curvature B and the score, summed row by row."""

    def bound(q):
        return 0.75 * np.eye(q) - np.ones((q, q)) / (2 * max(q, 1))

    gate, experts = case.probabilities(case.params)
    tau = gate * experts[np.arange(len(case.y)), :, case.y]
    tau /= tau.sum(axis=1, keepdims=True)
    curvature, score = 0, 0
    for n, (x, z, weight) in enumerate(zip(case.x, case.z, case.weights, strict=True)):
        blocks = [t * np.kron(bound(case.m - 1), np.outer(x, x)) for t in tau[n]]
        curvature += weight * block_diag(np.kron(bound(case.k - 1), np.outer(z, z)), *blocks)
        errors = np.delete(np.eye(case.m)[case.y[n]] - experts[n], case.reference, axis=1)
        parts = [np.kron((tau[n] - gate[n])[1:], z), np.kron((tau[n, :, None] * errors).ravel(), x)]
        score += weight * np.concatenate(parts)
    return curvature, score


@given(cases(grouped=False), ALPHAS)
def test_one_plain_step_is_the_papers(case, alpha):
    curvature, score = by_the_book(case)
    size = len(case.params)
    # The penalty is a quadratic form, so its values at sums of two axes give its Hessian.
    axes, sums = np.eye(size), np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        sums[i, j] = sums[j, i] = case.penalty(axes[i] + axes[j], alpha)
    ridge = sums - np.add.outer(sums.diagonal(), sums.diagonal()) / 4
    expected = case.params + np.linalg.solve(curvature + ridge, score - ridge @ case.params)
    with quiet():
        res = case.model.fit(case.params, accelerate=False, alpha=alpha, maxiter=1)
    assert_allclose(res.params, expected, rtol=1e-7, atol=1e-8)
    assert res.mle_retvals["iterations"] == 1


@given(cases(), ALPHAS, st.booleans(), st.sampled_from([1e-3, 0.3, 10.0]))
def test_the_surrogate_touches_and_minorises_the_objective(case, alpha, tight, distance):
    model = case.model
    objective = Objective(model._plain.data.sample, case.k, Ridge(alpha))
    surrogate = Surrogate(objective, None if tight else case.reference)
    point, blocks = surrogate.at(model._plain.read_params(case.params).theta)
    truth = case.loglikeobs(case.params).sum() - case.penalty(case.params, alpha)
    assert_allclose(point.value, truth, rtol=1e-10)

    curvature, step = surrogate.curvature(blocks), surrogate.step(point.gradient, blocks)
    assert_allclose(curvature @ step, point.gradient, atol=1e-7)
    assert surrogate.guaranteed_gain(point.gradient) <= step @ point.gradient / 2 + 1e-9
    for move in [step, *np.random.default_rng(0).normal(0, distance, (5, len(step)))]:
        below = point.value + point.gradient @ move - move @ curvature @ move / 2
        assert objective.at(point.theta + move).value >= below - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"method": "em"}])
@given(case=cases(scale=2.0), alpha=ALPHAS)
def test_the_history_never_falls(options, case, alpha):
    with quiet():
        res = case.model.fit(case.params, alpha=alpha, maxiter=8 if options else 60, **options)
    history = res.mle_retvals["history"]
    ends = [
        case.loglikeobs(p).sum() - case.penalty(p, alpha) for p in (case.params, res.params.values)
    ]
    assert_allclose(history[[0, -1]], ends, rtol=1e-7)
    assert (np.diff(history) >= -1e-10).all()
    assert len(history) == res.mle_retvals["iterations"] + 1


def test_plain_mm_stops_by_the_papers_rule(res):
    plain = res.model.fit(0.5 * res.params, accelerate=False, alpha=0, tol=0.01)
    gains = np.diff(plain.mle_retvals["history"])
    assert plain.mle_retvals["converged"]
    assert gains[-1] <= 0.01 < gains[:-1].min()
    assert "short of the maximum" in " ".join(plain.summary().notes)


def test_an_em_step_is_a_set_of_weighted_logits(res, data):
    model, start = res.model, 0.5 * res.params
    with quiet():
        stepped = model.fit(start, method="em", alpha=0, maxiter=1)
    tau = model.predict(start, which="posterior").to_numpy()
    onehot = np.eye(3)[model.endog]
    gate = stepped.predict(which="gate").to_numpy()
    assert_allclose(model.exog_gate.T @ (tau - gate), 0, atol=1e-4)
    for k in range(2):
        fitted = stepped.predict(which="expert")[f"expert{k + 1}"].to_numpy()
        assert_allclose(model.exog.T @ (tau[:, [k]] * (onehot - fitted)), 0, atol=1e-4)
