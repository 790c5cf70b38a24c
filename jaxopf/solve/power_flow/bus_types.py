"""Which bus holds what in a power flow. The types follow the in-service masks, and never the loads.

So samples that differ only in their loads have the same types, and can share a Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxopf.grid import PV, REFERENCE, Grid, Role
from jaxopf.physics.islands import least_in_island
from jaxopf.physics.models import gen_in_service
from jaxopf.sparse.rows import take


class Rules(NamedTuple):
    """The static choices of a power flow. The first three are the arguments of `power_flow`.

    Attributes:
        as_in_opf: Whether to ignore the file's PV and PQ labels and its generators' roles, and to keep every
            island with a generator energized.
    """

    q_limits: bool = False
    drop_islands: bool = False
    distributed_slack: bool = False
    as_in_opf: bool = False

    def by_role(self, grid: Grid) -> bool:
        """Whether the generators' roles decide what they do, rather than their buses' types."""
        return len(grid.topology.gen_role) > 0 and not self.as_in_opf


class BusTypes(NamedTuple):
    """The part that each bus and generator plays.

    Attributes:
        regulated: A generator holds the voltage magnitude: a PV or reference bus.
        reference: The angle is held too, and the bus takes up its island's imbalance.
        limited: A regulated bus that gives up its voltage at a reactive limit.
        dead: Nothing energizes the bus, so it has no equations.
        adrift: Outages have cut the bus off from its reference, and a generator of its island stands in.
        island: The row of the first reference bus of the bus's island, if it is not dead.
        voltage_gen: The generator whose set-point a regulated bus holds: its last regulating one.
        regulating: The generator helps to hold its bus's voltage. Any other is a fixed injection.
        slack: The generator helps to take up its reference bus's imbalance.
    """

    regulated: Bool[Array, "bus *lane"]
    reference: Bool[Array, "bus *lane"]
    limited: Bool[Array, "bus *lane"]
    dead: Bool[Array, "bus *lane"]
    adrift: Bool[Array, "bus *lane"]
    island: Int[Array, "bus *lane"]
    voltage_gen: Int[Array, "bus *lane"]
    regulating: Bool[Array, "gen *lane"]
    slack: Bool[Array, "gen *lane"]


# In this order, and then by row, buses qualify as their island's first reference.
_NAMED, _ONCE_NAMED, _REGULATED, _UNFIT = range(4)


def assign_bus_types(grid: Grid, rules: Rules) -> BusTypes:
    """A bus is PV if a live generator on it may regulate. With no reference, an island's first one serves."""
    topology, gens, size = grid.topology, np.arange(grid.n_gen), grid.n_bus
    gen_bus, by_file = topology.gen_bus, topology.bus_type == REFERENCE
    able = (gen_in_service(grid) > 0) & _may_regulate(grid, rules)
    last = jax.ops.segment_max(jnp.where(able, gens, -1), gen_bus, size)
    first = jax.ops.segment_min(jnp.where(able, gens, grid.n_gen), gen_bus, size)
    regulated, slack = last >= 0, take(first, gen_bus) == gens
    named = regulated & by_file
    if rules.by_role(grid):
        by_role = able & (topology.gen_role >= Role.SLACK) & by_file[gen_bus]
        named = jax.ops.segment_max(by_role.astype(int), gen_bus, size) > 0
        slack = jnp.where(take(named, gen_bus), by_role, slack)

    rank = jnp.where(named, _NAMED, jnp.where(regulated, np.where(by_file, _ONCE_NAMED, _REGULATED), _UNFIT))
    key = (rank * size + np.arange(size)).astype(jnp.int32)
    least = least_in_island(grid, key)
    dead, stand_in = least >= _UNFIT * size, least >= _ONCE_NAMED * size
    if_whole = take(jax.ops.segment_min(key, topology.island, topology.island.max() + 1), topology.island)
    adrift = stand_in & (least != if_whole)
    if rules.drop_islands:
        dead |= stand_in if rules.by_role(grid) else adrift

    only_first = rules.distributed_slack or (rules.as_in_opf and topology.one_reference)
    reference = ((least == key) | (named & (not only_first))) & ~dead
    return BusTypes(
        regulated=regulated & ~dead,
        reference=reference,
        limited=regulated & ~dead & ~reference & ~named,
        dead=dead,
        adrift=adrift & ~dead,
        island=least % size,
        voltage_gen=jnp.maximum(last, 0),
        regulating=able & ~take(dead, gen_bus),
        slack=slack & take(reference, gen_bus),
    )


def _may_regulate(grid: Grid, rules: Rules) -> Bool[Array | np.ndarray, "gen"]:
    topology = grid.topology
    bus_type = topology.bus_type[topology.gen_bus]
    if rules.as_in_opf:
        free = ~np.isin(np.arange(grid.n_gen), topology.dispatchable_gen)
        return ((grid.qmax > grid.qmin) | (bus_type == REFERENCE)) & free
    return topology.gen_role >= Role.VOLTAGE if rules.by_role(grid) else np.isin(bus_type, (PV, REFERENCE))
