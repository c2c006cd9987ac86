"""The part of the results that reads the coefficients as people's tastes."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from moestat._api.results.estimates import Estimates
from moestat._api.willingness_to_pay import WillingnessToPayFrame
from moestat._inference import willingness_to_pay
from moestat._report.renaming import labels_of
from moestat._report.shrinkage import noted
from moestat._utils.arguments import check_count, check_option, check_rng, public
from moestat._utils.typing import Seed


class WillingnessToPay(Estimates):
    """Willingness to pay, and each person's coefficients."""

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
