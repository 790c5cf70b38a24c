"""Whether an optimum is on a kink, where the set of binding limits changes and derivatives are one-sided.

An interior-point method ends with each limit's product of slack and multiplier at a tiny value, mu. That
rounds off each kink over a width of about sqrt(mu), so that near one a derivative blends those of both sides.
The test takes the optimum's derivative along a random change of the costs, loads and limits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.solution import Status
from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem, constraints, objective, rows_of
from jaxopf.solve.opf.terms.costs import CostLine

_MOST_BLEND = 1e-3  # the error that the rounding may leave in the dispatch's derivative, relative to its size
# An optimum that moves this many p.u. for a change of 1 is not unique. Only the regularization of the linear
# solve keeps that slope finite, and it allows at least ten times as much.
_UNBOUNDED_SLOPE = 1e3


def on_kink(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, solve: Callable[..., PrimalDual]
) -> Bool[Array, ""]:
    """Whether a solved scenario is on one. `solve` solves with the Jacobian of the KKT conditions."""
    slope = solve(problem, iterate, outcome, _random_change(problem, iterate))
    tied = jnp.abs(slope.point).max() > _UNBOUNDED_SLOPE

    # Within one width, a multiplier changes by more than itself: its limit starts or stops to bind. That
    # also happens where two binding limits coincide.
    share = jnp.where(problem.present, slope.z / iterate.z, 0)
    switches = ~(jnp.sqrt(outcome.slack * iterate.z) * jnp.abs(share) < 1).all()

    # Move each limit by the change of its slack. That of a binding limit does not change, and any other
    # limit has no effect. So the dispatch only answers to limits that the rounding leaves half binding.
    moves = jax.tree.map(jnp.zeros_like, iterate)._replace(z=outcome.slack * share)
    blend, size = (
        jnp.abs(problem.part(change.point, "pg")).max(initial=0)
        for change in (solve(problem, iterate, outcome, moves), slope)
    )
    blended = ~(blend <= _MOST_BLEND * jnp.maximum(size, 1))
    return (outcome.status == Status.SOLVED) & (tied | switches | blended)


def _random_change(problem: Problem, iterate: PrimalDual) -> PrimalDual:
    """Changes of about 1 to the costs, loads and limits. They differ, so that no symmetry hides a kink."""
    random, buses = np.random.default_rng(0), len(problem.topology.bus_id)
    costs, loads, limits = (jnp.asarray(random.uniform(0.5, 1.5, len(rows))) for rows in iterate)
    loads *= (np.arange(len(loads)) < buses) / np.sqrt(buses)
    for _, member, slots in problem.members():
        # A cost with few pieces is padded with copies of a line, which must move alike. This shifts them all.
        if isinstance(member.term, CostLine):
            limits = limits.at[np.array(slots.limits[0])].set(member.term.slope)
    costs *= problem.free * _marginal_costs(problem, iterate)
    return PrimalDual(costs, problem.balanced * loads, problem.present * limits)


def _marginal_costs(problem: Problem, iterate: PrimalDual) -> Float[Array, "variable"]:
    """What each variable costs in the objective and in the linear constraints, up to a typical price.

    Changing these finds an optimum that is not unique, as under equal linear costs. A variable that costs
    nothing is left alone, or every bus whose generators can trade reactive power would count as a kink.
    """

    def priced(x: Array) -> Array:
        payments = iterate.prices * constraints(problem, x)[0]
        linear = (totals.balances for totals in problem.layout.totals if totals.priced_in)
        return objective(problem, x) + sum(rows_of(payments, rows).sum() for rows in linear)

    return jnp.minimum(jnp.abs(jax.grad(priced)(iterate.point)), 1)
