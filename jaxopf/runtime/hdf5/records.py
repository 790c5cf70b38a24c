"""A Grid in a store, and any record from a file that is older or newer than this release."""

import dataclasses
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import h5py
import numpy as np

from jaxopf.errors import brief
from jaxopf.grid import ARRAYS, GEN_ROWS, Grid, Topology, later_fields, stated_fields, with_linear_pattern
from jaxopf.runtime.hdf5.read import DamageError, get, members, require_entries
from jaxopf.runtime.hdf5.write import put

_LABELS = {"name": str, "origin": list, "base_mva": int | float, "flow_limit": str, "no_opf": str}


class UnknownFieldError(Exception):
    """A grid has a field that this release lacks. Without it, it would be another grid."""


def build(kind: type, stored: Mapping[str, Any], optional: Iterable[str] = ()) -> Any:
    """A dataclass from a file's fields. A later field that the file lacks takes its implied value."""
    later, fields = later_fields(kind), dict.fromkeys(optional) | dict(stored)
    for name in (f.name for f in dataclasses.fields(kind) if f.name not in stored):
        if name in later:
            fields[name] = later[name](SimpleNamespace(**fields))
        elif name not in fields:
            raise DamageError(f"its {kind.__name__} lacks {name}")
    return kind(**fields)


def write_grid(file: h5py.File, grid: Grid) -> dict[str, Any]:
    """Store the grid's arrays, and return its labels, which go in the header."""
    topology = stated_fields(grid.topology)
    origin = topology.pop("origin")
    wiring = {name: value for name, value in topology.items() if isinstance(value, np.ndarray)}
    arrays = {name: value for name, value in stated_fields(grid).items() if name not in ("topology", "name")}
    groups = {
        "grid": arrays,
        "topology": wiring,
        "origin": {str(i): a for i, a in enumerate(origin.values())},
    }
    for group, content in groups.items():
        for name, array in content.items():
            put(file, f"{group}/{name}", array)
    return {"name": grid.name, "origin": list(origin)} | {
        n: v for n, v in topology.items() if n not in wiring
    }


def read_grid(file: h5py.File, labels: Mapping[str, Any]) -> Grid:
    """The grid, in NumPy."""
    require_entries(labels, _LABELS)
    wiring, arrays = (
        {name: get(file, f"{group}/{name}") for name in members(file, group)}
        for group in ("topology", "grid")
    )
    wiring |= {name: value for name, value in labels.items() if name != "name"}
    for kind, stored in ((Topology, wiring), (Grid, arrays)):
        if unknown := stored.keys() - {f.name for f in dataclasses.fields(kind)}:
            raise UnknownFieldError(brief(min(unknown)))
    origin = {str(name): get(file, f"origin/{index}") for index, name in enumerate(labels["origin"])}
    topology = build(Topology, wiring | {"origin": origin})
    _check_wiring(topology)
    grid = build(Grid, arrays | {"topology": topology, "name": labels["name"], "linear_pattern": None})
    for name, (axis, rank) in ARRAYS.items():
        array = getattr(grid, name)
        if array.ndim != rank or len(array) != topology.sizes[axis]:
            raise DamageError(f"grid/{name} does not fit the topology")
    return with_linear_pattern(grid)


def _check_wiring(topology: Topology) -> None:
    ends = topology.from_bus, topology.to_bus, topology.gen_bus
    flat = all(
        array.ndim == 1 for array in (*ends, topology.bus_id, *(getattr(topology, name) for name in GEN_ROWS))
    )
    if not flat or len(ends[0]) != len(ends[1]) or topology.bus_type.shape != topology.bus_id.shape:
        raise DamageError("the topology's arrays do not fit each other")
    buses = np.concatenate(ends)
    if np.any((buses < 0) | (buses >= len(topology.bus_id))):
        raise DamageError("the topology names a bus that it lacks")
    if topology.gen_role.shape not in ((0,), topology.gen_bus.shape):
        raise DamageError("topology/gen_role does not fit the generators")
    for name, axis in GEN_ROWS.items():
        rows = getattr(topology, name)
        if len(rows) != topology.sizes[axis] or np.any((rows < 0) | (rows >= len(topology.gen_bus))):
            raise DamageError(f"topology/{name} does not fit the generators")
