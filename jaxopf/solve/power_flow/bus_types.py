"""Which bus holds what in a power flow. The types follow the in-service masks, and never the loads.

So samples that differ only in their loads have the same types, and can share a Jacobian.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxopf.grid import PV, REFERENCE, Grid, Role
from jaxopf.physics.energized import (
    GenMask,
    Islands,
    Supply,
    any_at_bus,
    any_in_island,
    dc_distance,
    dc_ends,
    live_gens,
)
from jaxopf.physics.models import gen_in_service
from jaxopf.sparse.rows import take

QLimits = bool | Literal["reversible"]


class Rules(NamedTuple):
    """The static choices of a power flow. The first four are the arguments of `power_flow`.

    Attributes:
        as_in_opf: Whether to ignore the file's PV and PQ labels and its generators' roles.
    """

    q_limits: QLimits = False
    drop_islands: bool = False
    distributed_slack: bool = False
    verbose: bool = False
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
        dead: No slack reaches the bus, so it has no equations.
        cut_off: The bus has a slack, but its island is energized only if it has load.
        island: The row of the first reference bus of the bus's island, if it is not dead.
        live: The generator is in service, and neither its bus nor the other end of its DC line is dead.
        voltage_gen: The generator whose set-point a regulated bus holds: its last regulating one.
        regulating: The generator helps to hold its bus's voltage. Any other is a fixed injection.
        slack: The generator helps to take up its reference bus's imbalance.
    """

    regulated: Bool[Array, "bus *lane"]
    reference: Bool[Array, "bus *lane"]
    limited: Bool[Array, "bus *lane"]
    dead: Bool[Array, "bus *lane"]
    cut_off: Bool[Array, "bus *lane"]
    island: Int[Array, "bus *lane"]
    live: Bool[Array, "gen *lane"]
    voltage_gen: Int[Array, "bus *lane"]
    regulating: Bool[Array, "gen *lane"]
    slack: Bool[Array, "gen *lane"]


# In this order, and then by their buses' rows, sources qualify as their island's first slack: a named one,
# any other on a reference bus, one that regulates, and one that does not. A DC line's end ranks after them
# all, by its distance from a real generator.
_NAMED, _ON_REFERENCE, _REGULATING, _FIXED = range(4)
_UNFIT = np.iinfo(np.int32).max


def assign_bus_types(grid: Grid, supply: Supply, rules: Rules) -> BusTypes:
    """A bus is PV if a live generator on it may regulate. With no reference, an island's first one serves."""
    topology, gens, size, gen_bus = grid.topology, np.arange(grid.n_gen), grid.n_bus, grid.topology.gen_bus
    kept = supply.supplied & ~supply.cut_off if rules.drop_islands else supply.supplied
    # Without DC lines no island affects another. Most of this is then the same for every branch outage.
    on = live_gens(grid, kept) if topology.sizes["dc"] else gen_in_service(grid) > 0
    able = on & _may_regulate(grid, rules)
    key = _slack_order(grid, supply.island, on if rules.as_in_opf else able, able, rules)
    by_bus = jax.ops.segment_min(key, gen_bus, size)
    least = take(jax.ops.segment_min(key, take(supply.island, gen_bus), size), supply.island)
    dead = ~kept | (least >= (_ON_REFERENCE * size if rules.drop_islands and rules.by_role(grid) else _UNFIT))
    live, named = live_gens(grid, ~dead), by_bus < _ON_REFERENCE * size
    only_first = rules.distributed_slack or (rules.as_in_opf and topology.one_reference)
    reference = ((least == by_bus) | (named & (not only_first))) & ~dead

    best = key == take(by_bus, gen_bus)
    first = jax.ops.segment_min(jnp.where(best, gens, grid.n_gen), gen_bus, size)
    slack = (take(first, gen_bus) == gens) | (best & take(named, gen_bus) & rules.by_role(grid))
    slack &= take(reference, gen_bus)
    able &= live if topology.sizes["dc"] else True
    last = jax.ops.segment_max(jnp.where(able, gens, -1), gen_bus, size)
    regulated = ((last >= 0) & ~dead) | reference
    return BusTypes(
        regulated=regulated,
        reference=reference,
        limited=regulated & ~reference & ~named,
        dead=dead,
        cut_off=supply.cut_off & ~dead,
        island=least % size,
        live=live,
        voltage_gen=jnp.where(last >= 0, last, jnp.minimum(first, grid.n_gen - 1)),
        regulating=(able & live) | slack,
        slack=slack,
    )


def _slack_order(
    grid: Grid, island: Islands, among: GenMask, able: GenMask, rules: Rules
) -> Int[Array, "gen"]:
    """Each generator's rank times the number of buses, plus its bus's row. The least takes the slack."""
    topology, gen_bus = grid.topology, grid.topology.gen_bus
    distance = dc_distance(grid, island, among)
    on_reference = topology.bus_type[gen_bus] == REFERENCE
    eligible = on_reference & (topology.gen_role >= Role.SLACK) if rules.by_role(grid) else on_reference
    named = eligible & (distance == 0)
    if topology.sizes["dc"]:
        # A DC end passes its island's imbalance on, so only towards a real slack: never in a circle.
        balanced = take(any_in_island(island, any_at_bus(topology, named)), gen_bus)
        named |= eligible & (distance > 0) & ~balanced & take(balanced, topology.dc_partner)
    real = jnp.where(on_reference, _ON_REFERENCE, jnp.where(able, _REGULATING, _FIXED))
    rank = jnp.where(named, _NAMED, jnp.where(dc_ends(topology), _FIXED + distance, real))
    return jnp.where(distance < 0, _UNFIT, rank * grid.n_bus + gen_bus).astype(jnp.int32)


def _may_regulate(grid: Grid, rules: Rules) -> GenMask | np.ndarray:
    topology = grid.topology
    bus_type = topology.bus_type[topology.gen_bus]
    if rules.as_in_opf:
        free = ~np.isin(np.arange(grid.n_gen), topology.dispatchable_gen)
        return ((grid.qmax > grid.qmin) | (bus_type == REFERENCE)) & free
    return topology.gen_role >= Role.VOLTAGE if rules.by_role(grid) else np.isin(bus_type, (PV, REFERENCE))
