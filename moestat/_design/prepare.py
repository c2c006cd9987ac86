"""From a request to a model: one pipeline for every kind of response."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from moestat._design.data import columns as cols
from moestat._design.data.cases import Cases
from moestat._design.data.columns import Columns, Values, cut
from moestat._design.data.complete_cases import CompleteCases, keep_cases
from moestat._design.data.groups import Grouping, group_names, read_groups
from moestat._design.data.opt_out_rows import SINGLING_OUT
from moestat._design.data.weights import read_weights
from moestat._design.expert_designs.builder import ExpertBuilder, FittingData
from moestat._design.formula import likely_mistakes
from moestat._design.formula.dropped_rows import lost_in_fitting
from moestat._design.formula.factor import ConstantFactor, Factor, estimate_width, fit_covariate
from moestat._design.formula.request import Request
from moestat._design.limits import MAX_PARAMETERS, check_size
from moestat._design.model import Model
from moestat._design.patsy_internals import Term
from moestat._design.responses import KINDS
from moestat._design.responses.response import Response
from moestat._design.specification.options import Options
from moestat._design.specification.rows import Rows
from moestat._design.specification.shared_and_fixed import (
    Undetermined,
    check_estimable,
    fixes_any,
    read_ties,
)
from moestat._design.specification.spec import Spec
from moestat._likelihood.criteria import equal_loglike, null_loglike, null_loglike_with_availability
from moestat._likelihood.outcomes import Observations
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._utils.arguments import check_count, check_option, listing, suggestion, titled
from moestat._utils.errors import InputError, MoestatWarning, warn
from moestat._utils.typing import Array

# Stateful transforms see weighted rows repeated, up to this many.
_MOST_REPEATED_ROWS = 10**7


def _surviving(
    wanted: Array, lost: Mapping[str, Array], missing: str, units: str, advice: str
) -> Array:
    """The ``wanted`` cases that have none of the missing values in ``lost``.

    Any ``advice`` replaces the usual fix, and is given even if some cases survive.
    """
    check_option("missing", missing, ["drop", "raise", "none"])
    counts = {what: int((cases & wanted).sum()) for what, cases in lost.items()}
    report = ", ".join(f"{count:,} in {what}" for what, count in counts.items() if count)
    if report and missing != "drop":
        counting = "" if units == "rows" else f", counted in {units}"
        fix = advice or "Fill them, or use missing='drop'."
        raise InputError(f"There are missing values{counting}: {report}. {fix}")
    mask = wanted & ~np.logical_or.reduce(list(lost.values()))
    if not mask.any():
        cause = "the data have no rows"
        if len(wanted) or units != "rows":
            cause = "subset or zero weights exclude them all"
        if report:
            cause = f"each has a missing value ({report})"
            advice = advice or "Fill them, or leave the emptiest variables out."
        raise InputError(f"No {units} are left to fit: {cause}. {advice}".rstrip())
    if advice:
        warn(f"Some {units} are left out of the fit. {advice}", MoestatWarning)
    return mask


def _read_cases(
    builder: ExpertBuilder, kind: type[Response]
) -> tuple[Response, CompleteCases, int]:
    """The response, the complete cases, and the number dropped for a missing value.

    They are dropped before any transform learns from them.
    """
    request, options, table = builder.request, builder.options, builder.request.table
    selected = options.selected(table)
    case_map = builder.case_map(selected)
    response = kind(request.response, request.columns, case_map)
    terms = [*response.terms, *request.expressions.values()]
    unread = set(request.response.variables).difference(*(each.variables for each in terms))
    given = builder.columns | {n: c for n, c in request.columns.items() if n not in unread}
    columns = case_map.read(given)

    missing = {f"column {name!r}": c.isna().to_numpy() for name, c in builder.columns.items()}
    missing |= response.missing
    weights = read_weights(table, options.freq_weights, options.sampling_weights, case_map.offered)
    if weights.values is not None:
        missing[weights.title] = np.isnan(weights.values)
        selected = selected & (weights.values != 0)
    groups = None if options.groups is None else read_groups(options.groups, table)
    if groups is not None:
        missing[titled("groups", options.groups)] = groups.isna().any(axis=1).to_numpy()
    wanted = case_map.having(selected)
    in_terms = lost_in_fitting(terms, columns, case_map.offered & case_map.rows_of(wanted))
    lost = case_map.lost({f"column {name!r}": rows for name, rows in in_terms.items()} | missing)
    advice = case_map.explain_missing(in_terms, wanted)
    complete = _surviving(wanted, lost, options.missing, case_map.noun, advice)

    safe = [name for name in columns if table.protects(name)]
    kept = keep_cases(case_map, complete, columns, weights, groups, safe)
    return response, kept, int(wanted.sum() - complete.sum())


def _learn_transforms(request: Request, columns: Columns, repeats: Array | None) -> None:
    """Let ``center``, ``bs`` and the like see a row of weight 2 twice."""
    if repeats is None or (repeats % 1).any() or repeats.sum() > _MOST_REPEATED_ROWS:
        return
    for expression in request.expressions.values():
        if expression.is_stateful:
            own = {name: columns[name] for name in expression.variables}
            expression.evaluate(cols.take(own, np.arange(len(repeats)).repeat(repeats.astype(int))))


def _fit_covariates(
    request: Request, kept: CompleteCases
) -> tuple[dict[str, Factor], dict[str, Array], dict[str, Any]]:
    """The factors, their values in these rows, and what ``C(...)`` said of their coding."""
    columns, repeats = kept.cases.without_opt_outs(kept.columns), kept.repeats
    opt_outs = kept.cases.opt_outs
    if repeats is not None and opt_outs is not None:
        repeats = repeats[~opt_outs]
    _learn_transforms(request, columns, repeats)
    factors, values, codings = {}, {}, {}
    for name, expression in request.expressions.items():
        try:
            found = fit_covariate(expression, columns, kept.total)
        except ConstantFactor as error:
            raise InputError(f"{error}{'' if opt_outs is None else SINGLING_OUT}") from None
        factors[name], values[name], codings[name] = found
        if opt_outs is not None:
            values[name] = factors[name].values_in(kept.columns, kept.cases)
    return factors, values, codings


def _case_values(request: Request, values: Values, cases: Cases) -> Values:
    """The values, by case, of the factors that never vary within one. The gate's must not."""
    steady = {name: each for name, each in values.items() if not cases.varies(each)}
    for name in dict.fromkeys(n for term in request.gate_terms or [] for n in term):
        if name not in steady:
            fix = "A case has one expert, so the gate can use only what describes the whole case."
            cases.check_constant(values[name], f"The gate's {name!r}", fix)
    return cut(steady, cases.firsts)


