"""`opt_out=` against the same model written out by hand, in which the opt-out is a row of zeros."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import logsumexp

import moestat
from moestat import EffectWarning, InputError, SGMLMoE
from tests.support import jacobian
from tests.support.responses import KINDS, answers

KEYS = {"case": "task", "alternative": "option"}
LINEAR, LINEAR_BY_HAND = "0 + price + brand", "0 + p + y + z + out"


def survey(people=60, tasks=4, seed=0):
    """Two experts, in random row order. The opt-out's rows are blank, and some cases lack it."""
    rng, n = np.random.default_rng(seed), people * tasks
    person, age = np.arange(people).repeat(4 * tasks), rng.normal(size=people)
    data = pd.DataFrame({"task": np.arange(n).repeat(4), "option": ["a", "b", "none", "x"] * n})
    data = data.assign(person=person, age=age[person], w=rng.integers(1, 4, people)[person])
    data = data.assign(price=rng.uniform(1, 5, 4 * n), size=rng.normal(5, 1, 4 * n))
    data["brand"], out = rng.choice(list("xyz"), 4 * n), data["option"] == "none"
    second = (age + rng.logistic(size=people) > 0.5)[person]
    utility = np.where(second, -1.5, -0.6) * data["price"] + (data["brand"] == "y") * (
        2 * second - 1
    )
    utility = utility.mask(out, -2.0) + rng.gumbel(size=4 * n)
    data = data.assign(
        u=utility, **{name: data[name].mask(out) for name in ("price", "size", "brand")}
    )
    data = data[data["option"].isin(["a", "b"]) | (rng.random(4 * n) < 0.8)]
    data = data.assign(chosen=data["u"] == data.groupby("task")["u"].transform("max"))
    return data.sample(frac=1, random_state=seed)


def by_hand(data):
    out, price = data["option"] == "none", data["price"]
    columns = {"p": price, "log": np.log(price), "centred": price - price.mean()}
    columns |= {"scaled": (price - price.mean()) / price.std(ddof=0), "page": price * data["age"]}
    columns |= {level: 1.0 * (data["brand"] == level) for level in "yz"} | {"buyer": data["age"]}
    columns |= {f"size_{m}": data["size"] * (data["option"] == m) for m in "abx"}
    return data.assign(out=1.0 * out, **{name: c.mask(out, 0) for name, c in columns.items()})


DATA = survey()
OUT = DATA["option"] == "none"


def model(terms=LINEAR, data=DATA, n_experts=2, **options):
    options = KEYS | {"opt_out": "none", "groups": "person", "gate": "~ age"} | options
    return SGMLMoE.from_choices(f"chosen ~ {terms}", data, n_experts, eval_env=1, **options)


def plain(terms=LINEAR_BY_HAND, data=DATA, n_experts=2, **options):
    return model(terms, by_hand(data), n_experts, opt_out=None, **options)


def quick(made, **options):
    return made.fit(n_starts=2, **options)


def assert_same_likelihood(mine, other, seed=0):
    """The two list their parameters in the same order."""
    point = np.random.default_rng(seed).normal(0, 0.3, len(other.param_names))
    assert mine.loglike(point) == pytest.approx(other.loglike(point), rel=1e-11)
    assert_allclose(mine.score(point), other.score(point), rtol=1e-7, atol=1e-8)
    assert_allclose(mine.hessian(point), other.hessian(point), rtol=1e-7, atol=1e-7)


@pytest.fixture(scope="module")
def res():
    return quick(model())


@pytest.fixture(scope="module")
def expected():
    return quick(plain())


@pytest.mark.parametrize(
    ("terms", "written_out"),
    [
        (LINEAR, "0 + y + z + p + out"),
        ("0 + np.log(price)", "0 + log + out"),
        ("0 + center(price)", "0 + centred + out"),
        ("0 + scale(price)", "0 + scaled + out"),
        ("0 + I(price - price.mean())", "0 + centred + out"),
        ("0 + price * age", "0 + p + buyer + page + out"),
        ("np.log(price)", "log"),
    ],
)
@pytest.mark.parametrize("filler", [None, 0, 99])
def test_it_is_the_model_written_out_whatever_its_rows_hold(terms, written_out, filler):
    data = DATA
    if filler is not None:
        data = DATA.fillna({"price": filler, "brand": "no brand"})
        data["age"] = DATA["age"].mask(OUT, filler or np.nan)
    before, mine, other = data.copy(), model(terms, data), plain(written_out)
    assert_same_likelihood(mine, other)
    assert_allclose(mine.exog, other.exog, atol=1e-12)
    assert "expert1.none.Intercept" in mine.param_names
    assert_frame_equal(data, before)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["a", "none", "x"]), st.booleans(), st.booleans())
