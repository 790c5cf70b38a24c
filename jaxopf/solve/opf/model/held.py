"""Which set-points a contingency leaves as they are in the base case, and who takes up its imbalance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Grid
from jaxopf.physics.energized import GenMask, dc_ends, energized, supply
from jaxopf.solve.power_flow.bus_types import BusTypes, Rules, assign_bus_types


class Held(NamedTuple):
    """What a preventive dispatch holds.

    Attributes:
        pg, vm: The generators that keep their output, and those whose bus keeps its voltage.
        share: Each generator's share of an imbalance, which adds to its output. None leaves it to the slack.
    """

    pg: GenMask
    vm: GenMask
    share: Float[Array, "gen"] | None


def in_both(base: Grid, after: Grid) -> GenMask:
    """Mark the generators whose output is a set-point both before and after a contingency.

    The power that a DC line delivers is none, since it follows from the power that the line takes in.
    """
    delivers = np.isin(np.arange(base.n_gen), base.topology.dc_to_gen)
    return energized(base).gen & energized(after).gen & ~delivers


def held_preventively(base: Grid, after: Grid, participation: Float[Array, "gen"] | None) -> Held:
    """Return what stays after a contingency. The slacks and regulated buses are those of `power_flow_at`."""
    topology, on = base.topology, in_both(base, after)
    before, types = (
        assign_bus_types(grid, supply(grid), Rules(as_in_opf=True))
        for grid in lax.stop_gradient((base, after))
    )
    slack, share = types.slack, None
    if participation is not None:
        share, relieved = _shares(after, types, jnp.where(on & ~dc_ends(topology), participation, 0))
        slack &= ~relieved
    # A cut-off island without load has its bus types too, although it is dead.
    live = energized(base).bus & energized(after).bus
    regulated = take(live & before.regulated & types.regulated, topology.gen_bus)
    return Held(on & ~slack & ~take(slack, topology.dc_partner), regulated, share)


def _shares(grid: Grid, types: BusTypes, participation: Array) -> tuple[Array, Bool[Array, "gen"]]:
    """Return each generator's share of an imbalance, and the slacks that this relieves of it.

    A connected component has one imbalance. If a contingency splits it, only the island with the most
    participation shares, and the others leave theirs to their slacks.
    """
    topology = grid.topology
    island, component = take(types.island, topology.gen_bus), topology.island[topology.gen_bus]

    def largest_in_component(values: Array) -> Array:
        return take(jax.ops.segment_max(values, component, topology.island.max() + 1), component)

    total = jnp.where(types.live, take(segment_sum(participation, island, grid.n_bus), island), 0)
    leads = (total > 0) & (total == largest_in_component(lax.stop_gradient(total)))
    shares = leads & (island == largest_in_component(jnp.where(leads, island, -1)))
    # An island is named by its first reference bus. Any other keeps its fixed angle, and so its slack.
    relieved = shares & (topology.gen_bus == island)
    return jnp.where(shares, participation / jnp.where(shares, total, 1), 0), relieved
