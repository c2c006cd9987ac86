"""A heavy tail or an outlier distorts neither the penalties nor the search."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from moestat import SGMLMoE
from moestat._fitting.search.starts import kmeans_start
from moestat._likelihood.heavy_tails import robust_weights

pytestmark = pytest.mark.filterwarnings("ignore::moestat.MoestatWarning")


def skewed(sigma, seed=0, n=4000):
    """Two experts. Income is lognormal, and its slope is 1 in both."""
    rng = np.random.default_rng(seed)
    x, z, income = rng.normal(size=n), rng.normal(size=n), rng.lognormal(0, sigma, n)
    second = 2 * z + rng.logistic(size=n) > 0
    y = -1 + income + np.where(second, 1.8, 0.2) * x + rng.logistic(size=n) > 0
    return pd.DataFrame({"y": 1 * y, "x": x, "z": z, "income": income})


def with_outlier(size, n=2000):
    """One logit, and a first row whose v is ``size``."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "v": np.r_[size, rng.normal(size=n - 1)]})
    return data.assign(y=1 * (data.x + data.v + rng.logistic(size=n) > 0))


def choices(size, n=600):
    """One conditional logit. The first case has a price, and an age, of ``size``."""
    rng = np.random.default_rng(0)
    price, age = rng.normal(size=(n, 3)), rng.normal(size=(n, 1))
    price[0, 0] = age[0] = size
    utility = age * [0, 1, -1] - price + rng.gumbel(size=(n, 3))
    chosen = utility == utility.max(axis=1, keepdims=True)
    data = pd.DataFrame({"y": chosen.ravel(), "price": price.ravel(), "age": age.repeat(3)})
    return data.assign(case=np.arange(n).repeat(3), alt=np.tile(list("abc"), n))


def test_a_far_row_counts_as_one_at_the_limit():
    """The central range is 2 to 18, so the limit lies 56 from its middle."""
    column = np.r_[np.arange(20.0), 10 + 5600]
    for x in (column, 7 - 3 * column):
        assert_allclose(robust_weights(x[None], None), [1] * 20 + [1e-4])


def test_ordinary_columns_keep_their_weights():
    rng, n = np.random.default_rng(0), 20_000
    x, z = rng.normal(size=(2, n))
    rare, rounding = rng.random(n) < 0.01, 1e-16 * z
    amounts = [(rng.random(n) < share) * rng.exponential(size=n) for share in (0.02, 0.11, 0.5)]
    columns = [x, x**2, x**3, x * z, np.exp(x), rare, rare * x, rare + rounding, *amounts]
    for weights in (None, rng.uniform(1, 3, n)):
        assert robust_weights(np.array(columns), weights) is weights


def test_an_amount_that_is_mostly_zero_is_judged_where_it_is_not():
    column = np.r_[np.zeros(2000), np.linspace(1, 2, 99), 1e4]
    assert np.flatnonzero(robust_weights(column[None], None) < 1).tolist() == [2099]


def test_fit_finds_the_finite_maximum():
    model = SGMLMoE.from_formula("y ~ x + income", skewed(2.5), 2, gate="~ z")
    best, res = model.fit([0, 2, -1, 0.2, 1, -1, 1.8, 1]), model.fit()
    assert best.converged and res.alpha == 0
    assert res.llf == pytest.approx(best.llf, abs=1e-4)


def test_an_outlier_neither_sets_the_rough_curvature_nor_hides_other_unusual_rows():
    data = with_outlier(1e6).assign(rare=np.r_[0, 1, np.zeros(1998)])
    sample = SGMLMoE.from_formula("y ~ v + rare", data, 2, gate="~ v")._plain.data.sample
    for gram in sample.robust_grams:
        assert_allclose(gram.squeeze() / 2000, np.eye(gram.shape[-1]), atol=0.1)
    assert sample.unusual_rows.tolist() == [0, 1]


def test_the_fallback_leaves_determined_coefficients():
    """A dummy separates four rows, so the other rows give the limit of maximum likelihood."""
    data = skewed(2).assign(D=0)
    data.loc[data.index[data.y == 1][:4], "D"] = 1
    limit = SGMLMoE.from_formula("y ~ x + income", data[data.D == 0], 1).fit()
    res, name = SGMLMoE.from_formula("y ~ x + income + D", data, 1).fit(), "expert1.1.income"
    assert res.alpha > 0
    assert abs(res.params[name] - limit.params[name]) < 0.5 * limit.bse[name]


@pytest.mark.parametrize("alpha", [0.1, 1.0, "evidence"])
@pytest.mark.parametrize("formula", ["y ~ x + v", "y ~ 0 + x + v", "y ~ x * v"])
@pytest.mark.parametrize("size", [1e3, -1e6])
def test_a_well_predicted_outlier_leaves_a_penalised_fit(size, formula, alpha):
    data = with_outlier(size)
    res, clean = (SGMLMoE.from_formula(formula, d, 1).fit(alpha=alpha) for d in (data, data[1:]))
    assert_allclose(res.params, clean.params, atol=0.005)


