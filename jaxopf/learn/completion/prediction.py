"""Predict one scenario: complete the network's targets by a power flow, and correct it until it is feasible.

The work goes in rounds, each of which ends with a power flow:

- Round 0 takes its set-points from the targets.
- Round 1 corrects them towards the targets, within the limits. It runs even if round 0 was feasible.
- Later rounds run only while a monitored limit is violated, and only reduce that violation.

Set-points, targets and the limits in `_Problem` are standardized, as in `Linearization.monitored`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf import physics
from jaxopf.batching.chunks import chunk_size, update_where
from jaxopf.grid import Grid
from jaxopf.learn.completion import correction, quantities
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.network import ModelFactory, predict_targets
from jaxopf.learn.networks import Weights
from jaxopf.learn.proxy import CheckedPrediction, checked_prediction
from jaxopf.physics.equations import Flows
from jaxopf.physics.limits import FEASIBLE, excess
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.power_flow.precision import default_tol
from jaxopf.solve.power_flow.solver import power_flow_at

SetPoints = Float[Array, "set_point"]
Monitored = Float[Array, "monitored"]

# The most Jacobians that a power flow factorizes. It starts so near its solution that one which needs more
# has none, and would only delay the samples that are solved with it.
_MAX_FLOW_ITERATIONS = 6
_TOL = 1e-7  # p.u. of mismatch: a thousandth of the feasibility tolerance
# Under `vmap`, the samples that need a round are gathered into groups. On a CPU a group has this many times
# 8 samples. That is enough for fast matrix products, and few enough that a round's last, partly empty group
# costs little.
_SMALL_GRID_GROUP, _LARGE_GRID_GROUP = 4, 1
_LARGE_GRID_BUSES = 1000
# The participation factor of a generator at a limit, relative to one inside its limits.
_PARTICIPATION_AT_LIMIT = 0.003
_TINY = 1e-20  # keeps a norm's derivative finite at zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CompletedPrediction(CheckedPrediction):
    """A checked prediction. `uncorrected` is the sum of the limit violations before any correction."""

    uncorrected: Float[Array, ""]


class Iterate(NamedTuple):
    """The operating point after one round.

    Attributes:
        flow: The power flow's solution, without its branch flows.
        monitored: The standardized monitored quantities at that solution.
        total_violation: The sum of all quantities' limit violations in p.u., or infinity if the power flow
            failed.
        correctable: Whether a monitored quantity violates its limit. A correction sees no other violation.
    """

    flow: Solution
    monitored: Monitored
    total_violation: Float[Array, ""]
    correctable: Bool[Array, ""]


class _Problem(NamedTuple):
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


def predict(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid, corrections: int
) -> CompletedPrediction:
    """Run `complete` on the grid's scenario, and check its last point against every constraint of the OPF."""
    last, violations = complete(factory, weights, linear, grid, corrections)
    return CompletedPrediction(**vars(checked_prediction(grid, last.flow)), uncorrected=violations[0])


def complete(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid, corrections: int
) -> tuple[Iterate, Float[Array, "corrections+1"]]:
    """Predict the targets for the grid's loads and outages, then run round 0 and up to `corrections` more.

    Returns the last iterate, and the total violation after each round. A skipped round repeats the one
    before. If round 0's power flow fails, all the others are skipped. `method.py` lists the keys of
    `weights`.
    """
    features = linear.features(grid)
    targets = predict_targets(factory, weights["model"], linear, features).astype(grid.pd.dtype)
    lower, upper = map(linear.monitored, quantities.quantity_limits(grid))
    energized = quantities.energized_quantities(grid)
    problem = _Problem(grid, linear, weights["gains"], targets, lower, upper, energized)
    group = chunk_size(_LARGE_GRID_GROUP if grid.n_bus > _LARGE_GRID_BUSES else _SMALL_GRID_GROUP) // 2

    def run_if_needed(current: Iterate, round_: Int[Array, ""]) -> tuple[Iterate, Float[Array, ""]]:
        # Half the tolerance leaves room for a later check whose power flow starts from other voltages.
        unfinished = (round_ == 1) | ((current.total_violation > FEASIBLE / 2) & current.correctable)
        needed = (round_ == 0) | (current.flow.converged & unfinished)
        current = update_where(needed, partial(_run_round, corrections), current, (problem, round_), group)
        return current, current.total_violation

    return lax.scan(run_if_needed, _initial_iterate(problem, features), jnp.arange(corrections + 1))


