"""Convert a solver's result to pandas tables in MW and degrees, indexed by the case's own ids."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid, Topology, require_grid
from jaxopf.io.powerio.powermodels import ORIGIN as POWERMODELS
from jaxopf.schedule import Schedule
from jaxopf.secure_dispatch import SecureDispatch
from jaxopf.solution import PRIMAL, RESIDUALS, Solution, Status, energized_buses
from jaxopf.validation.source import element_labels, pandapower_origin

if TYPE_CHECKING:
    import pandas

Tree = TypeVar("Tree")
# The fields of a Solution that each table shows, and their units. A multiplier is in $/h per that unit.
COLUMNS = {
    "summary": dict.fromkeys(("converged", "status", "iterations", "cost", "terms_cost"), ""),
    "bus": {"vm": "pu", "va": "deg", "dead": "", "lmp": "per_mwh", "lmq": "per_mvarh", "mu_vm": "per_pu"}
    | {"pd_shed": "mw", "qd_shed": "mvar", "vm_excess": "pu", "bs": "mvar"},
    "gen": {"pg": "mw", "qg": "mvar", "mu_pg": "per_mw", "mu_qg": "per_mvar"}
    | {"pg_excess": "mw", "qg_excess": "mvar"},
    "branch": {"pf": "mw", "qf": "mvar", "pt": "mw", "qt": "mvar"}
    | {"mu_sf": "per_mva", "mu_st": "per_mva", "mu_angle": "per_deg"}
    | {"rate_excess": "mva", "angle_excess": "deg", "tap": "", "shift": "deg"},
}
# These fields are in no table. The units of a term's own variables and of the linear constraints are not
# known here, and the other fields describe the solver's run and not the operating point.
NOT_LISTED = {"terms", "mu_linear", "kink", *RESIDUALS}
# The same for the further tables of a Schedule, whose columns are a term's variables and its price.
TERM_COLUMNS = {
    "storage": {"p": "mw", "q": "mvar", "charge": "mw", "discharge": "mw", "simultaneous": "mw"}
    | {"stored": "mwh", "price": "per_mwh"},
    "ramp": {"change": "mw", "price": "per_mw"},
}


def result_tables(
    grid: Grid, solution: Solution | Schedule | SecureDispatch
) -> dict[str, "pandas.DataFrame"]:
    """Return a Solution, or a batch of them, as the DataFrames "summary", "bus", "gen" and "branch".

    A column's name ends in its unit, as in `pg_mw`. Buses have their numbers from the case. Generators and
    branches count from 1, or keep the indices of a PowerModels file, or are (element, index) for a pandapower
    net. A batch adds the index level "sample". The values of a sample that did not converge, and of a
    de-energized bus, are NaN.

    A Schedule adds the index level "period", and the tables "storage" and "ramp" if it has those terms.
    A SecureDispatch gives the tables of its base case, and the table "contingency".

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> buses = jaxopf.result_tables(grid, jaxopf.ac_opf(grid))["bus"]
        >>> print(f"{buses.loc[1, 'vm_pu']:.2f} p.u.")
        1.06 p.u.
    """
    require_grid(grid, "result_tables")
    if isinstance(solution, SecureDispatch):
        return result_tables(grid, solution.base) | {"contingency": _contingency_table(grid, solution)}
    schedule = None
    if isinstance(solution, Schedule):
        schedule = on_host(solution)
        solution = schedule.periods
    batch, solution = batch_shape(grid, solution), on_host(solution)
    names = _sample_levels(len(batch) - (schedule is not None))
    levels = dict(zip([*names, "period"], batch, strict=False))
    shown = {name for columns in COLUMNS.values() for name in columns} | NOT_LISTED
    for field in dataclasses.fields(solution):
        if field.name not in shown and getattr(solution, field.name) is not None:
            warnings.warn(f"No table has the solution's {field.name}. Read it directly.", InputWarning, 2)
    tables = {axis: _table(axis, grid.topology, solution, levels) for axis in COLUMNS}
    if schedule is not None:
        tables["summary"].insert(0, "hours", schedule.hours.ravel())
        kinds = (kind for kind in TERM_COLUMNS if len(term_rows(schedule, kind)[0]))
        tables |= {kind: _term_table(kind, grid.topology, schedule, levels) for kind in kinds}
    return tables


def _sample_levels(count: int) -> list[str]:
    """Return the names of the index levels for this many batch axes."""
    return ["sample"] if count == 1 else [f"sample_{level}" for level in range(count)]


def _contingency_table(grid: Grid, dispatch: SecureDispatch) -> "pandas.DataFrame":
    """Build the DataFrame with a row for each contingency: its cost, and the most that it moves or sheds."""
    batch, after = batch_shape(grid, dispatch.base), dispatch.contingencies
    flags = {name: on_host(getattr(dispatch, name)) for name in ("binding", "unsurvivable", "conflicting")}
    moved = np.abs(after.pg - dispatch.base.pg[..., None, :]).max(-1)
    powers = {"largest_move_mw": moved, "shed_mw": None if after.pd_shed is None else after.pd_shed.sum(-1)}
    powers["largest_overload_mva"] = None if after.rate_excess is None else after.rate_excess.max(-1)
    numbers = {"cost": dispatch.costs} | {k: grid.base_mva * v for k, v in powers.items() if v is not None}
    columns: dict[str, np.ndarray] = {"outage": np.array(dispatch.names), **flags}
    columns |= {name: np.where(after.converged, values, np.nan) for name, values in numbers.items()}
    levels, count = dict(zip(_sample_levels(len(batch)), batch, strict=True)), len(dispatch.names)
    return _frame(levels, {"contingency": np.arange(count)}, columns, count)


def term_rows(schedule: Schedule, kind: str) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Join all of a schedule's "storage" or "ramp" terms. Return their `at`, and their `TERM_COLUMNS`."""
    found = [(at, schedule.terms[k]) for k, own, at in schedule._elements if own == kind and at]
    values = [{**result.variables, "price": result.price} for _, result in found]
    columns = {
        name: np.concatenate([one[name] for one in values], -1) for name in TERM_COLUMNS[kind] if found
    }
    return np.array([row for at, _ in found for row in at], int), columns


