"""The bus graph: its order of elimination, and what the branches in service connect."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.physics.islands import least_in_island
from jaxopf.physics.models import both_ends, branch_in_service, end_buses
from jaxopf.sparse.ordering import Pattern, eliminate
from jaxopf.sparse.rows import sum_rows, take


@lru_cache(maxsize=64)
def bus_pattern(topology: Topology) -> Pattern:
    """The elimination order of the bus graph.

    Reference buses go last: their angle is fixed, so their block of an OPF's matrix can be singular until
    all the other buses have been folded into it.
    """
    return eliminate(len(topology.bus_id), topology.from_bus, topology.to_bus, topology.bus_type == REFERENCE)


def connected(grid: Grid) -> Bool[Array, "bus"]:
    """True for each bus that a live branch touches."""
    return sum_rows(both_ends(branch_in_service(grid)), end_buses(grid.topology)[0], grid.n_bus) > 0


def opf_references(grid: Grid, candidates: Bool[Array, "bus"]) -> Bool[Array, "bus"]:
    """The reference buses among the candidates whose angle an OPF keeps: see `Topology.one_reference`."""
    named = candidates & (grid.topology.bus_type == REFERENCE)
    if not grid.topology.one_reference:
        return named
    rows = jnp.where(named, np.arange(grid.n_bus), grid.n_bus).astype(jnp.int32)
    return named & (least_in_island(jax.lax.stop_gradient(grid), rows) == rows)


def first_in_island(
    grid: Grid, candidates: Bool[Array, "bus"]
) -> tuple[Bool[Array, "bus"], Bool[Array, "bus"]]:
    """By bus: whether it is the first candidate in its island of the wiring, and whether that has one."""
    island, rows = grid.topology.island, np.arange(grid.n_bus)
    first = take(
        jax.ops.segment_min(jnp.where(candidates, rows, grid.n_bus), island, island.max() + 1), island
    )
    return first == rows, first < grid.n_bus
