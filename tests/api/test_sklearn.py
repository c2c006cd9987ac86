import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from moestat import InputError, simulate
from moestat._data import sklearn_features as features
from moestat.sklearn import SGMLMoEClassifier
from tests.support import SCENARIOS, fit, quiet


@parametrize_with_checks([SGMLMoEClassifier()])
def test_estimator_checks(estimator, check):
    with quiet():
        check(estimator)


def test_a_pipeline_gives_the_formulas_fit_and_beats_one_logit(data):
    def pipeline(classifier):
        columns = [(OneHotEncoder(), ["g"]), (StandardScaler(), ["x", "w", "z"])]
        return make_pipeline(make_column_transformer(*columns), classifier)

    ours = pipeline(SGMLMoEClassifier())
    expected = fit(data, "y ~ g + x + w + z", gate=None).predict()
    np.testing.assert_allclose(ours.fit(data, data["y"]).predict_proba(data), expected, atol=1e-6)
    with quiet():
        scores = [
            cross_val_score(each, data, data["y"], cv=3, scoring="neg_log_loss").mean()
            for each in (ours, pipeline(LogisticRegression()))
        ]
    assert scores[0] > scores[1]


@pytest.fixture
def coded(data):
    """A sparse one-hot encoding, and its labels."""
    levels = data[["g"]].assign(x=data["x"].round().clip(-1, 1), w=data["w"] > 0)
    return OneHotEncoder().fit_transform(levels), data["y"].to_numpy()


def test_sparse_features_give_the_dense_fit(coded, monkeypatch):
    X, y = coded
    expected = LogisticRegression(C=1e12, tol=1e-10, max_iter=999).fit(X, y).predict_log_proba(X)
    monkeypatch.setattr(features, "_BLOCK_CELLS", 4000)
    ours = SGMLMoEClassifier(1).fit(X, y)
    assert_allclose(ours.predict_log_proba(X.tocsc()), expected, atol=1e-4)
    assert_allclose(ours.predict_proba(X.toarray()), np.exp(expected), atol=1e-4)


def test_sparse_features_that_are_too_many_are_refused():
    for shape, message in [((10**5, 2000), "min_frequency"), ((10, 10**6), "limit is 5,000")]:
        with pytest.raises(InputError, match=message):
            SGMLMoEClassifier().fit(csr_array(shape), np.arange(shape[0]) % 2)


@pytest.mark.parametrize("scale", [1, 1e-6, 2.5])
def test_weights_are_logistic_regressions(coded, scale):
    X, y = coded
    weights = np.arange(len(y)) % 4
    theirs = LogisticRegression(C=1e12, tol=1e-10, max_iter=999).fit(X, y, weights)
    ours = SGMLMoEClassifier(1).fit(X, y, sample_weight=weights * scale)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)
    assert ours.results_.nobs == pytest.approx(weights.sum() if scale == 1 else (weights > 0).sum())


def test_a_class_with_no_weight_keeps_its_column(coded):
    X, y = coded
    rows = y != np.unique(y)[0]
    ours, without = SGMLMoEClassifier(1).fit(X, y, rows), SGMLMoEClassifier(1).fit(X[rows], y[rows])
    assert_allclose(ours.predict_proba(X), np.c_[np.zeros(len(y)), without.predict_proba(X)])
    assert_allclose(np.exp(ours.predict_log_proba(X)), ours.predict_proba(X))


def test_log_probabilities_are_finite_where_probabilities_round_to_zero(data):
    X, y = data[["x"]].to_numpy(), data["y"] == data["y"].iloc[0]
    ours = SGMLMoEClassifier(1).fit(X, y)
    logit = ours.results_.params @ np.array([1, 1e6])
    assert ours.predict_proba([[1e6]]).min() == 0
    assert ours.predict_log_proba([[1e6]]).min() == pytest.approx(-abs(logit))


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1], list("abc")])
def test_bad_weights(weights):
    with pytest.raises(InputError, match="sample_weight"):
        SGMLMoEClassifier(1).fit([[0], [1], [2]], [0, 1, 0], weights)


