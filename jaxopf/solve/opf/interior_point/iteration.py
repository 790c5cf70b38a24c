"""A primal-dual interior-point method, on a tile of lanes.

Every inequality, bounds included, has a slack variable, so an iterate may lie outside its limits. There is no
line search, which would make all lanes wait for the worst. Instead a step is cut at the boundary and at a
largest change of voltage, and is skipped where the matrix shows that it leads uphill. The Hessian is then
regularized more: the inertia correction of Waechter and Biegler (Math. Program. 106, 2006, section 3.1), but
with one trial an iteration.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Topology
from jaxopf.physics.models import end_voltages
from jaxopf.runtime.devices import wide_schedule
from jaxopf.solution import Status
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.opf.derivatives import first_derivatives, inequality_product
from jaxopf.solve.opf.interior_point.direction import find_step
from jaxopf.solve.opf.interior_point.log import log_iteration
from jaxopf.solve.opf.interior_point.stopping import (
    RUNNING,
    Progress,
    Residuals,
    kkt_residuals,
    termination_status,
)
from jaxopf.solve.opf.problem import (
    NETWORK_VARIABLES,
    OpfOutcome,
    OptimalityError,
    PrimalDual,
    Problem,
    constraints,
)
from jaxopf.solve.opf.residuals import worst_violation
from jaxopf.solve.opf.starts import StartKind, least_barrier
from jaxopf.solve.opf.terms.relief import EXCESSES
from jaxopf.solve.opf.terms.term import BuiltIn
from jaxopf.sparse.lanes import accelerator_width, lane_count, largest, total, widen
from jaxopf.sparse.xla import native

# Radians and p.u. across a branch, beyond which its linearized flow misleads.
_MAX_ANGLE_STEP, _MAX_MAGNITUDE_STEP = 0.5, 0.25

# The first barrier parameter is a share of the start's violation, but no less than its kind deserves.
_BARRIER_PER_VIOLATION = 0.02
# A first slack is at least the barrier's square root, times these.
_PRIMAL_START_SLACK = 0.1  # with no multipliers only nearness tells that a limit binds, so it is not blurred
_VM_SLACK = 0.3  # a magnitude's range is narrower than a power's
# A soft limit's first multiplier is at least this share of its price. That of a limit which gives must reach
# the price, and a multiplier takes more iterations to grow than to shrink.
_PRICE_SHARE = 0.1
_FAR_LIMIT = 10  # p.u. A limit further off gets no such multiplier, or the barrier would start huge.

# A curved limit's slack is reset to its margin if neither is under this share of the other.
_SLACK_RESET = 0.3

# Inertia correction, relative to the largest price: quick to grow, slower to fade, so few steps are lost.
_REG_GROWTH, _REG_DECAY = 5, 3
_FIRST_REG = 1e-3  # times the barrier's square root, so that it does not stall the last steps
_LEAST_REG_FACTOR = 1e-6  # stands in for that root once the barrier has all but vanished

_WIDE_TILE, _NARROW_TILE = 16, 8  # lanes
_WIDE_TILE_BUSES, _NARROW_TILE_BUSES = 1000, 5000  # from here on, each outgrows a CPU's cache
_BYTES_PER_BLOCK = 1000  # a lane's scratch memory for each block of its factors, by benchmarks/accelerator.py


def tile_width(topology: Topology) -> int:
    """Lanes in a tile. It runs as long as its slowest lane, so it is narrower than a power flow's.

    On a CPU, lanes gain nothing once a single sample outgrows the cache.
    """
    n_bus = len(topology.bus_id)
    width = _WIDE_TILE if n_bus < _WIDE_TILE_BUSES else _NARROW_TILE
    if wide_schedule():
        return accelerator_width(width, _BYTES_PER_BLOCK * bus_pattern(topology).slots(True))
    return 1 if n_bus >= _NARROW_TILE_BUSES else width


class _State(NamedTuple):
    iterate: PrimalDual
    outcome: OpfOutcome
    primal_reg: Float[Array, "lane"]  # added to the Hessian's diagonal, relative to the largest price
    progress: Progress


def search(
    problem: Problem, start: PrimalDual, start_kind: Array, tol: Array, max_iterations: Array
) -> tuple[PrimalDual, OpfOutcome]:
    """Solve from a start of some `StartKind`, to a tolerance, within a number of iterations."""
    compiled = native if problem.layout.native else jax.jit
    first = compiled(_move_inside)(problem, start, start_kind)
    return compiled(_converge)(problem, *first, tol, max_iterations)


def _converge(
    problem: Problem, iterate: PrimalDual, slack: Array, tol: Array, max_iterations: Array
) -> tuple[PrimalDual, OpfOutcome]:
    """Iterate until every lane has stopped. A lane that has stopped no longer changes."""

    def advance_or_stop(state: _State) -> _State:
        residuals, outcome = kkt_residuals(problem, state.iterate, tol), state.outcome
        status, progress = termination_status(problem, state.iterate, residuals, state.progress, tol)
        spent = (status == RUNNING) & (outcome.iterations >= max_iterations)
        status = jnp.where(spent, jnp.int32(Status.ITERATION_LIMIT), status)
        if problem.layout.verbose:
            log_iteration(problem, state.iterate, outcome, residuals.error, state.primal_reg)
        status = jnp.where(outcome.status == RUNNING, status, outcome.status)
        outcome = outcome._replace(status=status, gradient=residuals.gradient, error=residuals.error)
        state = state._replace(outcome=outcome, progress=progress)
        return lax.cond(running(state), lambda: _advance(problem, state, residuals), lambda: state)

    def running(state: _State) -> Array:
        return (state.outcome.status == RUNNING).any()

    status = jnp.where(problem.trivially_infeasible, Status.INFEASIBLE, RUNNING).astype(jnp.int32)
    zero = jnp.zeros(1, jnp.int32)
    state = _State(
        iterate,
        OpfOutcome(slack, status, zero, iterate.point, OptimalityError(*jnp.zeros((3, 1)))),
        jnp.zeros(1),
        Progress(zero, jnp.full(1, jnp.inf), zero),
    )
    state = lax.while_loop(
        running, advance_or_stop, widen(state, lane_count(problem, state, tol, max_iterations))
    )
    return state.iterate, state.outcome


def _move_inside(problem: Problem, start: PrimalDual, start_kind: Array) -> tuple[PrimalDual, Array]:
    """Move slacks and multipliers off zero: the further, the less the start is to be trusted."""
    balances, limits = constraints(problem, start.point)
    least = jnp.array([least_barrier(kind, len(problem.topology.bus_id)) for kind in StartKind])[start_kind]
    mu = jnp.maximum(least, jnp.minimum(_BARRIER_PER_VIOLATION * worst_violation(balances, limits), 1))
    floor = jnp.sqrt(mu) * jnp.where(start_kind == StartKind.PRIMAL, _PRIMAL_START_SLACK, 1)
    if problem.kept_inside.any():  # a cold start is well inside these, and with its true slack stays so
        floor = jnp.where(problem.kept_inside & (start_kind <= StartKind.COLD), 0, floor)
    slack = jnp.maximum(jnp.abs(limits), jnp.minimum(_slack_factors(problem) * floor, mu / start.z))
    z = jnp.where(problem.present, jnp.maximum(start.z, mu / slack), 0)
    if (excess := problem.layout.among(*EXCESSES)).any():
        soft = problem.present & (start_kind <= StartKind.COLD) & (limits > -_FAR_LIMIT)
        z = jnp.maximum(z, jnp.where(soft, _PRICE_SHARE * _limit_prices(problem, start.point, excess), 0))
    # Equal active prices make the first Hessian that of the losses, which is convex.
    active = problem.balanced & (np.arange(len(start.prices)) < len(problem.topology.bus_id))[:, None]
    prices = jnp.where((start_kind < StartKind.PRIMAL_DUAL) & active, 1.0, start.prices)
    return PrimalDual(start.point, prices, z), slack


def _limit_prices(
    problem: Problem, x: Array, excess: Bool[np.ndarray, "variable"]
) -> Float[Array, "inequality lane"]:
    """For each inequality, the price of the excess that loosens it, times its slope by that excess."""
    first = first_derivatives(problem, x)
    return -inequality_product(problem, first, jnp.where(problem.free & excess[:, None], first.objective, 0))


def _slack_factors(problem: Problem) -> Float[np.ndarray, "inequality 1"]:
    """The terms' own variables start inside their bounds, and keep their true slack so as to stay there."""
    layout, factors = problem.layout, np.ones((len(problem.present), 1))
    by_variable = np.where(layout.among("vm"), _VM_SLACK, layout.among(*NETWORK_VARIABLES))
    factors[: len(problem.bounds), 0] = layout.at_bounds(by_variable)
    return factors


