"""The tables of marginal effects, bootstraps, outside variables and willingness to pay."""

from dataclasses import replace

import numpy as np
import pandas as pd

from moestat._data.columns import unique_names
from moestat._inference.bootstrap import Draws, RatioTest, failure_note
from moestat._inference.delta import z_and_p
from moestat._inference.distal import DistalMeans
from moestat._inference.effects.marginal_effects import METHODS, Effects
from moestat._inference.willingness_to_pay import Valuation
from moestat._report.estimate_table import EQUALITY, EstimateTable, Style, tidy, with_equality
from moestat._report.formats.grid import Facts, Table
from moestat._report.renaming import Renamer
from moestat._report.shrinkage import heading, prior_note
from moestat._report.summary_tables import (
    Summary,
    column,
    decimals_for_estimates,
    estimate_header,
    estimate_rows,
    headings,
    in_sections,
    labelled,
    limit_names,
)
from moestat._utils.errors import InputError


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
        sections = [f"{names(labels.names[1])} = {names(label)}" for label in labels.unique(1)]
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
    lines = labelled(map(names.coefficient, terms), *(column(part, decimals) for part in values))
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


_TITLE = "Outside variables by expert"
_METHOD = (
    "Means, or shares of levels, corrected for misclassification (BCH). This assumes that, within "
    "an expert, a variable is unrelated to the model's responses and covariates."
)


def renamed_means(found: DistalMeans, names: Renamer) -> DistalMeans:
    def relabelled(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.set_axis(unique_names(map(names.variable, frame.index)))

    experts = names.index(found.means.columns)
    means, bse = (relabelled(table).set_axis(experts, axis=1) for table in (found.means, found.bse))
    return replace(found, means=means, bse=bse, tests=relabelled(found.tests))


def _notes(found: DistalMeans) -> list[str]:
    return [_METHOD, *found.notes, *prior_note(found)]


def summarise_distal(found: DistalMeans, alpha: float) -> Summary:
    frame = found.frame(alpha)
    variables, experts = (frame.index.get_level_values(i).to_list() for i in range(2))
    values = frame.to_numpy().T
    decimals = decimals_for_estimates(variables, values[0], values[1], 4)
    rows = in_sections(variables, labelled(experts, *(column(part, decimals) for part in values)))
    header = ["", "mean", "std err", *limit_names(alpha)]
    tables = [Table(heading(_TITLE, found), header, rows)]
    if len(tests := found.tests[found.tests["df"] > 0]):
        cells = (column(tests[key], n) for key, n in [("statistic", 2), ("df", 0), ("pvalue", 3)])
        title = "Wald tests that the experts are alike"
        tables.append(Table(title, ["", "chi2", "df", "P>chi2"], labelled(tests.index, *cells)))
    return Summary(tables, _notes(found))


def distal_table(found: DistalMeans, style: Style, names: Renamer) -> EstimateTable:
    found = renamed_means(found, names)
    labels, columns = (axis.to_list() for axis in found.means.axes)
    cells = tidy(found.means.to_numpy(), found.bse.to_numpy(), labels, style.alpha)
    notes = style.key(cells)
    if (found.tests["df"] > 0).any():
        tests = pd.Series(found.tests.index.repeat(found.sizes)[cells["row"]])
        cells = with_equality(cells, tests, found.tests["pvalue"])
        columns.append(names(EQUALITY))
        notes.append(f"{columns[-1]}: Wald test that the variable is alike in every expert.")
    return style.table(found, _TITLE, columns, cells, notes + _notes(found))


def wtp_cells(frame: pd.DataFrame, names: Renamer) -> tuple[pd.DataFrame, list[str]]:
    """The cells as a `tidy` frame, and the columns' headings, each with its notes."""
    needed = {"wtp", "se", "ci_lower", "ci_upper", "note"}
    if frame.index.nlevels != 2 or not needed <= set(frame.columns):
        raise InputError(
            "This frame's index or columns were changed. Call willingness_to_pay() again, and "
            "use rename= for new labels."
        )
    if frame.index.unique(0).tolist() == ["expert1", "overall"]:
        frame = frame.iloc[len(frame) // 2 :]  # one expert is the whole
    column, experts = pd.factorize(frame.index.get_level_values(0))
    row, attributes = pd.factorize(frame.index.get_level_values(1))
    labels = [names.column(str(name)) for name in attributes]
    z, pvalue = z_and_p(frame["wtp"].to_numpy(), frame["se"].to_numpy())
    cells = frame.reset_index(drop=True).rename(columns={"wtp": "coef"})
    cells = cells.assign(
        z=z,
        pvalue=np.where(cells["note"] == "price near 0", np.nan, pvalue),
        row=row,
        column=column,
        section="",
        label=[labels[i] for i in row],
        fixed=cells["se"] == 0,
        shared=False,
        unbounded=cells["note"] == "price near 0",
    )
    headings = []
    for k, expert in enumerate(experts):
        said = ", ".join(note for note in cells["note"][column == k].unique() if note)
        headings.append(names(expert) + f" ({said})" * bool(said))
    if cells["coef"].isna().all():
        raise InputError("There is no willingness to pay to show, as the price is fixed at 0.")
    return cells.dropna(subset="coef").copy(), headings


def wtp_title(about: Valuation, names: Renamer) -> str:
    return f"Willingness to pay, in units of {names.column(about.price)}"


def wtp_table(frame: pd.DataFrame, about: Valuation, style: Style, names: Renamer) -> EstimateTable:
    cells, headings = wtp_cells(frame, names)
    # A simulated interval can hold 0 where the delta method's p-value is small.
    holds_zero = (cells["ci_lower"] < 0) & (cells["ci_upper"] > 0)
    cells["pvalue"] = cells["pvalue"].mask(holds_zero & (cells["pvalue"] < about.alpha))
    notes = [*style.key(cells), *names.notes(about.notes), *prior_note(about)]
    return style.table(about, wtp_title(about, names), headings, cells, notes)
