"""Recognize the format of a case, and call its reader."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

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
    if isinstance(source, Grid):
        return source
    if isinstance(source, str | os.PathLike):
        return _load_file(locate(source), dc_lines)
    if isinstance(source, Mapping) and "ext_grid" in source:
        name = str(source.get("name") or "net")
        return grid_from_net(source, name, Source(f"pandapower net {name!r}"))
    if isinstance(source, Mapping):
        return grid_from_tables(source, "case", Source("case dict"), with_dc_lines=dc_lines)
    raise InputError(
        f"Cannot load a grid from an object of type {type(source).__name__}. "
        "Pass a PGLib name, a path, a pandapower net or a PYPOWER dict."
    )


def _load_file(path: Path, dc_lines: bool) -> Grid:
    """Read a case file with the reader for its suffix. For JSON, the content decides between two readers."""
    source = Source(str(path))
    match path.suffix.lower():
        case ".m" | ".txt" | "":
            case, lines, title = read_script(path)
            return grid_from_tables(case, path.stem, Source(str(path), lines), title, dc_lines)
        case ".mat":
            return grid_from_tables(read_mat(path), path.stem, source, with_dc_lines=dc_lines)
        case ".raw":
            return grid_from_raw(path, source, dc_lines)
        case ".json":
            if is_powermodels(document := read_json(path)):
                return grid_from_powermodels(document, path.stem, source, dc_lines)
            return grid_from_net(read_net(document, source), path.stem, source)
    raise source.error(
        f"{path.suffix} files are not read. Pass MATPOWER .m or .mat, PSS/E .raw, or a .json case."
    )
