"""The metrics of a prediction for one scenario, and the `Report` that holds them for a whole test set.

MSE, VIOL and delta are the metrics of Pineda, Pérez-Ruiz and Morales. Buses, generators and branches that are
not energized count in none of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf import physics
from jaxopf.batching.rows import segment_sum
from jaxopf.grid import Grid
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.text import table
from jaxopf.solution import Prediction, Solution

Metrics = dict[str, Array]

_ZERO_WIDTH = 1e-9  # in p.u.: a narrower range is a fixed value, and cannot scale a violation

# Each metric's heading and unit.
METRICS = {
    "violation": ("violation", "p.u."),
    "gap": ("gap", "%"),
    "mse_p": ("MSE(p)", "p.u.^2"),
    "mse_v": ("MSE(v)", "p.u.^2"),
    "viol_p": ("VIOL(p)", "%"),
    "viol_q": ("VIOL(q)", "%"),
    "viol_s": ("VIOL(s)", "%"),
    "viol_v": ("VIOL(v)", "%"),
    "delta_p": ("delta p", "p.u."),
    "delta_v": ("delta v", "p.u."),
    "delta_c": ("delta C", "%"),
}
# The legend that is printed under a table or a plot of metrics.
LEGEND = (
    "violation: the worst broken limit, after a power flow.  feasible: that is 1e-4 p.u. at most.",
    "gap: the cost above the exact OPF's, of the feasible predictions alone.",
    "MSE: squared error against the exact OPF.  VIOL: excess over limits, after a power flow.",
    "delta: the move to the nearest feasible point, and that point's extra cost C.",
    "p, q: active and reactive generation.  v: voltage.  s: branch flow.  Lower is better.",
)


def _weighted_mean(values: Array, weights: Any) -> Array:
    """Return the weighted mean, or 0 if all weights are 0. A value of weight 0 is ignored, even a NaN."""
    total = jnp.sum(weights)
    return jnp.sum(jnp.where(weights > 0, weights * values, 0)) / jnp.where(total > 0, total, 1)


def _mean_errors(grid: Grid, guess: Prediction, point: Solution, power: int) -> tuple[Array, Array]:
    """Return the mean of |guess - point| ** power: for pg over generators, and for vg over their buses."""
    on, gen_bus = 1.0 * energized(grid).gen, grid.topology.gen_bus
    # The generators of one bus share its weight, so that each bus counts once.
    by_bus = on / jnp.maximum(segment_sum(on, gen_bus, grid.n_bus)[gen_bus], 1)
    p, v = jnp.abs(guess.pg - point.pg), jnp.abs(guess.vg - point.vm[gen_bus])
    return _weighted_mean(p**power, on), _weighted_mean(v**power, by_bus)


def errors(grid: Grid, guess: Prediction, optimum: Solution) -> Metrics:
    """Return the mean squared errors of pg and vg against the optimum, in p.u. squared."""
    return dict(zip(("mse_p", "mse_v"), _mean_errors(grid, guess, optimum, 2), strict=True))


def relative_violation(excess: Array, width: Array, counted: Any) -> Array:
    """Return the mean of excess / width over the `counted` elements, in percent.

    `excess` is how far a value lies outside its range, and `width` is the upper limit minus the lower. A
    range of zero or infinite width takes the mean width of the others, or 1 p.u. if there are no others.
    """
    usable = counted & (width > _ZERO_WIDTH) & jnp.isfinite(width)
    mean_width = jnp.where(usable.any(), _weighted_mean(jnp.where(usable, width, 0), usable), 1)
    return 100 * _weighted_mean(excess / jnp.where(usable, width, mean_width), counted)


def violations(grid: Grid, flow: Solution) -> Metrics:
    """Return VIOL, the `relative_violation` of each kind of limit, at the solution of a power flow.

    A branch counts by its more loaded end, on the range [0, rate]. Elements with no finite limit are left
    out.
    """
    excesses = physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg)
    buses, gens, branches, _ = energized(grid)
    kinds: dict[str, tuple[Any, ...]] = {
        "viol_p": (excesses.pg, grid.pmin, grid.pmax, gens),
        "viol_q": (excesses.qg, grid.qmin, grid.qmax, gens),
        "viol_s": (excesses.flow, 0, grid.rate, branches & jnp.isfinite(grid.rate)),
        "viol_v": (excesses.vm, grid.vmin, grid.vmax, buses),
    }
    return {
        name: relative_violation(excess, upper - lower, on & (jnp.isfinite(lower) | jnp.isfinite(upper)))
        for name, (excess, lower, upper, on) in kinds.items()
    }


def cost_gap(grid: Grid, point: Solution, optimum: Solution, paid: Any = (0, 0)) -> Array:
    """Return how far the cost of `point` lies above the optimum's, in percent. `paid` adds a cost to each."""
    return percent_above(
        *(physics.cost(grid, one.pg, one.qg) + paid[k] for k, one in enumerate((point, optimum)))
    )


