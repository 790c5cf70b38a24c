"""The economic step: an OPF on the linearized power flow, with the scenario's own costs and limits.

Where costs are linear, the optimal pg jumps as two prices cross, and no network predicts that well. But nodal
prices change smoothly. So a model whose data has varying costs or limits, or terms, is *economic*: its
network also predicts multipliers, and its first rounds solve, in the notation of `correction.py`,

    minimize    cost_step * cost(d) + sum(target_weight * (d - t)^2) / 2
    subject to  d in S,  lower <= d <= upper.

The cost decides the dispatch. The targets t decide what the linear model cannot, such as the voltages that
make the losses least. The multipliers of "d in S" are the nodal prices, in other units. Starting from good
ones, Douglas-Rachford splitting needs few iterations.

A soft limit is no constraint here. Its price is part of the cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.completion.correction import (
    Projector,
    Step,
    StepParameters,
    clip,
    douglas_rachford,
    subspace_projector,
    total,
)
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.term_arrays import soft_prices
from jaxopf.physics.equations import cost_curve, polynomial
from jaxopf.physics.limits import excess
from jaxopf.scenarios import Scenarios, vmap_scenarios

# The values from which training starts, as found in validation on 118 and 500 buses. The cost decides pg, and
# so the flows, so their targets weigh least. After round 0 the cost's gradient is better, and all weigh less.
_COST_STEP = 2.0
_DISPATCH_TARGET_WEIGHT, _OTHER_TARGET_WEIGHT, _LATER_TARGET_SHARE = 0.025, 0.1, 0.3
_MIN_PRICE_LEVEL = 0.5  # below this share of the typical multipliers, the cost's weight grows no further
_ZERO_OUT_OF_RANGE: dict[str, Any] = {"mode": "fill", "fill_value": 0, "wrap_negative_indices": False}
_NO_END = 1e9  # p.u.: the end of a cost's steepest line. An infinity would spoil the derivatives.


class Effort(NamedTuple):
    """How a model runs Douglas-Rachford.

    Attributes:
        iterations: Those of a round.
        label_iterations: Those that find a label's multipliers, which have no good start.
        price_level_power: Where a scenario's multipliers are k times the typical ones, the cost's weight is
            divided by k to this power. The splitting converges fastest if steps and multipliers are of like
            size, and the curvature that the linear model lacks grows with the prices too.
    """

    iterations: int
    label_iterations: int
    price_level_power: float

    @classmethod
    def of(cls, linear: Linearization) -> "Effort":
        """Return the values that did best in validation. A term's penalty can raise prices a hundredfold."""
        return cls(48, 600, 1.2) if linear.layout.terms else cls(16, 100, 0.7)


class Costs(NamedTuple):
    """The cost of a step in each monitored quantity, in units of `Linearization.cost_unit`.

    Attributes:
        slope, curvature: The first two derivatives of the polynomial cost, at a step of zero.
        line_slopes, line_ends: The slope of each line of a piecewise-linear cost, and the step at which a
            steeper line takes over. None if the grid has no such cost.
        excess_price: The slope that is added beyond a soft limit. It is infinite for a hard one, and None if
            all are hard.
    """

    slope: Step
    curvature: Step
    line_slopes: Float[Array, "monitored line"] | None
    line_ends: Float[Array, "monitored line"] | None
    excess_price: Step | None


