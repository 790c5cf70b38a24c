"""The network and the factorized Jacobian that a batch of outages shares, stored for fast passes over a tile.

A tile of a large grid does not fit in the cache, so its speed depends on the order in which the buses are
visited. Here they are renumbered by a depth-first walk of the elimination tree. A bus's neighbours, in the
network and in the factors, are then mostly close to it in memory. A bus's new number is its "position".

The passes take one bus or one block at a time, so they are only for a native function on a CPU.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import depth_first_order

from jaxopf.batching.rows import accumulate, add_rows, segment_sum, set_rows, take, window
from jaxopf.batching.xla import materialize, native
from jaxopf.grid import Topology
from jaxopf.physics.models import AcModel, end_buses
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.power_flow.jacobian import (
    BusInjections,
    Stacked,
    end_current,
    factorize_jacobian,
    largest_mismatch,
    power_from_current,
    times_j,
    unstack,
)
from jaxopf.sparse.blocks import matmul, matvec


class Order(NamedTuple):
    """The index tables of a topology. The indices are unsigned, which spares a test of each one's sign.

    Attributes:
        bus: The bus at each position. Each comes before its ancestors in the elimination tree.
        position: The position of each bus.
        entry: For each branch end, its entry among the mutual admittances. Parallel branches share one.
        neighbour: For each entry, the position of the bus at the opposite end.
        first: The entries at position k are those from first[k] up to, but not including, first[k + 1].
        slot, target, source: For each update of a triangular solve, the slot of its block in the factors, the
            position that it changes, and the position that it reads.
    """

    bus: Int[np.ndarray, "bus"]
    position: Int[np.ndarray, "bus"]
    entry: Int[np.ndarray, "end"]
    neighbour: Int[np.ndarray, "entry"]
    first: Int[np.ndarray, "bus+1"]
    slot: Int[np.ndarray, "update"]
    target: Int[np.ndarray, "update"]
    source: Int[np.ndarray, "update"]


@lru_cache(maxsize=64)
def depth_first(topology: Topology) -> Order:
    """Renumber the buses, and list the admittances and the updates of a triangular solve in that order."""
    pattern, size = bus_pattern(topology), len(topology.bus_id)
    parent = pattern.parents(of_roots=size)  # one more node, which joins the trees of all islands
    tree = coo_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    bus = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    position = np.argsort(bus)

    (own, neighbour), entry = np.unique(position[np.stack(end_buses(topology))], axis=1, return_inverse=True)
    first = np.searchsorted(own, np.arange(size + 1))
    forward = np.lexsort((position[pattern.row], position[pattern.column]))
    row, column = pattern.row[forward], pattern.column[forward]
    target, source = np.r_[row, column[::-1]], np.r_[column, row[::-1]]
    tables = bus, position, entry.ravel(), neighbour, first, pattern.slot(target, source)
    return Order(*(table.astype(np.uint32) for table in (*tables, position[target], position[source])))


class BaseCase(NamedTuple):
    """The shared network, and its Jacobian J = D (I + L) (I + U) at the start. Buses are by position.

    Attributes:
        fixed: Where a voltage's set-point replaces a power balance.
        outflow: The (p, q) that each bus sends into its branches and its shunt, at the start.
        square, real: As in `BusInjections`. `real` is by entry of the `Order`.
        inverse: The inverse of each block of D, in float32.
        updates: The blocks of -L and then those of -U, by update of the `Order`, in float32.
    """

    fixed: Bool[Array, "bus 2 1"]
    outflow: Float[Array, "bus 2 1"]
    square: Float[Array, "bus 2 1"]
    real: Float[Array, "entry 2 1"]
    inverse: Float[Array, "bus 2 2 1"]
    updates: Float[Array, "update 2 2 1"]


def factorize_base(
    topology: Topology, model: AcModel, in_service: Array, fixed: Array, guess: Stacked
) -> BaseCase:
    """Factorize the Jacobian at `guess`. All arrays have one lane."""
    order = depth_first(topology)

    def kernel(model: AcModel, in_service: Array, fixed: Array, guess: Stacked) -> tuple[Array, ...]:
        network = BusInjections.from_model(topology, model, in_service)
        factors = factorize_jacobian(topology, network.jacobian(*unstack(guess), fixed, jnp.float32))
        real = segment_sum(network.real, order.entry, len(order.neighbour))
        return network.outflow(*unstack(guess)), network.square, factors.inverse, real, factors.blocks

    *by_bus, real, blocks = native(kernel)(model, in_service, fixed, guess)
    fixed, outflow, square, inverse = (take(part, order.bus) for part in (fixed, *by_bus))
    updates = -matmul(take(inverse, order.target), take(blocks, order.slot))
    return BaseCase(fixed, outflow, square, real, inverse, updates)


def substitute(order: Order, base: BaseCase, scaled: Stacked) -> Stacked:
    """Return J^-1 b, given `scaled` = D^-1 b, by forward and backward substitution in place."""

    # Each update ends by reading the row that the next one needs. If it read that row first and then wrote
    # another, XLA would copy the whole array.
    def update(carry: tuple[Stacked, Stacked], block: Array, rows: Array) -> tuple[Stacked, Stacked]:
        x = add_rows(carry[0], rows[:, 0], matvec(block, carry[1]))
        return x, take(x, rows[:, 1])

    rows = np.stack([order.target, np.roll(order.source, -1)], axis=1)
    return accumulate(update, (scaled, take(scaled, order.source[:1])), base.updates, rows)[0]


def scaled_mismatches(
    order: Order, base: BaseCase, phasors: Stacked, demand: Stacked, out: Stacked
) -> tuple[Stacked, Float[Array, "lane"]]:
    """Return D^-1 times the power mismatches in float32, and the largest mismatch of each lane.

    `phasors` holds the (e, f) of V = e + jf, and `demand` each bus's load minus its specified generation. The
    result takes the memory of `out`.
    """

    def current(coefficient: Stacked, position: Array) -> Stacked:
        v = take(phasors, position)
        return end_current(coefficient, times_j(coefficient), v[:, :1], v[:, 1:])

    def add_neighbour(entry: Array, total: Stacked) -> Stacked:
        return total + current(window(base.real, entry), window(order.neighbour, entry))

    def at_bus(
        carry: tuple[Stacked, Stacked], k: Array, start: Array, stop: Array
    ) -> tuple[Stacked, Stacked]:
        total = lax.fori_loop(start[0], stop[0], add_neighbour, current(take(base.square, k), k))
        v = take(phasors, k)
        exact = take(demand, k) + power_from_current(v[:, :1], v[:, 1:], total)
        mismatch = materialize(jnp.where(take(base.fixed, k), 0, exact.astype(jnp.float32)))
        # Compared as integers, the magnitudes keep their order, and a NaN is larger than any number.
        size = lax.bitcast_convert_type(abs(mismatch), jnp.int32)
        return set_rows(carry[0], k, matvec(take(base.inverse, k), mismatch)), jnp.maximum(carry[1], size)

    positions = np.arange(len(out), dtype=np.uint32)
    scaled, largest = accumulate(
        at_bus, (out, jnp.zeros_like(out[:1], jnp.int32)), positions, order.first[:-1], order.first[1:]
    )
    return scaled, largest_mismatch(lax.bitcast_convert_type(largest, jnp.float32))
