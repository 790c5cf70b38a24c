"""Decide whether a stored model, data set or unfinished run belongs to a given grid and data.

`grid_difference` compares two networks up to rounding, and says where they differ. The digests are exact
hashes. Checkpoints and generated data sets hold them, so their values must be the same in every release.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxopf.grid import ARRAYS, Grid, Topology
from jaxopf.store.versions import ADDED_FIELDS, added_fields_in_use, stored_fields

# These arrays describe an operating point. Grids that differ only in them are the same network.
_OPERATING_POINT = ("pd", "qd", "vm", "va", "pg", "qg", "vg", "slack_weight")
# The fields of a version 1 Topology that define the network. Its other fields, such as `area`, are labels.
_NETWORK = ("base_mva", "flow_limit", "bus_id", "bus_type", "from_bus", "to_bus", "gen_bus")


def grid_difference(one: Grid, other: Grid) -> str:
    """Describe the first difference in topology, admittances, limits or costs, or return "" if there is none.

    Numbers may differ by the rounding of float32.
    """
    sizes = [f"{g.n_bus} buses, {g.n_gen} generators and {g.n_branch} branches" for g in (one, other)]
    if sizes[0] != sizes[1]:
        return f"{sizes[0]} against {sizes[1]}"
    for name in (*_NETWORK, *ADDED_FIELDS[Topology]):
        if not np.array_equal(getattr(one.topology, name), getattr(other.topology, name)):
            return f"{name} differs"
    for name, (axis, _) in ARRAYS.items():
        if name in _OPERATING_POINT:
            continue
        a, b = _same_shape(np.asarray(getattr(one, name)), np.asarray(getattr(other, name)))
        differing = np.argwhere(~np.isclose(a, b, rtol=1e-6, atol=1e-12))
        if len(differing):
            at = tuple(differing[0])
            place = f"bus {one.bus_id[at[0]]}" if axis == "bus" else f"{axis} {at[0] + 1}"
            return f"{name} of {place} is {a[at]:.7g} against {b[at]:.7g}"
    return ""


def _same_shape(*arrays: np.ndarray) -> list[np.ndarray]:
    """Pad arrays with zeros to a common shape, since a cost polynomial may have unused coefficients."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return [np.pad(array, [(0, extra) for extra in shape - array.shape]) for array in arrays]


def topology_digest(topology: Topology) -> str:
    """Return the hash of a topology that files hold. It leaves out added fields at their default."""
    return topology.hash_fields(stored_fields(topology))


def digest(tree: Any) -> str:
    """Return a hash of a pytree's arrays. A Grid's hash does not depend on added fields at their default."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Grid)):
        for array in _hashed_arrays(leaf) if isinstance(leaf, Grid) else [leaf]:
            state.update(np.ascontiguousarray(array).data)
    return state.hexdigest()


def _hashed_arrays(grid: Grid) -> list[Any]:
    """List the grid's arrays of format version 1, then the name and value of each added field in use."""
    fields = vars(grid.topology) | vars(grid)
    original = [fields[name] for name in ARRAYS if name not in ADDED_FIELDS[Grid]]
    return original + [part for name in added_fields_in_use(grid) for part in (np.bytes_(name), fields[name])]
