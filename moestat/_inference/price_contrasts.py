"""From the names of a price and of attributes to the contrasts whose ratios are worth money.

A variable is valued through all its terms. A *plain* one has a single term of its own, whose
coefficients are already its slope or its changes from a base level, and so needs no rows.
A term that is named as such is valued by its coefficients, with a caution if it is not plain.
"""

import re
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from moestat._data.columns import unique_names
from moestat._fitting.fit import Fit
from moestat._inference.effects.marginal_utility import Change, Utility, price_in_levels
from moestat._inference.effects.regressors import check_not_of_opt_out, check_variable
from moestat._model.restrictions import named
from moestat._utils.errors import InputError, listing, suggestion
from moestat._utils.typing import Array

Labels = tuple[Any, ...]  # one class, or none for all, as in `Coefficient.labels`
_QUOTED = re.compile(r"""Q\((["'])[^"']*\1\)""")


class Quantity(NamedTuple):
    """A price or an attribute. ``contrast`` averages over the rows of the class that it is given.

    ``places`` are the coefficients that it reads. ``change`` is what `Utility.by_case` takes, or
    None for a single coefficient, which is the same in every case.
    """

    name: str
    labels: Labels
    places: frozenset[int]
    contrast: Callable[[Labels], Array]
    change: Change | None = None


