"""From a request to a model: one pipeline for every kind of response."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from moestat._data import columns as cols
from moestat._data.availability import available_classes, by_code, check_chosen, read_availability
from moestat._data.cases import Cases
from moestat._data.columns import Columns, Values
from moestat._data.groups import Grouping, group_names, read_groups, read_weights
from moestat._data.long_form import SINGLING_OUT
from moestat._data.rows import Rows, complete_rows
from moestat._formula.expression import lost_in_fitting
from moestat._formula.factor import ConstantFactor, Factor, estimate_width, fit_covariate
from moestat._formula.likely_mistakes import warn_of_coding, warn_of_labels, warn_of_weights
from moestat._formula.patsy_internals import Term
from moestat._formula.request import Request
from moestat._likelihood.criteria import equal_loglike, null_loglike, null_loglike_with_availability
from moestat._likelihood.outcomes import Observations, Outcomes
from moestat._likelihood.products import weigh
from moestat._likelihood.sample import Sample
from moestat._model.builder import ExpertBuilder, FittingData, by_case_if_constant
from moestat._model.model import Model
from moestat._model.responses import KINDS
from moestat._model.responses.classes import Response
from moestat._model.restrictions import Undetermined, check_estimable, fixes_any, read_ties
from moestat._model.spec import Options, Spec
from moestat._utils.arguments import check_count, check_option
from moestat._utils.errors import InputError, MoestatWarning, listing, suggestion, titled, warn
from moestat._utils.limits import MAX_PARAMETERS, check_size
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
    request: Request, builder: ExpertBuilder, kind: type[Response], flags: Columns
) -> tuple[Response, Rows, int]:
    """The response, the complete cases, and the number dropped for a missing value.

    They are dropped before any transform learns from them. ``flags`` are the columns that say
    where a class is available.
    """
    options, table = builder.options, request.table
    selected = np.ones(len(table), bool) if options.subset is None else table.subset(options.subset)
    case_map = builder.case_map(table, selected)
    response = kind(request.response, request.columns, case_map)
    terms = [*response.terms, *request.expressions.values()]
    unread = set(request.response.variables).difference(*(term.variables for term in terms))
    given = dict(flags) | {n: c for n, c in request.columns.items() if n not in unread}
    columns = case_map.read(given)

    missing = {f"column {name!r}": c.isna().to_numpy() for name, c in flags.items()}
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
    response.wanted = _surviving(wanted, lost, options.missing, case_map.noun, advice)
    safe = [name for name in columns if table.protects(name)]
    rows = complete_rows(table, case_map, response.wanted, columns, weights, groups, safe)
    rows = replace(rows, labels=rows.index, complete=np.ones(rows.n, dtype=bool))
    return response, rows, int(wanted.sum() - response.wanted.sum())


def _learn_transforms(request: Request, columns: Columns, repeats: Array | None) -> None:
    """Let ``center``, ``bs`` and the like see a row of weight 2 twice."""
    if repeats is None or (repeats % 1).any() or repeats.sum() > _MOST_REPEATED_ROWS:
        return
    for expression in request.expressions.values():
        if expression.is_stateful:
            own = {name: columns[name] for name in expression.variables}
            expression.evaluate(cols.take(own, np.arange(len(repeats)).repeat(repeats.astype(int))))


def _fit_covariates(
    request: Request, rows: Rows
) -> tuple[dict[str, Factor], dict[str, Array], dict[str, Any]]:
    """The factors, their values in these rows, and what ``C(...)`` said of their coding."""
    columns, repeats = rows.cases.without_opt_outs(rows.columns), rows.repeats
    opt_outs = rows.cases.opt_outs
    if repeats is not None and opt_outs is not None:
        repeats = repeats[~opt_outs]
    _learn_transforms(request, columns, repeats)
    factors, values, codings = {}, {}, {}
    for name, expression in request.expressions.items():
        try:
            found = fit_covariate(expression, columns, rows.total)
        except ConstantFactor as error:
            raise InputError(f"{error}{'' if opt_outs is None else SINGLING_OUT}") from None
        factors[name], values[name], codings[name] = found
        if opt_outs is not None:
            values[name] = factors[name].values_in(rows.columns, rows.cases)
    return factors, values, codings


def _case_values(request: Request, values: Values, cases: Cases) -> dict[str, Array]:
    """`by_case_if_constant`, which must hold every factor of the gate."""
    case_values = by_case_if_constant(values, cases)
    for name in (name for term in request.gate_terms or [] for name in term):
        if name not in case_values:
            fix = "A case has one expert, so the gate can use only what describes the whole case."
            cases.check_constant(values[name], f"The gate's {name!r}", fix)
    return case_values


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
    widths = {
        code: estimate_width(expression, columns)
        for code, expression in request.expressions.items()
    }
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


def _class_totals(rows: Rows, outcomes: Outcomes, n_classes: int) -> Array:
    """How often each class is picked first, from ``outcomes`` that are sorted by group."""
    picks, weights = outcomes.first_choices, rows.sorted_weights
    cases = picks.cases if rows.grouping is None else rows.grouping.order[picks.cases]
    codes = rows.cases.take(cases).classes_in(picks.slots)
    counts = picks.counts if weights is None else weigh(weights[picks.cases], picks.counts)
    return np.bincount(codes, counts, n_classes).astype(float)


def _null_loglike(spec: Spec, observed: Observations) -> float | None:
    """The null model's log-likelihood, or None where it follows from the classes' totals."""
    sample, stages = observed.sample, observed.stages
    offered = sample.expert.available(sample.x)
    if offered is None:
        return None if stages is None else null_loglike(spec.class_totals) + sample.constant
    if not spec.null_size:
        return equal_loglike(offered, sample.weights) + sample.constant
    signs = None if stages is None else stages.signs
    value = null_loglike_with_availability(offered, sample.codes, sample.weights, signs)
    return value + sample.constant


def assemble(builder: ExpertBuilder, data: FittingData, outcomes: Outcomes, **fields: Any) -> Model:
    """The model with the builder's terms. ``fields`` are those of `Spec` that no term affects."""
    terms, options, n_experts = builder.terms, builder.options, builder.n_experts
    try:
        spec, z, x = builder.build(
            data,
            factors=data.factors,
            formula=terms.formula,
            gate_formula=terms.gate_formula,
            arrays=terms.arrays,
            **fields,
        )
        spec = replace(spec, ties=read_ties(spec, n_experts, options.shared, options.fixed))
        rows = spec.with_observations(data.rows, z, x, outcomes)
        sample = rows.sample
        if sample.expert.available(sample.x) is not None or fixes_any(options.fixed):
            check_estimable(spec, sample, n_experts)
    except Undetermined as error:
        raise InputError(f"{error}{builder.hint}") from None
    spec = replace(
        spec,
        llnull=_null_loglike(spec, rows.observed),
        n_patterns=_count_patterns(sample),
        case_total=None if sample is rows.by_case else rows.by_case.row_total,
        log_constant=sample.constant,
    )
    return Model(spec, rows, n_experts).checked()


