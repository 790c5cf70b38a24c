"""The linear constraints of a grid that couple several variables, in per unit and radians.

There are four kinds: the losses of DC lines, the fixed power factors of dispatchable loads, the sloped sides
of generators' PQ capability curves, and the case's own linear constraints (MATPOWER's l <= A x <= u).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxopf.batching.rows import take
from jaxopf.grid import Grid
from jaxopf.physics.energized import Energized
from jaxopf.physics.equations import ByBus, ByGen


class Couplings(NamedTuple):
    """The value of each coupling constraint at an operating point. It is zero for a dead generator.

    Attributes:
        dc: The power that each DC line injects at its to end, minus `dc_arriving`. It must be zero.
        dispatchable: qg - q_per_p * pg for each dispatchable load. It must be zero.
        curve: curve_p * pg + curve_q * qg - curve_max for each side of a capability curve. It must not be
            above zero.
        linear: `grid.linear` @ (va, vm, pg, qg). It must lie between `linear_min` and `linear_max`.
    """

    dc: Float[Array, "dc"]
    dispatchable: Float[Array, "dispatchable"]
    curve: Float[Array, "curve"]
    linear: Float[Array, "linear"]


def couplings(grid: Grid, live: Energized, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> Couplings:
    """Evaluate the coupling constraints at an operating point.

    In the linear constraints, the variables of dead buses and generators count as zero.
    """
    topology, on = grid.topology, live.gen
    to_gen, load_gen, curve_gen = topology.dc_to_gen, topology.dispatchable_gen, topology.curve_gen
    beyond = grid.curve_p * take(pg, curve_gen) + grid.curve_q * take(qg, curve_gen) - grid.curve_max
    variables = jnp.concatenate([live.bus * va, live.bus * vm, on * pg, on * qg])
    return Couplings(
        dc=take(on, to_gen) * (take(pg, to_gen) - dc_arriving(grid, pg)),
        dispatchable=take(on, load_gen) * (take(qg, load_gen) - dispatchable_q(grid, pg)),
        curve=jnp.where(take(on, curve_gen), beyond, 0),
        linear=jnp.matmul(grid.linear, variables, precision="highest"),
    )


def leading_variables(grid: Grid, live: Energized) -> tuple[Int[Array, "linear"], Float[Array, "linear"]]:
    """Return each linear constraint's energized variable with the largest coefficient, and that one's size.

    Divided by that size, the constraint is in p.u. or radians, whatever its own units. Where no energized
    variable takes part, the others count, and a row of zeros has the size 1.
    """
    sizes = jnp.abs(grid.linear)
    of_live = sizes * jnp.concatenate([live.bus, live.bus, live.gen, live.gen])
    has_live = of_live.max(1) > 0
    size = jnp.where(has_live, of_live.max(1), sizes.max(1))
    return jnp.where(has_live, of_live.argmax(1), sizes.argmax(1)), jnp.where(size > 0, size, 1)


def dc_arriving(grid: Grid, pg: ByGen) -> Float[Array, "dc"]:
    """Return the power that arrives at each DC line's to end: sent - dc_loss0 - dc_loss1 * sent.

    The line's from end is a generator that consumes, so the power sent is minus that generator's `pg`.
    """
    sent = -take(pg, grid.topology.dc_from_gen)
    return sent - grid.dc_loss0 - grid.dc_loss1 * sent


def dc_sent(grid: Grid, pg: ByGen) -> Float[Array, "dc"]:
    """Return the power that each DC line must draw at its from end to deliver the `pg` of its to end.

    This is the inverse of `dc_arriving`.
    """
    return (take(pg, grid.topology.dc_to_gen) + grid.dc_loss0) / (1 - grid.dc_loss1)


def dispatchable_q(grid: Grid, pg: ByGen) -> Float[Array, "dispatchable"]:
    """Return each dispatchable load's reactive power, q_per_p * pg, which keeps its power factor fixed."""
    return grid.q_per_p * take(pg, grid.topology.dispatchable_gen)


def reactive_range(grid: Grid, pg: ByGen) -> tuple[ByGen, ByGen]:
    """Return each generator's (qmin, qmax), narrowed by its capability curve at the active power `pg`."""
    curve_gen, curve_q = grid.topology.curve_gen, grid.curve_q
    if not len(curve_gen):
        return grid.qmin, grid.qmax
    # Each side bounds curve_q * qg by `room`, and so qg from above if curve_q is positive, else from below.
    present = jnp.isfinite(grid.curve_max) & (curve_q != 0)
    room = jnp.where(present, grid.curve_max, 0) - grid.curve_p * take(pg, curve_gen)
    q_bound = room / jnp.where(present, curve_q, 1)
    lower = jax.ops.segment_max(jnp.where(present & (curve_q < 0), q_bound, -jnp.inf), curve_gen, grid.n_gen)
    upper = jax.ops.segment_min(jnp.where(present & (curve_q > 0), q_bound, jnp.inf), curve_gen, grid.n_gen)
    return jnp.maximum(grid.qmin, lower), jnp.minimum(grid.qmax, upper)
