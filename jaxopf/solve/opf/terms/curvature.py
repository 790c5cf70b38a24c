"""The second-order term of the Lagrangian, which a linearized OPF lacks.

With it the model is the subproblem of sequential quadratic programming: see Nocedal and Wright, "Numerical
Optimization" (2nd edition, 2006), section 18.1. The costs and the limits keep their own curvature in that
model, so only that of the flows and the shunts is added.
"""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.solution import Solution
from jaxopf.solve.opf.terms.costs import Polynomial
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import BuiltIn, Term
from jaxopf.sparse.rows import take

PRICES = ("lmp", "lmq", "mu_sf", "mu_st")  # the multipliers that weigh the flows


class FlowCurvature(BuiltIn):
    """Half of d' hessian d, where d is how far an end's (angle, own, far) lie from the `centre`."""

    on = "end"
    centre: Float[Array, "end 3"]
    hessian: Float[Array, "end 3 3"]

    def cost(self, end: Element) -> Array:
        d = [value - self.centre[:, k] for k, value in enumerate((end.angle, end.own, end.far))]
        pairs = itertools.combinations_with_replacement(range(3), 2)
        return jnp.asarray(sum(self.hessian[:, i, j] * d[i] * d[j] / (1 + (i == j)) for i, j in pairs))


def balance_multipliers(grid: Grid, solution: Solution) -> list[Array]:
    """The multipliers of the active and the reactive balances, in $/h for each p.u.

    `lmp` prices a unit of `pd`, and a load that depends on voltage draws more or less than that unit.
    """
    prices = [grid.base_mva * jnp.asarray(price) for price in (solution.lmp, solution.lmq)]
    drawn = models.load_factors(grid, solution.vm)
    return [price / jnp.where(factor == 0, 1, factor) for price, factor in zip(prices, drawn, strict=True)]


def curvature_terms(grid: Grid, around: Solution) -> list[Term]:
    """The costs, in $/h, about the voltages of `around` and at its `PRICES`."""
    model, point = models.exact_model(grid), models.end_voltages(grid.topology, around.vm, around.va)
    by_bus, own = balance_multipliers(grid, around), models.end_buses(grid.topology)[0]

    # A flow costs its bus's price, and its rating's multiplier for the part of it that adds to the loading.
    rate = models.both_ends(jnp.where(grid.rate > 0, grid.rate, jnp.inf))
    per_flow = jnp.concatenate([jnp.asarray(around.mu_sf), jnp.asarray(around.mu_st)]) / rate
    if grid.topology.flow_limit == "current":
        per_flow /= point[1] ** 2
    by_end = [
        take(price, own) + per_flow * flow for price, flow in zip(by_bus, model.flow(*point), strict=True)
    ]

    def hessian(power: Callable[..., models.Pair], prices: list[Array], at: tuple[Array, ...]) -> Array:
        def priced(*x: Array) -> Array:
            p, q = power(*x)
            return prices[0] * p + prices[1] * q

        rows = models.partials(lambda *x: jnp.stack(models.partials(priced, x)[1], 1), at)[1]
        return jnp.stack(rows, 1)

    vm, half = around.vm, hessian(model.shunt, by_bus, (around.vm,))[:, 0] / 2
    return [
        FlowCurvature(jnp.stack(point, 1), hessian(model.flow, by_end, point)),
        Polynomial("bus", "vm", half * jnp.stack([vm * vm, -2 * vm, jnp.ones_like(vm)], 1)),
    ]
