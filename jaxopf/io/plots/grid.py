"""A grid drawn with its branch loadings, and its voltages or prices."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.io.plots.layout import bus_places, marker_area
from jaxopf.io.tables.results import batch_shape, on_host
from jaxopf.physics import models
from jaxopf.physics.limits import loading
from jaxopf.runtime.settings import checked_setting
from jaxopf.solution import Solution, live_buses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BusValue = Literal["vm", "va", "lmp"]

_BUS_VALUES = {"vm": "Bus voltage, p.u.", "va": "Bus angle, degrees", "lmp": "Bus price, $/MWh"}
_LEAST_SPAN = 0.01  # of a colour bar, in any of those units. A narrower one would show the solver's rounding
_MOST_NAMED = 60  # buses. The numbers of more would hide the drawing
_AT_RATING = 99.9  # percent: an interior-point solver stops short of a limit
_PLAIN = "0.6"
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}


def plot_grid(
    grid: Grid,
    solution: Solution | None = None,
    *,
    buses: BusValue = "vm",
    positions: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a grid. A solution colours each branch by its loading, and each bus by its voltage or price.

    A branch's loading is the flow at its worse end over its rating. The key in the figure explains the rest.

    Args:
        grid: One scenario: the one that was solved.
        solution: A power flow or an OPF of it.
        buses: What colours the buses: "vm", "va" or an OPF's "lmp".
        positions: Each bus's (x, y), by row. By default places follow the wiring, not geography.
        ax: The matplotlib axes to draw in. By default those of a new pyplot figure.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> figure = jaxopf.plot_grid(grid, jaxopf.ac_opf(grid), buses="lmp")
        >>> figure.savefig("prices.png")
    """
    require_grid(grid, "plot_grid")
    grid, buses = on_host(grid), checked_setting("buses", buses, BusValue)
    ends = np.stack([grid.topology.from_bus, grid.topology.to_bus], axis=1)
    values, percent = np.full(grid.n_bus, np.nan), np.full(grid.n_branch, np.nan)
    if solution is not None:
        values, percent = _shown(grid, solution, buses)
    places = bus_places(grid.n_bus, ends) if positions is None else _checked_places(positions, grid.n_bus)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1]
    keys = _draw_branches(ax, grid, places[ends], percent)
    keys += _draw_buses(ax, grid, places, values, _BUS_VALUES[buses])
    ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=9)
    ax.set_title(grid.name, parse_math=False, fontsize=11)
    ax.set_axis_off()
    return ax.figure.figure  # type: ignore[return-value]


def _shown(grid: Grid, solution: Solution, buses: BusValue) -> tuple[np.ndarray, np.ndarray]:
    """Each bus's value and each branch's loading in percent, or NaN where there is none."""
    if batch_shape(grid, solution):
        raise InputError("plot_grid draws one scenario. Pick one: jax.tree.map(lambda a: a[0], solution).")
    solution, topology = on_host(solution), grid.topology
    if not solution.converged:
        raise InputError("The solution has not converged. Leave it out, or see jaxopf.diagnose(grid).")
    if (values := getattr(solution, buses)) is None:
        raise InputError("A power flow has no prices. Use buses='vm', or solve an OPF.")
    live = live_buses(topology, solution)
    flows: Any = np.r_[solution.pf, solution.pt], np.r_[solution.qf, solution.qt]
    own: Any = np.where(live, solution.vm, 1)[models.end_buses(topology)[0]]
    worse = np.reshape(loading(flows, own, topology.flow_limit == "current"), (2, -1)).max(0)
    rating = np.where(np.isfinite(grid.rate) & (grid.rate > 0), grid.rate, np.nan)
    return np.where(live, np.degrees(values) if buses == "va" else values, np.nan), 100 * worse / rating


def _checked_places(positions: ArrayLike, count: int) -> np.ndarray:
    try:
        places = np.asarray(positions, float)
    except (TypeError, ValueError):
        places = np.zeros(0)
    if places.shape != (count, 2) or not np.isfinite(places).all():
        raise InputError(f"positions must be finite numbers of shape ({count}, 2): each bus's x and y.")
    return places


def _draw_branches(ax: "Axes", grid: Grid, segments: np.ndarray, percent: np.ndarray) -> list[Any]:
    """Returns what the key must list."""
    from matplotlib.collections import LineCollection

    on, width = np.asarray(models.branch_in_service(grid)) > 0, marker_area(grid.n_bus) ** 0.5 / 5
    rated, keys = on & np.isfinite(percent), []
    kinds: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (~on, "Out of service", {"color": _PLAIN, "linestyle": ":"}),
        (on & ~rated, "No rating" if rated.any() else "Branch", {"color": _PLAIN}),
        (rated & (percent > _AT_RATING), "At or over its rating", {"color": "red", "linewidth": 3 * width}),
    ]
    for rows, label, style in kinds:
        if rows.any():
            lines = LineCollection(list(segments[rows]), label=label, **{"linewidth": width} | style)
            keys.append(ax.add_collection(lines))
    if rated.any():
        lines = LineCollection(list(segments[rated]), array=percent[rated], cmap="copper_r", linewidth=width)
        lines.set_clim(0, max(100, percent[rated].max()))
        ax.figure.colorbar(ax.add_collection(lines), ax=ax, label="Branch loading, % of rating", shrink=0.8)
    return keys


def _draw_buses(ax: "Axes", grid: Grid, places: np.ndarray, values: np.ndarray, label: str) -> list[Any]:
    """Returns what the key must list."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize
    from matplotlib.lines import Line2D

    generates = np.isin(np.arange(grid.n_bus), grid.topology.gen_bus[models.gen_in_service(grid) > 0])
    known, area, keys = np.isfinite(values), marker_area(grid.n_bus), []
    low, high = (values[known].min(), values[known].max()) if known.any() else (0, 1)
    margin = max(_LEAST_SPAN - (high - low), 0) / 2
    scale = Normalize(low - margin, high + margin)
    colours = colormaps["viridis"].with_extremes(bad=_PLAIN)
    style: dict[str, Any] = {"cmap": colours, "norm": scale, "plotnonfinite": True, "s": area, "zorder": 3}
    for rows, marker, name in ((~generates, "o", "Bus"), (generates, "s", "Bus with a generator")):
        dots = ax.scatter(places[rows, 0], places[rows, 1], c=values[rows], marker=marker, **style)
        keys.append(Line2D([], [], color="0.3", linestyle="", marker=marker, label=name))
    if known.any():
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8, format="%g")
        if not known.all():
            keys.append(Line2D([], [], color=_PLAIN, linestyle="", marker="o", label="De-energized"))
    if (idle := np.setdiff1d(grid.topology.gen_bus, np.flatnonzero(generates))).size:
        keys += ax.plot(
            *places[idle].T, "kx", markersize=1.5 * area**0.5, zorder=4, label="Its generators are off"
        )
    for number, place in zip(grid.bus_id, places, strict=True) if grid.n_bus <= _MOST_NAMED else ():
        ax.annotate(
            str(number), tuple(place), (6, 6), textcoords="offset points", fontsize=9, bbox=_LABEL_BOX
        )
    return keys