def _warn_of_mistakes(
    request: Request, labels: Factor, data: FittingData, codings: Mapping[str, Any]
) -> None:
    likely_mistakes.warn_of_labels([labels, *data.factors.values()], data.kept.groups)
    for name, factor in data.factors.items():
        likely_mistakes.warn_of_coding(factor, codings[name], request.columns)
    if data.kept.weights.repeats is not None:
        likely_mistakes.warn_of_weights(data.kept.weights.repeats)


def _check_widths(
    request: Request,
    columns: Columns,
    n_experts: int,
    n_classes: int,
    blocks: list[tuple[list[Term], int]],
) -> None:
    """Refuse terms that a few rows show to be too wide, before they are built on all.

    ``blocks`` has an expert's terms, with how many coefficients each of their columns takes.
    """
    widths = {code: estimate_width(each, columns) for code, each in request.expressions.items()}
    for terms, copies in (
        *((terms, n_experts * copies) for terms, copies in blocks),
        (request.gate_terms or [], max(n_experts - 1, 1)),
    ):
        sizes = {":".join(term): math.prod(widths[code] for code in term) for term in terms}
        widest = max(sizes, key=sizes.__getitem__, default="")
        if sizes.get(widest, 1) > 1:
            check_size(
                copies * sum(sizes.values()),
                f"With n_experts={n_experts}, {n_classes} classes and {sizes[widest]:,} columns "
                f"from {widest}, the model",
            )


