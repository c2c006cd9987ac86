"""Published and independent fits of real data, from default arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln, softmax

from moestat import SGMLMoE, to_long
from tests.support import real_data


def games(formula, n_experts, **options):
    data = to_long(pd.read_csv(real_data("choice/game.csv")), "ch", response="ranks", chosen="ch")
    keys = {"case": "case", "alternative": "alternative", "reference": "PC"}
    return SGMLMoE.from_choices(formula, data, n_experts, **keys, **options).fit()


def test_beta_blockers_match_flexmix():
    data = pd.read_csv(real_data("betablocker.csv"))
    formula = "I(Total - Deaths) + Deaths ~ Treatment"
    res = SGMLMoE.from_formula(formula, data, 3, groups="Center", shared=["Treatment"]).fit()
    assert res.llf == pytest.approx(-159.3605, abs=1e-4)
    assert_allclose(sorted(res.params.iloc[2:]), [-2.83369, -2.25016, -1.60971, -0.258177], 1e-4)


def test_ranked_platforms_match_mlogit():
    res = games("ch ~ own", 1, response="ranks", by_alternative="~ hours + age")
    found = res.llf, res.params["expert1.own"], res.bse["expert1.own"]
    assert_allclose(found, [-516.5520, 0.963367, 0.190396], atol=5e-5)


@pytest.mark.parametrize(("n_experts", "llf"), [(1, -532.811), (2, -507.520)])
def test_ranked_platforms_in_a_mixture(n_experts, llf):
    assert games("ch ~ own", n_experts, response="ranks").llf == pytest.approx(llf, abs=1e-3)


def test_best_and_worst_platforms():
    res = games("I(1 * (ch == 1) - (ch == 6)) ~ own", 1, response="best_worst")
    found = res.llf, res.params["expert1.own"], res.bse["expert1.own"]
    assert_allclose(found, [-261.0687, 1.499331, 0.289857], atol=5e-5)


@pytest.mark.parametrize("as_counts", [False, True])
def test_housing_satisfaction_matches_vgam(as_counts):
    data = pd.read_csv(real_data("housing.csv"))
    data["Sat"] = pd.Categorical(data["Sat"], ["Low", "Medium", "High"], ordered=True)
    bases = {"Infl": "Low", "Type": "Tower", "Cont": "Low"}
    terms = {name: f"C({name}, Treatment('{base}'))" for name, base in bases.items()}
    left, weights, constant = "Sat", "Freq", 0
    if as_counts:  # llf then includes the multinomial coefficients
        counts = data.pivot(index=list(bases), columns="Sat", values="Freq")
        constant = gammaln(counts.sum(axis=1) + 1).sum() - gammaln(data["Freq"] + 1).sum()
        data, left, weights = counts.rename(columns=str).reset_index(), "Low + Medium + High", None
    formula = f"{left} ~ {' + '.join(terms.values())}"
    res = SGMLMoE.from_formula(formula, data, 1, freq_weights=weights, ordinal=True).fit()
    names = [f"expert1.{terms[name]}[T.High]" for name in ("Infl", "Cont")]
    assert res.llf - constant == pytest.approx(-1739.9652, abs=1e-4)
    assert_allclose(res.params[names], [0.827663, 0.238954], atol=2e-6)
    assert_allclose(res.bse[names], [0.083585, 0.062182], atol=2e-6)


@pytest.mark.parametrize("has_columns", [True, False])
def test_car_safety_with_an_opt_out(has_columns):
    wide = pd.read_csv(real_data("choice/car_safety.csv"))
    data = to_long(wide if has_columns else wide.filter(regex="[^4]$"), "Choice")
    keys = {"case": "case", "alternative": "alternative", "opt_out": 4}
    res = SGMLMoE.from_choices("chosen ~ 0 + Price + C(CC) + C(GN)", data, 1, **keys).fit()
    assert res.llf == pytest.approx(-3458.4011, abs=5e-5)
    found = res.params[["expert1.Price", "expert1.4.Intercept"]]
    assert_allclose(found, [-0.252066, -1.245531], atol=1e-6)

    # The errors are those of the information, from dummies that are made by hand.
    data = data.sort_values(["case", "alternative"])
    offer = data["alternative"] != 4
    dummies = pd.get_dummies(data.loc[offer, ["CC", "GN"]].astype("category"), drop_first=True)
    x = (1.0 * dummies).assign(price=data["Price"]).reindex(data.index, fill_value=0)
    x = x.assign(out=~offer).to_numpy(float).reshape(len(wide), 4, -1)
    p = softmax(x @ res.params.to_numpy(), axis=1)
    x = x - (p[..., None] * x).sum(axis=1, keepdims=True)
    information = np.einsum("nj,nja,njb->ab", p, x, x)
    assert_allclose(res.bse, np.sqrt(np.linalg.inv(information).diagonal()), 1e-5)
