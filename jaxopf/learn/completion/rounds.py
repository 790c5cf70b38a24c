"""One round of a prediction: choose new set-points, and solve the power flow at them.

Set-points, targets and the limits in `Problem` are standardized, as in `Linearization.monitored`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.learn.completion import correction, economic, lagrangian
from jaxopf.learn.completion.correction import Projector, StepParameters, clip, total
from jaxopf.learn.completion.economic import Plan
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.networks import Weights
from jaxopf.learn.term_arrays import without_soft_limits
from jaxopf.physics.equations import Flows
from jaxopf.physics.limits import excess
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.precision import default_tol

SetPoints = Float[Array, "set_point"]
Monitored = Float[Array, "monitored"]
Round = Int[Array, ""]

# An economic model makes an economic step in each round up to this one, and holds the limits that bind for
# one round more. After that only feasibility counts.
LAST_ECONOMIC_ROUND = 2
# The most Jacobians that a power flow factorizes. It starts so near its solution that one which needs more
# has none, and would only delay the samples that are solved with it.
_MAX_FLOW_ITERATIONS = 6
_TOL = 1e-7  # p.u. of mismatch: a thousandth of the feasibility tolerance
# The participation factor of a generator at a limit, relative to one inside its limits.
_PARTICIPATION_AT_LIMIT = 0.003
_TINY = 1e-20  # keeps a norm's derivative finite at zero


class Iterate(NamedTuple):
    """The operating point after one round.

    Attributes:
        flow: The power flow's solution, without its branch flows.
        monitored: The standardized monitored quantities at that solution.
        total_violation: The sum of all quantities' limit violations in p.u., or infinity if the power flow
            failed. A soft limit counts too, unless `plan` waives it.
        correctable: Whether a monitored quantity violates its limit. A correction sees no other violation.
        plan: In an economic model, that of the last economic step.
    """

    flow: Solution
    monitored: Monitored
    total_violation: Float[Array, ""]
    correctable: Bool[Array, ""]
    plan: Plan | None


class Problem(NamedTuple):
    """The inputs that all rounds of one scenario share.

    Attributes:
        log_parameters: The logarithms of the `StepParameters`, as the weights hold them.
        targets, lower, upper: The targets and the limits of the monitored quantities.
        energized: Which of all quantities belong to an energized element.
    """

    grid: Grid
    linear: Linearization
    log_parameters: Weights
    targets: Monitored
    lower: Monitored
    upper: Monitored
    energized: Bool[Array, "quantity"]

    @property
    def parameters(self) -> StepParameters:
        return StepParameters.from_logarithms(self.log_parameters)

    def under(self, plan: Plan | None) -> "Problem":
        """Return the problem without the soft limits that the plan waives."""
        if plan is None or plan.waived is None:
            return self
        return self._replace(
            lower=jnp.where(plan.waived, -jnp.inf, self.lower),
            upper=jnp.where(plan.waived, jnp.inf, self.upper),
        )


def first_plain_round(linear: Linearization) -> int:
    """Return the first round that seeks nothing but feasibility."""
    return LAST_ECONOMIC_ROUND + 2 if linear.is_economic else 2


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


def solve_power_flow(
    problem: Problem, set_points: SetPoints, start: Float[Array, "2*bus"], plan: Plan | None
) -> Iterate:
    """Solve the AC power flow at these set-points from the voltages (va, vm), and measure its violations."""
    grid, linear, layout = problem.grid, problem.linear, problem.linear.layout
    lower, upper = layout.limits(grid)
    if plan is not None and plan.waived is not None:
        waived = jnp.zeros(len(lower), bool).at[linear.rows].set(plan.waived)
        hard = layout.limits(without_soft_limits(grid, layout.terms))
        lower, upper = jnp.where(waived, hard[0], lower), jnp.where(waived, hard[1], upper)
    given, (va, vm) = clip(linear.quantities_at(set_points), lower, upper), jnp.split(start, 2)
    flow = layout.power_flow(
        grid, given, vm, va, tol=default_tol(grid, _TOL), max_iterations=_MAX_FLOW_ITERATIONS
    )

    values = layout.values(grid, flow)
    values = jnp.where(problem.energized, values, clip(values, lower, upper))
    violations = excess(values, lower, upper)
    violation = jnp.where(flow.converged, total(violations), jnp.inf)
    correctable = total(violations[linear.rows]) > _TOL
    # Carrying the branch flows from round to round would cost more than computing them again at the end.
    return Iterate(
        flow.replace(**dict.fromkeys(Flows._fields)), linear.monitored(values), violation, correctable, plan
    )


def _correct_by_targets(
    problem: Problem, current: Iterate, round_: Round, last_round: int
) -> tuple[SetPoints, None]:
    """Return the set-points of a round of a model that is not economic.

    Round 0 makes no step. Round 1 steps towards the targets and down the cost's gradient, within the limits.
    Later rounds only step into the limits. `correction.py` states both problems.
    """
    linear, values = problem.linear, current.monitored

    def to_target(onto_subspace: Projector, bounds: tuple[Monitored, Monitored]) -> Monitored:
        downhill = problem.parameters.cost_step * onto_subspace(
            linear.cast(_cost_gradient(problem, current.flow.pg))
        )
        return correction.step_to_target(
            onto_subspace, linear.cast(_target_step(problem, values, bounds) - downhill), *bounds
        )

    def step() -> Monitored:
        onto_subspace = correction.subspace_projector(linear, problem.grid)
        bounds = _step_bounds(problem, current, round_)
        return lax.cond(
            round_ == 1,
            lambda: to_target(onto_subspace, bounds),
            lambda: correction.step_into_limits(onto_subspace, *bounds, round_ - 2, max(last_round - 2, 0)),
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
    onto_subspace, first_plain = (
        correction.subspace_projector(linear, problem.grid),
        first_plain_round(linear),
    )
    step, plan = lax.cond(
        round_ <= LAST_ECONOMIC_ROUND,
        lambda: _economic_step(problem, current, last_plan, round_, onto_subspace),
        lambda: (linear.cast(0 * values), last_plan),
    )
    problem = problem.under(plan)
    lower, upper = _step_bounds(problem, current, round_)
    side = jnp.where(round_ < first_plain, _held_prices(problem, plan), 0)
    lower, upper = jnp.where(side > 0, upper, lower), jnp.where(side < 0, lower, upper)
    earlier = jnp.maximum(round_ - first_plain, 0), max(last_round - first_plain, 0)
    step += lax.cond(
        round_ == 0,
        lambda: 0 * step,
        lambda: correction.step_into_limits(onto_subspace, lower - step, upper - step, *earlier),
    )
    return _rebalance(problem, values + step, values + clip(step, lower, upper)), plan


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
    return economic.economic_step(
        onto_subspace, costs, cost_step, target_weight, target, bounds, plan.multipliers
    )


def _held_prices(problem: Problem, plan: Plan) -> Monitored:
    """Return the prices of the limits on which quantities are held, and zero for the others.

    Voltages and reactive powers are not held: a miss costs little, and holding them takes more rounds.
    """
    holdable = problem.linear.layout.stack(problem.grid, dict.fromkeys(("q", "qg", "vm"), False), True)
    prices = jnp.where(holdable[problem.linear.rows], plan.limit_prices, 0)
    return prices if plan.waived is None else jnp.where(plan.waived, 0, prices)


def cost_of_misses(problem: Problem, current: Iterate) -> Float[Array, ""]:
    """Estimate in $/h what an economic model's iterate loses by its distance from the limits that bind."""
    assert current.plan is not None and problem.linear.cost_unit is not None
    prices = _held_prices(problem, current.plan)
    limit = jnp.where(prices > 0, problem.upper, jnp.where(prices < 0, problem.lower, 0))
    return problem.linear.cost_unit * total(jnp.abs(prices * (limit - current.monitored)))


def _step_bounds(problem: Problem, current: Iterate, round_: Round) -> tuple[Monitored, Monitored]:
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


def _target_step(problem: Problem, values: Monitored, bounds: tuple[Monitored, Monitored]) -> Monitored:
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
