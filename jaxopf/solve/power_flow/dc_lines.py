"""A DC line with an end that is an island's slack: the other end follows it, less the line's losses.

Such lines form no circle (see `bus_types`). So each power flow settles one more line of every chain of them,
and a derivative's linear equations are solved the same way.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxopf.grid import Grid
from jaxopf.physics.couplings import dc_arriving, dc_sent
from jaxopf.physics.energized import dc_ends
from jaxopf.physics.equations import ByGen
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.bus_types import BusTypes
from jaxopf.solve.power_flow.problem import Options, Solve
from jaxopf.sparse.rows import take

Map = Callable[[ByGen], ByGen]


def follow_dc_slacks(solve: Solve, types: BusTypes, grid: Grid, options: Options) -> Solution:
    """The power flow in which no DC line gives out more or less than it takes in because it is a slack."""
    topology = grid.topology
    follows = dc_ends(topology) & take(types.slack, topology.dc_partner)

    def error(pg: ByGen) -> ByGen:
        flow = solve(grid.replace(pg=jnp.where(follows, pg, grid.pg)), options)
        wanted = grid.pg.at[topology.dc_to_gen].set(dc_arriving(grid, flow.pg))
        wanted = wanted.at[topology.dc_from_gen].set(-dc_sent(grid, flow.pg))
        # A failure leaves pg as it is, so that the last power flow fails too.
        return jnp.where(follows & ~flow.converged, 0, pg - jnp.where(follows, wanted, grid.pg))

    def settle(function: Map, start: ByGen) -> ByGen:
        """The root of a function that is the identity, but for each line's effect on those before it."""

        def step(carry: tuple[ByGen, Int[Array, ""]]) -> tuple[ByGen, Int[Array, ""]]:
            return carry[0] - function(carry[0]), carry[1] - 1

        return lax.while_loop(lambda carry: carry[1] > 0, step, (start, follows.sum()))[0]

    def invert(linear: Map, b: ByGen) -> ByGen:
        return settle(lambda x: linear(x) - b, b)

    def settled() -> ByGen:
        return lax.custom_root(
            error, grid.pg, settle, lambda f, b: lax.custom_linear_solve(f, b, invert, invert)
        )

    return solve(grid.replace(pg=lax.cond(follows.any(), settled, lambda: grid.pg)), options)