def _initial_iterate(problem: _Problem, features: Float[Array, "feature"]) -> Iterate:
    """Return the input of round 0: the first set-points, and a linear estimate of the voltages they give.

    No power flow runs here, so every other entry of the iterate is zero.
    """
    linear = problem.linear
    # The targets are slightly inconsistent with each other, and branches of low impedance would turn that
    # into large flows. So they are first projected onto the linearized power flow.
    clipped = linear.cast(jnp.clip(problem.targets, problem.lower, problem.upper))
    consistent = linear.basis @ (clipped @ linear.basis) + features @ linear.offset_fit
    set_points = _clip_and_rebalance(problem, consistent)
    voltages = linear.mean_voltages + linear.cast(set_points) @ linear.voltage_by_set_point
    va, vm = jnp.split(voltages + features @ linear.voltage_fit, 2)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(_solve_power_flow, problem, set_points, vm, va))
    monitored = zeros.monitored.at[: linear.n_set_points].set(set_points)
    return zeros._replace(flow=zeros.flow.replace(vm=vm, va=va), monitored=monitored)


def _run_round(corrections: int, current: Iterate, inputs: tuple[_Problem, Int[Array, ""]]) -> Iterate:
    """Correct the set-points, except in round 0, and solve the power flow from the current voltages.

    `inputs` holds the problem and the round's number. If the power flow after a correction fails, the
    correction is discarded and `current` is returned.
    """
    problem, round_ = inputs
    unchanged = current.monitored[: problem.linear.n_set_points]
    set_points = lax.cond(
        round_ == 0, lambda: unchanged, lambda: _correct(problem, current, round_, corrections)
    )
    new = _solve_power_flow(problem, set_points, current.flow.vm, current.flow.va)
    return jax.tree.map(partial(jnp.where, new.flow.converged | (round_ == 0)), new, current)


def _solve_power_flow(problem: _Problem, set_points: SetPoints, vm: Array, va: Array) -> Iterate:
    """Solve the AC power flow at these set-points from the voltages (vm, va), and measure its violations."""
    grid, linear, (lower, upper) = problem.grid, problem.linear, quantities.quantity_limits(problem.grid)
    given = jnp.clip(linear.quantities_at(set_points), lower, upper)
    pg, vg = given[: grid.n_gen], given[quantities.QuantityIndex.of(grid).vm[grid.topology.gen_bus]]
    guess = Prediction(pg, vg, vm, va)
    flow = power_flow_at(grid, guess, guess, tol=default_tol(grid, _TOL), max_iterations=_MAX_FLOW_ITERATIONS)

    values = quantities.quantity_values(grid, flow, linear.flow_direction)
    values = jnp.where(problem.energized, values, jnp.clip(values, lower, upper))
    violations = excess(values, lower, upper)
    # A dot product with ones sums the violations. On a CPU, XLA runs it several times faster than a maximum.
    total = jnp.where(flow.converged, violations @ jnp.ones_like(values), jnp.inf)
    correctable = violations[linear.rows] @ jnp.ones_like(linear.mean) > _TOL
    # Carrying the branch flows from round to round would cost more than computing them again at the end.
    return Iterate(flow.replace(**dict.fromkeys(Flows._fields)), linear.monitored(values), total, correctable)


