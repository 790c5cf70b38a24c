"""One round of a prediction: correct the set-points, and solve the power flow at them.

`schedule.py` says which steps each round makes. `correction.py` and `economic.py` state and solve them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxopf import physics
from jaxopf.learn.completion import correction, economic, lagrangian, schedule
from jaxopf.learn.completion.correction import Projector, clip, total
from jaxopf.learn.completion.economic import Plan
from jaxopf.learn.completion.iterate import Iterate, Monitored, Problem, SetPoints, solve_power_flow
from jaxopf.learn.completion.schedule import Round
from jaxopf.physics.limits import excess

Bounds = tuple[Monitored, Monitored]

# The participation factor of a generator at a limit, relative to one inside its limits.
_PARTICIPATION_AT_LIMIT = 0.003
# Each plain round doubles the iterations of conjugate gradients, up to this often, so that only hard samples
# get many. A model that makes long steps needs fewer.
_DOUBLINGS, _DOUBLINGS_WITH_LONG_STEPS = 3, 1
_TINY = 1e-20  # keeps a norm's derivative finite at zero


def run_round(problem: Problem, current: Iterate, round_: Round, last_round: int) -> Iterate:
    """Correct the set-points, and solve the power flow at them.

    `last_round` is the static limit on `round_`. If the power flow of a round after 0 fails, its correction
    is discarded and `current` is returned.
    """
    linear = problem.linear
    correct = _correct_by_cost if linear.is_economic else _correct_by_targets
    set_points, plan = correct(problem, current, round_, last_round)
    moved = linear.cast(set_points - current.monitored[: linear.n_set_points])
    voltages = jnp.concatenate([current.flow.va, current.flow.vm]) + moved @ linear.voltage_by_set_point
    new = solve_power_flow(problem, set_points, voltages, plan)
    return jax.tree.map(partial(jnp.where, new.flow.converged | (round_ == 0)), new, current)


def _correct_by_targets(
    problem: Problem, current: Iterate, round_: Round, last_round: int
) -> tuple[SetPoints, None]:
    """Return the set-points of a round of a model that is not economic.

    Round 0 makes no step. Round 1 steps towards the targets and down the cost's gradient, within the limits.
    """
    linear, values = problem.linear, current.monitored

    def to_target(onto_subspace: Projector, bounds: Bounds) -> Monitored:
        gradient = onto_subspace(linear.cast(_cost_gradient(problem, current.flow.pg)))
        target = _target_step(problem, values, bounds) - problem.parameters.cost_step * gradient
        return correction.step_to_target(onto_subspace, linear.cast(target), *bounds)

    def step() -> Monitored:
        onto_subspace = correction.subspace_projector(linear, problem.grid)
        bounds = _step_bounds(problem, current, round_)
        return lax.cond(
            round_ == 1,
            lambda: to_target(onto_subspace, bounds),
            lambda: _repair(problem, onto_subspace, jnp.zeros_like(bounds[0]), bounds, round_, last_round),
        )

    moved = values + lax.cond(round_ == 0, lambda: linear.cast(0 * values), step)
    return _rebalance(problem, moved, clip(moved, problem.lower, problem.upper)), None


def _correct_by_cost(
    problem: Problem, current: Iterate, round_: Round, last_round: int
) -> tuple[SetPoints, Plan | None]:
    """Return the set-points and the plan of a round of an economic model.

    An economic step leaves quantities slightly off the limits that bind, and that costs as much as their
    multipliers say. So a step into the limits follows, in which each of those has no room on either side.
    """
    linear, values, last_plan = problem.linear, current.monitored, current.plan
    assert last_plan is not None
    onto_subspace = correction.subspace_projector(linear, problem.grid)
    first, plan = lax.cond(
        round_ <= schedule.LAST_ECONOMIC_ROUND,
        lambda: _economic_step(problem, current, last_plan, round_, onto_subspace),
        lambda: (linear.cast(0 * values), last_plan),
    )
    problem = problem.under(plan)
    lower, upper = _step_bounds(problem, current, round_)
    side = jnp.where(round_ < schedule.first_plain_round(linear), problem.held_prices(plan), 0)
    bounds = jnp.where(side > 0, upper, lower), jnp.where(side < 0, lower, upper)
    step = lax.cond(
        round_ == 0, lambda: first, lambda: _repair(problem, onto_subspace, first, bounds, round_, last_round)
    )
    return _rebalance(problem, values + step, values + clip(step, *bounds)), plan


def _repair(
    problem: Problem,
    onto_subspace: Projector,
    step: Monitored,
    bounds: Bounds,
    round_: Round,
    last_round: int,
) -> Monitored:
    """Continue `step` into the bounds. In a round with a long step, that takes its place."""
    linear, (lower, upper) = problem.linear, bounds
    first_plain, first_long = schedule.first_plain_round(linear), schedule.first_long_round(linear)
    if last_round >= first_long:
        long_step = partial(correction.long_step_into_limits, onto_subspace, *bounds, linear.n_set_points)
        step = lax.cond(round_ >= first_long, long_step, lambda: step)
    earlier = jnp.maximum(round_ - first_plain, 0)
    most = _DOUBLINGS_WITH_LONG_STEPS if schedule.makes_long_steps(linear) else _DOUBLINGS
    doublings = min(max(last_round - first_plain, 0), most)
    return step + correction.step_into_limits(onto_subspace, lower - step, upper - step, earlier, doublings)


def _economic_step(
    problem: Problem, current: Iterate, plan: Plan, round_: Round, onto_subspace: Projector
) -> tuple[Monitored, Plan]:
    """Run `economic_step` from the iterate. After round 0, its power flow corrects the cost's gradient."""
    linear, grid, values, parameters = problem.linear, problem.grid, current.monitored, problem.parameters
    assert parameters.target_weight is not None
    change = lax.cond(
        round_ == 0,
        lambda: linear.cast(jnp.zeros(linear.n_set_points)),
        lambda: lagrangian.gradient_change(linear, grid, current.flow, -plan.multipliers),
    )
    costs = economic.costs_at(linear, grid, values)
    costs = costs._replace(slope=costs.slope + jnp.pad(change, (0, len(values) - len(change))))
    cost_step = economic.scenario_cost_step(linear, parameters.cost_step, plan.multipliers)
    target_weight = linear.cast(parameters.target_weight[jnp.minimum(round_, 1)])
    bounds = _step_bounds(problem, current, round_)
    target = linear.cast(_target_step(problem, values, bounds))
    iterations = economic.Effort.of(linear).iterations
    return economic.economic_step(
        onto_subspace, costs, cost_step, target_weight, target, bounds, plan.multipliers, iterations
    )


