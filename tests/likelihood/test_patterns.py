"""Passes over the distinct rows of a sample, against passes over all of them."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from moestat import SGMLMoE
from moestat._likelihood import passes, patterns, row_blocks
from moestat._optimize.batched_lbfgs import BatchedObjective
from moestat._optimize.objective import Objective, Ridge
from tests.likelihood.test_conditional import DENSE
from tests.likelihood.test_single_precision import SAMPLES
from tests.support import cases


def with_repeats(sample, seed):
    """Some units twice, and only a few distinct rows."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(rng.integers(1, 8), size=sample.n_rows)
    x, codes = sample.x[:, rows], sample.codes[rows]
    if sample.expert.available(x) is None:
        codes = sample.codes
    sample = replace(sample, x=x, z=x if sample.z is sample.x else sample.z, codes=codes)
    return sample.take(rng.integers(sample.n_units, size=2 * sample.n_units))


def tallied(sample, sparse=False):
    """A copy that has patterns, though so small a sample gains nothing by them."""
    copy = replace(sample)
    with patch.multiple(
        patterns,
        _LEAST_GAIN=1e-9,
        _SPARSE_UNIT=-1e3 if sparse else 1e3,
        may_repeat=lambda x: True,
    ):
        assert (copy.patterns.units.whole.sparse is not None) == sparse
    return copy


def plain(sample):
    copy = replace(sample)
    copy.__dict__["patterns"] = None
    return copy


def results(objective, theta):
    sample, params = objective.sample, objective.params(theta)
    return [
        passes.loglike(sample, params),
        *passes.loglike_and_score(sample, params),
        *passes.score_and_grams(sample, params),
        *passes.unit_posteriors(sample, params),
        *passes.fit_statistics(sample, params),
        objective.information(theta),
    ]


@given(SAMPLES, st.integers(0, 999), st.booleans(), st.sampled_from([0.7, 300]), st.booleans())
def test_every_exact_pass_equals_the_plain_one(sized, seed, sparse, scale, short_blocks):
    sample, k = with_repeats(sized[0], seed), sized[1]
    ours, theirs = (
        Objective(each, k, Ridge(0.7)) for each in (tallied(sample, sparse), plain(sample))
    )
    theta = np.random.default_rng(seed).normal(0, scale, ours.layout.size)
    with patch.object(row_blocks, "_LONGEST", 5 if short_blocks else 1000):
        found = results(ours, theta)
    for each, expected in zip(found, results(theirs, theta), strict=True):
        assert_allclose(each, expected, rtol=1e-10, atol=1e-10 * scale)


@given(SAMPLES, st.integers(0, 999), st.booleans(), st.integers(1, 4))
def test_each_lane_has_the_exact_value_and_gradient_to_five_digits(sized, seed, sparse, lanes):
    sample, k = with_repeats(sized[0], seed), sized[1]
    rough = BatchedObjective(Objective(tallied(sample, sparse), k, Ridge(0.7)), lanes)
    thetas = np.random.default_rng(seed).normal(0, 0.7, (lanes, rough.exact.layout.size))
    values, gradients = rough.at(thetas)
    exact = [Objective(plain(sample), k, Ridge(0.7)).at(theta) for theta in thetas]
    assert_allclose(values, [point.value for point in exact], rtol=1e-5, atol=1e-4)
    assert_allclose(gradients, [point.gradient for point in exact], atol=1e-3)
    assert all(np.isfinite(each).all() for each in rough.at(700 * thetas))


@given(DENSE, st.booleans())
def test_the_likelihood_of_choices_is_the_textbooks(case, sparse):
    value = passes.loglike(tallied(case.sample, sparse), case.objective.params(case.theta))
    assert_allclose(value, case.loglike(case.theta), rtol=1e-10)


@given(cases(grouped=True))
def test_a_model_of_repeated_rows_has_the_textbooks_likelihood(case):
    copies, n = 60, len(case.y)
    x, z, y, weights = (
        np.concatenate([a] * copies) for a in (case.x, case.z, case.y, case.weights)
    )
    groups = np.tile(case.groups, copies) + 100 * np.arange(copies).repeat(n)
    model = SGMLMoE(y, x, case.k, z, reference=case.reference, freq_weights=weights, groups=groups)
    assert len(model._plain.data.sample.patterns.units) <= 2 * 25
    expected = np.tile(case.loglikeobs(case.params), copies)
    assert_allclose(model.loglikeobs(case.params), expected, rtol=1e-10)
    assert_allclose(model.loglike(case.params), expected.sum(), rtol=1e-10)


@pytest.fixture(scope="module")
def factors():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(5000), rng.integers(2, size=(5000, 3))])
    return SGMLMoE(rng.integers(3, size=5000), x, 2)._plain.data.sample


def test_equal_rows_without_groups_are_merged_and_cost_less(factors):
    assert factors.patterns.x.shape[1] == 8
    assert len(factors.patterns.units) == 8 * 3
    ours, theirs = (
        BatchedObjective(Objective(s, 2, Ridge(1)), 8) for s in (factors, plain(factors))
    )
    assert ours.work < theirs.work / 5


def test_a_continuous_gate_without_groups_is_ruled_out_before_any_rows_are_compared(factors):
    z = np.random.default_rng(0).normal(size=factors.z.shape)
    with patch.object(patterns, "distinct_rows", side_effect=AssertionError):
        assert replace(factors, z=z).patterns is None


def test_no_tally_is_made_that_would_take_much_memory(factors):
    with patch.object(patterns, "_MOST_NUMBERS", 8 * factors.expert.size - 1):
        assert replace(factors).patterns is None


def test_threads_change_no_digit():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(20_000), rng.integers(2, size=(20_000, 3))])
    groups = np.arange(len(x)) // 10
    model = SGMLMoE(rng.integers(3, size=len(x)), x, 2, x[:, :1], groups=groups)
    objective = Objective(model._plain.data.sample, 2, Ridge(1))
    thetas, found = rng.normal(size=(8, objective.layout.size)), []
    for count in (1, 3):
        with patch.object(row_blocks, "_LONGEST", 100), threadpool_limits(count):
            rough = BatchedObjective(objective, 8)
            found.append([*rough.at(thetas), *results(objective, thetas[0])])
    assert objective.sample.patterns is not None
    assert rough.n_blocks > 8
    for first, second in zip(*found, strict=True):
        assert_array_equal(first, second)


def test_a_pickled_sample_makes_its_tally_again(factors):
    assert factors.patterns is not None
    copy = pickle.loads(pickle.dumps(factors))
    assert "patterns" not in vars(copy)
    assert_array_equal(copy.patterns.x, factors.patterns.x)


def test_continuous_rows_are_ruled_out_from_a_few_of_them():
    x = np.random.default_rng(0).normal(size=(2, 100_000))
    assert not patterns.may_repeat(x)
    assert patterns.may_repeat(np.tile(x[:, :50_000], 2))


def test_rows_that_differ_in_sign_or_in_the_last_digit_are_distinct():
    x = np.array([[1, -1, 1, np.nextafter(1, 2), 0.0, -0.0], [2, -2, 2, 2, 1, 1]])
    copies, index = patterns.distinct_rows(x)
    assert len(copies) == 4
    assert_array_equal(x[:, copies[index]], x)


def test_different_rows_with_one_hash_are_not_merged():
    x = np.array([[1.0, 2.0, 1.0]])
    with patch.object(patterns, "_hashes", lambda columns, n: np.zeros(n, np.uint64)):
        copies, index = patterns.distinct_rows(x)
    assert_array_equal(x[:, copies[index]], x)
