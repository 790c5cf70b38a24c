"""Read PowerModels' network data, as `export_file` or `JSON.print` saves it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxopf.grid import Grid
from jaxopf.io.matpower.columns import STORAGE
from jaxopf.io.matpower.read_tables import ignored_tables
from jaxopf.io.powerio.network import Record, grid_from_network, parse, warn_listing
from jaxopf.validation.source import Source

# `Topology.origin[ORIGIN + axis]` has the file's index of each generator or branch.
ORIGIN = "powermodels_"
# These fields must be there, because powerio would silently read a missing one as 0 or 1.
_REQUIRED = {
    "bus": "bus_i bus_type vm va vmin vmax",
    "load": "load_bus pd qd",
    "shunt": "shunt_bus gs bs",
    "gen": "gen_bus pg qg vg pmin pmax qmin qmax",
    "branch": "f_bus t_bus br_r br_x angmin angmax",
    "dcline": "f_bus t_bus pf",
}
# The fields of a storage unit that may be missing or null, and what that means. It needs all others.
_STORAGE_DEFAULTS = {"ps": 0, "qs": 0, "thermal_rating": np.inf, "qmin": -np.inf, "qmax": np.inf, "status": 1}
# These may be missing, since their defaults are sound. But one that is given must be a number: powerio would
# silently use the default in place of a number in quotes.
_OPTIONAL = "status gen_status br_status tap shift g_fr b_fr g_to b_to rate_a loss0 loss1"
# An index of this many digits is still exact as a float.
_MAX_INDEX_DIGITS = 15
# JSON has no infinity, so null stands for an infinite value of these limits.
_MAY_BE_NULL = ("pmin", "pmax", "qmin", "qmax")


def is_powermodels(document: object) -> bool:
    """Return whether parsed JSON has any of the keys that identify PowerModels' data."""
    return isinstance(document, dict) and not document.keys().isdisjoint(("baseMVA", "per_unit", "nw"))


def grid_from_powermodels(document: Record, name: str, source: Source, dc_lines: bool) -> Grid:
    """Return the grid of PowerModels' standard AC-OPF. Rows are sorted by the file's indices."""
    for key, what in (("multinetwork", "several networks"), ("conductors", "several conductors")):
        if document.get(key):
            raise source.error(f"it holds {what} ({key}). Save one balanced network by itself.")
    if not isinstance(document.get("per_unit"), bool):
        raise source.error("per_unit is missing, so its units are unknown. Save it with PowerModels.")
    tables = {kind: _records(document, kind, source) for kind in _REQUIRED}
    _warn_of_unmodelled(document, tables, source)
    for branch in tables["branch"].values():
        # PowerModels applies a tap regardless of this flag, but powerio only where it is set.
        branch["transformer"] = True
    given = {key: document.get(key) for key in ("baseMVA", "per_unit")} | tables
    network, notes = parse(json.dumps(given), "powermodels-json", source)
    for note in notes:
        source.warn(f"{note}.")
    origin = {ORIGIN + axis: np.array(list(tables[axis]), np.int64) for axis in ("gen", "branch")}
    return grid_from_network(network, name, source, dc_lines, origin=origin)


def storage_columns(document: Mapping[str, Any], source: Source) -> dict[str, np.ndarray]:
    """Return the storage table by column, sorted by the file's indices."""
    units = _records(document, "storage", source)
    rated = [f"storage {key}" for key, unit in units.items() if unit.get("current_rating") is not None]
    warn_listing(source, "ignored limits on current (current_rating)", rated)

    def value(unit: Record, field: str) -> float:
        if unit.get(field) is None and field in _STORAGE_DEFAULTS:
            return _STORAGE_DEFAULTS[field]
        _require_number(unit, field, "storage", source)
        return unit[field]

    return {field: np.array([value(unit, field) for unit in units.values()], float) for field in STORAGE}


def _records(document: Mapping[str, Any], kind: str, source: Source) -> dict[int, Record]:
    """Return the checked records of one table, sorted by their index."""
    table, records = document.get(kind) or {}, {}
    if not isinstance(table, dict):
        raise source.error(
            f"{kind} is not a table by index, as PowerModels has it. Save it with PowerModels."
        )
    for key, record in table.items():
        if not (key.isdecimal() and len(key) <= _MAX_INDEX_DIGITS and isinstance(record, dict)):
            raise source.error(f"{kind} {key[:20]!r} is not a record under a whole number. Correct it.")
        records[int(key)] = _as_julia_writes(record) | {"index": int(key)}
        _check(records[int(key)], kind, source)
    return dict(sorted(records.items()))


def _as_julia_writes(record: Record) -> Record:
    """Return the record as Julia would write it: null for an infinity, and whole numbers as integers."""

    def plain(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return None if np.isinf(value) else int(value) if value.is_integer() and abs(value) < 2**53 else value

    return {field: plain(value) for field, value in record.items()}


def _check(record: Record, kind: str, source: Source) -> None:
    """Raise if a field of the record is missing or not a number, which powerio would not report."""
    name, given = f"{kind} {record['index']}", [f for f in _OPTIONAL.split() if record.get(f) is not None]
    for field in (*_REQUIRED.get(kind, "").split(), *given):
        if not (field in _MAY_BE_NULL and record.get(field, 0) is None):
            _require_number(record, field, kind, source)
    if kind == "bus" and record["bus_type"] not in (1, 2, 3, 4):
        raise source.error(f"{name} has type {record['bus_type']}. Use 1, 2, 3 or 4.")


def _require_number(record: Record, field: str, kind: str, source: Source) -> None:
    if not (isinstance(value := record.get(field), int | float) and abs(value) < np.inf):
        raise source.error(
            f"{kind} {record['index']} has no number for {field}. Give it one, without quotes."
        )


def _warn_of_unmodelled(document: Record, tables: dict[str, dict[int, Record]], source: Source) -> None:
    def is_table(value: Any) -> bool:
        return isinstance(value, dict) and any(isinstance(record, dict) for record in value.values())

    def having(kind: str, *fields: str) -> list[str]:
        return [f"{kind} {key}" for key, record in tables[kind].items() if any(map(record.get, fields))]

    unread = document.keys() - tables.keys() - {"areas"}
    if others := sorted(key for key in unread if is_table(document[key])):
        source.warn(ignored_tables(others))
    warn_listing(source, "ignored limits on current (c_rating_a)", having("branch", "c_rating_a"))
    adjustable = having("branch", "tm_min", "tm_max", "ta_min", "ta_max")
    warn_listing(source, "ignored ranges of tap and shift", adjustable)
    curved = having("gen", "pc1", "pc2")
    warn_listing(source, "ignored capability curves (pc1, pc2), as PowerModels does", curved)
