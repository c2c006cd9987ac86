"""Information criteria and the dendrogram selection criterion. Lower is better."""

import numpy as np
from scipy.special import xlogy

from moestat._likelihood.passes import Tally
from moestat._utils.typing import Array


def information_criteria(tally: Tally, n_params: int, n: float) -> dict[str, float]:
    bic = float(-2 * tally.llf + n_params * np.log(n))
    return {"aic": -2 * tally.llf + 2 * n_params, "bic": bic, "icl": bic + 2 * tally.entropy}


def null_loglike(class_totals: Array) -> float:
    """One expert with intercepts alone."""
    return float(xlogy(class_totals, class_totals / class_totals.sum()).sum())


def dsc(heights: Array, mean_llf: Array, weight: float) -> Array:
    return -(heights + weight * mean_llf)


def dsc_scaled(heights: Array, mean_llf: Array, weight: float) -> Array:
    """DSC with heights over their largest, and likelihoods over the last level's."""
    tallest = np.nanmax(heights, initial=0.0) or 1.0
    return dsc(heights / tallest, mean_llf / (abs(mean_llf[-1]) or 1.0), weight)
