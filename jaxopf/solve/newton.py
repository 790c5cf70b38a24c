"""Newton's method for the power flow, on a tile of lanes. Voltages are stacked as (bus, [va, vm], lanes)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopf.grid import Topology
from jaxopf.physics.models import AcModel, Pair
from jaxopf.solution import Solution, Status
from jaxopf.solve import flow_problem
from jaxopf.solve.flow_problem import FlowProblem, Found, Voltages
from jaxopf.solve.implicit import finite
from jaxopf.solve.network import Network, stack, units, unstack
from jaxopf.sparse.lanes import lane_count, largest, select, widen

_RUNNING = -1
_DIVERGED = 1e12  # p.u. of mismatch
_CONTRACTION = 0.25  # a step that leaves more of the mismatch than this calls for a new Jacobian


def tile_width(n_bus: int) -> int:
    """Lanes in a CPU tile: wide enough to vectorize, narrow enough for the cache."""
    return 64 if n_bus < 300 else 32


def solve_jacobian(
    model: AcModel, holds: Pair, voltages: Voltages, b: Pair, *, topology: Topology, transposed: bool
) -> Array:
    """Solve with the Jacobian of `flow_problem.residual` at a solution, for implicit derivatives."""
    factors, scale = Network.of(topology, model).factorize(*voltages, stack(holds)), units(voltages[1])
    return factors.solve(scale * stack(b), True) if transposed else scale * factors.solve(stack(b))


class _State(NamedTuple):
    voltages: Array
    errors: Array
    worst: Array
    found: Found
    deadline: Array


def search(
    problem: FlowProblem, options: tuple[Voltages, Array, Array], q_limits: bool
) -> tuple[Array, Found]:
    """Iterate until every lane has stopped. No lane's path depends on another's.

    A factorization costs several steps, so each is reused for as long as it shrinks the mismatch fast.
    """
    guess, tol, max_iterations = options
    lanes, roles = lane_count(problem, options), problem.roles
    network = Network.of(problem.topology, problem.model)
    demand = stack(problem.load) - stack(problem.made)

    def held(side: Array | None) -> Array:
        return stack(flow_problem.holds(problem, side))

    def errors_at(voltages: Array, side: Array | None) -> tuple[Array, Array]:
        errors = network.add_outflow(demand, *unstack(voltages))
        if side is not None:
            errors = stack(flow_problem.mismatch(problem, unstack(errors), side))
        errors = jnp.where(held(side), 0, errors)
        size = jnp.maximum(jnp.abs(errors[:, 0]), jnp.abs(errors[:, 1]))
        # A NaN is made infinite first, since a vectorized maximum may drop it.
        return errors, largest(jnp.where(jnp.isfinite(errors[:, 0] + errors[:, 1]), size, jnp.inf))

    def assess(state: _State) -> _State:
        if q_limits:
            lacking = network.add_outflow(demand, *unstack(state.voltages))[:, 1]
            side = _switch(problem, lacking, state.found.side, state.worst <= tol, tol)
            switched = jnp.any(side != state.found.side, axis=0)
            deadline = jnp.where(switched, state.found.iterations + max_iterations, state.deadline)
            state = _State(
                state.voltages, *errors_at(state.voltages, side), state.found._replace(side=side), deadline
            )
        status = jnp.select(
            [state.worst <= tol, state.worst > _DIVERGED, state.found.iterations >= state.deadline],
            [Status.SOLVED, Status.FAILED, Status.ITERATION_LIMIT],
            _RUNNING,
        )
        return state._replace(found=state.found._replace(status=status.astype(jnp.int32)))

    def iterate(state: _State) -> _State:
        side, running = state.found.side, state.found.status == _RUNNING
        factors = network.factorize(*unstack(state.voltages), held(side))

        def step(carry: Any) -> Any:
            voltages, errors, worst, going, fresh = carry
            moved = voltages - jnp.where(going, units(voltages[:, 1]) * factors.solve(errors), 0)
            new_errors, new_worst = errors_at(moved, side)
            new_worst = jnp.where(going, new_worst, worst)
            # Only a true Newton step may make things worse. A stale one that does is taken back.
            kept = fresh | (new_worst <= worst)
            new, old = (moved, new_errors, new_worst), carry[:3]
            new = lax.cond(kept.all(), lambda: new, lambda: select(kept, new, old))
            going &= (new_worst <= _CONTRACTION * worst) & (new_worst > tol)
            return *new, going, jnp.array(False)

        carry: Any = *widen((state.voltages, state.errors, state.worst, running), lanes), jnp.array(True)
        voltages, errors, worst, *_ = lax.while_loop(lambda carry: carry[3].any(), step, carry)
        found = state.found._replace(iterations=state.found.iterations + running)
        return widen(assess(_State(voltages, errors, worst, found, state.deadline)), lanes)

    start = jnp.where(held(None), stack(problem.held), stack(guess))
    zero = jnp.zeros(1, jnp.int32)
    side = jnp.zeros((len(start), 1), jnp.int32) if q_limits else None
    state = assess(_State(start, *errors_at(start, side), Found(side, zero, zero), max_iterations))
    if lane_count(problem.model, roles, start, state.found.side) < lanes:
        # The samples differ in their injections alone, so one first Jacobian serves them all.
        state = iterate(state)
    state = lax.while_loop(lambda state: (state.found.status == _RUNNING).any(), iterate, widen(state, lanes))

    stranded = (roles.dead & problem.topology.bus_on[:, None])[:, None] & (demand != 0)
    status = jnp.where(stranded.any((0, 1)), jnp.int32(Status.INFEASIBLE), state.found.status)
    return state.voltages, state.found._replace(status=status)


def conclude(args: tuple[FlowProblem, Any], out: tuple[Array, Found]) -> tuple[Found, Solution]:
    """What `search` found, as a Solution. A lane that failed gets flat voltages."""
    (problem, _), (stacked, found) = args, out
    solved = found.status == Status.SOLVED
    voltages = jnp.where(solved, stacked[:, 0], 0), jnp.where(solved, stacked[:, 1], 1)
    return found, finite(flow_problem.report(problem, voltages, found))


def _switch(problem: FlowProblem, q: Array, side: Any, solved: Array, tol: Array) -> Array:
    """In solved lanes, fix at its limit every PV bus that is past one. As in MATPOWER, none is released."""
    free = solved & (side == 0) & problem.roles.regulated & ~problem.roles.reference
    above, below = q > problem.by_bus(problem.qmax) + tol, q < problem.by_bus(problem.qmin) - tol
    return jnp.where(free & above, 1, jnp.where(free & below, -1, side))
