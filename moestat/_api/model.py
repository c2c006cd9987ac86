"""`SGMLMoE`, the model, with statsmodels' interface."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import patsy
from statsmodels.base.model import LikelihoodModel

from moestat._api.handle import Handle, plain_or_same, wrap_as
from moestat._api.results.results import SGMLMoEResults, selection_of
from moestat._api.selection import Selection
from moestat._data.long_form import read_keys
from moestat._fitting.task import read_task
from moestat._formula.request import from_arrays, from_formulas
from moestat._inference.prediction import predict_rows
from moestat._likelihood import passes
from moestat._likelihood.information import information
from moestat._likelihood.layout import Params
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._model.model import Model
from moestat._model.new_data import NewData
from moestat._model.prepare import prepare
from moestat._model.responses import kinds_by_alternative
from moestat._model.restrictions import read_ordinal
from moestat._model.spec import Options, Spec
from moestat._report.displays import show_model
from moestat._report.notes import warn_about
from moestat._report.selection import warn_about_dsc
from moestat._selection.select import (
    check_criterion,
    select_by_sweep,
    select_from_data,
    with_one_logit,
)
from moestat._utils import progress
from moestat._utils.arguments import (
    check_count,
    check_flag,
    check_keywords,
    check_min_share,
    check_option,
    public,
)
from moestat._utils.errors import InputError
from moestat._utils.parallel import check_n_jobs
from moestat._utils.typing import Array, Seed


def _namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names a formula may use. An integer counts frames up from our caller."""
    eval_env = 0 if eval_env is None else eval_env
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if check_count("eval_env (or a dict, or a patsy.EvalEnvironment)", eval_env, -1) == -1:
        return {}
    # Three frames are ours: this one, from_formula and its keyword check.
    return patsy.EvalEnvironment.capture(eval_env, reference=3).namespace


