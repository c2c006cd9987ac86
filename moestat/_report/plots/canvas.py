"""What every plot shares: its axes, its styles, and labels that are drawn as they are."""

from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from moestat._utils.errors import InputError

_CJK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Hiragino Sans",
    "PingFang SC",
    "Microsoft YaHei",
    "Arial Unicode MS",
    "WenQuanYi Micro Hei",
)
MARKERS = "osD^vP*X<>"
BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
LINE_STYLES = ("-", "--", ":", "-.")
# Two palettes for colour-blind readers, with no colour in common: Okabe and Ito's for the experts,
# and Paul Tol's muted one for the classes.
EXPERT_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7")
CLASS_COLOURS = (
    "#882255",
    "#999933",
    "#332288",
    "#CC6677",
    "#44AA99",
    "#AA4499",
    "#117733",
    "#DDCC77",
)
NEUTRAL = "0.25"


@cache
def _fallback_fonts() -> list[str]:
    from matplotlib.font_manager import fontManager

    installed = {font.name for font in fontManager.ttflist}
    return [name for name in _CJK_FONTS if name in installed]


def literal() -> dict[str, Any]:
    """Text properties that keep a user's label from being typeset as maths or LaTeX."""
    family = [*mpl.rcParams["font.family"], *_fallback_fonts()]
    return {"parse_math": False, "usetex": False, "fontfamily": family}


def tick_text(labels: Sequence[str]) -> dict[str, Any]:
    """Text properties for labels along the bottom, which slant if they would crowd."""
    return literal() | ({"rotation": 30, "ha": "right"} if sum(map(len, labels)) > 40 else {})


def one_axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def panels(
    ax: Any, count: int, columns: int, size: tuple[float, float], **sharing: Any
) -> list[Axes]:
    """The user's ``count`` axes, or a new figure's, each of that ``size`` in inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        columns = min(columns, count)
        rows = -(-count // columns)
        figsize = size[0] * columns + 1.6, size[1] * rows + 0.6
        figure = plt.figure(figsize=figsize, layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel().tolist()
        for spare in axes[count:]:
            spare.remove()
        return axes[:count]
    axes = np.ravel(ax).tolist()
    if len(axes) != count or not all(isinstance(panel, Axes) for panel in axes):
        raise InputError(f"ax must be one matplotlib Axes, or {count} of them, one for each panel.")
    return axes


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]], title: str = "", **place: Any) -> None:
    # Labels are set afterwards, as matplotlib hides those with a leading underscore.
    handles, labels = zip(*entries, strict=True)
    box = ax.legend(handles, ["x"] * len(handles), title=title or None, fontsize="small", **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **literal())
    box.get_title().set(fontsize="small", **literal())


def finish(
    ax: Axes, xlabel: str, ylabel: str, legend: Sequence[tuple[Any, str]] = (), title: str = ""
) -> Figure:
    """Add the axis labels and the legend. A long legend goes beside the axes."""
    ax.set_xlabel(xlabel, **literal())
    ax.set_ylabel(ylabel, **literal())
    if legend:
        add_legend(ax, legend, title, **(BESIDE if len(legend) > 7 else {}))
    return cast(Figure, ax.figure.figure)


def style(i: int, colours: Sequence[str]) -> dict[str, Any]:
    """The i-th line's style. When the colours run out, they return with other dashes."""
    turn, place = divmod(i, len(colours))
    return {"color": colours[place], "linestyle": LINE_STYLES[turn % len(LINE_STYLES)]}


def colour(i: int, colours: Sequence[str]) -> str:
    return style(i, colours)["color"]
