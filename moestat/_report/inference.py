"""Marginal effects and bootstraps as tables."""

import numpy as np

from moestat._inference.bootstrap import Draws, RatioTest, failure_note
from moestat._inference.margins import Effects
from moestat._report.formats.grid import Facts, Table
from moestat._report.numbers import column, decimals_for_estimates
from moestat._report.tables import (
    Summary,
    estimate_header,
    estimate_rows,
    headings,
    in_sections,
    labelled,
    limit_names,
)


def summarise_effects(effects: Effects, alpha: float) -> Summary:
    names, classes = effects.margeff.axes
    lines = estimate_rows(list(names) * len(classes), effects.frame(alpha).to_numpy())
    rows = in_sections([text for text in headings(classes) for _ in names], lines)
    table = Table(f"Marginal effects {effects.where}", estimate_header("dy/dx", alpha), rows)
    return Summary([table], effects.notes)


def summarise_draws(refits: Draws, alpha: float) -> Summary:
    bias = refits.draws.mean() - refits.params
    values = np.column_stack([refits.params, bias, refits.errors, refits.intervals(alpha)]).T
    blocks, _, names = zip(*(name.partition(".") for name in refits.params.index), strict=True)
    decimals = decimals_for_estimates(names, values[0], values[2], 4)
    rows = in_sections(blocks, labelled(names, *(column(each, decimals) for each in values)))
    header = ["", "coef", "bias", "std err", *limit_names(alpha)]
    notes = failure_note(refits.failures, refits.n_draws)
    if refits.n_penalised:
        notes.append(f"{refits.n_penalised} draws separated, and were fitted with a weak ridge.")
    title = f"Bootstrap ({refits.scheme}): {len(refits.draws)} of {refits.n_draws} draws"
    return Summary([Table(title, header, rows)], notes)


def summarise_ratio_test(test: RatioTest) -> Summary:
    left = [
        ("Experts (null):", str(test.n_experts)),
        ("Experts (alternative):", str(test.n_experts + 1)),
        ("Draws used:", f"{len(test.draws)} of {test.n_draws}"),
    ]
    right = [
        ("Statistic:", f"{test.statistic:.2f}"),
        ("95% point of the draws:", f"{np.quantile(test.draws, 0.95):.2f}"),
        ("p-value:", f"{test.pvalue:.4f}"),
    ]
    facts = Facts("Bootstrap Likelihood-Ratio Test", left, right)
    return Summary([facts], failure_note(test.failures, test.n_draws))
