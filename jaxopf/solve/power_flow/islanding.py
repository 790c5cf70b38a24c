"""What a scenario's loads decide about its islands.

It is kept apart from the bus types, so that samples that differ only in their loads still share those.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxopf.grid import Grid
from jaxopf.physics.energized import Supply, any_at_bus, dc_ends, has_load, under_load
from jaxopf.physics.models import gen_in_service
from jaxopf.runtime.batches import any_sample
from jaxopf.solve.power_flow.bus_types import BusTypes, Rules


class Islanding(NamedTuple):
    """The islands that a power flow leaves out.

    Attributes:
        unloaded: The buses that have a slack but are not energized, since they are cut off with no load.
        infeasible: Whether load is left unserved that must not be. Even `drop_islands` must leave something.
    """

    unloaded: Bool[Array, "bus *lane"]
    infeasible: Bool[Array, "*lane"]


def find_islanding(grid: Grid, supply: Supply, types: BusTypes, rules: Rules) -> Islanding:
    """Compare the buses that a slack reaches with those that are energized, and those that have load."""
    topology = grid.topology
    if rules.drop_islands:
        return Islanding(jnp.zeros(grid.n_bus, bool), types.dead.all())
    lost = types.dead & topology.bus_on

    def loses_load() -> Bool[Array, ""]:
        loaded = has_load(grid, supply.supplied)
        if not rules.as_in_opf:  # an OPF may turn down a generator that consumes, but a power flow holds it
            loaded |= any_at_bus(topology, (gen_in_service(grid) * grid.pg < 0) & ~dc_ends(topology))
        return (lost & loaded).any()

    infeasible = lax.cond(any_sample(lost.any()), loses_load, lambda: jnp.array(False))
    return Islanding(types.cut_off & ~under_load(grid, supply).bus, infeasible)
