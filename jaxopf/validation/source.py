"""Errors and warnings that name the file, the line and the element as the user's own source does."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import GEN_ROWS, Topology

# For a grid from pandapower, `Topology.origin[PANDAPOWER_ORIGIN + table]` has a row for each element of that
# table of the net: first the element's index, then the Grid's rows that stand for it.
PANDAPOWER_ORIGIN = "pandapower_"
# The tables of a pandapower net whose elements become generators if they are controllable, and are fixed
# injections otherwise.
CONTROLLABLE_TABLES = ("sgen", "load", "storage")
# All the tables whose elements can become generators.
_GENERATOR_TABLES = ("ext_grid", "gen", "xward", "dcline", *CONTROLLABLE_TABLES)


@dataclass(frozen=True)
class Source:
    """The file or object that a grid is read from or written to, for use in messages.

    Attributes:
        name: The file's path, or a short description of an object in memory.
        lines: For "bus", "gen" and "branch", the line of a text file on which each row stands.
        labels: For the same keys, the source's own name for each row, such as "trafo 3". Without one, an
            element is named by its number.
    """

    name: str
    lines: Mapping[str, Sequence[int]] = field(default_factory=dict)
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def error(self, message: str, axis: str = "", row: int = 0) -> InputError:
        """Return an error about the source. With `axis` and `row`, it gives that row's line if known."""
        line = f", line {self.lines[axis][row]}" if row < len(self.lines.get(axis, ())) else ""
        return InputError(f"{self.name}{line}: {message}")

    def warn(self, message: str) -> None:
        """Issue an `InputWarning`, as when a part of the source is ignored or approximated."""
        warnings.warn(f"{self.name}: {message}", InputWarning, stacklevel=2)

    def element(self, topology: Topology, axis: str, row: int) -> str:
        """Return the name of one row of an axis of the grid. Generators and branches count from 1."""
        if axis in self.labels:
            return self.labels[axis][row]
        # A DC line, a dispatchable load or a side of a capability curve is named by its generator.
        for name, listed_axis in GEN_ROWS.items():
            if listed_axis == axis:
                return self.element(topology, "gen", getattr(topology, name)[row])
        if axis == "linear":
            return f"linear constraint {row + 1}"
        ids = topology.bus_id
        if axis == "bus":
            return f"bus {ids[row]}"
        if axis == "gen":
            return f"generator {row + 1} (at bus {ids[topology.gen_bus[row]]})"
        return f"branch {row + 1} (bus {ids[topology.from_bus[row]]} to {ids[topology.to_bus[row]]})"


def source_of(topology: Topology, name: str = "") -> Source:
    """Return a Source called `name` that names the grid's elements as the grid's reader did."""
    origin = pandapower_origin(topology)
    sizes = len(topology.gen_bus), len(topology.from_bus)
    return Source(name, labels=element_labels(origin, *sizes) if origin else {})


def pandapower_origin(topology: Topology) -> dict[str, np.ndarray]:
    """Return the pandapower entries of `topology.origin` by table name. Other grids have none."""
    return {
        key.removeprefix(PANDAPOWER_ORIGIN): rows
        for key, rows in topology.origin.items()
        if key.startswith(PANDAPOWER_ORIGIN)
    }


def bus_rows_by_id(topology: Topology) -> dict[int, int]:
    """Return the row of each bus number of the source. A net's buses that switches join share a row."""
    joined = pandapower_origin(topology).get("bus", np.zeros((0, 2), int))
    return {bus: row for row, bus in enumerate(topology.bus_id.tolist())} | dict(joined.tolist())


def element_labels(origin: dict[str, np.ndarray], gen_count: int, branch_count: int) -> dict[str, list[str]]:
    """Return pandapower's name, such as "trafo 3", for each generator and branch of the Grid."""
    labels = {"gen": [""] * gen_count, "branch": [""] * branch_count}
    for name in origin.keys() - {"bus"}:
        axis = "gen" if name in _GENERATOR_TABLES else "branch"
        for index, *rows in origin[name].tolist():
            for row in rows:
                labels[axis][row] = f"{name.removesuffix('_branch')} {index}"
    return labels


def first_true(mask: np.ndarray) -> list[int]:
    """Return the first row where the mask is true as a list of one, or an empty list if there is none.

    `for row in first_true(mask): raise ...` thus reports the first offending row, if there is one.
    """
    return np.flatnonzero(mask)[:1].tolist()