def percent_above(cost: ArrayLike, reference: ArrayLike) -> Array:
    """Return 100 (cost - reference) / |reference|. A reference of zero divides by 1 instead."""
    return 100 * jnp.subtract(cost, reference) / jnp.where(reference == 0, 1, jnp.abs(reference))


def redispatch(
    grid: Grid, guess: Prediction, repaired: Solution, optimum: Solution, paid: Any = (0, 0)
) -> Metrics:
    """Return the metrics of repairing a prediction to the feasible point `repaired`.

    They are the mean absolute changes of pg and vg in p.u., and that point's cost above the optimum in
    percent, as in `cost_gap`.
    """
    delta_p, delta_v = _mean_errors(grid, guess, repaired, 1)
    return {"delta_p": delta_p, "delta_v": delta_v, "delta_c": cost_gap(grid, repaired, optimum, paid)}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The metrics of one proxy for each sample of a test set. Means and quantiles skip the NaNs.

    Attributes:
        values: For each metric, an array with a value for each sample. It is NaN where the sample's
            prediction, power flow or redispatch failed. The gap is NaN wherever the prediction is not
            feasible.
        flags: A boolean for each sample under "infeasible", "failed_prediction", "failed_flow", "fallback"
            and, if the redispatch was run, "failed_redispatch".
    """

    values: Mapping[str, np.ndarray]
    flags: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.values["mse_p"])

    def _reduce(self, statistic: Callable[[np.ndarray], Any]) -> dict[str, float]:
        """Apply a statistic to the finite values of each metric. It is NaN if there are none."""
        known = {name: values[np.isfinite(values)] for name, values in self.values.items()}
        return {name: float(statistic(values)) if len(values) else np.nan for name, values in known.items()}

    @property
    def mean(self) -> dict[str, float]:
        """Each metric's mean."""
        return self._reduce(np.mean)

    def quantile(self, q: float) -> dict[str, float]:
        """Return each metric's quantile `q`: 0.5 gives the median, and 1 the worst sample."""
        return self._reduce(lambda values: np.quantile(values, q))

    @property
    def feasible(self) -> float:
        """The share of the samples, from 0 to 1, whose set-points violate no limit by over 1e-4 p.u."""
        return float(np.mean(self.values["violation"] <= FEASIBLE)) if "violation" in self.values else np.nan

    @property
    def counts(self) -> dict[str, int]:
        """How many samples have each flag."""
        return {name: int(flags.sum()) for name, flags in self.flags.items()}

    def to_dict(self) -> dict[str, Any]:
        """Return a summary that can be written as JSON, with None in place of NaN.

        It has the feasible share, the counts, and each metric's mean, 95th percentile and maximum.
        """
        rows = {"mean": self.mean, "p95": self.quantile(0.95), "max": self.quantile(1)}
        known = {
            key: {name: None if np.isnan(v) else v for name, v in row.items()} for key, row in rows.items()
        }
        feasible = None if np.isnan(self.feasible) else self.feasible
        return {"samples": len(self), "feasible": feasible, **self.counts, **known}

    def __repr__(self) -> str:
        columns = self.mean, self.quantile(0.95), self.quantile(1)
        rows = [["", "mean", "95%", "max"]]
        for name in self.values:
            rows.append(["{} [{}]".format(*METRICS[name]), *(f"{column[name]:.2e}" for column in columns)])
        # Fixed widths, so that reports printed one under another line up.
        lines = table(rows, gap=0, min_widths=(18, 10))
        counts = ", ".join(f"{name.replace('_', ' ')} {count}" for name, count in self.counts.items())
        share = "" if np.isnan(self.feasible) else f", {self.feasible:.1%} feasible"
        return "\n".join([*lines, f"{len(self)} samples{share}: {counts}"])
