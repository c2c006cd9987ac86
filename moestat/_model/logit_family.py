"""Single logits with other terms than a model's, on exactly its rows. No frame is needed."""

from collections.abc import Iterable
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from moestat._formula.factor import fit_covariate
from moestat._formula.patsy_internals import Term
from moestat._formula.request import Terms, left_side, right_side, terms_of
from moestat._model.builder import FittingData, by_case_if_constant
from moestat._model.choice_spec import ChoiceSpec
from moestat._model.model import Model
from moestat._model.prepare import assemble
from moestat._model.responses import KINDS
from moestat._model.spec import Coefficient, Options

# The fields of a `Spec` that do not depend on its terms.
_UNCHANGED = (
    "response response_name response_kind reference availability scale groups_name weights_name "
    "weighted sampled n_rows n_dropped n_groups class_totals"
)


class LogitTerm(NamedTuple):
    """A term of the formula or, in a choice model, of ``by_alternative``."""

    factors: Term
    by_alternative: bool = False

    @property
    def key(self) -> tuple[frozenset[str], bool]:
        """Equal for ``a:b`` and ``b:a``."""
        return frozenset(self.factors), self.by_alternative


class LogitFamily:
    """The one-expert models whose terms are made of a model's factors and their squares.

    ``values`` has each factor's values by row, and ``case_values`` by case, for the factors that
    never vary within one.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.spec, self.rows = model, model.spec, model.rows("one_logit()")
        self.choices = self.spec if isinstance(self.spec, ChoiceSpec) else None
        self.factors = dict(self.spec.factors)
        columns, cases = self.rows.columns, self.rows.cases
        self.values = {name: f.values_in(columns, cases) for name, f in self.factors.items()}
        self.case_values = by_case_if_constant(self.values, cases)
        self._contrasts = {name: f.contrast(columns) for name, f in self.factors.items()}

    @cached_property
    def expert_terms(self) -> list[LogitTerm]:
        if self.spec.formula is None:
            return [LogitTerm(part.factors) for part in self.spec.experts.parts]
        by_alternative = terms_of(self.choices.by_alternative if self.choices else None)
        return [
            *map(LogitTerm, terms_of(self.spec.formula)),
            *(LogitTerm(term, True) for term in by_alternative if term),
        ]

    @cached_property
    def gate_terms(self) -> list[Term]:
        """The gate's terms, without its intercept. There are none if it copies the formula's."""
        if self.spec.formula is None:
            return [part.factors for part in self.spec.gate.parts if part.factors]
        return [term for term in terms_of(self.spec.gate_formula) if term]

    @cached_property
    def held(self) -> dict[Coefficient, float]:
        """The coefficients that ``fixed=`` holds at one value in every expert."""
        ties, coefficients, count = self.spec.ties, self.spec.coefficients, self.model.n_experts
        if ties is None:
            return {}
        held = {coefficients[j]: value for j, value in ties.common.items()}
        start = (count - 1) * len(self.spec.gate.names)
        for j, coefficient in enumerate(coefficients):
            first, *rest = (ties.fixed.get(start + k * len(coefficients) + j) for k in range(count))
            if first is not None and all(value == first for value in rest):
                held[coefficient] = first
        return held

    def placed(self, factors: Term) -> LogitTerm | None:
        """A term in the formula where it belongs. None if it would cancel among alternatives."""
        if self.choices is None:
            return LogitTerm(factors)
        attributes = set(factors) - self.case_values.keys()
        if not attributes:
            if self.spec.has_constants:
                return LogitTerm(factors, True)
            return None if self.spec.opt_out is None else LogitTerm(factors)
        return LogitTerm(factors, not attributes.isdisjoint(self.choices.specific.factors))

    def is_ordinal(self, factors: Term) -> bool:
        """Does a term get one slope for each step up an ordered response?

        The model's own terms stay as they are. A new one is ordinal, unless each of its variables
        is already in a term that has a coefficient for each class.
        """
        spec = self.spec
        if not spec.scale:
            return False
        known = {frozenset(part.factors): part.term in spec.ordinal for part in spec.experts.parts}

        def variables(names: Iterable[str]) -> set[str]:
            return {v for name in names for v in self.factors[name].expression.variables}

        free = variables(chain(*(term for term, ordinal in known.items() if not ordinal)))
        return known.get(frozenset(factors), not variables(factors) <= free)

    def square(self, name: str) -> str:
        """The name of the factor that is the square of a numeric one."""
        expression = self.factors[name].expression.squared()
        if (code := expression.code) not in self.factors:
            columns, cases = self.rows.columns, self.rows.cases
            factor = fit_covariate(expression, cases.without_opt_outs(columns), self.spec.nobs)[0]
            self.factors[code], self._contrasts[code] = factor, None
            self.values[code] = factor.values_in(columns, cases)
            if name in self.case_values:
                self.case_values[code] = self.values[code][..., self.rows.cases.firsts]
        return code

    def logit(self, terms: list[LogitTerm]) -> Model:
        """The logit with these terms. Dependent columns, or too many, raise an `InputError`."""
        spec = self.spec
        main = [term.factors for term in terms if not term.by_alternative]
        specific = [term.factors for term in terms if term.by_alternative]
        written = Terms(
            expert_terms=main,
            gate_terms=[()],
            alternative_terms=specific,
            formula=spec.formula and f"{left_side(spec.formula)} ~ {right_side(main)}",
            gate_formula=spec.formula and "~ 1",
            alternative_formula=f"~ {right_side([(), *specific])}" if specific else None,
            arrays=spec.arrays,
        )
        options = Options(
            fixed={coefficient.name: value for coefficient, value in self.held.items()},
            degree=spec.degree,
            keys=self.choices.keys if self.choices else None,
            ordinal=tuple(":".join(t.factors) for t in terms if self.is_ordinal(t.factors)),
        )
        factors = {name: self.factors[name] for name in chain(*main, *specific)}
        data = FittingData(
            self.rows, spec.classes, factors, self._contrasts, self.values, self.case_values, [()]
        )
        builder = KINDS[spec.response_kind].builder(written, options, 1)
        unchanged = {name: getattr(spec, name) for name in _UNCHANGED.split()}
        return assemble(builder, data, self.rows.observed.outcomes, **unchanged)
