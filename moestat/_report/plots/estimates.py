"""Plots of estimates with their intervals, and plots that check a fit or a study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from moestat._inference.effects.curves import Curves
from moestat._report.plots.canvas import (
    BESIDE,
    CLASS_COLOURS,
    EXPERT_COLOURS,
    LINE_STYLES,
    MARKERS,
    NEUTRAL,
    add_legend,
    colour,
    finish,
    literal,
    one_axes,
    panels,
    style,
    tick_text,
)
from moestat._utils.typing import Array

_RUG_MARKS = 500


def _dodge(i: int, count: int) -> float:
    """How far to shift the i-th of ``count`` marks that share a place."""
    return (i - (count - 1) / 2) * min(0.7 / count, 0.2)


def _rug(ax: Axes, observed: Array, low: float, high: float) -> None:
    inside = np.sort(observed[(low <= observed) & (observed <= high)])
    marks = np.unique(inside[:: len(inside) // _RUG_MARKS + 1])
    shade = 0.25 if len(marks) > 50 else 0.7
    ax.vlines(marks, 0, 0.03, "k", alpha=shade, linewidth=0.8, transform=ax.get_xaxis_transform())


def _draw_curves(
    ax: Axes, found: Curves, styles: dict[int, dict[str, Any]], rug: bool
) -> list[Line2D]:
    """Draw some of the curves. ``styles`` maps the position of each to its line style."""
    index, lines = found.mean.index, []
    for i, (j, line) in enumerate(styles.items()):
        limits = None if found.limits is None else [limit[:, j] for limit in found.limits]
        if found.observed is None:
            across, ink = np.arange(len(index)), line["color"]
            inches = _dodge(i, len(styles)) * min(ax.bbox.width / ax.figure.dpi / len(index), 0.7)
            aside = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            marker = MARKERS[LINE_STYLES.index(line["linestyle"])]
            heights = found.mean.iloc[:, j].to_numpy()
            lines += ax.plot(across, heights, marker, color=ink, transform=aside)
            if limits:
                ax.vlines(across, limits[0], limits[1], ink).set_transform(aside)
        else:
            lines += ax.plot(index.to_numpy(), found.mean.iloc[:, j].to_numpy(), **line)
            if limits:
                ax.fill_between(index, limits[0], limits[1], color=line["color"], alpha=0.15, lw=0)
    if found.observed is None:
        labels = [str(label) for label in index]
        ax.set_xticks(range(len(index)), labels, **tick_text(labels))
        ax.set_xlim(-0.5, len(index) - 0.5)
    elif rug:
        _rug(ax, found.observed, index[0], index[-1])
    ax.set_ylim(-0.05, 1.02)
    return lines


def curves(found: Curves, of_experts: bool, rug: bool, ax: Any) -> Figure:
    """A line with a band, or points with bars, for each column; a panel for each expert."""
    ylabel = "gate probability" if of_experts else "class probability"
    colours = EXPERT_COLOURS if of_experts else CLASS_COLOURS
    labels, xlabel = found.mean.columns, str(found.mean.index.name)
    title = str(labels.names[-1])
    if labels.nlevels == 1:
        ax = one_axes(ax)
        lines = _draw_curves(ax, found, {j: style(j, colours) for j in range(len(labels))}, rug)
        return finish(ax, xlabel, ylabel, list(zip(lines, map(str, labels), strict=True)), title)

    experts, classes = labels.unique(0), labels.unique(1)
    places = np.arange(len(labels)).reshape(len(experts), -1)
    if isinstance(ax, Axes):
        styles = {
            int(j): {"color": colour(m, colours), "linestyle": LINE_STYLES[k % len(LINE_STYLES)]}
            for (k, m), j in np.ndenumerate(places)
        }
        pairs = [f"{expert}: {label}" for expert, label in labels]
        lines = _draw_curves(ax, found, styles, rug)
        return finish(ax, xlabel, ylabel, list(zip(lines, pairs, strict=True)), title)
    axes = panels(ax, len(experts), 2 if len(experts) == 4 else 3, (3.2, 3.0), sharey=True)
    for panel, expert, own in zip(axes, experts, places, strict=True):
        lines = _draw_curves(panel, found, {j: style(m, colours) for m, j in enumerate(own)}, rug)
        panel.set_title(expert, fontsize="medium", **literal())
        place = panel.get_subplotspec()
        figure = finish(panel, xlabel, ylabel if not place or place.is_first_col() else "")
    entries = list(zip(lines, map(str, classes), strict=True))
    holder = max(
        axes, key=lambda other: (round(other.get_position().x1, 3), other.get_position().y1)
    )
    add_legend(holder, entries, title, **(BESIDE if ax is None else {}))
    return figure


def coefficients(
    table: pd.DataFrame, experts: list[str], xlabel: str, ax: Axes | None, overall: bool = False
) -> Figure:
    """A row per coefficient of `coefficient_cells`, with a mark and a bar for each expert.

    With ``overall``, the last of ``experts`` is the whole population, and is drawn in black.
    Cells that are marked ``unbounded`` have no part in the range of the axis.
    """
    table = table[~table["shared"] | (table["column"] == 0)]
    names, heights, above = [], {}, ""
    for row, section, label in table[["row", "section", "label"]].drop_duplicates().to_numpy():
        names += [section] * (section != above)
        heights[row], above = len(names), section
        names.append(label)
    count = len(experts)
    if ax is None:
        width = 3.6 + 0.08 * max(map(len, names))
        (ax,) = panels(None, 1, 1, (width, 0.6 + len(names) * (0.14 + 0.06 * count)))
    ax, legend = one_axes(ax), []
    ax.axvline(0, color="0.5", linewidth=0.8)
    for k, part in table.groupby(table["column"].mask(table["shared"], count)):
        up = part["row"].map(heights).to_numpy(dtype=float)
        name, ink, marker = "shared", "k", "o"
        if k < count:
            name, marker = experts[k], MARKERS[k % len(MARKERS)]
            ink = colour(k, EXPERT_COLOURS) if k < count - overall else ink
            up = up + _dodge(k, count)
        (dots,) = ax.plot(part["coef"].to_numpy(), up, marker, color=ink, markersize=4.5)
        ax.hlines(up, part["ci_lower"], part["ci_upper"], ink)
        legend.append((dots, name))
    if "unbounded" in table and 0 < table["unbounded"].sum() < len(table):
        ends = table.loc[~table["unbounded"], ["coef", "ci_lower", "ci_upper"]].to_numpy()
        low, high = np.nanmin(ends, initial=0), np.nanmax(ends, initial=0)
        ax.set_xlim(1.05 * low - 0.05 * high, 1.05 * high - 0.05 * low)
    ax.set_yticks(range(len(names)), names, **literal())
    ax.tick_params(axis="y", length=0)
    for i, text in enumerate(ax.get_yticklabels()):
        if i not in heights.values():
            text.set_fontweight("bold")
        elif i % 2:
            ax.axhspan(i - 0.5, i + 0.5, color="0.95", linewidth=0, zorder=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    add_legend(ax, legend, **BESIDE)
    return finish(ax, xlabel, "")


def history(values: Array, ax: Axes | None) -> Figure:
    ax = one_axes(ax)
    ax.plot(values, color=NEUTRAL, marker="." if len(values) < 60 else None)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "iteration", "objective (log-likelihood less any penalty)")


def calibration(points: list[tuple[Array, Array]], classes: pd.Index, ax: Axes | None) -> Figure:
    ax = one_axes(ax)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    legend = [
        (ax.plot(*pair, marker="o", markersize=4, **style(i, CLASS_COLOURS))[0], str(label))
        for i, (label, pair) in enumerate(zip(classes, points, strict=True))
    ]
    return finish(ax, "predicted probability", "observed frequency", legend, str(classes.name))


def rates(centres: pd.DataFrame, slopes: pd.DataFrame, ax: Axes | None) -> Figure:
    """Typical errors against sample size, with their fitted lines, on log-log axes."""
    ax, legend = one_axes(ax), []
    for i, (name, values) in enumerate(centres.items()):
        fit, sizes = slopes.loc[name], values.dropna().index.to_numpy(dtype=float)
        line = style(i, [f"C{j}" for j in range(10)])
        (dots,) = ax.loglog(values.dropna(), "o", color=line["color"], markersize=4)
        ax.loglog(sizes, np.exp(fit["intercept"]) * sizes ** fit["slope"], **line)
        legend.append(
            (dots, f"{name}: {fit['slope']:.2f} ({fit['lower']:.2f}, {fit['upper']:.2f})")
        )
    return finish(ax, "sample size", "median", legend, "slope (interval)")
