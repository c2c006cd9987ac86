"""Each message's advice is followed to the letter, and gives the model that was meant."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

from moestat import FormulaWarning, InputError, MoestatWarning, SGMLMoE
from tests.support.choices import trips

TRIPS = trips(40).assign(flag=lambda d: d.price > 3, old=lambda d: d.age > 0)
KEYS = {"case": "trip", "alternative": "mode"}


def choices(formula, data=TRIPS, n_experts=1, **options):
    return SGMLMoE.from_choices(formula, data, n_experts, **KEYS | options)


def ordinary(formula, data=TRIPS, n_experts=1, **options):
    return SGMLMoE.from_formula(formula, data, n_experts, **options)


def refusal(make, *args, **options):
    with pytest.raises(InputError) as caught:
        make(*args, **options)
    return str(caught.value)


def arguments(message, which=0):
    """The keyword arguments that the message spells out."""
    found = re.findall(r"[Ww]rite (formula=.*?['\]])\.(?: |$)", message)
    return eval(f"dict({found[which]})")


def mended(message, data):
    """The data after the code that the message has in backticks."""
    scope = {"data": data.copy()}
    exec(re.search("`(.*?)`", message)[1], scope)
    return scope["data"]


def assert_same(model, other):
    assert model.param_names == other.param_names
    at = np.random.default_rng(0).normal(0, 0.05, len(model.param_names))
    assert model.loglike(at) == pytest.approx(other.loglike(at))


EXAMPLE = TRIPS.assign(y=TRIPS.chosen, x=TRIPS.price, id=TRIPS.person)


@pytest.mark.parametrize(
    ("given", "options"),
    [
        ("price + w:time | 0 | 0 | 0 | 1", {}),
        ("flag | 0 | 0 | 0 | 1", {}),
        ("price | 1 | 0 | 0 | age + w", {}),
        ("price | 0", {}),
        ("price | -1", {}),
        ("price | income", {}),
        ("price - 1 | income", {}),
        ("price | income - 1", {}),
        ("0 | income", {}),
        ("np.log(price) | income | time", {}),
        ("price | 0 | time", {}),
        ("price | person", {}),
        ("price", {"gate": "~ age | person"}),
        ("price", {"by_alternative": "~ income | time"}),
        ("price + time + (0 + time | person)", {}),
    ],
)
def test_a_foreign_choice_formula_is_shown_mlogits_counterpart(given, options):
    message = refusal(choices, f"chosen ~ {given}", **options)
    assert_same(
        choices(data=EXAMPLE, n_experts=2, **arguments(message, 2)),
        choices("chosen ~ price", n_experts=2, by_alternative="~ income + time"),
    )


def test_strata_are_cases():
    assert re.search("'0 \\+'.*case=", refusal(choices, "chosen ~ price + strata(trip)"))


@pytest.mark.parametrize(
    "given",
    ["price | person", "price + (1 | person)", "price + (1 + price || person)", "0 | price"],
)
@pytest.mark.parametrize(("which", "options"), [(0, {}), (1, {"shared": "x"})])
def test_a_foreign_ordinary_formula_is_shown_its_counterparts(given, which, options):
    message = refusal(ordinary, f"seat ~ {given}")
    assert_same(
        ordinary(data=EXAMPLE, n_experts=2, **arguments(message, which)),
        ordinary("chosen ~ x", EXAMPLE, 2, gate="~ 1", groups="person", **options),
    )


def test_a_bar_before_one_name_has_both_readings():
    message = refusal(choices, "chosen ~ price | w")
    assert "groups" in arguments(message, 0) and "by_alternative" in arguments(message, 2)


def test_a_logical_or_still_works():
    either = TRIPS.assign(either=TRIPS.flag | TRIPS.old)
    expected = choices("chosen ~ time + either", either).fit().llf
    for term in ("flag | old", "(flag | old)", "flag | age.gt(0)", "I((price > 3) | (age > 0))"):
        assert choices(f"chosen ~ time + {term}").fit().llf == pytest.approx(expected)
    with pytest.warns(FormulaWarning, match="logical or.*by_alternative="):
        choices("chosen ~ time + flag | old", TRIPS.astype({"flag": int, "old": int}))


def test_polca_items_are_stacked():
    wide = pd.DataFrame(np.random.default_rng(0).integers(1, 4, (90, 3)), columns=["a", "b", "z"])
    message = refusal(ordinary, "cbind(a, b) ~ z", wide)
    res = ordinary(data=mended(message, wide), **arguments(message)).fit()
    counts = np.concatenate([wide[name].value_counts() for name in "ab"])
    assert res.llf == pytest.approx(counts @ np.log(counts / 90))


@pytest.mark.parametrize("left", ["yes, no", "yes, total - yes"])
def test_binomial_counts_are_shown_as_a_sum(left):
    data = pd.DataFrame({"yes": [1, 4, 6, 9], "no": [8, 7, 3, 2], "dose": range(4)})
    data["total"] = data.yes + data.no
    formula = re.search("formula='(.*?)'", refusal(ordinary, f"cbind({left}) ~ dose", data))[1]
    res = ordinary(formula, data.assign(failures=data.no, successes=data.yes, x=data.dose)).fit()
    expected = smf.glm("yes + no ~ dose", data, family=Binomial()).fit()
    assert [*res.params, res.llf] == pytest.approx([*expected.params, expected.llf])
    assert "response='counts'" in refusal(choices, "cbind(chosen, flag) ~ price")


OUT = TRIPS["mode"] == "car"
CODED = TRIPS.assign(
    seat=TRIPS.seat.map({"hard": 1, "plush": 2, "soft": 3}), eco=1 + TRIPS.flag, out=OUT * 1
)
FILLED = CODED.assign(
    time=CODED.time * ~OUT, seat=CODED.seat.mask(OUT, 1), eco=CODED.eco.mask(OUT, 1)
)
TERMS = "time + C(seat) + C(eco)"


def without(rows, value=np.nan):
    return FILLED.assign(
        **{name: FILLED[name].mask(rows, value) for name in ("time", "seat", "eco")}
    )


def as_advised(message, formula, data):
    """The model in which the car's rows have one label, and that is the opt-out."""
    assert "one label in the column of alternative=, and pass that label as opt_out=" in message
    return choices(formula, data.assign(mode=data["mode"].fillna("car")), opt_out="car")


