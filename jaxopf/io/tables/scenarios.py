"""Read tables of scenarios, in MW and keyed by the case's own ids. `headings.py` describes their columns."""

import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.io.files import read_bytes, read_text
from jaxopf.io.tables.headings import LOAD_FACTOR, PRICE_FACTOR, QUANTITIES, Heading, is_header, read_layout
from jaxopf.io.tables.spreadsheet import Row, find_table, read_numbers
from jaxopf.runtime.atomic import PathLike, as_path
from jaxopf.scenarios import LOADS, base_scenarios, scaled_costs
from jaxopf.validation.checks import RANGES
from jaxopf.validation.source import first_true

# The limit on scenarios times buses, at which pd and qd take 1 GiB each.
_MAX_ENTRIES = 2**27
_MAX_LOAD_FACTOR = 10  # a larger one is a percentage, or a load in MW


class ScenarioTable(NamedTuple):
    """The name of each scenario, and the Grid's arrays that the tables give, with the sample axis first."""

    names: list[str]
    scenarios: dict[str, Any]


class _Values(NamedTuple):
    """Numbers of one quantity. Each has its scenario's index, its element's id, and its line in the file."""

    scenario: np.ndarray
    ids: np.ndarray
    numbers: np.ndarray
    lines: np.ndarray


class _File(NamedTuple):
    """One table: the name of each scenario, and the values by quantity."""

    path: Path
    names: list[str]
    values: dict[str, _Values]


def read_scenarios(
    paths: Sequence[PathLike],
    grid: Grid,
    decimal: str | None = None,
    encoding: str | None = None,
    over_time: bool = False,
) -> ScenarioTable:
    """Read CSV files that describe the same scenarios, which come in the order of the first.

    Loads must be given for each bus that has one in the grid, or not at all. Whatever else the tables leave
    out keeps the grid's value, except that `pmin` is lowered to a `pmax` below it.

    Args:
        decimal: "." or ",". It is needed only if every number can be read both ways, as 1.234 can.
        encoding: The files' code page. It is needed only for names outside ASCII in a file that is not
            Unicode.
        over_time: Whether the scenarios are periods. Tables may then have the columns period and load_factor.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    files = [_read_file(as_path(path), grid, decimal, encoding, over_time) for path in paths]
    names = files[0].names
    if len(names) * grid.n_bus > _MAX_ENTRIES:
        raise InputError(
            f"{files[0].path}: {len(names)} scenarios are too many for one run on this grid. Split the file."
        )
    given: dict[str, np.ndarray] = {}
    for file in files:
        position = _positions(file, files[0])
        for name, values in _with_scaled_loads(file, grid).items():
            shape = len(names), grid.topology.sizes[QUANTITIES[name].axis]
            matrix = given.setdefault(name, np.full(shape, np.nan))
            _fill(matrix, file.path, grid, name, names, values._replace(scenario=position[values.scenario]))
    where = ", ".join(str(file.path) for file in files)
    for name, matrix in given.items():
        _require_complete(where, grid, name, names, matrix)
    scenarios = _grid_arrays(grid, given, len(names))
    _require_open_ranges(where, grid, names, given, scenarios)
    return ScenarioTable(names, scenarios)


def _read_file(path: Path, grid: Grid, decimal: str | None, encoding: str | None, over_time: bool) -> _File:
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: workbooks are not read. Save the sheet as CSV.")
    text = read_text(path, encoding)
    # A lone heading is the header only if there is no other, since a title such as "Price 2030" looks alike.
    table = find_table(path, text, partial(is_header, least=2, over_time=over_time))
    table = table or find_table(path, text, partial(is_header, least=1, over_time=over_time))
    if table is None:
        raise InputError(
            f"{path}: no header row names the columns. Use bus, pd and qd, or pd_ID and qd_ID for each bus, "
            "in MW and MVAr: loads need both. For generators use gen with pmax in MW or price in $/MWh, or "
            "pmax_N and price_N." + f" One column {LOAD_FACTOR} scales all loads." * over_time
        )
    header, rows, separator = table
    if not rows:
        raise InputError(f"{path}: no rows follow the header on line {header.line}. Add the scenarios.")
    axis, columns, labels = read_layout(path, header, over_time)
    if over_time and axis is None and not header.cells[0] and all(row.cells[0] for row in rows):
        labels = labels or [0]  # pandas writes its index under an empty heading
    if encoding is None:
        _warn_of_code_page(path, [cell for row in rows for i, cell in enumerate(row.cells) if i in labels])
    numbers = read_numbers(path, header, rows, list(columns.values()), separator, decimal)
    by_heading = dict(zip(columns, numbers.T, strict=True))
    row_names = [_scenario_name(path, row, labels) for row in rows]
    if axis is None:
        names = [name or str(number) for number, name in enumerate(row_names, 1)]
        return _File(path, names, _wide_values(by_heading, header.line))
    index_of = {name: index for index, name in enumerate(dict.fromkeys(row_names))}
    scenario, ids = np.array([index_of[name] for name in row_names]), by_heading.pop(Heading(axis))
    lines = np.array([row.line for row in rows])
    if (buses := by_heading.pop(Heading("bus"), None)) is not None:
        _check_buses(path, grid, _Values(scenario, ids, buses, lines))
    values = {heading.name: _Values(scenario, ids, column, lines) for heading, column in by_heading.items()}
    return _File(path, [name or "1" for name in index_of], values)


def _with_scaled_loads(file: _File, grid: Grid) -> dict[str, _Values]:
    """Return a file's values, with the loads of every bus in place of its column load_factor."""
    values = dict(file.values)
    if (factors := values.pop(LOAD_FACTOR, None)) is None:
        return values
    if not values.keys().isdisjoint(LOADS):
        raise InputError(f"{file.path} has both {LOAD_FACTOR} and loads of its own. Keep one of them.")
    for at in first_true((factors.numbers < 0) | (factors.numbers > _MAX_LOAD_FACTOR)):
        raise InputError(
            f"{file.path}: the {LOAD_FACTOR} of {file.names[at]!r} is {factors.numbers[at]:g}. Give "
            f"a multiple of the case's loads from 0 to {_MAX_LOAD_FACTOR}, such as 0.8 for 80%."
        )
    for name in LOADS:
        loads = np.outer(grid.base_mva * np.asarray(getattr(grid, name)), factors.numbers)
        columns = {
            Heading(name, bus): column for bus, column in zip(grid.bus_id.tolist(), loads, strict=True)
        }
        values |= _wide_values(columns, factors.lines[0])
    return values


