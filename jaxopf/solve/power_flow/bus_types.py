"""The bus types of a power flow (reference, PV, PQ or dead), and the islands that it leaves out.

`BusTypes` follows the in-service masks and never the loads. So samples that differ only in their loads have
the same types, and can share a Jacobian. What does depend on the loads is kept apart, in `Islanding`.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxopf.batching.chunks import any_sample
from jaxopf.batching.rows import take
from jaxopf.grid import PV, REFERENCE, Grid, Role
from jaxopf.physics.energized import (
    GenMask,
    Islands,
    Supply,
    any_at_bus,
    any_in_island,
    apply_loads,
    dc_distance,
    dc_ends,
    has_load,
    live_gens,
)
from jaxopf.physics.energized import supply as find_supply
from jaxopf.physics.models import gen_in_service

QLimits = bool | Literal["reversible"]


class Rules(NamedTuple):
    """The static options of a power flow. The first four are the arguments of `power_flow`.

    Attributes:
        as_in_opf: Whether to ignore the file's PV and PQ labels and its generators' roles, as an OPF does. A
            generator then regulates if it can vary its reactive power. `power_flow_at` sets this.
    """

    q_limits: QLimits = False
    drop_islands: bool = False
    distributed_slack: bool = False
    verbose: bool = False
    as_in_opf: bool = False

    def by_role(self, grid: Grid) -> bool:
        """Return whether each generator's `Role` decides what it does (pandapower), or its bus's type."""
        return len(grid.topology.gen_role) > 0 and not self.as_in_opf


class BusTypes(NamedTuple):
    """The type of each bus and generator. A bus that is neither regulated nor dead is a PQ bus.

    Attributes:
        regulated: PV and reference buses, whose voltage magnitude is fixed by a generator.
        reference: Buses whose angle is fixed too, and which balance their island's active power.
        switchable: Regulated buses that become PQ when they reach a reactive limit. Reference buses and the
            buses of designated slacks never do.
        dead: Buses that no slack reaches. They have no power balance equations.
        cut_off: Buses whose island has a slack but is cut off from the main grid. They are energized only if
            the island has load.
        island: For each bus that is not dead, the row of its island's first reference bus.
        live: Generators in service whose bus is not dead. A DC line's end needs the other end to be live too.
        voltage_gen: For each regulated bus, the generator whose `vg` it takes: the last that regulates it.
        regulating: Generators that control their bus's voltage. Every other one is a fixed injection.
        slack: Generators that supply the active power imbalance of their reference bus.
    """

    regulated: Bool[Array, "bus *lane"]
    reference: Bool[Array, "bus *lane"]
    switchable: Bool[Array, "bus *lane"]
    dead: Bool[Array, "bus *lane"]
    cut_off: Bool[Array, "bus *lane"]
    island: Int[Array, "bus *lane"]
    live: Bool[Array, "gen *lane"]
    voltage_gen: Int[Array, "bus *lane"]
    regulating: Bool[Array, "gen *lane"]
    slack: Bool[Array, "gen *lane"]


# The ranks of the candidates for an island's slack, best first: a generator that the case designates as a
# slack, any other on a reference bus, one that regulates its voltage, and one that does not. A DC line's end
# that is not designated ranks after them all, by its distance from a real generator.
_DESIGNATED, _ON_REFERENCE, _REGULATING, _FIXED = range(4)
_NO_CANDIDATE = np.iinfo(np.int32).max  # the key of a generator that cannot be a slack


def assign_bus_types(grid: Grid, supply: Supply, rules: Rules) -> BusTypes:
    """Classify the buses and the generators, and choose a slack for each island.

    A bus is PV if it has a live generator that may regulate. The bus of each island's best candidate, by
    `_slack_keys`, is a reference bus, so an island without one of its own gets its first PV bus. The buses of
    other designated slacks are references too, unless the rules allow only one for each island.
    """
    topology, gens, n_bus, gen_bus = grid.topology, np.arange(grid.n_gen), grid.n_bus, grid.topology.gen_bus
    kept = supply.supplied & ~supply.cut_off if rules.drop_islands else supply.supplied
    # Without DC lines no island affects another, so `kept` need not mask the generators. Most of what follows
    # is then the same for every branch outage, and is computed once for a batch of them.
    on = live_gens(grid, kept) if topology.sizes["dc"] else gen_in_service(grid) > 0
    can_regulate = on & _may_regulate(grid, rules)
    key = _slack_keys(grid, supply.island, on if rules.as_in_opf else can_regulate, can_regulate, rules)
    bus_key = jax.ops.segment_min(key, gen_bus, n_bus)
    island_key = take(jax.ops.segment_min(key, take(supply.island, gen_bus), n_bus), supply.island)
    # An island without a candidate is dead. Where pandapower drops islands, only a designated slack counts.
    key_limit = _ON_REFERENCE * n_bus if rules.drop_islands and rules.by_role(grid) else _NO_CANDIDATE
    dead = ~kept | (island_key >= key_limit)
    live, designated = live_gens(grid, ~dead), bus_key < _ON_REFERENCE * n_bus
    only_first = rules.distributed_slack or (rules.as_in_opf and topology.one_reference)
    reference = ((island_key == bus_key) | (designated & (not only_first))) & ~dead

    # A reference bus's slack is its first best-ranked generator. With roles, it is every designated one.
    best = key == take(bus_key, gen_bus)
    first_gen = jax.ops.segment_min(jnp.where(best, gens, grid.n_gen), gen_bus, n_bus)
    slack = (take(first_gen, gen_bus) == gens) | (best & take(designated, gen_bus) & rules.by_role(grid))
    slack &= take(reference, gen_bus)
    can_regulate &= live if topology.sizes["dc"] else True
    last_gen = jax.ops.segment_max(jnp.where(can_regulate, gens, -1), gen_bus, n_bus)
    regulated = ((last_gen >= 0) & ~dead) | reference
    return BusTypes(
        regulated=regulated,
        reference=reference,
        switchable=regulated & ~reference & ~designated,
        dead=dead,
        cut_off=supply.cut_off & ~dead,
        island=island_key % n_bus,
        live=live,
        voltage_gen=jnp.where(last_gen >= 0, last_gen, jnp.minimum(first_gen, grid.n_gen - 1)),
        regulating=(can_regulate & live) | slack,
        slack=slack,
    )


def _slack_keys(
    grid: Grid, island: Islands, among: GenMask, can_regulate: GenMask, rules: Rules
) -> Int[Array, "gen"]:
    """Return a sort key for each generator. The smallest key in an island marks the bus of its slack.

    The key is rank * n_bus + the row of the generator's bus, so the lowest row breaks a tie. Only the sources
    among the generators marked in `among` are candidates.
    """
    topology, gen_bus = grid.topology, grid.topology.gen_bus
    distance = dc_distance(grid, island, among)
    on_reference = topology.bus_type[gen_bus] == REFERENCE
    eligible = on_reference & (topology.gen_role >= Role.SLACK) if rules.by_role(grid) else on_reference
    designated = eligible & (distance == 0)
    if topology.sizes["dc"]:
        # A DC line's end passes its island's imbalance to the other end. It is designated only if its own
        # island has no designated generator and the other has one, so that such lines never form a cycle.
        has_slack = take(any_in_island(island, any_at_bus(topology, designated)), gen_bus)
        designated |= eligible & (distance > 0) & ~has_slack & take(has_slack, topology.dc_partner)
    gen_rank = jnp.where(on_reference, _ON_REFERENCE, jnp.where(can_regulate, _REGULATING, _FIXED))
    rank = jnp.where(designated, _DESIGNATED, jnp.where(dc_ends(topology), _FIXED + distance, gen_rank))
    return jnp.where(distance < 0, _NO_CANDIDATE, rank * grid.n_bus + gen_bus).astype(jnp.int32)


def _may_regulate(grid: Grid, rules: Rules) -> GenMask | np.ndarray:
    """Mark the generators that control their bus's voltage whenever they are in service."""
    topology = grid.topology
    bus_type = topology.bus_type[topology.gen_bus]
    if rules.as_in_opf:
        not_load = ~np.isin(np.arange(grid.n_gen), topology.dispatchable_gen)
        return ((grid.qmax > grid.qmin) | (bus_type == REFERENCE)) & not_load
    return topology.gen_role >= Role.VOLTAGE if rules.by_role(grid) else np.isin(bus_type, (PV, REFERENCE))


