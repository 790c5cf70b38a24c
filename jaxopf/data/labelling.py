"""Label scenarios with their AC-OPF solutions, from the batched JAX solver or from Ipopt."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxopf.batching.chunks import chunk_size_for, count_rows, in_chunks, one_by_one, take_rows
from jaxopf.data.dataset import SOLVERS, Dataset
from jaxopf.data.sensitivities import (
    Sensitivities,
    choose_directions,
    differentiated_ac_opf,
    require_derivable,
    sensitivities_to_settings,
)
from jaxopf.grid import Grid, require_grid
from jaxopf.runtime.settings import checked_setting
from jaxopf.runtime.text import progress_bar
from jaxopf.scenarios import Scenarios, record_fields, vmap_scenarios
from jaxopf.solution import Solution, Status, Unsolved
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.api import ac_opf, ipopt_opf
from jaxopf.solve.opf.model.terms.checks import Terms
from jaxopf.solve.opf.solvers.ipopt.solver import ipopt_missing
from jaxopf.store.datasets import terms_from_records, terms_to_settings
from jaxopf.validation.scenarios import checked_scenarios, warn_if_in_megawatts

Solver = Literal["auto", "jax", "ipopt"]


def label(
    grid: Grid,
    pd: Any = None,
    qd: Any = None,
    *,
    solver: Solver = "auto",
    terms: Terms = (),
    progress: bool = False,
    sensitivities: bool | int = False,
    **arrays: Any,
) -> Dataset:
    """Solve the AC-OPF of each scenario. It runs on the host, and compiles once for any number of samples.

    Solved samples keep their order. The others are in `unsolved`, with their positions and status.

    Args:
        pd, qd: Loads in p.u., of shape (sample, bus). The default is the grid's.
        solver: "jax" for `ac_opf`, "ipopt" for `ipopt_opf`, or "auto". "auto" runs `ac_opf`, and then
            Ipopt, if it is installed, on each sample that was neither solved nor found infeasible.
        terms: Built-in terms of the OPF, such as `LoadShedding`. The data set records them.
        progress: Whether to show a bar on standard error.
        sensitivities: Which derivatives of the optima to keep in `Dataset.sensitivities`. A number k gives
            those along k random directions for each sample, which vary as the scenarios do. True gives the
            whole Jacobians, by the loads and by each of `arrays` but the masks.
        arrays: Any other arrays of the grid that vary, with the sample axis first, such as `pmax`, `cost_p`,
            or the in-service masks `branch_on` and `gen_on`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> data = jaxopf.label(grid, *jaxopf.sample_loads(grid, 48, key=0))
        >>> len(data), len(data.unsolved), data.solution.pg.shape
        (48, 0, (48, 5))
    """
    require_grid(grid, "label")
    solver = checked_setting("solver", solver, Solver)
    scenarios = checked_scenarios(grid, pd=pd, qd=qd, **arrays)
    settings = (
        {"solver": solver} | terms_to_settings(terms) | sensitivities_to_settings(sensitivities, solver)
    )
    count, directions = count_rows(scenarios), None
    if wanted := settings.get("sensitivities"):
        require_derivable(grid, scenarios, wanted, count)
        directions = choose_directions(scenarios, wanted, count, seed=0)
    warn_if_in_megawatts(grid, scenarios)
    with progress_bar("Labelling", count, progress) as advance:
        return jax.device_put(label_scenarios(grid, scenarios, settings, advance, directions))


def label_scenarios(
    grid: Grid,
    scenarios: Scenarios,
    settings: Mapping[str, Any],
    advance: Callable[[int], None],
    directions: Scenarios | None = None,
) -> Dataset:
    """Solve checked scenarios, and return a Dataset in NumPy with the failed ones in its `unsolved`.

    `settings` become the data set's. They name the "solver" to use and, optionally, the OPF's "terms".
    With `directions`, the data set gets the derivatives along them.
    """
    terms = terms_from_records(settings.get("terms", ()))
    solver, sensitivities = settings["solver"], None
    if directions is None:
        solutions, solved_by = solve_scenarios(grid, scenarios, solver, advance, terms)
    else:
        solutions, solved_by, sensitivities = _solve_and_differentiate(
            grid, scenarios, directions, solver, advance, terms
        )
    good = np.asarray(solutions.converged)
    fields = record_fields(scenarios)
    labels = {"solution": solutions, "solver": solved_by, "sensitivities": sensitivities}
    solved = take_rows(fields | labels, good)
    failed = take_rows(fields | {"status": solutions.status, "index": np.arange(len(good))}, ~good)
    return Dataset(grid, **solved, unsolved=Unsolved(**failed), settings=settings)


@jax.jit
def batched_ac_opf(grid: Grid, scenarios: Scenarios, terms: Terms = ()) -> Solution:
    """Solve the AC-OPF of a batch of scenarios. `Solution.terms` is dropped, as data sets do not hold it."""
    return vmap_scenarios(lambda grid: ac_opf(grid, terms=terms), grid, scenarios).replace(terms=None)


def solve_scenarios(
    grid: Grid,
    scenarios: Scenarios,
    solver: Solver,
    advance: Callable[[int], None],
    terms: Terms = (),
) -> tuple[Solution, np.ndarray]:
    """Solve the AC-OPF of every scenario. `solve_with_fallback` describes the solver and the result."""
    grid = checked_grid(grid, opf=True)
    return solve_with_fallback(
        lambda chunk: batched_ac_opf(grid, chunk, terms),
        partial(_ipopt_label, grid, terms),
        scenarios,
        solver,
        advance,
    )


def _solve_and_differentiate(
    grid: Grid,
    scenarios: Scenarios,
    directions: Scenarios,
    solver: Solver,
    advance: Callable[[int], None],
    terms: Terms,
) -> tuple[Solution, np.ndarray, Sensitivities]:
    """Do as `solve_scenarios`, and return the derivatives too. They are NaN where the JAX solver failed."""
    grid, size = checked_grid(grid, opf=True), chunk_size_for(count_rows(scenarios))
    solutions, derivatives = in_chunks(
        lambda chunk: differentiated_ac_opf(grid, *chunk, terms), (scenarios, directions), size, advance
    )
    solved_by = _fall_back(partial(_ipopt_label, grid, terms), scenarios, solver, solutions)
    return solutions, solved_by, Sensitivities(dict(directions), **derivatives)


def _ipopt_label(grid: Grid, terms: Terms, scenario: Scenarios) -> Solution:
    return ipopt_opf(grid.replace(**scenario), terms=terms).replace(terms=None)


def solve_with_fallback(
    jax_batch: Callable[[Any], Solution],
    ipopt_single: Callable[[Any], Solution],
    problems: Any,
    solver: Solver,
    advance: Callable[[int], None],
) -> tuple[Solution, np.ndarray]:
    """Solve a batch of problems with the JAX solver, with Ipopt, or with Ipopt as the JAX solver's fallback.

    Args:
        jax_batch, ipopt_single: The JAX solver for a chunk of problems, and Ipopt for one problem.
        problems: A pytree with the sample axis first.
        solver: With "auto", Ipopt retries each problem that the JAX solver neither solved nor found
            infeasible, provided that Ipopt is installed.
        advance: Receives the number of problems that each step finishes, for a progress bar.

    Returns:
        The solutions in NumPy, converged or not, and for each the index in `SOLVERS` of its solver.
    """
    count = count_rows(problems)
    if solver == "ipopt":
        return one_by_one(ipopt_single, problems, advance), np.full(count, SOLVERS.index("ipopt"), np.int8)
    solutions = in_chunks(jax_batch, problems, chunk_size_for(count), advance)
    return solutions, _fall_back(ipopt_single, problems, solver, solutions)


def _fall_back(
    ipopt_single: Callable[[Any], Solution], problems: Any, solver: Solver, solutions: Solution
) -> np.ndarray:
    """With "auto", overwrite the failures in `solutions` by Ipopt's answers. Return each row's solver."""
    solved_by = np.full(count_rows(problems), SOLVERS.index("jax"), np.int8)
    retry = ~np.isin(solutions.status, [Status.SOLVED, Status.INFEASIBLE])
    if solver == "auto" and retry.any() and not ipopt_missing():
        solved_by[retry] = SOLVERS.index("ipopt")
        for name, rows in vars(one_by_one(ipopt_single, take_rows(problems, retry))).items():
            if rows is not None:
                getattr(solutions, name)[retry] = rows
    return solved_by
