import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import EffectWarning, InputError, SGMLMoE
from tests.fitting.test_covariance import delta_errors
from tests.support import fit, quiet, survey


def mean_change(res, params, frame, **ends):
    ((name, (low, high)),) = ends.items()
    at = [res.model.predict(params, frame.assign(**{name: end})).mean() for end in (low, high)]
    return at[1] - at[0]


def test_effects_run_through_every_term_of_both_formulas():
    data = survey(3000)
    res = fit(data, "y ~ x * g + np.log(w)", gate="~ z + I(x * w)", degree=2)
    effects = res.get_margeff()
    assert effects.margeff.index.tolist() == ["x", "g[q]", "g[r]", "w", "z"]
    assert_allclose(effects.margeff.sum(axis=1), 0, atol=1e-12)

    def by_differences(params):
        slopes = [
            mean_change(res, params, data, **{v: (data[v] - 1e-4, data[v] + 1e-4)}) / 2e-4
            for v in "xw"
        ]
        return np.array([*slopes, mean_change(res, params, data, g=("p", "r"))])

    rows = ["x", "w", "g[r]"]
    assert_allclose(effects.margeff.loc[rows], by_differences(res.params), rtol=1e-5)
    assert_allclose(effects.margeff_se.loc[rows], delta_errors(res, by_differences), rtol=1e-3)


def test_effects_at_given_values(res, data):
    given = {"x": 0.5, "g": "q"}
    frame = data.assign(**given)
    expected = mean_change(res, res.params, frame, x=(0.4999, 0.5001)) / 2e-4
    assert_allclose(res.get_margeff(given).margeff.loc["x"], expected, rtol=1e-6)
    row = frame[:1].assign(w=data["w"].mean(), z=data["z"].mean())
    at_mean = res.get_margeff("mean", atexog=given, variables=["g"])
    assert_allclose(at_mean.margeff.loc["g[r]"], mean_change(res, res.params, row, g=("p", "r")))
    assert "with x = 0.5, g = q" in str(at_mean.summary())


def test_coded_numbers_bins_and_dummies_get_discrete_changes(data):
    data = data.assign(k=data["id"] % 3 + 1, d=data["id"] % 2)
    res = fit(data, "y ~ C(k) + I(x > 0) + d", 1, None)
    effects = res.get_margeff(dummy=True).margeff
    assert effects.index.tolist() == ["k[2]", "k[3]", "x[I(x > 0) = True]", "d"]
    for row, ends in enumerate([{"k": (1, 2)}, {"k": (1, 3)}, {"x": (-1, 1)}, {"d": (0, 1)}]):
        assert_allclose(effects.iloc[row], mean_change(res, res.params, data, **ends))


def test_a_jump_adds_no_slope_and_a_spline_stays_inside_its_knots(data):
    data["x"] = data["x"].round()
    stepped = fit(data, "y ~ x + I((x > 0) * 1.0) + bs(w, df=3)", 1, None)
    cubic = fit(data.assign(d=1.0 * (data["x"] > 0)), "y ~ x + d + w + I(w**2) + I(w**3)", 1, None)
    expected = cubic.get_margeff(variables=["x", "w"]).margeff
    with pytest.warns(EffectWarning, match="'x' is its slope alone"):
        assert_allclose(stepped.get_margeff().margeff, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "elasticity"}, "'eyex'"),
        ({"at": "all"}, "'overall'"),
        ({"atexog": {"xx": 1}}, "not a variable"),
        ({"atexog": {"g": "s"}}, "level 's'"),
        ({"atexog": {"x": "high"}}, "not numbers"),
    ],
)
def test_bad_requests(res, options, message):
    with pytest.raises(InputError, match=message):
        res.get_margeff(**options)


def people(n=500):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "age": rng.integers(18, 90, n)})
    data["income"] = rng.lognormal(11, 1.5, n) * (rng.random(n) > 0.1)
    data["visits"], data["a"], data["b"] = rng.poisson(2, n), *rng.integers(0, 2, (2, n))
    data["town"] = rng.choice(list("pqr"), n)
    return data.assign(y=1 * (rng.logistic(size=n) < data["x"] + (data["age"] >= 65) - 0.5))


