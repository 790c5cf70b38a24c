"""Costs that depend on one variable of each element: polynomial, and convex piecewise linear."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.grid import Grid
from jaxopf.physics.equations import line_values, polynomial
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Term, Variable


class _SeparableCost(Term):
    """A cost of the variable named `variable`. An element that is out of service has zero coefficients."""

    _traits = LIBRARY_TRAITS
    on: str  # type: ignore[misc]
    variable: str

    @property
    def epigraph(self) -> str:
        """The name of the variable that stands for a piecewise-linear cost."""
        return f"cost of {self.variable}"

    def applies(self, elements: Element) -> bool:
        return True


class Polynomial(_SeparableCost):
    """The cost `coefficients[k] * variable**k`, summed over k."""

    coefficients: Float[Array, "element term"]

    def parts(self, grid: Grid) -> list[Term]:
        return [self] if self.coefficients.size else []

    def cost(self, element: Element) -> Array:
        return polynomial(self.coefficients, getattr(element, self.variable))


class PiecewiseLinear(_SeparableCost):
    """The cost max_k (intercept_k + slope_k * variable), in its smooth epigraph form.

    The term minimizes a new variable, and a `_CostLine` for each k keeps that variable on or above the line.

    Attributes:
        lines: The (intercept, slope) of each line.
        scale: A typical slope. The new variable is the cost divided by it, so the constraints have slopes
            near 1.
    """

    lines: Float[Array, "element line 2"]
    scale: Float[Array, ""]

    def parts(self, grid: Grid) -> list[Term]:
        n_elements, n_lines = self.lines.shape[:2]
        scaled, at = self.lines / self.scale, np.repeat(np.arange(n_elements), n_lines)
        constraints = _CostLine(self.on, self.variable, *scaled.reshape(-1, 2).T, at=at)
        return [self.replace(lines=scaled), constraints] if n_lines else []

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.epigraph: Variable()}

    def cost(self, element: Element) -> Array:
        return self.scale * getattr(element, self.epigraph)

    def _initial_values(self, elements: Element) -> dict[str, Array]:
        return {self.epigraph: jnp.max(line_values(self.lines, getattr(elements, self.variable)), axis=1)}


class _CostLine(_SeparableCost):
    """One line of a piecewise-linear cost: intercept + slope * variable <= the epigraph variable."""

    _traits = LIBRARY_TRAITS._replace(finite_limits=True)
    intercept: Float[Array, "line"]
    slope: Float[Array, "line"]

    def limits(self, element: Element) -> Array:
        value = self.intercept + self.slope * getattr(element, self.variable)
        return value - getattr(element, self.epigraph)

    def _limit_perturbation(self) -> Array:
        # A cost with few lines is padded with copies of one, and moving the copies apart would look like a
        # kink. Raising each line by its slope moves the whole curve sideways instead.
        return self.slope
