"""Evaluate an iterate, and decide whether the interior-point method stops there, on a tile of lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.solution import Status
from jaxopf.solve.opf.nlp import derivatives
from jaxopf.solve.opf.nlp.derivatives import ElementMatrix, FirstDerivatives
from jaxopf.solve.opf.nlp.index_maps import scatter_sum
from jaxopf.solve.opf.nlp.optimality import largest_price, max_violation, objective_size, optimality_error
from jaxopf.solve.opf.nlp.problem import OptimalityError, PrimalDual, Problem, constraints
from jaxopf.solve.opf.solvers.interior_point.convexify import with_convex_losses
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, SolverSettings

RUNNING = -1  # the status of a lane that has not stopped
# The duality gap must be this many times below `tol`, since it is the relative error of the cost itself.
_GAP_TIGHTENING = 10


class Evaluation(NamedTuple):
    """The constraints, derivatives and residuals at an iterate. Both stopping and stepping use them.

    Attributes:
        h, g: The equalities and the inequalities.
        hessian: The Hessian of the Lagrangian, with less curvature from a user's limits that are far from
            binding. See `_hessian_multipliers`, and for a `costless` problem `convexify.py`.
        gradient: The gradient of the Lagrangian. `stationarity` is the same with zeros for fixed variables.
        violation: The largest constraint violation of the scaled problem.
        price: See `largest_price`.
        gap_tolerance: The value of z'|g| that counts as converged.
        error: The residuals that are compared with the tolerance.
        dual_converged: Whether the dual residual and the duality gap meet it. The point may still be
            infeasible.
        damped: Whether the step gets the `feasibility_regularization`.
    """

    h: Float[Array, "equality lane"]
    g: Float[Array, "inequality lane"]
    first: FirstDerivatives
    hessian: list[ElementMatrix]
    gradient: Float[Array, "variable lane"]
    stationarity: Float[Array, "variable lane"]
    violation: Float[Array, "lane"]
    price: Float[Array, "lane"]
    gap_tolerance: Float[Array, "lane"]
    error: OptimalityError
    dual_converged: Bool[Array, "lane"]
    damped: Bool[Array, "lane"]


class Progress(NamedTuple):
    """What the test for infeasibility remembers from one iteration to the next.

    Attributes:
        certificates: The iterations in a row whose multipliers proved the linearized problem infeasible.
        best_violation: The violation at the last iteration that made progress.
        stalled: The iterations since then. Some count twice: see `InteriorPointOptions.stall_iterations`.
    """

    certificates: Int[Array, "lane"]
    best_violation: Float[Array, "lane"]
    stalled: Int[Array, "lane"]


def evaluate_iterate(problem: Problem, iterate: PrimalDual, tol: Array) -> Evaluation:
    """Return the constraints, derivatives and residuals at an iterate, and test the dual ones against tol."""
    h, g = constraints(problem, iterate.x)
    first = derivatives.first_derivatives(problem, iterate.x)
    gradient = derivatives.lagrangian_gradient(problem, first, iterate)
    error = optimality_error(problem, iterate, (h, g), first, gradient)
    hessian = derivatives.lagrangian_hessian(
        problem, iterate._replace(z=_hessian_multipliers(problem, iterate.z, g))
    )
    gap_converged = error.duality_gap <= tol / _GAP_TIGHTENING
    dual_converged = gap_converged & (error.dual_residual <= tol)
    if problem.costless:  # The last steps get the exact Hessian, so that they converge as fast as Newton's.
        hessian = with_convex_losses(problem, hessian, ~gap_converged)
    return Evaluation(
        h,
        g,
        first,
        hessian,
        gradient,
        stationarity=jnp.where(problem.free, gradient, 0),
        violation=max_violation(problem, h, g),
        price=largest_price(problem, iterate),
        gap_tolerance=tol / _GAP_TIGHTENING * objective_size(problem, iterate.x),
        error=error,
        dual_converged=dual_converged,
        # Without a cost, most directions are nearly flat. Long steps along them spoil the dual residual.
        damped=gap_converged if problem.costless else dual_converged,
    )


def _hessian_multipliers(problem: Problem, z: Array, g: Array) -> Array:
    """Return the multipliers for the Hessian: z, but z * z / |g| for a user's limit where z < -g.

    Such a limit is far from binding. If it is concave there, as a logarithm is near zero, its full curvature
    would need so large an inertia correction that every step would be tiny.
    """
    is_user_limit = problem.rows_in_user_units()[1][:, None]
    return jnp.where(is_user_limit & (z < -g), z * z / -g, z) if is_user_limit.any() else z


def _certificate_radii(problem: Problem, g: Array, options: InteriorPointOptions) -> Array:
    """Return how far a proof of infeasibility must cover each variable: to its farther bound, if any."""
    shape, index = (len(problem.free), 1), problem.index
    distances = problem.split_bounds(jnp.where(problem.inequality_on, jnp.abs(g), options.certificate_radius))
    down, up = (scatter_sum(shape, [side]) for side in problem.bound_slices(*distances))
    unbounded = np.where(index.mask("va"), options.certificate_angle_radius, options.certificate_radius)
    unbounded[index.upper.start : index.upper.stop] = 0
    return jnp.maximum(jnp.maximum(down, up), unbounded[:, None])


def termination_status(
    problem: Problem, iterate: PrimalDual, here: Evaluation, progress: Progress, settings: SolverSettings
) -> tuple[Array, Progress]:
    """Return each lane's `Status`, or RUNNING, and its updated progress.

    A lane is INFEASIBLE if it has never been feasible, and either its multipliers prove that or it has
    stalled. It has FAILED if it holds a NaN. The tests use the constraints themselves, not the slack
    variables.
    """
    tol, options = settings.tol, settings.options
    solved = here.dual_converged & (here.error.primal_residual <= tol)
    # Farkas' lemma: y'h + z'g is at most zero at any feasible point. If it is larger here than any move
    # within the radii could take away, to first order, then no feasible point is nearby.
    weighted_violation = problem.sum(iterate.y * here.h) + problem.sum(iterate.z * here.g)
    of_constraints = here.stationarity - jnp.where(problem.free, here.first.objective, 0)  # J'y + C'z
    removable = problem.sum(jnp.abs(of_constraints) * _certificate_radii(problem, here.g, options))
    violated = here.violation > tol
    improved = here.violation < options.stall_progress * progress.best_violation
    progress = Progress(
        certificates=jnp.where(violated & (weighted_violation > removable), progress.certificates + 1, 0),
        best_violation=jnp.where(improved, here.violation, progress.best_violation),
        stalled=jnp.where(improved, 0, progress.stalled + 1 + (weighted_violation > 0)).astype(jnp.int32),
    )
    never_feasible = progress.best_violation > tol
    stuck = (progress.stalled >= options.stall_iterations) & (
        progress.best_violation > options.stall_violation
    )
    infeasible = never_feasible & ((progress.certificates >= options.infeasibility_certificates) | stuck)
    # These are all sums, which carry a NaN along. A vectorized maximum might drop it.
    failed = ~jnp.isfinite(weighted_violation + removable + here.error.duality_gap + here.gap_tolerance)
    status = jnp.select(
        [failed, solved, infeasible], [Status.FAILED, Status.SOLVED, Status.INFEASIBLE], RUNNING
    )
    return status.astype(jnp.int32), progress
