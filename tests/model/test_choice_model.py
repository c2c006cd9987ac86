"""What from_choices builds, against the textbook and against the ordinary model."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import SGMLMoE, to_long
from tests.support import assert_same_fit, jacobian, survey
from tests.support.choices import loglikes, model

EVERYTHING = {
    "by_alternative": "~ income + time",
    "gate": "~ age",
    "reference": "bus",
    "shared": ["Intercept", "air.time"],
    "fixed": {"expert2.price": -1.5, "gate2.age": 0.5, "car.income": 0.2},
    "sampling_weights": "w",
}


def test_the_names_follow_the_kinds_of_term(fitted):
    own = ["price", "air.Intercept", "bus.Intercept", "air.time", "bus.time", "car.time"]
    assert list(fitted.params.index) == [
        "gate2.Intercept",
        "gate2.age",
        *(f"expert{k}.{name}" for k in (1, 2) for name in own),
        "shared.air.income",
        "shared.bus.income",
    ]
    assert fitted.expert_params.loc["bus.time", "expert2"] == fitted.params["expert2.bus.time"]
    assert (fitted.expert_params.loc["air.income"] == fitted.params["shared.air.income"]).all()


def test_likelihood_and_derivatives_with_ties_masks_groups_and_weights(long):
    made = model(long, "chosen ~ price", **EVERYTHING)
    at = pd.Series(np.random.default_rng(0).normal(0, 0.1, len(made.param_names)), made.param_names)
    at[["expert2.price", "gate2.age", "shared.car.income"]] = -1.5, 0.5, 0.2
    weights = long.groupby("person").w.first().to_numpy()
    assert_allclose(made.loglikeobs(at), loglikes(long, at) * weights / weights.mean())
    assert_allclose(made.score(at), jacobian(made.loglike, at, 1e-6), rtol=1e-6, atol=1e-5)
    assert_allclose(made.score_obs(at), jacobian(made.loglikeobs, at, 1e-6), atol=1e-5)
    assert_allclose(made.hessian(at), jacobian(made.score, at, 1e-6), rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("options", [{"accelerate": False}, {"method": "em"}, {"method": "bfgs"}])
def test_every_method_climbs_to_the_same_maximum(long, options):
    made = model(long, "chosen ~ price", **EVERYTHING)
    best = made.fit(n_starts=1, alpha=0.1)
    res = made.fit(0.8 * best.params, alpha=0.1, **options)
    assert (np.diff(res.mle_retvals["history"]) > -1e-10).all()
    assert_allclose(res.params, best.params, atol=2e-3)


def test_greenes_mode_choice():
    trips = sm.datasets.modechoice.load_pandas().data
    keys = {"case": "individual", "alternative": "mode", "reference": 4}
    one = SGMLMoE.from_choices("choice ~ gc + ttme + I(hinc * (mode == 1))", trips, 1, **keys)
    fixed = {"expert1.2.hinc": 0, "expert1.3.hinc": 0}
    other = SGMLMoE.from_choices(
        "choice ~ gc + ttme", trips, 1, by_alternative="~ hinc", fixed=fixed, **keys
    )
    for res in (one.fit(), other.fit()):
        assert_allclose([res.llf, res.llnull], [-199.1284, -283.7588], atol=1e-4)
        assert_allclose(res.params.iloc[:2], [-0.0155015, -0.0961246], rtol=1e-5)
        assert_allclose(res.bse.iloc[:2], [0.0044080, 0.0104398], rtol=1e-5)
        assert (res.nobs, res.df_model) == (210, 3)


@pytest.mark.parametrize(("constant", "alpha"), [("1", 0), ("1", 2.0), ("0", 2.0)])
def test_by_alternative_alone_is_the_ordinary_model(constant, alpha):
    wide, options = survey(600, repeats=3), {"gate": "~ z", "groups": "id", "reference": "b"}
    ordinary = SGMLMoE.from_formula(f"y ~ {constant} + x + g", wide, **options)
    made = SGMLMoE.from_choices(
        f"chosen ~ {constant}",
        to_long(wide, "y", attributes=[]),
        case="case",
        alternative="alternative",
        by_alternative="~ x + g",
        **options,
    )
    first, second = ordinary.fit(alpha=alpha), made.fit(alpha=alpha)
    assert made.param_names == ordinary.param_names
    assert_same_fit(first, second)
    assert_allclose(second.get_margeff().margeff, first.get_margeff().margeff, atol=1e-7)


def test_row_order_and_absent_rows_change_nothing(long):
    expected = model(long).fit(n_starts=1)
    before = long.copy()
    gaps = long.assign(price=long.price.where(long.offered), chosen=long.chosen.where(long.offered))
    shuffled = long[long.offered].sample(frac=1, random_state=0)
    for made in (model(gaps), model(shuffled, available=None), model(long, subset=long.offered)):
        res = made.fit(n_starts=1)
        assert_same_fit(res, expected)
        pd.testing.assert_frame_equal(res.predict(), expected.predict())
    pd.testing.assert_frame_equal(long, before)


def test_unlabelled_alternatives_need_no_labels_and_may_have_any(long):
    expected = model(long, "chosen ~ 0 + price + time").fit(n_starts=1)
    many = long.assign(mode=np.random.default_rng(0).permutation(len(long)))
    for made in (model(long, alternative=None), model(many, "chosen ~ 0 + price + time")):
        res = made.fit(expected.params)
        assert_same_fit(res, expected)
    found = res.predict().stack()[pd.MultiIndex.from_frame(many[many.offered][["trip", "mode"]])]
    assert_allclose(found, expected.predict().to_numpy().ravel()[long.offered], atol=1e-7)
    assert_allclose(np.trace(res.pred_table()), np.trace(expected.pred_table()))


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("0 + seat", ["seat[T.plush]", "seat[T.soft]"]),
        ("0 + seat:income", ["seat[T.plush]:income", "seat[T.soft]:income"]),
        ("0 + price + price:time", ["price", "price:time"]),
        ("0 + price:I(age > 0)", ["price:I(age > 0)[False]", "price:I(age > 0)[True]"]),
    ],
)
def test_factors_and_interactions_leave_out_what_cancels(long, formula, names):
    made = model(long, f"chosen ~ {formula}", 1)
    assert made.param_names == [f"expert1.{name}" for name in names]
    columns = pd.DataFrame(made.exog, long.index[long.offered]).add_prefix("c")
    plain = model(long.join(columns), "chosen ~ 0 + c0 + c1", 1)
    assert_allclose(made.fit().params, plain.fit().params)


def test_a_missing_attribute_drops_its_whole_case(long):
    rows = long.index[long.offered & ~long.chosen][[0, 10]]
    res = model(long.assign(time=long.time.drop(rows)), n_experts=1).fit()
    assert_same_fit(res, model(long[~long.trip.isin(long.trip[rows])], n_experts=1).fit())
    assert re.search(r"Cases dropped \(missing\): +2\b", str(res.summary()))


def test_a_frequency_weight_repeats_its_case(long):
    copies = pd.concat([long[long.w > i].assign(copy=i) for i in range(3)])
    weighted = model(long, "chosen ~ center(price) + time", freq_weights="w").fit(n_starts=1)
    repeated = model(copies, "chosen ~ center(price) + time", case=["trip", "copy"])
    assert_same_fit(repeated.fit(weighted.params), weighted)


def test_the_ridge_ignores_the_attributes_units_and_origins(long):
    moved = long.assign(price=1e6 * long.price + 1e7 * long.income, time=long.time / 1e5 + 3)
    first, second = (
        model(each, "chosen ~ price", 1, by_alternative="~ time").fit(alpha=20.0)
        for each in (long, moved)
    )
    assert_allclose(second.predict(), first.predict(), atol=1e-8)


def test_a_fixed_value_makes_up_for_a_column_that_cannot_vary(long):
    walk = long.assign(time=long.time.where(long["mode"] != "car", 0))
    options = {"by_alternative": "~ time", "fixed": {"car.time": 0}}
    res = model(walk, "chosen ~ price", 1, **options).fit()
    terms = "I(time * (mode == 'air')) + I(time * (mode == 'bus'))"
    assert_allclose(res.llf, model(walk, f"chosen ~ price + {terms}", 1).fit().llf)
