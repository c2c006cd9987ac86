"""Slips get a warning, and habits from R their translation."""

import math
import re

import numpy as np
import pandas as pd
import pytest

from moestat import FormulaWarning, InputError, LabelWarning, SGMLMoE, WeightWarning
from tests.support.frames import model, people


@pytest.mark.parametrize(
    ("terms", "fix"),
    [
        ("x | id", "groups="),
        ("age | id", "groups="),
        ("x + (1 | id)", "groups="),
        ("x + (1 + x | town)", "groups="),
        ("I(x^2)", "I(x**2)"),
        ("age + I(age^2)", "I(x**2)"),
        ("age^2", "I(x**2)"),
        ("(x + w)^2", "(a + b)**2"),
        ("log(age)", "np.log(x)"),
        ("sqrt(age)", "np.sqrt(x)"),
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("as.numeric(k)", "astype(float)"),
        ("relevel(town, ref='q')", "Treatment("),
        ("C(town, ref='q')", "Treatment("),
        ("C(town, contr.sum)", "C(x, Sum)"),
        ("poly(x, 2)", "degree=2"),
        ("ns(x, 3)", "cr(x"),
        ("splines::ns(x, 3)", "cr(x"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("is.na(x)", "x.isna()"),
        ("bs(x, knots=c(0, 1))", "[1, 2]"),
        (".", "data.columns.drop"),
        (". - id", "data.columns.drop"),
        ("np.log(Petal.Width)", 'Q("Petal.Width")'),
        ("I(x.1 > 0)", 'Q("x.1")'),
        ("`my x`", 'Q("my name")'),
        ("d$x", "directly"),
        ("I(town %in% c('p', 'q'))", "isin"),
        ("I(age %% 2)", "write %"),
        ("scale(x, center=TRUE)", "True"),
        ("scale(x, center=T)", "True"),
        ("I(!a)", "I(~x)"),
        ("I(x > 0 && w > 0)", "(a > 0) & (b > 0)"),
        ("I(x > 0 and w > 0)", "(a > 0) & (b > 0)"),
        ("I(x > 0 & w > 0)", "(a > 0) & (b > 0)"),
        ("2 * x", "I()"),
        ("I(30 < age < 50)", "x.between("),
        ("max(x, 0)", "np.maximum"),
        ("np.log(age, 2)", "np.log(x) / np.log(b)"),
        ("lag(x)", ".shift()"),
        ("x + i.town", "write C(x)"),
        ("c.age#c.age", "write a:b"),
    ],
)
def test_habits_are_translated(terms, fix):
    data = people().assign(**dict.fromkeys(["Petal.Width", "x.1", "my x"], lambda d: d.age))
    with pytest.raises(InputError, match=re.escape(fix)):
        model(terms, data)


def test_a_function_of_one_number_gets_numpys():
    with pytest.raises(InputError, match=r"np\.log"):
        SGMLMoE.from_formula("y ~ log(age)", people(), eval_env={"log": math.log})


@pytest.mark.parametrize(
    ("terms", "options", "fix"),
    [
        ("age + age**2", {}, "I(age**2)"),
        ("I(age^k)", {}, "I(x**2)"),
        ("np.log(age)**3", {}, "I(np.log(age)**3)"),
        ("x + x:x", {}, "I(x**2)"),
        ("x * w * x", {}, "I(x**2)"),
        ("w", {"gate": "~ x*x"}, "I(x**2)"),
        ("pay / age", {}, "I(pay / age)"),
        ("x - w", {}, "I(x - w)"),
        ("a | b", {}, "groups="),
        ("C(k, Treatment(1))", {"subset": people().k > 1}, "1 of C(k, Treatment(1)) is not in"),
        ("C(k, Treatment(0))", {}, "so 1 takes its place"),
        ("C(k, Sum(2))", {"subset": people().k != 2}, "so 4 takes its place"),
        ("C(k.astype(str), Treatment(1))", {}, "so '2' takes its place"),
        ("C(town, levels=['s', 'r', 'q', 'p'])", {}, "so 'r' takes its place"),
        ("C(town, Treatment(1), levels=['s', 'r', 'q', 'p'])", {}, "so 'q' takes its place"),
    ],
)
def test_slips_get_one_warning(terms, options, fix):
    with pytest.warns(FormulaWarning, match=re.escape(fix)) as caught:
        model(terms, **options)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("(x + w)**2", 4),
        ("x * w - x:w - 1", 2),
        ("town / x", 6),
        ("a / x", 3),
        ("C(k, Treatment(-1))", 4),
        ("C(town, Treatment(1))", 3),
        ("scale(x) + I(a | b)", 3),
        ("C(pd.Categorical(age // 4))", 19),
    ],
)
def test_what_is_meant_gets_no_warning(terms, columns):
    assert len(model(terms).exog_names) == columns  # our warnings are errors in the tests


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda d: pd.Categorical(d.age * 250.0), "holds numbers"),
        (lambda d: d.age.astype(str).astype("category"), "holds numbers"),
        (lambda d: pd.Categorical(d.k.astype(object).mask(d.k == 4, "Refused")), "'Refused'"),
        (lambda d: d.age.astype(str).mask(d.k > 1, "-"), "apart from '-'"),
    ],
)
def test_numbers_read_as_categories(column, words):
    with pytest.warns(FormulaWarning, match=f"'v'.*{words}.*to_numeric"):
        model("v", people().assign(v=column))


