"""After a solve: the smallest multipliers, where a constraint leaves its variables no room to move.

Take a user's constraint `pg <= 0` on a generator with `pmin = 0`. Both limits bind, and only the difference
of their multipliers is determined. An interior-point method ends with both large. The smallest pair is the
useful one: it is the price of the first MW of capacity, and it gives the right derivatives.

Such a constraint is called forcing. This is its postsolve, from Andersen and Andersen, "Presolving in linear
programming", Math. Program. 71, 1995.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.solution import Status
from jaxopf.solve.opf.nlp.derivatives import first_derivatives
from jaxopf.solve.opf.nlp.index_maps import slice_rows
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem, constraints
from jaxopf.solve.opf.nlp.sparsity import jacobian_triplets, nonzeros_of, values_of

# A multiplier that falls to this share of itself is zero but for rounding.
_ZERO_SHARE = 1e-9


def smallest_multipliers(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome
) -> tuple[PrimalDual, OpfOutcome]:
    """Return the same optimum with the smallest multipliers, for one scenario.

    An inequality whose multiplier falls to zero gets a slack of 1, so that derivatives treat it as not
    binding.
    """
    two_sided = [rows.limits[:2] for _, term, rows in problem.terms() if term._traits.two_sided]
    if problem.scaling is None and not two_sided:
        return iterate, outcome
    x, y, z = iterate
    binds = (
        problem.inequality_on & (z > jnp.abs(constraints(problem, x)[1])) & (outcome.status == Status.SOLVED)
    )
    change = PrimalDual(*map(jnp.zeros_like, iterate))
    if problem.scaling is not None:
        change = _reduce_forcing_multipliers(problem, iterate, binds)
    reduced = z + change.z
    for sides in two_sided:  # an equal lower and upper soft limit both bind, and only their difference counts
        common = jnp.minimum(*(slice_rows(z * binds, rows) for rows in sides))
        reduced = reduced.at[np.concatenate(sides)].add(-jnp.tile(common, 2))
    released = binds & (reduced <= _ZERO_SHARE * z)
    slack, z = jnp.where(released, 1, outcome.slack), jnp.where(released, _ZERO_SHARE * z, reduced)
    return PrimalDual(x, y + change.y, z), outcome._replace(slack=slack, gradient=outcome.gradient + change.x)


def _user_jacobian(problem: Problem, x: Array) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return the row, column and value of each derivative of the constraints in a user's units.

    The rows are the equalities, and then the inequalities.
    """
    groups = tuple(filter(problem.has_user_units, problem.groups))
    equalities, inequalities, _ = first_derivatives(replace(problem, groups=groups), x)
    indices = [group.index for group in groups]
    entries = jacobian_triplets(
        indices, nonzeros_of(equalities), nonzeros_of(inequalities), problem.n_equalities
    )
    counted = np.concatenate(problem.rows_in_user_units())
    if problem.links:  # a link's multiplier acts in the copy before too, so one copy cannot change it
        counted[problem.links.received.start : problem.links.passed.stop] = False
    source, row, column, sign = entries.where(counted[entries.row])
    values = jnp.concatenate([jnp.zeros(0), *values_of(equalities), *values_of(inequalities)])
    return row, column, sign * values[source]


def _reduce_forcing_multipliers(
    problem: Problem, iterate: PrimalDual, binds: Bool[Array, "inequality"]
) -> PrimalDual:
    """Return the changes that minimize the multipliers of the user's forcing constraints.

    A binding constraint is forcing if it pushes each of its free variables against a bound that binds. Its
    multiplier and those of the bounds can then fall together, with stationarity intact, until one reaches
    zero.

    The result's y and z are the changes of the multipliers. Its x is the change of the Lagrangian's gradient,
    which is nonzero only for fixed variables.
    """
    (x, y, z), index, no_bound = iterate, problem.index, problem.n_inequalities
    row, column, derivative = _user_jacobian(problem, x)
    sign = jnp.concatenate([jnp.sign(y) * problem.equality_on, binds])  # of each row's multiplier, or 0
    push, n_rows = sign[row] * derivative, len(sign)  # positive where a row pushes a variable down
    pushes_free = problem.free[column] & (push != 0)
    lower, upper = np.full((2, len(x)), no_bound)  # the rows of each variable's bounds among the inequalities
    lower[index.lower], upper[index.upper] = np.split(np.arange(len(problem.bounds)), [len(index.lower)])
    opposing_bound = jnp.where(push > 0, lower[column], upper[column])
    z_binding = jnp.append(z * binds, 0)

    def largest_fall(available: Array) -> Array:
        """Return how far each row's multiplier can fall before a bound has used up its `available` one."""
        ratios = jnp.where(pushes_free, available[opposing_bound] / jnp.abs(push), jnp.inf)
        fall = jax.ops.segment_min(ratios, row, n_rows)
        # An inequality's own multiplier must stay at or above zero too.
        return jnp.minimum(jnp.where(jnp.isfinite(fall), fall, 0), jnp.append(jnp.full_like(y, jnp.inf), z))

    # Forcing constraints that push against the same bound get equal shares of its multiplier.
    is_forcing = pushes_free & (largest_fall(z_binding)[row] > 0)
    n_sharing = jax.ops.segment_sum(1.0 * is_forcing, opposing_bound, no_bound + 1)
    fall = largest_fall(z_binding / jnp.maximum(n_sharing, 1))
    removed = jnp.where(fall[row] > 0, fall[row] * push, 0)  # from the gradient, for each Jacobian entry
    bound_fall = jax.ops.segment_sum(pushes_free * jnp.abs(removed), opposing_bound, no_bound + 1)[:no_bound]
    y_fall, z_fall = jnp.split(fall * sign, [len(y)])
    gradient_fall = jax.ops.segment_sum(~pushes_free * removed, column, len(x))
    return PrimalDual(-gradient_fall, -y_fall, -z_fall - bound_fall)
