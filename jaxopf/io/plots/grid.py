"""Draw a grid, coloured by a solution's loadings and voltages or prices, or by region.

Cases carry no coordinates, so by default the buses are laid out by their distances in the graph.
"""

from typing import TYPE_CHECKING, Any, Literal

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.io.tables.results import batch_shape, on_host
from jaxopf.physics import models
from jaxopf.physics.limits import larger_end_flow
from jaxopf.runtime.settings import checked_setting
from jaxopf.solution import Solution, energized_buses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BusValue = Literal["vm", "va", "lmp"]

_BUS_VALUES = {"vm": "Bus voltage, p.u.", "va": "Bus angle, degrees", "lmp": "Bus price, $/MWh"}
# The least range of a colour bar, in any of those units. A narrower one would show the solver's rounding.
_MIN_SPAN = 0.01
# Bus numbers are shown up to this many buses. More would hide the drawing.
_MAX_LABELLED = 60
# A loading above this percentage counts as at the rating, as an interior-point solver stops short of a limit.
_AT_RATING = 99.9
_GREY = "0.6"
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
# A branch between two regions is laid out this many times as long as the others, to pull the regions apart.
_COUPLING_LENGTH = 5.0
# The layout uses the distances to only this many buses, which keeps its work linear in the size of the grid.
_PIVOTS = 150
# Iterations of stress majorization. The drawing hardly changes after this many.
_SWEEPS = 60


def plot_grid(
    grid: Grid,
    solution: Solution | None = None,
    *,
    buses: BusValue = "vm",
    positions: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a grid. A solution colours each branch by its loading, and each bus by its voltage or price.

    A branch's loading is the larger of the flows at its two ends, divided by its rating. The figure's legend
    explains the other marks.

    Args:
        grid: A single scenario. With a solution, it must be the scenario that was solved.
        solution: The result of a power flow or an OPF on that grid.
        buses: The quantity that colours the buses: "vm", "va" or an OPF's "lmp".
        positions: Each bus's (x, y), in the order of the rows. By default the layout follows the connections
            between the buses, and is not geographic.
        ax: The matplotlib axes to draw in. By default a new pyplot figure is made.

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
        values, percent = _colour_values(grid, solution, buses)
    xy = bus_positions(grid, positions)
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1]
    legend = _draw_branches(ax, grid, xy[ends], percent)
    legend += _draw_buses(ax, grid, xy, values, _BUS_VALUES[buses])
    ax.legend(handles=legend, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False, fontsize=9)
    ax.set_title(grid.name, parse_math=False, fontsize=11)
    ax.set_axis_off()
    return ax.figure.figure  # type: ignore[return-value]


def _colour_values(grid: Grid, solution: Solution, buses: BusValue) -> tuple[np.ndarray, np.ndarray]:
    """Return each bus's value and each branch's loading in percent, with NaN for a dead bus or no rating."""
    if batch_shape(grid, solution):
        raise InputError("plot_grid draws one scenario. Pick one: jax.tree.map(lambda a: a[0], solution).")
    solution, topology = on_host(solution), grid.topology
    if not solution.converged:
        raise InputError("The solution has not converged. Leave it out, or see jaxopf.diagnose(grid).")
    if (values := getattr(solution, buses)) is None:
        raise InputError("A power flow has no prices. Use buses='vm', or solve an OPF.")
    live = energized_buses(topology, solution)
    vm = jnp.where(live, solution.vm, 1)
    larger = np.asarray(larger_end_flow(topology, vm, solution.pf, solution.qf, solution.pt, solution.qt))
    rating = np.where(np.isfinite(grid.rate) & (grid.rate > 0), grid.rate, np.nan)
    return np.where(live, np.degrees(values) if buses == "va" else values, np.nan), 100 * larger / rating


