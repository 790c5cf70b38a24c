"""Contingency analysis: a power flow after each contingency, and a table of the limits that it breaks."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.batching.chunks import chunk_size, chunks, count_rows, pad_rows, take_rows
from jaxopf.batching.devices import on_cores
from jaxopf.batching.rows import take
from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics import models
from jaxopf.physics.energized import live_gens, supply
from jaxopf.physics.limits import FEASIBLE, larger_end_flow
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import vmap_scenarios
from jaxopf.secure_dispatch import SecureDispatch
from jaxopf.solution import SOFT_LIMITS, Prediction, Solution, as_solved
from jaxopf.solve.contingencies import (
    USE_SINGLE_OUTAGES,
    Contingencies,
    checked_contingencies,
    checked_participation,
    contingency_names,
    listed,
    lost_elements,
)
from jaxopf.solve.inputs import checked_grid, checked_start
from jaxopf.solve.opf.findings import limit_units
from jaxopf.solve.power_flow.bus_types import QLimits, Rules, assign_bus_types
from jaxopf.solve.power_flow.problem import Voltages
from jaxopf.solve.power_flow.solver import (
    MAX_ITERATIONS,
    checked_q_limits,
    solve_flow,
    starting_voltages,
    with_set_points,
)
from jaxopf.tracers import is_traced, under_jit
from jaxopf.validation.source import source_of

if TYPE_CHECKING:
    import pandas

STRANDED, NO_FLOW = "stranded load", "no power flow"
_TILES = 4  # in a chunk of contingencies: one tile of the power flow's
# The columns that are found for each row, with the value of a row that has none.
_COLUMNS = {"contingency": 0, "limit": "", "element": "", "row": -1, "unit": ""}
_COLUMNS |= dict.fromkeys(("value", "before", "bound", "excess", "loading_percent", "severity"), np.nan)
_COLUMNS |= {"broken_before": False}


class _Flow(NamedTuple):
    """What a power flow shows. `values` has the quantities of `SOFT_LIMITS`, with NaN where dead."""

    converged: Bool[Array, ""]
    values: dict[str, Float[Array, "element"]]
    stranded: Bool[Array, "bus"]
    voltages: Voltages


def contingency_analysis(
    grid: Grid,
    solution: Solution | Prediction | SecureDispatch | None = None,
    *,
    participation: ArrayLike | None = None,
    q_limits: QLimits = False,
    drop_islands: bool = False,
    threshold: float = FEASIBLE,
    **arrays: ArrayLike | None,
) -> "pandas.DataFrame":
    """Return a table of the limits that each contingency breaks if the set-points stay, the worst first.

    Each contingency gets an AC power flow. One that has none, or that cuts off load, gets a row that says so.
    It runs on the host. The columns are listed in the manual's page on security.

    Args:
        grid: The base case.
        solution: The dispatch to check. By default it is the grid's own `pg` and `vg`.
        participation: The generators take up an imbalance in proportion to these factors. Without them the
            slack does.
        q_limits, drop_islands: As in `power_flow`.
        threshold: A limit counts as broken beyond this many p.u. or radians.
        arrays: The contingencies, as for `secure_opf`. By default they are all `single_outages`. An array
            without a row for each holds after them all, as in `rate=1.2 * grid.rate`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> table = jaxopf.contingency_analysis(grid, jaxopf.ac_opf(grid))
        >>> worst = table[table.limit == "rate"].iloc[0]
        >>> print(f"Without {worst.outage}, {worst.element} is at {worst.loading_percent:.0f}%.")
        Without branch 3 (bus 1 to 5), branch 6 (bus 4 to 5) is at 196%.
    """
    if under_jit() or is_traced(grid, solution, participation, arrays):
        raise InputError(
            "contingency_analysis makes a table, so it cannot be traced. Use power_flow_at there."
        )
    if isinstance(solution, Mapping):
        raise InputError(
            f"The second argument is the dispatch to check, and not a dict. {USE_SINGLE_OUTAGES}"
        )
    grid, threshold = checked_grid(grid), checked_setting("threshold", threshold, float, at_least=0)
    contingencies, participation = (
        checked_contingencies(grid, arrays),
        checked_participation(grid, participation),
    )
    names = contingency_names(grid, lost_elements(grid, contingencies))
    solution = checked_start(grid, solution.base if isinstance(solution, SecureDispatch) else solution)
    original_pg, start = grid.pg, starting_voltages(grid, solution)
    grid, as_in_opf = _dispatched(grid, solution)
    grid = grid if participation is None else grid.replace(slack_weight=participation)
    rules = Rules(
        checked_q_limits(q_limits), bool(drop_islands), participation is not None, as_in_opf=as_in_opf
    )
    solve, size = partial(_flows, rules, grid, original_pg), chunk_size(_TILES)

    # The base case goes through the same program as the contingencies, so that only one is compiled.
    unchanged = {name: np.asarray(getattr(grid, name))[None] for name in contingencies}
    base = take_rows(solve(start, pad_rows(unchanged, size)), 0)
    if not base.converged:
        raise InputError("The base case has no power flow at these set-points. Check them with power_flow.")

    def rows_of(chunk: tuple[np.ndarray, Contingencies]) -> list[dict[str, Any]]:
        numbers, own = chunk[0], jax.tree.map(lambda rows: rows.astype(grid.pd.dtype), chunk[1])
        flows = take_rows(solve(base.voltages, pad_rows(own, size)), slice(len(numbers)))
        return list(_broken(grid, own, flows, base, numbers, threshold))

    parts = on_cores(rows_of, chunks((np.arange(count_rows(contingencies)), contingencies), size))
    return _table([rows for part in parts for rows in part], names)


def _dispatched(grid: Grid, solution: Solution | Prediction | None) -> tuple[Grid, bool]:
    """Return the grid at a solution's set-points, and whether its buses' types are those of an OPF."""
    if isinstance(solution, Solution):
        if not solution.converged:
            raise InputError("The solution has not converged, so it has no dispatch to check. See diagnose.")
        grid = as_solved(grid, solution)
        if solution.cost is None:  # a power flow's
            return grid.replace(pg=solution.pg, qg=solution.qg, vg=solution.vm[grid.topology.gen_bus]), False
    return (grid, False) if solution is None else (with_set_points(grid, solution), True)


@partial(jax.jit, static_argnums=0)
def _flows(
    rules: Rules, base: Grid, original_pg: Array, start: Voltages, contingencies: Contingencies
) -> _Flow:
    """Solve the power flow of each contingency, without whatever it cuts off."""
    topology = base.topology

    def solve(grid: Grid) -> _Flow:
        dead = assign_bus_types(grid, supply(grid), rules).dead
        pg = jnp.where(take(dead, topology.gen_bus), 0, original_pg)
        served = grid.replace(pd=~dead * grid.pd, qd=~dead * grid.qd)
        flow = solve_flow(served, pg, start, None, MAX_ITERATIONS, rules)
        live = ~jnp.asarray(flow.dead)
        angle = models.end_voltages(topology, flow.vm, flow.va)[0]
        branch, gen = (
            (models.branch_in_service(grid) != 0) & take(live, topology.from_bus),
            live_gens(grid, live),
        )
        values = {
            "rate": (branch, larger_end_flow(topology, flow.vm, flow.pf, flow.qf, flow.pt, flow.qt)),
            "angle": (branch, angle[: grid.n_branch]),
            "vm": (live, flow.vm),
            "pg": (gen, flow.pg),
            "qg": (gen, flow.qg),
        }
        return _Flow(
            flow.converged,
            {name: jnp.where(on & flow.converged, value, jnp.nan) for name, (on, value) in values.items()},
            dead & topology.bus_on & ((grid.pd != 0) | (grid.qd != 0)),
            (flow.va, flow.vm),
        )

    return vmap_scenarios(solve, base, contingencies)


def _broken(
    grid: Grid, arrays: Contingencies, flows: _Flow, base: _Flow, numbers: np.ndarray, threshold: float
) -> Iterator[dict[str, Any]]:
    """Yield the rows of the contingencies with these numbers, as groups of columns."""
    source, topology = source_of(grid.topology), grid.topology

    def after(name: str) -> np.ndarray:
        own = np.asarray(getattr(grid, name))
        return np.broadcast_to(arrays.get(name, own), (len(numbers), *own.shape))

    yield {"contingency": numbers[~flows.converged], "limit": NO_FLOW, "severity": np.inf}
    stranded = flows.stranded & ~base.stranded
    for one in np.flatnonzero(stranded.any(1)).tolist():
        buses = np.flatnonzero(stranded[one]).tolist()
        load = after("pd")[one, buses].sum()
        yield {
            "contingency": numbers[[one]],
            "limit": STRANDED,
            "element": listed([source.element(topology, "bus", bus) for bus in buses]),
            "row": buses[0],
            "excess": grid.base_mva * load,
            "unit": "MW",
            "severity": abs(load),
        }
    for name, (factor, unit, weight) in limit_units(grid.base_mva).items():
        for side, limit in zip((-1, 1), SOFT_LIMITS[name], strict=True):
            if limit is None:
                continue
            k, rows = np.nonzero(side * (flows.values[name] - after(limit)) > threshold)
            value, bound = flows.values[name][k, rows], after(limit)[k, rows]
            named = {row: source.element(topology, ARRAYS[limit][0], row) for row in set(rows.tolist())}
            yield {
                "contingency": numbers[k],
                "limit": limit,
                "element": np.array([named[row] for row in rows.tolist()], object),
                "row": rows,
                "value": factor * value,
                "before": factor * base.values[name][rows],
                "bound": factor * bound,
                "excess": factor * np.abs(value - bound),
                "unit": unit,
                "loading_percent": 100 * value / np.where((bound > 0) & (name == "rate"), bound, np.nan),
                "severity": weight * np.abs(value - bound),
                "broken_before": side * (base.values[name][rows] - bound) > threshold,
            }


def _table(groups: list[dict[str, Any]], names: tuple[str, ...]) -> "pandas.DataFrame":
    """Join groups of columns into one table, with the worst row first."""
    import pandas

    columns = {
        name: np.concatenate([np.broadcast_to(g.get(name, empty), g["contingency"].shape) for g in groups])
        for name, empty in _COLUMNS.items()
    }
    table = pandas.DataFrame(columns)
    table.insert(1, "outage", np.array(names)[columns["contingency"]])
    return table.sort_values(["severity", "contingency"], ascending=[False, True], ignore_index=True)
