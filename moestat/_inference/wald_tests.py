"""Wald tests of linear constraints on the user's parameters."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from moestat._data.table import check_same_index
from moestat._fitting.fit import Fit
from moestat._model.matching import along_parameters
from moestat._model.model import Model
from moestat._utils.errors import InputError, MoestatWarning, listing, warn
from moestat._utils.typing import Array

TEST_COLUMNS = ["statistic", "df", "pvalue"]


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """``R`` and ``q`` of ``R @ params = q``, from any form that statsmodels takes."""
    rows, *null = constraints if isinstance(constraints, tuple) and constraints else [constraints]
    if isinstance(rows, pd.Series | pd.DataFrame) and np.asarray(rows).dtype.kind in "biuf":
        if null and isinstance(null[0], pd.Series) and rows.ndim == 2:
            check_same_index(null[0], rows.index, "The constraints' right-hand side")
        rows = np.asarray(along_parameters(rows, names, "r_matrix", fill=True))
        constraints = (rows, *null) if null else rows
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        raise InputError(
            f"The constraint could not be read: {error}\n"
            f"The {len(names)} parameters are {listing(names, 12)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def read_covariance(cov_p: Any, names: Sequence[str]) -> Array:
    for _ in range(2):
        cov_p = np.transpose(along_parameters(cov_p, names, "cov_p"))
    return np.asarray(cov_p)


def _testable(errors: Array) -> Array:
    if (errors == 0).any():
        warn(
            "A constraint has no variance, as when fixed= holds all its parameters, so its test "
            "is NaN. Leave it out, or fit the model with those parameters free.",
            MoestatWarning,
        )
    return np.where(errors == 0, np.nan, errors)


def t_test(
    effect: Array, null: Array, error: Array, df_denom: float, use_t: bool
) -> ContrastResults:
    statistic = (effect - null) / _testable(error)
    if use_t:
        return ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df_denom)
    return ContrastResults(
        effect=effect, statistic=statistic, sd=error, df_denom=df_denom, distribution="norm"
    )


def wald_test(difference: Array, cov: Array, df_denom: float, use_f: bool) -> ContrastResults:
    """Test that ``R @ params - q`` is 0. NaN if its covariance is missing, or 0 along it."""
    statistic, rank = np.nan, len(difference)
    scale = _testable(np.sqrt(cov.diagonal()))
    if np.isfinite(cov).all() and np.isfinite(scale).all():
        # On the scale of correlations, the rank does not depend on the covariates' units.
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        known, parts = values > 1e-14 * len(difference), (difference / scale) @ vectors
        if np.allclose(parts[~known], 0, atol=1e-6):
            statistic, rank = (float(parts[known] ** 2 @ (1 / values[known])), int(known.sum()))
    if use_f:
        return ContrastResults(F=statistic / rank, df_denom=df_denom, df_num=rank)
    return ContrastResults(
        chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", distargs=(rank,)
    )


def term_constraints(
    model: Model, skip_single: bool, combine_terms: Sequence[str]
) -> list[tuple[str, Array]]:
    """For each term of the gate and of the experts, the rows that pick its free coefficients."""
    free = ~model.coordinates.is_fixed
    owners = [
        ("gate" if parameter.in_gate else "experts", parameter.coefficient.term)
        for parameter in compress(model.spec.parameters(model.n_experts), free)
    ]
    identity = np.eye(len(free))[free]
    tests = [
        (".".join(owner), identity[[other == owner for other in owners]])
        for owner in dict.fromkeys(owners)
    ]
    tests = [(name, rows) for name, rows in tests if len(rows) > 1 or not skip_single]
    for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms:
        rows = identity[[text in term for _, term in owners]]
        if not len(rows):
            terms = dict.fromkeys(term for _, term in owners)
            raise InputError(f"No term contains {text!r}. The terms are {listing(terms)}.")
        tests.append((text, rows))
    return tests


def terms_table(tests: list[tuple[str, ContrastResults]], use_f: bool) -> WaldTestResults:
    degrees = {"df_constraint": "df_denom"}  # statsmodels' name for a chi-squared test's df
    if use_f:
        degrees = {"df_constraint": "df_num", "df_denom": "df_denom"}
    table = pd.DataFrame(
        [
            (test.statistic, float(test.pvalue), *(getattr(test, key) for key in degrees.values()))
            for _, test in tests
        ],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", *degrees],
    )
    return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)


def _differences(model: Model, coefficients: Sequence[int], values: Array) -> Array:
    """Independent rows that are all 0 at ``values`` if the experts agree in these coefficients.

    There are none if ``fixed=`` gives two experts different values, as no estimate can agree.
    """
    places = model.split(np.arange(len(values)))[1]
    is_fixed, pairs = model.coordinates.is_fixed, []
    for j in coefficients:
        own = np.unique(places[:, j])
        fixed, free = own[is_fixed[own]], own[~is_fixed[own]]
        if len(set(values[fixed])) > 1:
            return np.zeros((0, len(values)))
        base, *others = np.concatenate([fixed[:1], free])
        pairs += [(other, base) for other in others]
    rows = np.zeros((len(pairs), len(values)))
    for row, pair in zip(rows, pairs, strict=True):
        row[list(pair)] = 1, -1
    return rows


def equality_test(difference: Array, cov: Array, df_denom: float | None = None) -> list[float]:
    """The `TEST_COLUMNS` of a test that may have no constraints. It is F, given ``df_denom``."""
    if not len(difference):
        return [np.nan, 0, np.nan]
    test = wald_test(difference, cov, df_denom or 0, df_denom is not None)
    df = test.df_denom if df_denom is None else test.df_num
    return [test.statistic, int(df), float(test.pvalue)]


def equality_tests(fit: Fit) -> pd.DataFrame:
    """For each of the experts' terms, the test that its coefficients are the same in them all."""
    terms: dict[str, list[int]] = {}
    for j, coefficient in enumerate(fit.spec.coefficients):
        terms.setdefault(coefficient.term, []).append(j)
    tests = []
    for coefficients in terms.values():
        rows = _differences(fit.model, coefficients, fit.coefficients)
        gradients = fit.gradients(rows)
        cov = fit.covariance.between(gradients, gradients)
        tests.append(equality_test(rows @ fit.coefficients, cov, fit.t_df))
    table = pd.DataFrame(tests, pd.Index(list(terms), name="term"), TEST_COLUMNS)
    return table if fit.t_df is None else table.assign(df_denom=fit.t_df)