def bus_positions(grid: Grid, positions: ArrayLike | None) -> np.ndarray:
    """Return each bus's (x, y): the user's, once they are checked, or else those of the default layout."""
    count = grid.n_bus
    if positions is None:
        return _graph_layout(count, np.stack([grid.topology.from_bus, grid.topology.to_bus], axis=1))
    try:
        xy = np.asarray(positions, float)
    except (TypeError, ValueError):
        xy = np.zeros(0)
    if xy.shape != (count, 2) or not np.isfinite(xy).all():
        raise InputError(f"positions must be finite numbers of shape ({count}, 2): each bus's x and y.")
    return xy


def _draw_branches(ax: "Axes", grid: Grid, segments: np.ndarray, percent: np.ndarray) -> list[Any]:
    """Draw the branches, coloured by their loading in percent, and return their legend entries."""
    from matplotlib.collections import LineCollection

    on, width = np.asarray(models.branch_in_service(grid)) > 0, _marker_area(grid.n_bus) ** 0.5 / 5
    rated, legend = on & np.isfinite(percent), []
    kinds: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (~on, "Out of service", {"color": _GREY, "linestyle": ":"}),
        (on & ~rated, "No rating" if rated.any() else "Branch", {"color": _GREY}),
        (rated & (percent > _AT_RATING), "At or over its rating", {"color": "red", "linewidth": 3 * width}),
    ]
    for rows, label, style in kinds:
        if rows.any():
            lines = LineCollection(list(segments[rows]), label=label, **{"linewidth": width} | style)
            legend.append(ax.add_collection(lines))
    if rated.any():
        lines = LineCollection(list(segments[rated]), array=percent[rated], cmap="copper_r", linewidth=width)
        lines.set_clim(0, max(100, percent[rated].max()))
        ax.figure.colorbar(ax.add_collection(lines), ax=ax, label="Branch loading, % of rating", shrink=0.8)
    return legend


def _draw_buses(ax: "Axes", grid: Grid, xy: np.ndarray, values: np.ndarray, label: str) -> list[Any]:
    """Draw the buses at `xy`, coloured by `values`, and return their legend entries."""
    from matplotlib import colormaps
    from matplotlib.colors import Normalize
    from matplotlib.lines import Line2D

    generates = np.isin(np.arange(grid.n_bus), grid.topology.gen_bus[models.gen_in_service(grid) > 0])
    known, area, legend = np.isfinite(values), _marker_area(grid.n_bus), []
    low, high = (values[known].min(), values[known].max()) if known.any() else (0, 1)
    margin = max(_MIN_SPAN - (high - low), 0) / 2
    scale = Normalize(low - margin, high + margin)
    colours = colormaps["viridis"].with_extremes(bad=_GREY)
    style: dict[str, Any] = {"cmap": colours, "norm": scale, "plotnonfinite": True, "s": area, "zorder": 3}
    for rows, marker, name in ((~generates, "o", "Bus"), (generates, "s", "Bus with a generator")):
        dots = ax.scatter(xy[rows, 0], xy[rows, 1], c=values[rows], marker=marker, **style)
        legend.append(Line2D([], [], color="0.3", linestyle="", marker=marker, label=name))
    if known.any():
        ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8, format="%g")
        if not known.all():
            legend.append(Line2D([], [], color=_GREY, linestyle="", marker="o", label="De-energized"))
    if (all_off := np.setdiff1d(grid.topology.gen_bus, np.flatnonzero(generates))).size:
        legend += ax.plot(
            *xy[all_off].T, "kx", markersize=1.5 * area**0.5, zorder=4, label="Its generators are off"
        )
    for number, point in zip(grid.bus_id, xy, strict=True) if grid.n_bus <= _MAX_LABELLED else ():
        ax.annotate(
            str(number), tuple(point), (6, 6), textcoords="offset points", fontsize=9, bbox=_LABEL_BOX
        )
    return legend


