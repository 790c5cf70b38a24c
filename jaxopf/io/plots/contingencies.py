"""Draw the contingencies that bind a secure dispatch: where they are, and what they cost."""

from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.io.plots.grid import bus_positions, plot_grid
from jaxopf.io.tables.results import batch_shape, on_host
from jaxopf.secure_dispatch import SecureDispatch, in_contingencies

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SHOWN = 15  # more marks would hide the grid, and more bars could not be read
_COLOUR = "C0"
_CIRCLE = {"boxstyle": "circle,pad=0.2", "facecolor": _COLOUR, "edgecolor": "white"}
_MARK: dict[str, Any] = {
    "color": "white",
    "fontsize": 8,
    "ha": "center",
    "va": "center",
    "bbox": _CIRCLE,
    "zorder": 5,
}
_OFFSETS = {"branch": (0, 0), "gen": (-12, -12)}  # in points. A generator's mark leaves its bus visible.


def plot_contingencies(
    grid: Grid, dispatch: SecureDispatch, *, positions: ArrayLike | None = None
) -> "Figure":
    """Draw the base case of a secure dispatch with its binding outages marked, beside a bar for each cost.

    Only the 15 that cost most are shown, each with a letter. `positions` is as for `plot_grid`.
    """
    require_grid(grid, "plot_contingencies")
    if not isinstance(dispatch, SecureDispatch) or batch_shape(grid, dispatch.base):
        raise InputError(
            "plot_contingencies draws one SecureDispatch, as secure_opf returns it without vmap."
        )
    if not dispatch.converged:
        raise InputError("The dispatch has not converged. If some contingencies are unsurvivable, skip them.")
    import matplotlib.pyplot as plt

    costs, binding = on_host((dispatch.costs, dispatch.binding))
    shown = [k for k in np.argsort(-costs, kind="stable").tolist() if binding[k]][:_MAX_SHOWN]
    figure, (network, bars) = plt.subplots(1, 2, figsize=(13, 5.5), width_ratios=(2, 1), layout="constrained")
    xy, topology = bus_positions(grid, positions), grid.topology
    plot_grid(grid, dispatch.base, buses="lmp", positions=xy, ax=network)
    places = {"branch": (xy[topology.from_bus] + xy[topology.to_bus]) / 2, "gen": xy[topology.gen_bus]}
    marks: dict[tuple[str, float, float], list[str]] = {}  # parallel elements share one
    for rank, k in zip(ascii_uppercase, shown, strict=False):
        for axis, row in dispatch._lost[k]:
            marks.setdefault((axis, *places[axis][row]), []).append(rank)
    for (axis, x, y), ranks in marks.items():
        network.annotate(",".join(ranks), (x, y), _OFFSETS[axis], textcoords="offset points", **_MARK)
    network.set_title(f"{grid.name}: a letter marks each outage that binds", parse_math=False, fontsize=11)

    bars.bar_label(bars.barh(range(len(shown)), costs[shown], color=_COLOUR), fmt="{:,.0f}", padding=2)
    labels = [f"{rank}. {dispatch.names[k]}" for rank, k in zip(ascii_uppercase, shown, strict=False)]
    bars.set_yticks(range(len(shown)), labels, parse_math=False)
    bars.set(xlabel=r"Its part of the price of security, \$/h", ylim=(max(len(shown), 5) - 0.5, -0.5))
    bars.margins(x=0.2)
    bars.locator_params(axis="x", nbins=4)  # more labels of five digits would touch
    skipped = int(dispatch.unsurvivable.sum())
    title = f"{binding.sum()} binding, of {in_contingencies(len(costs) - skipped)}"
    bars.set_title(title + f"\n{skipped} more are not survived" * bool(skipped), fontsize=11)
    bars.spines[["top", "right"]].set_visible(False)
    return figure
