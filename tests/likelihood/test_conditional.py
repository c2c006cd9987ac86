"""Conditional-logit experts on arrays, against a dense design built by the book."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

from moestat._likelihood.basis import Basis
from moestat._likelihood.conditional import ConditionalLogit
from moestat._likelihood.layout import Ties
from moestat._likelihood.passes import unit_scores
from moestat._likelihood.predict import Probabilities
from moestat._likelihood.sample import Sample
from moestat._optimize.mm import Surrogate, plain_mm
from moestat._optimize.objective import NO_PENALTY, Objective
from tests.support import jacobian

N = 24


class Dense:
    """Random cases. ``design`` is (case, slot, coefficient)."""

    def __init__(self, k, m, widths, seed, grouped, weights, tied):
        rng, (a, p, s) = np.random.default_rng(seed), widths
        codes = rng.integers(m, size=N)
        self.offered = (rng.random((N, m)) < 0.7) | (codes[:, None] == np.arange(m))
        generic, specific = (rng.normal(size=(N, m, w)) * self.offered[..., None] for w in (a, s))
        generic[:, 0] = 0
        own, eye = rng.normal(size=(N, p)), np.eye(m)
        self.design = np.concatenate(
            [
                generic,
                np.einsum("jl,np->njlp", eye[:, 1:], own).reshape(N, m, -1),
                np.einsum("jl,njs->njls", eye, specific).reshape(N, m, -1),
            ],
            axis=2,
        )
        parts = own, generic[:, 1:].reshape(N, -1), specific.reshape(N, -1), self.offered
        bases = Basis.identity(p), Basis.identity(a)
        self.offsets = np.arange(0, N + 1, 3 if grouped else 1)
        values = rng.uniform(0.5, 2, N)
        if weights == "sampling":
            values = values[self.offsets[:-1]].repeat(np.diff(self.offsets))
        self.weights = values if weights else np.ones(N)
        self.repeats = grouped and weights == "frequency"
        self.sample = Sample(
            x=np.hstack(parts).T.copy(),
            z=np.vstack([np.ones(N), rng.normal(size=N)])[:, self.offsets[:-1]],
            codes=codes,
            expert=ConditionalLogit(m, 0, *bases, np.zeros((m, s)), np.ones(s)),
            gate_basis=Basis.identity(2),
            weights=values if weights else None,
            offsets=self.offsets if grouped else None,
            ties=Ties(0, (0,), {}, {2 * k - 1: 0.3}, k) if tied else None,
            sampled=weights == "sampling",
        )
        self.objective = Objective(self.sample, k, NO_PENALTY)
        self.theta = rng.normal(size=self.objective.layout.size)

    def loglike(self, theta):
        gate, experts = self.objective.params(theta).unpack()
        logs = log_softmax(np.where(self.offered[..., None], self.design @ experts.T, -np.inf), 1)
        chosen = logs[np.arange(N), self.sample.codes]
        powers = self.weights[:, None] if self.repeats else 1
        joint = np.add.reduceat(chosen * powers, self.offsets[:-1])
        units = logsumexp(joint + log_softmax(gate @ self.sample.z, 0).T, axis=1)
        return units.sum() if self.repeats else units @ self.weights[self.offsets[:-1]]


DENSE = st.builds(
    Dense,
    k=st.integers(1, 3),
    m=st.integers(2, 4),
    widths=st.sampled_from([(3, 0, 0), (0, 3, 0), (0, 0, 2), (2, 1, 0), (1, 2, 2)]),
    seed=st.integers(0, 10**6),
    grouped=st.booleans(),
    weights=st.sampled_from([None, "frequency", "sampling"]),
    tied=st.booleans(),
)


@given(DENSE, st.sampled_from([1.0, 500.0]))
def test_the_likelihood_is_the_textbooks(case, scale):
    theta = scale * case.theta
    assert_allclose(case.objective.at(theta).value, case.loglike(theta), rtol=1e-10)


@given(DENSE)
def test_derivatives_match_finite_differences(case):
    objective, theta = case.objective, case.theta
    score = objective.at(theta).gradient
    assert_allclose(score, jacobian(case.loglike, theta), atol=1e-6)
    curve = jacobian(lambda at: objective.at(at).gradient, theta)
    assert_allclose(objective.information(theta), -curve, atol=1e-6)
    ((block, scores),) = unit_scores(case.sample, objective.params(theta))
    assert_allclose(
        np.sum(scores * (1 if block.unit_weights is None else block.unit_weights), 1), score
    )


@given(DENSE)
def test_probabilities_have_their_jacobians(case):
    def at(theta):
        sample = case.sample
        return Probabilities(case.objective.params(theta), sample.to_rows(sample.z), sample.x)

    assert ((at(case.theta).classes > 0) == case.offered.T).all()
    expected = jacobian(lambda theta: at(theta).classes, case.theta)
    assert_allclose(at(case.theta).class_jacobians().swapaxes(1, 2), expected, atol=1e-7)


@given(DENSE)
def test_the_bound_is_boehnings_over_what_is_on_offer(case):
    expected = 0
    for rows, offered, weight in zip(case.design, case.offered, case.weights, strict=True):
        expected += weight * rows[offered].T @ (rows[offered] - rows[offered].mean(axis=0)) / 2
    assert_allclose(case.sample.expert_grams[0], expected, atol=1e-10)


@given(DENSE, st.sampled_from([1e-3, 0.3, 10.0]))
def test_the_surrogate_minorises_and_plain_mm_climbs(case, distance):
    surrogate = Surrogate(case.objective)
    point, blocks = surrogate.at(case.theta)
    curvature = surrogate.curvature(blocks)
    for move in np.random.default_rng(0).normal(0, distance, (5, len(case.theta))):
        below = point.value + point.gradient @ move - move @ curvature @ move / 2
        assert case.loglike(case.theta + move) >= below - 1e-9
    assert (np.diff(plain_mm(case.objective, case.theta, 5, 0.0).history) > 0).all()
