"""The chord method with Anderson acceleration: a cheap first attempt at a batch of power flows.

The chord method is Newton's method with a Jacobian that is never updated. It is factorized once, at the
starting voltages, so samples that share their start and their network also share the factors. These are in
float32, which halves the memory traffic that limits a tile's speed. The mismatches are computed in full
precision, so the answer has full precision too.

Anderson acceleration of depth one combines each step with the previous one, which makes up for the outdated
Jacobian. See Walker and Ni, "Anderson acceleration for fixed-point iterations" (SIAM J. Numer. Anal. 49,
2011).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.lanes import broadcast_lanes, lane_count, lane_max, tree_where
from jaxopf.batching.rows import accumulate
from jaxopf.batching.xla import materialize, native
from jaxopf.grid import Topology
from jaxopf.physics.models import ExactModel
from jaxopf.solution import Solution, Status
from jaxopf.solve.implicit import zero_nonfinite
from jaxopf.solve.power_flow.jacobian import (
    BusInjections,
    Stacked,
    factorize_jacobian,
    largest_mismatch,
    log_scale,
    stack,
    unstack,
)
from jaxopf.solve.power_flow.problem import FlowOutcome, FlowProblem, Options, fixed_va_vm, read_solution

# The most steps if each lane has its own Jacobian, and if all share one. After so many, few lanes are left
# unsolved, and Newton's method on those alone costs less than another step on all. With a shared Jacobian
# the steps are cheaper, and more of them are needed.
_MAX_STEPS, _MAX_STEPS_SHARED = 8, 14
# A magnitude that falls below this fraction of its start may be heading for the low-voltage solution.
_MIN_VM_FRACTION = 0.7

# What an iteration returns: the voltages, and each lane's largest mismatch before and after.
Attempt = tuple[Stacked, Float[Array, "lane"], Float[Array, "lane"]]
Result = tuple[Float[Array, "lane"], FlowOutcome, Solution]


class _State(NamedTuple):
    """The state of the iteration.

    Attributes:
        correction: The last plain chord step, J^-1 mismatches, in (va, log vm).
        step: The last step that was taken: the correction after Anderson acceleration.
        steps: The number of steps so far.
    """

    voltages: Stacked
    mismatches: Stacked
    max_mismatch: Float[Array, "lane"]
    correction: Stacked
    step: Stacked
    steps: Int[Array, ""]


def solve(problem: FlowProblem, options: Options) -> Result:
    """Try the chord method on a tile of lanes, and return (remaining, outcome, solution).

    `remaining` is zero for a solved lane, and otherwise 1 plus its largest mismatch. Newton's method must
    finish those other lanes, from the voltages and the iteration count returned here. It gets every lane that
    is infeasible or has a cut-off island, and all lanes if reactive limits are enforced.
    """
    kernel, fixed = native(partial(_iterate, problem.topology)), stack(fixed_va_vm(problem, None))
    return attempt(partial(kernel, problem.model, problem.in_service, fixed), problem, options)


def attempt(iterate: Callable[..., Attempt], problem: FlowProblem, options: Options) -> Result:
    """Do what `solve` does, with the steps taken by `iterate(set_points, demand, guess, tol)`."""
    guess, tol, max_iterations = options
    demand = stack(problem.load) - stack(problem.generation)
    eligible = (max_iterations > 0) & ~problem.islanding.infeasible & ~problem.types.cut_off.any(0)
    # An infinite tolerance keeps a lane from taking any step.
    args = stack(problem.set_points), demand, stack(guess), jnp.where(eligible, tol, jnp.inf)
    voltages, initial_max, max_mismatch = iterate(*args)
    solved = eligible & (max_mismatch <= tol) & (not problem.rules.q_limits)
    outcome = FlowOutcome.initial(problem)._replace(
        status=jnp.full(1, Status.SOLVED, jnp.int32),
        iterations=(eligible & (initial_max > tol) & jnp.isfinite(max_mismatch)).astype(jnp.int32),
        max_mismatch=max_mismatch.astype(float),
    )
    va, vm = unstack(voltages)
    solution = zero_nonfinite(read_solution(problem, (va, vm), outcome)).replace(va=va, vm=vm)
    return jnp.where(solved, 0, 1 + max_mismatch), outcome, solution


def _iterate(
    topology: Topology,
    model: ExactModel,
    in_service: Float[Array, "branch lane"],
    fixed: Bool[Array, "bus 2 lane"],
    set_points: Stacked,
    demand: Stacked,
    guess: Stacked,
    tol: Float[Array, "lane"],
) -> Attempt:
    """Take accelerated chord steps from `guess`, until every lane meets `tol` or the steps run out.

    `demand` is each bus's load minus its specified generation.
    """
    injections = BusInjections.from_model(topology, model, in_service)
    lanes = lane_count(model, in_service, fixed, set_points, demand, guess, tol)
    factors = factorize_jacobian(topology, injections.jacobian(*unstack(guess), fixed, jnp.float32))
    max_steps = _MAX_STEPS_SHARED if lane_count(factors.blocks) < lanes else _MAX_STEPS

    def mismatches(voltages: Stacked) -> Stacked:
        exact = jnp.where(fixed, 0, demand + injections.outflow(*unstack(voltages)))
        return materialize(exact.astype(jnp.float32))

    def take_step(last: _State) -> _State:
        correction = factors.solve(last.mismatches)
        zeros = [jnp.zeros_like(correction[0])] * 2
        weight = anderson_weight(
            accumulate(add_dots, zeros, correction - last.correction, correction), last.steps
        )
        step = materialize(
            accelerated(correction, last.correction, last.step, weight, last.max_mismatch > tol)
        )
        voltages = jnp.where(fixed, set_points, last.voltages - log_scale(guess[:, 1]) * step)
        residual = mismatches(voltages)
        return _State(voltages, residual, largest_mismatch(residual), correction, step, last.steps + 1)

    def goes_on(last: _State) -> Array:
        return (last.steps < max_steps) & unfinished(last.max_mismatch, tol)

    residual, initial_max = first_residual(mismatches(guess), fixed, guess, set_points)
    zero = jnp.zeros((len(guess), 2, 1), jnp.float32)
    start = _State(*broadcast_lanes((guess, residual, initial_max, zero, zero), lanes), jnp.array(0))
    end = lax.while_loop(goes_on, take_step, start)
    return checked(guess, initial_max, end.voltages, end.max_mismatch)


def first_residual(
    mismatches: Stacked, fixed: Bool[Array, "bus 2 lane"], guess: Stacked, set_points: Stacked
) -> tuple[Stacked, Float[Array, "lane"]]:
    """Return the right-hand side of the first step, and each lane's largest mismatch at the guess.

    The guess may miss the set-points. With that offset as the residual of the fixed rows, the first step
    moves those voltages to their set-points and their neighbours with them. An offset counts as a mismatch of
    at least 1, so that this step is taken.
    """
    offset = jnp.where(fixed, guess - set_points, 0).astype(jnp.float32)
    residual = mismatches + offset
    return residual, jnp.maximum(largest_mismatch(residual), largest_mismatch(offset) > 0)


def add_dots(totals: list[Array], change: Stacked, correction: Stacked) -> list[Array]:
    """Add these buses' terms to the inner products change.change and change.correction.

    `change` is the correction minus the one before. The totals are shaped (2, lane).
    """
    return [totals[0] + (change * change).sum(0), totals[1] + (change * correction).sum(0)]


def anderson_weight(totals: list[Array], steps: Int[Array, ""]) -> Float[Array, "lane"]:
    """Return the weight that minimizes |correction - weight * change|, from the totals of `add_dots`."""
    norm_squared, dot = (total[0] + total[1] for total in totals)
    return jnp.where((steps > 0) & (norm_squared > 0), dot / norm_squared, 0)


def accelerated(
    correction: Stacked, last_correction: Stacked, last_step: Stacked, weight: Array, moving: Array
) -> Stacked:
    """Return the step to take after Anderson acceleration, which is zero in a lane that is not `moving`."""
    return jnp.where(moving, correction - weight * (correction - last_correction + last_step), 0)


def unfinished(max_mismatch: Float[Array, "lane"], tol: Float[Array, "lane"]) -> Bool[Array, ""]:
    """Return whether any lane has neither converged nor diverged."""
    return ((max_mismatch > tol) & jnp.isfinite(max_mismatch)).any()


def checked(guess: Stacked, initial_max: Array, voltages: Stacked, max_mismatch: Array) -> Attempt:
    """Give back its guess, and an infinite mismatch, to a lane that got worse or whose voltage collapsed."""
    improved = (max_mismatch <= initial_max) & (lane_max(_MIN_VM_FRACTION * guess[:, 1] - voltages[:, 1]) < 0)
    return tree_where(improved, voltages, guess), initial_max, jnp.where(improved, max_mismatch, jnp.inf)
