from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from moestat._likelihood.layout import Ties
from moestat._optimize.objective import Objective, Ridge
from tests.support import Case, jacobian


@pytest.fixture
def objective():
    case = Case(k=3, m=3, p=2, p_gate=1, seed=0, grouped=True)
    ties = Ties(reference=1, shared=(0, 4), common={4: -0.5}, fixed={1: 0.25, 12: 2.0}, n_experts=3)
    return Objective(replace(case.model._plain.data.sample, ties=ties), 3, Ridge(0.7))


def test_every_free_vector_keeps_the_ties(objective):
    layout = objective.layout
    assert (layout.full_size, layout.size, layout.exchangeable) == (22, 15, False)
    params = objective.params(np.random.default_rng(0).normal(size=15))
    gate, experts = params.split()
    experts = layout.expert.to_user(1)(experts)
    assert_allclose(layout.gate.to_user(0)(gate.ravel())[1], 0.25)
    assert_allclose(experts[:, 0], experts[0, 0])
    assert_allclose([*experts[:, 4], experts[1, 2]], [-0.5, -0.5, -0.5, 2.0])
    assert_allclose(layout.pack(*params.unpack()).theta, params.theta)


def test_the_tied_objective_has_its_derivatives(objective):
    theta = np.random.default_rng(0).normal(size=15)
    slope = jacobian(lambda at: objective.at(at).value, theta)
    assert_allclose(objective.at(theta).gradient, slope, atol=1e-6)
    curve = jacobian(lambda at: objective.at(at).gradient, theta)
    assert_allclose(objective.information(theta), -curve, atol=1e-6)


def test_the_penalty_is_the_full_one_less_its_least_value(objective):
    layout, zero = objective.layout, np.zeros(15)
    form = objective.penalty.hessian(layout)

    def gap(theta):
        full = layout.expand(theta)
        return full @ form @ full / 2 + objective.penalise(theta, 0.0, zero).value

    assert_allclose([gap(each) for each in np.eye(15)], gap(zero))