def costs_at(linear: Linearization, grid: Grid, values: Float[Array, "monitored"]) -> Costs:
    """Return the costs of a step from these standardized monitored quantities."""
    assert linear.cost_unit is not None
    layout, at = linear.layout, linear.mean + linear.scale * values
    per_step, ones = linear.scale / linear.cost_unit, jnp.ones_like(at)

    coefficients = _by_quantity(linear, grid, grid.cost_p, grid.cost_q, "constant")

    def marginal_cost(at: Array) -> Array:
        return jax.jvp(lambda at: polynomial(coefficients, at), (at,), (ones,))[1]

    slope, curvature = jax.jvp(marginal_cost, (at,), (ones,))
    if (price := layout.terms.get("prices", {}).get("pd_shed")) is not None:
        slope += layout.stack(grid, {"pd_shed": jnp.where(jnp.isfinite(price), price, 0)}, 0.0)[linear.rows]
    line_slopes = line_ends = None
    if (lines := _by_quantity(linear, grid, grid.lines_p, grid.lines_q, "edge")).shape[1]:
        line_slopes = lines[..., 1] * per_step[:, None]
        line_ends = (_line_ends(lines) - at[:, None]) / linear.scale[:, None]
    excess_price = layout.excess_prices(grid)
    excess_price = None if excess_price is None else excess_price[linear.rows] * per_step
    convex = jnp.maximum(curvature, 0) * linear.scale * per_step
    return jax.tree.map(linear.cast, Costs(slope * per_step, convex, line_slopes, line_ends, excess_price))


def _by_quantity(linear: Linearization, grid: Grid, active: Array, reactive: Array, padding: str) -> Array:
    """Return each monitored quantity's row of the generators' active or reactive cost array, or zeros.

    The narrower array is widened by `padding`, which is a mode of `jnp.pad`.
    """
    index, width = linear.layout.indices(grid), max(active.shape[1], reactive.shape[1])
    result = jnp.zeros((len(linear.rows), width, *active.shape[2:]))
    for rows, by_gen in ((index.pg, active), (index.qg, reactive)):
        if by_gen.size:
            more = [(0, width - by_gen.shape[1]) if axis == 1 else (0, 0) for axis in range(by_gen.ndim)]
            gen = linear.rows - rows[0]
            result += jnp.pad(by_gen, more, padding).at[gen].get(**_ZERO_OUT_OF_RANGE)
    return result


def _line_ends(lines: Float[Array, "row line 2"]) -> Float[Array, "row line"]:
    """Return where each line (intercept, slope) first meets a steeper one of its row."""
    higher, steeper = jnp.moveaxis(lines[:, None] - lines[:, :, None], -1, 0)
    return jnp.where(steeper > 0, -higher / jnp.where(steeper > 0, steeper, 1), _NO_END).min(-1)


class Plan(NamedTuple):
    """What an economic step found out about the optimum. Prices are in `cost_unit` for a standardized unit.

    Attributes:
        multipliers: Those of "d in S", from which the next economic step starts.
        limit_prices: The multiplier of each quantity's limit: positive at an upper one, negative at a lower.
        waived: The soft limits that it pays to exceed, or None if all limits are hard.
    """

    multipliers: Step
    limit_prices: Step
    waived: Bool[Array, "monitored"] | None

    @classmethod
    def initial(cls, linear: Linearization, multipliers: Array) -> "Plan":
        """Return the plan before round 0, which has only the network's multipliers."""
        multipliers, soft = linear.cast(multipliers), soft_prices(linear.layout.terms)
        return cls(
            multipliers, jnp.zeros_like(multipliers), jnp.zeros(len(multipliers), bool) if soft else None
        )


def scenario_cost_step(linear: Linearization, cost_step: Array, multipliers: Step) -> Array:
    """Return the cost's weight for a scenario with these multipliers."""
    assert linear.typical_multiplier is not None
    squared_level = total(multipliers**2) / (len(multipliers) * linear.typical_multiplier**2)
    power = Effort.of(linear).price_level_power
    return linear.cast(cost_step * jnp.maximum(squared_level, _MIN_PRICE_LEVEL**2) ** (-power / 2))


