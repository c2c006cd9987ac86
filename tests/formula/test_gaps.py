"""A term that deals with a missing value keeps its row. Any other loses it."""

import functools
import pickle

import numpy as np
import pandas as pd  # noqa: F401 (for the formulas)
import patsy
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE
from tests.support.frames import model, people


def gappy():
    data = people().astype({"town": object})
    data.loc[:29, "x"] = data.loc[20:39, "w"] = data.loc[50:59, "town"] = np.nan
    return data


X, W, BOTH, TOWN = range(30), range(20, 40), range(20, 30), range(50, 60)


def filled(values):
    return values.fillna(0)


def filled_square(values):
    return filled(values) ** 2


def positive(values):
    return 1.0 * (values > 0)


def zero_if_unequal(value):
    return 0 if value != value else value


def far(value):
    return float(value * value > 1 and value != 0)


zeroed = functools.partial(np.nan_to_num, nan=0.0)


@pytest.mark.parametrize(
    ("terms", "lost"),
    [
        ("x.fillna(0) + x.isna()", []),
        ("Q('x').fillna(0) + pd.notnull(x)", []),
        ("np.nan_to_num(x) + np.isfinite(w)", []),
        ("np.log1p(np.abs(x)).fillna(0)", []),
        ("np.where(np.isnan(x), 0, x)", []),
        ("np.where(x.isna(), -1, x > 0)", []),
        ("np.where(x != x, 0, x)", []),
        ("np.select([x.isna(), x > 0], ['none', 'high'], 'low')", []),
        ("x.where(x.notna(), 0) + w.mask(w.isna(), 1)", []),
        ("x.replace(np.nan, 0)", []),
        ("x.apply(zero_if_unequal) + w.map(zero_if_unequal)", []),
        ("x.apply(far)", X),
        ("I(x.notna() & (x > 0)) + I(w.isna() | (w > 0))", []),
        ("I(x.fillna(0) > 0)", []),
        ("x.add(age, fill_value=0)", []),
        ("town.fillna('none')", []),
        ("C(town.fillna('none'), Treatment('p'))", []),
        ("town.str.contains('p', na=False)", []),
        ("filled(x) + filled_square(x) + zeroed(w)", []),
        ("center(x.fillna(0)) + bs(w.fillna(0), df=4)", []),
        ("x.fillna(w)", BOTH),
        ("x.combine_first(w)", BOTH),
        ("np.fmax(x, w)", BOTH),
        ("pd.concat([x, w], axis=1).mean(axis=1)", BOTH),
        ("np.where(x.isna(), w, x)", BOTH),
        ("I(x.fillna(w) > 0)", BOTH),
        ("x.fillna(0) + w", W),
        ("I(x.fillna(0) * (w > 0))", W),
        ("center(x.fillna(0)):w", W),
        ("x.fillna(0) + I(x > 0)", X),
        ("I(x.fillna(0) + (x > 0))", X),
        ("I(x > 0)", X),
        ("np.where(x > 0, 1, 0)", X),
        ("np.where(x.isna(), np.nan, x > 0)", X),
        ("np.select([x > 0, x.isna()], [1, 2], 0)", X),
        ("x.where(x > 0, 0)", X),
        ("x.between(0, 1)", X),
        ("x.gt(0).fillna(True)", X),
        ("np.digitize(x, [0])", X),
        ("positive(x)", X),
        ("I((x > 0) & (age > 50))", X),
        ("I(town == 'p')", TOWN),
        ("town.isin(['p'])", TOWN),
        ("town.astype(str)", TOWN),
        ("town.map({'p': 1, 'q': 2, 'r': 5})", TOWN),
        ("town.replace('p', 'q')", TOWN),
    ],
)
def test_which_rows_are_kept(terms, lost):
    data = gappy()
    kept = data.drop(lost)
    built = model(terms, data)
    assert built.data.row_labels.equals(kept.index)
    assert_allclose(built.exog, patsy.dmatrix(terms, kept, NA_action="raise"), atol=1e-12)
    res = built.fit(alpha=1)
    predicted = res.predict(data)
    assert_allclose(predicted.drop(lost), res.predict())
    assert predicted.loc[lost].isna().all(axis=None)
    assert_allclose(res.predict(data[:1]), predicted[:1])


def test_a_lambda_keeps_the_row_only_if_it_looks_for_the_gap():
    assert model("x.map(lambda v: 0 if pd.isna(v) else v)", gappy()).nobs == 240
    assert model("x.map(lambda v: 1 if v > 0 else 0)", gappy()).nobs == 210


def test_a_repair_does_not_hide_the_gap_from_the_rest_of_its_term():
    data = gappy()  # with pandas 2.2, nan_to_num changes the Series that it is given
    assert_allclose(model("I(np.nan_to_num(x) + x.isna())", data).exog[:, 1], data.x.fillna(1))


def test_a_value_that_is_not_asked_for_is_not_missed():
    data = people().assign(x=lambda d: d.x.where(d.a == 1))
    assert_allclose(model("np.where(a == 1, x, 0)", data).exog[:, 1], data.x.fillna(0))


def test_a_transform_learns_from_the_values_in_the_kept_rows():
    data = gappy()
    x = data.x.drop(W)
    res = model("center(x).fillna(0) + w", data).fit()
    assert_allclose(res.model.exog[:, 1], (x - x.mean()).fillna(0))
    assert_allclose(res.predict(data[:2]), res.predict()[:2])


def test_booleans_with_gaps_are_booleans_once_filled():
    data = gappy().assign(flag=lambda d: (d.x > 0).astype("boolean").mask(d.x.isna()))
    assert_allclose(model("I(~flag.fillna(False))", data).exog[:, 1], ~(data.x > 0))


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(x.mean())",
        "x.fillna(x.groupby(k).transform('median'))",
        "I(x.fillna(0) - x.mean())",
        "x.bfill()",
    ],
)
def test_a_filler_from_other_rows_fits_but_refuses_new_ones(term):
    data = people()
    data.loc[1, "x"] = np.nan
    res = model(term, data).fit()
    assert_allclose(res.model.exog, patsy.dmatrix(term, data, NA_action="raise"))
    with pytest.raises(InputError, match="depends on all the rows"):
        res.predict(data[:10])


def test_new_gaps_are_never_filled_from_the_other_new_rows():
    res = model("x.fillna(x.mean()) + w.fillna(0)").fit()
    assert res.predict(gappy())[0].isna().tolist() == gappy().x.isna().tolist()


def test_only_gaps_that_lose_a_row_are_counted():
    assert model("x.fillna(0)", gappy(), missing="raise").nobs == 240
    with pytest.raises(InputError, match=r"values: 10 in column '[xw]', 10 in column '[xw]'"):
        model("x.fillna(w)", gappy(), missing="raise")


def test_the_response_and_the_gate_follow_the_rule():
    built = SGMLMoE.from_formula("town.fillna('none') ~ age", gappy(), gate="~ x.fillna(0)")
    assert (built.nobs, built.classes) == (240, ["none", "p", "q", "r"])


def test_a_test_whose_rows_another_term_drops_says_so():
    with pytest.raises(InputError, match=r"constant.*x\.fillna\(0\)"):
        model("x + x.isna()", gappy())


def test_kept_gaps_survive_saving_and_simulation():
    terms = "x.fillna(0) + x.isna() + town.fillna('none')"
    res = pickle.loads(pickle.dumps(model(terms, gappy()).fit()))
    assert_allclose(res.predict(gappy()), res.predict())
    assert_allclose(model(terms, res.simulate(rng=0)).exog, res.model.exog)