@pytest.mark.parametrize("blank", [np.nan, 0])
@pytest.mark.parametrize(
    ("start", "options"), [("0 + ", {}), ("", {}), ("0 + ", {"alternative": None})]
)
def test_an_opt_out_is_named(blank, start, options):
    data, formula = without(OUT, blank).sample(frac=1, random_state=0), f"chosen ~ {start}{TERMS}"
    message = refusal(choices, formula, data, **options)
    assert options or blank == 0 or "the alternative 'car'" in message
    res = as_advised(message, formula, data).fit()
    expected = choices(formula + " + out" * bool(start), FILLED).fit()
    assert np.sort(res.params) == pytest.approx(np.sort(expected.params), abs=1e-6)


def test_an_opt_out_without_a_label_is_given_one():
    data, formula = without(OUT).assign(mode=TRIPS["mode"].mask(OUT)), f"chosen ~ 0 + {TERMS}"
    res = as_advised(refusal(choices, formula, data), formula, data).fit()
    assert res.llf == pytest.approx(choices(f"{formula} + out", FILLED).fit().llf)


@pytest.mark.parametrize("offered_always", [True, False])
def test_an_opt_out_that_is_blank_in_some_cases_is_not_dropped_in_silence(offered_always):
    some = (TRIPS.trip % 2 == 0) | (TRIPS.chosen & OUT).groupby(TRIPS.trip).transform("any")
    rows, formula = offered_always | some | ~OUT, f"chosen ~ 0 + {TERMS}"
    data = without(OUT & some)[rows]
    with pytest.warns(MoestatWarning, match=f"In {(OUT & some).sum()} cases.*'car'") as caught:
        choices(formula, data)
    res = as_advised(str(caught[0].message), formula, data).fit()
    assert res.llf == pytest.approx(choices(f"{formula} + out", FILLED[rows]).fit().llf)


@pytest.mark.parametrize("options", [{}, {"opt_out": "air"}])
def test_an_alternative_that_lacks_only_some_attributes_is_filled(options):
    data, formula = without(OUT), f"chosen ~ price + {TERMS}"
    message = refusal(choices, formula, data, **options)
    assert ("opt_out=" in message) == (not options)
    assert re.search("'car' has no value of 'time', 'seat', 'eco'.*with 0 or a base level", message)
    found = choices(formula, data.fillna({"time": 0, "seat": 1, "eco": 1}), **options)
    assert_same(found, choices(formula, FILLED, **options))


RANK = (TRIPS.time - 99 * TRIPS.chosen).groupby(TRIPS.trip).rank()


LAST = RANK.groupby(TRIPS.trip).transform("max") == RANK
BEST_WORST = 1 * TRIPS.chosen - 1 * LAST
COUNTS = pd.Series(np.random.default_rng(0).poisson(3, len(TRIPS)), TRIPS.index)


@pytest.mark.parametrize(
    ("codes", "response"),
    [
        (RANK, "ranks"),
        (RANK.where(RANK < 3), "ranks"),
        (BEST_WORST, "best_worst"),
        (BEST_WORST.map({1: "best", 0: "-", -1: "worst"}), "best_worst"),
        (BEST_WORST.map({1: "Best", -1: "Worst"}), "best_worst"),
        (COUNTS, "counts"),
    ],
)
def test_other_codes_are_shown_their_kind_of_response(codes, response):
    data = TRIPS.assign(code=codes)
    assert re.search(f"response=.*'{response}'", refusal(choices, "code ~ price", data))
    data["code"] = codes if codes.dtype.kind in "if" else BEST_WORST
    assert choices("code ~ price", data, response=response).nobs == TRIPS.trip.nunique()


