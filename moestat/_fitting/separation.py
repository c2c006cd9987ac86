"""The variables that separate the classes, described in words for the separation warning.

Each term is examined alone, so a separation that takes a sum of terms is not found.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data.cases import Cases
from moestat._data.columns import Values, combinations
from moestat._data.long_form import LongCases
from moestat._data.rows import Rows
from moestat._fitting.diagnose import Diagnosis
from moestat._formula.design_matrix import Design
from moestat._likelihood.layout import Params
from moestat._likelihood.outcomes import SeveralChoices
from moestat._model.choice_spec import attributes
from moestat._model.spec import Spec
from moestat._utils.errors import InputError, listing
from moestat._utils.typing import Array

_MOST_LISTED = 4
# A probability runs to 0 if its logit falls at this fraction of the fastest one's rate.
_FALLING_SHARE = 0.1


class _Variable(NamedTuple):
    """``values`` are codes into ``levels``, or numbers where that is None."""

    name: str
    values: Array
    levels: Sequence[Any] | None


def _numeric(name: str, values: Array) -> _Variable:
    """A numeric variable with two values is a dummy, and is described as a factor."""
    low, high = values.min(), values.max()
    if low == high or ((values > low) & (values < high)).any():
        return _Variable(name, values, None)
    levels = [int(v) if v.is_integer() else v for v in (float(low), float(high))]
    return _Variable(name, (values == high).astype(np.intp), levels)


def _variable(spec: Spec, rows: Rows, name: str) -> _Variable | None:
    factor = spec.factors[name]
    if factor.width > 1:  # a spline, say, which is described by the variable under it
        column, *others = (rows.columns[v] for v in factor.expression.variables)
        if others or column.dtype.kind not in "fiu" or column.hasnans:
            return None
        return _numeric(factor.expression.variables[0], column.to_numpy(float))
    try:
        values = factor.values_in(rows.columns, rows.cases)
    except InputError:  # the user's function may be gone, but the summary must still work
        return None
    if factor.levels is None:
        return _numeric(name, values[0])
    return _Variable(name, values, factor.levels)


def _never(classes: Sequence[Any], where: str) -> str:
    subject = "classes {} never occur" if classes[1:] else "class {} never occurs"
    return f"{subject.format(listing(classes, _MOST_LISTED))} where {where}"


def _conditions(factors: Sequence[_Variable], row: int) -> list[str]:
    return [f"{f.name} is {listing([(f.levels or ())[f.values[row]]])}" for f in factors]


def _absent_classes(
    factors: Sequence[_Variable], codes: Array, classes: Sequence[Any]
) -> Iterator[str]:
    cells, examples = combinations((f.values for f in factors), len(codes))
    absent = np.ones((len(examples), len(classes)), bool)
    absent[cells, codes] = False
    for cell in np.flatnonzero(absent.any(axis=1)):
        where = " and ".join(_conditions(factors, examples[cell]))
        yield _never([classes[m] for m in np.flatnonzero(absent[cell]).tolist()], where)


def _divided_cells(
    factors: Sequence[_Variable], codes: Array, classes: Sequence[Any]
) -> Iterator[str]:
    """An ordinal term separates only if, for some class, no cell has classes on both sides."""
    cells, examples = combinations((f.values for f in factors), len(codes))
    lows, highs = pd.Series(codes).groupby(cells).agg(["min", "max"]).to_numpy().T
    for m in range(len(classes)):
        if ((lows < m) & (highs > m)).any():
            continue
        for side, absent in ((highs <= m, classes[m + 1 :]), (lows >= m, classes[:m])):
            for cell in np.flatnonzero(side) if absent else ():
                yield _never(absent, " and ".join(_conditions(factors, examples[cell])))


def _roundest(low: float, high: float) -> str:
    """A round number between the two, so that the note discloses no value from the data."""
    middle = low / 2 + high / 2
    if low < 0 < high:
        return "0"
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 17))
    return f"{next((r for r in rounded if low < r < high), middle):.15g}"


def _thresholds(
    number: _Variable,
    factors: Sequence[_Variable],
    codes: Array,
    classes: Sequence[Any],
    ordinal: bool,
) -> Iterator[str]:
    """Thresholds with some classes wholly on one side and the rest on the other, ties aside.

    An ``ordinal`` slope is infinite only if thresholds divide all the classes, in their order.
    """
    cells, examples = combinations((f.values for f in factors), len(codes))
    ranges = pd.Series(number.values).groupby([cells, codes]).agg(["min", "max"])
    for cell, own in ranges.groupby(level=0):
        own = own.droplevel(0).sort_values(["min", "max"])
        lows, highs = own["min"].to_numpy(), np.maximum.accumulate(own["max"].to_numpy())
        labels, within = [classes[m] for m in own.index], _conditions(factors, examples[cell])
        in_order = own.index.is_monotonic_increasing or own.index.is_monotonic_decreasing
        if ordinal and not (in_order and (highs[:-1] <= lows[1:]).all()):
            continue
        for i in np.flatnonzero(highs[:-1] <= lows[1:]):
            cut = _roundest(highs[i], lows[i + 1])
            sides = [(labels[: i + 1], ">")] * bool(highs[-1] > highs[i])
            sides += [(labels[i + 1 :], "<")] * bool(lows[0] < lows[i + 1])
            texts = [
                _never(some, " and ".join([*within, f"{number.name} {sign} {cut}"]))
                for some, sign in sides
            ]
            if texts:
                yield ", and ".join(texts)


def _first_choices(rows: Rows) -> tuple[Cases, Array]:
    """Each case with the slot that it picked, listed again for each further slot with a count."""
    picks = rows.outcomes.first_choices
    return rows.cases.take(picks.cases), picks.slots


def _in_design(spec: Spec, rows: Rows, design: Design) -> list[str]:
    """The terms of a design with one row for each case that separate the classes."""
    cases, slots = _first_choices(rows)
    codes, firsts = cases.classes_in(slots), cases.firsts
    by_row = {name: _variable(spec, rows, name) for name in design.factors}
    variables = {name: v and v._replace(values=v.values[firsts]) for name, v in by_row.items()}
    causes: list[str] = []
    separating: list[set[str]] = []
    for term in sorted(dict.fromkeys(p.factors for p in design.parts if p.factors), key=len):
        known = [v for name in term if (v := variables[name]) is not None]
        # An interaction would repeat, cell by cell, what was found for a lower-order term.
        if len(known) < len(term) or any(earlier <= set(term) for earlier in separating):
            continue
        factors = [v for v in known if v.levels is not None]
        ordinal = ":".join(term) in spec.ordinal
        if numbers := [v for v in known if v.levels is None]:
            name = " * ".join(v.name for v in numbers)
            product = _Variable(name, np.asarray(math.prod(v.values for v in numbers)), None)
            found = list(_thresholds(product, factors, codes, spec.classes, ordinal))
        else:
            find = _divided_cells if ordinal else _absent_classes
            found = list(find(factors, codes, spec.classes))
        causes += found
        separating += [set(term)] * bool(found)
    return list(dict.fromkeys(causes))


def _deciding_columns(
    cases: LongCases, slots: Array, count: int, columns: Callable[[Array], Array]
) -> list[tuple[int, int]]:
    """The columns in which the chosen row is never below another (0), or never above (1)."""
    beaten = np.zeros((2, count), dtype=bool)
    for some, places, _ in cases.blocks(count):
        block = columns(places)
        chosen = np.take_along_axis(block, slots[None, None, some], axis=1)
        beaten |= np.array([(block > chosen).any(axis=(1, 2)), (block < chosen).any(axis=(1, 2))])
    return [(side, j) for side, j in np.argwhere(~beaten & beaten[::-1]).tolist()]


def _differs_only_from_opt_out(cases: LongCases, flags: Array) -> bool:
    """Do a case's other alternatives always agree in this flag, as in a partial profile?"""
    if cases.opt_outs is None:
        return False
    unflagged = ~flags & ~cases.opt_outs
    return not any(
        (flags[places].any(axis=0) & unflagged[places].any(axis=0)).any()
        for _, places, _ in cases.blocks(1)
    )