def _wide_values(columns: Mapping[Heading, np.ndarray], line: int) -> dict[str, _Values]:
    """Collect the columns of a wide table by quantity. `line` is the header's, where their ids stand."""
    values = {}
    for name in dict.fromkeys(heading.name for heading in columns):
        own = {heading.element: column for heading, column in columns.items() if heading.name == name}
        numbers = np.stack(list(own.values()))
        element, scenario = np.indices(numbers.shape).reshape(2, -1)
        ids = np.array(list(own))[element]
        values[name] = _Values(scenario, ids, numbers.ravel(), np.full(numbers.size, line))
    return values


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
        warnings.warn(message, InputWarning, stacklevel=4)


def _positions(file: _File, first: _File) -> np.ndarray:
    """Return the position of each of a file's scenarios among those of the first file."""
    if file.names == first.names:
        return np.arange(len(file.names))
    for one, other in ((file, first), (first, file)):
        known = set(other.names)
        for name in (name for name in one.names if name not in known):
            raise InputError(
                f"{other.path} has no scenario {name!r}, which {one.path} has. Name the same ones in each."
            )
        if len(known) < len(other.names):
            raise InputError(
                f"{other.path} repeats a scenario's name, so sort all tables alike, or rename it."
            )
    index_of = {name: index for index, name in enumerate(first.names)}
    return np.array([index_of[name] for name in file.names])


def element_ids(grid: Grid, axis: str) -> np.ndarray:
    """Return the ids by which a table names elements. Generators and branches count from 1."""
    return grid.bus_id if axis == "bus" else 1 + np.arange(grid.topology.sizes[axis])


def _rows(path: Path, grid: Grid, axis: str, values: _Values) -> np.ndarray:
    """Return the Grid's row for each of the values' ids. Raise if one is unknown."""
    known = element_ids(grid, axis)
    for at in first_true(~np.isin(values.ids, known)):
        fix = "Use the case's own ids" if axis == "bus" else f"Count the case's rows from 1 to {len(known)}"
        raise InputError(
            f"{path}, line {values.lines[at]}: the grid has no {axis} {values.ids[at]:.15g}. {fix}."
        )
    order = np.argsort(known)
    return order[np.searchsorted(known, values.ids, sorter=order)]


def _check_buses(path: Path, grid: Grid, buses: _Values) -> None:
    """Raise if a table of generators puts one at another bus than the case does, as miscounting would."""
    actual = grid.bus_id[grid.topology.gen_bus[_rows(path, grid, "gen", buses)]]
    for at in first_true(actual != buses.numbers):
        raise InputError(
            f"{path}, line {buses.lines[at]}: gen {buses.ids[at]:.15g} is at bus {actual[at]}, not "
            f"{buses.numbers[at]:.15g}. Count the case's generators from 1."
        )


