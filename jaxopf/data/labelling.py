"""Label loads with their exact AC-OPF solutions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxopf.data.dataset import SOLVERS, Dataset
from jaxopf.data.records import Unsolved, over_grids
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS, Grid, require_grid
from jaxopf.runtime.batches import chunk_size_for, count_rows, in_chunks, one_by_one, take_rows
from jaxopf.runtime.progress import progress_bar
from jaxopf.runtime.settings import checked_setting
from jaxopf.solution import Solution, Status
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.ipopt.solver import ipopt_missing, ipopt_opf
from jaxopf.solve.opf.solver import ac_opf
from jaxopf.solve.opf.terms.checks import Terms
from jaxopf.solve.opf.terms.records import Record, from_records, to_records

Solver = Literal["auto", "jax", "ipopt"]


def label(
    grid: Grid,
    pd: Any,
    qd: Any,
    *,
    solver: Solver = "auto",
    branch_on: Any = None,
    gen_on: Any = None,
    terms: Terms = (),
    progress: bool = False,
) -> Dataset:
    """Solve the AC-OPF of each scenario. It runs on the host, and compiles once for any number of samples.

    Solved samples keep their order. The others are in `unsolved`, with their positions and status.

    Args:
        pd, qd: Loads in p.u., as (sample, bus).
        solver: "jax" for `ac_opf`, "ipopt" for `ipopt_opf`, or "auto": `ac_opf`, then Ipopt, if it is
            installed, where that ends with neither a solution nor the verdict that there is none.
        branch_on, gen_on: In-service masks by sample, in place of the grid's.
        terms: Built-in terms of the OPF, such as `LoadShedding`. The data set records them.
        progress: Whether to show a bar on standard error.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> data = jaxopf.label(grid, *jaxopf.sample_loads(grid, 48, key=0))
        >>> len(data), len(data.unsolved), data.solution.pg.shape
        (48, 0, (48, 5))
    """
    require_grid(grid, "label")
    solver = checked_setting("solver", solver, Solver)
    scenarios = checked_scenarios(grid, pd=pd, qd=qd, branch_on=branch_on, gen_on=gen_on)
    settings = {"solver": solver} | recorded(terms)
    least, capacity = scenarios["pd"][:, grid.topology.bus_on].sum(1).min(), np.asarray(grid.pmax).sum()
    if least > capacity:
        message = (
            f"Every scenario's load is at least {least:.4g} p.u., and the generators have {capacity:.4g}. "
            "If the loads are in MW, divide them by grid.base_mva."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    with progress_bar("Labelling", count_rows(scenarios), progress) as advance:
        attempts = attempt(grid, scenarios, solver, advance, settings.get("terms", ()))
    return jax.device_put(sort_attempts(grid, scenarios, *attempts, settings))


def recorded(terms: Terms) -> dict[str, Any]:
    """What a data set's settings say of its terms. They say nothing if there are none."""
    return {"terms": records} if (records := to_records(terms)) else {}


def checked_scenarios(grid: Grid, **given: Any) -> dict[str, np.ndarray]:
    """The arrays that are not None, once each is known to be finite and to have a row for each sample."""
    scenarios: dict[str, np.ndarray] = {}
    for name, value in given.items():
        if value is None and name.endswith("_on"):
            continue
        if isinstance(value, jax.core.Tracer):
            raise InputError("This runs on the host and cannot be traced. Under jit or vmap, use ac_opf.")
        array, axis = np.asarray(value, dtype=float), ARRAYS[name][0]
        rows = count_rows(scenarios) if scenarios else "samples"
        width = getattr(grid, f"n_{axis}")
        if (
            array.ndim != 2
            or array.shape[1] != width
            or not len(array)
            or rows not in ("samples", len(array))
        ):
            raise InputError(
                f"{name} has shape {array.shape}, but needs ({rows}, {width}): a column a {axis}."
            )
        if not np.isfinite(array).all():
            row, column = np.argwhere(~np.isfinite(array))[0]
            raise InputError(f"{name}[{row}, {column}] is {array[row, column]}, but must be finite.")
        scenarios[name] = array > 0 if name.endswith("_on") else array
    return scenarios


@jax.jit
def ac_opfs(grid: Grid, scenarios: Mapping[str, Any], terms: Terms = ()) -> Solution:
    return over_grids(lambda grid: ac_opf(grid, terms=terms), grid, scenarios).replace(terms=None)


def attempt(
    grid: Grid,
    scenarios: Mapping[str, Any],
    solver: Solver,
    advance: Callable[[int], None],
    records: Sequence[Record] = (),
) -> tuple[Solution, np.ndarray]:
    """Every scenario's Solution, converged or not, and the number in `SOLVERS` of what made it."""
    grid, terms = checked_grid(grid, opf=True), from_records(records)
    return solve_all(
        lambda chunk: ac_opfs(grid, chunk, terms),
        lambda row: ipopt_opf(grid.replace(**row), terms=terms).replace(terms=None),
        scenarios,
        solver,
        advance,
    )


def solve_all(
    batched: Callable[[Any], Solution],
    single: Callable[[Any], Solution],
    problems: Any,
    solver: Solver,
    advance: Callable[[int], None],
) -> tuple[Solution, np.ndarray]:
    """Run a JAX solver on chunks of the problems, and its Ipopt counterpart on each that it leaves open."""
    if solver == "ipopt":
        return one_by_one(single, problems, advance), np.full(
            count_rows(problems), SOLVERS.index("ipopt"), np.int8
        )
    found = in_chunks(batched, problems, chunk_size_for(count_rows(problems)), advance)
    maker = np.full(count_rows(problems), SOLVERS.index("jax"), np.int8)
    again = ~np.isin(found.status, [Status.SOLVED, Status.INFEASIBLE])
    if solver == "auto" and again.any() and not ipopt_missing():
        maker[again] = SOLVERS.index("ipopt")
        for name, rows in vars(one_by_one(single, take_rows(problems, again))).items():
            if rows is not None:
                getattr(found, name)[again] = rows
    return found, maker


def sort_attempts(
    grid: Grid, scenarios: Mapping[str, Any], found: Solution, maker: np.ndarray, settings: Mapping[str, Any]
) -> Dataset:
    """The Dataset of the converged attempts, with the others kept apart."""
    good = np.asarray(found.converged)
    solved = take_rows({**scenarios, "solution": found, "solver": maker}, good)
    failed = take_rows({**scenarios, "status": found.status, "index": np.arange(len(good))}, ~good)
    return Dataset(grid, **solved, unsolved=Unsolved(**failed), settings=settings)