def _correct(problem: _Problem, current: Iterate, round_: Int[Array, ""], corrections: int) -> SetPoints:
    """Return the set-points after one correction of the current iterate.

    Round 1 steps towards the targets and down the cost's gradient, within the limits. Later rounds only step
    into the limits. `correction.py` states both problems. `corrections` is the static limit on `round_`,
    which bounds the loops.
    """
    linear, values = problem.linear, current.monitored
    parameters = correction.StepParameters.from_logarithms(problem.log_parameters)
    # A margin allows for the linearization's error. The set-points are imposed exactly, so they need none.
    rms_violation = jnp.sqrt(jnp.mean(excess(values, problem.lower, problem.upper) ** 2) + _TINY)
    is_dependent = np.arange(len(values)) >= linear.n_set_points
    wanted = is_dependent * (parameters.margin + parameters.margin_per_violation * rms_violation)
    margin = jnp.minimum(wanted, (problem.upper - problem.lower) / 2)
    # These are the bounds on the step.
    lower, upper = map(linear.cast, (problem.lower + margin - values, problem.upper - margin - values))
    onto_subspace = correction.subspace_projector(linear, problem.grid)

    def to_target() -> Monitored:
        overshoot = parameters.max_overshoot
        target = jnp.clip(problem.targets - values, lower - overshoot, upper + overshoot)
        target -= parameters.cost_step * onto_subspace(linear.cast(_cost_gradient(problem, current.flow.pg)))
        return correction.step_to_target(onto_subspace, linear.cast(target), lower, upper)

    def into_limits() -> Monitored:
        return correction.step_into_limits(onto_subspace, lower, upper, round_ - 2, max(corrections - 2, 0))

    return _clip_and_rebalance(problem, values + lax.cond(round_ == 1, to_target, into_limits))


def _cost_gradient(problem: _Problem, pg: Float[Array, "gen"]) -> Monitored:
    """Return the gradient of the cost of pg with respect to the standardized monitored quantities.

    It is zero except at the entries for pg, and is normalized so that their root mean square is 1.
    """
    rows, marginal_costs = problem.linear.rows, jax.grad(physics.cost, 1)(problem.grid, pg)
    # pg comes first among the quantities, so every other row is out of range here, and gives 0.
    gradient = marginal_costs.at[rows].get(mode="fill", fill_value=0) * problem.linear.scale
    return gradient / jnp.sqrt(jnp.sum(gradient**2) / jnp.sum(rows < len(pg)) + _TINY)


def _clip_and_rebalance(problem: _Problem, values: Monitored) -> SetPoints:
    """Return the set-points among `values`, clipped to their limits and redispatched to keep the balance.

    The slack would take up all the power that clipping adds or removes, and over hundreds of generators that
    can make the power flow fail. So each island's other generators share it, and also whatever would put the
    slack past its own limits. The redispatch has the least weighted norm. A generator's participation is its
    distance from its nearer limit, up to one standardized unit, plus a little if it can move in the direction
    that helps.
    """
    linear, clipped = problem.linear, jnp.clip(values, problem.lower, problem.upper)
    n, change = linear.n_set_points, clipped - values
    set_points, lower, upper = clipped[:n], problem.lower[:n], problem.upper[:n]
    # Each slack should change by its own clipping, but the set-points' clipping has moved it already.
    slack_change = change[linear.slacks] - (linear.slack_by_set_point * change[:n]).sum(1)

    room_down, room_up = jnp.clip(set_points - lower, 0, 1), jnp.clip(upper - set_points, 0, 1)
    room_to_help = jnp.where(slack_change[:, None] < 0, room_up, room_down)
    participation = jnp.minimum(room_down, room_up) + _PARTICIPATION_AT_LIMIT * room_to_help
    # For each slack, the redispatch of least weighted norm that changes it by `slack_change`, to first order.
    slack_by_pg = linear.slack_by_set_point * (linear.rows[:n] < problem.grid.n_gen)
    multiplier = slack_change / ((participation * slack_by_pg**2).sum(1) + 1e-9)
    redispatch = participation * slack_by_pg * multiplier[:, None]
    return jnp.clip(set_points + redispatch.sum(0), lower, upper)
