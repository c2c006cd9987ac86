"""Choice data from wide form to long."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from moestat._data.wide_form import lengthen
from moestat._utils.arguments import public


@public
def to_long(
    wide: Any,
    choice: str | Sequence[str] | Mapping[Any, str] | None = None,
    alternatives: Iterable[Any] | Mapping[Any, Any] | None = None,
    *,
    attributes: Iterable[str] | Mapping[str, Any] | None = None,
    fill: Any = None,
    case: str | Sequence[str] = "case",
    alternative: str = "alternative",
    chosen: str = "chosen",
    response: str = "choice",
    shown: str | Sequence[str] | None = None,
    holds: str | None = None,
) -> pd.DataFrame:
    """Turn a row per case into a row per case and alternative, for `SGMLMoE.from_choices`.

    Attributes are found by their columns' names, in any of the spellings ``price.car``,
    ``price_car``, ``car_price`` and ``price1``, whatever the letter case of the label. Every
    other column is repeated for each alternative, with a `LabelWarning` if it looks like an
    attribute. Categorical columns keep the order of their levels.

    Parameters
    ----------
    wide : DataFrame or dict
        A row per case. It is never changed.
    choice : str, list or dict, optional
        The column that names the chosen alternative; a value such as ``"opt1"`` goes with
        ``price1``. Or a 0/1 column for each alternative: a list, a dict such as
        ``{"car": "drove", "bus": "rode"}``, or the stem ``"took"`` of ``took_car`` and
        ``took_bus``. New scenarios need none.
    alternatives : list or dict, optional
        By default the values of ``choice``, so list them if one was never chosen. A dict
        gives labels to codes, as in ``{1: "train", 2: "car"}``.
    attributes : list or dict, optional
        By default all that two or more alternatives have. A list names the ones to take. A
        dict also gives their columns, as in ``{"time": {"car": "drive", "bus": "ride"}}``,
        or None to find them.
    fill : scalar or dict, optional
        The value, or each attribute's, for an alternative with no column. By default it is
        missing, which drops the cases that offer that alternative from a fit that uses it.
    case : str or list of str
        The columns, or levels of the index, that identify the rows. A new name numbers them
        from 0.
    alternative, chosen : str
        Names for the column of labels, and for the response, which for a choice is True in the
        chosen row.
    response : {"choice", "ranks", "best_worst", "counts"}
        As for `SGMLMoE.from_choices`. ``choice`` may give a column of ranks, counts or codes for
        each alternative, as a stem, a list or a dict. For ranks it may instead list columns that
        name the first choice, the second, and so on. For best and worst it may list the two
        columns that name them, in that order, or be ``{"best": ..., "worst": ...}``.
    shown : str or list, optional
        Where tasks show different items, the columns that list them, or their stem: ``"item"``
        for ``item1`` to ``item4``. A case then has a row for each item that it showed, with its
        place in a column ``position``. Attributes go by position, and ``alternatives`` lists or
        labels the items.
    holds : {"values", "labels", "positions"}, optional
        What the columns of ``choice`` hold: each alternative's own value, the labels of the
        alternatives picked, or their positions among those ``shown``. It is needed only where
        numbers could be read in more than one way, and an error then asks for it.

    Examples
    --------
    >>> wide = {"mode": ["bus", "car"], "price.bus": [2, 3], "price.car": [5, 4], "age": [30, 60]}
    >>> to_long(wide, "mode")
       case alternative  chosen  price  age
    0     0         bus    True      2   30
    1     0         car   False      5   30
    2     1         bus   False      3   60
    3     1         car    True      4   60
    """
    names, form = (case, alternative, chosen), (response, holds, shown)
    return lengthen(wide, choice, alternatives, attributes, fill, names, form)
