"""The main loop of the interior-point method, on a tile of lanes.

Every inequality has a slack variable, and so does every bound, so an iterate may lie outside its limits.

There is no line search, which would make all lanes wait for the one that backtracks most. Instead a step is
cut short at the boundary and at a largest change of voltage. If the inertia of the KKT matrix shows that the
step may lead uphill, the lane skips it, and regularizes its Hessian more in the next iteration. That is the
inertia correction of Waechter and Biegler (Math. Program. 106, 2006, section 3.1), with one trial in each
iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxopf.batching.lanes import broadcast_lanes, lane_count
from jaxopf.batching.xla import native
from jaxopf.physics.models import end_voltages
from jaxopf.solution import Status
from jaxopf.solve.opf.initialization import StartingPoint, StartKind
from jaxopf.solve.opf.nlp.derivatives import first_derivatives, inequality_jvp
from jaxopf.solve.opf.nlp.index_maps import range_mask
from jaxopf.solve.opf.nlp.optimality import max_violation
from jaxopf.solve.opf.nlp.problem import (
    OpfOutcome,
    OptimalityError,
    PrimalDual,
    Problem,
    constraints,
    objective,
)
from jaxopf.solve.opf.solvers.interior_point.direction import find_step
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, SolverSettings
from jaxopf.solve.opf.solvers.interior_point.termination import (
    RUNNING,
    Evaluation,
    Progress,
    evaluate_iterate,
    termination_status,
)

# The first inertia correction is proportional to sqrt(mu). This floor on that root keeps it above zero.
_MIN_ROOT_OF_MU = 1e-6


class _State(NamedTuple):
    """What the loop carries. `correction` is the inertia correction, relative to the largest price."""

    iterate: PrimalDual
    outcome: OpfOutcome
    correction: Float[Array, "lane"]
    progress: Progress


def solve_tile(
    problem: Problem, start: StartingPoint, settings: SolverSettings
) -> tuple[PrimalDual, OpfOutcome]:
    """Run the method on a tile from one start, and return the last iterate and how each lane ended."""
    compiled = native if problem.native else jax.jit
    iterate, slack = compiled(_first_iterate)(problem, start, settings.options)
    return compiled(_iterate_until_done)(problem, iterate, slack, settings)


def _first_iterate(
    problem: Problem, start: StartingPoint, options: InteriorPointOptions
) -> tuple[PrimalDual, Array]:
    """Return the first iterate and its slacks s, with s and z moved off zero so that s * z >= mu.

    The less the start is to be trusted, the larger the first barrier parameter mu is. Without multipliers
    from the start, every active price begins at 1. From a cold start, the multiplier of a soft limit begins
    at a share of its penalty.
    """
    (x, y, z), kind = start
    h, g = constraints(problem, x)
    is_large = problem.n_bus >= options.large_grid_buses
    min_barriers = {
        StartKind.FLAT: options.flat_barrier,
        StartKind.COLD: options.large_grid_barrier if is_large else options.cold_barrier,
        StartKind.TARGET: options.warm_barrier,
        StartKind.PRIMAL: options.warm_barrier,
        StartKind.PRIMAL_DUAL: options.warm_dual_barrier,
    }
    min_barrier = jnp.array([min_barriers[one] for one in StartKind])[kind]
    mu = jnp.maximum(
        min_barrier, jnp.minimum(options.barrier_per_violation * max_violation(problem, h, g), 1)
    )

    floor = jnp.sqrt(mu) * jnp.where(kind == StartKind.PRIMAL, options.warm_slack_factor, 1)
    # A cold start is well inside the strict bounds, and stays inside if its slacks are exact, without a
    # floor.
    if problem.strict_bounds.any():
        floor = jnp.where(problem.strict_bounds & (kind <= StartKind.COLD), 0, floor)
    # The variables that terms add also start inside their bounds, so their factor on the floor is zero. Only
    # in a start with multipliers, as from a Schedule, may they lie on a bound.
    factors = np.where(problem.index.mask("vm"), options.vm_slack_factor, problem.index.role_mask("network"))
    factors = problem.on_bound_rows(factors, otherwise=1)
    floor *= jnp.where((factors == 0) & (kind == StartKind.PRIMAL_DUAL), 1, factors)
    slack = jnp.maximum(jnp.abs(g), jnp.minimum(floor, mu / z))

    z = jnp.where(problem.inequality_on, jnp.maximum(z, mu / slack), 0)
    if problem.index.with_role("excess"):
        near = problem.inequality_on & (kind <= StartKind.COLD) & (g > -options.soft_limit_distance)
        z = jnp.maximum(z, jnp.where(near, options.soft_limit_multiplier_share * _penalties(problem, x), 0))
    if problem.links:
        y = problem.links.spread(broadcast_lanes(y, lane_count(problem, y)))
    # With equal active prices, the first Hessian is that of the network's losses, which is convex.
    is_active_balance = problem.equality_on & (np.arange(len(y)) < problem.n_bus)[:, None]
    return PrimalDual(x, jnp.where((kind < StartKind.PRIMAL_DUAL) & is_active_balance, 1.0, y), z), slack


def _penalties(problem: Problem, x: Array) -> Float[Array, "inequality lane"]:
    """Return the penalty of each soft limit, and zero for each hard one.

    It is the marginal cost of the limit's excess variable, times how fast that variable relaxes the limit.
    """
    first, is_excess = first_derivatives(problem, x), problem.index.role_mask("excess")[:, None]
    return -inequality_jvp(problem, first, jnp.where(problem.free & is_excess, first.objective, 0))


def _iterate_until_done(
    problem: Problem, iterate: PrimalDual, slack: Array, settings: SolverSettings
) -> tuple[PrimalDual, OpfOutcome]:
    """Take steps until every lane has stopped. A lane that has stopped no longer changes."""

    def any_running(state: _State) -> Array:
        return (state.outcome.status == RUNNING).any()

    def test_and_step(state: _State) -> _State:
        here, outcome = evaluate_iterate(problem, state.iterate, settings.tol), state.outcome
        status, progress = termination_status(problem, state.iterate, here, state.progress, settings)
        out_of_iterations = (status == RUNNING) & (outcome.iterations >= settings.max_iterations)
        status = jnp.where(out_of_iterations, jnp.int32(Status.ITERATION_LIMIT), status)
        if settings.verbose:
            columns = (
                problem.sum(problem.objective_scale * objective(problem, state.iterate.x)),
                *here.error,
                state.correction,
            )
            jax.debug.callback(_print_log_line, outcome.status == RUNNING, outcome.iterations, *columns)
        status = jnp.where(outcome.status == RUNNING, status, outcome.status)
        outcome = outcome._replace(status=status, gradient=here.gradient, error=here.error)
        state = state._replace(outcome=outcome, progress=progress)
        return lax.cond(
            any_running(state), lambda: _take_step(problem, state, here, settings.options), lambda: state
        )

    hopeless = problem.max(1.0 * problem.trivially_infeasible) > 0
    status = jnp.where(hopeless, Status.INFEASIBLE, RUNNING).astype(jnp.int32)
    zero = jnp.zeros(1, jnp.int32)
    outcome = OpfOutcome(slack, status, zero, iterate.x, OptimalityError(*jnp.zeros((3, 1))))
    state = _State(iterate, outcome, jnp.zeros(1), Progress(zero, jnp.full(1, jnp.inf), zero))
    state = lax.while_loop(
        any_running, test_and_step, broadcast_lanes(state, lane_count(problem, state, settings))
    )
    return state.iterate, state.outcome


def _nonlinear_rows(problem: Problem) -> Bool[np.ndarray, "inequality 1"]:
    """Return True for the inequalities that are not known to be linear."""
    ranges = [r for _, term, rows in problem.terms() if not term._traits.linear_limits for r in rows.limits]
    return range_mask(problem.n_inequalities, ranges)[:, None]


def _take_step(problem: Problem, state: _State, here: Evaluation, options: InteriorPointOptions) -> _State:
    """Return the state after one Newton step in each running lane, with the inertia correction updated."""
    iterate, (slack, status, iterations, *_) = state.iterate, state.outcome
    running = status == RUNNING
    # The slack of a nonlinear limit drifts from -g. Where the two are close, it is reset to -g.
    margin, ratio = -here.g, options.slack_reset_ratio
    close = _nonlinear_rows(problem) & (margin > ratio * slack) & (slack > ratio * margin)
    slack = jnp.where(close & running, margin, slack)

    step, right_inertia, mu = find_step(problem, iterate, slack, here, state.correction, options)
    dvm, dva = (problem.block(step.direction.x, name) for name in ("vm", "va"))
    dangle, dvm_from, _ = end_voltages(problem.topology, dvm, dva)
    oversize = problem.max(
        jnp.maximum(jnp.abs(dangle) / options.max_angle_step, jnp.abs(dvm_from) / options.max_vm_step)
    )
    primal_length, dual_length = (
        jnp.minimum(step.primal_length, 1 / jnp.maximum(oversize, 1)),
        step.dual_length,
    )

    # A lane whose step is rejected stays where it is and raises its inertia correction. The others move on.
    finite = jnp.isfinite(problem.sum(dva + step.direction.y[: len(dva)]) + primal_length + dual_length)
    accepted = right_inertia & finite
    first_correction = options.first_correction * jnp.clip(jnp.sqrt(mu), _MIN_ROOT_OF_MU, 1)
    raised = jnp.maximum(options.correction_growth * state.correction, first_correction)
    correction = jnp.where(accepted, state.correction / options.correction_decay, raised)
    iterate, slack = jax.tree.map(
        lambda value, change, length: value + jnp.where(running & accepted, length * change, 0),
        (iterate, slack),
        (step.direction, step.slack),
        (PrimalDual(primal_length, dual_length, dual_length), primal_length),
    )
    outcome = state.outcome._replace(slack=slack, iterations=iterations + running)
    return state._replace(iterate=iterate, outcome=outcome, correction=correction)


def _print_log_line(running: np.ndarray, iterations: np.ndarray, *columns: np.ndarray) -> None:
    """Print one line of the log, with the largest value of each column over the running lanes."""
    if not np.any(running):
        return
    iteration, cost, *others = (
        np.broadcast_to(a, running.shape)[np.asarray(running)].max() for a in (iterations, *columns)
    )
    if iteration == 0:
        print(
            "iteration",
            *(f"{name:>15}" for name in ("objective", *OptimalityError._fields, "regularization")),
        )
    print(f"{iteration:9d} {cost:15.7e}", *(f"{value:15.2e}" for value in others), flush=True)