def test_terms_by_alternative(seed, reference, constants, weighted):
    data = survey(20, seed=seed)
    options = {"reference": reference, "freq_weights": "w" if weighted else None}
    mine = model("0 + " * (not constants) + "price", data, by_alternative="~ size", **options)
    terms = "p + size_a + size_b + size_x"
    other = plain(terms if constants else f"0 + {terms} + out", data, **options)
    names = {"price": "p", **{f"{m}.size": f"size_{m}" for m in "abx"}}
    names |= {} if constants else {"none.Intercept": "out"}
    parts = (name.split(".", 1) for name in mine.param_names)
    order = [other.param_names.index(f"{k}.{names.get(n, n)}") for k, n in parts]
    point = np.random.default_rng(seed).normal(0, 0.3, len(other.param_names))
    assert sorted(order) == list(range(len(point)))
    assert mine.loglike(point[order]) == pytest.approx(other.loglike(point))
    assert_allclose(mine.score_obs(point[order]), other.score_obs(point)[:, order], atol=1e-7)
    assert_allclose(mine.hessian(point[order]), other.hessian(point)[order][:, order], atol=1e-6)


def test_a_variable_of_the_person_by_alternative():
    data = DATA.assign(age=DATA["age"].mask(OUT))
    mine = model("price", data, by_alternative="~ age")
    assert "expert1.none.age" in mine.param_names
    assert_same_likelihood(mine, plain("p", by_alternative="~ age"))


def test_functions_and_splines_never_see_its_rows():
    def root(x):
        assert (x > 0).all()
        return np.sqrt(x)

    data, terms = DATA.fillna({"price": -1, "size": 99}), "0 + root(price) + bs(size, df=4)"
    mine = model(terms, data, 1, freq_weights="w", gate=None)
    others = data[~OUT].assign(chosen=lambda d: d["option"] == "a")
    other = model(terms, others, 1, freq_weights="w", gate=None, opt_out=None)
    assert_allclose(mine.exog[~OUT, :-1], other.exog, atol=1e-12)
    fitted = mine.fit()
    assert_allclose(fitted.predict(data), fitted.predict())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("out", ["a", "d"])
def test_every_kind_of_response(kind, out):
    data = answers(kind, 30)
    is_out = data["item"] == out
    options = {"case": "case", "alternative": "item", "gate": "~ z", "response": kind}
    blank = data.assign(price=data["price"].mask(is_out))
    mine = SGMLMoE.from_choices("y ~ 0 + price", blank, opt_out=out, **options)
    filled = blank.fillna({"price": 0}).assign(out=1 * is_out)
    assert_same_likelihood(mine, SGMLMoE.from_choices("y ~ 0 + price + out", filled, **options))


@pytest.mark.parametrize("label", [0, 4, 2.5])
def test_numeric_labels_and_alternatives_that_change_from_case_to_case(label, tmp_path):
    data = DATA.assign(
        option=pd.Series(np.arange(10.0, 10 + len(DATA)), DATA.index).mask(OUT, label)
    )
    mine = model("0 + price", data, 1, opt_out=label)
    assert mine.param_names == ["expert1.price", f"expert1.{label}.Intercept"]
    assert_same_likelihood(mine, plain("0 + p + out", n_experts=1))
    mine.fit().save(tmp_path / "fit", remove_data=True)
    loaded = moestat.load(tmp_path / "fit")
    assert "Intercept" in str(loaded.summary())
    assert_allclose(loaded.predict(data)[label], mine.fit().predict(data)[label])