def _curved(problem: Problem) -> Bool[np.ndarray, "inequality 1"]:
    curved = np.zeros((len(problem.present), 1), bool)
    for _, member, slots in problem.members():
        for rows in slots.limits:
            curved[rows.start : rows.stop] = not isinstance(member.term, BuiltIn) or member.term.curved
    return curved


def _advance(problem: Problem, state: _State, residuals: Residuals) -> _State:
    iterate, (slack, status, iterations, *_) = state.iterate, state.outcome
    running = status == RUNNING
    # A flow limit is curved, so its slack drifts from the true margin. Where they are close, use the margin.
    margin = -residuals.limits
    close = _curved(problem) & (margin > _SLACK_RESET * slack) & (slack > _SLACK_RESET * margin)
    slack = jnp.where(close & running, margin, slack)

    step, convex, mu = find_step(problem, iterate, slack, residuals, state.primal_reg)
    vm, va = (problem.part(step.direction.point, name) for name in ("vm", "va"))
    delta, own, _ = end_voltages(problem.topology, vm, va)
    size = largest(jnp.maximum(jnp.abs(delta) / _MAX_ANGLE_STEP, jnp.abs(own) / _MAX_MAGNITUDE_STEP))
    primal, dual = jnp.minimum(step.primal, 1 / jnp.maximum(size, 1)), step.dual

    # A lane whose step is no good stays put and tries more regularization, while the other lanes move on.
    good = convex & jnp.isfinite(total(va + step.direction.prices[: len(va)]) + primal + dual)
    primal_reg = jnp.where(
        good,
        state.primal_reg / _REG_DECAY,
        jnp.maximum(
            _REG_GROWTH * state.primal_reg, _FIRST_REG * jnp.clip(jnp.sqrt(mu), _LEAST_REG_FACTOR, 1)
        ),
    )
    iterate, slack = jax.tree.map(
        lambda x, dx, length: x + jnp.where(running & good, length * dx, 0),
        (iterate, slack),
        (step.direction, step.slack),
        (PrimalDual(primal, dual, dual), primal),
    )
    outcome = state.outcome._replace(slack=slack, iterations=iterations + running)
    return state._replace(iterate=iterate, outcome=outcome, primal_reg=primal_reg)
