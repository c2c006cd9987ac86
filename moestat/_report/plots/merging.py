"""Plots of the merging of experts, and of the criteria for choosing their number."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from moestat._measure.atoms import Merge, linkage
from moestat._report.plots.canvas import (
    EXPERT_COLOURS,
    MARKERS,
    NEUTRAL,
    add_legend,
    colour,
    finish,
    literal,
    one_axes,
    panels,
    tick_text,
)
from moestat._selection.merging import cluster_names
from moestat._selection.table import CRITERIA
from moestat._utils.arguments import check_option
from moestat._utils.typing import Array


def _leaves(experts: list[str]) -> list[str]:
    """Each expert's number, unless it was given a new name."""
    return [str(k) if name == f"expert{k}" else name for k, name in enumerate(experts, 1)]


def dendrogram(merges: Array, experts: list[str], ax: Axes | None) -> Figure:
    from scipy.cluster import hierarchy

    leaves, order = _leaves(experts), [0]
    ax = one_axes(ax)
    if len(merges):
        tree = hierarchy.dendrogram(merges, no_plot=True)
        for across, up in zip(tree["icoord"], tree["dcoord"], strict=True):
            ax.plot(across, up, color=NEUTRAL)
        order = tree["leaves"]
    places, inks = 5 + 10 * np.arange(len(order)), [colour(k, EXPERT_COLOURS) for k in order]
    ax.scatter(places, np.zeros(len(order)), color=inks, clip_on=False, zorder=3)
    labels = [leaves[k] for k in order]
    ax.set_xticks(places, labels, **tick_text(labels))
    ax.set_xlim(0, 10 * len(order))
    ax.set_ylim(bottom=0)
    return finish(ax, "expert", "height")


