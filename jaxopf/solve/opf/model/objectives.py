"""What an OPF minimizes: the generation cost, or the distance from a target. Each is a list of terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxopf.batching.rows import segment_sum
from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.physics.equations import cost_curve
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.opf.model.terms.costs import PiecewiseLinear, Polynomial
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.validation.no_opf import missing_costs

# A marginal cost is measured over at least this many p.u., so that a generator with pmin = pmax has one too.
_MIN_OUTPUT_STEP = 1e-6
_NONZERO = 1e-12  # keeps a grid in which no generator has a cost from dividing by zero
# The weight of a user's term against a distance. A price of 100 $/MWh on a 100 MVA base then has derivative
# 1.
_DISTANCE_PER_DOLLAR = 1e-4
# A typical derivative of the squared distance: that of a target which is 0.005 p.u. from a feasible point.
_L2_SCALE = 0.01


class Objective(NamedTuple):
    """An objective function.

    Attributes:
        terms: The terms whose costs it sums.
        scale: The size of a typical derivative. The solvers minimize the objective divided by this.
        per_dollar: What 1 $/h of the cost of a user's term adds to the objective.
    """

    terms: list[Term]
    scale: Float[Array, ""]
    per_dollar: float


def cost_scale(grid: Grid) -> Float[Array, ""]:
    """Return the `Objective.scale` of the generation cost."""
    scale = _typical_marginal_cost(grid)
    # Whether a traced grid lacks its costs is known only at run time, where a NaN makes the solve fail.
    for missing in missing_costs(grid):
        scale = jnp.where(missing, jnp.nan, scale)
    return scale


def generation_cost(grid: Grid, scale: Float[Array, ""], weight: ArrayLike = 1.0) -> Objective:
    """Return `weight` times the active and reactive costs of the generators in service, in $/h."""
    on = weight * models.gen_in_service(grid)
    terms: list[Term] = []
    for name, coefficients, lines in (("pg", grid.cost_p, grid.lines_p), ("qg", grid.cost_q, grid.lines_q)):
        terms.append(Polynomial("gen", name, on[:, None] * coefficients))
        terms.append(PiecewiseLinear("gen", name, on[:, None, None] * lines, scale))
    return Objective(terms, scale, 1.0)


def _typical_marginal_cost(grid: Grid) -> Float[Array, ""]:
    """Return the generators' mean marginal cost in $/h for each p.u., or 1 if none has a cost.

    It is measured over the first 1 p.u. of each generator's output, so that a huge `pmax` does not distort
    it.
    """
    low = jnp.clip(0.0, grid.pmin, grid.pmax)
    step = jnp.clip(grid.pmax - grid.pmin, _MIN_OUTPUT_STEP, 1)
    rise = jnp.abs(
        cost_curve(grid.cost_p, grid.lines_p, low + step) - cost_curve(grid.cost_p, grid.lines_p, low)
    )
    weight = models.gen_in_service(grid) * (rise > 0) * step
    typical = jnp.sum(weight * rise / step) / jnp.maximum(weight.sum(), _NONZERO)
    return lax.stop_gradient(jnp.where(typical > 0, typical, 1))


def distance(grid: Grid, target: Prediction | Solution, squared: bool) -> Objective:
    """Return the L1 distance of `pg` and `vm` from the target's, or if `squared` the squared L2 distance.

    If the target has `vm`, every bus's magnitude counts. Otherwise only buses with a generator in service
    count, and their target is the mean `vg` of those generators.
    """
    on, gen_bus = models.gen_in_service(grid), grid.topology.gen_bus
    if target.vm is None:
        count = segment_sum(on, gen_bus, grid.n_bus)
        vm, counted = segment_sum(on * target.vg, gen_bus, grid.n_bus) / jnp.maximum(count, 1), count > 0
    else:
        vm, counted = target.vm, jnp.asarray(grid.topology.bus_on)
    scale, terms = jnp.array(_L2_SCALE if squared else 1.0), list[Term]()
    for kind, name, weight, value in (("bus", "vm", counted, vm), ("gen", "pg", on, target.pg)):
        centre, one = jnp.where(weight > 0, value, 0), jnp.ones_like(value)
        if squared:  # (x - centre)^2
            coefficients = weight[:, None] * jnp.stack([centre**2, -2 * centre, one], 1)
            terms.append(Polynomial(kind, name, coefficients))
        else:  # max(x - centre, centre - x)
            line = weight[:, None] * jnp.stack([-centre, one], axis=1)
            terms.append(PiecewiseLinear(kind, name, jnp.stack([line, -line], axis=1), scale))
    return Objective(terms, scale, _DISTANCE_PER_DOLLAR)