@pytest.mark.parametrize(("alpha", "learnt"), [("auto", True), ("evidence", True), (0.5, False)])
def test_it_can_choose_the_number_of_experts(alpha, learnt):
    data = simulate(SCENARIOS["paper"], 600, rng=0)
    fitted = SGMLMoEClassifier("auto", alpha=alpha).fit(data[["x1"]], data["y"])
    assert fitted.n_experts_ == 2
    assert np.isfinite(fitted.results_.log_evidence) == learnt
    direct = SGMLMoEClassifier(2, alpha="evidence" if learnt else alpha).fit(
        data[["x1"]], data["y"]
    )
    np.testing.assert_allclose(
        *(c.predict_proba(data[["x1"]]) for c in (fitted, direct)), atol=1e-4
    )


@pytest.mark.long
@parametrize_with_checks([SGMLMoEClassifier(n_fits=2)])
def test_estimator_checks_of_an_average(estimator, check):
    with quiet():
        check(estimator)


@pytest.fixture(scope="module")
def rings():
    """Classes that no two experts fit well, so that single runs end at different maxima."""
    X = np.random.default_rng(0).normal(size=(400, 2))
    return X, np.digitize(np.hypot(*X.T), [0.9, 1.5])


def averaged(X, y, weights=None, **options):
    with quiet():
        return SGMLMoEClassifier(**{"n_fits": 3} | options).fit(X, y, weights)


def test_several_fits_give_their_mean_probability(rings):
    X, y = rings
    ours = averaged(X, y)
    each = np.array([res.predict(np.c_[np.ones(len(X)), X]) for res in ours.fits_])
    assert len(each) == 3
    assert np.ptp(each, axis=0).max() > 0.05
    assert_allclose(ours.predict_proba(X), each.mean(axis=0))
    assert_allclose(ours.predict_log_proba(X), np.log(each.mean(axis=0)), atol=1e-12)
    assert np.isfinite(ours.predict_log_proba([[1e6, 0]])).all()
    assert ours.results_.log_evidence == max(res.log_evidence for res in ours.fits_)
    assert (averaged(X, y).predict_proba(X) == ours.predict_proba(X)).all()
    assert (pickle.loads(pickle.dumps(ours)).predict_proba(X) == ours.predict_proba(X)).all()


def test_an_average_takes_a_weight_as_repeated_rows(rings):
    X, y = rings
    weights = np.arange(len(y)) % 3
    repeated = averaged(X.repeat(weights, axis=0), y.repeat(weights))
    assert_allclose(averaged(X, y, weights).predict_proba(X), repeated.predict_proba(X))
    assert repeated.results_.nobs == weights.sum()


@pytest.mark.long
def test_an_average_is_made_at_the_chosen_number_of_experts():
    data = simulate(SCENARIOS["paper"], 600, rng=0)
    X, y = data[["x1"]], data["y"]
    ours = averaged(X, y, n_experts="auto")
    assert ours.n_experts_ == 2
    direct = averaged(X, y, n_experts=2)
    assert (ours.predict_proba(X) == direct.predict_proba(X)).all()


def test_an_average_keeps_a_given_ridge_and_fits_one_expert_once(rings):
    assert [res.alpha for res in averaged(*rings, alpha=2.0).fits_] == [2.0] * 3
    assert len(averaged(*rings, n_experts=1).fits_) == 1


@pytest.mark.parametrize("n_fits", [0, 2.5, "8", None])
def test_bad_n_fits(rings, n_fits):
    with pytest.raises(InputError, match="n_fits"):
        averaged(*rings, n_fits=n_fits)


def test_a_pickle_from_before_n_fits_predicts_and_clones(rings):
    X, y = rings
    old = SGMLMoEClassifier(1).fit(X, y)
    expected = old.predict_proba(X)
    del old.n_fits, old.fits_
    loaded = pickle.loads(pickle.dumps(old))
    assert_allclose(loaded.predict_proba(X), expected)
    assert clone(loaded).n_fits == 1
