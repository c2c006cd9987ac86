"""Data sets drawn from a mixing measure."""

from typing import Any

import pandas as pd

from moestat._api.handle import as_measure
from moestat._api.measure import MixingMeasure
from moestat._simulation.frames import simulate_grid, simulate_measure
from moestat._utils.arguments import check_rng, public
from moestat._utils.typing import Seed


@public
def simulate(
    measure: MixingMeasure,
    nobs: int | None = None,
    rng: Seed = 0,
    *,
    exog: Any = None,
    exog_gate: Any = None,
) -> pd.DataFrame:
    """Draw a data set from a mixing measure.

    Parameters
    ----------
    measure : MixingMeasure
        The true model.
    nobs : int, optional
        The number of rows. The covariates are independent N(0, 1), except that a power or a
        product of others, such as ``x1^2`` or ``x1:x2``, is computed from them.
    rng : int or Generator
        The seed.
    exog, exog_gate : array_like or DataFrame, optional
        Covariates to use instead, as for `MixingMeasure.predict`.

    Returns
    -------
    DataFrame
        The covariates (``x1``, ``x2``, ... unless the measure names them) and ``y``.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0]], [[[0, 0], [0.5, 2]]])
    >>> simulate(G, 100, rng=1).columns.tolist()
    ['x1', 'y']
    """
    return simulate_measure(as_measure(measure), nobs, exog, exog_gate, check_rng(rng))


@public
def simulate_counts(measure: MixingMeasure, nobs: int, rng: Seed = 0, *, grid: Any) -> pd.DataFrame:
    """Draw a sample of any size as counts on a fixed grid of covariates.

    Each observation takes one of the grid's points at random, and then a class. Fitted with
    ``freq_weights="count"``, a billion observations cost no more than the grid's rows.

    Parameters
    ----------
    measure : MixingMeasure
        The true model.
    nobs : int
        The number of observations, which the counts add up to.
    rng : int or Generator
        The seed.
    grid : array_like or DataFrame
        The equally likely rows of covariates, as for `MixingMeasure.predict`. If the gate has
        columns of its own, give a frame that names them.

    Returns
    -------
    DataFrame
        A row for each point and class: the covariates, ``y`` and ``count``, which may be 0.

    Examples
    --------
    >>> G = MixingMeasure([[0, 0]], [[[0, 0], [0.5, 2]]])
    >>> data = simulate_counts(G, 10**9, grid=[[-1], [0], [1]])
    >>> data.shape, int(data["count"].sum())
    ((6, 3), 1000000000)
    """
    return simulate_grid(as_measure(measure), nobs, grid, check_rng(rng))