def _in_generic(
    spec: Spec, design: Design, cases: LongCases, slots: Array, values: Values
) -> Iterator[str]:
    """Attributes that decide every choice. A factor's levels are examined, its base included."""
    factors = [
        name for name in design.factors if name in design.terms and spec.factors[name].levels
    ]
    for name in factors:
        levels = spec.factors[name].levels or ()
        flags = np.arange(len(levels))[:, None] == values[name]
        if cases.opt_outs is not None:
            flags &= ~cases.opt_outs
        for side, j in _deciding_columns(
            cases, slots, len(levels), partial(np.take, flags, axis=1)
        ):
            where = f"an alternative whose {name} is {listing([levels[j]])}"
            if _differs_only_from_opt_out(cases, flags[j]):
                yield f"the opt-out is {('never', 'always')[side]} chosen over {where}"
            else:
                yield f"{where} is {('always', 'never')[side]} chosen over one whose {name} is not"
    for side, j in _deciding_columns(
        cases, slots, len(design.names), partial(attributes, values, design, cases)
    ):
        if j == design.intercept:
            yield f"{listing([spec.opt_out])} is {('always', 'never')[side]} chosen"
        elif design.terms[j] not in factors:
            extreme = ("most", "least")[side]
            yield f"the chosen alternative always has the {extreme} {design.names[j]}"


