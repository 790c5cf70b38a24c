"""Sample and label a data set of any size, in parts that survive a crash.

Each finished part is a small data set in a folder beside the output. Killing a process while it appends to an
HDF5 file can corrupt the file, so the output is written only at the end, by joining the parts.

A run's plan is the settings that determine its samples: a hash of the grid, the samplers, the number
of outages, the seed, the solver, the terms and the sensitivities. The folder holds it as JSON, and only the
same plan resumes.
"""

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator
from itertools import chain, pairwise
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from jaxopf.batching.chunks import count_rows, join_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.labelling import Solver, label_scenarios
from jaxopf.data.samplers.recipe import Recipe, Vary
from jaxopf.data.samplers.sampler import Sampler
from jaxopf.data.sensitivities import (
    JACOBIAN,
    choose_directions,
    require_derivable,
    sensitivities_to_settings,
)
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.runtime.atomic import PathLike, as_path, atomic_path, cannot_write, check_target
from jaxopf.runtime.executors import run_jobs
from jaxopf.runtime.notes import Notes
from jaxopf.runtime.pools import exit_if_worker, local_cores
from jaxopf.runtime.settings import as_key, checked_setting
from jaxopf.runtime.text import progress_bar
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.model.terms.checks import Terms
from jaxopf.store.container import NewerFileError
from jaxopf.store.datasets import parts_folder, read_fields, read_summary, save_dataset, terms_to_settings
from jaxopf.store.identity import digest, topology_digest
from jaxopf.store.versions import with_default_settings
from jaxopf.validation.scenarios import checked_scenarios

# The files that the folder holds beside the parts.
_PLAN, _LOCK = "plan.json", "lock"


def generate(
    grid: Grid,
    n: int,
    path: PathLike,
    *,
    seed: int = 0,
    sampler: str | Sampler = "uniform",
    solver: Solver = "auto",
    terms: Terms = (),
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
    outages: int = 0,
    vary: Vary = (),
    sensitivities: bool | int = False,
    **settings: Any,
) -> dict[str, int]:
    """Write the data set of `label(grid, **sample_scenarios(grid, n, key=seed))` to a file.

    If the run is interrupted, the same call resumes it.

    Args:
        terms: Built-in terms of the OPF, as in `label`.
        workers: The number of local processes, by default one for each core. They are spawned, so a script
            that calls this needs the `if __name__ == "__main__"` guard.
        scheduler: The address of a Dask scheduler, whose workers then do the labelling.
        overwrite: Whether to replace the output, and to discard the parts of a run with other settings.
        sampler, vary, outages, settings: What is drawn, as in `sample_scenarios`.
        sensitivities: The derivatives to store, as in `label`. Random directions differ from `label`'s,
            since each part of the run draws its own.

    Returns:
        How many samples are "solved" and "unsolved", and how many were "resumed" from an earlier run.
    """
    exit_if_worker()
    checked_grid(grid, opf=True)
    n, key = checked_setting("n", n, int, at_least=1, below=2**31), as_key(seed)
    workers = checked_setting("workers", workers, int | None, at_least=1)
    if workers and scheduler is not None:
        raise InputError("A Dask cluster has its own workers. Give either workers or a scheduler.")
    recipe, path = Recipe.of(sampler, settings, vary, outages), as_path(path)
    size, chosen = _part_size(grid), recipe.sampler
    # All scenarios are drawn in this process, in order, so they do not depend on the number of workers.
    batches = recipe.batches(grid, key, n, size)
    plan = Notes(
        {
            "grid": digest((np.frombuffer(topology_digest(grid.topology).encode(), np.uint8), grid)),
            **recipe.to_settings(),
            "seed": seed,
            "solver": checked_setting("solver", solver, Solver),
        }
        | terms_to_settings(terms)
        | sensitivities_to_settings(sensitivities, solver)
    )
    if not overwrite and (counts := _finished_counts(path, plan, chosen, n)):
        return counts | {"resumed": n}
    if wanted := plan.get("sensitivities"):
        first = checked_scenarios(grid, **next(recipe.batches(grid, key, min(n, size), size)))
        # Only a part is in memory at a time. But whole Jacobians of all `n` soon exceed what could be loaded.
        require_derivable(grid, first, wanted, n if wanted == JACOBIAN else count_rows(first))

    with _workspace(check_target(path, overwrite), plan, chosen, overwrite) as folder:
        files = {start: folder / f"{start}-{min(start + size, n)}.h5" for start in range(0, n, size)}
        missing = {start for start, file in files.items() if not _is_intact(file)}
        resumed, host_grid = n - sum(min(size, n - start) for start in missing), jax.device_get(grid)
        drawn = zip(files, pairwise(chain([None], batches)), strict=True) if missing else ()
        jobs = (
            (start, host_grid, scenarios, previous if wanted else None, plan)
            for start, (previous, scenarios) in drawn
            if start in missing
        )
        workers = workers or (local_cores() if jax.default_backend() == "cpu" else 1)
        results = run_jobs(_label_part, jobs, max(1, min(workers, len(missing))), scheduler)
        with progress_bar("Labelling", n, progress, done=resumed) as advance, contextlib.closing(results):
            for start, part in results:
                save_dataset([part], files[start], overwrite=True)
                advance(len(part) + len(part.unsolved))
        parts = (Dataset(**read_fields(file)) for file in files.values())
        save_dataset(parts, path, overwrite=overwrite, scratch=folder)
    return _finished_counts(path, plan, chosen, n) | {"resumed": resumed}