def _reference_code(reference: Any, classes: tuple[Any, ...], what: str, called: str) -> int:
    if reference is None:
        return 0
    if np.ndim(reference) == 0 and reference in classes:
        return classes.index(reference)
    raise InputError(
        f"reference={reference!r} is not {what}."
        f"{suggestion(reference, classes)} The {called} are {listing(classes)}."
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


def _count_patterns(sample: Sample) -> int | None:
    """The number of distinct rows. None with groups, whose repeats identify more parameters."""
    if sample.n_units < sample.n_rows or (sample.counts is not None and sample.counts.max() > 1):
        return None
    rng = np.random.default_rng(0)
    mixers = [(rng.normal(size=len(x)), x) for x in (sample.x, sample.z)]
    for end in (4 * MAX_PARAMETERS, None):
        keys = np.sort(sum(mixer @ x[:, :end] for mixer, x in mixers))
        count = 1 + int((np.diff(keys) > 1e-12 * (1 + np.abs(keys[1:]))).sum())
        if count > MAX_PARAMETERS:
            break
    return min(count, MAX_PARAMETERS)


def _class_totals(data: FittingData) -> Array:
    picks, weights = data.outcomes.take(data.order).first_choices, data.weights[0]
    cases = picks.cases if data.grouping is None else data.grouping.order[picks.cases]
    codes = data.kept.cases.take(cases).classes_in(picks.slots)
    counts = picks.counts if weights is None else weigh(weights[picks.cases], picks.counts)
    return np.bincount(codes, counts, len(data.classes)).astype(float)


def _null_loglike(spec: Spec, observed: Observations) -> float | None:
    """None where it follows from the totals of the classes."""
    sample, stages = observed.sample, observed.stages
    offered = sample.expert.available(sample.x)
    if offered is None:
        return None if stages is None else null_loglike(spec.class_totals) + sample.constant
    if not spec.null_size:
        return equal_loglike(offered, sample.weights) + sample.constant
    signs = None if stages is None else stages.signs
    value = null_loglike_with_availability(offered, sample.codes, sample.weights, signs)
    return value + sample.constant


def completed(
    spec: Spec, observed: Observations, n_experts: int, options: Options
) -> tuple[Spec, Observations]:
    """Add the ties, and the numbers that only the sample can give."""
    ties = read_ties(spec, n_experts, options.shared, options.fixed)
    observed = replace(observed, by_case=replace(observed.by_case, ties=ties))
    sample = observed.sample
    if sample.expert.available(sample.x) is not None or fixes_any(options.fixed):
        check_estimable(spec, sample, n_experts)
    spec = replace(
        spec,
        ties=ties,
        llnull=_null_loglike(spec, observed),
        n_patterns=_count_patterns(sample),
        case_total=None if sample is observed.by_case else observed.by_case.row_total,
        log_constant=sample.constant,
    )
    return spec, observed


def prepare(request: Request, n_experts: Any, options: Options, response_kind: str) -> Model:
    n_experts, kind = check_count("n_experts", n_experts), KINDS[response_kind]
    builder, table = kind.builder(request, options, n_experts), request.table
    response, kept, n_dropped = _read_cases(builder, kind)
    factor, labels, outcomes = response.learn(request, kept)
    builder.check_cases(kept)
    classes = labels.levels or ()
    scale = response.scale(labels, kept) if options.ordinal else ()
    reference = _reference_code(options.reference, classes, *builder.class_words)

    _check_widths(request, kept.columns, n_experts, *builder.term_blocks(kept, len(classes)))
    factors, values, codings = _fit_covariates(request, kept)
    contrasts = {name: getattr(each, "contrast", None) for name, each in codings.items()}
    case_values = _case_values(request, values, kept.cases)
    grouping = None if kept.groups is None else Grouping.of(kept.groups)
    in_gate = _gate_terms(request, n_experts, grouping, case_values)
    data = FittingData(
        kept, classes, outcomes, factors, contrasts, values, case_values, grouping, in_gate, scale
    )

    weights, outcomes = data.weights[0], outcomes.take(data.order)
    try:
        spec, z, x = builder.build(
            data,
            response=factor,
            response_name=" + ".join(request.counted) or request.response.name,
            response_kind=response_kind,
            reference=reference,
            factors=factors,
            formula=request.formula,
            gate_formula=request.gate_formula,
            arrays=request.arrays,
            groups_name=group_names(options.groups, table),
            weights_name=kept.weights.name,
            weighted=weights is not None,
            sampled=kept.weights.sampled,
            n_rows=len(kept.cases),
            n_dropped=n_dropped,
            n_groups=None if grouping is None else len(grouping.labels),
            class_totals=_class_totals(data),
            n_patterns=None,
        )
        offsets = None if grouping is None else grouping.offsets
        observed = spec.observations(x, z, outcomes, weights, offsets)
        spec, observed = completed(spec, observed, n_experts, options)
    except Undetermined as error:
        raise InputError(f"{error}{builder.hint}") from None
    _warn_of_mistakes(request, labels, data, codings)
    rows = Rows(
        columns=kept.columns,
        row_index=table.index if kept.mask.all() else table.index[kept.mask],
        cases=kept.cases,
        index=kept.index,
        kept=kept.mask,
        observed=observed,
        order=None if grouping is None else grouping.order,
        group_labels=None if grouping is None else grouping.labels,
    )
    unchanged = rows.columns if spec.opt_out is None else {}
    return Model(spec, rows, n_experts, table.snapshot(unchanged)).checked()