def _in_specific(
    spec: Spec, design: Design, cases: LongCases, slots: Array, values: Values
) -> Iterator[str]:
    """Thresholds of an attribute that has a coefficient for each alternative."""
    for m, places in enumerate(cases.grid if design.names else ()):
        chosen, label = slots[places >= 0] == m, listing([spec.classes[m]])
        if chosen.all() or not chosen.any():
            continue
        columns = attributes(values, design, cases, places[places >= 0])
        for name, column in zip(design.names, columns, strict=True):
            for low, words in ((chosen, ("never", "always")), (~chosen, ("always", "never"))):
                below, above = column[low], column[~low]
                if below.max() <= above.min() and np.ptp(column):
                    word, sign = (words[0], ">") if above.max() > below.max() else (words[1], "<")
                    cut = _roundest(below.max(), above.min())
                    yield f"{label} is {word} chosen where its {name} {sign} {cut}"


def _in_attributes(spec: Spec, rows: Rows, cases: Cases, slots: Array) -> Iterator[str]:
    for find, design in zip((_in_generic, _in_specific), spec.attribute_designs, strict=False):
        assert isinstance(cases, LongCases)
        with suppress(InputError):  # as in `_variable`
            values = {
                name: spec.factors[name].values_in(rows.columns, rows.cases)
                for name in design.factors
            }
            yield from find(spec, design, cases, slots, values)


def _extreme_alternatives(spec: Spec, rows: Rows) -> Iterator[str]:
    """The alternatives with a constant that win, or lose, every comparison in every stage."""
    outcomes = rows.outcomes
    if not spec.has_constants or not isinstance(outcomes, SeveralChoices):
        return
    cases, slots, _, offered, signs = outcomes.stages(rows.in_user_order(rows.observed.offered))
    assert offered is not None
    picked = np.arange(len(offered))[:, None] == slots
    contested = offered & (offered.sum(axis=0) > 1)
    wins = picked if signs is None else picked == (signs > 0)
    won, lost = (
        rows.cases.take(cases).by_class(1.0 * (contested & outcome)).any(axis=1)
        for outcome in (wins, ~wins)
    )
    for only, words in ((lost & ~won, "never placed above"), (won & ~lost, "never placed below")):
        if labels := [spec.classes[m] for m in np.flatnonzero(only).tolist()]:
            yield f"{listing(labels, _MOST_LISTED)} {'are' if labels[1:] else 'is'} {words} another"


