"""Willingness to pay, and each individual's posterior mean of the experts' coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from moestat._design.data.names import expert_names, unique_names
from moestat._design.limits import check_memory
from moestat._fitting.fit import Fit
from moestat._inference.effects.evaluation_point import read_point
from moestat._inference.effects.marginal_utility import of_experts
from moestat._inference.intervals import interval
from moestat._inference.prediction import overall_gradients, responsibilities, shares_and_gradients
from moestat._inference.price_contrasts import Contrasts
from moestat._utils.errors import EffectWarning, warn
from moestat._utils.typing import Array

_CAUTIONS = {
    "price fixed at 0": "is fixed at 0 in {0}, so there is no {1} there, or overall.",
    "price near 0": (
        "cannot be told from 0 in {0}, so {1} could be of any size there, and "
        "overall: no interval holds. Consider shared=, or fewer experts."
    ),
    "price above 0": "is positive in {0}, where a higher price attracts: the ratio is no payment.",
}


def individual_params(fit: Fit) -> pd.DataFrame:
    fit.model.rows("individual_params()")
    posterior, experts = responsibilities(fit), fit.model.split(fit.coefficients)[1]
    names = unique_names(each.name for each in fit.spec.coefficients)
    return pd.DataFrame(posterior.to_numpy() @ experts, posterior.index, names)


class Valuation(NamedTuple):
    """What a table of willingness to pay must say beside its figures."""

    price: str
    alpha: float
    notes: tuple[str, ...]
    shrunk: bool


def _ratios(utilities: Array, prices: Array, shares: Array) -> Array:
    """Each expert's ratios and their mean (..., K + 1, a), from marginal utilities (..., K, a)."""
    each = 0.0 - utilities / np.where(prices == 0, np.nan, prices)
    return np.concatenate([each, (shares[..., None] * each).sum(axis=-2, keepdims=True)], axis=-2)


def price_notes(prices: Array, errors: Array, alpha: float) -> Array:
    """Fieller's interval for a ratio is unbounded just where the divisor's interval holds 0."""
    faults = [prices == 0, np.prod(interval(prices, errors, alpha), axis=0) <= 0, prices > 0]
    notes = np.select(faults, list(_CAUTIONS), "")
    overall = np.select([(notes == note).any(axis=0) for note in _CAUTIONS], list(_CAUTIONS), "")
    return np.vstack([notes, overall]).astype(object)


def price_cautions(subject: str, notes: Array, ratio: str = "willingness to pay") -> Iterator[str]:
    experts = np.array(expert_names(len(notes) - 1))
    for note, text in _CAUTIONS.items():
        if which := experts[(notes[:-1] == note).any(axis=1)].tolist():
            yield f"{subject} {text.format(', '.join(which), ratio)}"


def _describe_average(at: str, given: dict[str, Any]) -> str:
    held = [f"each number at {'zero' if at == 'zero' else f'its {at}'}"] * (at != "overall")
    held += [f"{name} = {value}" for name, value in given.items()]
    point = f", with {', '.join(held)}" * bool(held)
    return f"Ratios of marginal utilities that are averaged over the cases{point}."


def willingness_to_pay(
    fit: Fit,
    price: Any,
    variables: Any,
    at: Any,
    atexog: Any,
    alpha: float,
    n_draws: int,
    rng: np.random.Generator | None,
) -> tuple[pd.DataFrame, Valuation]:
    """With a generator, the limits are Krinsky and Robb's; without, the delta method's."""
    covariance, point = fit.covariance, read_point(at, atexog)
    contrasts = Contrasts(fit, *point)
    names, numerators, divisors = contrasts.ratios(price, variables)
    utilities, utility_slopes = of_experts(fit, numerators)
    prices, price_slopes = of_experts(fit, divisors)
    shares, share_slopes = shares_and_gradients(fit)
    values = _ratios(utilities, prices, shares)

    divisor = np.where(prices == 0, np.nan, prices)[..., None]
    each = -(utility_slopes + values[:-1, :, None] * price_slopes) / divisor
    mean = overall_gradients(shares, share_slopes, values[:-1], each)
    errors = covariance.errors(np.concatenate([each, mean[None]]))
    low, high = interval(values, errors, alpha)
    notes = ["Overall is the mean over the experts, weighted by their shares."] * (len(shares) > 1)
    notes += [_describe_average(*point)] * contrasts.averaged
    if rng is not None:
        check_memory("n_draws", n_draws, 8 * (covariance.root.shape[1] + 6 * values.size))
        noise = rng.standard_normal((covariance.root.shape[1], n_draws))
        top = utilities + np.moveaxis(utility_slopes @ covariance.root @ noise, -1, 0)
        bottom = prices + np.moveaxis(price_slopes @ covariance.root @ noise, -1, 0)
        # Shares move on the log scale, which is exact for a constant gate and needs no rows.
        sizes = np.maximum(shares, np.finfo(float).tiny)[:, None]
        logits = np.log(sizes) + share_slopes @ covariance.root @ noise / sizes
        draws = _ratios(top, bottom, softmax(logits, axis=0).T)
        limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        low, high = np.where(np.isnan(errors), np.nan, limits)
        notes.append(f"Intervals are from {n_draws:,} draws, and errors from the delta method.")

    text = price_notes(prices, covariance.errors(price_slopes), alpha)
    kind = "coefficient" if (np.abs(divisors).sum(axis=1) == 1).all() else "marginal utility"
    if cautions := [*price_cautions(f"The {kind} of {price!r}", text), *contrasts.cautions]:
        warn(" ".join(cautions), EffectWarning)
    if np.isnan(share_slopes).any():
        text[-1, text[-1] == ""] = "no error without the rows"
    text[np.isnan(errors) & (text == "")] = "no error: see summary()"
    columns = {"wtp": values, "se": errors, "ci_lower": low, "ci_upper": high, "note": text}
    index = pd.MultiIndex.from_product(
        [[*expert_names(fit.n_experts), "overall"], names], names=["expert", "attribute"]
    )
    frame = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)
    return frame, Valuation(str(price), alpha, (*notes, *cautions), fit.is_shrunk)