@pytest.mark.parametrize("alpha", [1.0, "evidence"])
@pytest.mark.parametrize(
    ("formula", "by_alternative"), [("y ~ price", "~ age"), ("y ~ 1", "~ age + price")]
)
def test_an_outlier_leaves_a_penalised_choice_model(formula, by_alternative, alpha):
    options = {"case": "case", "alternative": "alt", "by_alternative": by_alternative}
    res, clean = (
        SGMLMoE.from_choices(formula, data, 1, **options).fit(alpha=alpha)
        for data in (choices(1e4), choices(1e4)[3:])
    )
    assert_allclose(res.params, clean.params, atol=0.01)


@pytest.mark.parametrize("alpha", [5.0, "evidence"])
def test_frequency_weights_are_repeated_rows(alpha):
    data = skewed(3, n=300).assign(count=np.tile([1, 2, 7], 100))
    repeated = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=0)
    res = SGMLMoE.from_formula("y ~ x + income", data, 1, freq_weights="count").fit(alpha=alpha)
    same = SGMLMoE.from_formula("y ~ x + income", repeated.reset_index(), 1).fit(alpha=alpha)
    assert_allclose(res.params, same.params, rtol=1e-5)


def test_a_code_for_missing_values_beside_its_indicator():
    data = with_outlier(0).assign(D=0)
    data.loc[:5, ["x", "v", "D", "y"]] = 0, 999_999, 1, 1
    assert SGMLMoE.from_formula("y ~ x + v + D", data, 1).fit().alpha > 0  # D separates
    data.loc[:2, "y"] = 0
    res = SGMLMoE.from_formula("y ~ x + v + D", data, 1).fit()
    rest = smf.logit("y ~ x + v", data[6:]).fit(disp=False)
    assert_allclose(res.params[:3], rest.params, atol=1e-5)
    assert_allclose(res.bse[:3], rest.bse, rtol=1e-3)


def test_a_finite_maximum_is_not_taken_for_separation():
    """The square's largest whitened value is about 1e8."""
    rng, n = np.random.default_rng(100), 2000
    (x, z), v = rng.normal(size=(2, n)), rng.lognormal(0, 3, n)
    slope = np.where(2 * z + rng.logistic(size=n) > 0, 2, -0.5)
    y = -1 + slope * x + v + rng.logistic(size=n) > 0
    data = pd.DataFrame({"y": 1 * y, "x": x, "z": z, "v": v})
    assert SGMLMoE.from_formula("y ~ x + v + I(v**2)", data, 2, gate="~ z").fit().alpha == 0


def test_full_dummies_span_the_constant_beside_an_outlier():
    data = with_outlier(1e3, n=60).assign(g=np.tile(["a", "b"], 30))
    res, same = (SGMLMoE.from_formula(f, data, 1).fit() for f in ("y ~ 0 + g + v", "y ~ g + v"))
    assert res.llr_pvalue == pytest.approx(same.llr_pvalue)
    assert np.isnan(SGMLMoE.from_formula("y ~ 0 + x + v", data, 1).fit().llr_pvalue)


def test_bic_finds_two_experts_despite_an_outlier():
    data = skewed(0.5, n=2000)
    data.loc[0, ["income", "y"]] = 1000, 1
    model = SGMLMoE.from_formula("y ~ x + income", data, 2, gate="~ z")
    assert model.select_experts("bic", max_experts=3).n_experts == 2


def test_an_outlier_does_not_make_a_choice_model_look_undetermined():
    res, clean = (
        SGMLMoE.from_choices("y ~ price", data, 1, case="case", alternative="alt").fit()
        for data in (choices(1e9), choices(1e9)[3:])
    )
    assert_allclose(res.params, clean.params, atol=0.01)


def test_a_well_predicted_outlier_leaves_the_intervals_of_probabilities():
    data = with_outlier(1e4)
    res, clean = (SGMLMoE.from_formula("y ~ x + v", d, 1).fit() for d in (data, data[1:]))
    rows = data[1:20]
    assert_allclose(*(each.get_prediction(rows).conf_int() for each in (res, clean)), atol=1e-4)


def test_an_outlier_does_not_make_a_bootstrap_draw_look_dependent():
    res = SGMLMoE.from_formula("y ~ x + v", with_outlier(1e9, n=300), 1).fit()
    assert res.bootstrap(10, disp=False).n_failed == 0


def test_a_kmeans_start_is_not_placed_on_far_rows():
    model = SGMLMoE.from_formula("y ~ x + v", with_outlier(1e6, n=200), 3)
    start = kmeans_start(model._plain.data.sample, 3, np.random.default_rng(0))
    assert np.abs(start.theta).max() < 100