def test_a_few_numeric_categories_are_codes():
    assert len(model("k", people().astype({"k": "category"})).exog_names) == 4


@pytest.mark.parametrize("blank", ["", "  ", "\u00a0", "\u200b"])
@pytest.mark.parametrize("name", ["y", "town", "id"])
def test_blank_labels(name, blank):
    data = people().assign(**{name: lambda d: ("v" + d[name].astype(str)).mask(d.k == 1, blank)})
    with pytest.warns(LabelWarning, match=f"Blank.*'{name}'"):
        model("town", data, groups="id")


@pytest.mark.parametrize("cell", ["-", "n/a", "12 or so"])
def test_the_cell_blamed_is_the_bad_one(cell):
    data = people().assign(const=1)
    ages = data.age.astype(str).mask(data.index == 2, cell)
    bad = data.assign(age=ages)
    few = bad[:3].assign(age=["40", cell, cell])
    for call in (
        lambda: model("age", bad),
        lambda: model("np.log(age)", bad),
        lambda: SGMLMoE(bad.y, bad[["const", "age"]]),
        lambda: SGMLMoE([0, 1, 0], few[["const", "age"]]),
        lambda: model("age").fit().predict(few),
        lambda: model("np.log(age)").fit().predict(few),
        lambda: model("x", bad, freq_weights="age"),
    ):
        with pytest.raises(InputError, match=f"(such as|holds) '{cell}'"):
            call()


@pytest.mark.parametrize("scale", [1 / 240, 0.1, 1234.5])
def test_fractions_that_make_n_meaningless(scale):
    with pytest.warns(WeightWarning, match="counts.*sampling weights"):
        model("x", freq_weights=np.full(240, scale))


@pytest.mark.parametrize("weight", [1000, 1.25, 0.1 * 30 * 7])
def test_counts_and_weights_near_one_pass(weight):
    assert model("x", freq_weights=np.full(240, weight)).nobs == pytest.approx(240 * weight)


def test_dummies_of_a_measurement_are_refused_on_some_of_the_rows():
    def dummies(values):
        assert len(values) < 10_000
        return values.to_numpy()[:, None] == values.unique()

    data = {"y": np.arange(50_000) % 2, "x": np.arange(50_000.0)}
    with pytest.raises(InputError, match="6,400 columns from dummies"):
        SGMLMoE.from_formula("y ~ dummies(x)", data, 1)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(seen(x), df=20000)",
        "bs(seen(x), 20000)",
        "bs(seen(x), knots=np.linspace(-1, 1, 6000))",
        "cr(seen(x), df=20000)",
        "cc(seen(x), df=20000)",
        "te(cr(seen(x), df=80), cr(w, df=80))",
        "bs(seen(x), df=80):bs(w, df=80)",
        "np.vander(seen(x), 6000)",
        "np.vander(seen(x), 3000)",  # too many for two experts
    ],
)
def test_a_term_past_the_limit_never_sees_all_the_rows(terms):
    lengths = []

    def seen(values):
        lengths.append(len(values))
        return values

    with pytest.raises(InputError, match="limit is 5,000"):
        model(terms, people(2000), 2)
    assert max(lengths) < 100
