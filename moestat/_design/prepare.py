"""From a request to a specification and its rows: the one place where rows are dropped."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from moestat._design import columns as cols
from moestat._design import slips
from moestat._design.columns import Columns
from moestat._design.design import Design, Term, Values, code_terms, plain_design
from moestat._design.factor import Factor, fit_covariate, fit_response, probe_width
from moestat._design.groups import Grouping, group_names, read_groups
from moestat._design.limits import MAX_PARAMETERS, check_size
from moestat._design.missing import lost_in_fitting
from moestat._design.request import Request
from moestat._design.spec import Rows, Spec, build
from moestat._likelihood.basis import Basis, DependentColumns, find_basis
from moestat._likelihood.experts import Multinomial
from moestat._likelihood.sample import Sample
from moestat._utils.arguments import check_choice, check_count, listing, suggestion
from moestat._utils.errors import InputError
from moestat._utils.typing import Array

# Stateful transforms see weighted rows repeated, up to this many.
_MOST_REPEATED_ROWS = 10**7


@dataclass(frozen=True, eq=False)
class _Kept:
    mask: Array
    columns: dict[str, pd.Series]
    weights: Array | None
    groups: pd.DataFrame | None
    n_dropped: int


def _read_weights(column: pd.Series, chosen: Array) -> Array:
    column = cols.plain(column)
    if column.dtype.kind not in "fb":
        reason = cols.misread(column) or "must be numbers"
        raise InputError(f"freq_weights {reason}.")
    weights = column.to_numpy(dtype=float)
    bad = weights[chosen & ((weights < 0) | np.isinf(weights))]
    if len(bad):
        name = f" (column {column.name!r})" if column.name else ""
        raise InputError(
            f"freq_weights{name} must be finite and not negative; got {bad[0]:g}. "
            "A weight counts how often its row was observed."
        )
    return weights


def _keep_rows(request: Request, subset: Any, missing: str, weights: Any, groups: Any) -> _Kept:
    """Drop rows before any transform learns from them."""
    table = request.table
    chosen = np.ones(len(table), dtype=bool) if subset is None else table.subset(subset)
    columns = {name: cols.plain(column) for name, column in request.columns.items()}
    gaps = {}

    def title(argument: str, value: Any) -> str:
        return f"{argument} (column {value!r})" if isinstance(value, str) else argument

    if weights is not None:
        what = title("freq_weights", weights)
        weights = _read_weights(table.by_name_or_position(weights, "freq_weights"), chosen)
        gaps[what] = np.isnan(weights)
        chosen = chosen & (weights != 0)
    if groups is not None:
        what = title("groups", groups)
        groups = read_groups(groups, table)
        gaps[what] = groups.isna().any(axis=1).to_numpy()
    lost = lost_in_fitting([request.response, *request.expressions.values()], columns, chosen)
    gaps = {f"column {name!r}": rows for name, rows in lost.items()} | gaps

    counts = {what: int((gap & chosen).sum()) for what, gap in gaps.items()}
    report = ", ".join(f"{count:,} in {what}" for what, count in counts.items() if count)
    if report and missing != "drop":
        raise InputError(f"There are missing values: {report}. Fill them, or use missing='drop'.")
    mask = chosen & ~np.logical_or.reduce(list(gaps.values()))
    if not mask.any():
        cause = "the data have no rows"
        if len(table):
            cause = "subset or zero weights exclude them all"
        if report:
            cause = f"each has a missing value ({report}). Leave the emptiest variables out"
        raise InputError(f"No rows are left to fit: {cause}.")
    columns = cols.kept(columns, mask)
    cols.check_no_infinity(columns)
    return _Kept(
        mask,
        columns,
        None if weights is None else weights[mask],
        None if groups is None else groups[mask].reset_index(drop=True),
        int(chosen.sum() - mask.sum()),
    )


def _learn_transforms(request: Request, kept: _Kept) -> None:
    """Let ``center``, ``bs`` and the like see a row of weight 2 twice."""
    weights = kept.weights
    if weights is None or (weights % 1).any() or weights.sum() > _MOST_REPEATED_ROWS:
        return
    for expression in request.expressions.values():
        if expression.is_stateful:
            own = {name: kept.columns[name] for name in expression.variables}
            expression.evaluate(cols.take(own, np.arange(len(weights)).repeat(weights.astype(int))))


def _check_widths(request: Request, columns: Columns, n_experts: int, n_classes: int) -> None:
    """Refuse terms that a few rows show to be too wide, before they are built on all."""
    widths = {code: probe_width(each, columns) for code, each in request.expressions.items()}
    for terms, copies in (
        (request.expert_terms, n_experts * (n_classes - 1)),
        (request.gate_terms or [], max(n_experts - 1, 1)),
    ):
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in terms}
        widest = max(sizes, key=sizes.__getitem__, default="")
        if sizes.get(widest, 1) > 1:
            check_size(
                copies * sum(sizes.values()),
                f"With {n_experts} experts, {n_classes} classes and {sizes[widest]:,} columns "
                f"from {widest}, the model",
            )


def _reference_code(reference: Any, classes: tuple[Any, ...]) -> int:
    if reference is None:
        return 0
    if np.ndim(reference) == 0 and reference in classes:
        return classes.index(reference)
    raise InputError(
        f"reference={reference!r} is not a class of the response."
        f"{suggestion(reference, classes)} The classes are {listing(classes)}."
    )


def _gate_terms(
    request: Request, n_experts: int, grouping: Grouping | None, values: Values
) -> list[Term]:
    terms = request.expert_terms if request.gate_terms is None else request.gate_terms
    if () not in terms:
        if n_experts == 1 and request.gate_terms is None:
            return [()]
        fix = "Remove its '0 +' or '- 1'."
        if request.arrays is not None:
            fix = "Add a column of ones, with statsmodels' add_constant."
        elif request.gate_terms is None:
            fix = "It copies the experts' terms, so give it its own: gate='~ ...'."
        raise InputError(f"The gate needs an intercept, which holds the experts' weights. {fix}")
    if grouping is not None and request.gate_terms is None:
        terms = [t for t in terms if not any(grouping.varies(values[name]) for name in t)]
    elif grouping is not None:
        grouping.check_gate(dict.fromkeys(name for term in terms for name in term), values)
    return [(), *(term for term in terms if term)]


def _whitened(
    design: Design, values: Values, n: int, weights: Array | None, whose: str, rows: str
) -> tuple[Array, Basis]:
    if len(design.names) > n:
        raise InputError(
            f"{whose} have {len(design.names)} columns but only {n} {rows}, so these are "
            f"linearly dependent on those before them: {listing(design.names[n:], 8)}. "
            "Use fewer terms or more data."
        )
    x = build(design, values, n)
    try:
        basis = find_basis(x, weights, design.intercept)
    except DependentColumns as found:
        name = design.names[found.column]
        others = [design.names[j] for j in found.others if j != design.intercept]
        how = f"is a linear combination of {listing(others)}" if others else "is constant"
        raise InputError(
            f"{whose} have linearly dependent columns: {name!r} {how} in the {rows} used. "
            "Leave it out; or, for powers and products of a variable far from zero, centre it."
        ) from None
    return basis.whiten(x), basis


def _count_patterns(sample: Sample) -> int | None:
    """None with groups, whose repeated rows identify more than their patterns do."""
    if sample.n_units < sample.n_rows:
        return None
    rng = np.random.default_rng(0)
    mixers = [(rng.normal(size=len(x)), x) for x in (sample.x, sample.z)]
    for end in (4 * MAX_PARAMETERS, None):
        keys = np.sort(sum(mixer @ x[:, :end] for mixer, x in mixers))
        count = 1 + int((np.diff(keys) > 1e-12 * (1 + np.abs(keys[1:]))).sum())
        if count > MAX_PARAMETERS:
            break
    return min(count, MAX_PARAMETERS)


def _designs(
    request: Request,
    gate_terms: list[Term],
    factors: Mapping[str, Factor],
    contrasts: Mapping[str, Any],
    values: Values,
    degree: int,
) -> tuple[Design, Design]:
    def design(terms: list[Term]) -> Design:
        if request.arrays is not None:
            return plain_design(terms, request.arrays.constant).raised(degree, values)
        return code_terms(terms, factors, contrasts).raised(degree, values)

    experts = design(request.expert_terms)
    return experts if gate_terms == request.expert_terms else design(gate_terms), experts


def prepare(
    request: Request,
    n_experts: int,
    *,
    degree: int,
    reference: Any,
    missing: str,
    subset: Any,
    freq_weights: Any,
    groups: Any,
) -> tuple[Spec, Rows]:
    degree = check_count("degree", degree)
    check_choice("missing", missing, ["drop", "raise", "none"])
    kept = _keep_rows(request, subset, missing, freq_weights, groups)
    n, weights = int(kept.mask.sum()), kept.weights
    total = n if weights is None else max(n, weights.sum())

    response, codes = fit_response(request.response, kept.columns, total)
    classes = response.levels or ()
    reference = _reference_code(reference, classes)
    _check_widths(request, kept.columns, n_experts, len(classes))
    _learn_transforms(request, kept)
    factors, values, boxes = {}, {}, {}
    for name, expression in request.expressions.items():
        factors[name], values[name], boxes[name] = fit_covariate(expression, kept.columns, total)
    contrasts = {name: getattr(box, "contrast", None) for name, box in boxes.items()}

    grouping = None if kept.groups is None else Grouping.of(kept.groups)
    gate_terms = _gate_terms(request, n_experts, grouping, values)
    gate, experts = _designs(request, gate_terms, factors, contrasts, values, degree)
    p_gate, p = len(gate.names), len(experts.names)
    widest = max([*experts.parts, *gate.parts], key=lambda part: part.width)
    check_size(
        max((n_experts - 1) * p_gate + n_experts * (len(classes) - 1) * p, p_gate),
        f"With {n_experts} experts, {len(classes)} classes and {p} columns "
        f"({widest.width} from {widest.term}), the model",
    )

    if grouping is None:
        x, expert_basis = _whitened(experts, values, n, weights, "The experts", "rows")
        z, gate_basis = x, expert_basis
        if gate is not experts:
            z, gate_basis = _whitened(gate, values, n, weights, "The gate's terms", "rows")
    else:
        codes = codes[grouping.order]
        weights = None if weights is None else weights[grouping.order]
        x, expert_basis = _whitened(
            experts, grouping.sort(values), n, weights, "The experts", "rows"
        )
        z, gate_basis = _whitened(
            gate, grouping.firsts(values), len(grouping.labels), None, "The gate's terms", "groups"
        )
    sample = Sample(
        x=x,
        z=z,
        codes=codes.astype(np.int16),
        expert=Multinomial(len(classes), expert_basis),
        gate_basis=gate_basis,
        weights=weights,
        offsets=None if grouping is None else grouping.offsets,
    )
    slips.warn_of_labels([response, *factors.values()], kept.groups)
    for name, factor in factors.items():
        slips.warn_of_coding(factor, boxes[name], request.columns)
    if weights is not None:
        slips.warn_of_weights(weights)

    variable, code = request.response.variables[0], request.response.code
    is_column = code.removeprefix("C(").startswith((f"{variable})", f"{variable},", "Q("))
    spec = Spec(
        response=response,
        response_name=variable if is_column else code,
        reference=reference,
        factors=factors,
        experts=experts,
        gate=gate,
        expert_basis=expert_basis,
        gate_basis=gate_basis,
        formula=request.formula,
        gate_formula=request.gate_formula,
        arrays=request.arrays,
        degree=degree,
        groups_name=group_names(groups, request.table),
        weights_name=freq_weights if isinstance(freq_weights, str) else None,
        weighted=weights is not None,
        n_rows=n,
        n_dropped=kept.n_dropped,
        n_groups=None if grouping is None else len(grouping.labels),
        class_totals=sample.class_totals,
        n_patterns=_count_patterns(sample),
    )
    index = request.table.index
    rows = Rows(
        columns=kept.columns,
        index=index if kept.mask.all() else index[kept.mask],
        kept=kept.mask,
        sample=sample,
        order=None if grouping is None else grouping.order,
        group_labels=None if grouping is None else grouping.labels,
    )
    return spec, rows