@pytest.mark.parametrize(
    ("codes", "value"), [(RANK.map({1: "x"}), "'x'"), (TRIPS["mode"].where(TRIPS.chosen), "mode")]
)
def test_any_code_can_mark_the_chosen_row(codes, value):
    data = TRIPS.assign(code=codes)
    (left,) = re.findall(r"write '(I\(.*\)) ~", refusal(choices, "code ~ price", data))
    assert_same(choices(f"{left.replace('value', value)} ~ price", data), choices("chosen ~ price"))


@pytest.mark.parametrize(("mark", "blank"), [(1, np.nan), ("yes", ""), (True, None)])
def test_only_the_chosen_rows_need_a_mark(mark, blank):
    data = TRIPS.assign(
        chosen=[mark if each else blank for each in TRIPS.chosen & (TRIPS.trip > 100)]
    )
    assert_same(choices("chosen ~ price", data), choices("chosen ~ price", TRIPS[3:]))


def test_a_brand_may_be_listed_twice():
    keys = {"case": ["person", "trip"], "groups": "person"}
    message = refusal(choices, "chosen ~ price", alternative="seat", **keys)
    assert "without alternative=, and add C(seat)" in message and "case=" not in message
    model = choices("chosen ~ price + C(seat)", alternative=None, **keys)
    assert_same(model, choices("chosen ~ 0 + price + C(seat)"))


def test_wholly_blank_rows_are_in_no_case():
    data = TRIPS.reindex([-1, *TRIPS.index[:31], -2, *TRIPS.index[31:], -3])
    options = {"groups": "person", "available": "offered", "sampling_weights": "w"}
    res, expected = (
        choices("chosen ~ price", d, missing="raise", **options).fit() for d in (data, TRIPS)
    )
    assert res.llf == pytest.approx(expected.llf)
    for which in ("mean", "posterior", "gate"):
        np.testing.assert_allclose(
            res.predict(data, which=which), expected.predict(TRIPS, which=which)
        )


SUMS = TRIPS.assign(
    both=TRIPS.price + TRIPS.time, young=1 - TRIPS.old, senior=1 * TRIPS.old, zero=0
)


@pytest.mark.parametrize("n_experts", [1, 2])
@pytest.mark.parametrize(
    ("make", "formula", "extra", "options"),
    [
        (choices, "chosen ~ price + time", "both + I(2 * price)", {"groups": "person"}),
        (ordinary, "chosen ~ price + time", "both + zero", {"groups": "person"}),
        (ordinary, "chosen ~ price + time", "both", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::moestat.MoestatWarning")
def test_fixed_removes_dependent_columns(make, formula, extra, options, n_experts):
    message = refusal(make, f"{formula} + {extra}", SUMS, n_experts, **options)
    fixed = eval(re.search("fixed=({.*?})", message)[1])
    model = make(f"{formula} + {extra}", SUMS, n_experts, fixed=fixed, **options)
    expected = make(formula, SUMS, n_experts, **options).fit()
    # A spare expert has several maxima of nearly one height, so start near the same one.
    res = model.fit(0.9 * expected.params.reindex(model.param_names, fill_value=0))
    assert res.llf == pytest.approx(expected.llf, abs=1e-4)
    assert res.bic == pytest.approx(expected.bic, abs=1e-3)
    assert np.sort(res.bse)[len(fixed) :] == pytest.approx(np.sort(expected.bse), rel=1e-2)


@pytest.mark.parametrize("fixed", [{"Intercept": 0}, {"young": 0.5}, {"expert1.senior": 0}])
def test_any_column_of_a_dependent_set_may_be_fixed(fixed):
    data = SUMS.assign(y=SUMS.flag * 1)
    res = ordinary("y ~ young + senior + time", data, fixed=fixed).fit()
    expected = smf.logit("y ~ senior + time", data).fit(disp=0)
    assert res.llf == pytest.approx(expected.llf)
    assert res.bse["expert1.1.time"] == pytest.approx(expected.bse["time"])


def test_a_fixed_dependent_column_can_be_bootstrapped():
    res = choices("chosen ~ price + time + both", SUMS, fixed={"both": 0}).fit()
    expected = choices("chosen ~ price + time").fit()
    ours, theirs = (each.bootstrap(20, rng=0).bse for each in (res, expected))
    assert ours[theirs.index].to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-4)


def test_fixed_must_remove_the_dependence_everywhere():
    formula = "chosen ~ price + time + both"
    assert "do not determine" in refusal(choices, formula, SUMS, 2, fixed={"expert1.both": 0})
    assert "do not determine" in refusal(ordinary, formula, SUMS, fixed={"Intercept": 0})
    options = {"gate": "~ young + senior", "n_experts": 2, "data": SUMS}
    message = refusal(choices, "chosen ~ price + time", fixed={"time": 0}, **options)
    assert "fixed={'gate2.senior': 0}" in message
    choices("chosen ~ price + time", fixed={"gate2.senior": 0}, **options)


def test_no_reference_is_not_printed_as_a_label():
    assert re.search(
        r"Reference class: +\(not needed\)", str(choices("chosen ~ 0 + price").fit().summary())
    )