class Contrasts:
    """Reads names for one fit and one point. ``averaged`` tells whether any needed the rows.

    Those are the fitting rows, unless the ``utility`` of other cases is given.
    """

    def __init__(
        self, fit: Fit, at: str, given: dict[str, Any], utility: Utility | None = None
    ) -> None:
        self._of_new_cases = utility
        self._fit, self._spec, self._point = fit, fit.spec, (at, given)
        self._names = unique_names(coefficient.name for coefficient in fit.spec.coefficients)
        self._parts = {p.term: p for design in fit.spec.expert_designs for p in design.parts}
        factors = fit.spec.factors
        self._variables = [
            list(
                dict.fromkeys(
                    v for f in self._parts[c.term].factors for v in factors[f].expression.variables
                )
            )
            for c in fit.spec.coefficients
        ]
        self._cautions: list[str] = []
        self.averaged = False
        if fit.model.data is None:
            for name in given:
                check_variable(fit.spec, (self.find_variable(name) or [name])[0])
        elif given:
            self._utility  # noqa: B018  A point that cannot be taken is refused at once.

    @cached_property
    def _utility(self) -> Utility:
        return self._of_new_cases or Utility.at_point(self._fit, *self._point)

    @property
    def cautions(self) -> list[str]:
        return list(
            dict.fromkeys(self._cautions + (self._utility.cautions if self.averaged else []))
        )

    def find_variable(self, name: Any) -> tuple[str, Labels] | None:
        """The variable and class that ``price`` or ``car.price`` names."""
        text, known = str(name), {v for names in self._variables for v in names}
        for labels in [(), *((label,) for label in self._spec.classes)]:
            prefix = f"{labels[0]}." if labels else ""
            if text.startswith(prefix) and text.removeprefix(prefix) in known:
                return text.removeprefix(prefix), labels
        return None if text == (own := text.removeprefix("shared.")) else self.find_variable(own)

    def _places(self, variable: str, labels: Labels = ()) -> list[int]:
        """The coefficients through which it acts: for a variable of the case, its own terms'."""
        every = self._spec.coefficients
        found = [j for j, names in enumerate(self._variables) if variable in names]
        own = [j for j in found if every[j].term in self._spec.case_designs[0].terms]
        allowed = [labels] if labels == (self._spec.opt_out,) else [(), labels]
        return [j for j in own or found if not labels or every[j].labels in allowed]

    def _has_levels(self, j: int) -> bool:
        return any(c is not None for c in self._parts[self._spec.coefficients[j].term].contrasts)

    def _is_plain(self, variable: str) -> bool:
        own = [self._spec.coefficients[j] for j in self._places(variable)]
        part = self._parts[own[0].term]
        kinds = {(coefficient.term, bool(coefficient.labels)) for coefficient in own}
        if len(kinds) > 1 or len(part.factors) > 1 or len({c.column for c in own}) > part.width:
            return False
        expression, coding = self._spec.factors[part.factors[0]].expression, part.contrasts[0]
        if coding is None:
            return expression.is_bare or bool(_QUOTED.fullmatch(expression.code))
        indicators = np.isin(coding, [0, 1]).all() and (coding.sum(axis=0) == 1).all()
        return bool(indicators) and len(expression.variables) == 1

    def _is_valued(self, variable: str) -> bool:
        """Is it an attribute, or a variable of the case with terms of its own?"""
        rows, first = self._fit.model.data, self._spec.coefficients[self._places(variable)[0]]
        if variable == self._spec.label_column:
            return False
        if rows is not None and self._spec.opt_out is not None:
            # A term that is the same for all other alternatives still sets them against it.
            for names in (self._variables[j] for j in self._places(variable)):
                if not any(rows.cases.varies(rows.columns[name]) for name in names):
                    return True
        has_own_terms = bool(first.labels) or first.term in self._spec.ordinal
        return has_own_terms or rows is None or rows.cases.varies(rows.columns[variable])

    def _coefficient(self, j: int) -> Quantity:
        contrast = 1.0 * (np.arange(len(self._names)) == j)
        labels = self._spec.coefficients[j].labels
        return Quantity(self._names[j], labels, frozenset([j]), lambda _: contrast)

    def _averaged(self, name: str, labels: Labels, places: list[int], change: Change) -> Quantity:
        self.averaged = True
        name = f"{labels[0]}.{name}" if labels else name
        contrast = cache(partial(self._utility.mean, change))
        return Quantity(name, labels, frozenset(places), contrast, change)

    def _term(self, name: Any) -> list[int]:
        if not (found := named(str(name).removeprefix("shared."), self._spec.coefficients)):
            check_not_of_opt_out(self._spec, str(name))
            known = list(
                dict.fromkeys([*self._names, *(v for names in self._variables for v in names)])
            )
            raise InputError(
                f"{name!r} is not a term, a variable or a coefficient of the experts."
                f"{suggestion(name, known)} Their coefficients are {listing(self._names, 12)}."
            )
        return found

    def _term_instead(self, name: Any, error: InputError) -> list[int]:
        """Where a variable has no slope to be had, a term of the same name stands in for it."""
        if not named(str(name).removeprefix("shared."), self._spec.coefficients):
            raise error
        self._cautions.append(str(error))
        return self._term(name)

    def _as_terms(self, places: list[int]) -> list[Quantity]:
        odd = [j for j in places if not all(map(self._is_plain, self._variables[j]))]
        if odd:
            variables = dict.fromkeys(v for j in odd for v in self._variables[j])
            self._cautions.append(
                f"The figures for {listing(self._names[j] for j in odd)} value one unit of that "
                "column with all other columns held still, and not one unit of a variable. For "
                f"that, name the variable ({listing(variables)}) in a fit that has its rows."
            )
        return [self._coefficient(j) for j in places]

    def price(self, name: Any) -> Quantity:
        if not (found := self.find_variable(name)):
            return self._price_as_term(name, self._term(name))
        variable, labels = found
        if not (places := self._places(variable, labels)):
            return self._price_as_term(name, self._term(name))
        if len(places) == 1 and self._is_plain(variable) and not self._has_levels(places[0]):
            return self._coefficient(places[0])
        classes = {self._spec.coefficients[j].labels for j in places} - {()}
        if not labels and classes and not self._spec.attribute_designs:
            if len(classes) > 1:
                raise self._several(name, f"{self._spec.free_classes[0]}.{variable}")
            (own,) = classes
            return self.price(f"{own[0]}.{variable}")
        try:
            change = self._utility.per_unit_of_price(variable)
        except InputError as error:
            return self._price_as_term(name, self._term_instead(name, error))
        if not self._is_valued(variable):
            raise self._not_valued(variable)
        return self._averaged(variable, labels, places, change)

    def _several(self, name: Any, example: str) -> InputError:
        return InputError(
            f"{name!r} has a coefficient for each class or alternative. Name the one that is the "
            f"price, as in {example!r}."
        )

    def _not_valued(self, variable: str) -> InputError:
        terms = dict.fromkeys(self._spec.coefficients[j].term for j in self._places(variable))
        return InputError(
            f"{variable!r} is not an attribute: it only changes what others are worth, in "
            f"{listing(terms)}. Value those at one value of it, with at={{{variable!r}: ...}}."
        )

    def _price_as_term(self, name: Any, places: list[int]) -> Quantity:
        every, place = self._spec.coefficients, places[0]
        variables = self._variables[place]
        if len({every[j].column for j in places}) > 1:
            if self._has_levels(place) and len(variables) == 1:
                raise price_in_levels(str(name))
            raise InputError(
                f"{name!r} has several columns, so no one coefficient is its slope. Name the "
                f"variable that is the price ({listing(variables)}), in a fit that has its rows."
            )
        if places[1:]:
            raise self._several(name, self._names[place])
        if self._has_levels(place) or not all(map(self._is_plain, variables)):
            self._cautions.append(
                f"These ratios divide by the coefficient of {self._names[place]!r} alone, so they "
                "are in units of that column, and may not be money. For money, name a numeric "
                f"variable as the price ({listing(variables)}), in a fit that has its rows."
            )
        return self._coefficient(place)

    def _through_terms(self, name: str, labels: Labels) -> list[Quantity]:
        """A row for the slope or for each level, and for each class if the classes differ."""
        spec, places = self._spec, self._places(name, labels)
        if self._is_plain(name):
            return [self._coefficient(j) for j in places]
        utility = self._utility
        variable = utility.variable(name)
        if variable.has_slope:
            changes = {name: utility.slope(variable)}
        else:
            base, *others = variable.levels()
            changes = {
                f"{name}[T.{label}]": utility.step(variable, base.value, value)
                for label, value in others
            }
        own = list(dict.fromkeys(spec.coefficients[j].labels for j in places))
        if any(spec.label_column in self._variables[j] for j in places) or (any(own) and () in own):
            own = [(label,) for label in spec.classes]
        found = [
            self._averaged(text, of_class, self._places(name, of_class), change)
            for of_class in ([labels] if labels else own)
            for text, change in changes.items()
        ]
        # An alternative whose utility does not hold the variable gets no row.
        return [quantity for quantity in found if quantity.contrast(quantity.labels).any()] or found

    def _attribute(self, name: Any) -> list[Quantity]:
        found = self.find_variable(name)
        if not found or not self._places(*found):
            return self._as_terms(self._term(name))
        try:
            if not self._is_plain(found[0]) and not self._is_valued(found[0]):
                raise self._not_valued(found[0])
            return self._through_terms(*found)
        except InputError as error:
            return self._as_terms(self._term_instead(name, error))

    def _every_attribute(self, price: Quantity) -> list[Quantity]:
        """Each variable but the price, then the coefficients that those leave, in their order."""
        variable = self.find_variable(price.name)
        prices = variable[:1] if variable else self._variables[min(price.places)]
        found, taken = [], {j for v in prices for j in self._places(v) if not self._is_plain(v)}
        for name in dict.fromkeys(v for names in self._variables for v in names):
            if name not in prices and not self._is_plain(name) and self._is_valued(name):
                try:
                    found += self._through_terms(name, ())
                except InputError as error:
                    self._cautions.append(str(error))
        taken |= price.places.union(*(quantity.places for quantity in found))
        rest = [
            j
            for j, coefficient in enumerate(self._spec.coefficients)
            if j not in price.places
            and (not price.labels or coefficient.labels in ((), price.labels))
        ]
        left = [j for j in rest if j not in taken]
        found = [
            quantity
            for quantity in found
            if not price.labels or quantity.labels in ((), price.labels)
        ]
        found += self._as_terms(left)
        return sorted(found, key=lambda quantity: min(quantity.places, default=0))

    def _per_step(self, quantities: list[Quantity], required: bool) -> list[Quantity]:
        """In an ordinal model, keep the ordinal slopes: only their ratios hold for every class."""
        if not self._spec.ordinal:
            return quantities
        every = self._spec.coefficients
        others = [
            quantity for quantity in quantities if any(every[j].labels for j in quantity.places)
        ]
        if others and required:
            raise InputError(
                f"{others[0].name!r} has a coefficient for each class. With an ordered response, "
                "the price and what it values must be ordinal terms: "
                f"{listing(self._spec.ordinal)}."
            )
        return [quantity for quantity in quantities if quantity not in others]

    def ratios(self, price: Any, variables: Any) -> tuple[list[str], Array, Array]:
        """The attributes' names, and the (attributes, coefficients) numerators and divisors.

        Both parts of a ratio are averaged over the same rows, unless they name different classes.
        """
        (cost,) = self._per_step([self.price(price)], required=True)
        if variables is None:
            found = self._every_attribute(cost)
        else:
            asked = variables if pd.api.types.is_list_like(variables) else [variables]
            found = [quantity for name in asked for quantity in self._attribute(name)]
        found = self._per_step(found, required=variables is not None)
        wanted = {quantity.name: quantity for quantity in found if quantity.name != cost.name}
        if not wanted:
            raise InputError(f"There is no coefficient besides {price!r} to put a price on.")
        every = self._spec.coefficients
        shifts = any(
            (every[j].labels or self._spec.opt_out is not None)
            and not all(map(self._is_plain, self._variables[j]))
            for j in cost.places
        )
        constants = [
            n for n, quantity in wanted.items() if not self._variables[min(quantity.places)]
        ]
        if shifts and constants:
            self._cautions.append(
                f"The figures for {listing(constants)} depend on where the price's terms are 0, "
                "which centring or a transformation moves."
            )
        tops = [quantity.contrast(quantity.labels or cost.labels) for quantity in wanted.values()]
        # The opt-out has no price, so it is valued by that of the other alternatives.
        payers = [() if q.labels == (self._spec.opt_out,) else q.labels for q in wanted.values()]
        bottoms = [cost.contrast(cost.labels or labels) for labels in payers]
        return list(wanted), np.array(tops), np.array(bottoms)
