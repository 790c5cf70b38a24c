"""Linear constraints that couple variables, and that only some grids have.

They are DC lines, dispatchable loads, capability curves and the case's own linear constraints.
`physics/couplings.py` measures how far a given operating point violates them.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.physics.models import gen_in_service
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.soft_constraints import can_vary
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, SparseSummand, Term

# A case file rounds its numbers, so a fixed pg and qg may miss their power factor by this many p.u.
_ROUNDING = 1e-6


def coupling_terms(grid: Grid, reactive: bool, user_terms: Sequence[Term]) -> list[Term]:
    """Return the terms that this grid needs. Power factors and capability curves need a `reactive` model."""
    topology = grid.topology
    terms: dict[str, Term] = {"dc": DcLines(), "linear": _linear_constraints(grid, reactive)}
    if reactive:
        at = topology.dispatchable_gen
        free = (can_vary(grid, user_terms, name)[at] for name in ("pg", "qg"))
        terms["dispatchable"] = PowerFactor(grid.q_per_p, *free, at=at)
        terms["curve"] = CapabilityCurve(grid.curve_p, grid.curve_q, grid.curve_max, at=topology.curve_gen)
    return [term for axis, term in terms.items() if topology.sizes[axis]]


class PowerFactor(Term):
    """A dispatchable load has a constant power factor: qg = q_per_p * pg.

    If neither side of the equation can vary, it would be a zero row of the Jacobian. It is then left out, and
    only checked.

    Attributes:
        p_free, q_free: Whether `pg` and `qg` can vary.
    """

    on, _traits = "gen", LIBRARY_TRAITS
    q_per_p: Float[Array, "dispatchable"]
    p_free: Bool[Array, "dispatchable"]
    q_free: Bool[Array, "dispatchable"]

    def applies(self, gen: Element) -> Array:
        return gen.on & (self.q_free | (self.p_free & (self.q_per_p != 0)))

    def _trivially_infeasible(self, gen: Element) -> Array:
        return gen.on & ~self.applies(gen) & (jnp.abs(self.equations(gen)) > _ROUNDING)

    def equations(self, gen: Element) -> Array:
        return gen.qg - self.q_per_p * gen.pg


class CapabilityCurve(Term):
    """One sloped side of a generator's capability curve: p * pg + q * qg <= upper."""

    on, _traits = "gen", LIBRARY_TRAITS
    p: Float[Array, "curve"]
    q: Float[Array, "curve"]
    upper: Float[Array, "curve"]

    def limits(self, gen: Element) -> Array:
        return self.p * gen.pg + self.q * gen.qg - self.upper


class DcLines(Term):
    """A DC line delivers the power that it takes in, less its losses: pg_to + (1 - loss1) pg_from = -loss0.

    Each line is a total over the two generators that stand for its ends. Out of service, it has no limits.
    """

    _traits = LIBRARY_TRAITS

    def total_limits(self, grid: Grid) -> tuple[Array, Array]:
        on = gen_in_service(grid)[grid.topology.dc_to_gen] > 0
        return jnp.where(on, -grid.dc_loss0, -jnp.inf), jnp.where(on, -grid.dc_loss0, jnp.inf)

    def parts(self, grid: Grid) -> list[Term]:
        ends = np.concatenate([grid.topology.dc_from_gen, grid.topology.dc_to_gen])
        weights = jnp.concatenate([1 - grid.dc_loss1, jnp.ones_like(grid.dc_loss1)])
        return [_WeightedSum("gen", {"pg": weights}, at=ends, into=np.tile(np.arange(len(ends) // 2), 2))]


class LinearConstraints(Term):
    """lower <= grid.linear @ (va, vm, pg, qg) <= upper, with a total for each row of the matrix.

    Only the nonzeros that `grid.linear_pattern` lists become part of the problem.
    """

    _traits = LIBRARY_TRAITS._replace(in_per_unit=False, total_multipliers="mu_linear")
    lower: Float[Array, "linear"]
    upper: Float[Array, "linear"]

    def total_limits(self, grid: Grid) -> tuple[Array, Array]:
        return self.lower, self.upper

    def parts(self, grid: Grid) -> list[Term]:
        listed = np.full(grid.linear.shape, grid.linear_pattern is None)
        listed.flat[np.frombuffer(grid.linear_pattern or b"", int)] = True
        parts, first = [], 0
        for on, names, count in (("bus", ("va", "vm"), grid.n_bus), ("gen", ("pg", "qg"), grid.n_gen)):
            into, at = np.nonzero(listed[:, first : first + 2 * count].reshape(-1, 2, count).any(1))
            weights = {name: grid.linear[into, first + k * count + at] for k, name in enumerate(names)}
            parts.append(_WeightedSum(on, weights, at=at, into=into))
            first += 2 * count
        # A traced matrix may have a nonzero that the pattern lacks. Ignoring it would give a wrong answer, so
        # the weights then become NaN and the solve fails.
        used = sum(jnp.count_nonzero(weight) for part in parts for weight in part.weights.values())
        one_or_nan = jnp.where(used == jnp.count_nonzero(grid.linear), 1, jnp.nan)
        return [jax.tree.map(one_or_nan.__mul__, part) for part in parts]


def _linear_constraints(grid: Grid, reactive: bool) -> LinearConstraints:
    """Return the grid's linear constraints. In a DC model, rows with `vm` or `qg` lose their limits."""
    if reactive or not grid.topology.n_linear:
        return LinearConstraints(grid.linear_min, grid.linear_max)
    _, vm, _, qg = jnp.split(grid.linear != 0, np.cumsum([grid.n_bus, grid.n_bus, grid.n_gen]), axis=1)
    out = vm.any(1) | qg.any(1)
    return LinearConstraints(
        jnp.where(out, -jnp.inf, grid.linear_min), jnp.where(out, jnp.inf, grid.linear_max)
    )


class _WeightedSum(SparseSummand):
    """Each element that is in service adds its variables to its total, each times its weight."""

    on: str  # type: ignore[misc]
    weights: dict[str, Float[Array, "element"]]

    def summand(self, element: Element) -> Array:
        products = (weight * getattr(element, name) for name, weight in self.weights.items())
        return element.on * functools.reduce(operator.add, products)
