"""Plots of tables that are already computed. Each takes an axes and returns its figure."""

from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from moestat._design.spec import expert_names
from moestat._measure.atoms import Merge
from moestat._utils.arguments import check_choice
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

_CJK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Hiragino Sans",
    "PingFang SC",
    "Microsoft YaHei",
    "Arial Unicode MS",
    "WenQuanYi Micro Hei",
)
_LINE_STYLES = ("-", "--", ":", "-.")


@cache
def _fallback_fonts() -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    return [name for name in _CJK_FONTS if name in installed]


def _literal() -> dict[str, Any]:
    """Text properties under which a user's label is drawn as it is."""
    family = [*mpl.rcParams["font.family"], *_fallback_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def _finish(
    ax: Axes, xlabel: str, ylabel: str, legend: Sequence[tuple[Any, str]] = (), title: str = ""
) -> Figure:
    ax.set_xlabel(xlabel, **_literal())
    ax.set_ylabel(ylabel, **_literal())
    if legend:
        # Labels are set afterwards, as matplotlib hides those with a leading underscore.
        handles, labels = zip(*legend, strict=True)
        box = ax.legend(handles, ["x"] * len(handles), title=title or None, fontsize="small")
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=label, **_literal())
        box.get_title().set(**_literal())
    return cast(Figure, ax.figure.figure)


def _style(i: int) -> dict[str, Any]:
    return {"color": f"C{i}", "linestyle": _LINE_STYLES[i // 10 % len(_LINE_STYLES)]}


def dendrogram(linkage: Array, ax: Axes | None) -> Figure:
    from scipy.cluster import hierarchy

    ax, names = _axes(ax), expert_names(len(linkage) + 1)
    if len(linkage):
        tree = hierarchy.dendrogram(linkage, labels=names, no_plot=True)
        for across, up in zip(tree["icoord"], tree["dcoord"], strict=True):
            ax.plot(across, up, color="C0")
        names = tree["ivl"]
    ax.set_xticks(5 + 10 * np.arange(len(names)), [name.removeprefix("expert") for name in names])
    ax.set_xlim(0, 10 * len(names))
    ax.set_ylim(bottom=0)
    return _finish(ax, "expert", "height")


def merge_path(
    levels: list[pd.DataFrame],
    merges: list[Merge],
    spread: pd.DataFrame,
    truth: pd.DataFrame | None,
    x: str | None,
    y: str | None,
    ax: Axes | None,
) -> Figure:
    """``spread`` holds the top atoms in the coordinates that choose the default axes."""
    names = spread.columns.to_list()
    widest = [*spread.iloc[:, 1:].var(ddof=0).sort_values(ascending=False).index, "weight"]
    x = check_choice("x", x or next(name for name in widest if name != y), names)
    y = check_choice("y", y or next(name for name in widest if name != x), names)
    place = [names.index(x), names.index(y)]
    ax = _axes(ax)
    legend: list[tuple[Artist, str]] = []
    for step, level in enumerate(levels):
        points, weights = level.to_numpy()[:, place], level["weight"].to_numpy()
        new = slice(None) if not step else [merges[step - 1].i]
        ax.scatter(
            points[new, 0],
            points[new, 1],
            s=30 + 400 * weights[new],
            color=f"C{step}",
            alpha=0.7,
            zorder=2,
        )
        dots = Line2D([], [], color=f"C{step}", alpha=0.7, marker="o", linestyle="")
        legend.append(
            (dots, f"merged, leaving {len(level)}" if step else f"{len(level)} fitted atoms")
        )
        if step:
            pair = levels[step - 1].to_numpy()[list(merges[step - 1][:2])][:, place]
            for start in pair:
                arrow = {"arrowstyle": "->", "color": f"C{step}", "shrinkB": 4}
                ax.annotate("", tuple(points[new][0]), tuple(start), arrowprops=arrow)
    if truth is not None:
        stars = ax.scatter(truth[x], truth[y], s=90, marker="*", color="k", zorder=4)
        legend.append((stars, "truth"))
    ax.margins(0.12)
    return _finish(ax, x, y, legend)


def criteria(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Each criterion on its own scale, from its lowest (0) to its highest (1)."""
    ax, legend = _axes(ax), []
    for i, (name, values) in enumerate(table.items()):
        values = values.dropna()
        if values.empty:
            continue
        scaled = (values - values.min()) / (np.ptp(values) or 1.0)
        dashes = "--" if str(name).startswith("DSC") else "-"
        (line,) = ax.plot(scaled, marker=".", color=f"C{i}", linestyle=dashes)
        ax.plot(values.idxmin(), 0, "o", color=f"C{i}", markersize=7 + 3 * i, fillstyle="none")
        legend.append((line, f"{name}: {values.idxmin()}"))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.margins(y=0.08)
    return _finish(
        ax, "number of experts", "criterion, rescaled (lowest is best)", legend, "choice"
    )


def history(values: Array, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    ax.plot(values, marker="." if len(values) < 60 else None)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    return _finish(ax, "iteration", "objective (log-likelihood less any penalty)")


def curves(table: pd.DataFrame, numeric: bool, ylabel: str, ax: Axes | None) -> Figure:
    """A line for each column, along the index."""
    ax = _axes(ax)
    across = table.index.to_numpy() if numeric else np.arange(len(table))
    legend = [
        (
            ax.plot(across, values.to_numpy(), marker=None if numeric else "o", **_style(i))[0],
            str(name),
        )
        for i, (name, values) in enumerate(table.items())
    ]
    if not numeric:
        ax.set_xticks(across, [str(label) for label in table.index], **_literal())
    ax.set_ylim(-0.02, 1.02)
    return _finish(ax, str(table.index.name), ylabel, legend, table.columns.name or "")


def calibration(points: dict[Any, tuple[Array, Array]], title: str, ax: Axes | None) -> Figure:
    ax = _axes(ax)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    legend = [
        (ax.plot(*pair, marker="o", markersize=4, **_style(i))[0], str(label))
        for i, (label, pair) in enumerate(points.items())
    ]
    return _finish(ax, "predicted probability", "observed frequency", legend, title)


def rates(centres: pd.DataFrame, slopes: pd.DataFrame, ax: Axes | None) -> Figure:
    """Typical errors against sample size, with their fitted lines, on log-log axes."""
    ax, legend = _axes(ax), []
    for i, (name, values) in enumerate(centres.items()):
        fit, sizes = slopes.loc[name], values.dropna().index.to_numpy(dtype=float)
        (dots,) = ax.loglog(values.dropna(), "o", color=f"C{i}", markersize=4)
        ax.loglog(sizes, np.exp(fit["intercept"]) * sizes ** fit["slope"], **_style(i))
        legend.append(
            (dots, f"{name}: {fit['slope']:.2f} ({fit['lower']:.2f}, {fit['upper']:.2f})")
        )
    return _finish(ax, "sample size", "median", legend, "slope (interval)")