def prepare(request: Request, n_experts: Any, options: Options, response_kind: str) -> Model:
    n_experts, kind = check_count("n_experts", n_experts), KINDS[response_kind]
    options, table = replace(options, degree=check_count("degree", options.degree)), request.table
    builder = kind.builder(request, options, n_experts)
    flags = read_availability(options.available, table)
    response, rows, n_dropped = _read_cases(request, builder, kind, dict(flags.values()))
    factor, labels, outcomes = response.learn(request, rows)
    builder.check_cases(rows)
    classes = labels.levels or ()
    scale = response.scale(labels, rows) if options.ordinal else ()
    reference = _reference_code(options.reference, classes, *builder.class_words)
    _check_widths(request, rows.columns, n_experts, *builder.term_blocks(rows, len(classes)))
    factors, values, codings = _fit_covariates(request, rows)
    contrasts = {name: getattr(coding, "contrast", None) for name, coding in codings.items()}
    case_values = _case_values(request, values, rows.cases)
    gate_terms = _gate_terms(request, n_experts, rows.grouping, case_values)
    if availability := {m: name for m, (name, _) in by_code(flags, classes).items()}:
        offered = available_classes(availability, rows.columns, len(classes))
        check_chosen(availability, offered, outcomes, classes, rows.index)
    is_as_given = options.keys is None or options.keys.opt_out is None
    rows = replace(rows, table=table.snapshot(rows.columns if is_as_given else {}))
    outcomes = outcomes.take(rows.order)
    weights = options.sampling_weights if rows.sampled else options.freq_weights
    model = assemble(
        builder,
        FittingData(rows, classes, factors, contrasts, values, case_values, gate_terms),
        outcomes,
        response=factor,
        response_name=" + ".join(request.counted) or request.response.name,
        response_kind=response_kind,
        reference=reference,
        availability=availability,
        scale=scale,
        groups_name=group_names(options.groups, table),
        weights_name=weights if isinstance(weights, str) else None,
        weighted=rows.weights is not None,
        sampled=rows.sampled,
        n_rows=rows.n,
        n_dropped=n_dropped,
        n_groups=None if rows.grouping is None else len(rows.grouping.labels),
        class_totals=_class_totals(rows, outcomes, len(classes)),
    )
    warn_of_labels([labels, *factors.values()], rows.group_labels)
    for name, coding in codings.items():
        warn_of_coding(factors[name], coding, request.columns)
    if rows.weights is not None and not rows.sampled:
        warn_of_weights(rows.weights)
    return model