def _part_size(grid: Grid) -> int:
    """Return the number of samples in a part, from 16 to 256.

    It is a multiple of the 16 samples that the solver takes at once on a CPU. It shrinks as the grid grows,
    so that a part is seconds of work rather than hours.
    """
    return 16 * min(16, max(1, 2048 // grid.n_bus))


def _label_part(job: Any) -> tuple[int, Dataset]:
    """Label one part, possibly in a worker process. Return the number of its first sample and its Dataset."""
    start, grid, drawn, previous, plan = job
    # Float64 is enabled only for this job, because a cluster's workers may also run other people's jobs.
    with jax.enable_x64(True):
        scenarios, directions = checked_scenarios(grid, **drawn), None
        if wanted := plan.get("sensitivities"):
            # The previous part's scenarios join in, since the last part may have only one.
            pool = join_rows([checked_scenarios(grid, **previous), scenarios]) if previous else scenarios
            directions = choose_directions(pool, wanted, count_rows(scenarios), seed=start)
        return start, label_scenarios(grid, scenarios, plan, lambda count: None, directions)


def _upgraded(plan: dict[str, Any], sampler: Sampler) -> dict[str, Any]:
    """Complete a stored plan with the defaults of any settings that the sampler has gained since."""
    if not isinstance(settings := plan.get("sampler_settings"), dict):
        return plan
    return plan | {"sampler_settings": with_default_settings(settings, sampler)}


def _finished_counts(path: Path, plan: Notes, sampler: Sampler, n: int) -> dict[str, int]:
    """Return the sample counts of the file at `path` if it is the requested data set, or else {}."""
    with contextlib.suppress(InputError):
        earlier, counts = read_summary(path)
        if _upgraded(earlier, sampler) == plan and sum(counts.values()) == n:
            return counts
    return {}


def _is_intact(file: Path) -> bool:
    """Return whether a part exists and can be read. Warn if it is damaged."""
    if not file.exists():
        return False
    try:
        read_fields(file)
    except NewerFileError:
        raise
    except InputError:
        warnings.warn(f"{file} is damaged, so its samples are labelled again.", InputWarning, stacklevel=2)
        return False
    return True


@contextlib.contextmanager
def _workspace(path: Path, plan: Notes, sampler: Sampler, overwrite: bool) -> Iterator[Path]:
    """Create and lock the folder of parts, yield it, and remove it if the block succeeds."""
    folder = parts_folder(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        names = {name for name in os.listdir(folder) if not name.endswith(".tmp")}
        if _PLAN not in names and names - {_LOCK}:
            raise InputError(
                f"{folder} holds other files, and is needed for the work. Choose another output."
            )
        with open(folder / _LOCK, "w") as lock:
            _lock(lock, path)
            _start_or_resume(folder, plan, sampler, overwrite)
            yield folder
            _clear(folder, "*.h5")
        shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        raise cannot_write(folder, error) from None


def _lock(file: IO[str], path: Path) -> None:
    """Lock an open file until it is closed or the process ends. Raise if another run holds the lock."""
    import filelock  # imported here to keep it out of the package's import time

    # Some network file systems have no locks. The run goes on there, as each part is written atomically.
    with contextlib.suppress(OSError):
        if not filelock.lock_descriptor(file.fileno(), blocking=False):
            raise InputError(f"{path} is being generated by another process. Wait for it to end.")


def _start_or_resume(folder: Path, plan: Notes, sampler: Sampler, overwrite: bool) -> None:
    """Keep the folder's parts if the same plan made them, and otherwise start afresh with this plan.

    Parts of another plan are deleted under `overwrite`, and are an error without it.
    """
    _clear(folder, ".*.tmp")
    try:
        earlier = dict(json.loads((folder / _PLAN).read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        earlier = {}
    if (earlier := _upgraded(earlier, sampler)) == plan:
        return
    if not overwrite and any(folder.glob("*.h5")):
        name = next((name for name in plan | earlier if earlier.get(name) != plan.get(name)), "plan")
        was = "" if name == "grid" else f" ({earlier.get(name)})"
        raise InputError(
            f"{folder} holds an unfinished run that differs in its {name}{was}. "
            "Repeat that run's command to resume it, or choose another output."
        )
    _clear(folder, "*.h5")
    with atomic_path(folder / _PLAN, overwrite=True) as temporary:
        temporary.write_text(json.dumps(plan))


def _clear(folder: Path, pattern: str) -> None:
    for file in folder.glob(pattern):
        file.unlink()
