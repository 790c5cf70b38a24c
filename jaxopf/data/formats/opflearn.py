"""Read OPFLearnData: a CSV file with one row for each sample, and columns such as load1:pl.

The file holds no grid, so the caller names the case, or the file's name does.
"""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.formats.common import samples
from jaxopf.data.formats.common.assemble import assemble
from jaxopf.data.formats.common.samples import Arrays
from jaxopf.data.formats.common.sources import open_decompressed, pglib_name, stream_encoding
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.io import files
from jaxopf.io.load import load_grid
from jaxopf.io.tables.spreadsheet import Row, csv_rows, find_table
from jaxopf.solution import Status
from jaxopf.validation.source import Source

_COLUMN = re.compile(r"(load|gen|bus)\s*(\d{1,9})\s*:\s*(\w+)")
# jaxopf's names for the quantities that OPFLearnData names differently.
_RENAMED = {"pl": "pd", "ql": "qd", "p_gen": "pg", "q_gen": "qg", "vm_bus": "vm", "va_bus": "va"}
# Each multiplier comes from a pair of columns for the two bounds, such as v_min and v_max.
_MULTIPLIERS = {"mu_vm": "v", "mu_pg": "pg", "mu_qg": "qg"}
# The kind of element that each quantity belongs to.
_ELEMENT = (
    dict.fromkeys(("pd", "qd"), "load")
    | dict.fromkeys(("pg", "qg", "pg_min", "pg_max", "qg_min", "qg_max"), "gen")
    | dict.fromkeys(("vm", "va", "v_bus", "v_min", "v_max"), "bus")
)
# Factors that may turn the angle of v_bus into the true angle. OPFLearn.jl mistakes radians for degrees when
# it writes v_bus, and the version behind the published files also conjugates it.
_ANGLE_FACTORS: tuple[float, ...] = (-180 / np.pi, 180 / np.pi, 1.0, -1.0)
# The header is looked for in this many lines at the top of the file.
_HEAD_LINES = 200


def read(path: Path, case: Any, limit: int | None) -> Dataset:
    """Read the samples, for the grid `case`, or if that is None, for the PGLib case in the file's name."""
    source = Source(str(path))
    with open_decompressed(path) as stream:
        text = io.TextIOWrapper(stream, stream_encoding(stream), errors="replace")
        lines = _lines(source, text)
        head = list(itertools.islice(lines, _HEAD_LINES))
        if not (table := find_table(path, "".join(head), lambda cells: len(_known_columns(cells)) > 1)):
            raise source.error("no row has OPFLearnData's column names, such as load1:pl. Add its header.")
        if case is None and not (case := pglib_name(path.name)):
            raise source.error("it holds no grid. Name the file after its PGLib case, or pass grid=CASE.")
        grid, (header, _, separator) = load_grid(case), table
        # The file numbers loads as PowerModels does, which makes one for each bus with any demand.
        load_bus = np.flatnonzero((np.asarray(grid.pd) != 0) | (np.asarray(grid.qd) != 0))
        infeasible = path.name.upper().startswith("INFEASIBLE_")
        columns = _find_columns(source, header, grid, len(load_bus), infeasible)
        rows = _rows(source, header, itertools.chain(head[header.line :], lines), separator)
        parsed = [_parse_row(source, header, row, columns) for row in itertools.islice(rows, limit)]
    if not parsed:
        raise source.error("there is no sample under the header. Copy the file again.")
    values = {name: np.stack([row[name] for row in parsed]) for name in columns}
    scenarios = {name: samples.sum_by_bus(values[name], load_bus, grid.n_bus) for name in ("pd", "qd")}
    status = np.full(len(parsed), Status.INFEASIBLE if infeasible else Status.SOLVED)
    solution = samples.zero_solution(grid, 0) if infeasible else _solution(source, grid, scenarios, values)
    return assemble(source, grid, scenarios, solution, {"format": "opflearn"}, status)


def _lines(source: Source, text: io.TextIOWrapper) -> Iterator[str]:
    """Yield the file's lines. The size limit is per line, as published files exceed that of a case file."""
    max_length = files.MAX_BYTES // 16
    while line := text.readline(max_length):
        if len(line) == max_length:
            raise source.error(f"a line is over the limit of {max_length >> 20} MiB. Pass a CSV file.")
        yield line.rstrip("\0\x1a")


def _known_columns(cells: list[str]) -> list[tuple[str, int, int]]:
    """Return (quantity, element number, position) for each header cell that names a known quantity."""
    known = []
    for index, cell in enumerate(cells):
        if match := _COLUMN.fullmatch(cell.lower()):
            element, number, quantity = match[1], int(match[2]), _RENAMED.get(match[3], match[3])
            if _ELEMENT.get(quantity) == element:
                known.append((quantity, number, index))
    return known


