"""The container that data sets, models and checkpoints share: an HDF5 file with a header and a grid.

The file's attributes are its `format`, its `version` and a JSON `header`. The grid's arrays are in the groups
`grid/`, `topology/` and `origin/`, and its strings and scalars are in the header's entry "grid".
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxopf.errors import InputError, brief
from jaxopf.grid import ARRAYS, GEN_ROWS, Grid, NoOpfReason, Topology, with_linear_pattern
from jaxopf.runtime.atomic import PathLike
from jaxopf.store import hdf5, versions
from jaxopf.store.hdf5 import DamageError

# The values of the attribute `format`, each with the words for it in a message.
KINDS = {"jaxopf-dataset": "a data set", "jaxopf-model": "a model", "jaxopf-checkpoint": "a checkpoint"}
# The first bytes of an HDF5 file.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The entries that the header's "grid" has in every version, with their types.
_GRID_ENTRIES = {"name": str, "origin": list, "base_mva": int | float, "flow_limit": str, "no_opf": str}
# The header's entry for `Topology.no_opf_reasons`. It is outside "grid", because earlier releases refuse an
# unknown entry in there, and ignore one beside it.
_REASONS = "no_opf_reasons"


class NewerFileError(InputError):
    """A later release wrote the file, and this release cannot read all of it."""


@contextlib.contextmanager
def writing(
    path: PathLike,
    kind: str,
    grid: Grid,
    header: Mapping[str, Any],
    overwrite: bool,
    scratch: Path | None = None,
    version: int = 1,
) -> Iterator[h5py.File]:
    """Yield a new file that already holds the grid and the header, for the caller to add its arrays to.

    The file is written under a temporary name, in the folder `scratch` if one is given. It appears at `path`
    only when the block ends without an error. `version` is the format version that the caller's own content
    needs. The grid may need a higher one.
    """
    with hdf5.create_file(path, overwrite, scratch) as file:
        text = json.dumps({**header, **_write_grid(file, grid)})
        version = max(version, versions.ADDED_FIELDS_VERSION if versions.added_fields_in_use(grid) else 1)
        file.attrs.update(format=np.bytes_(kind), version=version, header=np.bytes_(text))
        yield file


@contextlib.contextmanager
def reading(
    path: Path, kind: str, entries: Mapping[str, Any]
) -> Iterator[tuple[h5py.File, Grid, dict[str, Any]]]:
    """Open a file of the given kind, and yield it with its grid, in NumPy, and its header.

    `entries` maps the names that the header must have to their types. Inside the block, read the file with
    the functions of `hdf5.py`: the `DamageError` that they raise becomes an InputError that names the file.
    """
    if (found := store_kind(path)) != kind:
        what = KINDS[found] if found else "not a file that jaxopf saved"
        raise InputError(f"{path}: this is {what}, but {KINDS[kind]} is needed. Check the path.")
    with _open(path) as file:
        if not isinstance(version := hdf5.attribute(file, "version"), np.integer | np.floating):
            raise DamageError("it has no version")
        if version > versions.VERSION:
            raise NewerFileError(
                f"{path}: its format is version {version}, newer than {versions.VERSION}. Upgrade jaxopf."
            )
        text = hdf5.attribute(file, "header")
        try:
            header = json.loads(text if isinstance(text, str | bytes) else "")
        except (ValueError, RecursionError):
            raise DamageError("its header is not JSON") from None
        _require_entries(header, {"grid": dict, **entries})
        yield file, _read_grid(path, file, header), header


def store_kind(path: Path) -> str | None:
    """Return the key in `KINDS` of a file that jaxopf wrote, or None for any other file or a folder."""
    with _as_input_errors(path):
        if not path.is_file() and path.exists():
            return None
        with open(path, "rb") as raw:
            head = raw.read(len(_SIGNATURE))
    if not head:
        raise InputError(f"{path}: the file is empty. Copy it again, or make it again.")
    # A file that ends inside the signature passes this test, and is then reported as damaged.
    if not _SIGNATURE.startswith(head):
        return None
    with _open(path) as file:
        kind = hdf5.attribute(file, "format")
    return next((name for name in KINDS if isinstance(kind, bytes) and kind == name.encode()), None)


@contextlib.contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    with _as_input_errors(path), open(path, "rb") as raw, hdf5.open_file(raw) as file:
        yield file


@contextlib.contextmanager
def _as_input_errors(path: Path) -> Iterator[None]:
    """Turn a failure to read, or damaged content, into an InputError that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its path and rights.") from None
    except DamageError as error:
        cause = "cut short" if "truncated" in str(error) else f"damaged ({str(error)[:80]})"
        raise InputError(f"{path}: the file is {cause}. Copy it again, or make it again.") from None


def require_known_fields(path: Path, holder: str, unknown: set[str]) -> None:
    """Refuse a file with `unknown` fields of a grid, since leaving one out would give a different grid."""
    if unknown:
        raise NewerFileError(
            f"{path}: its {holder} {brief(min(unknown))}, which this release lacks. Upgrade jaxopf."
        )