def test_one_product_against_the_opt_out_is_a_binary_logit():
    from statsmodels.formula.api import logit

    data = DATA[DATA["option"].isin(["a", "none"]) & DATA["task"].isin(DATA["task"][OUT])]
    data = data.assign(chosen=data["u"] == data.groupby("task")["u"].transform("max"))
    mine = model("0 + np.log(price) + age", data, 1, groups=None).fit(alpha=0)
    product = data[data["option"] == "a"].astype({"chosen": int})
    other = logit("chosen ~ np.log(price) + age", product).fit(disp=0)
    assert_allclose(mine.params, other.params.iloc[[1, 2, 0]] * [1, 1, -1], 1e-5)
    assert_allclose(mine.bse, other.bse.iloc[[1, 2, 0]], 1e-5)
    assert_allclose(
        mine.get_margeff().margeff.loc["age", "a"], other.get_margeff().margeff[1], 1e-5
    )
    with pytest.warns(EffectWarning, match="depend on where"):
        found = mine.willingness_to_pay("price").loc[("expert1", "age"), "wtp"]
    slope = other.params.iloc[1] * (1 / product["price"]).mean()
    assert found == pytest.approx(-other.params["age"] / slope, 1e-5)


def test_a_case_may_offer_the_opt_out_alone():
    alone = DATA["task"].isin(DATA["task"][OUT & DATA["chosen"]].iloc[:9])
    data = DATA[OUT | ~alone]
    mine = model("0 + np.log(price) + price:age", data)
    assert mine.nobs == DATA["task"].nunique()
    assert_same_likelihood(mine, plain("0 + log + page + out", data))


def test_the_fit_and_its_predictions(res, expected):
    order = [0, 1, 3, 4, 2, 5, 7, 8, 6, 9]
    assert_allclose(res.params, expected.params.iloc[order], atol=1e-5)
    assert_allclose(res.bse, expected.bse.iloc[order], 1e-4)
    assert (res.llnull, res.df_model) == (pytest.approx(expected.llnull), expected.df_model)
    new = survey(seed=1)
    new["age"] = new["person"].map(DATA.groupby("person")["age"].first())
    for which in ("prob", "gate", "expert", "posterior"):
        blank = new.assign(age=new["age"].where(new["option"] != "none"))
        assert_allclose(res.predict(blank, which), expected.predict(by_hand(new), which), atol=1e-5)
    found = res.predict(new, history=True)
    assert_allclose(found, expected.predict(by_hand(new), history=True), atol=1e-5)
    assert_allclose(
        res.evaluate(new, history=DATA), expected.evaluate(by_hand(new), history=True), 1e-5
    )
    cases = {"all": new, "fewer": new[new["option"] != "none"], "dear": new.assign(price=4.0)}
    written_out = {name: by_hand(each) for name, each in cases.items()}
    assert_allclose(res.scenarios(cases), expected.scenarios(written_out), atol=1e-5)
    assert_allclose(res.predict(new[new["option"] == "none"])["none"], 1)


@pytest.mark.parametrize(
    "options", [{}, {"method": "eyex"}, {"at": {"age": 1}}, {"which": "expert"}]
)
def test_marginal_effects(res, expected, options):
    mine, other = (
        res.get_margeff(**options),
        expected.get_margeff(**options, variables=["p"]),
    )
    assert not any(name.startswith("none.") for name in mine.margeff.index)
    for name in ("a", "x"):
        assert_allclose(
            mine.margeff.loc[f"{name}.price"], other.margeff.loc[f"{name}.p"], atol=1e-4
        )
        assert_allclose(
            mine.margeff_se.loc[f"{name}.price"], other.margeff_se.loc[f"{name}.p"], 1e-3
        )


@pytest.fixture(scope="module")
def curved():
    return model("0 + np.sqrt(price) + size + size:age", n_experts=1).fit()


def test_effects_through_terms_leave_the_opt_out_at_zero(curved):
    effects = curved.get_margeff().margeff
    for name, variable, rows in (("age", "age", True), ("a.price", "price", DATA["option"] == "a")):
        up, down = (DATA.assign(**{variable: DATA[variable] + h * rows}) for h in (1e-5, -1e-5))
        slopes = (curved.predict(up) - curved.predict(down)).mean() / 2e-5
        assert_allclose(effects.loc[name], slopes, atol=1e-8)


def test_effects_at_the_mean():
    mine = model("0 + price", n_experts=1).fit().get_margeff(at="mean").margeff
    other = plain("0 + p + out", n_experts=1).fit().get_margeff(at="mean", variables="p").margeff
    assert_allclose(mine.loc["x.price"], other.loc["x.p"], atol=1e-6)


