"""The experts' means of outside variables as tables."""

from dataclasses import replace

import pandas as pd

from moestat._data.names import unique_names
from moestat._inference.distal import DistalMeans
from moestat._report.estimate_table import EQUALITY, EstimateTable, Style, tidy, with_equality
from moestat._report.formats.grid import Table
from moestat._report.numbers import column, decimals_for_estimates
from moestat._report.renaming import Renamer
from moestat._report.shrinkage import heading, prior_note
from moestat._report.summary_tables import Summary, in_sections, labelled, limit_names

_TITLE = "Outside variables by expert"
_METHOD = (
    "Means, or shares of levels, corrected for misclassification (BCH). This assumes that, within "
    "an expert, a variable is unrelated to the model's responses and covariates."
)


def renamed_means(found: DistalMeans, names: Renamer) -> DistalMeans:
    def relabelled(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.set_axis(unique_names(map(names.variable, frame.index)))

    experts = names.index(found.means.columns)
    means, bse = (relabelled(each).set_axis(experts, axis=1) for each in (found.means, found.bse))
    return replace(found, means=means, bse=bse, tests=relabelled(found.tests))


def _notes(found: DistalMeans) -> list[str]:
    return [_METHOD, *found.notes, *prior_note(found)]


def summarise_distal(found: DistalMeans, alpha: float) -> Summary:
    frame = found.frame(alpha)
    variables, experts = (frame.index.get_level_values(i).to_list() for i in range(2))
    values = frame.to_numpy().T
    decimals = decimals_for_estimates(variables, values[0], values[1], 4)
    rows = in_sections(variables, labelled(experts, *(column(each, decimals) for each in values)))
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
