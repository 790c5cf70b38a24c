"""When the interior-point method stops, on a tile of lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.solution import Status
from jaxopf.solve.opf import derivatives
from jaxopf.solve.opf.derivatives import Entries, FirstDerivatives
from jaxopf.solve.opf.indexing import add_up
from jaxopf.solve.opf.problem import OptimalityError, PrimalDual, Problem, constraints, objective
from jaxopf.solve.opf.residuals import largest_price, optimality_error, worst_violation
from jaxopf.solve.opf.scaling import callers_rows
from jaxopf.sparse.lanes import total

RUNNING = -1
_CERTIFICATES = 3  # in a row, since each holds for the linearized constraints only
_PATIENCE = 50  # iterations without progress towards feasibility; half as many if the multipliers object too
_NEAR = 1e-3  # p.u. of violation. A search that came this near may be stalling only at a saddle of the cost.
_PROGRESS = 0.9  # a violation below this share of the best so far counts as progress
_GAP_TIGHTENING = 10  # the gap must be this much below `tol`, since it is the cost's own relative error
# How far a certificate of infeasibility must reach. A bounded variable reaches to its further bound.
_ANGLE_REACH = 0.1  # radians, over which the linearized flows still hold
_UNBOUNDED_REACH = 10  # p.u., in place of a bound that is missing


class Residuals(NamedTuple):
    """The KKT conditions at an iterate.

    Attributes:
        gradient: The Lagrangian's, by every variable. `stationarity` is that with fixed variables left out.
        violation: The worst broken constraint of the scaled problem.
        price: The largest price, and at least 1: the size against which the gradient is measured.
        gap_allowed: The duality gap that counts as converged.
        error: What is compared with the tolerance.
        optimal: Whether the dual residual and the duality gap are within it.
    """

    balances: Float[Array, "balance lane"]
    limits: Float[Array, "inequality lane"]
    first: FirstDerivatives
    second: list[Entries]
    gradient: Float[Array, "variable lane"]
    stationarity: Float[Array, "variable lane"]
    violation: Float[Array, "lane"]
    price: Float[Array, "lane"]
    gap_allowed: Float[Array, "lane"]
    error: OptimalityError
    optimal: Bool[Array, "lane"]


class Progress(NamedTuple):
    """What the test for infeasibility remembers."""

    certificates: Int[Array, "lane"]
    best_violation: Float[Array, "lane"]
    stalled: Int[Array, "lane"]


def kkt_residuals(problem: Problem, iterate: PrimalDual, tol: Array) -> Residuals:
    """Evaluate the KKT conditions."""
    balances, limits = constraints(problem, iterate.point)
    first = derivatives.first_derivatives(problem, iterate.point)
    gradient = derivatives.lagrangian_gradient(problem, first, iterate)
    error = optimality_error(problem, iterate, (balances, limits), first, gradient)
    return Residuals(
        balances,
        limits,
        first,
        derivatives.second_derivatives(
            problem, iterate._replace(z=_curvature_weights(problem, iterate.z, limits))
        ),
        gradient,
        stationarity=jnp.where(problem.free, gradient, 0),
        violation=worst_violation(balances, limits),
        price=largest_price(problem, iterate),
        gap_allowed=tol / _GAP_TIGHTENING * (1 + jnp.abs(objective(problem, iterate.point))),
        error=error,
        optimal=(error.dual_residual <= tol) & (error.duality_gap <= tol / _GAP_TIGHTENING),
    )


def _curvature_weights(problem: Problem, z: Array, limits: Array) -> Array:
    """The multipliers by which the limits' curvature counts in a step.

    A caller's limit counts less while it is far from binding. If it is concave there, as a logarithm is near
    zero, its full curvature would call for so much regularization that every step is tiny.
    """
    stated = callers_rows(problem.layout, problem.groups, len(problem.balanced), len(z))[1][:, None]
    return jnp.where(stated & (z < -limits), z * z / -limits, z) if stated.any() else z


def _reach(problem: Problem, limits: Array) -> Array:
    """How far each variable may move."""
    shape, layout = (len(problem.free), 1), problem.layout
    distances = problem.sides(jnp.where(problem.present, jnp.abs(limits), _UNBOUNDED_REACH))
    down, up = (add_up(shape, [run]) for run in problem.bound_runs(*distances))
    least = np.where(layout.among("va"), _ANGLE_REACH, _UNBOUNDED_REACH)
    least[layout.upper.start : layout.upper.stop] = 0
    return jnp.maximum(jnp.maximum(down, up), least[:, None])


def termination_status(
    problem: Problem, iterate: PrimalDual, residuals: Residuals, progress: Progress, tol: Array
) -> tuple[Array, Progress]:
    """A `Status`, or RUNNING. The tests use the constraints themselves, not the method's slack variables."""
    solved = residuals.optimal & (residuals.error.primal_residual <= tol)

    # Farkas' lemma: the constraints weighted by their multipliers sum to `excess`, at most zero at a
    # feasible point. If no move within reach can take that much away, there is no such point nearby.
    excess = total(iterate.prices * residuals.balances) + total(iterate.z * residuals.limits)
    own = jnp.where(problem.free, residuals.first.objective, 0)
    room = total(jnp.abs(residuals.stationarity - own) * _reach(problem, residuals.limits))

    broken, improved = residuals.violation > tol, residuals.violation < _PROGRESS * progress.best_violation
    progress = Progress(
        certificates=jnp.where(broken & (excess > room), progress.certificates + 1, 0),
        best_violation=jnp.where(improved, residuals.violation, progress.best_violation),
        stalled=jnp.where(improved, 0, progress.stalled + 1 + (excess > 0)).astype(jnp.int32),
    )
    never_feasible = progress.best_violation > tol
    stuck = (progress.stalled >= _PATIENCE) & (progress.best_violation > _NEAR)
    infeasible = never_feasible & ((progress.certificates >= _CERTIFICATES) | stuck)
    # Sums carry a NaN along, where a vectorized maximum may drop it.
    failed = ~jnp.isfinite(excess + room + residuals.error.duality_gap + residuals.gap_allowed)
    status = jnp.select(
        [failed, solved, infeasible], [Status.FAILED, Status.SOLVED, Status.INFEASIBLE], RUNNING
    )
    return status.astype(jnp.int32), progress
