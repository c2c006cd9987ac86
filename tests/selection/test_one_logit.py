"""The best single logit, against statsmodels, refits from its formula, and hand-written logits."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_softmax

from moestat import InputError, SeparationWarning, SGMLMoE, load, simulate
from moestat._api.handle import unwrap
from moestat._fitting.task import read_task
from moestat._model.logit_family import LogitFamily
from moestat._selection import one_logit
from moestat._selection.one_logit import best_one_logit
from tests.support import SCENARIOS, assert_same_fit, formula_of, quiet

KEYS = {"case": "case", "alternative": "mode"}


def added_terms(model, logit):
    """The terms in one specification that the experts of another lack."""
    found = []
    for old, new in zip(model.expert_designs, logit.expert_designs, strict=True):
        suffix = "" if new is logit.experts else " (by alternative)"
        found += [term + suffix for term in dict.fromkeys(new.terms) if term not in old.terms]
    return found


def people(effect=lambda d: 0.7 * d.x * d.z + 0.5 * d.w**2, n=1500, seed=0):
    """Three classes from one logit. `z` and the weights `s` are constant within `id`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": rng.permutation(n) // 3, "g": rng.choice(list("pqr"), n)})
    data["x"], data["w"] = rng.normal(size=(2, n))
    data["z"], data["s"] = rng.normal(size=n)[data.id], rng.uniform(1, 3, n)[data.id]
    data["f"] = rng.integers(1, 3, n)
    logits = np.column_stack([0 * data.x, data.x + effect(data), data.z - effect(data)])
    data["y"] = np.array(list("abc"))[(logits + rng.gumbel(size=(n, 3))).argmax(axis=1)]
    data["has_a"] = (data.y == "a") | (rng.random(n) < 0.8)
    return data


def trips(effect, n=1200):
    """Choices among up to three modes, with shuffled rows."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"case": np.arange(n).repeat(3), "mode": ["air", "bus", "car"] * n})
    data["price"], data["time"] = rng.normal(size=(2, 3 * n))
    data["id"] = data.case % (n // 4)
    data["income"] = rng.normal(size=n)[data.id]
    data = data[(data["mode"] == "car") | (rng.random(3 * n) < 0.85)]
    utility = effect(data) - data.price - 0.5 * data.time + rng.gumbel(size=len(data))
    return data.assign(chosen=utility == utility.groupby(data.case).transform("max")).sample(
        frac=1, random_state=0
    )


def rough_fit(model, **options):
    """The logit does not depend on the mixture's estimates."""
    with quiet():
        return model.fit(n_starts=1, maxiter=3, alpha=1.0, **options)


def logit_of(formula, data, gate=None, **options):
    return rough_fit(SGMLMoE.from_formula(formula, data, gate=gate, **options)).one_logit()


def terms(formula):
    return set(formula.split(" ~ ")[1].split(" + "))


@pytest.mark.parametrize(
    ("effect", "expected"),
    [
        (lambda d: 0 * d.x, set()),
        (lambda d: 0.5 * d.w**2, {"I(w ** 2)"}),
        (lambda d: 0.7 * d.x * d.z, {"x:z"}),
        (lambda d: d.w * (d.g == "q") - 0.4 * d.z**2, {"w:g", "I(z ** 2)"}),
    ],
)
def test_it_finds_the_true_terms_and_fits_them_as_statsmodels_does(effect, expected):
    data = people(effect)
    logit = logit_of("y ~ x + w + g", data, "~ z")
    assert terms(logit.model.formula) == {"x", "w", "g", "z"} | expected
    peer = sm.MNLogit(data.y, patsy.dmatrix(logit.model.formula[3:], data)).fit(disp=0)
    assert_allclose([logit.llf, logit.bic], [peer.llf, peer.bic])
    assert_allclose(logit.params, np.ravel(peer.params, "F"), atol=1e-5)
    assert_allclose(logit.bse, np.ravel(peer.bse, "F"), rtol=1e-4)


def test_the_base_has_the_terms_of_the_formula_and_the_gate():
    data = people()
    model = unwrap(SGMLMoE.from_formula("y ~ x + w", data, gate="~ z + x"))
    found = best_one_logit(read_task(model, alpha="evidence", maxiter=1).search(2))
    assert_allclose(
        found.base_bic, sm.MNLogit(data.y, patsy.dmatrix("x+w+z", data)).fit(disp=0).bic
    )
    assert set(added_terms(model.spec, found.fit.spec)) == {"z", "x:z", "I(w ** 2)"}
    assert found.fit.converged and not found.fit.penalty


