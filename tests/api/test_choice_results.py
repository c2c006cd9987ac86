"""What results do, done for choice models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, MixingMeasure, SGMLMoEResults
from tests.support import quiet
from tests.support.choices import by_the_book, delta_errors, loglikes, model, probabilities, trips


def test_new_scenarios_are_predicted_by_the_book(fitted):
    new = trips(4, seed=1).sample(frac=1, random_state=0).drop(columns=["chosen", "person"])
    expected = probabilities(new, fitted.params)
    pd.testing.assert_frame_equal(fitted.predict(new), expected)
    assert list(fitted.predict(new, "label")) == list(expected.idxmax(axis=1))
    gate, within = by_the_book(new, fitted.params)
    assert_allclose(fitted.predict(new, "gate"), gate.groupby(new.trip).first())
    assert_allclose(fitted.predict(new[["age"]], "gate").loc[gate.index], gate)
    rows = pd.MultiIndex.from_frame(new.loc[within.index, ["trip", "mode"]])
    assert_allclose(fitted.predict(new, "expert")["expert2"].stack()[rows], within[1])
    errors = delta_errors(fitted, lambda params: probabilities(new, params))
    assert_allclose(fitted.get_prediction(new).se, errors, atol=1e-7)


def test_an_alternative_can_be_withdrawn_but_a_gap_withdraws_none(fitted, long):
    new = long[:6].assign(offered=True)
    assert_allclose(fitted.predict(new[new["mode"] == "bus"]).iloc[0], [0, 1, 0])
    gap = fitted.predict(new.assign(price=new.price.drop(1)))
    assert list(gap.isna().sum(axis=1)) == [3, 0]
    assert fitted.predict(new.assign(offered=False)).isna().all(axis=None)
    assert fitted.predict(new[:0]).shape == fitted.get_prediction(new[:0]).se.shape == (0, 3)
    with pytest.raises(InputError, match="'mode' has the level 'tram'"):
        fitted.predict(new.replace("bus", "tram"))
    with pytest.raises(InputError, match="'income' has several values in the cases 100, 101"):
        fitted.predict(new.assign(income=new.price))


def test_unlabelled_experts_can_price_a_new_alternative(long):
    res = model(long, "chosen ~ 0 + price + time").fit(n_starts=1)
    new = pd.concat([long[:6], long[:1].assign(mode="tram", offered=True)], ignore_index=True)
    new = new.drop([1, 5])
    expected = probabilities(new, res.params).reindex(columns=[*res.model.classes, "tram"])
    assert_allclose(res.predict(new), expected.fillna(0))
    assert_allclose(res.get_prediction(new).predicted, expected.fillna(0))


def test_posteriors_of_new_people(fitted, long):
    new = trips(5, seed=2).sample(frac=1, random_state=0)
    gate, within = by_the_book(new, fitted.params)
    joint = within.loc[new.index[new.chosen]].groupby(new.person).prod()
    joint *= gate.groupby(new.person).first()
    expected = joint.div(joint.sum(axis=1), axis=0).to_numpy().repeat(4, axis=0)
    assert_allclose(fitted.predict(new, "posterior"), expected)
    assert_allclose(fitted.predict(long, "posterior"), fitted.predict(which="posterior"))


@pytest.mark.parametrize(
    ("label", "mode"), [("air.price", "air"), ("car.time", "car"), ("age", "")]
)
def test_own_and_cross_effects_are_slopes_of_the_shares(fitted, long, label, mode):
    name = label.split(".")[-1]

    def effect(params):
        step = 1e-3 * long["mode"].str.startswith(mode)
        up, down = (long.assign(**{name: long[name] + s}) for s in (step, -step))
        return (probabilities(up, params) - probabilities(down, params)).mean() / 2e-3

    effects = fitted.get_margeff(variables=[name])
    assert_allclose(effects.margeff.loc[label], effect(fitted.params), rtol=1e-5)
    if mode == "air":
        assert_allclose(effects.margeff_se.loc[label], delta_errors(fitted, effect), rtol=1e-3)


def test_effects_of_levels_and_at_chosen_values(long):
    brands = long.assign(mode=long["mode"] + (long.trip % 2).astype(str))  # packed into slots
    res = model(brands, "chosen ~ 0 + price + seat", 1).fit()
    means = brands.price.where(brands.offered).groupby(brands["mode"]).transform("mean")
    held = brands.assign(price=means.mask(brands["mode"] == "car0", 2.0))
    soft, hard = (
        res.predict(held.assign(seat=held.seat.mask(held["mode"] == "bus0", level))).mean()
        for level in ("soft", "hard")
    )
    effects = res.get_margeff("mean", atexog={"car0.price": 2.0})
    assert_allclose(effects.margeff.loc["bus0.seat[soft]"], soft - hard, atol=1e-12)


def test_a_curve_varies_one_alternatives_attribute(fitted, long):
    line = fitted.plot_probabilities("bus.price", limits=(1, 4)).axes[0].lines[0]
    dear = long.assign(price=long.price.mask(long["mode"] == "bus", 4))
    assert_allclose(line.get_ydata()[-1], fitted.predict(dear)["air"].mean())
    with pytest.raises(InputError, match=r"as in 'air\.price'"):
        fitted.plot_probabilities("price")


def test_clusters_are_read_from_the_long_table(long):
    made = model(long, n_experts=1, groups=None)
    options = {"groups": "person", "use_correction": False}
    clustered = made.fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(clustered.bse, model(long, n_experts=1).fit(cov_type="HC0").bse)
    with pytest.raises(InputError, match="several values in the cases"):
        made.fit(cov_type="cluster", cov_kwds={"groups": "mode"})


def test_the_summary_has_each_estimate_under_its_alternative(fitted):
    *_, second, shared = (table.data for table in fitted.summary().tables)
    assert [row[0].strip() for row in second[1:5]] == ["price", "mode = air", "Intercept", "time"]
    assert_allclose(float(second[4][1]), fitted.params["expert2.air.time"], atol=1e-4)
    assert_allclose(float(shared[-1][1]), fitted.params["shared.bus.income"], atol=1e-4)
    assert fitted.wald_test_terms().table.df_constraint["experts.income"] == 2


@pytest.mark.parametrize("options", [{}, {"freq_weights": "w"}, {"sampling_weights": "w"}])
@pytest.mark.filterwarnings("ignore:simulate.. draws responses as in the population")
def test_simulated_choices_follow_the_fit_and_can_be_refitted(long, options):
    res = model(long, **options).fit(n_starts=1)
    frames = [res.simulate(seed) for seed in range(20)]
    again = model(frames[0], **options)
    assert (again.nobs, again.param_names) == (res.nobs, res.model.param_names)
    drawn = pd.concat(frames).query("chosen")
    expected = (res.predict().stack().to_numpy() * long.price).groupby(long.trip).sum()
    expected = np.average(expected, weights=long.w[::3] if options else None)
    assert_allclose(np.average(drawn.price, weights=drawn.get("w")), expected, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["resample", "parametric"])
def test_the_bootstrap_agrees_with_the_errors(long, kind):
    res = model(long, shared=["Intercept"], fixed={"expert1.price": -0.2}).fit()
    draws = res.bootstrap(60, kind, disp=False)
    assert_allclose(draws.bse, res.bse, rtol=0.45, atol=1e-12)


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.filterwarnings("ignore:simulate.. draws responses as in the population")
def test_saved_results_are_whole(long, tmp_path, remove_data):
    options = {"by_alternative": "~ time + age", "fixed": {"expert1.price": -0.2, "bus.age": 0}}
    res = model(long, "chosen ~ price + seat", sampling_weights="w", **options).fit(n_starts=1)
    res.save(tmp_path / "fit", remove_data)
    back = SGMLMoEResults.load(tmp_path / "fit")
    assert str(back.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(back.get_prediction(long).se, res.get_prediction(long).se)
    if not remove_data:
        pd.testing.assert_frame_equal(back.simulate(), res.simulate())
        assert back.model.loglike(back.params) == res.model.loglike(res.params)


def test_an_atom_is_an_experts_coefficients(fitted, long):
    measure = pickle.loads(pickle.dumps(fitted.mixing_measure))
    assert_allclose(measure.experts, fitted.expert_params.T)
    assert list(measure.to_frame()) == ["weight", "gate.age", *fitted.expert_params.index]
    assert_allclose(fitted.model.loglike(measure), loglikes(long, fitted.params).sum())
    moved = fitted.expert_params.T.iloc[:, ::-1].copy()
    moved.loc["expert2", ["price", "air.income"]] += [0.03, 0.04]
    truth = MixingMeasure(measure.gate, moved, gate_columns=measure.gate_columns)
    assert_allclose(fitted.voronoi_loss(truth), 0.05 * measure.weights[1])
    assert_allclose(measure.wasserstein(truth), 0.05 * measure.weights[1])
    with pytest.raises(InputError, match="breaks this model's shared="):
        fitted.model.loglike(truth)
    with pytest.raises(InputError, match=r"model\.predict"):
        measure.predict(long)


def test_merging_uses_the_attributes_spread_within_cases(long):
    res = model(long, "chosen ~ 0 + price + time").fit(n_starts=1)
    rows = long[long.offered].groupby("trip")[["price", "time"]]
    gap = res.expert_params.diff(axis=1).expert2 * np.sqrt(rows.var(ddof=0).mean())
    assert_allclose(res.dendrogram().heights[2], res.shares.prod() * (gap @ gap), rtol=1e-6)
    mean = res.expert_params @ res.shares
    assert_allclose(res.merge_to(1, refit=False).params, mean, rtol=1e-6)
    assert_allclose(res.dendrogram().measure(1).experts[0], mean, rtol=1e-6)


@pytest.mark.slow
def test_selection_finds_two_experts_and_counts_shared_coefficients_once(long):
    with quiet():
        big = model(long, n_experts=4, shared=["Intercept"]).fit()
        choice = big.select_experts()
        assert big.voronoi_diagnostics().n_atoms.sum() == 4
    assert choice.results.n_experts == 2
    assert list(choice.table.n_params) == [4, 7, 10, 13]
    assert np.isfinite(big.dsc_path().dsc[1:]).all()