def economic_step(
    onto_subspace: Projector,
    costs: Costs,
    cost_step: Array,
    target_weight: Step,
    target: Step,
    bounds: tuple[Step, Step],
    multipliers: Step,
    iterations: int,
) -> tuple[Step, Plan]:
    """Solve the module's problem approximately, from a step of zero and these multipliers.

    The step lies in S, but may miss its bounds slightly on either side.
    """
    pull = target_weight * target - cost_step * costs.slope
    shrink = 1 / (1 + target_weight + cost_step * costs.curvature)

    def unbounded(step: Step) -> Step:
        if costs.line_slopes is None or costs.line_ends is None:
            return (step + pull) * shrink
        # The minimum on a line is no further than the line's end, and the true one is the furthest of those.
        on_line = ((step + pull)[:, None] - cost_step * costs.line_slopes) * shrink[:, None]
        return jnp.minimum(on_line, costs.line_ends).max(1)

    def proximal(step: Step) -> Step:
        lower, upper = bounds
        if costs.excess_price is not None:
            soft = jnp.isfinite(costs.excess_price)
            price = cost_step * jnp.where(soft, costs.excess_price, 0)
            lower = jnp.where(soft, jnp.minimum(lower, unbounded(step + price)), lower)
            upper = jnp.where(soft, jnp.maximum(upper, unbounded(step - price)), upper)
        return clip(unbounded(step), lower, upper)

    z = douglas_rachford(onto_subspace, proximal, cost_step * multipliers, iterations)
    step = onto_subspace(z)
    free, bounded = unbounded(2 * step - z), proximal(2 * step - z)
    waived = None if costs.excess_price is None else excess(bounded, *bounds) > 0
    return step, Plan((z - step) / cost_step, (free - bounded) / (shrink * cost_step), waived)


def initial_parameters(linear: Linearization, grid: Grid) -> StepParameters:
    """Return the step parameters from which an economic model's training starts."""
    by_kind = dict.fromkeys(("pg", "flow", "angle", "pd_shed"), _DISPATCH_TARGET_WEIGHT)
    weights = linear.layout.stack(grid, by_kind, _OTHER_TARGET_WEIGHT)[linear.rows]
    return StepParameters.initial(len(weights))._replace(
        cost_step=jnp.array(_COST_STEP), target_weight=jnp.stack([weights, _LATER_TARGET_SHARE * weights])
    )


@jax.jit
def typical_cost_step(linear: Linearization, grid: Grid) -> Float[Array, ""]:
    """Return the root-mean-square cost in $/h of a standardized unit of monitored pg, at the mean label."""
    pg = linear.mean_quantities[: grid.n_gen]
    slopes = jax.grad(lambda pg: cost_curve(grid.cost_p, grid.lines_p, pg).sum())(pg)
    by_row = slopes.at[linear.rows].get(mode="fill", fill_value=0) * linear.scale
    unit = jnp.sqrt(jnp.sum(by_row**2) / jnp.sum(linear.rows < grid.n_gen))
    return jnp.where(unit > 0, unit, 1)


def label_multipliers(
    linear: Linearization, train: Dataset, values: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return each label's multipliers, from many iterations that start at the label.

    The label's own prices would not do: they are those of the true power flow, and a data set may have none.
    """
    rows = train.scenarios, values, targets
    return in_chunks(lambda chunk: _multipliers(linear, train.grid, *chunk), rows, chunk_size(16))


@jax.jit
def _multipliers(
    linear: Linearization, grid: Grid, scenarios: Scenarios, values: Array, targets: Array
) -> Array:
    parameters: Any = jax.tree.map(linear.cast, initial_parameters(linear, grid))

    def solve(grid: Grid, values: Array, targets: Array) -> Array:
        lower, upper = (linear.cast(linear.monitored(limit) - values) for limit in linear.layout.limits(grid))
        onto_subspace, costs = subspace_projector(linear, grid), costs_at(linear, grid, values)
        weights, target = (parameters.cost_step, parameters.target_weight[0]), linear.cast(targets - values)
        iterations = Effort.of(linear).label_iterations
        _, plan = economic_step(
            onto_subspace, costs, *weights, target, (lower, upper), 0 * target, iterations
        )
        return plan.multipliers

    return vmap_scenarios(solve, grid, scenarios, values, targets)
