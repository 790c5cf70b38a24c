"""What is energized: the one definition, worked out at run time from the in-service masks.

An island is a set of in-service buses that in-service AC branches join. It is energized if it has a source,
and either has load or is not cut off from its reference. docs/solvers.md defines each of those terms.

`supply` is the part that does not depend on the loads. Samples that differ only in load or dispatch share
it under `vmap`, so it is computed once for all of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.physics.islands import least_in_island
from jaxopf.physics.models import branch_in_service, gen_in_service
from jaxopf.runtime.batches import any_sample
from jaxopf.sparse.rows import take

BusMask = Bool[Array, "bus"]
GenMask = Bool[Array, "gen"]
Islands = Int[Array, "bus"]

_CUT_OFF, _MAIN = 1, 2  # kinds of source. An island is of the highest kind among its own.


class Energized(NamedTuple):
    """What carries voltage in one scenario. Everything else is dead.

    Attributes:
        bus: The buses of the energized islands.
        gen, branch: Those in service on energized buses. A DC line's two generators need both ends energized.
        island: For each bus, dead or not, the lowest row among the buses of its island.
    """

    bus: BusMask
    gen: GenMask
    branch: Bool[Array, "branch"]
    island: Islands


class Supply(NamedTuple):
    """What the masks decide without the loads.

    Attributes:
        island: As in `Energized`.
        supplied: The bus's island has a source.
        cut_off: The bus's island has a source but is cut off from its reference, so it is dead unless it
            has load.
    """

    island: Islands
    supplied: BusMask
    cut_off: BusMask


@jax.jit
def energized(grid: Grid) -> Energized:
    """The buses, generators and branches that are energized. It has no derivative."""
    grid = lax.stop_gradient(grid)
    return under_load(grid, supply(grid))


def under_load(grid: Grid, found: Supply) -> Energized:
    """`energized`, for a caller that has the grid's `supply` already."""
    island, supplied, cut_off = found

    def unloaded() -> BusMask:
        return cut_off & ~any_in_island(island, has_load(grid, supplied))

    # Most scenarios cut nothing off, and a batch of those skips the pass over its loads.
    bus = supplied & ~lax.cond(any_sample(cut_off.any()), unloaded, lambda: cut_off)
    branch = (branch_in_service(grid) != 0) & take(bus, grid.topology.from_bus)
    return Energized(bus, live_gens(grid, bus), branch, island)


@jax.jit
def supply(grid: Grid) -> Supply:
    """The islands, which of them have a source, and which of those are cut off from their reference."""
    # The barrier keeps XLA from spending seconds on folding a grid that the caller closed over.
    gen_on, branch_on, rows = lax.optimization_barrier(
        (grid.gen_on > 0, grid.branch_on != 0, jnp.arange(grid.n_bus, dtype=jnp.int32))
    )
    grid = grid.replace(gen_on=gen_on, branch_on=branch_on)
    topology, island = grid.topology, least_in_island(grid, rows)
    source, of_gen = dc_distance(grid, island, gen_in_service(grid) > 0) >= 0, take(island, topology.gen_bus)
    # This goes by generator, since with outages each sample has its own indices, which are slow to follow.
    kind = jnp.where(_in_main_part(topology, island, source), _MAIN, _CUT_OFF) * source
    by_bus = take(jnp.zeros(grid.n_bus, jnp.int8).at[of_gen].max(kind.astype(jnp.int8)), island)
    return Supply(island, by_bus > 0, by_bus == _CUT_OFF)


def live_gens(grid: Grid, bus: BusMask) -> GenMask:
    """The generators in service on these buses. A DC line's ends count only if both stand on one."""
    topology = grid.topology
    live = (gen_in_service(grid) > 0) & take(bus, topology.gen_bus)
    return live & take(live, topology.dc_partner) if topology.sizes["dc"] else live


def has_load(grid: Grid, supplied: BusMask) -> BusMask:
    """The buses with a demand, a live generator that consumes, or an end of a live DC line."""
    topology, ends = grid.topology, dc_ends(grid.topology)
    consumes = (gen_in_service(grid) > 0) & ~ends & ((grid.pg < 0) | ((grid.pmin < 0) & (grid.pmax <= 0)))
    loaded = (grid.pd != 0) | (grid.qd != 0) | (supplied & any_at_bus(topology, consumes))
    return loaded | any_at_bus(topology, live_gens(grid, supplied) & ends) if ends.any() else loaded


def dc_ends(topology: Topology) -> np.ndarray:
    """True for each generator that stands for an end of a DC line."""
    return topology.dc_partner != np.arange(len(topology.gen_bus))


def any_at_bus(topology: Topology, marked: GenMask) -> BusMask:
    """For each bus, whether one of these generators stands on it."""
    return jnp.zeros(len(topology.bus_id), bool).at[topology.gen_bus].max(marked)


def any_in_island(island: Islands | np.ndarray, marked: BusMask) -> BusMask:
    """For each bus, whether its island holds one of these buses."""
    return take(jnp.zeros(len(island), bool).at[island].max(marked), island)


def dc_distance(grid: Grid, island: Islands, among: GenMask) -> Int[Array, "gen"]:
    """For each source among these generators, the number of DC lines between it and a real one. Else -1."""
    topology, ends = grid.topology, dc_ends(grid.topology)
    real = among & ~ends & ~np.isin(np.arange(grid.n_gen), topology.dispatchable_gen)
    first = real.astype(jnp.int32) - 1
    if not ends.any():
        return first
    delivers = among & ends & ((grid.pmax > 0) | (topology.bus_type[topology.gen_bus] == REFERENCE))

    def one_line_further(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        distance = carry[0]
        supplied = any_in_island(island, any_at_bus(topology, distance >= 0))
        reached = delivers & (distance < 0) & take(supplied, topology.gen_bus[topology.dc_partner])
        return jnp.where(reached, distance.max() + 1, distance), reached.any()

    return lax.while_loop(lambda carry: carry[1], one_line_further, (first, jnp.array(True)))[0]


def _in_main_part(topology: Topology, island: Islands, source: GenMask) -> GenMask:
    """The sources on reference buses. Where the unbroken wiring has none, those of its largest island."""
    size, wiring = len(island), topology.island[topology.gen_bus]
    named = source & (topology.bus_type[topology.gen_bus] == REFERENCE)

    def most_in_wiring(values: Array) -> Array:
        return take(jax.ops.segment_max(values, wiring, topology.island.max() + 1), wiring)

    def in_largest() -> GenMask:
        of_gen = take(island, topology.gen_bus)
        buses = source * take(jnp.bincount(island, length=size), of_gen)
        return of_gen == -most_in_wiring(-jnp.where(buses == most_in_wiring(buses), of_gen, size))

    unnamed = source & (most_in_wiring(named.astype(jnp.int32)) == 0)
    return named | (unnamed & lax.cond(any_sample(unnamed.any()), in_largest, lambda: unnamed))