def find_separators(spec: Spec, rows: Rows, mixture: bool) -> tuple[str, ...]:
    """Clauses such as "class 'b' never occurs where town is 'p'"; the first few, if many."""
    if rows.observed.outcomes.has_later_choices:  # which may undo a separation of the first
        return _first_few(list(_extreme_alternatives(spec, rows)))
    unseen = [
        label for label, total in zip(spec.classes, spec.class_totals, strict=True) if not total
    ]
    causes = []
    if unseen and spec.has_constants:
        causes.append(f"{listing(unseen, _MOST_LISTED)} is never chosen")
    for design in dict.fromkeys(spec.case_designs if mixture else spec.case_designs[:1]):
        causes = causes or _in_design(spec, rows, design)
    return _first_few([*causes, *_in_attributes(spec, rows, *_first_choices(rows))])


def _first_few(causes: list[str]) -> tuple[str, ...]:
    more = len(causes) - _MOST_LISTED
    return (*causes[:_MOST_LISTED], *[f"and {more:,} more of the kind"] * (more > 0))


def _vanishing(rows: Rows, params: Params, direction: Array, k: int) -> tuple[Array, Array]:
    """Masks (slots, cases): where expert k's probability runs to 0, and where it does not.

    A slot that is not on offer is in neither.
    """
    layout, x = params.layout, rows.by_case.x
    free = layout.expert.logits(layout.split(layout.lift(direction))[1][[k]], x)[0]
    moves, available = np.vstack([np.zeros(x.shape[1]), free]), layout.expert.available(x)
    offered = np.ones(moves.shape, bool) if available is None else available > 0
    falls = np.where(offered, np.where(offered, moves, -np.inf).max(axis=0) - moves, 0.0)
    vanishing = falls > _FALLING_SHARE * falls.max()
    return rows.in_user_order(vanishing), rows.in_user_order(offered & ~vanishing)


def _empty_cells(spec: Spec, rows: Rows, vanishing: Array, staying: Array) -> list[str]:
    """The cells of the experts' factors in which a class vanishes; none if any is left over."""
    design, firsts = spec.case_designs[0], rows.cases.firsts
    vanishing, staying = (rows.cases.by_class(mask * 1.0) > 0 for mask in (vanishing, staying))
    causes = []
    for term in sorted(dict.fromkeys([(), *(p.factors for p in design.parts)]), key=len):
        known = (_variable(spec, rows, name) for name in term)
        factors = [v._replace(values=v.values[firsts]) for v in known if v and v.levels]
        if len(factors) < len(term):
            continue
        cells, examples = combinations((f.values for f in factors), vanishing.shape[1])
        gone, kept = (
            np.array([np.bincount(cells, row, len(examples)) > 0 for row in mask])
            for mask in (vanishing, staying)
        )
        empty = gone & ~kept
        for cell in np.flatnonzero(empty.any(axis=0)):
            labels = [spec.classes[m] for m in np.flatnonzero(empty[:, cell]).tolist()]
            subject = f"class{'es' * (len(labels) > 1)} {listing(labels, _MOST_LISTED)}"
            where = " and ".join(_conditions(factors, examples[cell]))
            causes.append(f"the probability of {subject} is 0" + f" where {where}" * bool(where))
        vanishing &= ~empty[:, cells]
    return [] if vanishing.any() else causes


def find_boundaries(spec: Spec, rows: Rows, params: Params, found: Diagnosis) -> tuple[str, ...]:
    """Clauses such as "in expert2, the probability of class 'b' is 0 where item is 'p'".

    There are none unless they account for the whole separation.
    """
    if found.gate_separates or not found.direction or params.n_experts == 1:
        return ()
    causes = []
    for k in found.separating_experts:
        vanishing, staying = _vanishing(rows, params, np.array(found.direction), k)
        own = _empty_cells(spec, rows, vanishing, staying)
        if not own and spec.attribute_designs:
            slots, cases = np.nonzero(staying)  # every choice that the expert can still make
            own = list(_in_attributes(spec, rows, rows.cases.take(cases), slots))
        if not own:
            return ()
        causes += [f"in expert{k + 1}, {cause}" for cause in own]
    return _first_few(causes)