def test_the_first_proposal_has_raos_statistic():
    data = people(lambda d: 0.7 * d.x * d.z)
    base = unwrap(SGMLMoE.from_formula("y ~ x + z", data, 1, freq_weights="f").fit())
    family = LogitFamily(base.model)
    best, gain = one_logit.Candidates(family, family.expert_terms, base).promising(base)[0]
    rows = data.loc[data.index.repeat(data.f)]
    null = sm.MNLogit(rows.y, patsy.dmatrix("x + z", rows)).fit(disp=0)
    wider = sm.MNLogit(rows.y, patsy.dmatrix("x * z", rows))
    at = np.vstack([null.params, [0, 0]]).ravel("F")
    statistic = wider.score(at) @ np.linalg.solve(-wider.hessian(at), wider.score(at))
    assert best.term.factors == ("x", "z")
    assert_allclose(gain, statistic - 2 * np.log(len(rows)), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": "id"},
        {"freq_weights": "f"},
        {"groups": "id", "freq_weights": "f"},
        {"sampling_weights": "s"},
        {"groups": "id", "sampling_weights": "s"},
        {"available": {"a": "has_a"}, "groups": "id", "reference": "c"},
        {"degree": 2},
        {"subset": np.arange(1500) % 5 > 0},
    ],
    ids=" ".join,
)
def test_its_formula_reproduces_it_under_the_same_options(options):
    data = people()
    data.loc[::50, "z"] = np.nan
    mixture = rough_fit(SGMLMoE.from_formula("y ~ x + w", data, gate="~ z", **options))
    logit = pickle.loads(pickle.dumps(mixture)).one_logit()
    assert "x:z" in logit.model.formula and logit.nobs == mixture.nobs
    refit = SGMLMoE.from_formula(logit.model.formula, data, 1, **options).fit()
    assert_same_fit(logit, refit)
    assert_allclose([logit.bic, logit.llnull], [refit.bic, refit.llnull])
    assert_allclose(logit.predict(data[:60]), refit.predict(data[:60]), atol=1e-7)


def test_it_keeps_the_clusters():
    data, options = people(), {"cov_type": "cluster", "cov_kwds": {"groups": "id"}, "use_t": True}
    logit = rough_fit(SGMLMoE.from_formula("y ~ x + w + z", data), **options).one_logit()
    refit = SGMLMoE.from_formula(logit.model.formula, data, 1).fit(**options)
    assert_allclose(logit.conf_int(), refit.conf_int(), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "is_held"),
    [
        ({"fixed": {"b.x": 0.5}}, True),
        ({"fixed": {"expert1.b.x": 0.5, "expert2.b.x": 0.5}}, True),
        ({"fixed": {"expert1.b.x": 0.5, "gate2.z": 1}}, False),
        ({"shared": ["x"]}, False),
    ],
)
def test_a_value_that_is_fixed_in_every_expert_stays_fixed(options, is_held):
    logit = logit_of("y ~ x + w", people(), "~ z", **options)
    assert np.isclose(logit.params.filter(regex=r"\.b\.x$").item(), 0.5) == is_held
    assert terms(logit.model.formula) == {"x", "w", "z", "I(w ** 2)"} | (
        {"x:z"} if not is_held else set()
    )


def test_transforms_contrasts_and_the_users_functions_carry_over(tmp_path):
    def halved(values):
        return values / 2

    data = people().rename(columns={"z": "my z"})
    formula, names = "y ~ halved(x) + standardize(w) + C(g, Sum)", {"halved": halved}
    logit = logit_of(formula, data, "~ Q('my z')", eval_env=names)
    assert {"I(standardize(w) ** 2)", "halved(x):Q('my z')"} < terms(logit.model.formula)
    refit = SGMLMoE.from_formula(logit.model.formula, data, 1).fit()
    logit.save(tmp_path / "logit.pkl")
    logit = load(tmp_path / "logit.pkl")
    assert_same_fit(logit, refit)
    assert_allclose(logit.predict(data[:5]), logit.predict()[:5])
    assert_allclose(logit.get_margeff().margeff, refit.get_margeff().margeff, atol=1e-6)
    assert "I(standardize(w) ** 2)" in str(logit.summary())


def test_arrays_give_the_logit_that_a_formula_does():
    data = people()
    named = data.rename(columns={"w": "my w"})
    exog, gate = sm.add_constant(named[["x", "my w"]]), sm.add_constant(named[["z"]])
    logit = pickle.loads(pickle.dumps(rough_fit(SGMLMoE(data.y, exog, 2, gate)).one_logit()))
    refit = SGMLMoE.from_formula("y ~ x + w + z + x:z + I(w**2)", data, 1).fit()
    assert logit.model.formula is None
    assert_allclose(logit.bic, refit.bic)
    assert_allclose(logit.predict(exog[:9], exog_gate=gate[:9]), refit.predict()[:9], atol=1e-6)
    assert_allclose(logit.get_margeff().margeff, refit.get_margeff().margeff, atol=1e-6)


def test_a_gates_term_that_contains_the_formulas_replaces_it():
    logit = logit_of("y ~ x + w", people(lambda d: 0 * d.x), "~ bs(w, df=4) + center(x) + z")
    assert terms(logit.model.formula) == {"x", "bs(w, df=4)", "z"}


def test_a_product_with_an_empty_cell_is_passed_over():
    data = people().assign(h=lambda d: np.where((d.g != "p") & (d.f == 1), "u", "v"))
    assert {"x:z", "I(w ** 2)"} < terms(logit_of("y ~ x + w + g + h", data, "~ z").model.formula)


