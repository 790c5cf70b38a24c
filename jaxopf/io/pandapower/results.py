"""Convert a Solution to pandapower's result tables, in the net's indices, signs and units."""

from typing import Any

import jax
import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.io.pandapower.injections import CONSUMER_TABLES
from jaxopf.solution import Solution, as_solved, energized_buses
from jaxopf.validation.source import CONTROLLABLE_TABLES, pandapower_origin

# For each terminal of an element: its name, which of the element's branches it is on, and which end of that
# branch it is ("f" for from, "t" for to).
_TWO_ENDS = (("from", 0, "f"), ("to", 0, "t"))
_TERMINALS = dict.fromkeys(("line", "impedance", "switch"), _TWO_ENDS) | {
    "trafo": (("hv", 0, "f"), ("lv", 0, "t")),
    "trafo3w": (("hv", 0, "f"), ("mv", 1, "t"), ("lv", 2, "t")),
}


def pandapower_results(grid: Grid, solution: Solution) -> dict[str, Any]:
    """Return a solution as DataFrames, named and indexed like the net's `res_bus`, `res_line` and so on.

    There is a table for each kind of bus, branch and generator that the net has. `res_sgen`, `res_load` and
    `res_storage` hold the controllable elements only, and `res_switch` the switches that have an impedance.

    Raises:
        InputError: If the grid is not from pandapower, or the solution is a batch or did not converge.
    """
    import pandas

    origin = pandapower_origin(grid.topology)
    if not origin:
        raise InputError(f"{grid.name} was not loaded from a pandapower net. Use the Solution's own arrays.")
    shapes = np.shape(solution.vm), np.shape(solution.pg), np.shape(solution.pf)
    if shapes != ((grid.n_bus,), (grid.n_gen,), (grid.n_branch,)):
        raise InputError(
            f"The solution's shapes {shapes} do not fit {grid!r}. Pass one scenario of that grid."
        )
    if not solution.converged:
        raise InputError("The solution did not converge, so it has no results. See its status.")
    grid, solution, tables = as_solved(grid, solution), jax.device_get(solution), {}
    # A de-energized bus gets a voltage of NaN, which carries over to its currents and prices.
    solution = solution.replace(vm=np.where(energized_buses(grid.topology, solution), solution.vm, np.nan))
    for name, mapping in origin.items():
        if columns := _columns(name, mapping[:, 1:].T, grid, solution):
            tables[f"res_{name}"] = pandas.DataFrame(columns, index=mapping[:, 0])
    return tables


def _columns(name: str, rows: np.ndarray, grid: Grid, solution: Solution) -> dict[str, Any]:
    """Return the result columns of the net's table `name`, or an empty dict if it has none.

    `rows` holds the Grid's rows for the table's elements, with shape (rows per element, element).
    """
    base = grid.base_mva
    if name == "bus":
        wrapped = np.angle(np.exp(1j * solution.va), deg=True)
        columns: dict[str, Any] = {"vm_pu": solution.vm, "va_degree": wrapped}
        columns |= {"lam_p": solution.lmp, "lam_q": solution.lmq}
        dead = np.isnan(solution.vm)
        return {key: np.where(dead, np.nan, v)[rows[0]] for key, v in columns.items() if v is not None}
    if name in _TERMINALS:
        return _flows(name, rows, grid, solution)
    if name == "dcline":
        p, q = -base * solution.pg[rows], -base * solution.qg[rows]
        return {"p_from_mw": p[0], "q_from_mvar": q[0], "p_to_mw": p[1], "q_to_mvar": q[1]}
    if name in ("ext_grid", "gen", *CONTROLLABLE_TABLES):
        scale = -base if name in CONSUMER_TABLES else base
        return {"p_mw": scale * solution.pg[rows[0]], "q_mvar": scale * solution.qg[rows[0]]}
    return {}


def _flows(name: str, rows: np.ndarray, grid: Grid, solution: Solution) -> dict[str, Any]:
    """Return the power and current at each terminal of a table's branches, and their losses."""
    topology, columns, loss = grid.topology, {}, np.zeros(rows.shape[1], complex)
    for terminal, part, end in _TERMINALS[name]:
        power = grid.base_mva * (getattr(solution, f"p{end}") + 1j * getattr(solution, f"q{end}"))[rows[part]]
        bus = (topology.from_bus if end == "f" else topology.to_bus)[rows[part]]
        kv = (solution.vm * topology.base_kv)[bus]
        columns[f"p_{terminal}_mw"], columns[f"q_{terminal}_mvar"] = power.real, power.imag
        columns[f"i_{terminal}_ka"] = np.abs(power) / (np.sqrt(3) * kv)
        loss += power
    if name == "switch":
        current = np.maximum(columns.pop("i_from_ka"), columns.pop("i_to_ka"))
        return columns | {"i_ka": current}
    return columns | {"pl_mw": loss.real, "ql_mvar": loss.imag}
