"""Read and write text tables as spreadsheets do: any usual separator, decimal mark and digit grouping."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Shaped

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.runtime.atomic import PathLike, atomic_path

_SEPARATORS = ",;\t| "
# The header is looked for in this many rows, since titles and notes may come before it.
_TITLE_ROWS = 50


class Row(NamedTuple):
    """A row's line number in the file, and its cells without surrounding spaces."""

    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        return max(index + 1 for index, cell in enumerate(self.cells) if cell)


def csv_rows(path: Path | str, lines: Iterable[str], separator: str, offset: int = 0) -> Iterator[Row]:
    """Yield the rows that are not empty. `offset` is the number of lines in the file before `lines`."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            if any(cells := [cell.strip().strip("\ufeff\u200b") for cell in cells]):
                yield Row(offset + reader.line_num, cells)
    except csv.Error:
        line = offset + reader.line_num
        raise InputError(f"{path}, line {line}: a cell never ends. Close its quote.") from None


def find_table(
    path: Path, text: str, is_header: Callable[[list[str]], bool]
) -> tuple[Row, list[Row], str] | None:
    """Try each separator until `is_header` accepts a row, and return (header, rows under it, separator).

    Titles above the header, comments and empty rows are skipped. Return None if no row is a header.
    """
    for separator in _SEPARATORS:
        rows = csv_rows(path, io.StringIO(text), separator)
        for _, header in zip(range(_TITLE_ROWS), rows, strict=False):
            if is_header(header.cells):
                return header, [row for row in rows if not _is_skipped(row, header)], separator
    return None


def _is_skipped(row: Row, header: Row) -> bool:
    """Return whether a row repeats the header, or is a comment or a Markdown code fence."""
    return row.cells == header.cells or (row.cells[0].startswith(("#", "```")) and not any(row.cells[1:]))


def _number_pattern(mark: str, groups: str) -> re.Pattern[str]:
    """Match a number with this decimal mark, and thousands grouped by `groups`, a space or an apostrophe."""
    whole = rf"[1-9]\d{{0,2}}(?:[{groups} '\u2019]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


# For each decimal mark: the pattern of a number, and the translation that lets `float` parse it.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", other: None, " ": None, "'": None, "\u2019": None})
    for mark, other in (".,", ",.")
}


def _parse_number(cell: str, mark: str) -> float:
    """Parse a cell with this decimal mark, or return NaN if it is not a number."""
    if not cell.isascii():
        # Normalize full-width digits and special spaces. Superscripts stay, or 10 cubed would become 103.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
        )
        cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    # Accountants write a negative number in parentheses.
    if cell.startswith("(") and cell.endswith(")"):
        cell = f"-{cell[1:-1]}"
    return float(cell.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(cell) else np.nan


def read_numbers(
    path: Path, header: Row, rows: Sequence[Row], columns: Sequence[int], separator: str, decimal: str | None
) -> np.ndarray:
    """Parse these columns into an array of shape (row, column).

    Unless `decimal` is given, the decimal mark is the one with which every cell is a number. Raise an
    InputError if neither mark fits, or if both do and give different values.
    """
    for row in rows:
        if len(row.cells) <= max(columns) or any(row.cells[header.width :]):
            raise InputError(
                f"{path}, line {row.line}: the row has {row.width} cells, but the header has "
                f"{header.width}. Fill each column, and quote a number that holds the separator."
            )
    cells = [row.cells[column] for row in rows for column in columns]

    def cell_error(index: np.intp, problem: str) -> InputError:
        row, column = divmod(int(index), len(columns))
        place = f"{path}, line {rows[row].line}, column {header.cells[columns[column]]!r}"
        return InputError(f"{place}: {cells[index][:30]!r} {problem}")

    # In a comma-separated file the decimal mark is a point, unless a quoted cell holds a comma.
    point_only = separator == "," and not any("," in cell for cell in cells)
    marks = decimal or ("." if point_only else ".,")
    readings = [np.array([_parse_number(cell, mark) for cell in cells]) for mark in marks]
    known = np.isfinite(readings)
    if not known.any(axis=0).all():
        wanted = f" with {decimal!r} as its decimal mark" if decimal else ""
        unreadable = known.any(axis=0).argmin()
        raise cell_error(unreadable, f"is not a number{wanted}. Write a plain number, 0 for none.")
    consistent = [reading for reading, ok in zip(readings, known, strict=True) if ok.all()]
    if not consistent:
        first_conflict = known.argmin(axis=1).max()
        raise cell_error(first_conflict, "has another decimal mark than cells before it. Use one.")
    if len(consistent) == 2 and (differing := consistent[0] != consistent[1]).any():
        a, b = (reading[differing.argmax()] for reading in consistent)
        raise cell_error(differing.argmax(), f"could be {a:g} or {b:g}. Pass --decimal . or --decimal ,")
    return consistent[0].reshape(len(rows), len(columns))


def escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would otherwise run as a formula."""
    risky = cell.startswith(("=", "+", "-", "@", "\t", "\r")) and not _NUMBER["."].fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_dispatch(
    path: PathLike,
    grid: Grid,
    names: Sequence[str],
    columns: Mapping[str, Float[Array | np.ndarray, "scenario gen"]],
    status: Shaped[np.ndarray, "scenario"],
    overwrite: bool,
) -> None:
    """Write a CSV file atomically, with a row for each scenario and generator.

    Args:
        names: The name of each scenario.
        columns: The values of each column by its heading, already in the units to write.
        status: A word for each scenario. The cells of a scenario that has "failed" are left empty.
    """
    # Excel recognizes UTF-8 only by a byte-order mark. Plain ASCII is written without one.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    with (
        atomic_path(path, overwrite) as temporary,
        open(temporary, "w", encoding=encoding, newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["scenario", "gen", "bus", *columns, "status"])
        for row, name in enumerate(map(escape_formula, names)):
            for gen, bus in enumerate(grid.bus_id[grid.topology.gen_bus]):
                cells = ("" if status[row] == "failed" else f"{v[row, gen]:z.8f}" for v in columns.values())
                writer.writerow([name, gen + 1, bus, *cells, status[row]])
