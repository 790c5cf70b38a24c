"""Switching buses between PV and PQ at their reactive limits, on a tile of lanes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxopf.solve.power_flow.problem import ByBus, FlowProblem, Tolerance

Sides = Int[Array, "bus lane"]  # 1 or -1 at the upper or lower limit, else 0

# A bus that has gone back to PV this often stays at its next limit, so that the switching ends. Only a bus
# whose voltage falls as its reactive power rises goes on for so long.
MOST_RELEASES = 3


def violated_side(problem: FlowProblem, q: ByBus, tol: Tolerance) -> Sides:
    """The limit that each bus's generators are past by more than `tol`, if they supply q."""
    watched = problem.types.limited if problem.holding is None else problem.types.regulated
    above, below = q > problem.by_bus(problem.qmax) + tol, q < problem.by_bus(problem.qmin) - tol
    return jnp.where(watched & above, 1, jnp.where(watched & below, -1, 0)).astype(jnp.int32)


def can_regulate_again(problem: FlowProblem, q_limit: Sides, q: ByBus, vm: ByBus) -> Bool[Array, "bus lane"]:
    """The buses at an upper limit with a voltage above their set-point, or at a lower one and below it.

    Beside a slack, which holds the voltage all along, it is those that need less than their limit.
    """
    qmin, qmax = problem.by_bus(problem.qmin), problem.by_bus(problem.qmax)
    spare = jnp.where(q_limit > 0, qmax, qmin) - q
    surplus = jnp.where(problem.types.limited, vm - problem.set_points[1], spare)
    return (q_limit * surplus > 0) & (qmax > qmin)