def draw_regions(grid: Grid, of_bus: np.ndarray, coupling: np.ndarray) -> "Figure":
    """Draw a partition: buses coloured by their region `of_bus`, and the `coupling` branches in black."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure

    labels, region = np.unique(of_bus, return_inverse=True)
    ends = np.stack([grid.topology.from_bus, grid.topology.to_bus], axis=1)
    lengths = np.ones(grid.n_branch)
    lengths[coupling] = _COUPLING_LENGTH
    xy = _graph_layout(grid.n_bus, ends, lengths)
    palette = np.array(colormaps["tab20"](np.r_[0:20:2, 1:20:2]))
    colours = palette[region % len(palette)]

    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    axes = figure.subplots()
    inner = np.delete(ends, coupling, axis=0)
    axes.add_collection(LineCollection(list(xy[inner]), colors=colours[inner[:, 0]], linewidths=0.6))
    axes.add_collection(LineCollection(list(xy[ends[coupling]]), colors="black", linewidths=0.6))
    axes.scatter(xy[:, 0], xy[:, 1], s=_marker_area(grid.n_bus), c=colours, linewidths=0, zorder=2)
    for label in labels:
        x, y = np.median(xy[of_bus == label], axis=0)
        axes.text(x, y, str(label), ha="center", va="center", bbox={"fc": "white", "alpha": 0.8, "pad": 1.5})
    counts = f"{len(labels)} regions (colours), {len(coupling)} coupling branches (black)"
    axes.set_title(f"{grid.name}: {counts}" if grid.name else counts, parse_math=False, fontsize=10)
    axes.set_axis_off()
    return figure


def _marker_area(size: int) -> float:
    """Return the area of a bus's marker in square points, for a grid of `size` buses."""
    return float(np.clip(8000 / size, 4, 110))


def _graph_layout(size: int, ends: np.ndarray, lengths: np.ndarray | None = None) -> np.ndarray:
    """Return positions of shape (size, 2) whose distances approximate those in the graph.

    Only the distances along each branch, and from each bus to a random set of pivot buses, are matched. The
    start is pivot MDS (Brandes and Pich, 2006), and stress majorization (Gansner, Koren and North, 2004)
    refines it.

    Args:
        ends: The two buses of each branch, with shape (branch, 2).
        lengths: The length to aim for on each branch, by default 1.
    """
    if size == 1:
        return np.zeros((1, 2))
    lengths = np.ones(len(ends)) if lengths is None else lengths
    ends, first = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
    graph = coo_array((lengths[first], tuple(ends.T)), (size, size)).tocsr()
    random = np.random.default_rng(0)
    pivots = random.permutation(size)[:_PIVOTS]
    distances = dijkstra(graph, directed=False, indices=pivots).T
    # Buses in different islands count as slightly farther apart than any connected pair.
    distances = np.minimum(distances, 1 + distances[np.isfinite(distances)].max())

    # Classical scaling gives the outline, and stress majorization then spreads the buses that it piled up.
    centred = distances**2 - (distances**2).mean(0)
    left, values, _ = np.linalg.svd(centred - centred.mean(1, keepdims=True), full_matrices=False)
    xy = random.normal(0, 0.1, (size, 2))
    xy[:, : len(values[:2])] += (left[:, :2] * np.sqrt(values[:2])) * (size / len(pivots) / 4) ** 0.25
    moved = np.concatenate([np.repeat(np.arange(size), len(pivots)), *ends.T])
    anchor = np.concatenate([np.tile(pivots, size), *ends.T[::-1]])
    target_length = np.concatenate([distances.ravel(), lengths[first], lengths[first]])
    weight = 1 / np.maximum(target_length, 1) ** 2
    for _ in range(_SWEEPS):
        # Each pair proposes a position at the target length from its anchor. A bus takes the weighted mean.
        gap = xy[moved] - xy[anchor]
        targets = xy[anchor] + gap * (target_length / np.maximum(np.hypot(*gap.T), 1e-9))[:, None]
        xy = np.stack([np.bincount(moved, weight * target) for target in targets.T], axis=1)
        xy /= np.bincount(moved, weight)[:, None]
    return xy
