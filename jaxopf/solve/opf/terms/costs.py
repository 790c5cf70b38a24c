"""Costs of one variable: a polynomial, and the largest of some lines."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.grid import Grid
from jaxopf.physics.costs import line_values, polynomial
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import BuiltIn, Term, Variable


class _OfVariable(BuiltIn):
    on: str  # type: ignore[misc]
    variable: str

    @property
    def epigraph(self) -> str:
        """The name of the variable that lies above all lines."""
        return f"cost of {self.variable}"

    def applies(self, elements: Element) -> bool:
        return True


class Polynomial(_OfVariable):
    """The cost `coefficients[k] * variable**k`, summed over k."""

    coefficients: Float[Array, "element term"]

    def parts(self, grid: Grid) -> list[Term]:
        return [self] if self.coefficients.size else []

    def cost(self, element: Element) -> Array:
        return polynomial(self.coefficients, getattr(element, self.variable))


class PiecewiseLinear(_OfVariable):
    """The largest of some (intercept, slope) lines, in epigraph form: a variable that none may exceed.

    That variable is in units of `scale`, so that the lines' slopes are near 1.
    """

    lines: Float[Array, "element line 2"]
    scale: Float[Array, ""]

    def parts(self, grid: Grid) -> list[Term]:
        count, lines = self.lines.shape[:2]
        scaled, at = self.lines / self.scale, np.repeat(np.arange(count), lines)
        below = CostLine(self.on, self.variable, *scaled.reshape(-1, 2).T, at=at)
        return [self.replace(lines=scaled), below] if lines else []

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.epigraph: Variable()}

    def cost(self, element: Element) -> Array:
        return self.scale * getattr(element, self.epigraph)

    def start(self, elements: Element) -> dict[str, Array]:
        return {self.epigraph: jnp.max(line_values(self.lines, getattr(elements, self.variable)), axis=1)}


class CostLine(_OfVariable):
    """One line of a piecewise-linear cost, which must not exceed the epigraph variable."""

    finite = True
    intercept: Float[Array, "line"]
    slope: Float[Array, "line"]

    def limits(self, element: Element) -> Array:
        value = self.intercept + self.slope * getattr(element, self.variable)
        return value - getattr(element, self.epigraph)