def batch_shape(grid: Grid, solution: Solution) -> tuple[int, ...]:
    """Return the shape of a Solution's batch axes, after checking that its arrays fit this grid."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"Expected a Solution, not a {type(solution).__name__}. Pass what a solver returned."
        )
    batch = np.shape(solution.converged)
    for name, axis in PRIMAL.items():
        if (shape := np.shape(getattr(solution, name))) != (*batch, grid.topology.sizes[axis]):
            raise InputError(f"The solution's {name} has shape {shape}, so it is not one of {grid!r}.")
    return batch


def on_host(tree: Tree) -> Tree:
    """Convert a pytree's leaves to NumPy arrays, with floats as float64. Traced values are refused."""

    def convert(leaf: object) -> np.ndarray:
        if isinstance(leaf, jax.core.Tracer):
            raise InputError(
                "Traced numbers cannot be written or listed. Do that outside jit, vmap and grad."
            )
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def _frame(
    levels: Mapping[str, int], ids: Mapping[str, np.ndarray], columns: Mapping[str, np.ndarray], size: int
) -> "pandas.DataFrame":
    """Build a DataFrame with a row for each sample and each of `size` elements.

    `levels` names the batch axes and gives their lengths. Each array has the elements on its last axis.
    """
    import pandas

    shape = *levels.values(), size
    index = dict(zip(levels, np.indices(shape), strict=False)) | dict(ids)
    table = pandas.DataFrame(
        {name: np.broadcast_to(a, shape).ravel() for name, a in {**index, **columns}.items()}
    )
    return table.set_index(list(index)) if index else table