def logit(terms, data=None, **options):
    data = people() if data is None else data
    with quiet():
        return SGMLMoE.from_formula(f"y ~ {terms}", data, 1, **options).fit()


def by_hand(res, slope):
    """The mean slope of a logit with one term, given that of the term."""
    p = res.predict()[1]
    return (p * (1 - p) * res.params.iloc[1] * slope).mean()


@pytest.mark.parametrize(
    ("term", "values", "slope"),
    [
        ("np.log1p(v)", "income", lambda v: 1 / (1 + v)),
        ("np.log1p(v)", "income * 1e12", lambda v: 1 / (1 + v)),
        ("np.log(1 + v)", "income", lambda v: 1 / (1 + v)),
        ("np.log(v + 1e-9)", "visits", lambda v: 1 / (v + 1e-9)),
        ("np.arcsinh(v)", "income * (2 * a - 1)", lambda v: 1 / np.hypot(1, v)),
        ("np.log(v)", "exp(10 * x)", lambda v: 1 / v),
        ("np.log(v)", "age * 1e-100", lambda v: 1 / v),
        ("np.log(v)", "1e7 + x", lambda v: 1 / v),
        ("np.sqrt(v)", "age * 1e200", lambda v: 0.5 / np.sqrt(v)),
        ("np.exp(v)", "x * 1e-8", np.exp),
        ("np.sin(v)", "1.7e9 + x", np.cos),
        ("I((v - 1e9) ** 3)", "1e9 + x", lambda v: 3 * (v - 1e9) ** 2),
        ("I(v**1.5)", "visits", lambda v: 1.5 * v**0.5),
        ("I(v**1.1)", "visits", lambda v: 1.1 * v**0.1),
        ("I(1 / v)", "income + 0.01", lambda v: -1 / v**2),
        ("np.maximum(v, 40 + 1e-6)", "age", lambda v: v > 40.5),
        ("np.abs(v)", "x", np.sign),
        ("np.abs(v)", "visits", lambda v: 1),
        ("standardize(v)", "age", lambda v: 1 / v.std(ddof=0)),
    ],
)
def test_slopes_are_the_derivative_at_any_scale(term, values, slope):
    data = people()
    data["v"] = data.eval(values)
    res = logit(term, data)
    assert_allclose(res.get_margeff().margeff.loc["v", 1], by_hand(res, slope(data["v"])), 1e-5)


def test_rounding_inside_a_term_is_not_taken_for_a_jump():
    res = logit("np.log(1 + v)", people().eval("v = age * 1e-10"))
    assert_allclose(res.get_margeff().margeff.loc["v", 1], by_hand(res, 1), 1e-3)


@pytest.mark.parametrize(
    "term",
    ["np.sqrt(visits)", "np.cbrt(visits - 2)", "I(visits**0.9)", "np.arcsin(visits / 20 - 1)"],
)
def test_an_infinite_slope_gives_no_effect_and_says_so(term):
    res = logit(f"x + {term}")
    with pytest.warns(EffectWarning, match="'visits' has no marginal effect"):
        effects = res.get_margeff()
    assert effects.margeff.loc["visits"].isna().all()
    assert effects.margeff_se.loc["x"].notna().all()
    assert "no finite slope" in " ".join(effects.summary().notes)
    assert res.get_margeff({"visits": 3}).margeff.notna().all(axis=None)


