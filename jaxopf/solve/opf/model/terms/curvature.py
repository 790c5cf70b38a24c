"""The second-order term of the Lagrangian, which `taylor_opf(curvature=True)` adds to the objective.

With it the linearized OPF is the subproblem of sequential quadratic programming: see Nocedal and Wright,
"Numerical Optimization" (2nd edition, 2006), section 18.1. The costs and the limits are not linearized, so
only the curvature of the flows and the shunts is added.
"""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.batching.rows import take
from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.solution import Solution
from jaxopf.solve.opf.model.terms.costs import Polynomial
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.network import balance_multipliers
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Term

# The fields of a Solution that hold the multipliers of the constraints in which flows appear.
PRICES = ("lmp", "lmq", "mu_sf", "mu_st")


class FlowCurvature(Term):
    """The cost d' hessian d / 2 of a branch end, where d is its (angle, vm_from, vm_to) minus `centre`."""

    on, _traits = "end", LIBRARY_TRAITS
    centre: Float[Array, "end 3"]
    hessian: Float[Array, "end 3 3"]

    def cost(self, end: Element) -> Array:
        d = [value - self.centre[:, k] for k, value in enumerate((end.angle, end.vm_from, end.vm_to))]
        pairs = itertools.combinations_with_replacement(range(3), 2)
        return jnp.asarray(sum(self.hessian[:, i, j] * d[i] * d[j] / (1 + (i == j)) for i, j in pairs))


def curvature_terms(grid: Grid, around: Solution) -> list[Term]:
    """Return the second-order terms, in $/h, at the voltages and the multipliers of the solution `around`."""
    model, point = models.exact_model(grid), models.end_voltages(grid.topology, around.vm, around.va)
    by_bus, end_bus = balance_multipliers(grid, around), models.end_buses(grid.topology)[0]

    # A flow p appears in its bus's balance and in its thermal limit, so the Lagrangian's derivative with
    # respect to it is the bus's price plus mu * p / rate. The same holds for q.
    rate = models.both_ends(jnp.where(grid.rate > 0, grid.rate, jnp.inf))
    per_flow = jnp.concatenate([jnp.asarray(around.mu_sf), jnp.asarray(around.mu_st)]) / rate
    if grid.topology.flow_limit == "current":
        per_flow /= point[1] ** 2
    by_end = [
        take(price, end_bus) + per_flow * flow for price, flow in zip(by_bus, model.flow(*point), strict=True)
    ]

    def hessian(power: Callable[..., models.Pair], prices: list[Array], at: tuple[Array, ...]) -> Array:
        """Return each element's Hessian of prices . power(x) at the point `at`."""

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
