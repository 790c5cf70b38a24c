"""Whether an optimum is on a kink, where the set of binding limits changes and derivatives are one-sided.

An interior-point method ends with each inequality's product of slack and multiplier at a tiny value, mu. That
rounds off each kink over a width of about sqrt(mu), so that near a kink a derivative is a blend of those on
its two sides. The test differentiates the optimum along one random change of the costs, loads and limits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.solution import Status
from jaxopf.solve.opf.nlp.index_maps import slice_rows
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem, constraints, objective

# The relative error that this rounding may leave in the derivative of the dispatch.
_MAX_BLEND_ERROR = 1e-3
# An optimum that moves this many p.u. for a change of 1 in the data is not unique. Only the regularization of
# the linear solve keeps that derivative finite, and it allows at least ten times as much.
_UNBOUNDED_DERIVATIVE = 1e3


def on_kink(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, linear_solve: Callable[..., PrimalDual]
) -> Bool[Array, ""]:
    """Return whether one scenario was solved to an optimum that is on a kink, or is not unique.

    `linear_solve(problem, iterate, outcome, b)` solves a system with the Jacobian of the KKT conditions.
    """
    derivative = linear_solve(problem, iterate, outcome, _random_perturbation(problem, iterate))
    not_unique = jnp.abs(derivative.x).max() > _UNBOUNDED_DERIVATIVE

    # If a multiplier changes by more than itself within the width sqrt(mu), its limit is starting or ceasing
    # to bind. That also happens where two binding limits coincide.
    relative_dz = jnp.where(problem.inequality_on, derivative.z / iterate.z, 0)
    active_set_changes = ~(jnp.sqrt(outcome.slack * iterate.z) * jnp.abs(relative_dz) < 1).all()

    # Move each limit by the change of its slack. A binding limit's slack does not change, and moving an
    # inactive limit has no effect. So the dispatch responds only to limits that the rounding leaves half
    # binding, and that response estimates the derivative's error.
    moved_limits = jax.tree.map(jnp.zeros_like, iterate)._replace(z=outcome.slack * relative_dz)
    error, size = (
        jnp.abs(problem.block(change.x, "pg")).max(initial=0)
        for change in (linear_solve(problem, iterate, outcome, moved_limits), derivative)
    )
    blended = ~(error <= _MAX_BLEND_ERROR * jnp.maximum(size, 1))
    return (outcome.status == Status.SOLVED) & (not_unique | active_set_changes | blended)


def _random_perturbation(problem: Problem, iterate: PrimalDual) -> PrimalDual:
    """Return changes of about 1 to the marginal costs, active loads and limits, as a KKT residual.

    They are random, with a fixed seed, so that no symmetry of the grid hides a kink.
    """
    random = np.random.default_rng(0)
    costs, loads, limits = (jnp.asarray(random.uniform(0.5, 1.5, len(rows))) for rows in iterate)
    loads *= (np.arange(len(loads)) < problem.n_bus) / np.sqrt(problem.n_bus)
    for _, term, rows in problem.terms():
        if (shift := term._limit_perturbation()) is not None:
            limits = limits.at[np.array(rows.limits[0])].set(shift)
    costs *= problem.free * _marginal_costs(problem, iterate)
    return PrimalDual(costs, problem.equality_on * loads, problem.inequality_on * limits)


def _marginal_costs(problem: Problem, iterate: PrimalDual) -> Float[Array, "variable"]:
    """Return each variable's marginal cost in the objective and the grid's linear constraints, capped at 1.

    Perturbing these reveals an optimum that is not unique, as under equal linear costs. A variable that costs
    nothing is left alone, or every bus whose generators can trade reactive power would count as a kink.
    """

    def cost(x: Array) -> Array:
        payments = iterate.y * constraints(problem, x)[0]
        linear = (totals.equalities for totals in problem.totals if totals.total_multipliers)
        return objective(problem, x) + sum(slice_rows(payments, rows).sum() for rows in linear)

    return jnp.minimum(jnp.abs(jax.grad(cost)(iterate.x)), 1)