class SGMLMoE(Handle[Model], LikelihoodModel, holds=Model):
    """A softmax-gated multinomial-logistic mixture of experts.

    Each observation draws an expert by a multinomial logit, the gate, and then its class
    by that expert's own multinomial logit. `from_formula` is the usual way in, and
    `from_choices` takes alternatives that have attributes.

    Parameters
    ----------
    endog : array_like
        Class labels: text, categories, booleans or whole numbers.
    exog : array_like
        The experts' design, (N, p), holding its constant.
    n_experts : int
        The number of experts, K.
    exog_gate : array_like, optional
        The gate's design, holding its constant. By default ``exog``.
    degree : int
        Add the powers up to ``degree`` of each numeric column that is not binary.
    reference : label, optional
        The class whose logit is 0. By default the first.
    missing : {"drop", "raise"}
        What to do with rows that lack a value the model uses.
    freq_weights : array_like, optional
        How often each row was observed.
    groups : array_like, optional
        Rows with one label, such as a person's choices, share one expert.
    sampling_weights : array_like, optional
        Survey weights, on any scale and equal within a group. They give sandwich errors.
    available : dict or table, optional
        Where each class is on offer, as ``{"car": flags}`` or a column for every class. A
        class that is left out always is.
    shared : list of str, optional
        Terms, columns or coefficients (``"bus.age"``) that have one value for all experts.
    fixed : dict, optional
        Values to hold, as in ``{"expert1.bus.age": 0}``. The experts then keep their order
        and number. A name with no expert in front is shared, and fixed for all.
    ordinal : bool or list of str
        True, or some terms, for an ordered response. Each column then has one slope, for a step
        up from any class to the next: the adjacent-category logit. The order is that of an
        ordered categorical, of numbers, or of columns of counts. Each class keeps its intercept;
        under ``0 + item``, True leaves it one for each item.

    Examples
    --------
    >>> truth = MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
    >>> data = simulate(truth, 2000, rng=1)
    >>> res = SGMLMoE.from_formula("y ~ x1", data, n_experts=2).fit()
    >>> res.params.index[:3].tolist()
    ['gate2.Intercept', 'gate2.x1', 'expert1.1.Intercept']
    """

    @public
    def __init__(
        self,
        endog: Any,
        exog: Any,
        n_experts: int = 2,
        exog_gate: Any = None,
        *,
        degree: int = 1,
        reference: Any = None,
        missing: str = "drop",
        freq_weights: Any = None,
        groups: Any = None,
        sampling_weights: Any = None,
        available: Any = None,
        shared: Iterable[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        ordinal: bool | Iterable[str] = False,
    ) -> None:
        # The base constructor would read the data again, by rules that know one design.
        request = from_arrays(endog, exog, exog_gate)
        options = Options(reference, missing, freq_weights, sampling_weights, groups, shared, fixed)
        options = replace(
            options, degree=degree, available=available, ordinal=read_ordinal(ordinal)
        )
        self._plain = prepare(request, n_experts, options, "class")

    @classmethod
    @public
    def from_formula(
        cls,
        formula: str,
        data: Any,
        n_experts: int = 2,
        *,
        gate: str | None = None,
        degree: int = 1,
        reference: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = 0,
        freq_weights: Any = None,
        groups: Any = None,
        sampling_weights: Any = None,
        available: Any = None,
        shared: Iterable[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        ordinal: bool | Iterable[str] = False,
    ) -> "SGMLMoE":
        """Make a model from a patsy formula and a table.

        Parameters
        ----------
        formula : str
            The response and the experts' terms, as in ``"vote ~ age + C(educ)"``. Several
            columns on the left are counts, one for each class: ``"deaths + survivors ~ dose"``.
        data : DataFrame or dict
            A pandas or Polars frame, or a dict of columns. It is never changed.
        n_experts : int
            The number of experts, K.
        gate : str, optional
            The gate's terms, as in ``"~ income"``; ``"~ 1"`` gives constant weights. By
            default the experts' terms or, with ``groups``, those constant within groups.
        degree, reference, missing, shared, fixed, ordinal
            As for `SGMLMoE`.
        subset : array_like, optional
            A boolean mask, or the index labels of the rows to use.
        eval_env : int, dict or patsy.EvalEnvironment
            Where the formula's other names are found; by default, where it is called.
        freq_weights, sampling_weights, groups : str or array_like, optional
            As for `SGMLMoE`, or the name of a column. ``groups`` may list several columns.
        available : dict, optional
            The column that says where a class is on offer, as in ``{"car": "CAR_AV"}``.
        """
        request = from_formulas(formula, gate, data, _namespace(eval_env))
        options = Options(reference, missing, freq_weights, sampling_weights, groups, shared, fixed)
        options = replace(options, subset=subset, degree=degree, available=available)
        options = replace(options, ordinal=read_ordinal(ordinal))
        kind = "class_counts" if request.counted else "class"
        return wrap_as(cls, prepare(request, n_experts, options, kind))

    @classmethod
    @public
    def from_choices(
        cls,
        formula: str,
        data: Any,
        n_experts: int = 2,
        *,
        case: str | Sequence[str],
        alternative: str | None = None,
        by_alternative: str | None = None,
        gate: str | None = None,
        groups: Any = None,
        available: str | None = None,
        reference: Any = None,
        shared: Iterable[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        sampling_weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = 0,
        response: str = "choice",
        opt_out: Any = None,
    ) -> "SGMLMoE":
        """Make a latent class choice model, whose experts are conditional logits.

        A *case* is one choice among alternatives. Results have a row for each case, in the
        order of their sorted labels, and the alternatives are the classes.

        Parameters
        ----------
        formula : str
            What marks the chosen row, and the attributes, as in ``"chosen ~ price + time"``.
            Each has one coefficient in each expert. The intercept stands for the
            alternatives' constants, and ``0 +`` drops them.
        data : DataFrame or dict
            A row for each case and alternative, in any order. See `to_long`.
        n_experts : int
            The number of experts (latent classes), K.
        case : str or list of str
            The column, or columns, that identify a case.
        alternative : str, optional
            The column of the alternatives' labels. Without it there are no constants, and
            each case's rows are numbered 1, 2, ...
        by_alternative : str, optional
            Terms with a coefficient for each alternative, as in ``"~ income + time"``. The
            reference's is 0 for a term that never varies within a case.
        gate : str, optional
            The gate's terms, which describe the case or the group. By default it is constant.
        groups : str, list of str or array_like, optional
            Cases with one label, such as a person's, share one expert.
        available : str, optional
            A column that is 0 where an alternative is not on offer; its attributes may then
            be missing. An alternative with no row is not on offer either.
        reference : label, optional
            The alternative whose constant is 0. By default the first.
        shared, fixed
            As for `SGMLMoE`: ``shared=["price"]``, ``fixed={"expert1.time": 0}``.
        sampling_weights, freq_weights : str or array_like, optional
            As for `SGMLMoE`, and equal within a case.
        missing : {"drop", "raise"}
            What to do with a case that lacks a value. It is dropped whole.
        subset, eval_env
            As for `from_formula`. A row outside the subset is not on offer.
        response : {"choice", "ranks", "best_worst", "counts"}
            What the left of the formula holds: 1 in the chosen row; ranks, with 1 for the best
            and blanks below all; 1 for the best, -1 for the worst and 0 for the rest; or how
            often each alternative was picked. A case has one expert, whichever it is.
        opt_out : label, optional
            The alternative, such as "none of these", that has no attributes. What its rows hold
            is ignored, and every term of the formula is 0 there. It has a constant even under
            ``0 +``, named like ``expert1.none.Intercept``. It needs ``alternative``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> trips = sm.datasets.modechoice.load_pandas().data
        >>> model = SGMLMoE.from_choices(
        ...     "choice ~ gc + ttme", trips, 1, case="individual", alternative="mode"
        ... )
        >>> model.fit().params.round(3).iloc[:3].to_dict()
        {'expert1.gc': -0.016, 'expert1.ttme': -0.097, 'expert1.2.Intercept': -1.853}
        """
        check_option("response", response, kinds_by_alternative())
        gate = "~ 1" if gate is None else gate
        request = from_formulas(
            formula, gate, data, _namespace(eval_env), by_alternative, is_choice=True
        )
        options = Options(reference, missing, freq_weights, sampling_weights, groups, shared, fixed)
        keys = read_keys(case, alternative, available, opt_out)
        options = replace(options, subset=subset, keys=keys)
        return wrap_as(cls, prepare(request, n_experts, options, response))

    @property
    def _spec(self) -> Spec:
        return self._plain.spec

    @property
    def n_experts(self) -> int:
        """The number of experts, K."""
        return self._plain.n_experts

    @property
    def classes(self) -> list[Any]:
        """The class labels, in order."""
        return list(self._spec.classes)

    @property
    def reference(self) -> Any:
        """The class whose logit is 0."""
        return self._spec.classes[self._spec.reference]

    @property
    def formula(self) -> str | None:
        """The formula, if the model was made from one."""
        return self._spec.formula

    @property
    def by_alternative(self) -> str | None:
        """The formula of a choice model's terms with a coefficient for each alternative, if any."""
        return getattr(self._spec, "by_alternative", None)

    @property
    def opt_out(self) -> Any:
        """The label of a choice model's alternative that has no attributes, if it has one."""
        return self._spec.opt_out

    @property
    def nobs(self) -> float:
        """The number of observations used, counting weights."""
        nobs = self._spec.nobs
        return int(nobs) if nobs.is_integer() else nobs

    @property
    def df_model(self) -> int:
        """The number of parameters beyond the null model's intercepts."""
        return self._plain.df_model

    @property
    def df_resid(self) -> float:
        """The observations less the parameters."""
        degrees = self._plain.df_resid
        return int(degrees) if degrees.is_integer() else degrees

    @property
    def param_names(self) -> list[str]:
        """The parameters' names: the gate's by expert, each expert's, then any shared."""
        return list(self.data.param_names)

    @property
    def exog_gate_names(self) -> list[str]:
        """The names of the gate's columns."""
        return list(self._spec.gate.names)

    @property
    def k_constant(self) -> int:
        return int(any(design.intercept is not None for design in self._spec.expert_designs))

    @cached_property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools look for."""
        spec = self._spec
        names = list(self._plain.param_names)
        return SimpleNamespace(
            param_names=names,
            cov_names=names,
            xnames=list(spec.experts.names),
            ynames=spec.response_name,
            row_labels=None if self._plain.data is None else self._plain.data.index,
        )

    @property
    def endog(self) -> Array | None:
        """Each row's position in `classes`. Ranks, best and worst, and counts are (N, classes)."""
        if (rows := self._plain.data) is None:
            return None
        values, cases = rows.outcomes.values, rows.cases
        codes = cases.classes_in(values) if values.ndim == 1 else cases.by_class(values).T
        return codes.astype(int)

    def _built(self, which: str) -> Array | None:
        spec, rows = self._spec, self._plain.data
        if rows is None:
            return None
        values = {n: f.values_in(rows.columns, rows.cases) for n, f in spec.factors.items()}
        if which == "gate":
            return spec.gate.build(values, len(rows.row_index)).T
        return spec.formula_columns(values, rows.cases).T

    @cached_property
    def exog(self) -> Array | None:
        """The experts' design, (N, p). For choice data, the formula's, in each row on offer."""
        return self._built("experts")

    @cached_property
    def exog_gate(self) -> Array | None:
        """The gate's design, (N, p_gate), with the constant first."""
        return self._built("gate")

    def __repr__(self) -> str:
        what = repr(self.formula) if self.formula else f"{len(self._spec.experts.names)} columns"
        return f"SGMLMoE({what}, n_experts={self.n_experts}, nobs={self.nobs})"

    def _repr_html_(self) -> str:
        return show_model(self._plain, repr(self)).as_html()

    def _at(self, params: Any, what: str) -> tuple[Sample, Params]:
        """The fitting sample, which ``what`` needs, and the solver's form of ``params``."""
        return self._plain.rows(what).sample, self._plain.read_params(plain_or_same(params))

    @public
    def loglike(self, params: Any) -> float:
        """The log-likelihood, with no penalty, at a flat vector or a `MixingMeasure`.

        The vector's entries for fixed parameters are not read.
        """
        return passes.loglike(*self._at(params, "loglike()"))

    @public
    def loglikeobs(self, params: Any) -> Array:
        """Each row's weighted log-likelihood; with groups, each group's, in sorted order."""
        sample, point = self._at(params, "loglikeobs()")
        return weigh(passes.unit_posteriors(sample, point)[0], sample.unit_weights)

    @public
    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        score = passes.loglike_and_score(*self._at(params, "score()"))[1]
        return self._plain.coordinates.gradient_to_user(score)

    @public
    def score_obs(self, params: Any) -> Array:
        """The gradient of each entry of `loglikeobs`."""
        sample, point = self._at(params, "score_obs()")
        to_user = self._plain.coordinates.gradient_to_user
        result = np.empty((sample.n_units, len(self._plain.param_names)))
        for block, scores in passes.unit_scores(sample, point):
            result[block.units] = to_user(weigh(scores, block.unit_weights).T)
        return result

    @public
    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        to_user = self._plain.coordinates.gradient_to_user
        matrix = to_user(to_user(information(*self._at(params, "hessian()"))).T)
        return (matrix + matrix.T) / 2

    @public
    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        return -self.information(params)

    @public
    def predict(self, params: Any, exog: Any = None, which: str = "prob", **options: Any) -> Any:
        """Predict at the given parameters. See `SGMLMoEResults.predict`."""
        check_keywords(
            "predict()",
            options,
            ["exog", "which", "exog_gate", "endog", "groups", "available", "history"],
        )
        point = self._plain.read_params(plain_or_same(params))
        history = options.pop("history", None)
        return predict_rows(self._plain, point, NewData(exog, **options), which, history=history)

    @public
    def fit(
        self,
        start_params: Any = None,
        method: str = "mm",
        *,
        start_labels: Any = None,
        accelerate: bool = True,
        alpha: float | str = "auto",
        n_starts: int | None = None,
        rng: Seed = 0,
        maxiter: int | None = None,
        tol: float | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        callback: Callable[[Array], object] | None = None,
        disp: bool | None = None,
        n_jobs: int | None = None,
        warn_convergence: bool = True,
        use_t: bool | None = None,
        full_output: bool = True,
        skip_hessian: bool = False,
        retall: bool = False,
        fargs: tuple[()] = (),
    ) -> SGMLMoEResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or MixingMeasure, optional
            Make one run from here, and keep its order of experts. By default the starts
            come from the data, and the experts are ordered by falling share.
        method : {"mm", "em", "bfgs", "lbfgs", "newton"}
            The optimiser.
        start_labels : str or array_like, optional
            Make one run from a clustering: a column name, or a label for each row, case or
            group. There must be one distinct label for each expert, and the experts keep the
            labels' sorted order. A missing value or -1 means unknown.
        accelerate : bool
            False runs the paper's plain MM, step for step.
        alpha : float, "auto", "evidence" or "firm"
            The ridge on standardised, centred coefficients. ``"auto"`` is 0 where the
            maximum is finite, and 0.1 with a `SeparationWarning` where it is not.
            ``"evidence"`` learns the penalty from the data, and predicts best. ``"firm"`` is
            0.15 sqrt(N), which the dendrogram and DSC need; it biases the estimates.
        n_starts : int, optional
            The number of independent searches, each of many runs. By default they go on
            until three agree or a budget of work is spent. 1 is one run, with no search.
        rng : int or Generator
            The seed of the starts.
        maxiter : int, optional
            The most steps in a run: by default 2,000, or 50,000 for the other methods.
        tol : float, optional
            The gain in log-likelihood that counts as none, by default 1e-8. It bounds the
            last step's gain for plain MM and EM, and half the Newton decrement otherwise.
        cov_type : {"nonrobust", "HC0", "opg", "cluster"}
            The covariance of the estimates.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups`` (a column name, an array with a value for each row,
            or a Series indexed by case or group), and
            ``use_correction`` (by default True).
        callback : callable, optional
            Called with the parameters after each step that follows the search.
        disp : bool, optional
            True prints how the fit ended. False hides the progress bar, which otherwise
            shows during long work on a terminal or in a notebook.
        n_jobs : int, optional
            joblib workers for the searches. The result is the same for any number.
        warn_convergence : bool
            False silences the warning that ``maxiter`` was reached.
        use_t : bool, optional
            Sets `SGMLMoEResults.use_t`.
        full_output, skip_hessian, retall, fargs
            Accepted for statsmodels' sake, and without effect. Errors and `mle_retvals`
            are always there, and ``callback`` sees each step.

        Returns
        -------
        SGMLMoEResults
        """
        task = read_task(
            self._plain, method, accelerate, alpha, n_starts, rng, maxiter, tol, cov_type, cov_kwds
        )
        watched, n_jobs = disp is None or check_flag("disp", disp), check_n_jobs(n_jobs)
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of the parameters; got {callback!r}.")
        to_user = self._plain.coordinates.to_user
        on_step = None if callback is None else lambda theta: callback(to_user(theta))

        warn_convergence = check_flag("warn_convergence", warn_convergence)
        use_t = use_t is not None and check_flag("use_t", use_t)
        if not isinstance(fargs, tuple | list) or fargs:
            raise InputError("fargs must be empty: the likelihood takes no further arguments.")
        if isinstance(start_params, str):
            raise InputError(f"The first argument is start_params. Write method={start_params!r}.")

        with progress.shown("fit", watched):
            if start_params is None and start_labels is None:
                fit = task.search(self.n_experts, on_step, n_jobs)
            else:
                fit = task.run_from(plain_or_same(start_params), start_labels, on_step)
        warn_about(fit, warn_convergence)
        if disp:
            outcome = "Converged" if fit.converged else "Stopped without converging"
            steps, llf = len(fit.objectives) - 1, fit.statistics.llf
            print(f"{outcome} after {steps} iterations: llf = {llf:.4f}")
        return wrap_as(SGMLMoEResults, replace(fit, use_t=use_t), model=self)

    @public
    def select_experts(
        self,
        criterion: str = "evidence",
        *,
        folds: int = 5,
        max_experts: int | None = None,
        min_share: float | None = None,
        rng: Seed = 0,
        n_jobs: int | None = None,
        disp: bool | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> Selection:
        """Choose the number of experts from the data, and fit that model.

        It fits more experts than are needed, merges them down by likelihood, and searches around
        the choice. The model's own ``n_experts`` plays no part.

        Parameters
        ----------
        criterion : str
            What chooses: ``"evidence"``, ``"bic"``, ``"cv"``, ``"caic"``, ``"aic"``, ``"icl"``,
            ``"dsc_likelihood"``, ``"dsc"`` or ``"dsc_scaled"``.
            The evidence and cross-validation (``"cv"``) return the fit with
            ``alpha="evidence"``, and the others that with ``alpha="auto"``. The table's
            likelihood columns are the same whichever chooses.
        folds : int
            For ``"cv"``: the number of parts into which the groups, clusters or rows are divided.
        max_experts : int, optional
            Try every number up to this. By default the table ends two rows above the choice, or
            at 10.
        min_share : float, optional
            A number of experts cannot be chosen if one of them has a smaller share than this.
        rng, n_jobs, cov_type, cov_kwds
            As for `fit`.
        disp : bool, optional
            True prints the table. False hides the progress line, which otherwise shows
            during long work on a terminal or in a notebook.

        Returns
        -------
        Selection

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
        >>> model = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000, rng=1))
        >>> model.select_experts().results.n_experts
        2
        """
        check_criterion(criterion, from_data=True)
        n_folds = check_count("folds", folds, 2)
        most = None if max_experts is None else check_count("max_experts", max_experts)
        least, n_jobs = check_min_share(min_share), check_n_jobs(n_jobs)
        task = read_task(self._plain, rng=rng, cov_type=cov_type, cov_kwds=cov_kwds)
        with progress.shown("select_experts", disp is None or check_flag("disp", disp)):
            choice = select_from_data(task, criterion, most, least, n_folds, n_jobs)
            choice = with_one_logit(choice)
        selection = selection_of(choice, self)
        if disp:
            print(selection.summary())
        return selection

    @public
    def sweep(
        self,
        n_experts: Iterable[int],
        criterion: str = "bic",
        *,
        min_share: float | None = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
        **options: Any,
    ) -> Selection:
        """Fit each number of experts separately, and choose among the fits.

        Parameters
        ----------
        n_experts : iterable of int
            The numbers to try, as in ``range(1, 7)``.
        criterion : {"bic", "caic", "aic", "icl", "evidence", "dsc_likelihood", "dsc", "dsc_scaled"}
            What chooses. The evidence adds a shrunk fit at each number. The DSCs come
            from the merge path of the largest fit, and need ``alpha="firm"``.
        min_share : float, optional
            A number of experts cannot be chosen if one of them has a smaller share than this.
        n_jobs, disp
            Workers, one fit to each, and the progress bar, as for `fit`.
        **options
            Passed to every `fit`, except ``start_params`` and ``callback``.

        Returns
        -------
        Selection
        """
        _, *fit_options = inspect.signature(read_task).parameters
        check_keywords(
            "SGMLMoE.sweep()", options, ["criterion", "min_share", "n_jobs", "disp", *fit_options]
        )
        watched = disp is None or check_flag("disp", disp)
        check_criterion(criterion, from_data=False)
        if not isinstance(n_experts, Iterable):
            raise InputError(
                f"sweep() takes numbers of experts such as range(1, 7); got {n_experts!r}."
            )
        counts = [check_count("n_experts", k) for k in n_experts]
        if not counts:
            raise InputError("sweep() needs at least one number of experts, as in range(1, 7).")
        task = read_task(self._plain, **options)
        least = check_min_share(min_share)
        choice = select_by_sweep(task, counts, criterion, least, n_jobs, watched)
        choice = with_one_logit(choice)
        if criterion.startswith("dsc"):
            warn_about_dsc(choice.fit)
        return selection_of(choice, self)