def test_the_terms_do_not_depend_on_origins_or_units():
    data = people()
    moved = data.assign(x=1e6 * data.x, w=data.w + 2000, z=1e-6 * (data.z - 50))
    first, second = (logit_of("y ~ x + w", each, "~ z") for each in (data, moved))
    assert first.model.formula == second.model.formula
    assert_allclose(first.llf, second.llf)


def test_separation_is_reported():
    data = people()
    data.loc[data.g == "p", "y"] = "a"
    with pytest.warns(SeparationWarning):
        assert "x:z" in logit_of("y ~ x + w + g", data, "~ z").model.formula


def test_a_product_is_found_among_many_variables():
    data = people(lambda d: 0.7 * d.x * d.z)
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(len(data), 66))).add_prefix("v")
    logit = logit_of(f"y ~ {' + '.join(noise)} + x", data.join(noise), "~ z")
    found = terms(logit.model.formula) - {*noise, "x", "z"}
    assert found & {"x:z", "z:x"}
    assert len(found) < 7  # BIC passes one idle candidate in N, so about two of these 2,346


def test_large_data_show_an_effect_that_a_subsample_would_not(monkeypatch):
    monkeypatch.setattr(one_logit, "_MOST_ROWS", 500)
    data = people(lambda d: 0.08 * d.x * d.z, n=30_000)
    assert terms(logit_of("y ~ x + w", data, "~ z").model.formula) == {"x", "w", "z", "x:z"}


def conditional_logit(data, columns):
    """The maximum log-likelihood, on a grid of cases by modes."""
    places = data.case, pd.factorize(data["mode"])[0]

    def loss(beta):
        utility = np.full((data.case.max() + 1, 3), -np.inf)
        utility[places] = np.column_stack(columns) @ beta
        return -log_softmax(utility, axis=1)[places][data.chosen].sum()

    return -minimize(loss, np.zeros(len(columns))).fun


def test_a_choice_model_gains_products_squares_and_terms_by_alternative():
    data = trips(lambda d: d.income * (0.5 * d.price + (d["mode"] == "bus")) - 0.3 * d.time**2)
    options = KEYS | {"groups": "id", "reference": "car"}
    model = SGMLMoE.from_choices("chosen ~ price + time", data, gate="~ income", **options)
    logit = pickle.loads(pickle.dumps(rough_fit(model))).one_logit()
    added = added_terms(unwrap(model).spec, unwrap(logit).spec)
    assert set(added) == {"price:income", "I(time ** 2)", "income (by alternative)"}
    air, bus = (data["mode"] == mode for mode in ("air", "bus"))
    columns = [data.price, data.time, data.time**2, air, bus]
    llf = conditional_logit(data, columns + [data.income * c for c in (data.price, air, bus)])
    assert_allclose(logit.bic, -2 * llf + 8 * np.log(data.id.nunique()))
    formula, by_alternative = logit.model.formula, logit.model.by_alternative
    refit = SGMLMoE.from_choices(formula, data, 1, by_alternative=by_alternative, **options).fit()
    logit = pickle.loads(pickle.dumps(logit))
    assert_same_fit(logit, refit)
    assert_allclose(logit.predict(data), refit.predict(), atol=1e-7)
    assert_allclose(logit.get_margeff().margeff, refit.get_margeff().margeff, atol=1e-6)


def test_without_constants_the_gates_variable_enters_only_in_products():
    data = trips(lambda d: 0.5 * d.income * d.price)
    model = SGMLMoE.from_choices("chosen ~ 0 + price + time", data, gate="~ income", case="case")
    logit = rough_fit(model).one_logit()
    assert logit.model.formula == "chosen ~ 0 + price + time + price:income"
    columns = [data.price, data.time, data.price * data.income]
    assert_allclose(logit.llf, conditional_logit(data, columns))


def test_an_attribute_by_alternative_has_its_square_by_alternative():
    data = trips(lambda d: 0.6 * d.time**2 * (d["mode"] == "air"))
    model = SGMLMoE.from_choices("chosen ~ price", data, by_alternative="~ time", **KEYS)
    assert rough_fit(model).one_logit().model.by_alternative == "~ time + I(time ** 2)"


def test_it_beats_a_false_mixture_and_loses_to_a_true_one():
    false = SGMLMoE.from_formula("y ~ x + w", people(lambda d: 0 * d.x), gate="~ z")
    true = SGMLMoE.from_formula(
        formula_of(SCENARIOS["three"]), simulate(SCENARIOS["three"], 2000), 3
    )
    with quiet():
        false, true = false.fit(n_starts=2), true.fit(SCENARIOS["three"])
    assert false.one_logit().bic < false.bic
    assert true.one_logit().bic > true.bic


def test_it_needs_the_rows():
    results = rough_fit(SGMLMoE.from_formula("y ~ x", people()))
    results.remove_data()
    with pytest.raises(InputError, match=r"one_logit\(\) needs the fitting rows"):
        results.one_logit()
