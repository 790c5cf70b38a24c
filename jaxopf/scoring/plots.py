"""The plots of a comparison: the proxies' metrics, and their cost gaps against their times."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxopf.scoring.metrics import LEGEND, METRICS, Report
from jaxopf.scoring.speed import Speed

# For each unit, the smallest value that is plotted. Anything smaller only reflects a solver's tolerance.
_FLOORS = {"p.u.^2": 1e-12, "p.u.": 1e-7, "%": 1e-5}
_LINEAR_GAP = 1e-3  # in percent: the axis of gaps is linear below this, so that it can show zero


def plot_reports(reports: Mapping[str, Report], title: str = "") -> Figure:
    """Plot a panel for each metric, with a row for each proxy.

    A dot marks the mean and a tick the 95th percentile, on a line that ends at the worst sample.
    """
    names = list(next(iter(reports.values())).values)
    rows = -(-len(names) // 3)
    figure = Figure(figsize=(10, 1.6 + rows * (0.9 + 0.28 * len(reports))), layout="constrained")
    panels = figure.subplots(rows, 3, sharey=True).ravel()
    for axes, name in zip(panels, names, strict=False):
        _panel(axes, name, reports)
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    figure.suptitle(title, parse_math=False)
    figure.supxlabel(
        "\n".join(["Dot: mean.  Tick: 95th percentile.  End of line: worst sample.", *LEGEND]), size=9
    )
    return figure


def _panel(axes: Axes, name: str, reports: Mapping[str, Report]) -> None:
    """Draw one metric of all the reports on a logarithmic axis. A row with nothing to draw gets a note."""
    heading, unit = METRICS[name]
    floor, drawn = _FLOORS[unit], False
    for row, report in enumerate(reports.values()):
        mean, tail, worst = report.mean[name], report.quantile(0.95)[name], report.quantile(1)[name]
        if not worst > floor:
            no_value = "none is feasible" if name == "gap" else "every sample failed"
            note = no_value if np.isnan(worst) else f"under {floor:g}"
            axes.text(0.02, row, note, transform=axes.get_yaxis_transform(), va="center", color="0.4", size=8)
            continue
        mean, tail, colour, drawn = max(mean, floor), max(tail, floor), f"C{row}", True
        axes.plot([mean, worst], [row, row], color=colour, alpha=0.5, linewidth=2)
        axes.plot(mean, row, "o", color=colour)
        if tail > floor:
            axes.plot(tail, row, "|", color=colour, markersize=9)
    if drawn:
        low, high = axes.dataLim.intervalx
        # The axis spans whole decades, with a margin that keeps the markers off its ends.
        limits = 10 ** np.floor(np.log10(low / 1.3)), 10 ** np.ceil(np.log10(high * 1.1))
        axes.set(xscale="log", xlim=limits)
        axes.minorticks_off()
        axes.grid(axis="x", color="0.9")
    else:
        axes.set_xticks([])
    axes.set_title(f"{heading} [{unit.replace('^2', '²')}]", size=10)
    axes.set_yticks(range(len(reports)), list(reports), parse_math=False)
    axes.set_ylim(len(reports) - 0.5, -0.5)


def plot_speeds(
    reports: Mapping[str, Report], speeds: Mapping[str, Speed], exact: Speed, title: str
) -> Figure:
    """Plot the cost gap against time, for each proxy alone and under `dispatch`, and for the exact solver."""
    figure = Figure(figsize=(8.5, 5), layout="constrained")
    axes = figure.subplots()
    for row, (name, speed) in enumerate(speeds.items()):
        times = 1e3 * np.array([speed.predict, speed.dispatch])
        gaps = np.maximum([reports[name].mean.get("delta_c", np.nan), speed.dispatch_gap], 0)
        colour, label = f"C{row}", f"{name}: {reports[name].feasible:.1%} feasible"
        axes.plot(times, gaps, ":", color=colour, linewidth=1)
        axes.plot(times[0], gaps[0], "o", color=colour, markerfacecolor="none", markersize=9)
        axes.plot(times[1], gaps[1], "o", color=colour, label=label)
    axes.axvline(1e3 * exact.dispatch, color="black", linewidth=1, label="exact solver")
    axes.set(xscale="log", xlabel="time a sample in a batch [ms]", ylabel="mean cost above the optimum [%]")
    axes.set_yscale("symlog", linthresh=_LINEAR_GAP)
    axes.set_ylim(-_LINEAR_GAP / 5, 2 * max(axes.get_ylim()[1], _LINEAR_GAP))
    axes.grid(color="0.92")
    for text in figure.legend(loc="outside right center", frameon=False).get_texts():
        text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    figure.supxlabel(
        "Dot: dispatch, which checks each prediction and solves exactly those that are infeasible.\n"
        "Ring: the prediction alone, at the cost of its nearest feasible point. Lower left is better.",
        size=9,
    )
    return figure
