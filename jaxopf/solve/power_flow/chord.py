"""The chord method with Anderson acceleration: a cheap first attempt at a batch of power flows.

The chord method is Newton's method with a Jacobian that is never updated. It is factorized once, at the
starting voltages, so samples that share their start and their network also share the factors. These are in
float32, which halves the memory traffic that limits a tile's speed. The mismatches are computed in full
precision, so the answer has full precision too.

Anderson acceleration of depth one combines each step with the previous one, which makes up for the outdated
Jacobian. See Walker and Ni, "Anderson acceleration for fixed-point iterations" (SIAM J. Numer. Anal. 49,
2011).
"""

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


def solve(problem: FlowProblem, options: Options) -> tuple[Float[Array, "lane"], FlowOutcome, Solution]:
    """Try the chord method on a tile of lanes, and return (remaining, outcome, solution).

    `remaining` is zero for a solved lane, and otherwise 1 plus its largest mismatch. Newton's method must
    finish those other lanes, from the voltages and the iteration count returned here. It gets every lane that
    is infeasible or has a cut-off island, and all lanes if reactive limits are enforced.
    """
    guess, tol, max_iterations = options
    fixed, set_points = stack(fixed_va_vm(problem, None)), stack(problem.set_points)
    demand = stack(problem.load) - stack(problem.generation)
    eligible = (max_iterations > 0) & ~problem.islanding.infeasible & ~problem.types.cut_off.any(0)
    kernel = native(partial(_iterate, problem.topology))
    # An infinite tolerance keeps a lane from taking any step.
    args = fixed, set_points, demand, stack(guess), jnp.where(eligible, tol, jnp.inf)
    voltages, initial_max, max_mismatch = kernel(problem.model, problem.in_service, *args)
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
) -> tuple[Stacked, Float[Array, "lane"], Float[Array, "lane"]]:
    """Take accelerated chord steps from `guess`, until every lane meets `tol` or the steps run out.

    `demand` is each bus's load minus its specified generation. Returns the voltages, and the largest mismatch
    before and after. A lane whose mismatch grew or whose voltage collapsed gets back its guess, with an
    infinite mismatch.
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
        change = correction - last.correction
        # Anderson's weight minimizes |correction - weight * change|.
        norm_squared, dot = _dots(change, correction)
        weight = jnp.where((last.steps > 0) & (norm_squared > 0), dot / norm_squared, 0)
        step = materialize(jnp.where(last.max_mismatch > tol, correction - weight * (change + last.step), 0))
        voltages = jnp.where(fixed, set_points, last.voltages - log_scale(guess[:, 1]) * step)
        residual = mismatches(voltages)
        return _State(voltages, residual, largest_mismatch(residual), correction, step, last.steps + 1)

    def unfinished(last: _State) -> Array:
        return (last.steps < max_steps) & ((last.max_mismatch > tol) & jnp.isfinite(last.max_mismatch)).any()

    # The guess may miss the set-points. With that offset as the residual of the fixed rows, the first step
    # moves those voltages to their set-points and their neighbours with them. An offset counts as a mismatch
    # of at least 1, so that this step is taken.
    offset = jnp.where(fixed, guess - set_points, 0).astype(jnp.float32)
    residual = mismatches(guess) + offset
    initial_max = jnp.maximum(largest_mismatch(residual), largest_mismatch(offset) > 0)
    zero = jnp.zeros((len(guess), 2, 1), jnp.float32)
    start = _State(*broadcast_lanes((guess, residual, initial_max, zero, zero), lanes), jnp.array(0))
    end = lax.while_loop(unfinished, take_step, start)
    improved = end.max_mismatch <= initial_max
    improved &= lane_max(_MIN_VM_FRACTION * guess[:, 1] - end.voltages[:, 1]) < 0
    return (
        tree_where(improved, end.voltages, guess),
        initial_max,
        jnp.where(improved, end.max_mismatch, jnp.inf),
    )


def _dots(a: Stacked, b: Stacked) -> list[Float[Array, "lane"]]:
    """Return the inner products a.a and a.b for each lane, computed in one pass over the buses."""

    def add(totals: list[Array], a: Stacked, b: Stacked) -> list[Array]:
        return [totals[0] + (a * a).sum(0), totals[1] + (a * b).sum(0)]

    return [total[0] + total[1] for total in accumulate(add, [jnp.zeros_like(a[0])] * 2, a, b)]