def _fill(matrix: np.ndarray, path: Path, grid: Grid, name: str, names: list[str], values: _Values) -> None:
    """Write a file's values of one quantity into its (scenario, element) matrix, which is NaN where empty."""
    axis = QUANTITIES[name].axis
    scenario, rows = values.scenario, _rows(path, grid, axis, values)
    first = np.zeros(len(rows), bool)
    first[np.unique(scenario * matrix.shape[1] + rows, return_index=True)[1]] = True
    for at in first_true(~first | ~np.isnan(matrix[scenario, rows])):
        fix = "Sum its loads" if name in LOADS else f"Give its {name} once"
        raise InputError(
            f"{path}, line {values.lines[at]}: {axis} {values.ids[at]:.15g} comes twice in scenario "
            f"{names[scenario[at]]!r}. {fix}, or tell the rows apart in a column named scenario."
        )
    wrong, rule = _wrong_values(grid, name, rows, values.numbers)
    for at in first_true(wrong):
        raise InputError(
            f"{path}: in scenario {names[scenario[at]]!r}, {name} of {axis} {values.ids[at]:.15g} is "
            f"{values.numbers[at]:g}, but {rule}."
        )
    matrix[scenario, rows] = values.numbers


def _wrong_values(grid: Grid, name: str, rows: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, str]:
    """Return which numbers the elements `rows` cannot have for this quantity, and why not."""
    if name in IN_SERVICE_MASKS:
        return ~np.isin(numbers, (0, 1)), "must be 1 for in service, or 0"
    if name in ("rate", "tap"):  # MATPOWER writes 0 for no limit, and for no transformer
        return numbers <= 0, "must be above 0. Leave out a branch that has none"
    if name == PRICE_FACTOR:
        return numbers < 0, "must not be negative"
    if (power := QUANTITIES[name].power) is not None:
        if power >= grid.cost_p.shape[1]:
            return np.ones(len(rows), bool), "the grid's costs have no such coefficient. Leave it out"
        piecewise = np.count_nonzero(grid.lines_p, axis=(1, 2)) > 0
        return piecewise[rows], f"its cost is piecewise linear. Scale that by {PRICE_FACTOR}"
    return np.zeros(len(rows), bool), ""


def _require_complete(where: str, grid: Grid, name: str, names: list[str], matrix: np.ndarray) -> None:
    """Raise if a scenario lacks a load that the case has, or another value that some scenario gives."""
    missing, axis = np.isnan(matrix), QUANTITIES[name].axis
    if name in LOADS:
        needed = (np.asarray(getattr(grid, name)) != 0) & grid.topology.bus_on
        fix = "Give every bus that has a load in the case, with 0 for none"
    else:
        needed, fix = ~missing.all(0), "Give it in every scenario, or in none"
    for row, column in np.argwhere(missing & needed)[:1]:
        element = f"{axis} {element_ids(grid, axis)[column]}"
        raise InputError(f"{where}: scenario {names[row]!r} has no {name} for {element}. {fix}.")


def _grid_arrays(grid: Grid, given: Mapping[str, np.ndarray], count: int) -> dict[str, np.ndarray]:
    """Convert the quantities' matrices to the Grid's arrays, with the grid's values where they are NaN."""
    arrays = base_scenarios(grid, {*LOADS, *(QUANTITIES[name].array for name in given)}, count)
    for name in given.keys() - {PRICE_FACTOR}:
        quantity = QUANTITIES[name]
        values = given[name] * quantity.scale(grid.base_mva)
        array = arrays[quantity.array] if quantity.power is None else arrays["cost_p"][..., quantity.power]
        array[:] = np.where(np.isnan(values), 0 if name in LOADS else array, values)
    if PRICE_FACTOR in given:
        factors = np.nan_to_num(given[PRICE_FACTOR], nan=1)
        arrays |= scaled_costs(arrays["cost_p"], np.asarray(grid.lines_p), factors)
    if "pmax" in given:
        pmin = arrays.get("pmin", np.asarray(grid.pmin))
        arrays["pmin"] = np.where(np.isnan(given.get("pmin", np.nan)), np.minimum(pmin, arrays["pmax"]), pmin)
    return arrays


def _require_open_ranges(
    where: str,
    grid: Grid,
    names: list[str],
    given: Mapping[str, np.ndarray],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """Raise if a value of the tables leaves a lower limit above its upper limit."""
    for pair in RANGES:
        for name in given.keys() & pair:
            lower, upper = (arrays.get(end, np.asarray(getattr(grid, end))) for end in pair)
            for row, column in np.argwhere((lower > upper) & ~np.isnan(given[name]))[:1]:
                axis = QUANTITIES[name].axis
                raise InputError(
                    f"{where}: in scenario {names[row]!r}, {pair[0]} of {axis} "
                    f"{element_ids(grid, axis)[column]} is above its {pair[1]}. Correct one, or give both."
                )
