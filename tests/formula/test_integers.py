"""Integer columns behave as integers in a formula, but never wrap around."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from moestat._data.columns import factorize
from tests.support.frames import model, people

SCORES = np.array([0.0, 1.5, 0.2, 7.0, 3.0])


def digits(values):
    return values.astype(str).str.len()


def fifth(values):
    return values**5 / 1e28


def log_fifth(values):
    return np.log(values**5)


def size(values):
    return np.where(values**5 > 5e5**5, "large", "small")


@pytest.mark.parametrize(
    "terms",
    [
        "I(a & b) + I(a | b)",
        "I(a ^ b) + I(a ^ 1)",
        "np.right_shift(k, 1) + I(~a)",
        "I((x > 0) & k)",
        "C(a.astype(str), Treatment('1'))",
        "I(k.astype(str) == '2')",
        "I(k.map(str) == '2')",
        "I(a.astype(str) + b.astype(str))",
        "k.map('{:02d}'.format)",
        "I(age // 10) + I(age % 7)",
        "C(age // 30)",
        "I(SCORES[k])",
        "digits(age * k)",
        "np.gcd(age, k)",
        "I(pay**3 % 7)",
        "bs(age, df=4) + center(k * a)",
    ],
)
def test_designs_are_patsys_however_the_new_rows_are_stored(terms):
    data = people()
    expected = patsy.dmatrix(terms, data)
    built = model(terms, data)
    assert built.exog_names == expected.design_info.column_names
    assert_allclose(built.exog, expected, atol=1e-12)
    res = pickle.loads(pickle.dumps(built.fit(alpha=1)))
    floats = data.astype(dict.fromkeys(["a", "b", "k", "age", "pay"], float))
    for new in (data, floats, data.convert_dtypes()):
        assert_allclose(res.predict(new[:5]), res.predict()[:5])


@pytest.mark.parametrize(
    "term",
    [
        "I(pay**5)",
        "I(pay**3)",
        "I(pay * pay * pay * pay)",
        "I(age**-1)",
        "I(2**age)",
        "np.power(pay, 4)",
        "pay.pow(4)",
        "np.prod([pay, pay, pay, pay], axis=0)",
        "np.reciprocal(age)",
        "I(pay**4 > 1e23)",
        "center(pay**4)",
        "fifth(pay)",
        "log_fifth(pay)",
        "size(pay)",
        "I(k - age)",
        "I(age * age)",
    ],
)
def test_nothing_overflows(term):
    data = people().astype({"age": "int8", "k": "uint8", "pay": "uint32"})
    floats = data.astype(dict.fromkeys(["k", "age", "pay"], float))
    assert_allclose(model(term, data).exog, patsy.dmatrix(term, floats), rtol=1e-9)


def test_bits_and_large_powers_in_one_term():
    data = people()
    expected = np.log1p((data.a & data.b) * data.pay.astype(float) ** 5)
    assert_allclose(model("np.log1p((a & b) * pay**5)").exog[:, 1], expected)


def test_new_rows_may_be_fractions_or_overflow():
    res = model("I(age**6 / 1e12)").fit()
    ages = np.array([40.5, 2000.0])
    logits = res.params.iloc[0] + 1e-7 * ages**6 / 1e12
    params = [res.params.iloc[0], 1e-7]
    for age, logit in zip([40.5, 2000], logits, strict=True):
        assert_allclose(res.model.predict(params, {"age": [age]})[1], 1 / (1 + np.exp(-logit)))


def test_floats_stay_floats_when_new_rows_are_integers():
    res = model("I(k.astype(str) == '2.0')", people().astype({"k": float})).fit()
    assert_allclose(res.predict(people()), res.predict())


def test_integers_past_the_precision_of_floats_are_numbers():
    data = people().assign(time=lambda d: d.pay * 10**12)
    assert_allclose(model("time + np.log(time)", data).exog[:, 2], np.log(data.time))


def test_simulated_rows_can_be_refitted():
    res = model("I(a & b)").fit()
    assert_allclose(model("I(a & b)", res.simulate(rng=0)).exog, res.model.exog)


def test_gaps_do_not_change_the_labels():
    data = people().astype({"k": "Int64"})
    data.loc[:9, "k"] = pd.NA
    assert model("k.fillna(0).astype(str)", data).exog_names[1].endswith("[T.1]")
    assert model("k.astype(str)", data).exog_names[1].endswith("[T.2]")


@pytest.mark.parametrize(
    "values",
    [
        np.array([127, -128, 5] * 30, dtype=np.int8),
        np.array([2**53 + 1, 2**53, 2**53 + 1]),
        np.array([3.0, -1.0, 3.0, 0.0]),
        np.array([3.0, 2.5, 3.0]),
        np.array([3.0, np.nan, 2.0]),
        np.array([np.inf, np.inf]),
        np.array([10**9, 1]),
    ],
)
def test_numbers_are_coded_as_pandas_codes_them(values):
    codes, labels = factorize(values)
    expected, uniques = pd.factorize(values, sort=True)
    assert (codes.tolist(), list(labels)) == (expected.tolist(), uniques.tolist())
