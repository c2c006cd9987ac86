"""Willingness to pay, and each individual's posterior mean of the experts' coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from moestat._data.columns import expert_names, experts_and_overall, unique_names
from moestat._fitting.fit import Fit
from moestat._inference.delta import (
    interval,
    interval_frame,
    of_experts,
    quotient,
    standard_errors,
    with_overall,
)
from moestat._inference.effects.regressors import read_point
from moestat._inference.prediction import gate_shares, responsibilities
from moestat._inference.price_contrasts import Contrasts
from moestat._utils.errors import EffectWarning, warn
from moestat._utils.limits import check_memory
from moestat._utils.typing import Array

_NO_ERROR = "no error: see summary()"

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
    names = unique_names(coefficient.name for coefficient in fit.spec.coefficients)
    return pd.DataFrame(posterior.to_numpy() @ experts, posterior.index, names)


class Valuation(NamedTuple):
    """What a table of willingness to pay must say beside its figures."""

    price: str
    alpha: float
    notes: tuple[str, ...]
    shrunk: bool


def _simulated_ratios(
    fit: Fit, utilities: Array, prices: Array, shares: Array, count: int, rng: np.random.Generator
) -> Array:
    """Krinsky and Robb's draws of each expert's ratios and of their mean: (K + 1, a, count)."""
    root = fit.covariance.root
    check_memory("n_draws", count, 8 * (root.shape[1] + 6 * (len(shares) + 1) * prices.shape[1]))
    noise = rng.standard_normal((root.shape[1], count))
    # Shares move on the log scale, which is exact for a constant gate and needs no rows.
    sizes = np.maximum(shares[:, :1], np.finfo(float).tiny)
    logits = np.hstack([np.log(sizes), shares[:, 1:] / sizes])
    top, bottom, logits = (
        part[..., :1] + part[..., 1:] @ root @ noise for part in (utilities, prices, logits)
    )
    ratios = 0.0 - top / np.where(bottom == 0, np.nan, bottom)
    return np.concatenate([ratios, (softmax(logits, axis=0)[:, None] * ratios).sum(axis=0)[None]])


def price_notes(fit: Fit, estimates: Array, alpha: float) -> Array:
    """What is wrong with each expert's price as a divisor, and then overall: (K + 1, a).

    Fieller's interval for a ratio is unbounded exactly when the divisor's interval holds 0.
    """
    prices, errors = estimates[..., 0], standard_errors(fit, estimates)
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
    point = read_point(at, atexog)
    contrasts = Contrasts(fit, *point)
    names, numerators, divisors = contrasts.ratios(price, variables)
    utilities, prices = of_experts(fit, numerators), of_experts(fit, divisors)
    shares = gate_shares(fit)
    index = pd.MultiIndex.from_product(
        [experts_and_overall(fit.n_experts), names], names=["expert", "attribute"]
    )
    ratios = with_overall(-quotient(utilities, prices), shares)
    frame = interval_frame(fit, ratios, "wtp", index, alpha)
    has_no_error = frame["se"].isna().to_numpy()
    notes = ["Overall is the mean over the experts, weighted by their shares."] * (len(shares) > 1)
    notes += [_describe_average(*point)] * contrasts.averaged
    if rng is not None:
        draws = _simulated_ratios(fit, utilities, prices, shares, n_draws, rng)
        limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=-1).reshape(2, -1)
        frame["ci_lower"], frame["ci_upper"] = np.where(has_no_error, np.nan, limits)
        notes.append(f"Intervals are from {n_draws:,} draws, and errors from the delta method.")

    text = price_notes(fit, prices, alpha)
    kind = "coefficient" if (np.abs(divisors).sum(axis=1) == 1).all() else "marginal utility"
    if cautions := [*price_cautions(f"The {kind} of {price!r}", text), *contrasts.cautions]:
        warn(" ".join(cautions), EffectWarning)
    if np.isnan(shares).any():
        text[-1, text[-1] == ""] = "no error without the rows"
    frame["note"] = np.where(has_no_error & (text == "").ravel(), _NO_ERROR, text.ravel())
    return frame, Valuation(str(price), alpha, (*notes, *cautions), fit.shrunk)
