"""Write data sets in PGLearn's layout. The folder appears complete or not at all."""

import contextlib
import io
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

from jaxopf.batching.chunks import join_rows
from jaxopf.data.formats.common import samples
from jaxopf.data.formats.common.samples import Arrays
from jaxopf.data.formats.pglearn.case import case_content, reference_bus
from jaxopf.data.formats.pglearn.conventions import FEASIBLE, MASK_KEYS, SPLITS, TERMINATION, to_pglearn
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.runtime.atomic import PathLike, as_path, cannot_write
from jaxopf.solution import DUAL, PRIMAL, Status
from jaxopf.store.datasets import Labelled
from jaxopf.store.hdf5 import write_array
from jaxopf.store.identity import grid_difference
from jaxopf.store.versions import added_fields_in_use

_IN_SPLIT = ("", "input.h5", "ACOPF", "ACOPF/meta.h5", "ACOPF/primal.h5", "ACOPF/dual.h5")
# Every path that an export can create. A folder that holds anything else is never overwritten.
_WRITTEN = {Path("case.json"), *(Path(split, name) for split in SPLITS for name in _IN_SPLIT)}


def export_pglearn(sets: Mapping[str, Labelled], path: PathLike, overwrite: bool) -> None:
    """Write the split "train", and "test" if it is given. See `Dataset.to_pglearn`."""
    grid = sets["train"].grid
    for name in added_fields_in_use(grid):
        raise InputError(f"PGLearn's layout has no place for the grid's {name}. Use Dataset.save.")
    for data in sets.values():
        if difference := grid_difference(grid, data.grid):
            raise InputError(f"The test set is of another grid: {difference}. Export it by itself.")
    splits = {name: (_scenarios(grid, data), _solution(data)) for name, data in sets.items()}
    status = {name: np.full(len(data), Status.SOLVED) for name, data in sets.items()}
    if failed := [data.unsolved for data in sets.values() if len(data.unsolved)]:
        status["infeasible"] = np.concatenate([part.status for part in failed])
        blank = samples.zero_solution(grid, len(status["infeasible"]))
        splits["infeasible"] = join_rows([_scenarios(grid, part) for part in failed]), blank
    # PGLearn lists loads and not buses. A bus has a load if its demand is nonzero in the case or any sample.
    loads = [np.asarray([grid.pd, grid.qd])]
    loads += [scenarios[name] for scenarios, _ in splits.values() for name in ("pd", "qd")]
    load_bus = np.flatnonzero(np.any([load.any(axis=0) for load in loads], axis=0))
    content = case_content(grid, load_bus, sets["train"].settings)
    case = json.dumps(content, default=lambda array: array.tolist())
    with _atomic_folder(as_path(path), overwrite) as folder:
        _write(folder / "case.json", case.encode())
        first = 1
        for name, (scenarios, solution) in splits.items():
            seed = first + np.arange(len(status[name]))
            first += len(seed)
            for file, arrays in _files(grid, load_bus, scenarios, solution, status[name], seed).items():
                _write(folder / name / file, _hdf5_image(arrays))


def _scenarios(grid: Grid, record: Any) -> Arrays:
    """Return the loads and in-service masks of solved or unsolved samples. Masks default to the grid's."""
    scenarios = {name: np.asarray(getattr(record, name)) for name in ("pd", "qd")}
    for name in MASK_KEYS:
        mask = np.asarray(getattr(grid, name) if getattr(record, name) is None else getattr(record, name))
        scenarios[name] = np.broadcast_to(mask > 0, (len(record), mask.shape[-1]))
    return scenarios


def _solution(data: Labelled) -> Arrays:
    """Return the solution's arrays, with a cost, and with angles measured from the reference bus."""
    fields = vars(jax.device_get(data.solution))
    values = {name: array for name, array in fields.items() if array is not None}
    if "cost" not in values:
        values["cost"] = samples.flows_and_cost(data.grid, _scenarios(data.grid, data), values)["cost"]
    return values | {"va": values["va"] - np.asarray(data.grid.va)[reference_bus(data.grid)]}


def _files(
    grid: Grid, load_bus: np.ndarray, scenarios: Arrays, values: Arrays, status: np.ndarray, seed: np.ndarray
) -> dict[str, Arrays]:
    """Return the arrays of each HDF5 file of one split, by the file's path within the split."""
    inputs = {name: scenarios[name][:, load_bus] for name in ("pd", "qd")}
    inputs |= {key: scenarios[name].astype(np.uint8) for name, key in MASK_KEYS.items()}
    inputs |= dict.fromkeys(("rmin", "rmax"), np.zeros((len(seed), grid.n_gen)))
    inputs |= {"reserve_requirement": np.zeros(len(seed)), "seed": seed}
    meta = {"seed": seed, "primal_objective_value": values["cost"]}
    meta["formulation"] = np.full(len(seed), b"ACOPF")
    meta["termination_status"] = np.array([TERMINATION[Status(code)][0] for code in status], "S")
    point_status = np.where(status == Status.SOLVED, FEASIBLE.encode(), b"NO_SOLUTION")
    meta |= {"primal_status": point_status, "dual_status": point_status}
    unknown = ("dual_objective_value", "build_time", "solve_time", "extract_time")
    meta |= dict.fromkeys(unknown, np.full(len(seed), np.nan))
    files = {"input.h5": inputs, "ACOPF/meta.h5": meta}
    files["ACOPF/primal.h5"] = {name: values[name] for name in PRIMAL}
    if values.keys() >= DUAL.keys():
        files["ACOPF/dual.h5"] = to_pglearn(grid, values)
    return files


def _hdf5_image(arrays: Arrays) -> memoryview:
    """Return the bytes of an HDF5 file. It is built in memory, as HDF5 cannot recover from a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        for name, array in arrays.items():
            if array.dtype.kind == "S":
                file.create_dataset(name, data=array, fletcher32=True)
            else:
                write_array(file, name, array)
    return image.getbuffer()


def _write(path: Path, content: bytes | memoryview) -> None:
    """Create a file, and flush it to the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _check_folder(path: Path, overwrite: bool) -> None:
    """Raise unless the path is new, an empty folder, or an earlier export that may be overwritten."""
    if not path.exists():
        return
    if not path.is_dir() or path.resolve() in (Path.cwd(), *Path.cwd().parents):
        raise InputError(f"{path} is a file or holds the working directory. Name a new folder.")
    for entry in path.rglob("*"):
        if not overwrite:
            raise InputError(f"{path} already exists. Choose another name, or pass overwrite=True.")
        if entry.relative_to(path) not in _WRITTEN:
            raise InputError(f"{path}: replacing it would lose {entry}. Choose another name.")


@contextlib.contextmanager
def _atomic_folder(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a temporary folder to fill, and rename it to `path` if the block succeeds."""
    target = Path(os.path.realpath(path))
    new, old = (target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.{end}" for end in ("tmp", "old"))
    try:
        _check_folder(path, overwrite)
        yield new
        _check_folder(path, overwrite)
        # A rename cannot replace a folder that has files in it, so the old folder is moved aside first.
        if overwrite and target.exists():
            target.rename(old)
        elif target.exists():
            target.rmdir()
        try:
            new.rename(target)
        except BaseException:
            if old.exists():
                old.rename(target)
            raise
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        shutil.rmtree(new, ignore_errors=True)
