"""Marginal effects and bootstraps as tables."""

import numpy as np

from moestat._inference.bootstrap import Draws, RatioTest, failure_note
from moestat._inference.margins import Effects
from moestat._report.tables import Facts, Summary, Table, estimate_header, estimate_row, number


def summarise_effects(effects: Effects, alpha: float) -> Summary:
    values, rows = iter(effects.frame(alpha).to_numpy()), []
    for label in effects.margeff.columns:
        rows.append([f"{effects.margeff.columns.name} = {label}"])
        rows += [estimate_row(name, next(values)) for name in effects.margeff.index]
    table = Table(f"Marginal effects {effects.where}", estimate_header("dy/dx", alpha), rows)
    return Summary([table], effects.notes)


def summarise_draws(refits: Draws, alpha: float) -> Summary:
    bias = refits.draws.mean() - refits.params
    values = np.column_stack([refits.params, bias, refits.errors, refits.intervals(alpha)])
    rows = [
        [name, *map(number, row)] for name, row in zip(refits.params.index, values, strict=True)
    ]
    header = ["", "coef", "bias", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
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
