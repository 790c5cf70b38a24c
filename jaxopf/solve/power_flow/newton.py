"""Newton's method for the power flow, on a tile of lanes. Voltages are stacked as (bus, [va, vm], lane).

It is the polar form of Tinney and Hart (IEEE Trans. PAS 86, 1967), with a factorization reused for as long as
it works well: the hybrid of the Newton, Shamanskii and chord methods in Kelley, "Solving Nonlinear
Equations with Newton's Method" (SIAM, 2003).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxopf.grid import Topology
from jaxopf.physics.models import ExactModel, Pair
from jaxopf.runtime.devices import has_float64
from jaxopf.solution import Solution, Status
from jaxopf.solve.implicit import bears_out, finite, verified
from jaxopf.solve.power_flow.jacobian import (
    BusInjections,
    Stacked,
    factorize_jacobian,
    jacobian_product,
    log_scale,
    stack,
    unstack,
    worst_mismatch,
)
from jaxopf.solve.power_flow.log import record
from jaxopf.solve.power_flow.precision import still_improving
from jaxopf.solve.power_flow.problem import (
    FlowOutcome,
    FlowProblem,
    Options,
    Tolerance,
    Voltages,
    held_mask,
    mismatch,
    report,
)
from jaxopf.solve.power_flow.reactive_limits import MOST_RELEASES, can_regulate_again, violated_side
from jaxopf.sparse.lanes import lane_count, largest, select, total, widen
from jaxopf.sparse.xla import native

_RUNNING = -1
_DIVERGED = 1e12  # p.u. of mismatch, from which no iteration returns
_CONTRACTION = 0.25  # a step that leaves more of the mismatch than this calls for a new Jacobian
# The most that a stale step may change a magnitude, as a share of it. While the worst mismatch still shrinks,
# such steps can swing one bus ever wider, until it falls to the equations' other root near zero volts.
_STALE_SWING = 0.05
_MOST_SOLVES = 4  # for one derivative. Only factors with a raised pivot need more than one.


class _Refinement(NamedTuple):
    x: Stacked
    product: Stacked
    unverified: Bool[Array, "lane"]
    solves: Int[Array, ""]


def solve_jacobian(
    model: ExactModel,
    closed: Array,
    held: Pair,
    voltages: Voltages,
    b: Pair,
    *,
    topology: Topology,
    transposed: bool,
) -> Pair:
    """Solve with the Jacobian of `problem.residual` at a solution, for implicit derivatives."""

    def solve(model: ExactModel, closed: Array, held: Pair, voltages: Voltages, b: Pair) -> Array:
        blocks = BusInjections.of(topology, model, closed).jacobian(*voltages, stack(held))
        scale = log_scale(voltages[1])
        right = scale * stack(b) if transposed else stack(b)
        factors = factorize_jacobian(topology, blocks)

        def refine(last: _Refinement) -> _Refinement:
            x = last.x + jnp.where(last.unverified, factors.solve(right - last.product, transposed), 0)
            product = jacobian_product(topology, blocks, x, transposed)
            unverified = ~bears_out(x, right, product, total)
            return _Refinement(x, product, unverified, last.solves + 1)

        lanes = lane_count(right, blocks)
        zero = jnp.zeros((len(right), 2, lanes))
        start = _Refinement(zero, zero, jnp.ones(lanes, bool), jnp.array(0))
        end = lax.while_loop(lambda last: last.unverified.any() & (last.solves < _MOST_SOLVES), refine, start)
        x = verified(end.x, right, end.product, total)
        return x if transposed else scale * x

    return unstack(native(solve)(model, closed, held, voltages, b))


class _State(NamedTuple):
    voltages: Stacked
    mismatches: Stacked
    worst: Float[Array, "lane"]
    outcome: FlowOutcome
    iteration_limit: Int[Array, "lane"]  # it moves on with each round of reactive limits
    releases: Int[Array, "bus lane"] | None  # how often each bus has gone back to PV, if any may


class _Chord(NamedTuple):
    """The steps that one factorization serves. It is `fresh` for the first, which is a true Newton step."""

    voltages: Stacked
    mismatches: Stacked
    worst: Float[Array, "lane"]
    going: Bool[Array, "lane"]
    fresh: Bool[Array, ""]


def search(problem: FlowProblem, options: Options, spent: Int[Array, "lane"]) -> tuple[FlowOutcome, Solution]:
    """Solve from a guess, to a tolerance, within a number of iterations of which some are `spent`.

    A failed lane gets flat voltages.
    """
    guess, *stopping = options
    outcome = FlowOutcome.first(problem)
    outcome = outcome._replace(
        unloaded=None if outcome.unloaded is None else problem.islanding.unloaded,
        status=jnp.where(problem.islanding.infeasible, Status.INFEASIBLE, _RUNNING).astype(jnp.int32),
        iterations=spent,
    )

    def solve(guess: Voltages, outcome: FlowOutcome, *args: PyTree) -> tuple[Stacked, FlowOutcome]:
        newton = _Newton(*args)
        end = lax.while_loop(_unfinished, newton.iterate, newton.begin(guess, outcome))
        return end.voltages, end.outcome._replace(worst=newton.residual(end))

    voltages, outcome = native(solve)(guess, outcome, problem, *stopping)
    found = unstack(voltages)
    if outcome.unloaded is not None:
        found = select(outcome.unloaded, problem.set_points, found)
    return outcome, finite(
        report(problem, select(outcome.status == Status.SOLVED, found, (0.0, 1.0)), outcome)
    )


def _unfinished(state: _State) -> Array:
    return (state.outcome.status == _RUNNING).any()


class _Newton:
    """The steps of the method. No lane sways another."""

    def __init__(self, problem: FlowProblem, tol: Tolerance, max_iterations: Array) -> None:
        self.problem, self.bus_tol, self.max_iterations = problem, tol, max_iterations
        self.tol = tol if tol.ndim == 1 else largest(tol)
        self.demand = stack(problem.load) - stack(problem.generation)
        self.injections = BusInjections.of(problem.topology, problem.model, problem.closed)

    def begin(self, guess: Voltages, outcome: FlowOutcome) -> _State:
        """The first state."""
        start = jnp.where(self._held(None), stack(self.problem.set_points), stack(guess))
        releases = outcome.q_limit if self.problem.rules.q_limits == "reversible" else None
        state = _State(start, *self._mismatches(start, outcome), outcome, self.max_iterations, releases)
        state = self._assess(state, None)
        return widen(state, lane_count(state, self.problem, self.tol))

    def iterate(self, state: _State) -> _State:
        """Factorize once. That costs several steps, so it is reused while the mismatch shrinks fast."""
        q_limit, running, lanes = (
            state.outcome.q_limit,
            state.outcome.status == _RUNNING,
            lane_count(state, self.problem),
        )
        blocks = self.injections.jacobian(*unstack(state.voltages), self._held(q_limit))
        factors = factorize_jacobian(self.problem.topology, blocks)

        def step(carry: _Chord) -> _Chord:
            voltages, mismatches, worst, going, fresh = carry
            most = jnp.where(fresh, jnp.inf, np.array([[np.inf], [_STALE_SWING]]))
            change = jnp.clip(factors.solve(mismatches), -most, most)
            moved = voltages - jnp.where(going, log_scale(voltages[:, 1]) * change, 0)
            new_mismatches, new_worst = self._mismatches(moved, state.outcome)
            new_worst = jnp.where(going, new_worst, worst)
            # Only a true Newton step may make things worse. A stale one that does is taken back.
            kept = fresh | (new_worst <= worst)
            new, old = (moved, new_mismatches, new_worst), carry[:3]
            new = lax.cond(kept.all(), lambda: new, lambda: select(kept, new, old))
            going &= (new_worst <= _CONTRACTION * worst) & (new_worst > self.tol)
            return _Chord._make((*new, going, jnp.array(False)))

        carry = _Chord(
            *widen((state.voltages, state.mismatches, state.worst, running), lanes), jnp.array(True)
        )
        voltages, mismatches, worst, *_ = lax.while_loop(lambda carry: carry.going.any(), step, carry)
        outcome = state.outcome._replace(iterations=state.outcome.iterations + running)
        new = state._replace(voltages=voltages, mismatches=mismatches, worst=worst, outcome=outcome)
        return widen(self._assess(new, state), lanes)

    def residual(self, state: _State) -> Float[Array, "lane"]:
        """The largest mismatch, always finite. Load that makes a lane infeasible counts as one."""
        problem = self.problem
        lost = problem.types.dead & problem.topology.bus_on[:, None] & problem.islanding.infeasible
        unserved = worst_mismatch(jnp.where(lost[:, None], stack(problem.load), 0))
        return jnp.minimum(jnp.maximum(state.worst, unserved), _DIVERGED)

    def _held(self, q_limit: Array | None, unloaded: Array | None = None) -> Array:
        return stack(held_mask(self.problem, q_limit, unloaded))

    def _mismatches(self, voltages: Array, outcome: FlowOutcome) -> tuple[Array, Array]:
        """Each bus's mismatch, and the worst. An unloaded island has none, so no step moves it."""
        mismatches = self.demand + self.injections.outflow(*unstack(voltages))
        if outcome.q_limit is not None:
            mismatches = stack(mismatch(self.problem, unstack(mismatches), outcome.q_limit))
        mismatches = jnp.where(self._held(outcome.q_limit, outcome.unloaded), 0, mismatches)
        return mismatches, worst_mismatch(mismatches)

    def _assess(self, state: _State, before: _State | None) -> _State:
        """Apply the reactive limits, if they count, and stop the lanes that are done."""
        running, reached = state.outcome.status == _RUNNING, state.worst
        solved = running & self._converged(state, before)
        if state.outcome.q_limit is not None:
            state, switched = self._switch(state, solved)
            solved &= ~switched
        outcome = state.outcome
        status = jnp.select(
            [~running, solved, state.worst > _DIVERGED, outcome.iterations >= state.iteration_limit],
            [outcome.status, Status.SOLVED, Status.FAILED, Status.ITERATION_LIMIT],
            _RUNNING,
        )
        if outcome.history is not None:
            limited = jnp.zeros(1) if outcome.q_limit is None else total(1.0 * (outcome.q_limit != 0))
            outcome = outcome._replace(history=record(outcome.history, outcome.iterations, reached, limited))
        return state._replace(outcome=outcome._replace(status=status.astype(jnp.int32)))

    def _converged(self, state: _State, before: _State | None) -> Bool[Array, "lane"]:
        """In float32 the stiffest bus's tolerance must be met twice in a row.

        The other buses then get iterations until they meet their own, or its rounding stops their progress.
        """
        if has_float64():
            return state.worst <= self.tol
        if before is None:
            return jnp.zeros(1, bool)
        now, last = (worst_mismatch(s.mismatches / self.bus_tol[..., None, :]) for s in (state, before))
        refining = (now > 1) & still_improving(now, last) & (state.outcome.iterations < state.iteration_limit)
        return (jnp.maximum(state.worst, before.worst) <= self.tol) & ~refining

    def _switch(self, state: _State, solved: Bool[Array, "lane"]) -> tuple[_State, Bool[Array, "lane"]]:
        """In solved lanes, fix each PV bus that is past a limit at it, and release those that may go back.

        Returns the new state, and the lanes in which a bus switched.
        """
        problem, outcome, voltages, releases = self.problem, state.outcome, state.voltages, state.releases
        assert outcome.q_limit is not None
        q = (self.demand + self.injections.outflow(*unstack(voltages)))[:, 1]
        free = solved & (outcome.q_limit == 0)
        if outcome.unloaded is not None:
            free &= ~outcome.unloaded
        q_limit = jnp.where(free, violated_side(problem, q, self.bus_tol), outcome.q_limit)
        if releases is not None:
            va, vm = unstack(voltages)
            back = solved & (releases < MOST_RELEASES) & can_regulate_again(problem, outcome.q_limit, q, vm)
            q_limit, releases = jnp.where(back, 0, q_limit), releases + back
            voltages = stack((va, jnp.where(back, problem.set_points[1], vm)))
        switched = jnp.any(q_limit != outcome.q_limit, axis=0)
        limit = jnp.where(switched, outcome.iterations + self.max_iterations, state.iteration_limit)
        outcome = outcome._replace(q_limit=q_limit)
        return _State(voltages, *self._mismatches(voltages, outcome), outcome, limit, releases), switched
