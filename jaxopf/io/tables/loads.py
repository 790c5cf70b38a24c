"""Read a table of loads in MW and MVAr, keyed by the case's bus ids.

The long layout has the columns bus, pd and qd, and a row for each bus of each scenario. The wide layout has
the columns pd_ID and qd_ID for each bus, and a row for each scenario. Either may have columns that name the
scenario.
"""

import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.io.files import read_bytes, read_text
from jaxopf.io.tables.spreadsheet import Row, find_table, read_numbers
from jaxopf.runtime.atomic import PathLike, as_path

# The headings of columns that name a row's scenario.
_NAME_HEADINGS = ("scenario", "sample", "snapshot", "timestamp", "datetime", "time", "date", "hour")
_BUS = re.compile(r"bus(?:i|id|no|number)?")
_UNITS = {"p": "mw", "q": "mvar"}
# The heading of a load without its punctuation, such as "pd", "pmw" or "qdbus12mvar". The groups are p or q,
# a unit, a bus id, and a unit after the id.
_LOAD = re.compile(r"([pq])d?(mw|mvar)?(?:bus)?(\d{1,18})?(mw|mvar)?")
# The limit on scenarios times buses, at which pd and qd take 1 GiB each.
_MAX_ENTRIES = 2**27


class LoadsTable(NamedTuple):
    """The name of each scenario, and the loads in p.u. with shape (scenario, bus)."""

    names: list[str]
    pd: np.ndarray
    qd: np.ndarray


def _parse_heading(heading: str) -> tuple[str, int | None] | None:
    """Return a column's meaning as (kind, bus id), or None if the heading is not recognized.

    The kind is "bus", "p", "q" or one of `_NAME_HEADINGS`. The bus id is None except for the loads of the
    wide layout.
    """
    text = unicodedata.normalize("NFKC", heading[:200]).lower()
    word = re.sub(r"[\W_]", "", text)
    if word.removesuffix("id") in _NAME_HEADINGS:
        return word.removesuffix("id"), None
    if _BUS.fullmatch(word):
        return "bus", None
    load = _LOAD.fullmatch(word)
    # Refuse a wrong unit, and a second number: pandas renames a repeated "pd_2" to "pd_2.1", not bus 21.
    if not load or {load[2], load[4]} - {None, _UNITS[load[1]]} or len(re.findall(r"\d+", text)) > 1:
        return None
    return load[1], None if load[3] is None else int(load[3])


def _is_header(cells: list[str]) -> bool:
    """Return whether a row names both pd and qd, and their buses in either layout."""
    meanings = [meaning for meaning in map(_parse_heading, cells) if meaning]
    kinds = {kind for kind, _ in meanings}
    return {"p", "q"} <= kinds and ("bus" in kinds or any(bus is not None for _, bus in meanings))


def read_loads(
    path: PathLike, grid: Grid, decimal: str | None = None, encoding: str | None = None
) -> LoadsTable:
    """Read a CSV file of loads. It must list each bus that has a load in the grid. The others default to 0.

    Args:
        decimal: "." or ",". It is needed only if every number can be read both ways, as 1.234 can.
        encoding: The file's code page. It is needed only for names outside ASCII in a file that is not
            Unicode.
    """
    path = as_path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    table = find_table(path, read_text(path, encoding), _is_header)
    if table is None:
        raise InputError(
            f"{path}: no header row names the columns. Use bus, pd and qd, or pd_ID and qd_ID for each bus, "
            "in MW and MVAr."
        )
    header, rows, separator = table
    if not rows:
        raise InputError(f"{path}: no rows follow the header on line {header.line}. Add the loads.")
    columns, labels = _columns(path, header)
    if encoding is None:
        _warn_of_code_page(path, [cell for row in rows for i, cell in enumerate(row.cells) if i in labels])
    values = read_numbers(path, header, rows, list(columns.values()), separator, decimal)
    given = dict(zip(columns, values.T, strict=True))
    lines = np.array([row.line for row in rows])

    if ("bus", None) in given:
        row_names = [_scenario_name(path, row, labels) or "1" for row in rows]
        index_of = {name: index for index, name in enumerate(dict.fromkeys(row_names))}
        names, scenario = list(index_of), np.array([index_of[name] for name in row_names])
        entries = {kind: [(scenario, given["bus", None], given[kind, None], lines)] for kind in "pq"}
    else:
        names = [_scenario_name(path, row, labels) or str(index + 1) for index, row in enumerate(rows)]
        scenario, header_lines = np.arange(len(rows)), np.full(len(rows), header.line)
        entries = {"p": [], "q": []}
        for (kind, bus), loads in given.items():
            entries[kind].append((scenario, np.full(len(rows), bus), loads, header_lines))
    if len(names) * grid.n_bus > _MAX_ENTRIES:
        raise InputError(
            f"{path}: {len(names)} scenarios are too many for one run on this grid. Split the file."
        )
    pd, qd = (_load_matrix(path, grid, kind, names, entries[kind]) for kind in "pq")
    return LoadsTable(names, pd, qd)


