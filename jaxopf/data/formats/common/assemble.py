"""The last step of every reader: build a Dataset, and check its samples against the power balance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.formats.common.samples import Arrays, mismatch_tolerance, power_mismatch
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.solution import Solution, Status, Unsolved
from jaxopf.validation.source import Source


def assemble(
    source: Source,
    grid: Grid,
    scenarios: Arrays,
    solution: Arrays,
    settings: Mapping[str, Any],
    status: np.ndarray | None = None,
) -> Dataset:
    """Build a Dataset from a reader's arrays, and warn if solved samples break the power balance.

    Args:
        source: The file or folder that the warning names.
        scenarios: The loads, and any in-service masks, with a row for every sample.
        solution: The fields of a Solution, with a row for each solved sample only.
        settings: What the Dataset records about its origin.
        status: The Status of every sample. By default all are solved. The others go to `Dataset.unsolved`.
    """
    count = len(scenarios["pd"])
    status = np.full(count, Status.SOLVED, np.int32) if status is None else status.astype(np.int32)
    scenarios = dict(scenarios)
    # An in-service mask that equals the grid's own in every sample holds no outage, so it is dropped.
    for name in IN_SERVICE_MASKS:
        if name in scenarios and (scenarios[name] == (np.asarray(getattr(grid, name)) > 0)).all():
            del scenarios[name]
    is_solved = status == Status.SOLVED
    solved: Any = take_rows(scenarios, is_solved)
    errors = power_mismatch(grid, solved, solution) if is_solved.any() else np.zeros(0)
    if (wrong := errors > mismatch_tolerance(grid)).any():
        source.warn(
            f"{wrong.sum()} of {len(wrong)} samples break the power balance, sample {errors.argmax()} by "
            f"{errors.max():.2g} p.u. Check that the files are whole and belong together."
        )
    zeros = np.zeros(is_solved.sum(), np.int32)
    fields: Any = solution | {"converged": zeros == 0, "iterations": zeros, "status": status[is_solved]}
    failed = take_rows(scenarios | {"status": status, "index": np.arange(count)}, ~is_solved)
    solved |= {"solution": Solution(**fields), "solver": zeros.astype(np.int8)}
    return Dataset(grid, **solved, unsolved=Unsolved(**failed), settings=settings)
