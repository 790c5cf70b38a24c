"""Newton's method for the power flow with reactive limits, on a tile of lanes.

It is the polar form of Tinney and Hart (IEEE Trans. PAS 86, 1967). One iteration factorizes the Jacobian,
takes a Newton step, and then takes chord steps with the same factors for as long as they converge fast.
That is the hybrid of the Newton, Shamanskii and chord methods in Kelley, "Solving Nonlinear Equations with
Newton's Method" (SIAM, 2003).

Reactive limits are checked only once a lane has converged, as in MATPOWER. Each PV bus that is past a limit
then becomes a PQ bus at that limit, and the iterations continue. With "reversible" limits, a bus can also
be released: it goes back from PQ to PV.

Voltages are stacked as (bus, [va, vm], lane), and mismatches as (bus, [p, q], lane).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxopf.batching.devices import has_float64
from jaxopf.batching.lanes import broadcast_lanes, lane_count, lane_max, lane_sum, tree_where
from jaxopf.batching.xla import native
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
from jaxopf.solve.power_flow.log import record
from jaxopf.solve.power_flow.precision import still_improving
from jaxopf.solve.power_flow.problem import (
    ByBus,
    FlowOutcome,
    FlowProblem,
    Options,
    Tolerance,
    Voltages,
    fixed_va_vm,
    read_solution,
    subtract_q_limits,
)

Sides = Int[Array, "bus lane"]  # 1 or -1 for a bus at its upper or lower reactive limit, else 0

_RUNNING = -1  # the status of a lane that is still iterating
_DIVERGED = 1e12  # p.u. No iteration recovers from a mismatch this large.
_CONTRACTION = 0.25  # A step that leaves more than this fraction of the mismatch calls for a new Jacobian.
# The largest relative change of a voltage magnitude in a chord step. Without this limit, one bus can
# oscillate ever more widely while the largest mismatch still shrinks, and end at the low-voltage solution.
_MAX_CHORD_STEP = 0.05
# A bus that has gone back from PQ to PV this often stays at its next limit, so that the switching ends. Only
# a bus whose voltage falls as its reactive power rises keeps switching for so long.
_MAX_RELEASES = 3


class _State(NamedTuple):
    """The state between two iterations.

    Attributes:
        iteration_limit: The count at which a lane gives up. It starts anew at each switch of bus types.
        releases: How often each bus has gone back from PQ to PV. None unless the limits are "reversible".
    """

    voltages: Stacked
    mismatches: Stacked
    max_mismatch: Float[Array, "lane"]
    outcome: FlowOutcome
    iteration_limit: Int[Array, "lane"]
    releases: Int[Array, "bus lane"] | None


class _Step(NamedTuple):
    """The state between two steps that use the same factorization.

    Attributes:
        stepping: The lanes that take another step.
        is_newton: Whether the next step is the first, a true Newton step. The later ones are chord steps.
    """

    voltages: Stacked
    mismatches: Stacked
    max_mismatch: Float[Array, "lane"]
    stepping: Bool[Array, "lane"]
    is_newton: Bool[Array, ""]


def solve(problem: FlowProblem, options: Options, used: Int[Array, "lane"]) -> tuple[FlowOutcome, Solution]:
    """Solve the power flow on a tile of lanes by Newton's method.

    `used` counts the iterations that the chord method has already taken out of the iteration limit. A lane
    that fails gets flat voltages (va = 0, vm = 1), so that its results are finite.
    """
    guess, *stopping = options
    outcome = FlowOutcome.initial(problem)
    outcome = outcome._replace(
        unloaded=None if outcome.unloaded is None else problem.islanding.unloaded,
        status=jnp.where(problem.islanding.infeasible, Status.INFEASIBLE, _RUNNING).astype(jnp.int32),
        iterations=used,
    )

    def kernel(guess: Voltages, outcome: FlowOutcome, *args: PyTree) -> tuple[Stacked, FlowOutcome]:
        newton = _Newton(*args)
        end = lax.while_loop(_unfinished, newton.iterate, newton.initial_state(guess, outcome))
        return end.voltages, end.outcome._replace(max_mismatch=newton.final_mismatch(end))

    voltages, outcome = native(kernel)(guess, outcome, problem, *stopping)
    found = unstack(voltages)
    if outcome.unloaded is not None:
        found = tree_where(outcome.unloaded, problem.set_points, found)
    found = tree_where(outcome.status == Status.SOLVED, found, (0.0, 1.0))
    return outcome, zero_nonfinite(read_solution(problem, found, outcome))


def _unfinished(state: _State) -> Array:
    return (state.outcome.status == _RUNNING).any()


class _Newton:
    """The iterations of Newton's method on one tile. No lane's result depends on another lane.

    `bus_tol` is the tolerance as given, which may differ by bus, and `tol` is its largest value in each lane.
    `demand` is each bus's load minus its specified generation.
    """

    def __init__(self, problem: FlowProblem, tol: Tolerance, max_iterations: Array) -> None:
        self.problem, self.bus_tol, self.max_iterations = problem, tol, max_iterations
        self.tol = tol if tol.ndim == 1 else lane_max(tol)
        self.demand = stack(problem.load) - stack(problem.generation)
        self.injections = BusInjections.from_model(problem.topology, problem.model, problem.in_service)

    def initial_state(self, guess: Voltages, outcome: FlowOutcome) -> _State:
        """Return the state at the guess, with each fixed angle and magnitude moved to its set-point."""
        start = jnp.where(self._fixed(None), stack(self.problem.set_points), stack(guess))
        # No bus is at a limit yet, so `q_limit` serves as an array of zero counts.
        releases = outcome.q_limit if self.problem.rules.q_limits == "reversible" else None
        state = _State(start, *self._mismatches(start, outcome), outcome, self.max_iterations, releases)
        state = self._update_status(state, None)
        return broadcast_lanes(state, lane_count(state, self.problem, self.tol))

    def iterate(self, state: _State) -> _State:
        """Factorize the Jacobian once, and take steps with it while the mismatch shrinks fast.

        A factorization costs as much as several steps, which is why it is reused.
        """
        running, lanes = state.outcome.status == _RUNNING, lane_count(state, self.problem)
        blocks = self.injections.jacobian(*unstack(state.voltages), self._fixed(state.outcome.q_limit))
        factors = factorize_jacobian(self.problem.topology, blocks)

        def step(carry: _Step) -> _Step:
            voltages, mismatches, max_mismatch, stepping, is_newton = carry
            max_change = jnp.where(is_newton, jnp.inf, np.array([[np.inf], [_MAX_CHORD_STEP]]))
            change = jnp.clip(factors.solve(mismatches), -max_change, max_change)
            moved = voltages - jnp.where(stepping, log_scale(voltages[:, 1]) * change, 0)
            new_mismatches, new_max = self._mismatches(moved, state.outcome)
            new_max = jnp.where(stepping, new_max, max_mismatch)
            # Only the Newton step may increase the mismatch. A chord step that does so is undone.
            accepted = is_newton | (new_max <= max_mismatch)
            new, old = (moved, new_mismatches, new_max), carry[:3]
            new = lax.cond(accepted.all(), lambda: new, lambda: tree_where(accepted, new, old))
            stepping &= (new_max <= _CONTRACTION * max_mismatch) & (new_max > self.tol)
            return _Step._make((*new, stepping, jnp.array(False)))

        start = broadcast_lanes((state.voltages, state.mismatches, state.max_mismatch, running), lanes)
        end = lax.while_loop(lambda carry: carry.stepping.any(), step, _Step(*start, jnp.array(True)))
        outcome = state.outcome._replace(iterations=state.outcome.iterations + running)
        new = _State(*end[:3], outcome, state.iteration_limit, state.releases)
        return broadcast_lanes(self._update_status(new, state), lanes)

    def final_mismatch(self, state: _State) -> Float[Array, "lane"]:
        """Return each lane's largest mismatch for `Solution.primal_residual`, capped so that it is finite.

        In an infeasible lane, the load on the dead buses counts as mismatch too.
        """
        problem = self.problem
        lost = problem.types.dead & problem.topology.bus_on[:, None] & problem.islanding.infeasible
        unserved = largest_mismatch(jnp.where(lost[:, None], stack(problem.load), 0))
        return jnp.minimum(jnp.maximum(state.max_mismatch, unserved), _DIVERGED)

    def _fixed(self, q_limit: Array | None, unloaded: Array | None = None) -> Array:
        return stack(fixed_va_vm(self.problem, q_limit, unloaded))

    def _mismatches(self, voltages: Array, outcome: FlowOutcome) -> tuple[Array, Array]:
        """Return the stacked power mismatches, and the largest of each lane.

        They are zero wherever the voltage is fixed. That includes unloaded islands, so no step moves those.
        """
        mismatches = self.demand + self.injections.outflow(*unstack(voltages))
        if outcome.q_limit is not None:
            mismatches = stack(subtract_q_limits(self.problem, unstack(mismatches), outcome.q_limit))
        mismatches = jnp.where(self._fixed(outcome.q_limit, outcome.unloaded), 0, mismatches)
        return mismatches, largest_mismatch(mismatches)

    def _update_status(self, state: _State, before: _State | None) -> _State:
        """Mark the lanes that have converged, diverged or run out of iterations, and log the iteration.

        A converged lane is checked against the reactive limits first, and keeps running if a bus switches.
        `before` is the state of the previous iteration, if there was one.
        """
        running, before_switching = state.outcome.status == _RUNNING, state.max_mismatch
        solved = running & self._converged(state, before)
        if state.outcome.q_limit is not None:
            state, switched = self._switch_types(state, solved)
            solved &= ~switched
        outcome = state.outcome
        status = jnp.select(
            [~running, solved, state.max_mismatch > _DIVERGED, outcome.iterations >= state.iteration_limit],
            [outcome.status, Status.SOLVED, Status.FAILED, Status.ITERATION_LIMIT],
            _RUNNING,
        )
        if outcome.history is not None:
            buses_at_limit = (
                jnp.zeros(1) if outcome.q_limit is None else lane_sum(1.0 * (outcome.q_limit != 0))
            )
            history = record(outcome.history, outcome.iterations, before_switching, buses_at_limit)
            outcome = outcome._replace(history=history)
        return state._replace(outcome=outcome._replace(status=status.astype(jnp.int32)))

    def _converged(self, state: _State, before: _State | None) -> Bool[Array, "lane"]:
        """Return whether each lane has converged. In float64, its largest mismatch must be within `tol`.

        In float32, the largest of the buses' tolerances must be met in two iterations in a row. The lane then
        still iterates until each bus meets its own tolerance, rounding stops the progress, or the iterations
        run out.
        """
        if has_float64():
            return state.max_mismatch <= self.tol
        if before is None:
            return jnp.zeros(1, bool)
        # The largest ratio of a bus's mismatch to its own tolerance, after this iteration and before it.
        now, last = (largest_mismatch(s.mismatches / self.bus_tol[..., None, :]) for s in (state, before))
        refining = (now > 1) & still_improving(now, last) & (state.outcome.iterations < state.iteration_limit)
        return (jnp.maximum(state.max_mismatch, before.max_mismatch) <= self.tol) & ~refining

    def _switch_types(self, state: _State, solved: Bool[Array, "lane"]) -> tuple[_State, Bool[Array, "lane"]]:
        """In the `solved` lanes, make each PV bus that is past a reactive limit a PQ bus at that limit.

        With "reversible" limits, also make PV again each bus that can go back to its voltage set-point.
        Returns the new state, and the lanes in which any bus switched.
        """
        problem, outcome, voltages, releases = self.problem, state.outcome, state.voltages, state.releases
        assert outcome.q_limit is not None
        q = (self.demand + self.injections.outflow(*unstack(voltages)))[:, 1]
        free = solved & (outcome.q_limit == 0)
        if outcome.unloaded is not None:
            free &= ~outcome.unloaded
        q_limit = jnp.where(free, _violated_limit(problem, q, self.bus_tol), outcome.q_limit)
        if releases is not None:
            va, vm = unstack(voltages)
            back = solved & (releases < _MAX_RELEASES) & _can_regulate_again(problem, outcome.q_limit, q, vm)
            q_limit, releases = jnp.where(back, 0, q_limit), releases + back
            voltages = stack((va, jnp.where(back, problem.set_points[1], vm)))
        switched = jnp.any(q_limit != outcome.q_limit, axis=0)
        limit = jnp.where(switched, outcome.iterations + self.max_iterations, state.iteration_limit)
        outcome = outcome._replace(q_limit=q_limit)
        return _State(voltages, *self._mismatches(voltages, outcome), outcome, limit, releases), switched


def _violated_limit(problem: FlowProblem, q: ByBus, tol: Tolerance) -> Sides:
    """Return 1 or -1 for each bus whose reactive output q is over `tol` past its upper or lower limit.

    Other buses get 0. A slack's bus is checked only if other generators may share it, since those do stop at
    their limits.
    """
    monitored = problem.types.switchable if problem.q_unlimited is None else problem.types.regulated
    above, below = q > problem.by_bus(problem.qmax) + tol, q < problem.by_bus(problem.qmin) - tol
    return jnp.where(monitored & above, 1, jnp.where(monitored & below, -1, 0)).astype(jnp.int32)


def _can_regulate_again(problem: FlowProblem, q_limit: Sides, q: ByBus, vm: ByBus) -> Bool[Array, "bus lane"]:
    """Mark the buses at a reactive limit that could hold their voltage set-point again.

    That is a bus at its upper limit whose voltage is above the set-point, or at its lower limit and below it.
    A slack's bus never leaves its set-point, so it qualifies once the q that it needs is back within the
    limit. A bus with qmin = qmax never qualifies.
    """
    qmin, qmax = problem.by_bus(problem.qmin), problem.by_bus(problem.qmax)
    spare = jnp.where(q_limit > 0, qmax, qmin) - q
    surplus = jnp.where(problem.types.switchable, vm - problem.set_points[1], spare)
    return (q_limit * surplus > 0) & (qmax > qmin)
