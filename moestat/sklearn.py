"""A scikit-learn classifier. Needs the ``sklearn`` extra."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax, logsumexp

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "moestat.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn."
    ) from error

import pandas as pd

from moestat._api.model import SGMLMoE
from moestat._data import sklearn_features
from moestat._utils.arguments import check_count, check_rng
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

__all__ = ["SGMLMoEClassifier"]


def _merit(results: Any) -> float:
    evidence = results.log_evidence
    return results.mle_retvals["history"][-1] if np.isnan(evidence) else evidence


class SGMLMoEClassifier(ClassifierMixin, BaseEstimator):
    """`moestat.SGMLMoE` as a scikit-learn classifier.

    It adds the constant, and sets aside features that are constant or depend on the
    others, such as the last column from a one-hot encoder. Sparse input is made dense.

    Parameters
    ----------
    n_experts : int or "auto"
        ``"auto"`` chooses it by `moestat.SGMLMoE.select_experts`: by the evidence, with the
        learnt penalty, if ``alpha`` is ``"auto"`` or ``"evidence"``, and otherwise by BIC.
    degree
        As for `moestat.SGMLMoE`.
    alpha, n_starts, tol, n_jobs
        As for `moestat.SGMLMoE.fit`. ``alpha="evidence"`` usually predicts best.
    max_iter : int, optional
        ``maxiter`` of the fit.
    random_state : int, Generator or None
        ``rng`` of the fit.
    n_fits : int
        Above 1, the prediction is the mean of so many fits from different starts, which
        usually end at different maxima. Each is a single run unless ``n_starts`` is given,
        and ``alpha="auto"`` then means ``"evidence"``. One expert is fitted only once.

    Attributes
    ----------
    classes_ : ndarray
        The class labels.
    results_ : SGMLMoEResults
        The fit, without its rows. Its ``x1`` is the first feature, and so on. Of several
        fits, it has the highest evidence, or under another ``alpha`` the highest objective.
    fits_ : list of SGMLMoEResults
        The fits whose predictions are averaged. Their experts need not correspond.
    features_used_ : ndarray
        The positions of the features that were not set aside.
    n_experts_ : int
        The number of experts that were fitted.
    n_iter_ : int
        The iterations of the winning run.
    """

    def __init__(
        self,
        n_experts: int | str = 2,
        *,
        degree: int = 1,
        alpha: float | str = "auto",
        n_starts: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
        n_fits: int = 1,
    ) -> None:
        self.n_experts = n_experts
        self.degree = degree
        self.alpha = alpha
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.n_fits = n_fits

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A classifier pickled by an earlier release had one fit.
        earlier = {"n_fits": 1} | ({"fits_": [state["results_"]]} if "results_" in state else {})
        super().__setstate__(earlier | state)

    def _design(self, x: Array) -> pd.DataFrame:
        columns = {f"x{j + 1}": x[:, j] for j in self.features_used_}
        return pd.DataFrame({"const": np.ones(len(x)), **columns})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the mixture.

        Parameters
        ----------
        X : array_like or sparse matrix, shape (N, features)
            The features.
        y : array_like, shape (N,)
            The labels.
        sample_weight : array_like, shape (N,), optional
            Whole numbers count repeats of their rows. Any other weights are relative, and
            are scaled to average 1. A class with no weight gets probability 0.
        """
        n_fits = check_count("n_fits", self.n_fits)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2
        )
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        X, codes, weights = sklearn_features.weighted_rows(X, codes, sample_weight)
        self.features_used_ = sklearn_features.independent_columns(X)
        labels = pd.Categorical(self.classes_[codes], categories=self.classes_)
        n_experts = self.n_experts
        if isinstance(n_experts, str) and n_experts != "auto":
            raise InputError(f"n_experts must be a whole number or 'auto'; got {n_experts!r}.")
        model = partial(SGMLMoE, labels, self._design(X), degree=self.degree, freq_weights=weights)
        self._fitted_classes = np.unique(codes)
        self.fits_ = self._fits(model, n_fits)
        self.results_ = max(self.fits_, key=_merit)
        self.n_experts_ = self.results_.n_experts
        for results in self.fits_:
            results.remove_data()
        self.n_iter_ = self.results_.mle_retvals["iterations"]
        return self

    def _fits(self, model: Callable[[Any], SGMLMoE], n_fits: int) -> list[Any]:
        """The fits to average. ``model`` makes the model with a given number of experts."""
        n_experts, learnt = self.n_experts, self.alpha in ("auto", "evidence")
        if n_experts == "auto":
            criterion = "evidence" if learnt else "bic"
            selection = model(1).select_experts(
                criterion, rng=self.random_state, n_jobs=self.n_jobs, disp=False
            )
            by_default = self.n_starts is None and self.max_iter is None and self.tol is None
            if learnt and by_default and n_fits == 1:
                return [selection.results]
            n_experts = selection.n_experts
        shrunk = learnt and (self.n_experts == "auto" or n_fits > 1)
        fit = partial(
            model(n_experts).fit,
            alpha="evidence" if shrunk else self.alpha,
            maxiter=self.max_iter,
            tol=self.tol,
            n_jobs=self.n_jobs,
            disp=False,
        )
        if n_fits == 1 or n_experts == 1:
            return [fit(n_starts=self.n_starts, rng=self.random_state)]
        n_starts = 1 if self.n_starts is None else self.n_starts
        streams = check_rng(self.random_state).spawn(n_fits)
        return [fit(n_starts=n_starts, rng=stream) for stream in streams]

    def _predict(self, X: Any, mean: Callable[[pd.DataFrame], Array], otherwise: float) -> Array:
        """A column for every class. One that had no weight in the fit is ``otherwise``."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        values = np.full((X.shape[0], len(self.classes_)), otherwise)
        # A classifier pickled by an earlier release had no weights.
        fitted = getattr(self, "_fitted_classes", slice(None))
        for rows, x in sklearn_features.dense_blocks(X):
            values[rows, fitted] = mean(self._design(x))
        return values

    def _mean_probabilities(self, design: pd.DataFrame) -> Array:
        return np.mean([results.predict(design) for results in self.fits_], axis=0)

    def _log_mean_probabilities(self, design: pd.DataFrame) -> Array:
        logits = np.array([results.predict(design, "linear") for results in self.fits_])
        return logsumexp(log_softmax(logits, axis=2), axis=0) - np.log(len(logits))

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, in the order of ``classes_``."""
        return self._predict(X, self._mean_probabilities, 0.0)

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, finite even where that rounds to 0."""
        return self._predict(X, self._log_mean_probabilities, -np.inf)

    def predict(self, X: Any) -> Array:
        """The likeliest class."""
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]
