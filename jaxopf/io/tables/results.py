"""A Solution as pandas tables, in MW and degrees, by the source's own ids."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid, Topology, require_grid
from jaxopf.io.pandapower.net import ORIGIN as PANDAPOWER
from jaxopf.io.pandapower.net import element_labels
from jaxopf.io.powerio.powermodels import ORIGIN as POWERMODELS
from jaxopf.solution import PRIMAL, RESIDUALS, Solution, Status, live_buses

if TYPE_CHECKING:
    import pandas

Tree = TypeVar("Tree")
# For each table, the fields that it shows and their units. A price is in $ for each hour and unit.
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
# A term's own variables and the linear constraints have no unit that is known here. The rest describes the
# solver's run, not the operating point.
NOT_LISTED = {"terms", "mu_linear", "kink", *RESIDUALS}


def result_tables(grid: Grid, solution: Solution) -> dict[str, "pandas.DataFrame"]:
    """A Solution, or a batch of them, as the DataFrames "summary", "bus", "gen" and "branch".

    A column's name ends in its unit, as in `pg_mw`. Buses have the source's numbers. Generators and branches
    count from 1, or have a PowerModels file's indices, or a pandapower net's as (element, index). A batch
    adds the index level "sample". The numbers of a failed sample, and of a dead bus, are NaN.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> buses = jaxopf.result_tables(grid, jaxopf.ac_opf(grid))["bus"]
        >>> print(f"{buses.loc[1, 'vm_pu']:.2f} p.u.")
        1.06 p.u.
    """
    require_grid(grid, "result_tables")
    batch, solution = batch_shape(grid, solution), on_host(solution)
    shown = {name for columns in COLUMNS.values() for name in columns} | NOT_LISTED
    for field in dataclasses.fields(solution):
        if field.name not in shown and getattr(solution, field.name) is not None:
            warnings.warn(f"No table has the solution's {field.name}. Read it directly.", InputWarning, 2)
    return {axis: _table(axis, grid.topology, solution, batch) for axis in COLUMNS}


def batch_shape(grid: Grid, solution: Solution) -> tuple[int, ...]:
    """The leading axes of a Solution, once it is known to be one of this grid."""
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
    """A pytree with NumPy leaves, in float64 where they are floats."""

    def convert(leaf: object) -> np.ndarray:
        if isinstance(leaf, jax.core.Tracer):
            raise InputError(
                "Traced numbers cannot be written or listed. Do that outside jit, vmap and grad."
            )
        array = np.asarray(leaf)
        return array.astype(float) if array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def _table(axis: str, topology: Topology, solution: Solution, batch: tuple[int, ...]) -> "pandas.DataFrame":
    import pandas

    rows, ids, buses = _rows(axis, topology)
    levels = ["sample"] if len(batch) == 1 else [f"sample_{level}" for level in range(len(batch))]
    count = int(np.prod(batch))
    index = {
        name: np.repeat(at.ravel(), len(rows)) for name, at in zip(levels, np.indices(batch), strict=True)
    }
    index |= {name: np.tile(values, count) for name, values in ids.items()}
    columns = {name: np.tile(topology.bus_id[at[rows]], count) for name, at in buses.items()}
    for name, unit in COLUMNS[axis].items():
        if getattr(solution, name) is not None:
            values = _values(name, axis, topology, solution)
            columns[f"{name}_{unit}" if unit else name] = values[..., rows].ravel()
    if axis == "summary":
        columns["status"] = np.array([status.name.lower() for status in Status])[columns["status"]]
    table = pandas.DataFrame(index | columns)
    return table.set_index(list(index)) if index else table


def _values(name: str, axis: str, topology: Topology, solution: Solution) -> np.ndarray:
    """A field in its column's unit, with the elements on the last axis."""
    values = getattr(solution, name)
    values = values[..., None] if axis == "summary" else values
    if values.dtype.kind != "f":
        return values
    scales = dict.fromkeys(("mw", "mvar", "mva"), topology.base_mva) | {"deg": 180 / np.pi}
    scales |= {f"per_{unit}": 1 / scale for unit, scale in scales.items()}
    meaningful = np.asarray(solution.converged)[..., None]
    if axis == "bus":
        meaningful = meaningful & live_buses(topology, solution)
    return np.where(meaningful, values * scales.get(COLUMNS[axis][name], 1), np.nan)


def _rows(axis: str, topology: Topology) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The Grid's rows that a table lists, their ids by level, and the columns that name a bus."""
    if axis == "summary":
        return np.zeros(1, int), {}, {}
    rows = np.arange(topology.sizes[axis])
    net = {
        key.removeprefix(PANDAPOWER): v for key, v in topology.origin.items() if key.startswith(PANDAPOWER)
    }
    if axis == "bus":
        # Buses that switches join share a row. Inner ones, such as star points, come after the net's own.
        ids, own = net["bus"].T if net else (rows[:0], rows[:0])
        inner = np.setdiff1d(rows, own)
        return np.r_[own, inner], {"bus": np.r_[ids, topology.bus_id[inner]]}, {}
    buses = (
        {"bus": topology.gen_bus}
        if axis == "gen"
        else {"from_bus": topology.from_bus, "to_bus": topology.to_bus}
    )
    if net:
        labels = [
            label.split()
            for label in element_labels(net, len(topology.gen_bus), len(topology.from_bus))[axis]
        ]
        element, index = np.reshape(labels, (-1, 2)).T
        return rows, {"element": element, "index": index.astype(np.int64)}, buses
    # The ends of DC lines follow a PowerModels file's own generators.
    given = topology.origin.get(POWERMODELS + axis, rows[:0])
    return rows, {axis: np.r_[given, given.max(initial=0) + 1 + rows[: len(rows) - len(given)]]}, buses
