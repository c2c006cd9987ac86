"""``select_experts("cv")``."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from moestat import InputError, SGMLMoE, simulate
from moestat._api.handle import unwrap
from moestat._fitting.task import FitTask
from moestat._selection import cross_validation
from moestat._selection.cross_validation import HeldOut
from moestat._selection.table import best_rows
from tests.support import SCENARIOS, choices, quiet, survey


@pytest.fixture(scope="module")
def panel():
    return SGMLMoE.from_formula("y ~ x", survey(600, repeats=4), gate="~ z", groups="id")


@pytest.fixture(scope="module")
def selection(panel):
    return panel.select_experts("cv", folds=3, max_experts=3)


def test_it_finds_two_experts_and_returns_the_shrunk_fit(selection):
    assert selection.n_experts == selection.choices["cv"] == 2
    assert selection.results.mle_settings["alpha"] == "evidence"
    table = selection.table
    assert (table["cv"] > -table["llf"] / 600).all()  # held-out rows are harder than fitted ones
    assert table.loc[table["cv"].idxmin(), "cv_se"] == 0 < table.loc[1, "cv_se"]
    text = str(pickle.loads(pickle.dumps(selection)))
    assert "chosen by CV" in text and max(map(len, text.splitlines())) <= 80


def test_the_plot_has_a_bar_of_one_error_each_way(selection):
    (bars,) = selection.plot().axes[0].collections
    lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()]
    assert_allclose(lengths, 2 * selection.table["cv_se"], atol=1e-12)


def test_the_loss_is_that_of_fits_to_the_other_groups(panel):
    data, fit = survey(600, repeats=4), unwrap(panel.fit(n_starts=1))
    rng = np.random.default_rng
    folds = cross_validation._folds(FitTask.like(fit, rng(0)).sample, None, 3, rng(0).spawn(1)[0])
    assert (sum(fold.held_out for fold in folds) == 1).all()
    by_hand = np.zeros(2)
    for fold in folds:
        held = fold.held_out[data["id"]] > 0
        for k in (1, 2):
            train, test = (
                SGMLMoE.from_formula("y ~ x", part, k, gate="~ z", groups="id")
                for part in (data[~held], data[held])
            )
            by_hand[k - 1] -= test.loglike(train.fit(alpha="evidence").params) / 600
    found = cross_validation.cross_validate(FitTask.like(fit, rng(0)), 2, 3, 600, 1)
    assert_allclose(found.scores(np.ones(2, bool))[0], by_hand, atol=1e-3)


def test_errors_are_those_of_paired_differences():
    loglikes = np.random.default_rng(0).normal(-1, 0.3, (2, 40)) + np.array([[0], [0.5]])
    differences, both = loglikes[0] - loglikes[1], np.ones(2, bool)
    errors = HeldOut(loglikes, np.ones(40), None, True, 40).scores(both)[1]
    assert_allclose(errors, [differences.std() / np.sqrt(40), 0])
    # Two repeats of each unit halve the variance, unless they are one unit, or one cluster.
    twice = np.full(40, 2.0)
    assert_allclose(HeldOut(loglikes, twice, None, True, 80).scores(both)[1], errors / np.sqrt(2))
    assert_allclose(HeldOut(loglikes, twice, None, False, 80).scores(both)[1], errors)
    copies = HeldOut(np.tile(loglikes, 2), np.ones(80), np.arange(80) % 40, True, 80)
    assert_allclose(copies.scores(both)[1], errors)


def test_the_rule_takes_the_fewest_experts_within_one_error():
    table = pd.DataFrame(
        {"cv": [0.9, 0.62, 0.61, 0.6], "cv_se": [0.1, 0.01, 0.02, 0]}, [1, 2, 3, 4]
    )
    assert best_rows(table, 0)["cv"] == 3


def test_folds_keep_clusters_whole_and_divide_repeats():
    data = survey(200).assign(n=lambda d: 1 + 20 * (d.index % 2))
    sample = unwrap(SGMLMoE.from_formula("y ~ x", data, 1, freq_weights="n")).data.sample
    rng = np.random.default_rng(0)
    parts = np.array([fold.held_out for fold in cross_validation._folds(sample, None, 4, rng)])
    assert (parts.sum(axis=0) == data["n"]).all() and ((parts[:, 1::2] > 0).sum(axis=0) > 1).all()
    clusters = np.arange(200) // 10
    parts = np.array([f.held_out for f in cross_validation._folds(sample, clusters, 4, rng)])
    assert (np.ptp(parts.argmax(axis=0).reshape(20, 10), axis=1) == 0).all()


@pytest.mark.long
@pytest.mark.slow
def test_weights_ties_choices_and_workers(panel, selection):
    assert panel.select_experts("cv", folds=3, max_experts=3, n_jobs=2).table.equals(
        selection.table
    )
    data = simulate(SCENARIOS["paper"], 600, rng=0).assign(w=lambda d: 1 + d.index % 3)
    for weights in ("freq_weights", "sampling_weights"):
        assert (
            SGMLMoE.from_formula("y ~ x1", data, **{weights: "w"}).select_experts("cv").n_experts
            == 2
        )
    with quiet():
        assert (
            choices.model(choices.trips(200), shared=["Intercept"]).select_experts("cv").n_experts
            == 2
        )


@pytest.mark.long
@pytest.mark.slow
def test_dask_gives_the_same_table(panel, selection):
    distributed, joblib = pytest.importorskip("distributed"), pytest.importorskip("joblib")
    with (
        distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None),
        joblib.parallel_config(backend="dask"),
    ):
        assert panel.select_experts("cv", folds=3, max_experts=3, n_jobs=2).table.equals(
            selection.table
        )


def test_what_is_refused(panel):
    with pytest.raises(InputError, match="150 independent units, too few for folds=200"):
        panel.select_experts("cv", folds=200, max_experts=1)
    with pytest.raises(InputError, match=r"Use model.select_experts\('cv'\)"):
        panel.sweep([1, 2], "cv")
    with pytest.raises(InputError, match="folds must be"):
        panel.select_experts("cv", folds=1)
