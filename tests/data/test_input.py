"""Frames as people have them: each gives the plain frame's fit, or names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from moestat import InputError, LabelWarning, SGMLMoE
from tests.support import assert_same_fit, fit, survey


def build(data, formula="y ~ x + w + g", n_experts=2, **options):
    return SGMLMoE.from_formula(formula, data, n_experts, **options)


@pytest.mark.parametrize(
    ("labels", "formula"),
    [
        ([10, 20, 30], "y"),
        ([1.0, 2.0, 3.0], "y"),
        ([0.5, 1.5, 2.5], "C(y)"),
        (["a", "b", "c"], "C(y)"),
        (pd.Categorical(["z", "m", "a"], ["unused", "z", "m", "a"]), "y"),
        (["z", "m", "a"], "C(y, levels=['z', 'm', 'a'])"),
    ],
)
def test_any_kind_of_label_gives_the_same_fit(data, res, labels, formula):
    data["y"] = pd.Series(labels).take(pd.factorize(data["y"], sort=True)[0]).array
    other = fit(data, f"{formula} ~ x + w + g")
    assert_same_fit(other, res)
    assert other.predict(data).columns.tolist() == list(labels)
    assert other.pred_table().index.tolist() == list(labels)
    assert set(other.predict(data, "label")) == set(labels)
    assert other.model.endog_names == "y"


def test_boolean_responses(data):
    expected = fit(data.assign(y=np.where(data["y"] == "b", "yes", "no")))
    flags = data["y"] == "b"
    for column in (flags, flags.astype("boolean"), flags.astype(object)):
        res = fit(data.assign(y=column))
        assert_same_fit(res, expected)
        assert "expert1.True.x" in res.params
    assert_same_fit(fit(data, "I(y == 'b') ~ x + w + g"), expected)


def gappy():
    data = survey().assign(flag=lambda d: d["id"] % 2 == 0, k=lambda d: d["id"] % 3)
    data = data.astype({"flag": object, "k": float})
    for row, name in enumerate(["x", "y", "g", "z", "flag", "k"]):
        data.loc[row, name] = np.nan
    return data.assign(x=data["x"].astype("float32").astype(float), unused=np.nan)


def with_none(data):
    return data.astype(object).where(data.notna(), None)


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d,
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype(object).where(d.notna(), pd.NA),
        with_none,
        lambda d: d.astype({"x": "float32", "g": "category", "k": "Int8"}),
        lambda d: d.set_axis([7] * len(d)),
        lambda d: with_none(d).to_dict("list"),
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: pl.DataFrame(with_none(d).to_dict("list")),
        lambda d: pl.DataFrame(with_none(d).to_dict("list")).cast({"g": pl.Enum(list("pqr"))}),
    ],
)
def test_any_storage_gives_the_plain_fit(store):
    formula, data = "y ~ x + g + flag + C(k)", gappy()
    expected = fit(data[6:].astype({"flag": bool, "k": int}), formula, 1)
    res = fit(store(data), formula, 1)
    assert_same_fit(res, expected)
    assert res.params.index.equals(expected.params.index)
    assert "Rows dropped (missing):             6" in str(res.summary())
    predicted = res.predict(store(data)).to_numpy()
    assert_allclose(predicted[6:], expected.predict())
    assert np.isnan(predicted[:6, 0]).tolist() == [True, False, True, True, True, True]


def test_the_users_frame_is_never_changed_and_later_edits_do_not_reach_the_model():
    def careless(x):
        x *= 2
        return x

    data = gappy().astype({"g": "category"})
    before = data.copy(deep=True)
    res = fit(data, "y ~ careless(w) + x + g", freq_weights=np.ones(len(data)))
    effects = res.get_margeff().margeff
    res.predict(data)
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "w"] = 0.0
    assert res.get_margeff().margeff.equals(effects)


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "C(g, Sum) + x:g",
        "C(g, Treatment('q')) * C(id % 2)",
        "bs(x, df=4) + standardize(w)",
        "cr(x, df=3) - 1",
        "0 + g + center(x):w",
        "np.log(w) + I(x > 0)",
    ],
)
def test_designs_are_patsys(data, terms):
    data["y"] = pd.factorize(data["y"], sort=True)[0]
    model, peer = build(data, f"y ~ {terms}", 1), smf.mnlogit(f"y ~ {terms}", data)
    assert model.exog_names == peer.exog_names
    assert_allclose(model.exog, peer.exog, atol=1e-12)


def test_degree_adds_powers_of_numeric_columns_that_are_not_binary(data):
    data["d"] = data["id"] % 2
    res = fit(data, "y ~ x + d + g", 1, None, degree=3)
    assert res.model.exog_names[-3:] == ["d", "x^2", "x^3"]
    assert_same_fit(res, fit(data, "y ~ x + d + g + I(x**2) + I(x**3)", 1, None))


def test_small_integers_do_not_overflow(data):
    data["age"] = (20 * data["w"]).astype("int8")
    assert (build(data, "y ~ I(age**2)").exog[:, 1] == data["age"].astype(float) ** 2).all()


def test_the_callers_names_lose_the_same_rows(data):
    def double(values):
        return 2 * values

    outside = data["w"].to_numpy() / 2  # noqa: F841
    data.loc[3, "x"] = np.nan
    res = SGMLMoE.from_formula("y ~ x + double(outside)", data, 1).fit()
    assert_same_fit(res, fit(data, "y ~ x + w", 1, None))
    assert build(data, "y ~ f(w)", eval_env={"f": double}).exog_names == ["Intercept", "f(w)"]


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=4)", "I(x > 0)"])
@pytest.mark.parametrize("column", ["x", "z", "n"])
def test_a_gap_takes_its_row_out_of_everything(data, term, column):
    data["n"] = 1.0
    data.loc[0, ["g", "y", column]] = "only here", "also only here", np.nan
    options = {"gate": "~ z", "freq_weights": "n"}
    model, expected = (build(d, f"y ~ {term} + g", **options) for d in (data, data[1:]))
    assert model.param_names == expected.param_names
    assert_allclose(model.exog, expected.exog)
    with pytest.raises(InputError, match=f"column '{column}'"):
        build(data, f"y ~ {term}", missing="raise", **options)


def test_subsets(data):
    data.index += 100
    expected = build(data[data["w"] > 2])
    for subset in (data["w"] > 2, (data["w"] > 2).to_list(), data.index[data["w"] > 2]):
        assert_allclose(build(data, subset=subset).exog, expected.exog)


def test_arrays_give_the_formulas_fit(data, res):
    model = res.model
    exog = pd.DataFrame(model.exog, columns=model.exog_names)
    for arrays in [
        (model.exog, model.exog_gate),
        (exog.convert_dtypes(), model.exog_gate[:, [1, 2, 0]]),
    ]:
        other = SGMLMoE(data["y"].to_list(), arrays[0], 2, arrays[1]).fit()
        assert_same_fit(other, res)
        assert_allclose(other.predict(arrays[0], exog_gate=arrays[1]), res.predict(), atol=1e-8)
    with pytest.raises(InputError, match="exog_gate"):
        other.predict(exog)
    gaps = model.exog.copy()
    gaps[0, 3] = gaps[1] = np.nan
    assert SGMLMoE(data["y"], gaps, 2).nobs == len(data) - 2


def test_lookalike_labels_are_kept_apart_with_one_warning(data):
    data.loc[:99, "g"] = "P "
    data.loc[100:199, "y"] = "A"
    with pytest.warns(LabelWarning, match="'A', 'a' in 'y'; 'P ', 'p' in 'g'") as caught:
        model = build(data)
    assert [warning.filename for warning in caught] == [__file__]
    assert model.classes == ["A", "a", "b", "c"]


def test_one_word_in_two_unicode_forms_is_a_lookalike(data):
    with pytest.warns(LabelWarning, match="Unicode form"):
        build(data.assign(g=data["g"].map({"p": "\u00e9", "q": "e\u0301", "r": "r"})))


def text(values, pattern="{:.2f}", **swap):
    return values.map(pattern.format).str.replace(swap.get("old", "#"), swap.get("new", "#"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": lambda d: d["x"]}, "'y' looks continuous"),
        ({"y": lambda d: d["id"]}, "continuous or like an ID"),
        ({"y": lambda d: "p" + d["id"].astype(str)}, "like an ID"),
        ({"y": "a"}, "only one class, 'a'"),
        (
            {"w": lambda d: text(d["w"], old=".", new=",")},
            r"'w' holds numbers read as text.*'\d,\d\d'",
        ),
        ({"w": lambda d: text(1000 * d["w"], "{:,.0f}", old=",", new=" ")}, r"'\d \d{3}'"),
        ({"w": lambda d: text(d["w"]).mask(d["id"] == 7, "n/a")}, "'w'.*'n/a'"),
        ({"w": lambda d: text(d["w"], "{:.9f}").mask(d["id"] == 1190, "n/a")}, "'w'.*'n/a'"),
        ({"w": lambda d: d["w"].astype(object).mask(d["id"] == 7, "?")}, r"'w'.*'\?'"),
        ({"w": lambda d: pd.to_datetime(d["id"] % 9, unit="D")}, "'w' holds dates.*1970"),
        ({"w": lambda d: text(d["id"] % 9 + 1, "0{}/03/2024")}, "'w' holds dates"),
        ({"g": lambda d: "p" + d["id"].astype(str)}, "'g' has 1,200 distinct values"),
        ({"w": lambda d: d["w"].mask(d["id"] == 7, np.inf)}, "'w' is inf in 1 row"),
        ({"w": lambda d: 2 * d["x"] + 1}, "'w' is a linear combination of 'x'"),
        ({"w": 3.3}, "'w' is constant"),
        ({"g": "p"}, "'g' is constant"),
        ({"w": np.nan}, "No rows are left.*column 'w'"),
    ],
)
def test_bad_columns_are_named(data, change, message):
    with pytest.raises(InputError, match=message):
        build(data.assign(**change))


def test_c_overrides_the_guess(data):
    data["w"] = np.where(data["w"] > 2, "1,5", "2,5")
    data["day"] = pd.to_datetime(data["id"] % 2, unit="D")
    assert len(build(data, "y ~ C(w) + C(day)").exog_names) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ np.log(id)"}, r"np.log\(id\).* is -inf"),
        ({"formula": "y ~ np.sqrt(x)"}, r"np.sqrt\(x\).* is nan"),
        ({"formula": "y ~ x + I(2 * x)"}, r"'I\(2 \* x\)' is a linear combination of 'x'"),
        ({"formula": "y ~ xx"}, "no column 'xx'.*The columns are 'y', 'x'"),
        ({"formula": "y ~ type"}, "no column 'type'"),
        ({"formula": "y ~ f(x)"}, r"f\(\), which is not defined"),
        ({"formula": "y ~ x + y"}, "also a covariate"),
        ({"formula": "~ x"}, "one response"),
        ({"formula": "y ~ x +"}, "could not be read"),
        ({"formula": "y ~ x - 1"}, "gate needs an intercept"),
        ({"formula": "y ~ C(id)"}, "like an ID"),
        ({"formula": "y ~ C(id % 500):C(id % 499)"}, "limit is 5,000"),
        ({"formula": "y ~ C(g, Treatment('s'))"}, "could not be coded"),
        ({"n_experts": 10**6}, "limit is 5,000"),
        ({"n_experts": 0}, "n_experts must be"),
        ({"gate": "~ 0 + x"}, "gate needs an intercept"),
        ({"gate": "y ~ x"}, "has no response"),
        ({"reference": "B"}, "Did you mean 'b'.*'a', 'b', 'c'"),
        ({"missing": "omit"}, "'drop', 'raise'"),
        ({"n_expert": 2}, "Did you mean 'n_experts'"),
        ({"freq_weights": "x"}, "'x'.*not negative"),
        ({"freq_weights": [1, 2]}, "has 2 values"),
        ({"freq_weights": pd.Series(1.0, range(1200, 0, -1))}, "different index"),
        ({"groups": "ID"}, "Did you mean 'id'"),
        ({"formula": "y ~ x * w * z", "subset": [0, 1, 2, 3]}, "columns but only 4 rows"),
        ({"subset": np.arange(1200) % 2}, "astype"),
        ({"subset": np.zeros(1200, bool)}, "No rows are left"),
    ],
)
def test_bad_requests_give_the_fix(data, options, message):
    with pytest.raises(InputError, match=message):
        build(data, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.model.fit(method="nm"), "'mm', 'em', 'bfgs'"),
        (lambda r: r.model.fit(max_iter=3), "Did you mean 'maxiter'"),
        (lambda r: r.model.fit(alpha=-1), "'auto', 'evidence', 'firm' or"),
        (lambda r: r.model.fit(rng=-1), "rng must"),
        (lambda r: r.model.fit(n_jobs=0), "n_jobs must"),
        (lambda r: r.model.fit(method="em", accelerate=False), "method='mm' alone"),
        (lambda r: r.model.fit([1, 2]), "23 finite numbers"),
        (lambda r: r.model.fit(r.params, n_starts=3), "one run"),
        (lambda r: r.model.sweep([1], nstarts=3), "Did you mean 'n_starts'"),
        (lambda r: r.predict(which="gates"), "Did you mean 'gate'"),
        (lambda r: r.select_experts("BIC"), "Did you mean 'bic'"),
        (lambda r: r.summary(alpha=95), "between 0 and 1"),
        (lambda r: SGMLMoE([0, 1, 0], [[1, 2], [1, 3]]), "2 rows, but endog has 3"),
        (lambda r: SGMLMoE(survey()["y"], survey()[["x", "w"]]), "add_constant"),
        (lambda r: SGMLMoE(survey()["y"], sm.add_constant(survey()["x"])[::-1]), "different index"),
        (lambda r: SGMLMoE(survey()["y"], survey()[["g"]]), "'g' of exog holds labels"),
    ],
)
def test_bad_arguments_list_the_valid_ones(res, call, message):
    with pytest.raises(InputError, match=message):
        call(res)


def saved(data, **options):
    return data[["x", "w", "g", "y"]].to_csv(index=False, lineterminator="\n", **options)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda d: "\ufeff" + saved(d), None),
        (lambda d: saved(d).replace("\n", "\r\n"), None),
        (lambda d: saved(d).replace("\n", "\n\n", 5) + ",,,\n,,,\n", None),
        (lambda d: saved(d, sep=";"), "sep=';'"),
        (lambda d: saved(d, sep=";", decimal=","), "sep=';', and decimal=','"),
        (lambda d: saved(d, sep="\t"), r"sep='\\t'"),
        (lambda d: saved(d, decimal=","), "'x' holds numbers read as text"),
        (lambda d: saved(d, header=["x", " w", " g", " y "]), r"str\.strip"),
        (lambda d: "My survey,,,\n" + saved(d), "skiprows"),
    ],
)
def test_csv_files_as_people_save_them(data, write, message):
    data = data[:200].round(3)
    frame = pd.read_csv(io.BytesIO(write(data).encode()))
    if message is None:
        assert_same_fit(fit(frame, n_experts=1, gate=None), fit(data, n_experts=1, gate=None))
    else:
        with pytest.raises(InputError, match=message):
            build(frame)
