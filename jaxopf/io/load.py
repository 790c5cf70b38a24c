"""Recognize the format of a case, and call its reader."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.io.files import read_json
from jaxopf.io.matpower.matfile import read_mat
from jaxopf.io.matpower.read_tables import grid_from_tables
from jaxopf.io.matpower.script import read_script
from jaxopf.io.names import locate
from jaxopf.io.pandapower.json_file import read_net
from jaxopf.io.pandapower.net import grid_from_net
from jaxopf.io.powerio.powermodels import grid_from_powermodels, is_powermodels
from jaxopf.io.powerio.psse import grid_from_raw
from jaxopf.validation.source import Source

if TYPE_CHECKING:
    from jaxopf.terms import Storage


def load_grid(source: str | os.PathLike[str] | Mapping[str, Any] | Grid, *, dc_lines: bool = False) -> Grid:
    """Read and validate a grid. No file is ever executed, and no object is changed.

    Args:
        source: A PGLib-OPF name such as "pglib_opf_case118_ieee" or "pglib_opf_case118_ieee__api", the path
            of a MATPOWER `.m` or `.mat` file, a PSS/E `.raw` or a pandapower or PowerModels `.json` file,
            a pandapower net, or a PYPOWER dict. A Grid is returned as it is. PSS/E and PowerModels need the
            `powerio` extra.
        dc_lines: Whether to model a case's DC lines, as MATPOWER's `toggle_dcline` does. Each line
            adds two generators. A pandapower net's DC lines are always modelled.

    Raises:
        InputError: With the location, the cause and the fix. A case that allows a power flow but no OPF
            still loads, with the reason in `grid.topology.no_opf`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> print(grid.n_bus, f"{grid.base_mva * grid.pd.sum():.0f} MW")
        14 259 MW
    """
    return source if isinstance(source, Grid) else _open(source).grid(dc_lines)


def load_storage(
    source: str | os.PathLike[str] | Mapping[str, Any], *, dc_lines: bool = False
) -> tuple[Grid, "Storage"]:
    """Read a case as `load_grid` does, but with its storage units as a term for `multi_period_opf`.

    It reads the `storage` table of a pandapower net, a PowerModels file or a MATPOWER case. The term has the
    units that are in service, in the table's order. Use it with the grid that comes with it: that of
    `load_grid` already counts a net's units as loads or generators.

    Returns:
        The grid without the storage units, and their `Storage`.
    """
    from jaxopf.io import storage  # it imports the OPF's terms, which `load_grid` need not wait for

    case = _open(source)
    split = {
        "tables": storage.split_tables,
        "powermodels": storage.split_powermodels,
        "net": storage.split_net,
    }
    if case.kind not in split:
        raise case.source.error("a PSS/E file has no storage table. Use load_grid, and jaxopf.terms.Storage.")
    rest, units = split[case.kind](case.content, case.source)  # type: ignore[operator]
    grid = case._replace(content=rest).grid(dc_lines)
    return grid, storage.storage_term(units, grid, case.source)


class _Case(NamedTuple):
    """A case whose format is known. Its `content` is parsed, except that a RAW file's is its path."""

    kind: Literal["tables", "net", "powermodels", "raw"]
    content: Any
    name: str
    source: Source
    title: str = ""

    def grid(self, dc_lines: bool) -> Grid:
        match self.kind:
            case "tables":
                return grid_from_tables(self.content, self.name, self.source, self.title, dc_lines)
            case "net":
                return grid_from_net(self.content, self.name, self.source)
            case "powermodels":
                return grid_from_powermodels(self.content, self.name, self.source, dc_lines)
            case "raw":
                return grid_from_raw(self.content, self.source, dc_lines)


def _open(source: object) -> _Case:
    if isinstance(source, str | os.PathLike):
        return _open_file(locate(source))
    if isinstance(source, Mapping) and "ext_grid" in source:
        name = str(source.get("name") or "net")
        return _Case("net", source, name, Source(f"pandapower net {name!r}"))
    if isinstance(source, Mapping):
        return _Case("tables", source, "case", Source("case dict"))
    raise InputError(
        f"Cannot load a grid from an object of type {type(source).__name__}. "
        "Pass a PGLib name, a path, a pandapower net or a PYPOWER dict."
    )


def _open_file(path: Path) -> _Case:
    """Read a case file with the reader for its suffix. For JSON, the content decides between two readers."""
    source = Source(str(path))
    match path.suffix.lower():
        case ".m" | ".txt" | "":
            case, lines, title = read_script(path)
            return _Case("tables", case, path.stem, Source(str(path), lines), title)
        case ".mat":
            return _Case("tables", read_mat(path), path.stem, source)
        case ".raw":
            return _Case("raw", path, path.stem, source)
        case ".json":
            if is_powermodels(document := read_json(path)):
                return _Case("powermodels", document, path.stem, source)
            return _Case("net", read_net(document, source), path.stem, source)
    raise source.error(
        f"{path.suffix} files are not read. Pass MATPOWER .m or .mat, PSS/E .raw, or a .json case."
    )