def test_an_infinite_slope_that_is_switched_off_does_no_harm():
    data = people().eval("visits = visits + a")
    res = logit("np.sqrt(visits):a", data)
    slope = np.where(data["a"], 0.5 / np.sqrt(data["visits"].clip(1)), 0)
    assert_allclose(res.get_margeff().margeff.loc["visits", 1], by_hand(res, slope))


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize(
    ("number", "factor"),
    [
        ("np.where(age >= 65, 1, 0)", "I(age >= 65)"),
        ("I((age < 65) * 1)", "I(age < 65)"),
        ("I(age // 50)", "C(age // 50)"),
        ("np.floor(income > 0)", "I(income > 0)"),
        ("np.sign(visits)", "I(visits > 0)"),
        ("np.sign(income - 5e4)", "I(income > 5e4)"),
        ("I(1.0 * (age == 40))", "I(age == 40)"),
        ("np.where(age >= 65, x, 0)", "x:I(age >= 65)"),
    ],
)
def test_a_step_coded_as_a_number_is_the_factor(number, factor, at):
    got, expected = (logit(f"x + {term}").get_margeff(at) for term in (number, factor))
    assert_allclose(got.margeff, expected.margeff, atol=1e-6)
    assert_allclose(got.margeff_se, expected.margeff_se, atol=1e-6)


def test_a_staircase_gets_a_change_for_each_step():
    data = people()
    res = logit("np.floor(age / 30)", data)
    effects = res.get_margeff().margeff
    assert effects.index.tolist() == [f"age[np.floor(age / 30) = {k}]" for k in (1, 2)]
    assert_allclose(effects.iloc[1], mean_change(res, res.params, data, age=(20, 70)))


@pytest.mark.parametrize(
    "term", ["np.round(income)", "np.round(income, -3)", "I(income > x * 1e5)"]
)
def test_too_many_steps_give_no_effect(term):
    with pytest.warns(EffectWarning, match="'income' has neither a slope nor a few levels"):
        assert logit(term).get_margeff(variables="income").margeff.isna().all(axis=None)


@pytest.mark.parametrize("terms", ["k + C(k):x", "k.map({0: 1, 1: 5, 2: 6}) + x"])
def test_a_number_with_no_values_in_between_gets_changes(terms):
    data = people().eval("k = a + b")
    res = logit(terms, data)
    change = mean_change(res, res.params, data, k=(0, 2))
    assert_allclose(res.get_margeff().margeff.loc["k[2]"], change)
    assert res.get_margeff("mean").margeff.notna().all(axis=None)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("I(x * (x > 0.3))", lambda d: d["x"] > 0.3),
        ("I(x + 0.01 * (x > 0.3))", lambda d: 1),
        ("I(x % 1)", lambda d: 1),
        ("I(age * (age >= 65))", lambda d: d["age"] >= 65),
        ("I(age + 9 * np.sign(age - 40))", lambda d: 1),
        ("I(age + 9 * (age == 41))", lambda d: 1),
    ],
)
def test_a_jump_within_a_term_is_mentioned(term, slope):
    res = logit(term)
    with pytest.warns(EffectWarning, match="leaves out the jump"):
        effects = res.get_margeff()
    assert_allclose(effects.margeff.iloc[0, 1], by_hand(res, slope(people())), 1e-6)
    assert "jump" in " ".join(effects.summary().notes)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("np.maximum(age - 65, 0)", lambda age: np.heaviside(age - 65, 0.5)),
        ("abs(age - 40)", lambda age: np.sign(age - 40)),
        ("age.clip(30, 60)", lambda age: (np.sign(age - 30) - np.sign(age - 60)) / 2),
    ],
)
def test_rows_on_a_kink_take_the_mean_of_its_sides(term, slope):
    res = logit(term)
    with pytest.warns(EffectWarning, match="'age' has two slopes") as caught:
        effect = res.get_margeff().margeff.iloc[0, 1]
    assert_allclose(effect, by_hand(res, slope(people()["age"])), 1e-6)
    assert "jump" not in str(caught[0].message)


