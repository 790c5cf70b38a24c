"""Terms that a user states with a plain function of a bus, a generator or a branch."""

from collections.abc import Callable

from jaxtyping import ArrayLike, PyTree

from jaxopf.grid import Grid
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import Limit, Term, TermTraits, Values


class FunctionTerm(Term):
    """The base of `Cost`, `Constraint` and `Total`, which differ in how they use the function's value."""

    on: str  # type: ignore[misc]
    function: Callable[..., ArrayLike]
    params: PyTree = None

    def _value(self, element: Element) -> ArrayLike:
        return self.function(element) if self.params is None else self.function(element, self.params)


class Cost(FunctionTerm):
    """Each element adds `function(element)`, or `function(element, params)`, to the objective, in $/h.

    Attributes:
        on: "bus", "gen" or "branch".
        params: A pytree of arrays. Each is a single number, or has a row for each element. The function
            receives the row of its element.
    """

    def cost(self, element: Element) -> ArrayLike:
        return self._value(element)


class Constraint(FunctionTerm):
    """The constraint `function(element) <= 0` for each element. The function may return several values.

    The arguments are those of `Cost`.
    """

    def limits(self, element: Element) -> Values:
        return self._value(element)


class Total(FunctionTerm):
    """The constraint `lower <= sum of function(element) over the elements <= upper`.

    The first arguments are those of `Cost`. A function that returns k values states k totals.
    Each limit is then one number, or k of them.
    """

    lower: Limit = None
    upper: Limit = None

    def summand(self, element: Element) -> Values:
        return self._value(element)

    def total_limits(self, grid: Grid) -> tuple[Limit, Limit]:
        return self.lower, self.upper


class Budget(Total):
    """A `Total` over the whole horizon: lower <= sum over periods of hours * sum over elements <= upper.

    The function gives a rate, such as tonnes an hour or p.u., and the limits are amounts, such as tonnes or
    p.u. hours. Its result has the horizon's `total` and `price`, and the variable `used`: the total so far.
    """

    _traits = TermTraits(cumulative_total=True)
