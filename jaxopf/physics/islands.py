"""The islands that the branches in service make, found at run time.

Each bus has a key, and takes the least key of its neighbours until none changes. A CPU walks the branches
outwards from the reference buses and back, so a few walks do. An accelerator takes all at once, many times.
"""

from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from jaxopf.grid import REFERENCE, Grid, Topology
from jaxopf.physics.models import branch_in_service
from jaxopf.runtime.devices import wide_schedule
from jaxopf.sparse.lanes import accelerator_width, lane_count, lanewise, widen
from jaxopf.sparse.rows import accumulate, set_rows, take
from jaxopf.sparse.xla import native, serial

Keys = Int[Array, "bus lane"]

_TILE = 64  # lanes. Keys are small, so a wide tile stays in the cache.
_BYTES_PER_BUS = 100  # a lane's keys, and their copies at each end of its branches


def least_in_island(grid: Grid, keys: Int[Array, "bus"]) -> Int[Array, "bus"]:
    """For each bus, the least key among the buses that branches in service join it to."""
    kernel = native(partial(spread_least, grid.topology))
    width = accelerator_width(_TILE, _BYTES_PER_BUS * grid.n_bus) if wide_schedule() else _TILE
    return lanewise(kernel, width)(keys, branch_in_service(grid) != 0) if grid.n_branch else keys


def spread_least(topology: Topology, keys: Keys, closed: Bool[Array, "branch lane"]) -> Keys:
    """`least_in_island` on a tile of lanes."""
    steps = _walk(topology)

    def lowered(keys: Keys, target: Array, source: Array, branch: Array) -> Array:
        own = take(keys, target)
        return jnp.where(take(closed, branch), jnp.minimum(own, take(keys, source)), own)

    # A row is written one step after it is worked out. A step that read other rows and then wrote would
    # make XLA copy all the keys.
    def step(carry: tuple[Keys, Array], last: Array, *now: Array) -> tuple[Keys, Array]:
        keys = set_rows(carry[0], last, carry[1])
        return keys, lowered(keys, *now)

    def walk(carry: tuple[Keys, Array]) -> tuple[Keys, Array]:
        old = carry[0]
        if serial():
            last = np.roll(steps[0], 1)
            new, row = accumulate(step, (old, take(old, last[:1])), last, *steps)
            new = set_rows(new, jnp.asarray(last[:1]), row)
        else:
            new = old.at[steps[0]].min(lowered(old, *map(jnp.asarray, steps)))
        return new, (new != old).any()

    start = widen(keys, lane_count(keys, closed)), jnp.array(True)
    return lax.while_loop(lambda carry: carry[1], walk, start)[0]


@lru_cache(maxsize=64)
def _walk(topology: Topology) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each step's target bus, source bus and branch."""
    size, ends = len(topology.bus_id), np.stack([topology.from_bus, topology.to_bus])
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    by_priority = np.argsort(topology.bus_type != REFERENCE, kind="stable")
    roots = by_priority[np.unique(topology.island[by_priority], return_index=True)[1]]
    depth = dijkstra(graph, directed=False, indices=roots, unweighted=True, min_only=True)
    near, far = np.where(depth[ends[0]] <= depth[ends[1]], ends, ends[::-1])
    out = np.argsort(depth[near] + depth[far], kind="stable").astype(np.int32)
    back = out[::-1]
    return np.r_[far[out], near[back]], np.r_[near[out], far[back]], np.r_[out, back]
