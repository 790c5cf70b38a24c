"""Convert powerio's network to a Grid, by way of MATPOWER's tables.

The network is a dict of lists of plain records, in MW, MVAr and degrees.
"""

import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.grid import ISOLATED, PQ, PV, REFERENCE, Grid
from jaxopf.io.matpower.read_tables import PGLIB, grid_from_tables
from jaxopf.validation.source import Source

Record = dict[str, Any]
_BUS_TYPES = {"PQ": PQ, "PV": PV, "REF": REFERENCE, "ISOLATED": ISOLATED}
# The fields of a record, in the order of MATPOWER's columns.
_COLUMNS = {
    "gen": "bus pg qg qmax qmin vg mbase in_service pmax pmin",
    "branch": "from to r x b rate_a rate_b rate_c tap shift in_service angmin angmax",
    "dcline": "from to in_service pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1",
}
# A warning names at most this many elements.
_MAX_LISTED = 3


def parse(text: str, format_name: str, source: Source) -> tuple[Record, list[str]]:
    """Parse a text in one of powerio's formats. Return the network and powerio's warnings."""
    try:
        import powerio
    except ImportError:
        raise source.error('this format needs powerio. In a clone, run: pip install ".[powerio]"') from None
    try:
        module = powerio.parse(io.BytesIO(text.encode(errors="replace")), format=format_name)
        # powerio's JSON holds more than its Python objects do, such as the ZIP parts of a load.
        network = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, ValueError) as error:
        cause = " ".join(str(error).rpartition("read error: ")[2].split())[:200]
        raise source.error(f"{cause}. Correct that, or save the case again.") from None
    return network, [note.message for note in module.diagnostics if note.severity != "remark"]


def warn_listing(source: Source, what: str, names: Iterable[object]) -> None:
    """Issue one warning that says `what` was simplified and lists the elements, unless there are none."""
    if listed := [str(name) for name in names]:
        more = f" and {len(listed) - _MAX_LISTED} more" if len(listed) > _MAX_LISTED else ""
        source.warn(f"{what}: {', '.join(listed[:_MAX_LISTED])}{more}.")


def in_service(records: Iterable[Record]) -> list[Record]:
    """Return the records of the elements that are in service."""
    return [record for record in records if record["in_service"]]


def grid_from_network(network: Record, name: str, source: Source, dc_lines: bool, **fields: Any) -> Grid:
    """Return the Grid of a network. `fields` are further arguments for `build_grid`."""
    gens, branches, hvdc = network["generators"], network["branches"], network["hvdc"]
    case = {
        "version": "2",
        "baseMVA": network["base_mva"],
        "bus": _bus_table(network),
        "gen": _table(gens, "gen"),
        "branch": _table(branches, "branch"),
        "dcline": _table(hvdc, "dcline"),
        "gencost": _cost_table(gens, missing=[np.nan] * 4),
        "dclinecost": _cost_table(hvdc, missing=[2, 0, 0, 0]),
    }
    for key in ("g_fr", "b_fr", "g_to", "b_to"):
        fields[key] = [branch["charging"][key] for branch in branches]
    # As in PGLib's model, a generator that only consumes is a generator like any other.
    return grid_from_tables(case, name, source, PGLIB, dc_lines, **fields)


def _table(records: Sequence[Record], kind: str) -> np.ndarray:
    """Return MATPOWER's table of this kind. `float` also reads the string for an infinite limit."""
    return np.array([[float(record[key]) for key in _COLUMNS[kind].split()] for record in records])


def sum_by_bus(network: Record, records: Sequence[Record], values: ArrayLike) -> np.ndarray:
    """Sum `values` by bus. There is one value for each of `records`, which are loads or shunts."""
    row = {bus["id"]: index for index, bus in enumerate(network["buses"])}
    rows = np.array([row[record["bus"]] for record in records], int)
    return np.bincount(rows, np.asarray(values, float), len(network["buses"]))


def _bus_table(network: Record) -> np.ndarray:
    """Return MATPOWER's bus table, with the loads and shunts in service summed on their buses."""

    def of_buses(*keys: str) -> list[list[float]]:
        return [[float(bus[key]) for bus in network["buses"]] for key in keys]

    def total(table: str, *keys: str) -> list[np.ndarray]:
        records = in_service(network[table])
        return [sum_by_bus(network, records, [record[key] for record in records]) for key in keys]

    types = [_BUS_TYPES[bus["kind"]] for bus in network["buses"]]
    demand = *total("loads", "p", "q"), *total("shunts", "g", "b")
    other_columns = of_buses("area", "vm", "va", "base_kv", "zone", "vmax", "vmin")
    return np.array([*of_buses("id"), types, *demand, *other_columns], float).T


def _cost_table(records: Sequence[Record], missing: Sequence[float]) -> np.ndarray:
    """Return a gencost table, with the row `missing` for each record without a cost.

    If no record has a cost, the table is empty.
    """

    def row(cost: Mapping[str, Any]) -> list[float]:
        return [cost["model"], 0, 0, cost["ncost"], *map(float, cost["coeffs"])]

    if not any(record["cost"] for record in records):
        return np.zeros((0, 0))
    rows = [row(record["cost"]) if record["cost"] else list(missing) for record in records]
    width = max(map(len, rows))
    # Pad with NaN, since zeros would make a row that lacks numbers look complete.
    return np.array([entries + [np.nan] * (width - len(entries)) for entries in rows])