def _name_points(ax: Axes, points: Array, names: list[str], radii: Array, links: Array) -> None:
    """Write each name beside its marker, on the first side where it is clear of the rest."""
    ax.figure.figure.draw_without_rendering()
    centres = ax.transData.transform(points) * 72 / ax.figure.dpi
    taken = [
        Bbox([centre - 0.8 * radius, centre + 0.8 * radius])
        for centre, radius in zip(centres, radii, strict=True)
    ]
    lines = [Path(centres[link]) for link in links]
    frame = Bbox(ax.bbox.get_points() * 72 / ax.figure.dpi)
    turns = np.array([2, 6, 0, 4, 1, 3, 5, 7]) * np.pi / 4
    sides = np.column_stack([np.cos(turns), np.sin(turns)])
    for point, centre, name, radius in zip(points, centres, names, radii, strict=True):
        half = np.array([3.0 * len(name) + 1, 5.5])
        offsets = [side * (half + radius + extra) for extra in (1, 12, 24) for side in sides]
        boxes = [Bbox([centre + offset - half, centre + offset + half]) for offset in offsets]
        clashes = [
            2 * (box.count_overlaps(taken) + 4 - frame.count_contains(box.corners()))
            + sum(line.intersects_bbox(box, filled=False) for line in lines)
            for box in boxes
        ]
        best = int(np.argmin(clashes))
        taken.append(boxes[best])
        leader = {"arrowstyle": "-", "color": "0.5", "linewidth": 0.5, "shrinkA": 0}
        ax.annotate(
            name,
            tuple(point),
            tuple(offsets[best]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            arrowprops=leader if best >= len(sides) else None,
            zorder=5,
            **literal(),
        )


def merge_path(
    chain: list[pd.DataFrame],
    merges: list[Merge],
    spread: pd.DataFrame,
    truth: pd.DataFrame | None,
    x: str | None,
    y: str | None,
    experts: list[str],
    shown: dict[str, str],
    ax: Axes | None,
) -> Figure:
    """Experts and their merges. By default the axes are the most varied columns of ``spread``.

    ``experts`` and ``shown`` have the names to print for the experts and for those columns.
    """
    names = spread.columns.to_list()
    widest = [*spread.iloc[:, 1:].var(ddof=0).sort_values(ascending=False).index, "weight"]
    x = check_option("x", x or next(name for name in widest if name != y), names)
    y = check_option("y", y or next(name for name in widest if name != x), names)
    place = [names.index(x), names.index(y)]
    leaves, ax = _leaves(experts), one_axes(ax)
    count, tree = len(chain[0]), linkage(merges)
    made = [step.iloc[[merge.i]] for step, merge in zip(chain[1:], merges, strict=True)]
    atoms = pd.concat([chain[0], *made])
    points, areas = atoms.to_numpy()[:, place], 40 + 400 * atoms["weight"].to_numpy()
    radii, (across, up) = np.sqrt(areas) / 2, points.T
    inks = [colour(k, EXPERT_COLOURS) for k in range(count)]
    ax.scatter(across[:count], up[:count], areas[:count], color=inks, alpha=0.7, zorder=3)
    ax.scatter(across[count:], up[count:], areas[count:], facecolor="none", edgecolor=NEUTRAL)
    links = np.column_stack([tree[:, :2].ravel(), np.arange(count, len(points)).repeat(2)])
    for old, new in (links := links.astype(int)):
        arrow = {"arrowstyle": "->", "color": NEUTRAL, "shrinkB": radii[new]}
        ax.annotate("", tuple(points[new]), tuple(points[old]), arrowprops=arrow, zorder=1)
    dot = partial(Line2D, [], [], marker="o", linestyle="")
    legend: list[tuple[Artist, str]] = [(dot(color="0.6"), "fitted expert")]
    legend += [(dot(color=NEUTRAL, fillstyle="none"), "merged")] * bool(merges)
    if truth is not None:
        stars = ax.scatter(truth[x], truth[y], s=45, marker="x", color="k", zorder=4)
        legend.append((stars, "truth"))
    ax.margins(0.15)
    figure = finish(ax, shown[x], shown[y], legend, "area: weight")
    labels = [*leaves, *cluster_names(tree)[count:]]
    for k, leaf in enumerate(leaves):
        if leaf != str(k + 1):  # merges are labelled by number, so a name keeps its number
            labels[k] = f"{k + 1}: {leaf}"
    _name_points(ax, points, [*labels[:-1], "all" if count > 2 else labels[-1]], radii, links)
    return figure


def _draw_criteria(
    ax: Axes,
    table: pd.DataFrame,
    choices: pd.Series,
    errors: pd.DataFrame,
    rivals: dict[str, float],
) -> list[tuple[Any, str]]:
    legend = []
    for name, values in table.items():
        i = list(CRITERIA.values()).index(str(name))  # a criterion looks the same in every plot
        values, ink = values.dropna(), f"C{i}"
        (line,) = ax.plot(values, marker=MARKERS[i], markersize=4, color=ink)
        if name in errors:
            ax.errorbar(values.index, values, errors[name][values.index], fmt="none", color=ink)
        ax.plot(
            choices[name], values[choices[name]], "o", color=ink, markersize=12, fillstyle="none"
        )
        legend.append((line, f"{name} chooses {choices[name]}"))
        if name in rivals:
            rival = ax.axhline(rivals[str(name)], color=ink, linestyle="--", linewidth=1)
            legend.append((rival, f"{name} of one logit"))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.margins(y=0.08)
    return legend


def criteria(
    scales: Sequence[pd.DataFrame],
    choices: pd.Series,
    errors: pd.DataFrame,
    rivals: dict[str, float],
    ax: Any,
) -> Figure:
    """A panel for each table of criteria that share a scale. One Axes gets only the first."""
    scales = [table.dropna(axis=1, how="all") for table in scales]
    scales = [table for table in scales if table.size]
    axes = [ax] if isinstance(ax, Axes) else panels(ax, len(scales), 2, (3.4, 3.0))
    for panel, table in zip(axes, scales, strict=False):
        legend = _draw_criteria(panel, table, choices, errors, rivals)
        name = "criterion" if table.shape[1] > 1 else table.columns[0]
        figure = finish(panel, "number of experts", f"{name} (lowest is best)")
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
        add_legend(panel, legend, ncols=2, columnspacing=1, frameon=False, **above)
    return figure
