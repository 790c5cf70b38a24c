"""A DC line with an end that is an island's slack: the other end follows it, less the line's losses.

Such lines form no circle (see `bus_types`), so each power flow settles one more line of every chain of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxopf.grid import Grid
from jaxopf.physics.couplings import dc_arriving, dc_sent
from jaxopf.physics.energized import GenMask, any_at_bus, any_in_island, dc_ends
from jaxopf.physics.equations import ByGen
from jaxopf.runtime.batches import any_sample
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.bus_types import BusTypes
from jaxopf.solve.power_flow.problem import Options, Solve, failed_if
from jaxopf.sparse.rows import take

_LONGEST_CHAIN = 3  # of islands that each draw on the next. A gradient takes memory for each, used or not.


class _Round(NamedTuple):
    """`pg` is for the next power flow, and `moved` marks the ends at which it may differ from the last."""

    flow: Solution
    pg: ByGen
    moved: GenMask


def follow_dc_slacks(solve: Solve, types: BusTypes, grid: Grid, options: Options) -> Solution:
    """The power flow in which a DC line takes in what its slack end gives out, or the reverse."""
    topology, partner = grid.topology, grid.topology.dc_partner
    follows = dc_ends(topology) & take(types.slack, partner)

    def solve_again(last: _Round, first: Bool[Array, ""]) -> _Round:
        flow = solve(grid.replace(pg=last.pg), options)
        wanted = last.pg.at[topology.dc_to_gen].set(dc_arriving(grid, flow.pg))
        wanted = wanted.at[topology.dc_from_gen].set(-dc_sent(grid, flow.pg))
        changed = any_in_island(types.island, any_at_bus(topology, last.moved))
        moved = follows & (first | take(changed, topology.gen_bus[partner]))
        # A failure leaves pg as it is, so that the last power flow fails too.
        return _Round(flow, jnp.where(follows & flow.converged, wanted, last.pg), moved)

    def if_needed(last: _Round, first: Bool[Array, ""]) -> tuple[_Round, None]:
        return lax.cond(
            first | any_sample(last.moved.any()), solve_again, lambda same, _: same, last, first
        ), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, grid, options))
    rounds = jnp.arange(1 + min(topology.sizes["dc"], _LONGEST_CHAIN))
    end = lax.scan(if_needed, _Round(blank, grid.pg, follows), rounds == 0)[0]
    return failed_if(end.moved.any(), end.flow)
