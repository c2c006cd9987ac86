"""The part of the results that says how well the model fits, under statsmodels' names."""

from dataclasses import replace
from typing import Self

import pandas as pd

from moestat._api.handle import wrap_as
from moestat._api.results.estimates import Estimates
from moestat._inference import goodness_of_fit
from moestat._report.notes import warn_about
from moestat._selection.one_logit import best_one_logit
from moestat._utils.arguments import public


class GoodnessOfFit(Estimates):
    """Comparisons with the null model and one logit, criteria, fitted values and residuals."""

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the null model, ``2 (llf - llnull)``."""
        return goodness_of_fit.likelihood_ratio(self._plain)

    @property
    @public
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`, on `df_model` degrees of freedom.

        It holds for one unpenalised expert and independent observations. Otherwise it is
        NaN, with a warning that names the test to use: for a mixture, `bootstrap_lrtest`.
        """
        return goodness_of_fit.ratio_pvalue(self._plain)

    @public
    def info_criteria(self, crit: str, dk_params: float = 0) -> float | tuple[float, float]:
        """An information criterion by name. Lower is better.

        Parameters
        ----------
        crit : {"aic", "bic", "icl", "tic", "gbic"}
            ``"tic"`` is Takeuchi's AIC for a model that may be wrong. ``"gbic"`` is the
            like for BIC, and gives Lv and Liu's pair, GBIC and GBIC_p. Both use the fit's
            clusters, and are NaN where a standard error is missing.
        dk_params : float
            Added to the number of parameters, which ``"tic"`` does not use.
        """
        return goodness_of_fit.criterion(self._plain, crit, dk_params)

    @public
    def one_logit(self) -> Self:
        """The best single logit on the model's variables, as full results.

        A mixture can imitate a curve, or the direct effect of a variable that is only in its
        gate. So its experts are in doubt unless its `bic` is below this logit's.

        The logit starts from the terms of the formula and the gate, and gains products and
        squares while BIC falls. It has these results' rows, weights, groups and kind of
        covariance. Its errors do not allow for the search among terms.

        Returns
        -------
        SGMLMoEResults
            A fit with one expert, whose ``model.formula`` shows the terms.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000, rng=1)).fit()
        >>> res.one_logit().model.formula
        'y ~ x1 + I(x1 ** 2)'
        """
        fit = self._plain
        fit.model.rows("one_logit()")
        logit = best_one_logit(fit).fit
        warn_about(logit)
        return wrap_as(type(self), replace(logit, use_t=fit.use_t))

    @property
    @public
    def fittedvalues(self) -> pd.DataFrame:
        """Each row's log odds of each other class against the reference class.

        With one expert this is the linear predictor. For probabilities use `predict`.
        """
        return goodness_of_fit.log_odds(self._plain)

    @property
    @public
    def resid_response(self) -> pd.DataFrame:
        """For each row and class, 1 if it was observed and 0 if not, less its probability."""
        return goodness_of_fit.residuals(self._plain, pearson=False)

    @property
    @public
    def resid_pearson(self) -> pd.DataFrame:
        """`resid_response` over ``sqrt(p (1 - p))``, where p is the probability."""
        return goodness_of_fit.residuals(self._plain, pearson=True)

    @property
    @public
    def resid_misclassified(self) -> pd.Series:
        """1 where a row's likeliest class is not the observed one, and otherwise 0."""
        return goodness_of_fit.misclassified(self._plain)
