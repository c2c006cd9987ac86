"""A scikit-learn classifier. Needs the ``sklearn`` extra."""

from typing import Any, Self

import numpy as np
from scipy.linalg import qr

try:
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "moestat.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn."
    ) from error

import pandas as pd

from moestat._api.model import SGMLMoE
from moestat._utils.typing import Array

__all__ = ["SGMLMoEClassifier"]


def _independent_columns(x: Array) -> Array:
    """The columns to keep so that, with a constant, none depends on the others."""
    varying = np.flatnonzero(np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0))
    if not len(varying):
        return varying
    centred = x[:, varying] - x[:, varying].mean(axis=0)
    root, order = qr(centred / np.linalg.norm(centred, axis=0), mode="r", pivoting=True)
    return np.sort(varying[order[: (np.abs(root.diagonal()) > 1e-5).sum()]])


class SGMLMoEClassifier(ClassifierMixin, BaseEstimator):
    """`moestat.SGMLMoE` as a scikit-learn classifier.

    It adds the constant, and sets aside features that are constant or depend on the
    others, such as the last column from a one-hot encoder.

    Parameters
    ----------
    n_experts, degree
        As for `moestat.SGMLMoE`.
    alpha, n_starts, tol, n_jobs
        As for `moestat.SGMLMoE.fit`.
    max_iter : int, optional
        ``maxiter`` of the fit.
    random_state : int, Generator or None
        ``rng`` of the fit.

    Attributes
    ----------
    classes_ : ndarray
        The class labels.
    results_ : SGMLMoEResults
        The fit, without its rows. Its ``x1`` is the first feature, and so on.
    features_used_ : ndarray
        The positions of the features that were not set aside.
    n_iter_ : int
        The iterations of the winning run.
    """

    def __init__(
        self,
        n_experts: int = 2,
        *,
        degree: int = 1,
        alpha: float | str = "auto",
        n_starts: int | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_experts = n_experts
        self.degree = degree
        self.alpha = alpha
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _design(self, x: Array) -> pd.DataFrame:
        columns = {f"x{j + 1}": x[:, j] for j in self.features_used_}
        return pd.DataFrame({"const": np.ones(len(x)), **columns})

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the mixture to features ``X`` and labels ``y``."""
        X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        self.features_used_ = _independent_columns(X)
        labels = pd.Categorical(y, categories=self.classes_)
        self.results_ = SGMLMoE(labels, self._design(X), self.n_experts, degree=self.degree).fit(
            alpha=self.alpha,
            n_starts=self.n_starts,
            maxiter=self.max_iter,
            tol=self.tol,
            rng=self.random_state,
            n_jobs=self.n_jobs,
            disp=False,
        )
        self.results_.remove_data()
        self.n_iter_ = self.results_.mle_retvals["iterations"]
        return self

    def predict_proba(self, X: Any) -> Array:
        """Each class's probability, in the order of ``classes_``."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self.results_.predict(self._design(X)).to_numpy(copy=True)

    def predict(self, X: Any) -> Array:
        """The likeliest class."""
        probabilities = self.predict_proba(X)
        return self.classes_[probabilities.argmax(axis=1)]
