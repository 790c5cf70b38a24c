"""Draw a schedule over time: its dispatch, the energy in store, and its prices."""

from typing import TYPE_CHECKING

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.io.tables.results import batch_shape, on_host, term_rows
from jaxopf.schedule import Schedule
from jaxopf.solution import energized_buses
from jaxopf.validation.source import source_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A panel names this many generators or units, and sums the others. More colours are hard to tell apart.
_MAX_NAMED = 7
_GREY, _STORAGE = "0.75", "0.15"
_IDLE = 1e-3  # MWh. A generator that moves less energy than this is not drawn.


def plot_schedule(grid: Grid, schedule: Schedule) -> "Figure":
    """Draw a schedule's dispatch, the energy in its storage units if it has any, and its prices, over time.

    Generation is stacked above zero, and what generators or storage units draw is stacked below. The prices
    are those of the energized buses: their median, and a band from the lowest to the highest.
    """
    require_grid(grid, "plot_schedule")
    if not isinstance(schedule, Schedule) or len(batch_shape(grid, schedule.periods)) != 1:
        raise InputError("plot_schedule draws one Schedule, as multi_period_opf returns it without vmap.")
    schedule = on_host(schedule)
    if not schedule.converged:
        raise InputError("The schedule has not converged. See jaxopf.diagnose, with the same arguments.")
    import matplotlib.pyplot as plt

    edges, (buses, units) = np.append(0, np.cumsum(schedule.hours)), term_rows(schedule, "storage")
    count = 2 + bool(len(buses))
    figure, panels = plt.subplots(count, sharex=True, figsize=(9, 2.4 * count), layout="constrained")
    _draw_dispatch(panels[0], grid, schedule, edges, units["p"].sum(1) if units else None)
    if units:
        names = [f"unit {k + 1} (at bus {grid.bus_id[bus]})" for k, bus in enumerate(buses)]
        for name, stored, colour in _largest(names, grid.base_mva * units["stored"]):
            panels[1].plot(edges[1:], stored, ".-", color=colour, label=name)
        panels[1].set(ylabel="Stored, MWh", ylim=(0, None))
    prices = np.where(
        energized_buses(grid.topology, schedule.periods), np.asarray(schedule.periods.lmp), np.nan
    )
    low, median, high = np.nanpercentile(prices, (0, 50, 100), axis=1)
    panels[-1].stairs(high, edges, baseline=low, fill=True, color=_GREY, label="lowest to highest bus")
    panels[-1].stairs(median, edges, baseline=None, color="C0", linewidth=2, label="median bus")
    panels[-1].set(ylabel=r"Price, \$/MWh", xlabel="Hours", xlim=edges[[0, -1]])
    for panel in panels:
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=9)
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_title(grid.name, parse_math=False, fontsize=11)
    return figure


def _largest(names: list[str], values: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """Return the name, values and colour of the largest columns, and of the sum of the others."""
    order = [
        k for k in np.argsort(-np.abs(values).sum(0), kind="stable") if np.abs(values[:, k]).sum() > _IDLE
    ]
    named, others = order[:_MAX_NAMED], order[_MAX_NAMED:]
    rest = [(f"{len(others)} others", values[:, others].sum(1), _GREY)] if others else []
    return [(names[k], values[:, k], f"C{rank}") for rank, k in enumerate(named)] + rest


def _draw_dispatch(
    panel: "Axes", grid: Grid, schedule: Schedule, edges: np.ndarray, storage: np.ndarray | None
) -> None:
    source = source_of(grid.topology)
    names = [source.element(grid.topology, "gen", row) for row in range(grid.n_gen)]
    layers = _largest(names, grid.base_mva * np.asarray(schedule.periods.pg))
    layers += [] if storage is None else [("storage", grid.base_mva * storage, _STORAGE)]
    above, below = np.zeros((2, len(schedule.hours)))
    for name, power, colour in layers:
        base = np.where(power >= 0, above, below)
        panel.stairs(base + power, edges, baseline=base, fill=True, color=colour, label=name)
        above, below = above + np.maximum(power, 0), below + np.minimum(power, 0)
    panel.set_ylabel("Dispatch, MW")
