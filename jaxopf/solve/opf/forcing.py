"""The least multipliers where a constraint leaves its variables no room, as a capacity of zero does.

Under `pg <= 0` and `pmin = 0` both limits bind, and only the difference of their multipliers is determined.
A solver ends with both large. The least pair prices the first MW of capacity, and gives its derivatives.
This is the postsolve of a forcing constraint in Andersen and Andersen, "Presolving in linear programming",
Math. Program. 71, 1995.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.solution import Status
from jaxopf.solve.opf.derivatives import first_derivatives
from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem, constraints, rows_of
from jaxopf.solve.opf.scaling import callers_rows, in_callers_units
from jaxopf.solve.opf.terms.relief import SoftBounds
from jaxopf.solve.opf.triplets import jacobian_triplets, keys_of, values_of

_USED_UP = 1e-9  # the share of a multiplier that is left, but for rounding, when its limit stops binding


def least_multipliers(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome
) -> tuple[PrimalDual, OpfOutcome]:
    """The same optimum with the least multipliers. A limit whose multiplier is used up no longer binds."""
    soft = [slots.limits[:2] for _, member, slots in problem.members() if isinstance(member.term, SoftBounds)]
    if problem.scales is None and not soft:
        return iterate, outcome
    x, prices, z = iterate
    binds = problem.present & (z > jnp.abs(constraints(problem, x)[1])) & (outcome.status == Status.SOLVED)
    change = PrimalDual(*map(jnp.zeros_like, iterate))
    if problem.scales is not None:
        change = _of_forcing_rows(problem, iterate, binds)
    left = z + change.z
    for sides in soft:  # equal soft limits bind together in the same way
        common = jnp.minimum(*(rows_of(z * binds, rows) for rows in sides))
        left = left.at[np.concatenate(sides)].add(-jnp.tile(common, 2))
    released = binds & (left <= _USED_UP * z)
    slack, z = jnp.where(released, 1, outcome.slack), jnp.where(released, _USED_UP * z, left)
    outcome = outcome._replace(slack=slack, gradient=outcome.gradient + change.point)
    return PrimalDual(x, prices + change.prices, z), outcome


def _callers_jacobian(problem: Problem, x: Array) -> tuple[np.ndarray, np.ndarray, Array]:
    """The row, column and value of each derivative of a caller's constraints. Limits follow the balances."""
    groups = tuple(group for group in problem.groups if in_callers_units(problem.layout, group))
    first, wirings = first_derivatives(replace(problem, groups=groups), x), [group.wiring for group in groups]
    balances = len(problem.balanced)
    entries = jacobian_triplets(wirings, keys_of(first.balances), keys_of(first.limits), balances)
    stated = np.concatenate(callers_rows(problem.layout, groups, balances, len(problem.present)))
    source, row, column, sign = entries.where(stated[entries.row])
    values = jnp.concatenate([jnp.zeros(0), *values_of(first.balances), *values_of(first.limits)])
    return row, column, sign * values[source]


def _of_forcing_rows(problem: Problem, iterate: PrimalDual, binds: Bool[Array, "inequality"]) -> PrimalDual:
    """The changes of the Lagrangian's gradient by fixed variables, and of the multipliers.

    A row is forcing if each of its free variables is on the bound that the row presses it against. The row's
    multiplier and those of the bounds then fall together, until the first of them is used up.
    """
    (x, prices, z), layout, none = iterate, problem.layout, len(problem.present)
    row, column, slope = _callers_jacobian(problem, x)
    direction = jnp.concatenate([jnp.sign(prices) * problem.balanced, binds])
    press, rows = direction[row] * slope, len(direction)
    moves = problem.free[column] & (press != 0)

    lower, upper = np.full((2, len(x)), none)  # each variable's bounds among the inequalities
    lower[layout.lower], upper[layout.upper] = np.split(np.arange(len(problem.bounds)), [len(layout.lower)])
    bound, held = jnp.where(press > 0, lower[column], upper[column]), jnp.append(z * binds, 0)

    def most_fall(held: Array) -> Array:
        most = jax.ops.segment_min(jnp.where(moves, held[bound] / jnp.abs(press), jnp.inf), row, rows)
        return jnp.minimum(
            jnp.where(jnp.isfinite(most), most, 0), jnp.append(jnp.full_like(prices, jnp.inf), z)
        )

    # Forcing rows that press on one bound share its multiplier.
    sharing = jax.ops.segment_sum(1.0 * (moves & (most_fall(held)[row] > 0)), bound, none + 1)
    fall = most_fall(held / jnp.maximum(sharing, 1))
    relieved = jnp.where(fall[row] > 0, fall[row] * press, 0)
    of_bounds = jax.ops.segment_sum(moves * jnp.abs(relieved), bound, none + 1)[:none]
    of_prices, of_limits = jnp.split(fall * direction, [len(prices)])
    gradient = jax.ops.segment_sum(~moves * relieved, column, len(x))
    return PrimalDual(-gradient, -of_prices, -of_limits - of_bounds)
