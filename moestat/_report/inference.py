"""Marginal effects and bootstraps as tables."""

import numpy as np

from moestat._inference.bootstrap import Draws, RatioTest, failure_note
from moestat._inference.effects.elasticities import METHODS
from moestat._inference.effects.marginal_effects import Effects
from moestat._report.estimate_table import EstimateTable, Style, tidy
from moestat._report.formats.grid import Facts, Table
from moestat._report.numbers import column, decimals_for_estimates
from moestat._report.renaming import Renamer
from moestat._report.shrinkage import heading, prior_note
from moestat._report.summary_tables import (
    Summary,
    estimate_header,
    estimate_rows,
    headings,
    in_sections,
    labelled,
    limit_names,
)


def _title(effects: Effects) -> str:
    kinds = {"dydx": "Marginal effects", "eyex": "Elasticities"}
    kind = kinds.get(effects.method, f"Semi-elasticities, {METHODS[effects.method]},")
    return f"{kind} {effects.where}"


def summarise_effects(effects: Effects, alpha: float, names: Renamer) -> Summary:
    variables, classes = effects.margeff.axes
    labels = [names.coefficient(variable) for variable in variables]
    lines = estimate_rows(labels * len(classes), effects.frame(alpha).to_numpy())
    rows = in_sections([text for text in headings(classes, names) for _ in labels], lines)
    header = estimate_header(METHODS[effects.method], alpha)
    table = Table(heading(_title(effects), effects), header, rows)
    return Summary([table], effects.notes + prior_note(effects))


def effects_table(effects: Effects, style: Style, names: Renamer) -> EstimateTable:
    """A column per class. Effects within experts get a column per expert, a section per class."""
    variables, labels = effects.margeff.axes
    columns, sections = labels.unique(0), [""]
    if labels.nlevels > 1:
        sections = [f"{names(labels.names[1])} = {names(each)}" for each in labels.unique(1)]
    values, errors = (
        frame.to_numpy().T.reshape(len(columns), -1).T
        for frame in (effects.margeff, effects.margeff_se)
    )
    rows = [names.coefficient(variable) for variable in variables] * len(sections)
    cells = tidy(values, errors, rows, style.alpha, [s for s in sections for _ in variables])
    notes = style.key(cells) + effects.notes + prior_note(effects)
    return style.table(effects, _title(effects), list(map(names, columns)), cells, notes)


def summarise_draws(refits: Draws, alpha: float, names: Renamer) -> Summary:
    bias = refits.centred.mean()
    values = np.column_stack([refits.params, bias, refits.errors, refits.intervals(alpha)]).T
    blocks, _, terms = zip(*(name.partition(".") for name in refits.params.index), strict=True)
    decimals = decimals_for_estimates(terms, values[0], values[2], 4)
    lines = labelled(map(names.coefficient, terms), *(column(each, decimals) for each in values))
    rows = in_sections(map(names.block, blocks), lines)
    header = ["", "coef", "bias", "std err", *limit_names(alpha)]
    notes = failure_note(refits.failures, refits.n_draws)
    if refits.n_penalised:
        notes.append(f"{refits.n_penalised} draws separated, and were fitted with a weak ridge.")
    title = f"Bootstrap ({refits.scheme}): {len(refits.draws)} of {refits.n_draws} draws"
    return Summary([Table(heading(title, refits), header, rows)], notes + prior_note(refits))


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
    facts = Facts(heading("Bootstrap Likelihood-Ratio Test", test), left, right)
    return Summary([facts], failure_note(test.failures, test.n_draws))
