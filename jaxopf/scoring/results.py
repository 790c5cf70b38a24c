"""`Comparison`, the result of `compare`, as text, a DataFrame, JSON and plots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopf.data.dataset import Dataset
from jaxopf.runtime.text import TERMINAL_WIDTH, table
from jaxopf.scenarios import changed_arrays
from jaxopf.scoring.metrics import LEGEND, METRICS, Report
from jaxopf.scoring.speed import Speed
from jaxopf.stress.predictor import Predictor

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

EXACT = "exact"  # the name of the exact solver's column
_SPEED_LEGEND = (
    "predict: the time a sample, in a batch.  dispatch: that, with the check, and exact solves",
    "of the infeasible.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The scores and times of several methods on one test set. It prints as a table.

    Attributes:
        train, test: The samples that the methods were fitted to, and those that they were scored on.
        unsolved: The number of further samples, which have no solution.
        proxies: Each method's fitted proxy, by name.
        reports: Each one's Report, and under "exact" that of the labels.
        speeds: For the same names, the seconds for one sample in a batch as `predict` and `dispatch`, and as
            `dispatch_gap` the mean cost of the dispatched points above the optimum, in percent.
    """

    train: Dataset
    test: Dataset
    unsolved: int
    proxies: Mapping[str, Predictor]
    reports: Mapping[str, Report]
    speeds: Mapping[str, Speed]

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each method, with its feasible share, speed, mean metrics and counts of flags."""
        import pandas

        rows = {}
        for name, report in self.reports.items():
            predict, dispatch, gap = self.speeds[name]
            speed = {"predict_seconds": predict, "dispatch_seconds": dispatch, "dispatch_gap": gap}
            rows[name] = {"feasible": report.feasible} | speed | report.mean | report.counts
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def to_dict(self) -> dict[str, Any]:
        """Return the numbers of samples, and each column's `Report.to_dict` and speed, as JSON values."""
        columns = {}
        for name, (predict, dispatch, gap) in self.speeds.items():
            speed = {"seconds": {"predict": predict, "dispatch": dispatch}}
            columns[name] = self.reports[name].to_dict() | speed
            columns[name]["dispatch_gap"] = None if np.isnan(gap) else gap
        exact, counts = columns.pop(EXACT), {"train": len(self.train), "test": len(self.test)}
        return counts | {"unsolved": self.unsolved, "methods": columns, EXACT: exact}

    def plot_scores(self) -> "Figure":
        """Plot each method's mean, 95th percentile and worst sample, in a panel for each metric."""
        from jaxopf.scoring.plots import plot_reports

        return plot_reports({name: self.reports[name] for name in self.proxies}, self._title())

    def plot_times(self) -> "Figure":
        """Plot each method's cost gap against its time, alone and under `dispatch`."""
        from jaxopf.scoring.plots import plot_speeds

        speeds = {name: self.speeds[name] for name in self.proxies}
        return plot_speeds(self.reports, speeds, self.speeds[EXACT], self._title())

    def _title(self) -> str:
        grid, outages = self.test.grid, self.test.settings.get("outages")
        title = grid.name or "Unnamed grid"
        title += f", N-{outages}" if outages else ""
        title += (
            f", varying {', '.join(varied)}" if (varied := changed_arrays(grid, self.test.arrays)) else ""
        )
        title += f": {len(self.train)} training and {len(self.test)} test samples"
        return title + (f" ({self.unsolved} more had no solution)" if self.unsolved else "")

    def __repr__(self) -> str:
        reports, exact = self.reports.values(), self.reports[EXACT]
        rows = [["Mean of", *self.reports], ["feasible [%]", *(f"{100 * r.feasible:.1f}" for r in reports)]]
        for name in ("predict", "dispatch"):
            rows.append([f"{name} [ms]", *(f"{1e3 * getattr(s, name):.2e}" for s in self.speeds.values())])
        for name in exact.values:
            means = [f"{r.mean[name]:.2e}".replace("nan", "-") for r in reports]
            rows.append(["{} [{}]".format(*METRICS[name]), *means])
        for name in exact.counts:
            rows.append([f"{name.replace('_', ' ')} [count]", *(str(r.counts[name]) for r in reports)])
        return "\n".join([self._title(), "", *table(rows, TERMINAL_WIDTH), "", *LEGEND, *_SPEED_LEGEND])
