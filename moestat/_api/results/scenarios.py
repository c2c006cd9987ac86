"""The part of the results that compares what would happen under other data."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from moestat._api.results.estimates import Estimates
from moestat._inference.averages import compare_scenarios
from moestat._inference.consumer_surplus import consumer_surplus
from moestat._inference.item_scores import item_scores
from moestat._model.new_data import NewData
from moestat._report.renaming import Rename
from moestat._utils.arguments import public
from moestat._utils.errors import InputError


class Scenarios(Estimates):
    """Shares, item scores and consumer surplus under changed data."""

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
        frame, notes = compare_scenarios(self._plain, given, which, agg_weights, history, alpha)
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
        frame, notes = item_scores(self._plain, items, alpha)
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
            self._plain, after, before, price, agg_weights, history, alpha
        )
        return self._renamed(frame, rename, notes)