def test_willingness_to_pay_takes_the_slope_from_the_other_alternatives(curved):
    with pytest.warns(EffectWarning, match="'none.Intercept'.* depend on where"):
        found = curved.willingness_to_pay("price").loc["expert1", "wtp"]
    root, size, by_age, constant = curved.params
    slope = (root / 2 / np.sqrt(DATA["price"])).groupby(DATA["task"]).mean().mean()
    worth = size + by_age * DATA.groupby("task")["age"].first().mean()
    assert found.to_dict() == pytest.approx(
        {"size": -worth / slope, "none.Intercept": -constant / slope}
    )


@pytest.mark.parametrize("base", ["dear", "nothing", "nothing for some"])
@pytest.mark.parametrize("terms", ["0 + price + size", "0 + price + size + price:age"])
def test_consumer_surplus_from_log_sums(terms, base):
    fitted = model(terms, DATA.assign(age=DATA["age"].clip(-1, 1)), 1).fit()
    new = DATA[DATA["task"].isin(DATA["task"][OUT])].assign(age=lambda d: d["age"].clip(-1, 1))
    is_out = new["option"] == "none"
    old = {
        "dear": new.assign(price=new["price"] + 1),
        "nothing": new[is_out],
        "nothing for some": new[is_out | (new["task"] % 2 == 0)],
    }[base]

    def surplus(params):
        price, size, by_age = [*params[:-1], 0][:3]

        def log_sums(d):
            utility = (price + by_age * d["age"]) * d["price"] + size * d["size"]
            return utility.fillna(params[-1]).groupby(d["task"]).apply(logsumexp)

        money = -price - by_age * new.groupby("task")["age"].first()
        return np.array([((log_sums(new) - log_sums(old)) / money).mean()])

    found = fitted.consumer_surplus(new, old, "price").loc["overall"]
    assert found["surplus"] == pytest.approx(surplus(fitted.params.to_numpy())[0])
    if base == "nothing":
        gradient = jacobian(surplus, fitted.params.to_numpy()).ravel()
        assert found["se"] ** 2 == pytest.approx(gradient @ fitted.cov_params() @ gradient, 1e-4)


def test_simulated_data_and_profiles_show_no_attributes_for_it(res):
    drawn = res.simulate(rng=0)
    assert_frame_equal(
        drawn[["price", "option", "age"]],
        DATA[["price", "option", "age"]],
        check_dtype=False,
        check_categorical=False,
    )
    assert np.isfinite(model(data=drawn).loglike(res.params))
    one = model("0 + price + price:C(option)", n_experts=1).fit()
    assert (one.simulate(rng=0)["option"] == DATA["option"]).all()
    profile, chosen = one.profiles(["price", "option"]).iloc[:, 0], DATA[DATA["chosen"]]
    assert profile["chosen price"] == pytest.approx(chosen["price"].mean())
    assert profile["chosen option[none]"] == pytest.approx((chosen["option"] == "none").mean())


def test_item_scores_are_shares_among_the_other_alternatives():
    fitted = model("price", n_experts=1).fit()
    odds = np.exp([0, *fitted.params[["expert1.b.Intercept", "expert1.x.Intercept"]]])
    found = fitted.item_scores().loc["expert1", "score"]
    assert found.to_dict() == pytest.approx(dict(zip("abx", odds / odds.sum(), strict=True)))


def test_the_recipe_for_an_attribute_that_one_alternative_lacks():
    """With constants, the value that is filled in changes nothing else."""
    lacks = DATA["option"] == "x"
    for terms, options in (
        ("price + size", {}),
        ("price", {"by_alternative": "~ size", "fixed": {"x.size": 0}}),
    ):
        fits = [
            model(terms, DATA.assign(size=DATA["size"].mask(lacks, fill)), 1, **options).fit()
            for fill in (0, 7)
        ]
        assert_allclose(*(each.params.filter(regex="price|size") for each in fits), atol=1e-4)
        assert fits[0].llf == pytest.approx(fits[1].llf)


def test_saving(res, tmp_path):
    res.save(tmp_path / "fit")
    loaded = moestat.load(tmp_path / "fit")
    assert loaded.model.opt_out == "none"
    assert_frame_equal(loaded.predict(DATA), res.predict(DATA))
    assert_frame_equal(loaded.get_margeff().margeff, res.get_margeff().margeff)


