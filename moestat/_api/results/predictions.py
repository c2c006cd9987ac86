"""The part of the results that predicts: for rows, populations and scenarios, and their scores."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from moestat._api.derived import MarginalEffects, Prediction
from moestat._api.results.estimates import Estimates
from moestat._api.willingness_to_pay import WillingnessToPayFrame
from moestat._inference import prediction, willingness_to_pay
from moestat._inference.averages import average_prediction, compare_scenarios
from moestat._inference.consumer_surplus import consumer_surplus
from moestat._inference.effects.marginal_effects import METHODS, Scale, marginal_effects
from moestat._inference.item_scores import item_scores
from moestat._inference.scoring import Scored
from moestat._model.new_data import NewData
from moestat._report.renaming import Rename, labels_of
from moestat._report.shrinkage import noted
from moestat._utils.arguments import (
    check_count,
    check_flag,
    check_level,
    check_option,
    check_rng,
    public,
)
from moestat._utils.errors import InputError
from moestat._utils.typing import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Predictions(Estimates):
    @public
    def predict(
        self,
        exog: Any = None,
        which: str = "prob",
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        transform: bool = True,
        linear: bool | None = None,
        history: Any = None,
    ) -> Any:
        """Predict for new rows, or for the fitting rows.

        Parameters
        ----------
        exog : DataFrame, dict, Series or array, optional
            The new rows. One with a missing value gets NaN. A choice model takes long
            data, and gives a row for each case.
        which : str
            ``"prob"``: each class's probability. ``"label"``: the likeliest class.
            ``"gate"``: each expert's probability. ``"expert"``: the class probabilities
            within each expert. ``"posterior"``: each expert's probability given the
            response too, which the new rows must then hold. ``"linear"``: each class's
            log odds against the reference class. ``"var"``: ``p (1 - p)`` for each class.
        exog_gate : array_like, optional
            The gate's new rows, for a model made from arrays with ``exog_gate``.
        endog, groups : array_like, optional
            For ``"posterior"``: the responses and groups, if ``exog`` does not hold them.
            ``history`` needs the groups too.
        available : dict or table, optional
            As for the model, if ``exog`` does not hold those columns.
        transform : bool
            False takes ``exog`` and ``exog_gate`` as a formula's design matrices.
        linear : bool, optional
            statsmodels' older spelling of ``which="linear"``.
        history : True, DataFrame or dict, optional
            Earlier responses of the groups, which tell of their experts. True takes the
            fitting rows, and a frame needs the model's variables, response and groups. For
            arrays, pass a dict of ``exog``, ``endog``, ``groups`` and any ``exog_gate``,
            ``available`` or ``weights``. A group with no history gets the gate.
            ``"gate"`` is then each expert's probability given the history, ``"posterior"``
            uses the new responses as well, and ``"expert"`` is unchanged.

        Returns
        -------
        DataFrame or Series
            With the index of the new rows.
        """
        fit, given = self._plain, NewData(exog, exog_gate, available, endog, groups)
        return prediction.predict_rows(
            fit.model, fit.params, given, which, transform, linear, history
        )

    @public
    def get_prediction(
        self,
        exog: Any = None,
        which: str = "prob",
        *,
        exog_gate: Any = None,
        available: Any = None,
        history: Any = None,
        groups: Any = None,
        average: bool = False,
        agg_weights: Any = None,
    ) -> Prediction:
        """Probabilities, as from `predict`, with errors and intervals.

        Parameters
        ----------
        exog, exog_gate, available, history, groups
            As for `predict`.
        which : {"prob", "gate", "expert"}
            The probabilities of the classes, of the experts, or of the classes within each
            expert.
        average : bool
            Give one row: the weighted mean over the cases, such as the market shares. Cases
            with a missing value are left out, with an `AverageWarning`.
        agg_weights : str, array_like or 1, optional
            The weights of that mean, as a column's name or a value for each row; 1 counts all
            cases equally. They are scaled to sum to 1. By default they are the model's own
            weights, read from the same column of ``exog``. If it has none, the cases count
            equally, with an `AverageWarning`.
        """
        given = NewData(exog, exog_gate, available, groups=groups)
        if check_flag("average", average):
            found = average_prediction(self._plain, given, which, agg_weights, history)
        elif agg_weights is not None:
            raise InputError("agg_weights= weights an average, so pass average=True too.")
        else:
            found = prediction.get_prediction(self._plain, given, which, history)
        return self._derived(Prediction, found)

    @property
    @public
    def responsibilities(self) -> pd.DataFrame:
        """Each expert's posterior probability: a row per observation, or per group."""
        return prediction.responsibilities(self._plain)

    @public
    def shares_conf_int(self, alpha: float = 0.05, *, rename: Rename = None) -> pd.DataFrame:
        """The mean gate probabilities, with errors and intervals, the covariates held fixed.

        They equal `shares` unless the gate's intercepts are fixed or penalised. ``rename``
        names the experts, as for `table`.
        """
        return self._renamed(prediction.share_table(self._plain, alpha), rename)

    @public
    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        variables: Sequence[str] | None = None,
        which: str = "prob",
        aggregate: bool = False,
    ) -> MarginalEffects:
        """The effect of each variable on the class probabilities, through gate and experts.

        A numeric variable gets a slope, through every term it appears in. A factor, or a
        number that enters only by steps, gets the change from its base level to each other.
        An `EffectWarning` names any variable with a kink, a jump or no effect at all. In
        choice data an attribute has a row for each alternative, such as ``car.price``, which
        holds its own and cross effects.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"} or dict
            Average the effects over the rows, or take them where each numeric variable
            has that value and each factor's levels have their shares. A dict is short
            for ``atexog``.
        method : {"dydx", "eyex", "dyex", "eydx"}
            ``"eyex"`` gives elasticities. An ``e`` takes the log of the probability (``y``) or
            of the variable (``x``). A factor's levels have no log, and keep their changes.
        atexog : dict, optional
            Variables to hold at given values, as in ``{"age": 40}``.
        dummy : bool
            Treat numeric variables that are all 0 or 1 as factors.
        variables : list of str, optional
            The variables to report; by default all.
        which : {"prob", "gate", "expert"}
            ``"gate"`` gives the effects on each expert's probability, with every group
            counted once. ``"expert"`` gives those on the class probabilities within each
            expert, as if it had all the rows.
        aggregate : bool
            For ``"eyex"`` and ``"eydx"``: the effect on the log of the mean probability, which
            is a market share, rather than the mean of the effects on each row's.
        """
        scale = Scale(check_option("method", method, METHODS), check_flag("aggregate", aggregate))
        dummy = check_flag("dummy", dummy)
        effects = marginal_effects(self._plain, at, atexog, dummy, variables, which, scale)
        return self._derived(MarginalEffects, effects)

    @public
    def scenarios(
        self,
        scenarios: Mapping[Any, Any],
        which: str = "prob",
        *,
        agg_weights: Any = None,
        alpha: float = 0.05,
        exog_gate: Any = None,
        available: Any = None,
        history: Any = None,
        groups: Any = None,
        rename: Rename = None,
    ) -> pd.DataFrame:
        """Each class's share under several versions of the data, and its change from the first.

        A share is a weighted mean probability. The errors are those of the estimates, with the
        cases taken as given. A case with a missing value in one scenario is left out of every
        scenario that has the same cases. An `AverageWarning` says so, and names any scenario
        whose cases or weights are not those of the first.

        Parameters
        ----------
        scenarios : dict
            From each name to its data, as `predict` takes them. None stands for the fitting
            rows. An alternative that a scenario does not offer has a share of 0 there.
        which, agg_weights
            As for `get_prediction`.
        alpha : float
            One minus the level of the intervals.
        exog_gate, available, history, groups
            As for `predict`. They apply to every scenario.
        rename : dict or function, optional
            New labels for experts, classes or scenarios.

        Returns
        -------
        DataFrame
            By scenario and class: ``share``, ``se``, ``ci_lower`` and ``ci_upper``, and against
            the first scenario ``change``, ``change_se``, ``change_lower`` and ``change_upper``.
            ``attrs["note"]`` repeats any warning.
        """
        if not isinstance(scenarios, Mapping) or not scenarios:
            raise InputError(
                "scenarios must be a dict from names to data, such as {'today': data, 'cut': "
                "changed}, with at least one entry."
            )
        given = {
            name: NewData(data, exog_gate, available, groups=groups)
            for name, data in scenarios.items()
        }
        frame, notes = compare_scenarios(
            self._plain, given, which, agg_weights, history, check_level(alpha)
        )
        return self._renamed(frame, rename, notes)

    @public
    def item_scores(
        self, items: str | None = None, *, alpha: float = 0.05, rename: Rename = None
    ) -> pd.DataFrame:
        """Each item's share of preference, by expert and overall, as a MaxDiff study reports it.

        A score is the probability of being picked as best if every item were on offer, and all
        were alike in their other attributes. An expert's scores sum to 1. It works for any model
        from `SGMLMoE.from_choices`.

        Parameters
        ----------
        items : str, optional
            The column of the items: ``alternative=`` or a factor in the formula. By default the
            alternatives if they have constants, and otherwise the formula's only factor.
        alpha : float
            One minus the level of the intervals, which are as for `get_prediction`.
        rename : dict or function, optional
            New labels for experts or items.

        Returns
        -------
        DataFrame
            By expert and item: ``score``, ``se``, ``ci_lower`` and ``ci_upper``. ``overall`` is
            the mean over the experts, weighted by their shares.
        """
        frame, notes = item_scores(self._plain, items, check_level(alpha))
        return self._renamed(frame, rename, notes)

    @public
    def consumer_surplus(
        self,
        new: Any,
        base: Any,
        price: str,
        *,
        agg_weights: Any = None,
        alpha: float = 0.05,
        history: Any = None,
        groups: Any = None,
        rename: Rename = None,
    ) -> pd.DataFrame:
        """What the offers in ``new`` are worth against those in ``base``, in money per case.

        For each case and expert it is the change in the log of the sum of the exponentials of
        the utilities, divided by minus the price's marginal utility. It needs a choice model
        whose utility is linear in the price. An `EffectWarning` marks a marginal utility that is
        positive, or whose own interval holds 0.

        Parameters
        ----------
        new, base : DataFrame
            Long data for the same people, with changed attributes or other alternatives. Cases
            are matched by label. Any that either frame lacks, or has a missing value for, is
            left out with an `AverageWarning`. None stands for the fitting rows.
        price : str
            The variable that is the price, or one alternative's, as in `willingness_to_pay`.
        agg_weights : str, array_like or 1, optional
            As for `get_prediction`. The weights are those of ``base``.
        alpha : float
            One minus the level of the intervals, which are the delta method's.
        history, groups
            As for `predict`, for the rows of ``base``. They change ``overall`` alone.
        rename : dict or function, optional
            New labels for the experts.

        Returns
        -------
        DataFrame
            ``surplus``, ``se``, ``ci_lower`` and ``ci_upper``; positive where ``new`` is better.
            An expert's row is the mean as if it had all the cases. ``overall`` weights each
            case's experts by its gate. ``attrs["note"]`` repeats any warning.
        """
        after, before = NewData(new), NewData(base, groups=groups)
        frame, notes = consumer_surplus(
            self._plain, after, before, price, agg_weights, history, check_level(alpha)
        )
        return self._renamed(frame, rename, notes)

    @public
    def willingness_to_pay(
        self,
        price: str,
        variables: Sequence[str] | None = None,
        *,
        at: str | Mapping[str, Any] = "overall",
        atexog: Mapping[str, Any] | None = None,
        method: str = "delta",
        alpha: float = 0.05,
        n_draws: int = 10_000,
        rng: Seed = 0,
    ) -> WillingnessToPayFrame:
        """What a unit of each attribute is worth: minus its marginal utility over the price's.

        It is in the price's units, and negative for what people dislike, such as travel
        time. ``overall`` is the mean over experts, weighted by `shares`.

        A variable's marginal utility is taken through every term that holds it, and averaged
        over the cases before dividing. For a plain linear term it is the coefficient. Naming a
        transformed term, such as ``"scale(price)"``, uses its coefficient, with a warning.

        Parameters
        ----------
        price : str
            The variable that is the price, or one alternative's, as in ``"air.price"``.
        variables : list of str, optional
            The variables, terms or coefficients to value. By default all, or all that apply to
            the price's own alternative.
        at, atexog
            Where the marginal utilities are taken, as in `get_margeff`.
        method : {"delta", "simulation"}
            How the limits are found. ``"simulation"`` takes quantiles over normal draws of
            the estimates (Krinsky and Robb). ``se`` is the delta method's in both, as such
            draws have no finite variance.
        alpha : float
            One minus the level of the intervals.
        n_draws, rng
            The number of draws, and their seed.

        Returns
        -------
        WillingnessToPayFrame
            A DataFrame that also has ``table()`` and ``plot_intervals()``.
            By expert and attribute: ``wtp``, ``se``, ``ci_lower``, ``ci_upper`` and ``note``.
            The note, and an `EffectWarning`, mark a price coefficient that is positive, or
            whose own interval holds 0.
        """
        simulated = check_option("method", method, ["delta", "simulation"]) == "simulation"
        n_draws, generator = check_count("n_draws", n_draws, 2), check_rng(rng)
        frame, about = willingness_to_pay.willingness_to_pay(
            self._plain,
            price,
            variables,
            at,
            atexog,
            alpha,
            n_draws,
            generator if simulated else None,
        )
        result = WillingnessToPayFrame(frame, about=about, fit_labels=labels_of(self._plain))
        noted(result, about)
        return result

    @public
    def individual_params(self) -> pd.DataFrame:
        """Each person's posterior mean coefficients: the experts', weighted by `responsibilities`.

        There is a row per group, or per observation if the model has no groups.
        """
        return noted(willingness_to_pay.individual_params(self._plain), self._plain)

    @public
    def evaluate(
        self,
        exog: Any = None,
        history: Any = None,
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
    ) -> pd.Series:
        """Score the predictions for rows whose responses are known.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            The rows, with their responses and any groups and weights; by default the fitting
            rows. A row with a missing value is left out, and so is its case in choice data.
        history, exog_gate, endog, groups, available
            As for `predict`.
        weights : str or array_like, optional
            The rows' weights, if ``exog`` does not hold the model's column of them. They are
            sampling weights if the model's are, and otherwise frequency weights.

        Returns
        -------
        Series
            ``nobs`` counts the observations scored. ``llf`` is their log-likelihood, which takes
            a group's rows jointly, given any history. The rest are weighted means over the rows
            of `predict`: ``log_loss``, minus the log of the observed class's probability;
            ``brier``, the squared errors summed over classes; and ``accuracy``, how often the
            likeliest class is the observed one.

        Examples
        --------
        >>> truth = MixingMeasure([[0, 0], [0, 4]], [[[0, 0], [2, 3]], [[0, 0], [2, -3]]])
        >>> res = SGMLMoE.from_formula("y ~ x1", simulate(truth, 2000), 2).fit(truth)
        >>> res.evaluate(simulate(truth, 500, rng=1)).index.tolist()
        ['nobs', 'llf', 'log_loss', 'brier', 'accuracy']
        """
        given = NewData(exog, exog_gate, available, endog, groups, weights)
        scores = Scored.read(self._plain, given, history, "evaluate()").scores()
        return noted(scores, self._plain)

    @public
    def pred_table(
        self,
        exog: Any = None,
        history: Any = None,
        *,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
        rename: Rename = None,
    ) -> pd.DataFrame:
        """Counts of the observed classes (rows) against the likeliest ones (columns).

        Parameters
        ----------
        exog, history, exog_gate, endog, groups, available, weights
            As for `evaluate`.
        rename : dict or function, optional
            New names for the classes, as for `table`.
        """
        given = NewData(exog, exog_gate, available, endog, groups, weights)
        table = Scored.read(self._plain, given, history, "pred_table()").table()
        if rename is not None:
            with self._names(rename) as names:
                table.index, table.columns = map(names.index, table.axes)
        return noted(table, self._plain)

    @public
    def plot_calibration(
        self,
        bins: int = 10,
        ax: "Axes | None" = None,
        *,
        exog: Any = None,
        history: Any = None,
        exog_gate: Any = None,
        endog: Any = None,
        groups: Any = None,
        available: Any = None,
        weights: Any = None,
        rename: Rename = None,
    ) -> "Figure":
        """Draw each class's observed frequency against its predicted probability.

        Parameters
        ----------
        bins : int
            The number of bins, of equal width. One with fewer than ten observations is left out.
        ax : matplotlib Axes, optional
            Where to draw.
        exog, history, exog_gate, endog, groups, available, weights
            As for `evaluate`.
        rename : dict or function, optional
            New names for the classes, as for `table`.
        """
        from moestat._report import plots

        given = NewData(exog, exog_gate, available, endog, groups, weights)
        scored = Scored.read(self._plain, given, history, "plot_calibration()")
        points = scored.calibration_points(check_count("bins", bins))
        with self._names(rename) as names:
            classes = names.index(scored.classes)
        return plots.calibration(points, classes, ax)
