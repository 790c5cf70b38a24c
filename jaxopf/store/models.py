"""Read and write the files of trained models and of training checkpoints.

Both hold a state: arrays nested in dicts, lists and tuples. The arrays are stored as `state/0`, `state/1` and
so on. The header's entry "state" is an outline of the nesting, with each array's number in its place. For
example, {"w": [a, b]} has the outline {"dict": [["w", {"list": [0, 1]}]]}. Nothing is pickled.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.runtime.atomic import PathLike
from jaxopf.scenarios import Ranges
from jaxopf.store.container import reading, require_known_fields, writing
from jaxopf.store.hdf5 import DamageError, members, read_array, write_array

_MODEL, _CHECKPOINT = "jaxopf-model", "jaxopf-checkpoint"
_LOAD_RANGE = ("load_range/pd_min", "load_range/pd_max", "load_range/qd_min", "load_range/qd_max")


class StoredModel(NamedTuple):
    """The content of a model's file.

    Attributes:
        method, settings: The name of the method that fitted the model, and that method's settings.
        load_range: The arrays (pd_min, pd_max, qd_min, qd_max) of the training loads.
        info: JSON values about the training.
        ranges: The least and the greatest training values of other arrays of the grid, by name.
    """

    method: str
    settings: Mapping[str, Any]
    grid: Grid
    state: dict[str, Any]
    load_range: tuple[Any, ...]
    info: Mapping[str, Any]
    ranges: Ranges


def write_model(model: StoredModel, path: PathLike, overwrite: bool, version: int) -> None:
    """Write a model's file atomically. `version` is the lowest format version whose readers predict right."""
    arrays: dict[str, Any] = {}
    header = {"method": model.method, "settings": model.settings, "info": model.info}
    header["state"] = _outline_state(model.state, arrays)
    arrays.update(zip(_LOAD_RANGE, model.load_range, strict=True))
    arrays |= {f"ranges/{name}": np.stack(ends) for name, ends in model.ranges.items()}
    _write(path, _MODEL, model.grid, header, arrays, overwrite, version)


def read_model(path: Path) -> StoredModel:
    """Read a model's file, with its arrays in NumPy."""
    entries = {"method": str, "settings": dict, "info": dict, "state": object}
    with reading(path, _MODEL, entries) as (file, grid, header):
        load_range = tuple(read_array(file, name, (grid.n_bus,)) for name in _LOAD_RANGE)
        state = _rebuild_state(header["state"], file)
        names = members(file, "ranges") if "ranges" in members(file, "") else set()
        require_known_fields(path, "scenarios have", names - ARRAYS.keys())
        ranges = {n: tuple(read_array(file, f"ranges/{n}", (2, *getattr(grid, n).shape))) for n in names}
    return StoredModel(header["method"], header["settings"], grid, state, load_range, header["info"], ranges)


def write_checkpoint(path: Path, grid: Grid, plan: Any, state: dict[str, Any], record: Any) -> None:
    """Replace a checkpoint atomically. `plan` has the run's settings and `record` its progress, as JSON."""
    arrays: dict[str, Any] = {}
    header = {"plan": plan, "record": record, "state": _outline_state(state, arrays)}
    _write(path, _CHECKPOINT, grid, header, arrays, overwrite=True)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the plan, the state and the record that `write_checkpoint` wrote."""
    with reading(path, _CHECKPOINT, {"plan": dict, "record": dict, "state": dict}) as (file, _, header):
        return header["plan"], _rebuild_state(header["state"], file), header["record"]


def _write(
    path: PathLike, kind: str, grid: Grid, header: Any, arrays: Any, overwrite: bool, version: int = 1
) -> None:
    with writing(path, kind, grid, header, overwrite, version=version) as file:
        for name, array in arrays.items():
            write_array(file, name, array)


def _outline_state(tree: Any, arrays: dict[str, Any]) -> Any:
    """Return the JSON outline of a state, and add its arrays to `arrays` under their names in the file."""
    if tree is None:
        return None
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        # Pairs keep integer keys, which a JSON object would turn into strings.
        return {"dict": [[key, _outline_state(value, arrays)] for key, value in tree.items()]}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_outline_state(value, arrays) for value in tree]}
    if not jax.tree_util.all_leaves([tree]):
        raise InputError(
            f"A state with a {type(tree).__name__} cannot be saved. Use dicts, lists and arrays."
        )
    arrays[f"state/{len(arrays)}"] = tree
    return len(arrays) - 1


def _rebuild_state(outline: Any, file: h5py.File) -> Any:
    """Rebuild a state from its outline and the file's arrays."""
    match outline:
        case None:
            return None
        case int():
            return read_array(file, f"state/{outline}")
        case {"list": [*items]}:
            return [_rebuild_state(item, file) for item in items]
        case {"tuple": [*items]}:
            return tuple(_rebuild_state(item, file) for item in items)
        case {"dict": [*pairs]} if all(map(_is_key_and_value, pairs)):
            return {key: _rebuild_state(item, file) for key, item in pairs}
    raise DamageError("its header does not say how the state nests")


def _is_key_and_value(pair: Any) -> bool:
    return isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str | int)