def _find_columns(
    source: Source, header: Row, grid: Grid, n_load: int, infeasible: bool
) -> dict[str, list[int]]:
    """Return the positions of the columns of each quantity to read, in the order of its elements.

    A file of infeasible samples needs only the loads. Raise if a column is repeated, missing, or one too many
    for the grid.
    """
    positions: dict[str, dict[int, int]] = {}
    for name, number, index in _known_columns(header.cells):
        if positions.setdefault(name, {}).setdefault(number, index) != index:
            raise source.error(f"the column {header.cells[index]!r} is there twice. Keep one of the two.")
    voltage = ("vm", "va") if positions.keys() >= {"vm", "va"} else ("v_bus",)
    pairs = ([f"{stem}_min", f"{stem}_max"] for stem in _MULTIPLIERS.values())
    bounds = [name for pair in pairs if positions.keys() >= set(pair) for name in pair]
    columns = {}
    for name in ("pd", "qd") if infeasible else ("pd", "qd", "pg", "qg", *voltage, *bounds):
        element, have = _ELEMENT[name], positions.get(name, {})
        count = n_load if element == "load" else grid.topology.sizes[element]
        for number in sorted(have.keys() ^ set(range(1, count + 1)))[:1]:
            fault = f"the column {element}{number}:{name} is {'extra' if number in have else 'missing'}"
            raise source.error(f"{fault}, for {grid.name}. Restore the header, or pass the right grid=CASE.")
        columns[name] = [have[number] for number in sorted(have)]
    return columns


def _rows(source: Source, header: Row, lines: Iterator[str], separator: str) -> Iterator[Row]:
    """Yield the rows of samples, skipping empty rows, comments and repeats of the header."""
    size = header.width
    for row in csv_rows(source.name, lines, separator, header.line):
        is_comment = row.cells[0].startswith(("#", "`")) and not any(row.cells[1:])
        if is_comment or row.cells == header.cells:
            continue
        if len(row.cells) < size or any(row.cells[size:]):
            fault = f"the row has {len(row.cells)} cells, but the header has {size}"
            raise InputError(f"{source.name}, line {row.line}: {fault}. Complete that row.")
        yield row


def _parse_number(cell: str, kind: type) -> Any:
    """Parse a cell as a float or a complex number, such as Julia's "1.0 + 0.2im". Return NaN on failure.

    A comma can only be a decimal mark here, since nobody groups the digits of per-unit values.
    """
    plain = cell.replace(",", ".").replace("\u2212", "-")
    if kind is complex:
        plain = re.sub(r"\s*([+-])\s*", r"\1", plain[:200]).lower().replace("im", "j").replace("i", "j")
    try:
        return np.nan if "_" in plain else kind(plain)
    except ValueError:
        return np.nan


def _parse_row(source: Source, header: Row, row: Row, columns: dict[str, list[int]]) -> Arrays:
    """Return one sample's values by quantity, or raise an InputError that names a cell that is no number."""
    values = {}
    for name, positions in columns.items():
        kind = complex if name == "v_bus" else float
        values[name] = np.array([_parse_number(row.cells[position], kind) for position in positions])
        if not (known := np.isfinite(values[name])).all():
            position = positions[known.argmin()]
            at = f"{source.name}, line {row.line}, column {header.cells[position]!r}"
            raise InputError(f"{at}: {row.cells[position][:30]!r} is not a number. Correct it.")
    return values


def _solution(source: Source, grid: Grid, scenarios: Arrays, values: Arrays) -> Arrays:
    """Turn the parsed columns into the fields of a Solution.

    The unit and sign of the angles depend on what wrote the file. Each candidate factor is tried on the first
    samples, and the one that best satisfies the power balance is taken.
    """
    # Columns by bus are in the order of the bus numbers, not of the case file.
    rank = np.argsort(np.argsort(grid.bus_id))
    values = {name: a[:, rank] if _ELEMENT[name] == "bus" else a for name, a in values.items()}
    solution = {name: values[name] for name in ("pg", "qg")}
    if "v_bus" in values:
        solution["vm"], angles, factors = np.abs(values["v_bus"]), np.angle(values["v_bus"]), _ANGLE_FACTORS
    else:
        solution["vm"], angles, factors = values["vm"], values["va"], (1.0, np.pi / 180)

    def median_mismatch(factor: float) -> float:
        probe = take_rows((scenarios, solution | {"va": factor * angles}), slice(samples.PROBE_SAMPLES))
        return float(np.median(samples.power_mismatch(grid, *probe)))

    mismatch, factor = min((median_mismatch(factor), factor) for factor in factors)
    if mismatch > samples.mismatch_tolerance(grid):
        raise source.error(
            f"its samples break the power balance of {grid.name} by {mismatch:.2g} p.u. "
            "Pass the case that they were solved on as grid=CASE, and keep all their digits."
        )
    solution["va"] = factor * angles
    for name, stem in _MULTIPLIERS.items():
        if f"{stem}_max" in values:
            solution[name] = np.abs(values[f"{stem}_max"]) - np.abs(values[f"{stem}_min"])
    # Flows are recomputed and not read, because PowerModels reverses some parallel branches.
    return solution | samples.flows_and_cost(grid, scenarios, solution)
