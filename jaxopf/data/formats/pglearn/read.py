"""Read PGLearn's folders: case.json, and in each split input.h5 and ACOPF/{meta,primal,dual}.h5."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopf.batching.chunks import join_rows, take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.formats.common import samples
from jaxopf.data.formats.common.assemble import assemble
from jaxopf.data.formats.common.samples import Arrays
from jaxopf.data.formats.common.sources import Document, find_file
from jaxopf.data.formats.pglearn import conventions
from jaxopf.data.formats.pglearn.case import read_case
from jaxopf.data.formats.pglearn.conventions import MASK_KEYS, SPLITS, TERMINATION, from_pglearn
from jaxopf.data.formats.pglearn.hdf5 import ArrayFile, find_stored, open_arrays
from jaxopf.data.formats.pglearn.locate import as_folder, is_split
from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.solution import PRIMAL, Status
from jaxopf.validation.source import Source


class _Split(NamedTuple):
    """The samples of one split. `solution` has rows for the solved samples only."""

    scenarios: Arrays
    status: np.ndarray
    solution: Arrays


def read_pglearn(path: Path, limit: int | None) -> Dataset:
    """Read one split, or all splits concatenated, from a path that `locate.find` returned."""
    with as_folder(path) as folder:
        return _read_folder(folder, Source(str(path)), limit)


def _read_folder(path: Path, source: Source, limit: int | None) -> Dataset:
    """Read the folder of a case or of a single split, whose case.json may be in the parent folder."""
    single_split = is_split(path)
    folders = [path] if single_split else [path / split for split in SPLITS if (path / split).is_dir()]
    candidates = [path, path.absolute().parent, path.resolve().parent] if single_split else [path]
    if not (file := next(filter(None, (find_file(near / "case.json") for near in candidates)), None)):
        raise InputError(f"{path}: case.json is missing. Put it beside the folders train and test.")
    if not folders:
        raise InputError(f"{path}: there is no folder train, test or infeasible. Copy the whole data set.")
    case = Document.read(file)
    grid, load_bus = read_case(case)
    parts: dict[str, _Split] = {}
    for folder in folders:
        remaining = limit and limit - sum(len(part.status) for part in parts.values())
        if remaining != 0:
            name = folder.resolve().name if single_split else folder.name
            parts[name] = _read_split(folder, source, grid, load_bus, remaining)
    shared = set.intersection(*(set(part.solution) for part in parts.values()))
    if "lmp" not in shared and any(len(part.solution.get("lmp", ())) for part in parts.values()):
        source.warn("left out all multipliers, since a split has no dual.h5.")
    trimmed = [part._replace(solution={n: part.solution[n] for n in shared}) for part in parts.values()]
    scenarios, status, solution = join_rows(trimmed)
    grid = _with_solved_cost(source, grid, take_rows(scenarios, status == Status.SOLVED), solution)
    settings = {
        "format": "pglearn",
        "splits": {name: len(part.solution["cost"]) for name, part in parts.items()},
        "source": case.get("config.jaxopf.settings") or case.get("config.sampler"),
    }
    return assemble(source, grid, scenarios, solution, settings, status)


def _read_split(folder: Path, source: Source, grid: Grid, load_bus: np.ndarray, limit: int | None) -> _Split:
    """Read up to `limit` samples of one split, with their multipliers if it has dual.h5."""
    with open_arrays(folder / "input.h5", limit) as file:
        group = "data/" if "data" in file else ""
        count = len(file.stored(f"{group}pd", (None, len(load_bus))))
        scenarios = {
            name: samples.sum_by_bus(file.numbers(group + name, (count, len(load_bus))), load_bus, grid.n_bus)
            for name in ("pd", "qd")
        }
        for name, key in MASK_KEYS.items():
            size = grid.topology.sizes[ARRAYS[name][0]]
            mask = file.numbers(group + key, (count, size)) if group + key in file else getattr(grid, name)
            scenarios[name] = np.broadcast_to(np.asarray(mask) > 0, (len(scenarios["pd"]), size))
        seeds = [file.numbers(key, (count,)) for key in ("seed", "data/seed", "meta/seed") if key in file]
    with open_arrays(folder / "ACOPF" / "meta.h5", limit) as file:
        if seeds and "seed" in file and not np.array_equal(file.numbers("seed", (count,)), seeds[0]):
            raise InputError(f"{file.path}: its seeds are not those of input.h5. Use the files of one split.")
        status = _status(file, count)
        solved = status == Status.SOLVED
        solution = {"cost": file.numbers("primal_objective_value", (count,), solved)}
    if not solved.any():
        return _Split(scenarios, status, samples.zero_solution(grid, 0))
    with open_arrays(folder / "ACOPF" / "primal.h5", limit) as file:
        for name, axis in PRIMAL.items():
            solution[name] = file.numbers(name, (count, grid.topology.sizes[axis]), solved)
    if find_stored(duals := folder / "ACOPF" / "dual.h5"):
        with open_arrays(duals, limit) as file:

            def dual(name: str, size: int) -> np.ndarray:
                # Early versions of PGLearn store the multipliers of the lower and upper bound separately.
                keys = [f"{name}_lb", f"{name}_ub"] if f"{name}_lb" in file else [name]
                return np.sum([file.numbers(key, (count, size), solved) for key in keys], axis=0)

            masks = take_rows({name: scenarios[name] for name in MASK_KEYS}, solved)
            solution |= from_pglearn(grid, dual, masks)
    elif unread := sorted(duals.parent.glob("dual*")):
        source.warn(
            f"left out the multipliers, since {folder.name}/ACOPF/{unread[0].name} is neither dual.h5 nor a "
            "folder of its pieces (xaa, xab). Fetch it again."
        )
    return _Split(scenarios, status, solution)


def _status(meta: ArrayFile, count: int) -> np.ndarray:
    """Return each sample's Status, from the solver statuses in meta.h5."""
    termination = meta.strings("termination_status", (count,))
    matches = [np.isin(termination, names) for names in TERMINATION.values()]
    status = np.select(matches, list(TERMINATION), Status.FAILED)
    if (stalled := np.isin(termination, conventions.STALLED)).any():
        status[stalled & (meta.strings("primal_status", (count,)) == conventions.FEASIBLE)] = Status.SOLVED
    return status


def _with_solved_cost(source: Source, grid: Grid, scenarios: Arrays, solution: Arrays) -> Grid:
    """Return the grid with the cost function that its samples were solved with.

    PGLearn.jl lists quadratic cost terms in case.json but solves without them. They are dropped, with a
    warning, if the stored objective values fit the linear cost better.
    """
    coefficients = np.asarray(grid.cost_p)
    if not coefficients[:, 2].any() or not len(solution["cost"]):
        return grid
    scenarios, solution = take_rows((scenarios, solution), slice(samples.PROBE_SAMPLES))
    linear = grid.replace(cost_p=coefficients * [1, 1, 0])

    def cost_error(candidate: Grid) -> float:
        return np.abs(samples.flows_and_cost(candidate, scenarios, solution)["cost"] - solution["cost"]).sum()

    if cost_error(grid) <= cost_error(linear):
        return grid
    source.warn("left out the quadratic cost terms of case.json, since its samples were solved without them.")
    return linear
