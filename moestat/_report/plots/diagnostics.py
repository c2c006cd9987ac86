"""Plots that check a fit or a study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from moestat._report.plots.canvas import CLASS_COLOURS, NEUTRAL, finish, one_axes, style
from moestat._utils.typing import Array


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
