"""The linear constraints of a grid that tie variables together, in per unit and radians.

They are DC lines, fixed power factors, capability curves and the case's own linear constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.grid import Grid
from jaxopf.physics.energized import Energized
from jaxopf.physics.equations import ByBus, ByGen
from jaxopf.sparse.rows import take


class Couplings(NamedTuple):
    """Each constraint at a point. One whose generator is dead is zero.

    Attributes:
        dc: What a DC line gives out, less what arrives. It must be zero.
        dispatchable: qg - q_per_p * pg. It must be zero.
        curve: How far a generator is beyond a side of its capability curve. It must not be above zero.
        linear: The sums that must lie between `linear_min` and `linear_max`.
    """

    dc: Float[Array, "dc"]
    dispatchable: Float[Array, "dispatchable"]
    curve: Float[Array, "curve"]
    linear: Float[Array, "linear"]


def couplings(grid: Grid, live: Energized, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> Couplings:
    """The constraints at this point. In a linear one, what is dead counts as zero."""
    topology, on = grid.topology, live.gen
    to, load, side = topology.dc_to_gen, topology.dispatchable_gen, topology.curve_gen
    beyond = grid.curve_p * take(pg, side) + grid.curve_q * take(qg, side) - grid.curve_max
    variables = jnp.concatenate([live.bus * va, live.bus * vm, on * pg, on * qg])
    return Couplings(
        dc=take(on, to) * (take(pg, to) - dc_arriving(grid, pg)),
        dispatchable=take(on, load) * (take(qg, load) - dispatchable_q(grid, pg)),
        curve=jnp.where(take(on, side), beyond, 0),
        linear=jnp.matmul(grid.linear, variables, precision="highest"),
    )


def dc_arriving(grid: Grid, pg: ByGen) -> Float[Array, "dc"]:
    """What each DC line takes in at its from end, less its losses."""
    sent = -take(pg, grid.topology.dc_from_gen)
    return sent - grid.dc_loss0 - grid.dc_loss1 * sent


def dc_sent(grid: Grid, pg: ByGen) -> Float[Array, "dc"]:
    """What each DC line must take in to give out its to end's `pg`: the inverse of `dc_arriving`."""
    return (take(pg, grid.topology.dc_to_gen) + grid.dc_loss0) / (1 - grid.dc_loss1)


def dispatchable_q(grid: Grid, pg: ByGen) -> Float[Array, "dispatchable"]:
    """The reactive power that follows from each fixed power factor."""
    return grid.q_per_p * take(pg, grid.topology.dispatchable_gen)


def reactive_range(grid: Grid, pg: ByGen) -> tuple[ByGen, ByGen]:
    """(qmin, qmax), narrowed by the capability curves at this active power."""
    side, slope = grid.topology.curve_gen, grid.curve_q
    if not len(side):
        return grid.qmin, grid.qmax
    present = jnp.isfinite(grid.curve_max) & (slope != 0)
    room = jnp.where(present, grid.curve_max, 0) - grid.curve_p * take(pg, side)
    edge = room / jnp.where(present, slope, 1)
    lower = jax.ops.segment_max(jnp.where(present & (slope < 0), edge, -jnp.inf), side, grid.n_gen)
    upper = jax.ops.segment_min(jnp.where(present & (slope > 0), edge, jnp.inf), side, grid.n_gen)
    return jnp.maximum(grid.qmin, lower), jnp.minimum(grid.qmax, upper)
