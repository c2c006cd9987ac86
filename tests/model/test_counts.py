"""Counts on the left of a formula."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binom

from moestat import InputError, MoestatWarning, SGMLMoE
from moestat._fitting.search import subsample
from moestat._optimize.accelerated import approach


def trials(n=300, most=30, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"dose": rng.normal(size=n), "total": rng.integers(1, most, n)})
    slope = np.where(rng.random(n) < 0.6, 1.0, -1.0)
    data["deaths"] = rng.binomial(data["total"], expit(slope * (data["dose"] + 0.5)))
    return data.assign(survivors=data["total"] - data["deaths"])


@pytest.mark.parametrize("left", ["survivors + deaths", "I(total - deaths) + Q('deaths')"])
def test_one_expert_is_a_binomial_glm_with_the_first_column_as_reference(left):
    data = trials()
    res = SGMLMoE.from_formula(f"{left} ~ dose", data, 1).fit()
    glm = smf.glm("deaths + survivors ~ dose", data, family=sm.families.Binomial()).fit()
    assert list(res.params.index) == ["expert1.deaths.Intercept", "expert1.deaths.dose"]
    for name in ("params", "bse", "llf", "aic", "nobs"):
        assert_allclose(getattr(res, name), getattr(glm, name), rtol=1e-6)
    null = smf.glm("deaths + survivors ~ 1", data, family=sm.families.Binomial()).fit()
    assert_allclose(res.llnull, null.llf)
    assert_allclose(res.predict()["deaths"], glm.predict(), rtol=1e-6)
    assert_allclose(res.resid_pearson["deaths"], glm.resid_pearson, atol=1e-5)
    assert_allclose(res.model.endog, data[["survivors", "deaths"]])
    assert res.one_logit().model.formula.startswith(f"{left} ~ ")
    again = SGMLMoE.from_formula(f"{left} ~ dose", res.simulate(rng=0), 1)
    assert_allclose(again.endog.sum(axis=1), data["total"])


def test_a_row_draws_one_expert_for_all_its_trials():
    data = trials()
    res = SGMLMoE.from_formula("survivors + deaths ~ dose", data, 2, gate="~ 1").fit()
    gate, *experts = res.params
    each = [
        binom.pmf(data["deaths"], data["total"], expit(a + b * data["dose"]))
        for a, b in np.reshape(experts, (2, 2))
    ]
    joint = np.array(each).T * expit([-gate, gate])
    assert_allclose(res.llf, np.log(joint.sum(axis=1)).sum())
    assert_allclose(res.predict(data, "posterior"), joint / joint.sum(axis=1, keepdims=True))
    assert_allclose(experts, [0.5, 1, -0.5, -1], atol=0.2)


@pytest.mark.parametrize("most", [10**4, 10**7])
def test_huge_counts_are_fitted(most):
    res = SGMLMoE.from_formula("survivors + deaths ~ dose", trials(most=most), gate="~ 1").fit()
    assert res.converged
    assert_allclose(res.params.iloc[1:], [0.5, 1, -0.5, -1], atol=4 * res.bse.iloc[1:].max())


def test_rows_with_no_trial_or_a_missing_count_are_dropped():
    data = trials().astype(float)
    data.loc[0, ["deaths", "survivors"]] = 0
    data.loc[1, "deaths"] = np.nan
    formula = "survivors + deaths ~ dose"
    res, rest = (SGMLMoE.from_formula(formula, each, 1).fit() for each in (data, data.iloc[2:]))
    assert (res.nobs, res.llf) == (298, pytest.approx(rest.llf))
    with pytest.raises(InputError, match=r"1 in the counts \(all are 0\)"):
        SGMLMoE.from_formula(formula, data, missing="raise")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-9, r"negative \(-9\) in the row 7\."),
        (2.5, r"not a whole number \(2.5\) in the row 7\."),
        (1e17, "too large"),
        ("many", "hold 'many'"),
    ],
)
def test_a_bad_count_is_named(value, message):
    data = trials().astype({"deaths": object})
    data.loc[7, "deaths"] = value
    with pytest.raises(InputError, match=message):
        SGMLMoE.from_formula("survivors + deaths ~ dose", data)


def test_a_class_with_no_count_or_a_count_where_unavailable_is_refused():
    data = trials().assign(lost=0, open=lambda d: d.index != d["deaths"].idxmax())
    with pytest.raises(InputError, match="'lost' is 0 in every row"):
        SGMLMoE.from_formula("survivors + deaths + lost ~ dose", data)
    with pytest.raises(InputError, match="'deaths' was chosen where 'open'"):
        SGMLMoE.from_formula("survivors + deaths ~ dose", data, available={"deaths": "open"})


def test_a_mixture_that_gains_nothing_over_one_binomial_says_so():
    data = trials()
    data["deaths"] = np.random.default_rng(0).binomial(data["total"], expit(data["dose"]))
    with pytest.warns(MoestatWarning, match="no better than chance"):
        SGMLMoE.from_formula("I(total - deaths) + deaths ~ dose", data).fit(alpha=0.1, n_starts=1)


@pytest.mark.parametrize("n_experts", [1, 2])
def test_em_counts_the_multinomial_coefficient_once(n_experts):
    model = SGMLMoE.from_formula("survivors + deaths ~ dose", trials(), n_experts, gate="~ 1")
    res = model.fit(method="em", n_starts=1)
    assert_allclose([res.llf, res.mle_retvals["history"][-1]], model.loglike(res.params))


@pytest.mark.parametrize("force_rough", [False, True])
def test_huge_counts_reach_all_rows_in_a_few_steps(monkeypatch, force_rough):
    """A run must not follow single precision's rounding errors up to its limit of steps."""
    runs = []

    def recorded(*args, **options):
        runs.append(approach(*args, **options))
        return runs[-1]

    monkeypatch.setattr(subsample, "approach", recorded)
    if force_rough:
        monkeypatch.setattr(subsample.SinglePrecision, "suits", lambda _: True)
    data = trials(20_000, most=10**11)
    SGMLMoE.from_formula("survivors + deaths ~ dose", data, gate="~ 1").fit()
    assert runs and max(len(run.history) for run in runs) < 20


@pytest.mark.parametrize(
    "left", ["I(total - total * rate) + I(total * rate)", "survivors + I(early + late)"]
)
def test_simulated_rows_keep_no_part_of_the_observed_counts(left):
    data = trials(60).eval("rate = deaths / total").eval("early = deaths // 2")
    res = SGMLMoE.from_formula(f"{left} ~ dose", data.eval("late = deaths - early"), 1).fit()
    simulated = res.simulate()
    assert list(simulated) == ["dose", *res.model.classes]
    assert_allclose(simulated[res.model.classes].sum(axis=1), data["total"])


def test_new_rows_are_told_which_columns_they_need():
    data = trials(60).assign(litter=np.arange(60) // 2)
    res = SGMLMoE.from_formula("survivors + deaths ~ dose", data, 1, groups="litter").fit()
    with pytest.raises(InputError, match="response is made of 'survivors', 'deaths'"):
        res.evaluate(data, endog=data[["deaths", "survivors"]].to_numpy())
    with pytest.raises(InputError, match=r"needs the response: add the column 'deaths'\.$"):
        res.evaluate(data.drop(columns="deaths"))
    with pytest.raises(InputError, match="needs each new row's group: add the column 'litter'"):
        res.evaluate(data.drop(columns="litter"))