def test_shared_and_fixed():
    mine = model("0 + price", shared=["Intercept"], sampling_weights="w")
    assert mine.param_names[-1] == "shared.none.Intercept"
    assert_same_likelihood(mine, plain("0 + p + out", shared=["out"], sampling_weights="w"))
    mine, other = (
        model("0 + price", n_experts=1, fixed={"none.Intercept": -2}),
        plain("0 + p + out", n_experts=1, fixed={"out": -2}),
    )
    assert (mine.fit().llf, mine.df_model) == (pytest.approx(other.fit().llf), other.df_model)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::moestat.SelectionWarning")
def test_selection_and_the_bootstrap_agree_with_the_model_written_out(res, expected):
    assert_allclose(
        res.bootstrap(4, rng=0).bse.sort_values(),
        expected.bootstrap(4, rng=0).bse.sort_values(),
        1e-2,
    )
    mine, other = (
        m.select_experts("cv", max_experts=2, folds=2, rng=0) for m in (model(), plain())
    )
    assert_allclose(mine.table[["llf", "bic"]], other.table[["llf", "bic"]], 1e-6)
    # The folds' learnt prior takes the constant for an intercept, and the dummy for a slope.
    assert_allclose(mine.table["cv"], other.table["cv"], 0.02)


@pytest.mark.long
@pytest.mark.parametrize("terms", [LINEAR, "price + brand"])
@pytest.mark.parametrize("by_alternative", [None, "~ size"])
def test_the_evidence_ignores_the_origin_of_an_attribute(terms, by_alternative):
    found = []
    for shift in (0, 100):
        data = DATA.assign(price=DATA["price"] + shift)
        found.append(quick(model(terms, data, by_alternative=by_alternative), alpha="evidence"))
    assert_allclose(found[0].predict(), found[1].predict(), atol=1e-3)


@pytest.mark.parametrize("by_alternative", [None, "~ size"])
def test_one_logit_finds_a_square_and_who_opts_out(by_alternative):
    data = survey(200)
    utility = (-((data["size"] - 5) ** 2) - data["price"] / 2).fillna(data["age"] - 2)
    utility += np.random.default_rng(0).gumbel(size=len(data))
    data["chosen"] = utility == utility.groupby(data["task"]).transform("max")
    terms = "0 + price" if by_alternative else "0 + price + size"
    logit = model(terms, data, 1, by_alternative=by_alternative).fit().one_logit()
    assert logit.params["expert1.age"] == pytest.approx(-1, abs=0.3)
    squares = logit.params.filter(like="I(size ** 2)")
    assert_allclose(squares, [-1] * (3 if by_alternative else 1), atol=0.4)
    terms, by_alternative = logit.model.formula.split("~")[1], logit.model.by_alternative
    assert model(terms, data, 1, by_alternative=by_alternative).fit().llf == pytest.approx(
        logit.llf
    )


def test_an_opt_out_that_nobody_chose_is_named():
    data = DATA[~DATA["task"].isin(DATA["task"][OUT & DATA["chosen"]])]
    with pytest.warns(moestat.MoestatWarning, match="'none' is never chosen"):
        model(data=data, n_experts=1).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"opt_out": "None"}, "Write the label in the same way"),
        ({"opt_out": "non"}, "not in column 'option'. Did you mean 'none'"),
        ({"opt_out": ["none", "x"]}, "label of one alternative"),
        ({"terms": "0 + price + I(option == 'none'):age"}, "variable alone in the formula"),
        ({"terms": "0 + price + out", "data": by_hand(DATA)}, "already has a constant"),
        ({"alternative": None}, "opt_out= needs alternative="),
        (
            {"data": DATA.assign(on=~OUT, chosen=DATA["option"] == "a"), "available": "on"},
            "not on offer in the cases used",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        model(**options)


def test_it_has_no_attribute_to_ask_about(res):
    for ask in (
        lambda: res.get_margeff(variables=["none.price"]),
        lambda: res.get_margeff(atexog={"none.price": 1}),
        lambda: res.willingness_to_pay("none.price"),
        lambda: res.consumer_surplus(DATA, DATA, "none.price"),
    ):
        with pytest.raises(InputError, match="the opt-out has no attributes"):
            ask()
    with pytest.raises(InputError, match="nothing but the opt-out"):
        res.consumer_surplus(DATA[OUT], DATA[OUT], "price")
    with pytest.raises(InputError, match="The opt-out is 'none', but column 'option' has 'None'"):
        res.predict(DATA.fillna({"price": 0, "brand": "x"}).replace("none", "None"))
