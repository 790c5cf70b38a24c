"""The metrics of Pineda, Pérez-Ruiz and Morales, for one scenario. What is not energized counts in none."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.physics.energized import energized
from jaxopf.solution import Prediction, Solution
from jaxopf.sparse.rows import sum_rows

Metrics = dict[str, Array]


def _mean(values: Array, weights: Any) -> Array:
    total = jnp.sum(weights)
    return jnp.sum(jnp.where(weights > 0, weights * values, 0)) / jnp.where(total > 0, total, 1)


def _distances(grid: Grid, guess: Prediction, point: Solution, power: int) -> tuple[Array, Array]:
    """The mean of |error| ** power: in dispatch by generator, and in voltage by generator bus."""
    on, gen_bus = 1.0 * energized(grid).gen, grid.topology.gen_bus
    by_bus = on / jnp.maximum(sum_rows(on, gen_bus, grid.n_bus)[gen_bus], 1)
    p, v = jnp.abs(guess.pg - point.pg), jnp.abs(guess.vg - point.vm[gen_bus])
    return _mean(p**power, on), _mean(v**power, by_bus)


def errors(grid: Grid, guess: Prediction, best: Solution) -> Metrics:
    """Mean squared errors against the optimum, in p.u. squared."""
    return dict(zip(("mse_p", "mse_v"), _distances(grid, guess, best, 2), strict=True))


def relative_violation(excess: Array, width: Array, counted: Any) -> Array:
    """The mean of excess / width over the counted elements, in percent.

    A range of zero or infinite width takes the mean width of the others, or 1 p.u. if there are none.
    """
    usable = counted & (width > 1e-9) & jnp.isfinite(width)
    usual = jnp.where(usable.any(), _mean(jnp.where(usable, width, 0), usable), 1)
    return 100 * _mean(excess / jnp.where(usable, width, usual), counted)


def violations(grid: Grid, flow: Solution) -> Metrics:
    """VIOL of each kind of limit at a power flow. A branch counts by its worse end, on a range [0, rate]."""
    broken = physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg)
    buses, gens, branches, _ = energized(grid)
    kinds: dict[str, tuple[Any, ...]] = {
        "viol_p": (broken.pg, grid.pmin, grid.pmax, gens),
        "viol_q": (broken.qg, grid.qmin, grid.qmax, gens),
        "viol_s": (broken.flow, 0, grid.rate, branches & jnp.isfinite(grid.rate)),
        "viol_v": (broken.vm, grid.vmin, grid.vmax, buses),
    }
    return {
        name: relative_violation(excess, upper - lower, on & (jnp.isfinite(lower) | jnp.isfinite(upper)))
        for name, (excess, lower, upper, on) in kinds.items()
    }


def cost_gap(grid: Grid, point: Solution, best: Solution) -> Array:
    """A point's cost above the optimum's, in percent."""
    return percent_above(physics.cost(grid, point.pg, point.qg), physics.cost(grid, best.pg, best.qg))


def percent_above(cost: ArrayLike, least: ArrayLike) -> Array:
    """The gap between two costs."""
    return 100 * jnp.subtract(cost, least) / jnp.where(least == 0, 1, jnp.abs(least))


def redispatch(grid: Grid, guess: Prediction, safe: Solution, best: Solution) -> Metrics:
    """The mean moves in p.u. from a prediction to a feasible point, and its extra cost in percent."""
    delta_p, delta_v = _distances(grid, guess, safe, 1)
    return {"delta_p": delta_p, "delta_v": delta_v, "delta_c": cost_gap(grid, safe, best)}
