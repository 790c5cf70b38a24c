"""Terms from a plain function of a bus, a generator or a branch."""

from collections.abc import Callable

from jaxtyping import ArrayLike, PyTree

from jaxopf.grid import Grid
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import Limit, Term, Values


class FunctionTerm(Term):
    """A term that states one thing, by a function."""

    on: str  # type: ignore[misc]
    function: Callable[..., ArrayLike]
    params: PyTree = None

    def _value(self, element: Element) -> ArrayLike:
        return self.function(element) if self.params is None else self.function(element, self.params)


class Cost(FunctionTerm):
    """Each element adds `function(element)`, or `function(element, params)`, to the objective, in $/h.

    Attributes:
        on: "bus", "gen" or "branch".
        params: A pytree. Each array is a single number or has a row for each element, which gets its own.
    """

    def cost(self, element: Element) -> ArrayLike:
        return self._value(element)


class Constraint(FunctionTerm):
    """`function <= 0` for each element, with the arguments of `Cost`. It may return several values."""

    def limits(self, element: Element) -> Values:
        return self._value(element)


class Total(FunctionTerm):
    """`lower <= function, summed over the elements <= upper`, with the first arguments of `Cost`.

    A function that returns k values states k totals. Each limit is then one number, or k of them.
    """

    lower: Limit = None
    upper: Limit = None

    def summand(self, element: Element) -> Values:
        return self._value(element)

    def total_limits(self, grid: Grid) -> tuple[Limit, Limit]:
        return self.lower, self.upper
