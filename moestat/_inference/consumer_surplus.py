"""The change in consumer surplus between two sets of offers, from the experts' log-sums.

A case's expected greatest utility under an expert is its *log-sum*, the log of the sum of the
exponentials of the utilities on offer. If utility is linear in the price, the change in the
log-sum over the marginal utility of money is the change in surplus (Small and Rosen, 1981).
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import entr

from moestat._data.columns import experts_and_overall
from moestat._fitting.fit import Fit
from moestat._inference.averages import Population, read_population, weighted_totals
from moestat._inference.delta import interval_frame, linearised, of_experts, quotient
from moestat._inference.effects.marginal_utility import Utility
from moestat._inference.history import read_history
from moestat._inference.prediction import Estimand
from moestat._inference.price_contrasts import Contrasts
from moestat._inference.willingness_to_pay import price_cautions, price_notes
from moestat._likelihood.predict import predict
from moestat._likelihood.row_blocks import slices
from moestat._model.new_data import NewData
from moestat._model.spec import by_case
from moestat._utils.errors import AverageWarning, EffectWarning, InputError, listing, warn
from moestat._utils.typing import Array

# Slopes that differ by less than this fraction are equal but for numerical differentiation.
_SLOPE_TOLERANCE = 1e-4


def _same_slopes(left: Array, right: Array) -> bool:
    sizes = np.abs(left).max(axis=0)
    return bool((np.abs(left - right) <= _SLOPE_TOLERANCE * sizes).all())


class _ChoiceSets:
    """One side of the comparison. ``places`` picks the shared cases from its complete ones."""

    def __init__(self, fit: Fit, population: Population, places: Array) -> None:
        rows, self._fit, self._places = population.rows, fit, places
        values = fit.spec.values(rows.columns) if rows.values is None else rows.values
        self._utility = Utility(fit, rows.columns, values, rows.cases, None)
        self._choices = rows.mapped(partial(predict, fit.params, which="experts"))

    def traits(self) -> dict[str, Array]:
        """The columns that describe a whole case, in the gate or in the experts."""
        spec, utility = self._fit.spec, self._utility
        designs = [*spec.case_designs, *[spec.gate] * (self._fit.n_experts > 1)]
        return {
            name: row[self._places]
            for design in designs
            for name, row in zip(
                design.names, by_case(design, utility.values, utility.cases), strict=True
            )
        }

    def log_sums(self, k: int, coefficients: Array) -> Array:
        """Expert k's log-sums, linearised by its own ``coefficients``.

        A log-sum is the mean utility under the choice probabilities, plus their entropy.
        """
        gradients = self._utility.expected(self._choices[k])[self._places]
        entropies = entr(self._choices[k]).sum(axis=0)[self._places]
        return linearised(gradients @ coefficients + entropies, gradients)

    def price_slopes(self, price: Any) -> tuple[Array, list[str]]:
        """Each case's contrast for the marginal utility of the price, and any cautions.

        It is NaN where a case offers nothing but the opt-out, which has no price.
        """
        utility = self._utility
        slopes, priced = utility.by_case({})
        if not priced[self._places].any():
            return slopes[self._places] * np.nan, []
        contrasts = Contrasts(self._fit, "overall", {}, utility)
        cost, found = contrasts.price(price), contrasts.find_variable(price)
        if cost.change is None or found is None:
            return np.tile(cost.contrast(()), (len(self._places), 1)), contrasts.cautions
        slopes, present = utility.by_case(cost.change, cost.labels)

        name, column = found[0], utility.columns[found[0]]
        values = utility.variable(name).set_to(column.iloc[:1], utility.columns, utility.values)
        columns = {**utility.columns, name: column.iloc[np.zeros(len(column), np.intp)]}
        columns[name] = columns[name].set_axis(column.index)
        level = replace(utility, columns=columns, values=values, cautions=[])
        if not _same_slopes(slopes, level.by_case(level.per_unit_of_price(name), cost.labels)[0]):
            raise _not_linear(price)

        squares = {key: row**2 for key, row in cost.change.items()}
        mean_squares = utility.by_case(squares, cost.labels)[0]
        if (mean_squares - slopes**2 > _SLOPE_TOLERANCE**2 * mean_squares).any():
            raise InputError(
                f"The marginal utility of {price!r} differs between the alternatives of a case, so "
                "money has no one value. Name the alternative whose price values it, as in "
                f"'{self._fit.spec.classes[0]}.{name}', or fit one price for all."
            )
        if (priced & ~present)[self._places].any():
            if not present.any() or not _same_slopes(slopes[present], slopes[present][0]):
                raise InputError(
                    f"{price!r} has no marginal utility in the cases that do not offer that "
                    "alternative. Name one that they all offer."
                )
            slopes[:] = slopes[present][0]
        slopes[~priced] = np.nan
        return slopes[self._places], contrasts.cautions


def _not_linear(price: Any) -> InputError:
    return InputError(
        f"The utility is not linear in {price!r}, so a unit of money has no one value and log-sums "
        "give no surplus. Fit the price as a linear term, which may be scaled or interact with the "
        "person's variables, as in I(price / income). scenarios() needs no such term."
    )


def _matched(new: Population, base: Population) -> tuple[Population, Array, Array, list[str]]:
    """The base with only the cases that both have, their places in each, and any cautions."""
    labels = new.rows.index, base.rows.index
    if labels[0].nlevels != labels[1].nlevels or not labels[0].isin(labels[1]).any():
        raise InputError(
            "new and base have no complete case in common. Cases are matched by their labels, so "
            "give each the same label in both."
        )
    places, absent = labels[0].get_indexer(labels[1]), ~base.labels.isin(labels[0])
    shared = base.without(absent)
    cautions = [*base.cautions, *shared.describe_lost("a missing value, or no such case in new")]
    if len(extra := new.labels[~new.labels.isin(base.labels)]):
        cautions.append(f"Left out as only new has them: {len(extra):,} ({listing(extra, 3)}).")
    in_base = np.flatnonzero(shared.fractions())
    return shared, places[in_base], in_base, cautions


def _money_cautions(fit: Fit, price: Any, slopes: Array, alpha: float) -> list[str]:
    """Cautions about the price. Each case divides by its own marginal utility, so all count."""
    slopes, notes = slopes[:1] if (slopes == slopes[0]).all() else slopes, []
    for rows in slices(len(slopes), fit.n_experts * fit.n_params):
        notes.append(price_notes(fit, of_experts(fit, slopes[rows]), alpha))
    subject = f"The marginal utility of {price!r}" + ", for some cases," * (len(slopes) > 1)
    return list(price_cautions(subject, np.hstack(notes), "consumer surplus"))


def _shared_price_slopes(
    after: _ChoiceSets, before: _ChoiceSets, price: Any
) -> tuple[Array, list[str]]:
    old, new = before.traits(), after.traits()
    if changed := [name for name in old if not np.allclose(old[name], new[name], 1e-9, 0)]:
        raise InputError(
            f"{listing(changed)} describes the person, and differs between new and base. A surplus "
            "compares two offers to the same people, so change the alternatives alone."
        )
    (slopes, cautions), (others, more) = before.price_slopes(price), after.price_slopes(price)
    slopes = np.where(np.isnan(slopes), others, slopes)
    others = np.where(np.isnan(others), slopes, others)
    if (unpriced := np.isnan(slopes[:, 0])).all():
        raise InputError("new and base offer nothing but the opt-out, so there is no price.")
    # Where both offer the opt-out alone, the gain is 0 whatever money is worth.
    slopes[unpriced] = others[unpriced] = slopes[~unpriced][0]
    if not _same_slopes(slopes, others):
        raise InputError(
            f"The marginal utility of {price!r} differs between new and base. Utility must be "
            "linear in the price, and the variables that it interacts with must stay as they are."
        )
    return slopes, list(dict.fromkeys(cautions + more))


def consumer_surplus(
    fit: Fit, new: NewData, base: NewData, price: Any, agg_weights: Any, history: Any, alpha: float
) -> tuple[pd.DataFrame, list[str]]:
    """The mean change per case, by expert and overall, and the cautions that were given."""
    if not fit.spec.attribute_designs:
        raise InputError(
            "consumer_surplus() needs a model from from_choices, as only that gives each "
            "alternative a utility of its own. For changes in shares, use scenarios()."
        )
    changed = read_population(fit, new, None, 1, None)
    past = read_history(fit.model, history)
    people, in_new, in_base, left_out = _matched(
        changed, read_population(fit, base, None, agg_weights, past)
    )
    after, before = _ChoiceSets(fit, changed, in_new), _ChoiceSets(fit, people, in_base)
    slopes, cautions = _shared_price_slopes(after, before, price)

    rows, weights = people.rows, people.fractions()[in_base]
    membership = partial(predict, fit.params, which="gate", histories=people.histories)
    gate = rows.mapped(membership)[:, in_base]
    found = np.zeros((fit.n_experts + 1, 1 + fit.n_params))
    for k, expert in enumerate(of_experts(fit, np.eye(len(fit.spec.coefficients)))):
        # Each case's gain is linearised by this expert's coefficients, and only its sums by all.
        own, by_parameters = expert[:, 0], block_diag(1, expert[:, 1:])
        money = -linearised(slopes @ own, slopes)
        gains = quotient(after.log_sums(k, own) - before.log_sums(k, own), money)
        found[k] = weights @ gains @ by_parameters
        # The overall mean moves with this expert's gate probability, and with its gains.
        spread = np.bincount(in_base, weights * gains[:, 0], rows.n)
        found[-1] += weighted_totals(fit, Estimand(fit.model, "gate"), people, spread).iloc[k]
        found[-1, 1:] += (weights * gate[k]) @ gains[:, 1:] @ expert[:, 1:]
    frame = interval_frame(fit, found, "surplus", experts_and_overall(fit.n_experts), alpha)
    cautions = [*_money_cautions(fit, price, slopes, alpha), *cautions]
    for texts, category in ((left_out, AverageWarning), (cautions, EffectWarning)):
        if texts:
            warn(" ".join(texts), category)
    return frame, left_out + cautions
