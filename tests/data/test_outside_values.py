"""Values by row, case or group reach the rows that they belong to, or are refused."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE, to_long


@pytest.fixture(scope="module")
def wide():
    """The labels of trips and people are row numbers, out of order."""
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x1", "x2"])
    wide["person"], wide["trip"] = rng.permutation(40).repeat(5), rng.permutation(200)
    taste = rng.choice([-3, 1], 40)[wide.person]
    wide["pick"] = np.where(taste * (wide.x1 - wide.x2) + rng.logistic(size=200) > 0, 1, 2)
    return wide.assign(town=wide.person % 7, w=1 + wide.person % 3, keep=wide.person > 5)


def model(wide, formula="chosen ~ 0 + x", **options):
    long = to_long(wide, "pick", case="trip")
    return SGMLMoE.from_choices(formula, long, 1, case="trip", eval_env=1, **options)


def clustered(made, groups):
    return made.fit(cov_type="cluster", cov_kwds={"groups": groups}).bse.iloc[0]


def test_clusters_by_case(wide):
    logit = sm.Logit(wide.pick == 1, wide.x1 - wide.x2)
    right = logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": wide.town}).bse.iloc[0]
    made, by_trip = model(wide), pd.Series(wide.town.to_numpy(), wide.trip.to_numpy())
    for unsafe in (wide.town.to_numpy(), list(wide.town), wide.town):
        with pytest.raises(InputError, match=r"each case.*rename_axis\('trip'\)"):
            clustered(made, unsafe)
    by_person = wide.groupby("person").town.first()
    for safe in (by_trip.rename_axis("trip"), by_trip, by_person, wide.town.to_numpy().repeat(2)):
        assert clustered(made, safe) == pytest.approx(right, rel=1e-4)
    ordered = wide.sort_values("trip")
    assert clustered(model(ordered), ordered.town.to_numpy()) == pytest.approx(right, rel=1e-4)
    with pytest.raises(InputError, match="matched by 'trip', and has no value for 0"):
        clustered(made, by_trip.rename_axis("trip").drop(0))


def test_values_by_group_in_any_model(wide):
    made = SGMLMoE.from_formula("pick ~ x1", wide, 1, groups="person")
    towns = wide.groupby("person", sort=False).town.first()
    assert clustered(made, towns) == clustered(made, "town")
    with pytest.raises(InputError, match="each group, but no labels"):
        clustered(made, towns.to_numpy())
    with pytest.raises(InputError, match="each group, but no labels"):
        made.fit().profiles({"town": towns.to_numpy()})


@pytest.mark.parametrize(
    ("argument", "name"),
    [("groups", "person"), ("freq_weights", "w"), ("sampling_weights", "w"), ("subset", "keep")],
)
def test_options_by_case(wide, argument, name):
    right = model(wide, **{argument: wide[name].to_numpy().repeat(2)}).fit(cov_type="HC0")
    found = model(wide, **{argument: wide.set_index("trip")[name]}).fit(cov_type="HC0")
    assert_allclose([found.llf, *found.bse], [right.llf, *right.bse])
    for unsafe in (wide[name], wide[name].to_numpy()):
        with pytest.raises(InputError, match="index is named after that column"):
            model(wide, **{argument: unsafe})


def test_a_subset_of_cases(wide):
    found = model(wide, subset=pd.Index(wide.trip[wide.keep])).fit()
    assert found.llf == pytest.approx(model(wide[wide.keep]).fit().llf)


def test_the_callers_variables(wide):
    right = model(wide, "chosen ~ 0 + I(x * w)").fit().llf
    by_trip, by_row_number = wide.set_index("trip").w, wide.w  # noqa: F841
    for term in ("I(x * by_trip)", "I(x * np.abs(by_trip))", "I(x * trip.map(by_trip))"):
        assert model(wide, f"chosen ~ 0 + {term}").fit().llf == pytest.approx(right)
    with pytest.raises(InputError, match="'by_row_number' has 200 values"):
        model(wide, "chosen ~ 0 + I(x * by_row_number)")


def test_the_response_and_groups_of_new_rows(long, fitted):
    new = long.drop(columns=["person", "chosen"]).sample(frac=1, random_state=0)
    people, endog = long.groupby("trip").person.first(), long.set_index(["mode", "trip"]).chosen
    found = fitted.predict(new, which="posterior", groups=people, endog=endog)
    assert_allclose(found, fitted.predict(long, which="posterior"))
    with pytest.raises(InputError, match="groups has 480 values"):
        fitted.predict(new, which="posterior", groups=people.to_numpy(), endog=endog)


def test_profiles_use_the_values_of_a_dict(long, fitted):
    right, ages = 12 * fitted.profiles("age").loc["age"], 12 * long.groupby("person").age.first()
    for values in (12 * long.age.to_numpy(), ages[::-1], ages.to_numpy()):
        assert_allclose(fitted.profiles({"age": values}).loc["age"], right)