@pytest.mark.parametrize("at", ["overall", {"visits": 0}])
@pytest.mark.parametrize("inner", ["visits", "visits + a"])
def test_a_spline_has_its_slope_at_its_bounds(inner, at):
    cubic = logit(" + ".join(f"I(({inner}) ** {k})" for k in (1, 2, 3)))
    got = logit(f"bs({inner}, df=3)").get_margeff(at).margeff
    assert_allclose(got, cubic.get_margeff(at).margeff, rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "base"),
    [
        ("C(town, Treatment('r'))", "r"),
        ("0 + C(town, Treatment(1))", "q"),
        ("C(town, levels=['q', 'r', 'p'])", "q"),
        ("C(town, Treatment(-1), levels=['q', 'r', 'p'])", "p"),
        ("C(town, [[1, 0], [0, 0], [0, 1]])", "q"),
        ("C(town, Sum)", "p"),
        ("ordered", "r"),
    ],
)
def test_changes_are_from_the_base_that_the_formula_names(terms, base):
    data = people()
    data["ordered"] = pd.Categorical(data["town"], ["r", "p", "q"])
    effects = logit(terms, data).get_margeff().margeff[1]
    means = data.groupby("town")["y"].mean()
    got = effects.rename(lambda label: label[-2]).sort_index()
    assert got.to_dict() == pytest.approx((means - means[base]).drop(base).to_dict(), abs=1e-6)


@pytest.mark.parametrize("other", ["town:x", "I((town == 'p') * x)"])
def test_a_named_base_holds_beside_other_terms(other):
    effects = logit(f"{other} + C(town, Treatment('r'))").get_margeff(variables="town")
    assert effects.margeff.index.tolist() == ["town[p]", "town[q]"]


@pytest.mark.parametrize(
    ("term", "at", "point"),
    [
        ("np.log(age)", "zero", "age = 0"),
        ("bs(age, df=4)", {"age": 100}, "age = 100"),
        ("np.sqrt(age)", {"age": -1}, "age = -1"),
        ("np.log(abs(age - 50.5) - 0.2)", {"age": 50.5}, "age = 50.5"),
    ],
)
def test_a_point_outside_a_terms_domain_is_named(term, at, point):
    with pytest.raises(InputError, match=f"no marginal effects at {point}.*atexog"):
        logit(term).get_margeff(at)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_weights_count_as_repeated_rows(at):
    data, terms = people().eval("n = 1 + visits"), "np.log1p(income) + a + I(1 * (age > 50))"
    got = logit(terms, data, freq_weights="n").get_margeff(at, dummy=True)
    expected = logit(terms, data.loc[data.index.repeat(data["n"])]).get_margeff(at, dummy=True)
    assert_allclose(got.summary_frame().iloc[:, :2], expected.summary_frame().iloc[:, :2], 1e-5)


@pytest.mark.parametrize(("term", "name"), [("I({})", "x"), ("np.log1p({})", "income")])
def test_a_term_in_single_precision_has_its_slope(term, name):
    got, expected = (logit(term.format(v)) for v in (f"{name}.astype('float32')", name))
    assert_allclose(got.get_margeff().margeff, expected.get_margeff().margeff, rtol=1e-3)


@pytest.mark.parametrize("which", ["prob", "gate", "expert"])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_effects_do_not_depend_on_how_the_work_is_divided(data, monkeypatch, at, which):
    """A bare variable takes a short cut that the same one inside I() does not."""
    options = {"freq_weights": data["id"] % 3 + 1}
    bare = SGMLMoE.from_formula("y ~ x + w * z", data, 2, gate="~ z + x", **options).fit()
    model = SGMLMoE.from_formula("y ~ I(x) + w * z", data, 2, gate="~ z + I(x)", **options)
    expected = model.fit(bare.params.to_numpy()).get_margeff(at, which=which)
    monkeypatch.setattr("moestat._likelihood.row_blocks._LONGEST", 500)
    monkeypatch.setattr("moestat._likelihood.row_blocks._BLOCK_NUMBERS", 1000)
    monkeypatch.setattr("moestat._inference.effects.marginal_effects._NUMBERS_AT_ONCE", 4000)
    effects = bare.get_margeff(at, which=which)
    assert_allclose(effects.margeff, expected.margeff, rtol=1e-6)
    assert_allclose(effects.margeff_se, expected.margeff_se, rtol=1e-6)


def test_the_slope_of_a_dummy_is_called_a_slope():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(2, size=(80, 2)), columns=["y", "member"])
    res = logit("member + x", data.assign(x=rng.normal(size=80)))
    assert "effect of 'member' is a slope" in " ".join(res.get_margeff().table().notes)
    assert "slope" not in " ".join(res.get_margeff(dummy=True).table().notes)
