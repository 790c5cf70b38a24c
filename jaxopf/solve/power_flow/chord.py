"""A batch's first try at the power flow, on a tile of lanes: one cheap factorization, and steps with it.

The Jacobian is that of the start, so samples that share their start and their network share it too. It is
factorized in float32, which halves the memory that bounds a tile's speed. The mismatches are computed in full
precision, and so is the answer. Anderson's mixing, of depth one, makes up for a Jacobian that has grown
stale: see Walker and Ni, "Anderson acceleration for fixed-point iterations" (SIAM J. Numer. Anal. 49, 2011).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.grid import Topology
from jaxopf.physics.models import ExactModel
from jaxopf.solution import Solution, Status
from jaxopf.solve.implicit import finite
from jaxopf.solve.power_flow.jacobian import (
    BusInjections,
    Stacked,
    factorize_jacobian,
    log_scale,
    stack,
    unstack,
    worst_mismatch,
)
from jaxopf.solve.power_flow.problem import (
    FlowOutcome,
    FlowProblem,
    Options,
    held_mask,
    report,
)
from jaxopf.sparse.lanes import lane_count, largest, select, widen
from jaxopf.sparse.rows import accumulate
from jaxopf.sparse.xla import native, stored

# After this many steps so few lanes are left that Newton's method on those alone costs less than another step
# on all. A shared Jacobian's steps are cheaper, and it needs more of them.
_OWN_STEPS, _SHARED_STEPS = 8, 14
# A try that takes a magnitude below this share of its start may be bound for the root near zero volts.
_LOWEST_SHARE = 0.7


class _State(NamedTuple):
    """`correction` is what the Jacobian last made of the mismatches, and `step` what was taken of it."""

    voltages: Stacked
    mismatches: Stacked
    worst: Float[Array, "lane"]
    correction: Stacked
    step: Stacked
    steps: Int[Array, ""]


def search(problem: FlowProblem, options: Options) -> tuple[Float[Array, "lane"], FlowOutcome, Solution]:
    """How far each lane is from a solution, which is zero if it has one, and its result.

    Newton's method must go on with any other lane, from the voltages and the iterations of that result.
    """
    guess, tol, max_iterations = options
    held, set_points = stack(held_mask(problem, None)), stack(problem.set_points)
    demand = stack(problem.load) - stack(problem.generation)
    allowed = (max_iterations > 0) & ~problem.islanding.infeasible & ~problem.types.cut_off.any(0)
    voltages, first, worst = native(partial(_iterate, problem.topology))(
        problem.model,
        problem.closed,
        held,
        set_points,
        demand,
        stack(guess),
        jnp.where(allowed, tol, jnp.inf),
    )
    solved = allowed & (worst <= tol) & (not problem.rules.q_limits)
    outcome = FlowOutcome.first(problem)._replace(
        status=jnp.full(1, Status.SOLVED, jnp.int32),
        iterations=(allowed & (first > tol) & jnp.isfinite(worst)).astype(jnp.int32),
        worst=worst.astype(float),
    )
    va, vm = unstack(voltages)
    solution = finite(report(problem, (va, vm), outcome)).replace(va=va, vm=vm)
    return jnp.where(solved, 0, 1 + worst), outcome, solution


def _iterate(
    topology: Topology,
    model: ExactModel,
    closed: Float[Array, "branch lane"],
    held: Bool[Array, "bus 2 lane"],
    set_points: Stacked,
    demand: Stacked,
    guess: Stacked,
    tol: Float[Array, "lane"],
) -> tuple[Stacked, Float[Array, "lane"], Float[Array, "lane"]]:
    """The voltages, and the worst mismatch before and after. If they went astray: the guess, and infinity."""
    injections = BusInjections.of(topology, model, closed)
    lanes = lane_count(model, closed, held, set_points, demand, guess, tol)
    factors = factorize_jacobian(topology, injections.jacobian(*unstack(guess), held, jnp.float32))
    most_steps = _SHARED_STEPS if lane_count(factors.blocks) < lanes else _OWN_STEPS

    def mismatches(voltages: Stacked) -> Stacked:
        return stored(jnp.where(held, 0, demand + injections.outflow(*unstack(voltages))).astype(jnp.float32))

    def advance(last: _State) -> _State:
        correction = factors.solve(last.mismatches)
        change = correction - last.correction
        size, overlap = _dots(change, correction)
        weight = jnp.where((last.steps > 0) & (size > 0), overlap / size, 0)
        step = stored(jnp.where(last.worst > tol, correction - weight * (change + last.step), 0))
        voltages = jnp.where(held, set_points, last.voltages - log_scale(guess[:, 1]) * step)
        left = mismatches(voltages)
        return _State(voltages, left, worst_mismatch(left), correction, step, last.steps + 1)

    def going(last: _State) -> Array:
        return (last.steps < most_steps) & ((last.worst > tol) & jnp.isfinite(last.worst)).any()

    # The first step takes the held voltages to their set-points, and their neighbours along.
    offset = jnp.where(held, guess - set_points, 0).astype(jnp.float32)
    left = mismatches(guess) + offset
    first = jnp.maximum(worst_mismatch(left), worst_mismatch(offset) > 0)
    zero = jnp.zeros((len(guess), 2, 1), jnp.float32)
    end = lax.while_loop(
        going, advance, _State(*widen((guess, left, first, zero, zero), lanes), jnp.array(0))
    )
    nearer = (end.worst <= first) & (largest(_LOWEST_SHARE * guess[:, 1] - end.voltages[:, 1]) < 0)
    return select(nearer, end.voltages, guess), first, jnp.where(nearer, end.worst, jnp.inf)


def _dots(a: Stacked, b: Stacked) -> list[Float[Array, "lane"]]:
    """The inner products of a with itself and with b, in one pass."""

    def add(totals: list[Array], a: Stacked, b: Stacked) -> list[Array]:
        return [totals[0] + (a * a).sum(0), totals[1] + (a * b).sum(0)]

    return [total[0] + total[1] for total in accumulate(add, [jnp.zeros_like(a[0])] * 2, a, b)]
