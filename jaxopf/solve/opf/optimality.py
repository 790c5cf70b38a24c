"""The KKT conditions of a Problem, which define its derivatives.

Differentiating them at the last barrier parameter is Fiacco's sensitivity analysis (Math. Program. 10, 1976).
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem, constraints, objective


def _inner(a: PyTree, b: PyTree) -> Array:
    """The dot product of two pytrees, for one scenario."""
    return sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), a, b)))  # type: ignore[return-value]


def lagrangian(problem: Problem, iterate: PrimalDual) -> Array:
    """Objective plus multipliers times constraints, for one scenario."""
    multipliers = iterate.prices, iterate.z
    return objective(problem, iterate.point) + _inner(multipliers, constraints(problem, iterate.point))


def optimality(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> PrimalDual:
    """The KKT conditions for one scenario, as the gradient of a scalar, so that their Jacobian is symmetric.

    Each product of slack and multiplier is held at its final tiny value: the term mu log z stands for
    c + mu / z = 0. Whatever is fixed or absent gets the trivial equation that keeps it so.
    """
    problem = problem.at_binding_bounds(outcome.gradient)
    mu = jax.lax.stop_gradient(outcome.slack * iterate.z)
    live = PrimalDual(problem.free, problem.balanced, problem.present)
    rest = PrimalDual(problem.rest, *jax.tree.map(jnp.zeros_like, (iterate.prices, iterate.z)))

    def potential(iterate: PrimalDual) -> Array:
        used = jax.tree.map(jnp.where, live, iterate, rest)
        logs = jnp.log(jnp.where(problem.present, iterate.z, 1))
        drift = jax.tree.map(jnp.subtract, iterate, used)
        return lagrangian(problem, used) + _inner(mu, logs) + _inner(drift, drift) / 2

    return jax.grad(potential)(iterate)
