"""The one definition of which buses, generators and branches are energized, given the in-service masks.

An island is a set of in-service buses that in-service AC branches connect. It is energized if it has a
source, and either has load or is not cut off from its reference bus. Everything else is called dead.
docs/solvers.md defines "source", "load" and "cut off" exactly.

The work is done at run time, in two steps. `supply` does not depend on the loads, so under `vmap` it is
computed once for all samples that differ only in load or dispatch. `apply_loads` then applies the loads.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxopf.batching.chunks import any_sample
from jaxopf.batching.rows import take
from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.physics.islands import least_in_island
from jaxopf.physics.models import branch_in_service, gen_in_service

BusMask = Bool[Array, "bus"]
GenMask = Bool[Array, "gen"]
Islands = Int[Array, "bus"]

# The kinds of source. An island takes the highest kind among its sources, or 0 if it has none.
_CUT_OFF, _MAIN = 1, 2


class Energized(NamedTuple):
    """Masks of the elements that carry voltage in one scenario. Every other element is dead.

    Attributes:
        bus: The buses of the energized islands.
        gen, branch: The in-service generators and branches on energized buses. The two generators that model
            a DC line count only if both its ends are energized.
        island: Each bus's island, identified by the lowest row among its buses. Dead buses have one too.
    """

    bus: BusMask
    gen: GenMask
    branch: Bool[Array, "branch"]
    island: Islands


class Supply(NamedTuple):
    """The part of `Energized` that follows from the in-service masks alone, whatever the loads.

    Attributes:
        island: Each bus's island, as in `Energized`.
        supplied: Whether the bus's island has a source.
        cut_off: Whether the bus's island has a source but is cut off from its reference bus. Such an island
            is dead unless it has load.
    """

    island: Islands
    supplied: BusMask
    cut_off: BusMask


@jax.jit
def energized(grid: Grid) -> Energized:
    """Find the buses, generators and branches that are energized. The result has no derivative."""
    grid = lax.stop_gradient(grid)
    return apply_loads(grid, supply(grid))


def apply_loads(grid: Grid, sources: Supply) -> Energized:
    """Finish `energized` from the grid's `supply`: drop the cut-off islands that have no load."""
    island, supplied, cut_off = sources

    def unloaded() -> BusMask:
        return cut_off & ~any_in_island(island, has_load(grid, supplied))

    # Most scenarios cut nothing off, and a batch of such scenarios skips the pass over its loads.
    bus = supplied & ~lax.cond(any_sample(cut_off.any()), unloaded, lambda: cut_off)
    branch = (branch_in_service(grid) != 0) & take(bus, grid.topology.from_bus)
    return Energized(bus, live_gens(grid, bus), branch, island)


@jax.jit
def supply(grid: Grid) -> Supply:
    """Find the islands, which of them have a source, and which of those are cut off from their reference."""
    # The barrier keeps XLA from spending seconds on constant-folding a grid that the caller closed over.
    gen_on, branch_on, rows = lax.optimization_barrier(
        (grid.gen_on > 0, grid.branch_on != 0, jnp.arange(grid.n_bus, dtype=jnp.int32))
    )
    grid = grid.replace(gen_on=gen_on, branch_on=branch_on)
    topology, island = grid.topology, least_in_island(grid, rows)
    source = dc_distance(grid, island, gen_in_service(grid) > 0) >= 0
    gen_island = take(island, topology.gen_bus)
    # Work by generator and not by bus: under outages each sample has its own indices, and those are slow.
    kind = jnp.where(_main_sources(topology, island, source), _MAIN, _CUT_OFF) * source
    by_bus = take(jnp.zeros(grid.n_bus, jnp.int8).at[gen_island].max(kind.astype(jnp.int8)), island)
    return Supply(island, by_bus > 0, by_bus == _CUT_OFF)


def live_gens(grid: Grid, bus: BusMask) -> GenMask:
    """Mark the in-service generators on the marked buses. A DC line needs both its ends on such buses."""
    topology = grid.topology
    live = (gen_in_service(grid) > 0) & take(bus, topology.gen_bus)
    return live & take(live, topology.dc_partner) if topology.sizes["dc"] else live


def has_load(grid: Grid, supplied: BusMask) -> BusMask:
    """Mark the buses that have a demand, a generator that consumes, or an end of a DC line.

    A generator counts only on a `supplied` bus, and a DC line only if both its ends are on such buses.
    """
    topology, ends = grid.topology, dc_ends(grid.topology)
    consumes = (gen_in_service(grid) > 0) & ~ends & ((grid.pg < 0) | ((grid.pmin < 0) & (grid.pmax <= 0)))
    loaded = (grid.pd != 0) | (grid.qd != 0) | (supplied & any_at_bus(topology, consumes))
    return loaded | any_at_bus(topology, live_gens(grid, supplied) & ends) if ends.any() else loaded


def dc_ends(topology: Topology) -> np.ndarray:
    """Mark the generators that model an end of a DC line."""
    return topology.dc_partner != np.arange(len(topology.gen_bus))


def any_at_bus(topology: Topology, marked: GenMask) -> BusMask:
    """Return, for each bus, whether any of the marked generators is connected to it."""
    return jnp.zeros(len(topology.bus_id), bool).at[topology.gen_bus].max(marked)


def any_in_island(island: Islands | np.ndarray, marked: BusMask) -> BusMask:
    """Return, for each bus, whether its island contains any of the marked buses."""
    return take(jnp.zeros(len(island), bool).at[island].max(marked), island)


def dc_distance(grid: Grid, island: Islands, among: GenMask) -> Int[Array, "gen"]:
    """Count the DC lines between each generator and a real one, by breadth-first search over the islands.

    Only the generators marked in `among` take part. A real generator, which is neither a DC line's end nor a
    dispatchable load, has distance 0. A DC line's end that can deliver power is one further than the nearest
    source in the island at the line's other end. Every other generator is not a source, and gets -1.
    """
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


def _main_sources(topology: Topology, island: Islands, source: GenMask) -> GenMask:
    """Mark the sources that keep their island from being cut off.

    These are the sources on reference buses. If a connected component of the intact network has no such
    source, they are the sources of its largest island that has any. A tie goes to the island with the lowest
    row.
    """
    size, component = len(island), topology.island[topology.gen_bus]
    on_reference = source & (topology.bus_type[topology.gen_bus] == REFERENCE)

    def component_max(values: Array) -> Array:
        return take(jax.ops.segment_max(values, component, topology.island.max() + 1), component)

    def in_largest_island() -> GenMask:
        gen_island = take(island, topology.gen_bus)
        island_size = source * take(jnp.bincount(island, length=size), gen_island)
        candidate = jnp.where(island_size == component_max(island_size), gen_island, size)
        return gen_island == -component_max(-candidate)  # the lowest-numbered of the largest islands

    without_reference = source & (component_max(on_reference.astype(jnp.int32)) == 0)
    in_largest = lax.cond(any_sample(without_reference.any()), in_largest_island, lambda: without_reference)
    return on_reference | (without_reference & in_largest)
