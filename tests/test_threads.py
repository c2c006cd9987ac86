"""BLAS is held to one thread during a call, and the caller's setting comes back after it."""

import pytest
from threadpoolctl import ThreadpoolController

from moestat import InputError, SGMLMoE


@pytest.fixture
def threads():
    """Allow BLAS two threads, as a setting of one could not be told from a leaked limit."""
    blas = ThreadpoolController().select(user_api="blas")

    def counts():
        return {pool["num_threads"] for pool in blas.info()}

    with blas.limit(limits=2):
        if counts() != {2}:
            pytest.skip("this BLAS cannot be set to two threads")
        yield counts


@pytest.fixture
def model(data):
    return SGMLMoE.from_formula("y ~ x", data, 1)


def test_blas_is_serial_during_a_fit_and_restored_after_it(model, threads):
    during = []
    model.fit([0, 0, 0, 0], callback=lambda _: during.extend(threads()))
    assert set(during) == {1}
    assert threads() == {2}


def test_blas_is_restored_after_an_error(model, threads):
    with pytest.raises(InputError):
        model.loglike([0.0])
    assert threads() == {2}


def test_a_nested_call_leaves_the_limit_to_the_outer_one(model, threads):
    after_inner = []

    def callback(params):
        model.loglike(params)
        after_inner.extend(threads())

    model.fit([0, 0, 0, 0], callback=callback)
    assert set(after_inner) == {1}
    assert threads() == {2}
