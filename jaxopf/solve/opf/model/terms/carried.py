"""The terms that assembly adds to carry a value from one period to the next, on behalf of a user's term."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxopf.solve.opf.model.terms.elements import PREVIOUS, Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Limit, Term, Variable

_IN_USER_UNITS = LIBRARY_TRAITS._replace(in_per_unit=False, variable_role="user")
_NEAR_ONE = ("vm", "vm_from", "vm_to", "tap")


class PreviousValue(Term):
    """A copy of the variable `name` as it was in the period before, which is read as `element.previous.name`.

    In the first period it equals the variable itself. It is `needed` where the term that reads it applies.
    """

    _traits = LIBRARY_TRAITS
    name: str
    needed: Bool[Array, "element"]

    def applies(self, elements: Element) -> Array:
        return self.needed

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {PREVIOUS + self.name: Variable(start=float(self.name in _NEAR_ONE))}

    def _initial_values(self, elements: Element) -> dict[str, Array]:
        return {PREVIOUS + self.name: self._link_passed(elements)}

    def _link_received(self, element: Element) -> Array:
        return getattr(element.previous, self.name) - element.is_first * self._link_passed(element)

    def _link_passed(self, element: Element) -> Array:
        return getattr(element, self.name)


class PreviousUserValue(PreviousValue):
    """The same for a variable in a user's units."""

    _traits = _IN_USER_UNITS


class RunningTotal(Term):
    """The variable `used`: the total `name` times the hours, summed so far. Its limits hold at the end."""

    on, _traits = "total", _IN_USER_UNITS
    name: str
    lower: Limit
    upper: Limit

    def variables(self, total: Element) -> dict[str, Variable]:
        lower, upper = (
            None if limit is None else jnp.where(total.is_last, limit, none)
            for limit, none in ((self.lower, -jnp.inf), (self.upper, jnp.inf))
        )
        return {"used": Variable(lower, upper)}

    def _link_received(self, total: Element) -> Array:
        return total.used - total.hours * getattr(total, self.name)

    def _link_passed(self, total: Element) -> Array:
        return total.used
