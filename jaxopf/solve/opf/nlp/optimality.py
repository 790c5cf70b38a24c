"""The Karush-Kuhn-Tucker (KKT) conditions of a Problem.

    grad f + J'y + C'z = 0     stationarity, where J and C are the Jacobians of h and g
    h = 0,  g <= 0             feasibility
    z * g = 0,  z >= 0         complementarity

`optimality_error` measures how far a point is from meeting them, which decides convergence. `kkt_residual`
states them as equations, from which `solve/implicit.py` gets the derivatives of a solution.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxopf.solve.opf.nlp.derivatives import ElementMatrix, FirstDerivatives
from jaxopf.solve.opf.nlp.index_maps import Scatter, concatenate_rows, scatter_sum, sum_arrays
from jaxopf.solve.opf.nlp.problem import (
    OpfOutcome,
    OptimalityError,
    PrimalDual,
    Problem,
    constraints,
    objective,
)

# A residual in a user's units must meet the tolerance both as scaled and in those units. The second test is
# at most this many times as strict as the first, or rounding alone would fail it in a unit such as grams.
_MAX_TIGHTENING = 100
# The dual residual is divided by the largest price. A bus whose generator has no room to move can have any
# price, which would let any point pass. So the divisor is capped at this many typical marginal costs, or at
# the largest entry of the objective's gradient if that is more, as with a high penalty.
_MAX_PRICE = 1e3


def _dot(a: PyTree, b: PyTree) -> Array:
    """Return the dot product of two pytrees, for one scenario."""
    return sum(jax.tree.leaves(jax.tree.map(lambda u, v: jnp.sum(u * v), a, b)))  # type: ignore[return-value]


def lagrangian(problem: Problem, iterate: PrimalDual) -> Array:
    """Return f + y'h + z'g, for one scenario or for all the copies of one problem."""
    return objective(problem, iterate.x).sum() + _dot((iterate.y, iterate.z), constraints(problem, iterate.x))


def kkt_residual(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> PrimalDual:
    """Return the residual of the KKT conditions of the solver's last barrier problem.

    It takes one scenario, or the copies of one problem as lanes.

    Complementarity becomes g + mu / z = 0, where mu is each inequality's final, tiny product of slack and
    multiplier. Differentiating these equations is Fiacco's sensitivity analysis (Math. Program. 10, 1976).

    The residual is the gradient of the scalar L + mu' log z, so that its Jacobian is symmetric. A fixed
    variable, or the multiplier of a constraint that does not exist, gets the trivial equation that holds it
    at its value.
    """
    problem = problem.following_binding_bounds(outcome.gradient)
    mu = jax.lax.stop_gradient(outcome.slack * iterate.z)
    unknown = problem.unknown
    fixed = PrimalDual(problem.initial, *jax.tree.map(jnp.zeros_like, (iterate.y, iterate.z)))

    def potential(iterate: PrimalDual) -> Array:
        used = jax.tree.map(jnp.where, unknown, iterate, fixed)
        logs = jnp.log(jnp.where(problem.inequality_on, iterate.z, 1))
        deviation = jax.tree.map(jnp.subtract, iterate, used)
        return lagrangian(problem, used) + _dot(mu, logs) + _dot(deviation, deviation) / 2

    return jax.grad(potential)(iterate)


def max_violation(problem: Problem, h: Array, g: Array) -> Float[Array, "lane"]:
    """Return the largest violation of h = 0 and g <= 0, in each lane."""
    return jnp.maximum(problem.max(jnp.abs(h)), problem.max(g))


def objective_size(problem: Problem, x: Array) -> Float[Array, "lane"]:
    """Return 1 + |f|, to which the duality gap is relative."""
    f = objective(problem, x)
    return 1 + jnp.abs(problem.sum(f) if problem.links else f)


def largest_price(problem: Problem, iterate: PrimalDual) -> Float[Array, "lane"]:
    """Return the largest |y|, and at least 1. The dual residual and the regularizations are relative to it.

    Two kinds of multiplier can be huge for no good reason, and do not count. One is that of a bus with a
    fixed angle, which outages may leave alone with a generator that has no room to move. The other is that of
    any equality besides the balances, in a problem that has constraints in a user's units, or links.
    """
    of_buses, others = jnp.split(jnp.abs(iterate.y), [2 * problem.n_bus])
    counted = jnp.where(jnp.concatenate([problem.block(problem.free, "va")] * 2), of_buses, 0)
    return jnp.maximum(1, problem.max(counted if problem.scaling or problem.links else [counted, others]))


def optimality_error(
    problem: Problem,
    iterate: PrimalDual,
    values: tuple[Array, Array],
    first: FirstDerivatives,
    gradient: Array,
) -> OptimalityError:
    """Return the three residuals that decide convergence, on a tile of lanes. Both solvers report these.

    The primal residual is the largest constraint violation. The dual residual is the largest entry of the
    Lagrangian's gradient, relative to the largest price (see `_MAX_PRICE`). The duality gap is
    z'|g| / (1 + |f|). All are those of the scaled problem, but rows in a user's units are weighted up so
    that the tolerance holds in those units too.

    Args:
        values: The constraints (h, g) at the iterate.
        first: The first derivatives of f, h and g there.
        gradient: The gradient of the Lagrangian there.
    """
    h, g = values
    gap = problem.sum(iterate.z * jnp.abs(g)) / objective_size(problem, iterate.x)
    stationarity = jnp.where(problem.free, jnp.abs(gradient), 0)
    if problem.scaling is not None:
        weights = _tightening_factors(problem, problem.scaling, iterate.x, first)
        stationarity, h, g = map(jnp.multiply, weights, (stationarity, h, g))
    max_price = jnp.maximum(_MAX_PRICE, problem.max(jnp.abs(first.objective)))
    dual = problem.max(stationarity) / jnp.minimum(largest_price(problem, iterate), max_price)
    return OptimalityError(max_violation(problem, h, g), dual, gap)


def _tightening_factors(
    problem: Problem, scaling: PrimalDual, x: Array, first: FirstDerivatives
) -> PrimalDual:
    """Return a factor of at least 1 for each scaled residual, so that `tol` holds in user units too."""
    norms = _jacobian_row_norms(problem, first, x.shape[1:])
    # A nonlinear constraint may be far flatter here than at the points where it was scaled. So the cap on the
    # tightening is relative to its present derivative.
    of_rows = (
        jnp.where(rows[:, None], 1 / jnp.minimum(1, jnp.maximum(factor, norm / _MAX_TIGHTENING)), 1)
        for rows, factor, norm in zip(problem.rows_in_user_units(), scaling[1:], norms, strict=True)
    )
    # A scaled variable that ends far above 1 was given too small a unit, so even a small gradient matters.
    of_variables = jnp.maximum(jnp.abs(x), jnp.clip(1 / scaling.x, 1, _MAX_TIGHTENING))
    return PrimalDual(jnp.where(problem.index.role_mask("user")[:, None], of_variables, 1), *of_rows)


def _jacobian_row_norms(
    problem: Problem, first: FirstDerivatives, lanes: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the 1-norm of each row of the two Jacobians, counting only the groups in a user's units."""

    def norms(matrix: ElementMatrix, n_rows: int, size: int) -> list[Array]:
        zero = jnp.zeros((size, *lanes))
        return [
            sum_arrays([zero, *(jnp.abs(a) for (i, _), a in matrix.items() if i == row)])
            for row in range(n_rows)
        ]

    scatters, of_g = [], [jnp.zeros((len(problem.bounds), 1))]
    for group, equalities, inequalities in zip(
        problem.groups, first.equalities, first.inequalities, strict=True
    ):
        index, counted = group.index, problem.has_user_units(group)
        of_g += norms(inequalities if counted else {}, len(index.inequalities), index.size)
        if counted:
            scatters.append(
                Scatter.of(index.equalities, norms(equalities, len(index.equalities), index.size))
            )
    return scatter_sum((problem.n_equalities, *lanes), scatters=scatters), concatenate_rows(of_g)
