"""Find the islands (connected components) that the in-service branches form, under `jit` and `vmap`.

The method is label propagation. Each bus starts with a label, and repeatedly takes the smallest label among
its neighbours until no label changes. A CPU visits the branches one at a time, outwards from the reference
buses and then back, so a few sweeps are enough. An accelerator updates all branches at once, which takes
many more sweeps. The same sweeps find the bridges: the branches whose loss would split an island.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from jaxopf.batching.devices import accelerator_schedule
from jaxopf.batching.lanes import accelerator_width, broadcast_lanes, lane_count, lanewise
from jaxopf.batching.rows import accumulate, set_rows, take
from jaxopf.batching.xla import in_native_function, native
from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.physics.models import branch_in_service

Labels = Int[Array, "bus lane"]

_TILE = 64  # lanes. Labels are small, so a wide tile stays in the cache.
_WORD = 32  # the bits of a label
_BYTES_PER_BUS = 100  # scratch memory of one lane: its labels, and their copies at the branch ends


def least_in_island(grid: Grid, labels: Int[Array, "bus"]) -> Int[Array, "bus"]:
    """Return, for each bus, the smallest label among the buses that in-service branches connect it to."""
    kernel = native(partial(_propagate, grid.topology, _lower_label))
    width = accelerator_width(_TILE, _BYTES_PER_BUS * grid.n_bus) if accelerator_schedule() else _TILE
    return lanewise(kernel, width)(labels, branch_in_service(grid) != 0) if grid.n_branch else labels


def is_bridge(
    topology: Topology, closed: Bool[Array, "branch"], branches: Int[Array, "query"]
) -> Bool[Array, "query"]:
    """Return, for each of `branches`, whether its loss would split an island of the `closed` branches.

    Each query is one bit of the labels, which is cleared at the buses that its branch's from bus reaches
    without that branch. So one pass answers many queries.
    """
    word, shift = np.divmod(np.arange(len(branches), dtype=np.uint32), _WORD)
    bit, ends = np.uint32(1) << shift, [take(end, branches) for end in (topology.from_bus, topology.to_bus)]

    def marked(size: int, rows: Array) -> Array:
        return jnp.zeros((size, word[-1] + 1), np.uint32).at[rows, word].add(bit)

    is_open = jnp.where(closed[:, None], marked(len(closed), branches), ~np.uint32(0))
    kernel = native(partial(_propagate, topology, lambda own, other, is_open: own & (other | is_open)))
    unreached = kernel(~marked(len(topology.bus_id), ends[0]), is_open)
    return take(closed, branches) & (unreached[ends[1], word] & bit != 0)


def _lower_label(own: Labels, other: Labels, closed: Bool[Array, "branch lane"]) -> Labels:
    """Return a bus's label, lowered to that of its neighbour if the branch between them is in service."""
    return jnp.where(closed, jnp.minimum(own, other), own)


def _propagate(topology: Topology, lower: Callable[..., Labels], labels: Labels, state: Array) -> Labels:
    """Lower the labels of a tile until none changes, by `lower(own, the neighbour's, the branch's state)`."""
    steps = _sweep_order(topology)

    def lowered(labels: Labels, target: Array, source: Array, branch: Array) -> Array:
        return lower(take(labels, target), take(labels, source), take(state, branch))

    # Each step first writes the label that the previous step computed, and then computes its own. A step that
    # read other rows before it wrote would make XLA copy the whole array.
    def step(carry: tuple[Labels, Array], previous_bus: Array, *indices: Array) -> tuple[Labels, Array]:
        labels = set_rows(carry[0], previous_bus, carry[1])
        return labels, lowered(labels, *indices)

    def sweep(carry: tuple[Labels, Array]) -> tuple[Labels, Array]:
        old = carry[0]
        if in_native_function():  # a native function on a CPU, which takes one branch at a time
            previous_bus = np.roll(steps[0], 1)
            new, pending = accumulate(step, (old, take(old, previous_bus[:1])), previous_bus, *steps)
            new = set_rows(new, jnp.asarray(previous_bus[:1]), pending)
        else:
            new = old.at[steps[0]].min(lowered(old, *map(jnp.asarray, steps)))
        return new, (new != old).any()

    start = broadcast_lanes(labels, lane_count(labels, state)), jnp.array(True)
    return lax.while_loop(lambda carry: carry[1], sweep, start)[0]


@lru_cache(maxsize=64)
def _sweep_order(topology: Topology) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (target bus, source bus, branch) of each step of a sweep.

    The branches are ordered by their distance from a root bus in each island of the intact network, which is
    a reference bus if there is one. A sweep passes labels outwards in that order, and then inwards in
    reverse.
    """
    size, ends = len(topology.bus_id), np.stack([topology.from_bus, topology.to_bus])
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    by_priority = np.argsort(topology.bus_type != REFERENCE, kind="stable")
    roots = by_priority[np.unique(topology.island[by_priority], return_index=True)[1]]
    depth = dijkstra(graph, directed=False, indices=roots, unweighted=True, min_only=True)
    inner, outer = np.where(depth[ends[0]] <= depth[ends[1]], ends, ends[::-1])
    out = np.argsort(depth[inner] + depth[outer], kind="stable").astype(np.int32)
    back = out[::-1]
    return np.r_[outer[out], inner[back]], np.r_[inner[out], outer[back]], np.r_[out, back]
