"""The text that explains a KNN + Taylor prediction, in MW, MVAr and degrees."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.runtime.settings import checked_setting
from jaxopf.runtime.text import table
from jaxopf.solution import Status, energized_buses

_FAILURES = {
    Status.INFEASIBLE: "is infeasible",
    Status.ITERATION_LIMIT: "was not solved within the iteration limit",
    Status.FAILED: "could not be solved",
}


def explain(guess: Any, grid: Grid, rows: int) -> str:
    """Describe one `TaylorPrediction`: its neighbours, operating point, dispatch, binding limits and prices.

    Each table shows at most `rows` rows.
    """
    require_grid(grid, "explain")
    rows = checked_setting("rows", rows, int, at_least=1)
    if isinstance(guess.pg, jax.core.Tracer) or np.ndim(guess.pg) != 1:
        raise InputError(
            "explain takes one scenario, outside jit. From a batch, take jax.tree.map(lambda a: a[i], batch)."
        )
    sizes = len(guess.lmp), len(guess.pg), len(guess.binding.sf)
    if sizes != (grid.n_bus, grid.n_gen, grid.n_branch):
        raise InputError(f"This prediction is not for {grid}. Pass the proxy's own: proxy.grid.")
    guess, grid = jax.device_get((guess, grid))
    parts = [_neighbours(guess, grid, rows), _operating_point(guess, grid)]
    if guess.fallback:
        reason = _FAILURES[Status(int(guess.model.status))]
        parts.append(f"Fallback: the linearized OPF {reason}, so this is the neighbours' mean.")
        return "\n\n".join([*parts, _dispatch(guess, grid, rows)])
    parts.append(f"The linearized OPF costs {guess.model.cost:,.2f} $/h.")
    parts += [_dispatch(guess, grid, rows), _binding(guess, grid, rows), _prices(guess, grid)]
    return "\n\n".join(parts)


def _table(title: str, header: Sequence[str], lines: Sequence[Sequence[str]], rows: int) -> str:
    """Format the first `rows` lines as an indented table under a title, and say how many were left out."""
    body = [f"  {line}" for line in table([header, *lines[:rows]])]
    return "\n".join([title, *body, *([f"  and {len(lines) - rows} more"] if len(lines) > rows else [])])


def _generator(grid: Grid, row: int) -> str:
    return f"generator {row + 1} (bus {grid.bus_id[grid.topology.gen_bus[row]]})"


def _neighbours(guess: Any, grid: Grid, rows: int) -> str:
    distances = guess.distances * grid.base_mva
    lines = [(str(row), f"{distance:.2f}") for row, distance in zip(guess.neighbours, distances, strict=True)]
    title = f"Neighbours: {len(lines)}, the farthest at {distances[-1]:.2f} MVA"
    return _table(title, ("training row", "distance [MVA]"), lines, rows)


def _operating_point(guess: Any, grid: Grid) -> str:
    """Say where the point of linearization came from, and give its range of voltages over live buses."""
    point = guess.operating_point
    source = (
        "the power flow at their mean set-points"
        if point.converged
        else "their mean voltages, since the power flow at their mean set-points failed"
    )
    live = energized_buses(grid.topology, point)
    if not live.any():  # a power flow with no slack leaves every bus dead
        live = grid.topology.bus_on
    vm, va = point.vm[live], np.degrees(point.va[live])
    return (
        f"Operating point: {source}\n"
        f"  voltages {vm.min():.4f} to {vm.max():.4f} p.u., angles {va.min():.2f} to {va.max():.2f} degrees"
    )


def _dispatch(guess: Any, grid: Grid, rows: int) -> str:
    """Tabulate each generator's power and voltage, at the operating point and as predicted."""
    point, base = guess.operating_point, grid.base_mva
    before = point.pg if point.converged else np.full(grid.n_gen, np.nan)
    columns = before * base, guess.pg * base, point.vm[grid.topology.gen_bus], guess.vg
    # Changes are rounded, so that generators which differ only by numerical noise keep their order.
    lines = [
        (_generator(grid, row), *(f"{c[row]:z.{n}f}" for c, n in zip(columns, (2, 2, 4, 4), strict=True)))
        for row in np.argsort(-np.abs(guess.pg - before).round(6), kind="stable")
    ]
    header = ("", "MW at point", "MW predicted", "p.u. at point", "p.u. predicted")
    return _table("Set-points, the largest move first", header, lines, rows)


def _binding(guess: Any, grid: Grid, rows: int) -> str:
    """Tabulate the limits that bind in the linearized OPF, with each multiplier in the limit's own unit."""
    ids, topology, base = grid.bus_id, grid.topology, grid.base_mva

    def element(kind: str, row: int) -> str:
        if kind in ("pg", "qg"):
            return _generator(grid, row)
        if kind == "vm":
            return f"bus {ids[row]}"
        return f"branch {row + 1} (bus {ids[topology.from_bus[row]]} to {ids[topology.to_bus[row]]})"

    flow = ("p.u.", 1) if topology.flow_limit == "current" else ("MVA", base)
    # For each kind of limit: its name, its lower and upper values, their unit, and the factor to that unit.
    kinds = {
        "sf": ("from end's rating", grid.rate, grid.rate, *flow),
        "st": ("to end's rating", grid.rate, grid.rate, *flow),
        "angle": ("{} angle", grid.angmin, grid.angmax, "degree", np.degrees(1)),
        "vm": ("{} voltage", grid.vmin, grid.vmax, "p.u.", 1),
        "pg": ("{} P", grid.pmin, grid.pmax, "MW", base),
        "qg": ("{} Q", grid.qmin, grid.qmax, "MVAr", base),
    }
    found = []
    for kind, (label, lower, upper, unit, scale) in kinds.items():
        sides, multipliers = getattr(guess.binding, kind), np.abs(getattr(guess.model, f"mu_{kind}"))
        for row in np.flatnonzero(sides).tolist():
            end, limit = ("max", upper[row]) if sides[row] > 0 else ("min", lower[row])
            saving = f"{multipliers[row] / scale:,.2f} $/h a {unit}"
            line = element(kind, row), label.format(end), f"{limit * scale:.5g} {unit}", saving
            found.append((multipliers[row], line))
    if not found:
        return "Binding limits: none"
    lines = [line for _, line in sorted(found, key=lambda entry: -entry[0])]
    header = ("", "limit", "at", "easing saves")
    return _table("Binding limits, the largest multiplier first", header, lines, rows)


def _prices(guess: Any, grid: Grid) -> str:
    """Give the lowest and the highest price among the live buses."""
    live = energized_buses(grid.topology, guess.model)
    prices, ids = guess.lmp[live], grid.bus_id[live]
    low, high = prices.argmin(), prices.argmax()
    return f"Prices: from {prices[low]:.2f} $/MWh at bus {ids[low]} to {prices[high]:.2f} at bus {ids[high]}"
