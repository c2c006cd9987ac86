"""The part of the results that statsmodels' results have: estimates, tests and measures of fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from moestat._api.handle import Handle, Renamable, wrap, wrap_as
from moestat._data.columns import expert_names
from moestat._fitting.fit import Fit
from moestat._inference import goodness_of_fit, wald_tests
from moestat._inference.delta import FromFit, interval, wald_table, z_and_p
from moestat._model.matching import along_parameters
from moestat._report.notes import warn_about
from moestat._report.renaming import Rename, Renamer, labels_of
from moestat._report.shrinkage import noted, term_penalties
from moestat._selection.one_logit import best_one_logit
from moestat._utils.arguments import check_flag, public
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

T = TypeVar("T")


class Estimates(Handle[Fit], LikelihoodModelResults):
    """statsmodels' results interface, computed from the record of a fit."""

    scale = 1.0

    @property
    def use_t(self) -> bool:
        """Set it to refer the coefficients' tests and intervals to t and F.

        Marginal effects and predictions use the normal either way.
        """
        return self._plain.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._plain = replace(self._plain, use_t=check_flag("use_t", value))

    @cached_property
    def model(self) -> Any:
        """The `SGMLMoE` that was fitted."""
        return wrap(self._plain.model)

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._plain.model.param_names, copy=True)

    def _derived(self, kind: type[T], plain: FromFit) -> T:
        """A handle on a result of this fit, which knows its prior, and its labels if needed."""
        plain = replace(plain, shrunk=self._plain.shrunk)
        if not issubclass(kind, Renamable):
            return wrap_as(kind, plain)
        return wrap_as(kind, plain, _fit_labels=labels_of(self._plain))

    def _names(self, rename: Rename, lenient: bool = False) -> Renamer:
        return Renamer.of_fit(rename, self._plain, lenient)

    def _renamed(
        self, frame: pd.DataFrame, rename: Rename, notes: Sequence[str] = ()
    ) -> pd.DataFrame:
        """A frame of results, with its index and its ``notes`` under the user's names."""
        with self._names(rename) as names:
            return noted(frame.set_axis(names.index(frame.index)), self._plain, names.notes(notes))

    def _noted(self, frame: pd.DataFrame) -> pd.DataFrame:
        return noted(frame, self._plain)

    @property
    def n_experts(self) -> int:
        """The number of experts, K."""
        return self.model.n_experts

    @cached_property
    def params(self) -> pd.Series:
        """The estimates, named like ``gate2.age`` and ``expert1.Labour.age``."""
        return self._labelled(self._plain.coefficients)

    @property
    def gate_params(self) -> pd.DataFrame:
        """The gate's log odds against the first expert: a column per other expert."""
        gate = self._plain.model.split(self.params.to_numpy())[0]
        names = self.model.exog_gate_names, expert_names(self.n_experts)[1:]
        return self._noted(pd.DataFrame(gate.T, *names, copy=True))

    @property
    def expert_params(self) -> pd.DataFrame:
        """The log odds against the reference class: a column per expert and other class.

        A choice model, or one with ordinal terms, has a column per expert and a row per
        coefficient. Shared coefficients are repeated for every expert.
        """
        experts = self._plain.model.split(self.params.to_numpy())[1]
        return self._noted(self._plain.spec.coefficient_table(experts))

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors. 0 for a fixed value; NaN where the summary says there is none."""
        return self._labelled(self._plain.errors)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their errors."""
        return self._labelled(z_and_p(self.params.to_numpy(), self.bse.to_numpy())[0])

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._labelled(
            z_and_p(self.params.to_numpy(), self.bse.to_numpy(), self._plain.t_df)[1]
        )

    @public
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns 0 and 1."""
        limits = interval(self.params.to_numpy(), self.bse.to_numpy(), alpha, self._plain.t_df)
        return self._noted(pd.DataFrame(np.column_stack(limits), self.params.index))

    @public
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: ``coef``, ``se``, ``z``, ``pvalue``, ``ci_lower``, ``ci_upper``."""
        names = ["coef", "se", "z", "pvalue", "ci_lower", "ci_upper"]
        values = wald_table(self.params.to_numpy(), self.bse.to_numpy(), alpha, self._plain.t_df)
        return self._noted(pd.DataFrame(values, self.params.index, names))

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._plain.cov_type

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    @public
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or ``r_matrix @ cov @ other.T``.

        ``column`` picks parameters by name or position. A combination has a variance
        whenever the data determine it, even if other parameters have none.
        """
        known = self._plain.model.param_names
        r_matrix = along_parameters(r_matrix, known, "r_matrix", fill=True)
        other = along_parameters(other, known, "other", fill=True)
        if cov_p is not None:
            cov_p = wald_tests.read_covariance(cov_p, known)
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        if (r_matrix is None and other is not None) or (
            r_matrix is not None and column is not None
        ):
            raise InputError("Give either column, or r_matrix with an optional other.")
        between, factor = self._plain.covariance.between, 1.0 if scale is None else scale
        if r_matrix is None:
            rows, names = self._plain.gradients(), self.params.index
            table = pd.DataFrame(factor * between(rows, rows), names, names)
            if column is None:
                return table
            by_name = np.asarray(column).dtype.kind in "UO"
            return (table.loc if by_name else table.iloc)[column, column]
        sides = [np.asarray(r_matrix), np.asarray(r_matrix if other is None else other)]
        if any(side.shape[-1:] != self.params.shape for side in sides):
            raise InputError(f"r_matrix must have {len(self.params)} columns, one per parameter.")
        matrix = factor * between(*(self._plain.gradients(np.atleast_2d(side)) for side in sides))
        return matrix.reshape(sides[0].shape[:-1] + sides[1].shape[:-1])[()]

    def _constraints(self, r_matrix: Any, cov_p: Any) -> tuple[Array, Array, Array]:
        rows, null = wald_tests.read_constraints(r_matrix, self.model.param_names)
        return rows @ self.params.to_numpy(), null, self.cov_params(rows, cov_p=cov_p)

    @public
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear constraints one by one, as in ``"expert1.b.x = expert2.b.x"``."""
        effect, null, cov = self._constraints(r_matrix, cov_p)
        errors, use_t = np.sqrt(cov.diagonal()), self.use_t if use_t is None else bool(use_t)
        return wald_tests.t_test(effect, null, errors, self._plain.denominator_df, use_t)

    @public
    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints jointly. The statistic is a scalar, whatever ``scalar``."""
        effect, null, cov = self._constraints(r_matrix, cov_p)
        use_f = self.use_t if use_f is None else bool(use_f)
        return wald_tests.wald_test(effect - null, cov, self._plain.denominator_df, use_f)

    @public
    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """`wald_test`, referred to the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @public
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the gate (``gate.age``) and of all experts (``experts.age``).

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one coefficient.
        extra_constraints : list of (name, constraint), optional
            Further rows for the table.
        combine_terms : list of str, optional
            For each string, one test of all terms that contain it, over both formulas.
        scalar : bool
            Accepted for statsmodels' sake; the statistics are always scalars.
        """
        skip = check_flag("skip_single", skip_single)
        tests = wald_tests.term_constraints(self._plain.model, skip, combine_terms or [])
        tests += extra_constraints or []
        found = [(name, self.wald_test(rows)) for name, rows in tests]
        return wald_tests.terms_table(found, self.use_t)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not supported: a level has a coefficient in every expert and class."""
        raise NotImplementedError(
            "t_test_pairwise does not apply to a mixture. Use t_test or get_margeff."
        )

    @property
    def nobs(self) -> float:
        """The number of observations used, counting weights."""
        return self.model.nobs

    @property
    def df_model(self) -> int:
        """The number of parameters beyond the null model's intercepts."""
        return self.model.df_model

    @property
    def df_resid(self) -> float:
        """The observations less the parameters."""
        return self.model.df_resid

    @property
    def llf(self) -> float:
        """The log-likelihood, with no penalty."""
        return self._plain.statistics.llf

    @property
    def llnull(self) -> float:
        """The log-likelihood of one expert with intercepts alone, over the classes on offer.

        For a choice model with no constants, all alternatives on offer are equally likely.
        """
        return self._plain.llnull

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``."""
        return self._plain.prsquared

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 llf + 2 parameters``."""
        return self._plain.criteria["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 llf + log(N) parameters``.

        N counts the groups if there are any.
        """
        return self._plain.criteria["bic"]

    @property
    def icl(self) -> float:
        """The integrated completed likelihood, ``bic + 2 entropy``."""
        return self._plain.criteria["icl"]

    @property
    def entropy(self) -> float:
        """The entropy of the responsibilities, summed over observations or groups."""
        return self._plain.statistics.entropy

    @property
    def relative_entropy(self) -> float:
        """``1 - entropy / (N log K)``: 1 where every observation's expert is certain."""
        return self._plain.relative_entropy

    @property
    def shares(self) -> pd.Series:
        """Each expert's mean responsibility."""
        return pd.Series(
            self._plain.statistics.shares, expert_names(self.n_experts), name="share", copy=True
        )

    @property
    def alpha(self) -> float:
        """The ridge in force, or NaN with ``alpha="evidence"``: see `penalties`."""
        return self._plain.alpha

    @property
    def log_evidence(self) -> float:
        """The log of the likelihood averaged over the learnt prior, by Laplace's method.

        Higher is better. It is NaN unless the fit has ``alpha="evidence"``.
        """
        return self._plain.log_evidence

    @property
    def penalties(self) -> pd.Series:
        """The pooled precisions: of the ``gate``, the experts' ``mean``, and each ``deviation``.

        They are NaN unless the fit has ``alpha="evidence"``, and where the model has no such
        coefficients: one expert has only a mean.
        """
        return pd.Series(self._plain.precisions, name="precision")

    @property
    def term_penalties(self) -> pd.DataFrame:
        """The learnt precision of each term (rows) in the ``gate``, ``mean`` and ``deviation``.

        The experts differ most in the terms whose ``deviation`` is lowest. An entry is NaN where
        the block has no free coefficient of that term, and unless the fit has ``alpha="evidence"``.
        The mean's intercepts have the fixed precision 0.01.
        """
        return term_penalties(self._plain)

    @property
    def converged(self) -> bool:
        """Whether the fit met its stopping rule at a finite point."""
        return self._plain.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the winning run went.

        ``converged``; ``iterations``; ``history``, the objective at the start and after
        each step; ``remaining_gain``, half the Newton decrement; ``n_reached``, the number of
        independent searches that ended at this maximum; and ``shakes``, the number of runs
        that began from an altered maximum.
        """
        fit = self._plain
        return {
            "converged": fit.converged,
            "iterations": len(fit.objectives) - 1,
            "history": self._plain.history,
            "remaining_gain": fit.gain,
            "n_reached": fit.n_reached,
            "shakes": fit.n_perturbations,
        }

    @property
    def mle_settings(self) -> dict[str, Any]:
        """The options of the fit."""
        settings = self._plain.settings
        return {
            "optimizer": settings.method,
            "accelerate": settings.accelerate,
            "alpha": settings.alpha,
            "n_starts": len(self._plain.starts),
            "maxiter": settings.steps,
            "tol": settings.tol,
            "cov_type": self.cov_type,
        }

    @property
    def starts(self) -> pd.DataFrame:
        """A row per independent search, describing its best run.

        ``kind`` says how that run began, and ``iterations`` counts the whole search's steps.
        ``objective`` is under the search's ridge, on its subsample of large data, and without
        the multinomial coefficients of counts.
        ``status`` is ``best``, ``finished``, ``outpaced`` (given up as too far behind) or
        ``failed`` with the reason.
        """
        columns = ["kind", "objective", "iterations", "status"]
        return pd.DataFrame(list(self._plain.starts), columns=columns).rename_axis("start")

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