class Islanding(NamedTuple):
    """What one scenario's loads imply for its islands.

    Attributes:
        unloaded: The buses of cut-off islands that have a slack but no load, and so are not energized.
        infeasible: Whether a dead bus has load. With `drop_islands` that is allowed, and a scenario is
            infeasible only if every bus is dead.
    """

    unloaded: Bool[Array, "bus *lane"]
    infeasible: Bool[Array, "*lane"]


def find_islanding(grid: Grid, supply: Supply, types: BusTypes, rules: Rules) -> Islanding:
    """Find the cut-off islands that have no load, and whether any load is beyond the reach of a slack."""
    topology = grid.topology
    if rules.drop_islands:
        return Islanding(jnp.zeros(grid.n_bus, bool), types.dead.all())
    lost = types.dead & topology.bus_on

    def loses_load() -> Bool[Array, ""]:
        loaded = has_load(grid, supply.supplied)
        # A power flow keeps a negative pg fixed, so it counts as load. An OPF could turn it down.
        if not rules.as_in_opf:
            loaded |= any_at_bus(topology, (gen_in_service(grid) * grid.pg < 0) & ~dc_ends(topology))
        return (lost & loaded).any()

    infeasible = lax.cond(any_sample(lost.any()), loses_load, lambda: jnp.array(False))
    return Islanding(types.cut_off & ~apply_loads(grid, supply).bus, infeasible)


def classify(grid: Grid, rules: Rules) -> tuple[BusTypes, Islanding]:
    """Find one scenario's islands, and from them its bus types. The result has no derivative."""
    # The barrier keeps XLA from spending seconds on constant-folding a grid that the caller closed over.
    grid = lax.stop_gradient(grid)
    masks = {name: getattr(grid, name) for name in ("gen_on", "branch_on", "qmin", "qmax")}
    grid = grid.replace(**lax.optimization_barrier(masks))
    sources = find_supply(grid)
    types = assign_bus_types(grid, sources, rules)
    return types, find_islanding(grid, sources, types, rules)
