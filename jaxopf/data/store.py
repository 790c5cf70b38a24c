"""The data-set store."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxopf.data.records import Labelled, Unsolved
from jaxopf.errors import InputWarning, brief
from jaxopf.grid import Grid
from jaxopf.runtime.atomic import PathLike
from jaxopf.runtime.hdf5.read import DamageError, get, held, length, members
from jaxopf.runtime.hdf5.records import build
from jaxopf.runtime.hdf5.store import reading, writing
from jaxopf.runtime.hdf5.write import append
from jaxopf.solution import DUAL, OF_TERMS, PRIMAL, RESIDUALS, Solution

KIND = "jaxopf-dataset"
_AXES = PRIMAL | DUAL | OF_TERMS | {"pd": "bus", "qd": "bus", "gen_on": "gen", "branch_on": "branch"}
_AXES |= {"dead": "bus", "mu_linear": "linear"}
_SCALARS = ("solver", "converged", "iterations", "status", "cost", "terms_cost", "index", "kink", *RESIDUALS)
_TOP = ("pd", "qd", "solver", "branch_on", "gen_on")
_GROUPS = ("grid", "topology", "origin", "solution", "unsolved")
_HEADER = {"settings": dict}


def parts_folder(path: Path) -> Path:
    """Where an unfinished generation keeps its work."""
    return path.with_name(f"{path.name}.parts")


def save_dataset(
    parts: Iterable[Labelled], path: PathLike, *, overwrite: bool = False, scratch: Path | None = None
) -> None:
    """Write data sets of one grid and structure end to end, holding one at a time."""
    parts = iter(parts)
    first, tried = next(parts), 0
    with writing(path, KIND, first.grid, {"settings": first.settings}, overwrite, scratch) as file:
        for part in itertools.chain([first], parts):
            groups = {
                "": {name: getattr(part, name) for name in _TOP},
                "solution/": vars(part.solution) | {"terms": None},  # the fields beside it say the same
                "unsolved/": vars(part.unsolved)
                | {"index": np.asarray(part.unsolved.index, np.int64) + tried},
            }
            for prefix, arrays in groups.items():
                for name, array in arrays.items():
                    if array is not None:
                        append(file, prefix + name, array)
            tried += len(part) + len(part.unsolved)
        _drop_partial_fields(file)


def _drop_partial_fields(file: h5py.File) -> None:
    """A field of the solution stays if all parts have it. Those that an earlier release made may not."""
    for name, stored in list(file["solution"].items()):
        if len(stored) != len(file["pd"]):
            del file["solution"][name]


def read_summary(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    """A store's settings, and how many samples are "solved" and "unsolved"."""
    with reading(path, KIND, _HEADER) as (file, _, header):
        return header["settings"], _counts(file)


def read_fields(path: Path) -> dict[str, Any]:
    """The fields of a stored Dataset, in NumPy."""
    with reading(path, KIND, _HEADER) as (file, grid, header):
        counts = _counts(file)
        if "qd" not in (top := members(file, "")):
            raise DamageError("it lacks qd")
        fields = _rows(file, "", top & set(_TOP), counts["solved"], grid)
        unknown = top - {*_TOP, *_GROUPS}
        for group, kind, count in (("solution", Solution, "solved"), ("unsolved", Unsolved, "unsolved")):
            stored, defaults = members(file, group), {f.name: f.default for f in dataclasses.fields(kind)}
            arrays = _rows(file, f"{group}/", stored & defaults.keys(), counts[count], grid)
            fields[group] = build(kind, arrays, [name for name in defaults if defaults[name] is None])
            unknown |= {f"{group}/{name}" for name in stored - defaults.keys()}
    if unknown:
        names = ", ".join(sorted(map(brief, unknown)))
        message = f"{path}: left out {names}, which this release lacks. To keep all, upgrade jaxopf."
        warnings.warn(message, InputWarning, stacklevel=3)
    return fields | {"grid": grid, "settings": header["settings"]}


def _counts(file: h5py.File) -> dict[str, int]:
    return {"solved": length(file, "pd"), "unsolved": length(file, "unsolved/index")}


def _rows(file: h5py.File, prefix: str, names: Iterable[str], count: int, grid: Grid) -> dict[str, Any]:
    """Arrays with a row for each sample. The shape of a row is checked where it is known."""
    shapes = {name: (grid.topology.sizes[axis],) for name, axis in _AXES.items()} | dict.fromkeys(
        _SCALARS, ()
    )
    return {
        n: get(file, prefix + n, (count, *shapes.get(n, held(file, prefix + n).shape[1:]))) for n in names
    }