def _step_bounds(problem: Problem, current: Iterate, round_: Round) -> Bounds:
    """Return the least and greatest step that keep each monitored quantity within its limits, by a margin.

    The margin allows for the linearization's error. The set-points are imposed exactly, so they need none.
    """
    linear, values, parameters = problem.linear, current.monitored, problem.parameters
    kept = problem.under(current.plan)
    mean_square = total(excess(values, kept.lower, kept.upper) ** 2) / len(values)
    rms_violation = (round_ > 0) * jnp.sqrt(mean_square + _TINY)
    is_dependent = np.arange(len(values)) >= linear.n_set_points
    wanted = is_dependent * (parameters.margin + parameters.margin_per_violation * rms_violation)
    margin = jnp.minimum(wanted, (problem.upper - problem.lower) / 2)
    return linear.cast(problem.lower + margin - values), linear.cast(problem.upper - margin - values)


def _target_step(problem: Problem, values: Monitored, bounds: Bounds) -> Monitored:
    """Return the step to the targets, of which none counts as far past its bounds."""
    overshoot = problem.parameters.max_overshoot
    return clip(problem.targets - values, bounds[0] - overshoot, bounds[1] + overshoot)


def _cost_gradient(problem: Problem, pg: Float[Array, "gen"]) -> Monitored:
    """Return the gradient of the cost of pg with respect to the standardized monitored quantities.

    It is zero except at the entries for pg, and is normalized so that their root mean square is 1.
    """
    rows, marginal_costs = problem.linear.rows, jax.grad(physics.cost, 1)(problem.grid, pg)
    # pg comes first among the quantities, so every other row is out of range here, and gives 0.
    gradient = marginal_costs.at[rows].get(mode="fill", fill_value=0) * problem.linear.scale
    return gradient / jnp.sqrt(jnp.sum(gradient**2) / jnp.sum(rows < len(pg)) + _TINY)


def _rebalance(problem: Problem, values: Monitored, clipped: Monitored) -> SetPoints:
    """Return the set-points among `clipped`, redispatched to keep the power balance that `values` have.

    The slack would take up all the power that clipping adds or removes, and over hundreds of generators that
    can make the power flow fail. So each island's other generators share it, and also whatever would put the
    slack past its own limits. The redispatch has the least weighted norm. A generator's participation is its
    distance from its nearer limit, up to one standardized unit, plus a little if it can move in the direction
    that helps.
    """
    linear, n, change = problem.linear, problem.linear.n_set_points, clipped - values
    set_points, lower, upper = clipped[:n], problem.lower[:n], problem.upper[:n]
    # Each slack should change by its own clipping, but the set-points' clipping has moved it already.
    slack_change = change[linear.slacks] - linear.slack_by_set_point @ change[:n]

    room_down, room_up = clip(set_points - lower, 0, 1), clip(upper - set_points, 0, 1)
    room_to_help = jnp.where(slack_change[:, None] < 0, room_up, room_down)
    participation = jnp.minimum(room_down, room_up) + _PARTICIPATION_AT_LIMIT * room_to_help
    # For each slack, the redispatch of least weighted norm that changes it by `slack_change`, to first order.
    slack_by_pg = linear.slack_by_set_point * (linear.rows[:n] < problem.grid.n_gen)
    multiplier = slack_change / (total(participation * slack_by_pg**2) + 1e-9)
    redispatch = participation * slack_by_pg * multiplier[:, None]
    return clip(set_points + redispatch.sum(0), lower, upper)