def _table(
    axis: str, topology: Topology, solution: Solution, levels: Mapping[str, int]
) -> "pandas.DataFrame":
    """Build the DataFrame `axis` of `COLUMNS`."""
    rows, ids, buses = _rows(axis, topology)
    columns = {name: topology.bus_id[at[rows]] for name, at in buses.items()}
    for name, unit in COLUMNS[axis].items():
        if getattr(solution, name) is not None:
            columns[f"{name}_{unit}" if unit else name] = _column_values(name, axis, topology, solution)[
                ..., rows
            ]
    if axis == "summary":
        columns["status"] = np.array([status.name.lower() for status in Status])[columns["status"]]
    return _frame(levels, ids, columns, len(rows))


def _term_table(
    kind: str, topology: Topology, schedule: Schedule, levels: Mapping[str, int]
) -> "pandas.DataFrame":
    """Build the DataFrame `kind` of `TERM_COLUMNS`. Storage units count from 1, through all the terms."""
    rows, values = term_rows(schedule, kind)
    ids, buses = {"unit": 1 + np.arange(len(rows))}, rows
    if kind == "ramp":
        ids, buses = (
            {name: own[rows] for name, own in _rows("gen", topology)[1].items()},
            topology.gen_bus[rows],
        )
    columns = {"bus": topology.bus_id[buses]}
    for name, unit in TERM_COLUMNS[kind].items():
        scaled = values[name] * (1 if name == "price" else topology.base_mva)
        columns[f"{name}_{unit}"] = np.where(schedule.periods.converged[..., None], scaled, np.nan)
    return _frame(levels, ids, columns, len(rows))


def _column_values(name: str, axis: str, topology: Topology, solution: Solution) -> np.ndarray:
    """Return a field in its column's unit, with shape (*batch, element), and NaN where it has no meaning."""
    values = getattr(solution, name)
    values = values[..., None] if axis == "summary" else values
    if values.dtype.kind != "f":
        return values
    scales = dict.fromkeys(("mw", "mvar", "mva"), topology.base_mva) | {"deg": 180 / np.pi}
    scales |= {f"per_{unit}": 1 / scale for unit, scale in scales.items()}
    meaningful = np.asarray(solution.converged)[..., None]
    if axis == "bus":
        meaningful = meaningful & energized_buses(topology, solution)
    return np.where(meaningful, values * scales.get(COLUMNS[axis][name], 1), np.nan)


def _rows(axis: str, topology: Topology) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the Grid's rows that a table lists, their ids by index level, and its columns of bus indices."""
    if axis == "summary":
        return np.zeros(1, int), {}, {}
    rows = np.arange(topology.sizes[axis])
    net = pandapower_origin(topology)
    if axis == "bus":
        # A pandapower net's buses that switches join share one row of the Grid. Auxiliary buses, such as the
        # star points of transformers, are listed after the net's own.
        ids, net_rows = net["bus"].T if net else (rows[:0], rows[:0])
        auxiliary = np.setdiff1d(rows, net_rows)
        return np.r_[net_rows, auxiliary], {"bus": np.r_[ids, topology.bus_id[auxiliary]]}, {}
    ends = {"from_bus": topology.from_bus, "to_bus": topology.to_bus}
    buses = {"bus": topology.gen_bus} if axis == "gen" else ends
    if net:
        labels = element_labels(net, len(topology.gen_bus), len(topology.from_bus))[axis]
        element, index = np.reshape([label.split() for label in labels], (-1, 2)).T
        return rows, {"element": element, "index": index.astype(np.int64)}, buses
    # Rows keep a PowerModels file's indices. Rows without one, such as the generators that stand for the ends
    # of DC lines, are numbered on from the highest, or from 1.
    given = topology.origin.get(POWERMODELS + axis, rows[:0])
    added = given.max(initial=0) + 1 + np.arange(len(rows) - len(given))
    return rows, {axis: np.r_[given, added]}, buses
