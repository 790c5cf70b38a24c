"""Format versions: which fields are stored, and how to fill in what an earlier release did not write.

An added field is one that a Grid, a Topology or a Solution gained after format version 1. A file without it
stands for the field's default. A grid's added field is stored and hashed only if it differs from that
default, so a grid that uses no added field has the same file and the same hashes in every release.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxopf.grid import ARRAY_DEFAULTS, GEN_ROWS, REFERENCE, Grid, NoOpfReason, Role, Topology
from jaxopf.runtime.notes import Notes
from jaxopf.store.hdf5 import DamageError
from jaxopf.validation.source import source_of

# A file gets the lowest format version that holds its content. Earlier releases pass over arrays that they do
# not know, so only the version makes them refuse a file that they would misread.
# Version 2 adds the added fields of a grid, and the results of an OPF's terms.
ADDED_FIELDS_VERSION = 2
# Version 3 adds scenarios of any arrays, and the models that learn from them.
SCENARIOS_VERSION = 3
VERSION = SCENARIOS_VERSION  # the newest
# These fields follow from others. They are not hashed, and not stored among the grid's fields.
_DERIVED = ("linear_pattern", "no_opf_reasons")
# The sentences of `Topology.no_opf` in files that hold no records of the reasons. The patterns describe what
# earlier releases wrote, so they do not follow changes to the readers' wording.
_ALL_COSTS = re.compile(r"The case has no generator costs|The gencost table has \d+ rows")
_ONE_COST = re.compile(r"The (?P<reactive>reactive )?cost of (?P<generator>\S+ \S+) ")
_LIMITS = re.compile(r"No value lies between |The flow limit of .* is negative")


def _roles_from_origin(topology: Any) -> np.ndarray:
    """Infer `gen_role` from the pandapower table that each generator came from. Other grids have no roles.

    Among the generators of the remaining tables, the first at each reference bus is a slack, and the others
    regulate their voltage.
    """
    if "pandapower_bus" not in topology.origin:
        return np.zeros(0)
    rows, bus = np.arange(np.size(topology.gen_bus)), np.ravel(topology.gen_bus)
    first = np.isin(rows, np.unique(bus, return_index=True)[1])
    reference = np.isin(bus, np.flatnonzero(np.equal(topology.bus_type, REFERENCE)))
    roles = np.where(first & reference, Role.SLACK, Role.VOLTAGE)
    by_table = {"ext_grid": Role.EXTERNAL, "sgen": Role.INJECTION, "load": Role.LOAD, "storage": Role.LOAD}
    for table, role in by_table.items():
        # Each row of an origin array is the element's index in its table, then its rows in the grid.
        roles[np.isin(rows, np.atleast_2d(topology.origin.get(f"pandapower_{table}", ()))[:, 1:])] = role
    return roles


# The added fields of each class. Each has a function that computes its default from the fields before it.
# Files depend on these defaults, so a default never changes once it is released.
ADDED_FIELDS: dict[type, Mapping[str, Callable[[Any], Any]]] = {
    Topology: {
        **dict.fromkeys(GEN_ROWS, lambda _: np.zeros(0)),
        "n_linear": lambda _: 0,
        "one_reference": lambda _: False,
        "gen_role": _roles_from_origin,
    },
    Grid: ARRAY_DEFAULTS,  # version 1 had no optional arrays
}


def stored_fields(record: Grid | Topology) -> dict[str, Any]:
    """Return the fields to store and hash: all but the derived ones, and added ones at their default."""
    added = ADDED_FIELDS[type(record)]
    values = {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.name not in _DERIVED}
    return {n: v for n, v in values.items() if n not in added or not np.array_equal(v, added[n](record))}


def added_fields_in_use(grid: Grid) -> list[str]:
    """Return the names of the added fields of a grid and its topology that differ from their default."""
    added = {*ADDED_FIELDS[Topology], *ADDED_FIELDS[Grid]}
    return [name for name in stored_fields(grid.topology) | stored_fields(grid) if name in added]


def from_stored_fields(kind: type, stored: Mapping[str, Any]) -> Any:
    """Build the dataclass `kind` from a file's fields. A missing field takes its default, or is damage."""
    added, values = ADDED_FIELDS.get(kind, {}), dict(stored)
    for missing in (f for f in dataclasses.fields(kind) if f.name not in stored):
        if missing.name in added:
            values[missing.name] = added[missing.name](SimpleNamespace(**values))
        elif missing.default is missing.default_factory is dataclasses.MISSING:
            raise DamageError(f"its {kind.__name__} lacks {missing.name}")
    return kind(**values)


def reason_from_sentence(topology: Topology, sentence: str) -> NoOpfReason:
    """Rebuild the record behind one line of `Topology.no_opf`, for a file that holds only the text."""
    if _ALL_COSTS.match(sentence):
        return NoOpfReason(sentence, "all_costs")
    if match := _ONE_COST.match(sentence):
        source = source_of(topology)
        # Both ends of a pandapower DC line have one name, and its cost is on the later row.
        for row in reversed(range(len(topology.gen_bus))):
            # A generator is called "generator 2 (at bus 5)" or, in a pandapower net, "sgen 1".
            if source.element(topology, "gen", row).partition(" (")[0] == match["generator"]:
                return NoOpfReason(sentence, "cost_q" if match["reactive"] else "cost_p", row)
    return NoOpfReason(sentence, "limits" if _LIMITS.match(sentence) else "unsupported")


def with_default_settings(stored: Mapping[str, Any], settings: Any) -> Notes:
    """Complete a sampler's or method's stored settings with the defaults of its dataclass `settings`.

    A release that adds a setting can then resume a run that was started without it.
    """
    defaults = {
        f.name: f.default for f in dataclasses.fields(settings) if f.default is not dataclasses.MISSING
    }
    return Notes(defaults | dict(stored))
