"""Everything that results do, on each kind of response, against a model that must agree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, MoestatWarning, SGMLMoE, load
from tests.support import quiet
from tests.support.responses import answers, model_of, plain_model_of

pytestmark = pytest.mark.long
every_kind = pytest.mark.parametrize(
    "kind", ["full_ranks", "ranks", "best_worst", "counts", "class_counts"]
)
TIES = {"shared": ["quality"], "fixed": {"c.Intercept": 0.25}}
OPTIONS = {"plain": {}, "groups": {"groups": "person"}, "ties": TIES}


@pytest.fixture(autouse=True)
def _quietly():
    with quiet():
        yield


def data_of(kind):
    if kind == "full_ranks":
        data = answers("ranks", 100)
        return data.assign(y=data["y"].fillna(9).groupby(data["case"]).rank("first"))
    if kind != "class_counts":
        return answers(kind, 100)
    long = answers("counts", 100, all_offered=True)
    counts = long.pivot(index="case", columns="item", values="y")
    return long[long["item"] == "b"].join(counts, "case").query("a + b + c > 0")


def model(kind, data, n_experts=2, **options):
    if kind == "class_counts":
        formula = "a + b + c ~ price + quality"
        return SGMLMoE.from_formula(formula, data, n_experts, gate="~ z", **options)
    return model_of(kind.removeprefix("full_"), data, n_experts, **options)


def first_choices(kind, data, **options):
    """A plain model with the same cases and parameters. Its responses are of no account."""
    if kind == "class_counts":
        data = data.assign(y=data[["a", "b", "c"]].idxmax(axis=1))
        return SGMLMoE.from_formula("y ~ price + quality", data, 2, gate="~ z", **options)
    return model_of("choice", data.assign(y=~data["case"].duplicated()), **options)


def held_at(model, res):
    return model.fit(res.params.to_numpy(), maxiter=0, alpha=0)


def predictions(kind, res, data):
    """What follows from the parameters and the cases, whatever was answered."""
    dearer = data.assign(price=data["price"] + (data["quality"] > 0))
    found = {
        "average": res.get_prediction(average=True).predicted,
        "scenarios": res.scenarios({"now": None, "dearer": dearer})[["share", "change"]],
        "shares": res.shares_conf_int()["share"],
    }
    for at, method in [("overall", "dydx"), ("overall", "eyex"), ("mean", "dydx")]:
        found[at + method] = res.get_margeff(at, method).margeff
    if kind != "class_counts":
        found["wtp"] = res.willingness_to_pay("price")["wtp"]
        found["surplus"] = res.consumer_surplus(dearer, data, "price")["surplus"]
        found["scores"] = res.item_scores()["score"]
    return found


def inferences(res, data):
    """What also depends on the answers."""
    return {
        "fit": [res.llf, res.llnull, res.nobs, res.aic, res.bic, res.icl, res.relative_entropy],
        "errors": res.bse,
        "robust": res.model.fit(res.params, maxiter=0, alpha=0, cov_type="HC0").bse,
        "margins": res.get_margeff().margeff_se,
        "evaluate": [res.evaluate(), res.evaluate(data)],
        "table": res.pred_table(),
        "equality": res.equality_tests(),
        "profiles": res.profiles(["z", "price"]),
        "distal": [(out := res.distal_outcomes(["w"])).means, out.bse],
        "dsc": res.dsc_path().select_dtypes("number"),
        "evidence": res.model.fit(res.params, alpha="evidence").log_evidence,
        "one logit": res.one_logit().bic,
    }


def assert_agree(found, expected, rtol=1e-6):
    for name, values in expected.items():
        pair = (np.asarray(each, dtype=float) for each in (found[name], values))
        assert_allclose(*pair, rtol=rtol, atol=1e-8, err_msg=name)


@every_kind
@pytest.mark.parametrize(
    "options", [{"groups": "person", "freq_weights": "n"}, {"sampling_weights": "w", **TIES}]
)
def test_predictions_are_those_of_a_first_choice(kind, options):
    data = data_of(kind)
    res = model(kind, data, **options).fit(n_starts=1)
    plain = held_at(first_choices(kind, data, **options), res)
    assert_agree(predictions(kind, res, data), predictions(kind, plain, data))
    for which in ("prob", "gate", "expert", "linear"):
        assert_allclose(res.predict(which=which), plain.predict(data, which), atol=1e-9)


@every_kind
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_weight_is_so_many_copies_of_a_case(kind, options):
    data = data_of(kind)
    copies = pd.concat(
        [data[data["n"] > j].assign(case=lambda d, j=j: 3 * d["case"] + j) for j in range(3)],
        ignore_index=True,
    )
    res = model(kind, data, freq_weights="n", **options).fit(n_starts=1, alpha=0)
    other = held_at(model(kind, copies, **options), res)
    assert_agree(predictions(kind, res, data), predictions(kind, other, copies))
    assert_agree(inferences(res, data), inferences(other, copies), rtol=1e-4)


@pytest.mark.parametrize("kind", ["ranks", "best_worst", "counts"])
def test_posteriors_are_those_of_the_choices_written_out(kind):
    data = data_of(kind)
    res = model(kind, data, groups="person").fit(n_starts=1, alpha=0)
    people = data.drop_duplicates("person")[["person", "z"]]
    found, expected = (
        {
            "individuals": each.individual_params(),
            "equality": each.equality_tests().loc[["price", "quality"]],
            "profiles": each.profiles(["z"]).loc["z"],
            "distal": each.distal_outcomes(["w"]).bse,
            "history": each.predict(people, "gate", history=True),
        }
        for each in (res, held_at(plain_model_of(kind, data, groups="person"), res))
    )
    assert_agree(found, expected)


@every_kind
def test_a_whole_analysis(kind, tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = data_of(kind)
    two = model(kind, data, groups="person")
    res = two.fit()
    assert f"{res.llf:.1f}"[:-2] in str(res.summary()) and "price" in res.table().as_latex()
    res.plot_coefficients(), res.plot_calibration(), res.plot_history()
    res.plot_probabilities("price" if kind == "class_counts" else "b.price")
    pyplot.close("all")

    labels = res.responsibilities.idxmax(axis=1)
    assert two.fit(start_labels=labels).llf == pytest.approx(res.llf)
    for options in ({"method": "mm"}, {"method": "mm", "accelerate": False}, {"method": "em"}):
        run = two.fit(res.params / 2, maxiter=15, alpha=0, **options)
        assert (np.diff(run.mle_retvals["history"]) > -1e-9).all()
        assert run.mle_retvals["history"][-1] == pytest.approx(run.llf)

    one = model(kind, data, 1, groups="person").fit()
    assert res.merge_to(1).llf == pytest.approx(one.llf)
    test = one.bootstrap_lrtest(2, n_starts=1, disp=False)
    assert test.statistic == pytest.approx(2 * (res.llf - one.llf), rel=1e-3)  # it has a ridge
    for scheme in ("resample", "parametric"):
        assert (res.bootstrap(5, scheme, disp=False).bse > 0).all()
    for criterion, options in [("bic", {}), ("evidence", {}), ("cv", {"folds": 2})]:
        table = two.select_experts(criterion, max_experts=2, **options).table
        assert_allclose(table.sort_index()["llf"], [one.llf, res.llf], rtol=1e-4)

    measure = res.mixing_measure
    assert two.loglike(measure) == pytest.approx(res.llf)
    assert res.voronoi_loss(measure) == pytest.approx(0, abs=1e-9)
    assert len(res.voronoi_diagnostics(measure)) == 2
    assert model(kind, res.simulate(), groups="person").fit(res.params).nobs == res.nobs

    res.save(tmp_path / "fit.pkl", remove_data=True)
    loaded = load(tmp_path / "fit.pkl")
    assert_allclose(loaded.evaluate(data), res.evaluate())
    assert_allclose(loaded.predict(data, history=data), res.predict(data, history=True))
    with pytest.raises(InputError, match="remove_data"):
        loaded.simulate()


@pytest.mark.parametrize("opt_out", [None, "c"])
def test_with_counts_a_chosen_level_has_its_share_of_the_trials(opt_out):
    data = answers("counts").assign(grade=lambda d: np.where(d["quality"] > 0, "high", "low"))
    keys = {"case": "case", "alternative": "item", "response": "counts", "opt_out": opt_out}
    res = SGMLMoE.from_choices("y ~ price + grade", data, 2, **keys).fit(n_starts=1)
    bought = data[data["item"] != opt_out].pivot_table("y", "case", "grade", "sum", fill_value=0)
    shares = bought.div(bought.sum(axis=1), axis=0).dropna()
    members, labels = res.responsibilities.loc[shares.index], [f"chosen grade[{g}]" for g in shares]
    assert_allclose(res.profiles().loc[labels].iloc[:, :2], shares.T @ members / members.sum())
    with pytest.warns(MoestatWarning):
        found = res.distal_outcomes(["grade"]).means.loc[labels]
    assert_allclose(found.iloc[:, :2].T, np.linalg.lstsq(members, shares, rcond=None)[0])