def _require_entries(content: Any, types: Mapping[str, Any]) -> None:
    """Raise unless a JSON object of the header has these entries, of these types."""
    for name, kind in types.items():
        if not isinstance(content, dict) or name not in content or not isinstance(content[name], kind):
            raise DamageError(f"its header lacks {name}")


def _write_grid(file: h5py.File, grid: Grid) -> dict[str, Any]:
    """Write the grid's arrays, and return the entries of the header that hold the rest of it."""
    entry = {"name": grid.name, "origin": list(grid.topology.origin)}
    for name, value in versions.stored_fields(grid).items():
        if name in ARRAYS:
            hdf5.write_array(file, f"grid/{name}", value)
    for name, value in versions.stored_fields(grid.topology).items():
        if isinstance(value, np.ndarray):
            hdf5.write_array(file, f"topology/{name}", value)
        elif name != "origin":
            entry[name] = value
    # These arrays are numbered, because a key of `origin` need not be a valid name in HDF5.
    for index, array in enumerate(grid.topology.origin.values()):
        hdf5.write_array(file, f"origin/{index}", array)
    # A caller may have removed a line from `no_opf` and left its record behind.
    records = [
        reason._asdict() | {"gen": None if reason.gen is None else int(reason.gen)}
        for reason in grid.topology.no_opf_reasons
        if reason.message in grid.topology.no_opf.splitlines()
    ]
    return {"grid": entry} | ({_REASONS: records} if records else {})


def _read_grid(path: Path, file: h5py.File, header: Mapping[str, Any]) -> Grid:
    """Read the grid, in NumPy, and check that its arrays fit each other."""
    _require_entries(entry := header["grid"], _GRID_ENTRIES)
    static, arrays = (
        {name: hdf5.read_array(file, f"{group}/{name}") for name in hdf5.members(file, group)}
        for group in ("topology", "grid")
    )
    static |= {name: value for name, value in entry.items() if name != "name"}
    for kind, stored in ((Topology, static), (Grid, arrays)):
        require_known_fields(path, "grid has", stored.keys() - {f.name for f in dataclasses.fields(kind)})
    origin = {str(name): hdf5.read_array(file, f"origin/{i}") for i, name in enumerate(entry["origin"])}
    topology = versions.from_stored_fields(Topology, static | {"origin": origin})
    _check_topology(topology)
    topology = dataclasses.replace(topology, no_opf_reasons=_read_reasons(header, topology))
    grid = versions.from_stored_fields(Grid, arrays | {"topology": topology, "name": entry["name"]})
    for name, (axis, rank) in ARRAYS.items():
        array = getattr(grid, name)
        if array.ndim != rank or len(array) != topology.sizes[axis]:
            raise DamageError(f"grid/{name} does not fit the topology")
    return with_linear_pattern(grid)


def _check_topology(topology: Topology) -> None:
    """Raise unless the index arrays have matching shapes, and point at buses and generators that exist."""
    bus_rows = topology.from_bus, topology.to_bus, topology.gen_bus
    gen_rows = {name: getattr(topology, name) for name in GEN_ROWS}
    flat = all(array.ndim == 1 for array in (*bus_rows, topology.bus_id, *gen_rows.values()))
    ends_match = topology.from_bus.shape == topology.to_bus.shape
    if not flat or not ends_match or topology.bus_type.shape != topology.bus_id.shape:
        raise DamageError("the topology's arrays do not fit each other")
    if any(np.any((rows < 0) | (rows >= len(topology.bus_id))) for rows in bus_rows):
        raise DamageError("the topology names a bus that it lacks")
    if topology.gen_role.shape not in ((0,), topology.gen_bus.shape):
        raise DamageError("topology/gen_role does not fit the generators")
    for name, rows in gen_rows.items():
        if len(rows) != topology.sizes[GEN_ROWS[name]] or np.any(
            (rows < 0) | (rows >= len(topology.gen_bus))
        ):
            raise DamageError(f"topology/{name} does not fit the generators")


def _read_reasons(header: Mapping[str, Any], topology: Topology) -> tuple[NoOpfReason, ...]:
    """Return the header's records of why the case allows no OPF, or else rebuild them from the text."""
    if _REASONS not in header:
        return tuple(versions.reason_from_sentence(topology, line) for line in topology.no_opf.splitlines())
    _require_entries(header, {_REASONS: list})
    return tuple(_checked_reason(record, topology) for record in header[_REASONS])


def _checked_reason(record: Any, topology: Topology) -> NoOpfReason:
    """Convert a stored record. It must match a line of `no_opf`, and name a generator if its kind does."""
    _require_entries(record, {"message": str, "kind": str, "gen": int | None})
    reason = NoOpfReason(record["message"], record["kind"], record["gen"])
    if reason.kind in ("cost_p", "cost_q"):
        valid = type(reason.gen) is int and 0 <= reason.gen < len(topology.gen_bus)
    else:
        valid = reason.kind in ("all_costs", "limits", "unsupported") and reason.gen is None
    if not valid or reason.message not in topology.no_opf.splitlines():
        raise DamageError(f"its {_REASONS} do not fit the grid")
    return reason
