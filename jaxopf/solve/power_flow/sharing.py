"""Split the output of a bus among its generators, for one scenario or a tile of lanes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Topology

ByGen = Float[Array, "gen *lane"]
Members = Bool[Array, "gen *lane"]

# To split reactive power, an infinite limit is replaced by a finite proxy: this margin, plus the sizes of all
# finite limits on the bus. A grid from pandapower uses the second margin.
Q_MARGIN = 100.0  # p.u.
PANDAPOWER_Q_MARGIN = 1e9  # MVAr


def any_share_a_bus(topology: Topology, among: np.ndarray) -> bool:
    """Return whether any two of the generators marked in `among` are connected to the same bus."""
    return len(np.unique(topology.gen_bus[among])) < len(topology.gen_bus[among])


def bus_total(topology: Topology, by_gen: ByGen) -> ByGen:
    """Return, for each generator, the sum of `by_gen` over all the generators on its bus."""
    return take(segment_sum(by_gen, topology.gen_bus, len(topology.bus_id)), topology.gen_bus)


def participation(topology: Topology, members: Members, weight: ByGen) -> ByGen:
    """Return participation factors: the weights of the `members`, scaled to add up to 1 on each bus.

    On a bus where their weights add up to zero, the members get equal factors. Other generators get zero.
    """
    weight = jnp.where(members, weight, 0)
    weight = jnp.where(bus_total(topology, weight) > 0, weight, members)
    return weight / jnp.where(members, bus_total(topology, weight), 1)


def split_reactive(
    topology: Topology, members: Members, limits: tuple[ByGen, ByGen], q: ByGen, q_margin: float
) -> ByGen:
    """Split each bus's reactive power so that its `members` sit at the same fraction of their ranges.

    This is MATPOWER's rule. `q` holds, for each generator, the total that the members on its bus must supply,
    and `limits` is (qmin, qmax). A generator that is not a member gets zero.
    """
    limits = jnp.where(members, limits[0], 0), jnp.where(members, limits[1], 0)
    finite = [jnp.where(jnp.isfinite(limit), limit, 0) for limit in limits]
    proxy = q_margin + bus_total(topology, jnp.abs(finite[0]) + jnp.abs(finite[1]))
    lower = jnp.where(jnp.isfinite(limits[0]), finite[0], -proxy)
    upper = jnp.where(jnp.isfinite(limits[1]), finite[1], proxy)
    middle, share = (lower + upper) / 2, participation(topology, members, upper - lower)
    return jnp.where(members, middle - bus_total(topology, middle) * share + q * share, 0)
