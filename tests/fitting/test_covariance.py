import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE
from tests.support import jacobian, survey


def test_each_covariance_is_its_formula():
    data = survey(12_000)
    data["town"] = np.random.default_rng(0).integers(70, size=len(data))
    data.loc[5, "x"] = np.nan
    model = SGMLMoE.from_formula("y ~ x + w + g", data, 2, gate="~ z", reference="b")
    params = model.fit().params
    bread, scores = np.linalg.inv(-model.hessian(params)), model.score_obs(params)
    sums = pd.DataFrame(scores).groupby(data["town"].drop(5).to_numpy()).sum().to_numpy()
    correction = 70 / 69 * (len(scores) - 1) / (len(scores) - len(params))
    clustered = bread @ sums.T @ sums @ bread
    for cov_type, options, expected in [
        ("nonrobust", None, bread),
        ("opg", None, np.linalg.inv(scores.T @ scores)),
        ("HC0", None, bread @ scores.T @ scores @ bread),
        ("cluster", {"groups": "town"}, correction * clustered),
        ("cluster", {"groups": data["town"]}, correction * clustered),
        ("cluster", {"groups": data["town"].drop(5), "use_correction": False}, clustered),
    ]:
        res = model.fit(params, cov_type=cov_type, cov_kwds=options)
        assert_allclose(res.cov_params(), expected, rtol=1e-6, atol=1e-11)
        assert res.merge_to(1).cov_type == cov_type


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HC3"}, "Use one of 'nonrobust', 'HC0', 'opg', 'cluster'"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "id"}}, "no keyword 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}}, "has 2 values"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": np.ones(1200)}}, "one cluster"),
    ],
)
def test_bad_covariances_are_refused(res, options, message):
    with pytest.raises(InputError, match=message):
        res.model.fit(**options)


def test_contrasts(res):
    cov, names = res.cov_params(), ["expert1.b.x", "expert2.b.x"]
    row = pd.Series([1, -1], names).reindex(cov.index, fill_value=0).to_numpy()
    test = res.t_test("expert1.b.x = expert2.b.x + 3")
    assert_allclose(test.tvalue, (row @ res.params - 3) / np.sqrt(row @ cov @ row))
    assert_allclose(res.cov_params(r_matrix=row[None]), [[row @ cov @ row]])
    assert_allclose(res.cov_params(column=names), cov.loc[names, names])
    with pytest.raises(InputError, match="parameters are"):
        res.t_test("expert3.b.x = 0")


def test_terms_are_tested_in_both_formulas(res):
    table = res.wald_test_terms(combine_terms=["x"]).table
    for term, pattern in [("gate.z", r"gate2\.z"), ("experts.g", r"\.g\["), ("x", r"\.x$")]:
        own = res.params.filter(regex=pattern)
        statistic = own @ np.linalg.solve(res.cov_params().loc[own.index, own.index], own)
        assert table.loc[term, "statistic"] == pytest.approx(statistic)
        assert table.loc[term, "df_constraint"] == len(own)


def delta_errors(res, function):
    slopes = jacobian(function, res.params)
    return np.sqrt(np.einsum("...i,ij,...j->...", slopes, res.cov_params(), slopes))


def test_prediction_intervals(res, data):
    new = data[:6].assign(x=[0, 1, -2, np.nan, 1e6, -40])
    prediction = res.get_prediction(new)
    assert_allclose(prediction.predicted, res.predict(new))
    assert_allclose(
        prediction.se[:4], delta_errors(res, lambda p: res.model.predict(p, new[:4])), rtol=1e-5
    )
    table = prediction.summary_frame().drop(3)
    assert (table["ci_lower"].between(0, table["predicted"])).all()
    assert (table["ci_upper"].between(table["predicted"], 1)).all()
    assert prediction.conf_int()["upper"].loc[1, "b"] == table.loc[(1, "b"), "ci_upper"]


def test_share_intervals(res):
    table = res.shares_conf_int()
    expected = delta_errors(res, lambda p: res.model.predict(p, which="gate").mean())
    assert_allclose(table["se"], expected, rtol=1e-5)
    assert_allclose(table["ci_upper"] - table["ci_lower"], 2 * 1.96 * expected, rtol=0.01)