def _columns(path: Path, header: Row) -> tuple[dict[Any, int], list[int]]:
    """Return the position of each numeric column by its meaning, and those of the scenario's name."""
    meanings = [_parse_heading(cell) for cell in header.cells]
    long = {("bus", None), ("p", None), ("q", None)} <= set(meanings)
    columns: dict[Any, int] = {}
    labels, ignored = [], []
    for index, (cell, meaning) in enumerate(zip(header.cells, meanings, strict=True)):
        where = f"{path}, line {header.line}: the column {cell[:30]!r}"
        if meaning is None:
            ignored += [repr(cell[:30])] if cell else []
        elif meaning[0] in _NAME_HEADINGS:
            labels.append(index)
        elif meaning in columns:
            raise InputError(f"{where} repeats {header.cells[columns[meaning]]!r}. Keep one of them.")
        elif long != (meaning[1] is None):
            raise InputError(f"{where} mixes two layouts. Use bus, pd and qd, or only pd_ID and qd_ID.")
        else:
            columns[meaning] = index
    if ignored:
        more = f" and {len(ignored) - 5} more" if len(ignored) > 5 else ""
        message = f"{path}: ignored the columns {', '.join(ignored[:5])}{more}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return columns, labels


def _scenario_name(path: Path, row: Row, labels: list[int]) -> str:
    """Join the cells at the positions `labels` into the name of the row's scenario, or "" if none."""
    name = " ".join(row.cells[index] for index in labels if index < len(row.cells)).strip()
    if labels and not name:
        raise InputError(f"{path}, line {row.line}: the scenario has no name. Name it on every row.")
    if name.lower() in ("total", "sum", "grand total"):
        raise InputError(f"{path}, line {row.line}: {name!r} is a row of totals. Omit or rename that row.")
    return unicodedata.normalize("NFC", name)


def _warn_of_code_page(path: Path, names: list[str]) -> None:
    """Warn if names have letters outside ASCII and the file is not Unicode, so they were guessed."""
    guessed = next((word for name in names for word in re.findall(r"[^\x00-\x7f]+", name)), None)
    if guessed is None:
        return
    content = read_bytes(path)
    unicode_forms = ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    if not any(guessed.encode(form) in content for form in unicode_forms):
        fix = "If that is wrong, name the code page, as in --encoding cp1251."
        message = f"{path}: names were read as Windows-1252, with letters such as {guessed[:20]!r}. {fix}"
        warnings.warn(message, InputWarning, stacklevel=3)


def _load_matrix(path: Path, grid: Grid, kind: str, names: list[str], entries: list[Any]) -> np.ndarray:
    """Return pd (if `kind` is "p") or qd in p.u., with shape (scenario, bus).

    Each entry is four arrays of one length: scenario index, bus id, value in MW or MVAr, and line in the
    file. Raise if a bus is unknown, is given twice, or is missing although it has a load in the case.
    """
    scenario, ids, values, lines = map(np.concatenate, zip(*entries, strict=True))
    order = np.argsort(grid.bus_id)
    bus = order[np.minimum(np.searchsorted(grid.bus_id, ids, sorter=order), grid.n_bus - 1)]
    for at in np.flatnonzero(grid.bus_id[bus] != ids)[:1]:
        raise InputError(
            f"{path}, line {lines[at]}: the grid has no bus {ids[at]:.15g}. Use the case's own ids."
        )
    first = np.zeros(len(bus), bool)
    first[np.unique(scenario * grid.n_bus + bus, return_index=True)[1]] = True
    for at in np.flatnonzero(~first)[:1]:
        raise InputError(
            f"{path}, line {lines[at]}: bus {ids[at]:.15g} comes twice in scenario {names[scenario[at]]!r}. "
            "Sum its loads, or tell the rows apart in a column named scenario."
        )
    loads = np.full((len(names), grid.n_bus), np.nan)
    loads[scenario, bus] = values / grid.base_mva
    needed = (np.asarray(getattr(grid, f"{kind}d")) != 0) & grid.topology.bus_on
    for row, column in np.argwhere(np.isnan(loads) & needed)[:1]:
        raise InputError(
            f"{path}: scenario {names[row]!r} has no {kind}d for bus {grid.bus_id[column]}. "
            "Give every bus that has a load in the case, with 0 for none."
        )
    return np.nan_to_num(loads)
