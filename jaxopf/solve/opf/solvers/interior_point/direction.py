"""The predictor-corrector step of the interior-point method, on a tile of lanes.

One factorization serves three solves, which differ in their target for each product of slack and multiplier.
The predictor aims at zero, and shows how far the barrier parameter can fall. The second solve aims at the new
barrier parameter, with Mehrotra's second-order correction. The third is Gondzio's corrector, which recentres
the products that would block a longer step. Each solve starts from the answer of the one before, so the last
two are also steps of iterative refinement.

Mehrotra, "On the implementation of a primal-dual interior point method", SIAM J. Optim. 2, 1992.
Gondzio, "Multiple centrality corrections in a primal-dual method for linear programming", Comput. Optim.
Appl. 6, 1996.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxopf.batching.lanes import tree_where
from jaxopf.solve.opf.nlp.index_maps import scatter_sum
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem
from jaxopf.solve.opf.solvers.interior_point import kkt
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions
from jaxopf.solve.opf.solvers.interior_point.termination import Evaluation

_PREDICTOR, _MEHROTRA, _GONDZIO = _SOLVES = range(3)
_NONZERO = 1e-300  # keeps a problem with no inequality from dividing by zero


class Step(NamedTuple):
    """A Newton direction, and how far it can be followed.

    Attributes:
        direction, slack: The changes of the iterate and of the slack variables in a full step.
        primal_length, dual_length: The shares of a full step that keep the slacks, and z, above zero.
        targets: The value at which the step aims each product of slack and multiplier.
        barrier: The barrier parameter from which those targets were made.
    """

    direction: PrimalDual
    slack: Float[Array, "inequality lane"]
    primal_length: Float[Array, "lane"]
    dual_length: Float[Array, "lane"]
    targets: Float[Array, "inequality lane"]
    barrier: Float[Array, "lane"]


def _regularization(
    problem: Problem, z: Array, here: Evaluation, correction: Array, mu: Array, options: InteriorPointOptions
) -> PrimalDual:
    """Return what to add to the diagonal of the Newton system, in the rows of x, y and z."""
    of_z = jnp.minimum(options.inequality_regularization + correction, options.max_inequality_regularization)
    if problem.strict_bounds.any():  # the proximal term would let a step pass these bounds by a little
        of_z = jnp.where(problem.strict_bounds, 0, of_z)
    shares = np.where(problem.index.mask("va"), options.angle_correction_share, 1)[:, None]
    damping = shares * (correction + options.feasibility_regularization * here.damped)
    of_x = (damping + options.primal_regularization) * here.price
    is_wide = 1.0 * (problem.vm_range > options.wide_vm_range)
    is_wide = scatter_sum((len(problem.free), 1), [(problem.index["vm"].start, is_wide)])
    of_x += options.wide_vm_regularization * mu * is_wide
    of_y = options.equality_regularization / here.price
    return PrimalDual(of_x, of_y, of_z / kkt.multiplier_scales(problem, z, here.price))


def find_step(
    problem: Problem,
    iterate: PrimalDual,
    slack: Array,
    here: Evaluation,
    correction: Array,
    options: InteriorPointOptions,
) -> tuple[Step, Array, Array]:
    """Return the step, whether the KKT matrix has the inertia of a minimum, and the present mean of s * z.

    `at` is the evaluation of the iterate, and `correction` is the present inertia correction.
    """
    count = jnp.maximum(problem.sum(problem.inequality_on * 1.0), 1)
    mu = problem.sum(slack * iterate.z) / count
    over_z, over_slack = jnp.where(problem.inequality_on, 1 / iterate.z, 0), 1 / slack
    regularization = _regularization(problem, iterate.z, here, correction, mu, options)
    slack_over_z = slack * over_z + regularization.z
    system = kkt.factorize(
        problem, here.first, here.hessian, slack_over_z, regularization.x, regularization.y
    )
    min_barrier = jnp.maximum(
        options.barrier_floor * here.gap_tolerance / count,
        jnp.minimum(options.max_centering * mu, options.barrier_per_correction * correction * here.price),
    )

    def products_after(step: Step, primal_length: Array, dual_length: Array) -> Array:
        """Return slack * z after a step of these lengths."""
        return (slack + primal_length * step.slack) * (iterate.z + dual_length * step.direction.z)

    # Each of the next three returns the targets and the barrier parameter of one solve, from the step before.
    def predictor(zero: Step) -> tuple[Array, Array]:
        return zero.targets, zero.barrier

    def mehrotra(step: Step) -> tuple[Array, Array]:
        after = problem.sum(products_after(step, step.primal_length, step.dual_length))
        ratio = after / jnp.maximum(mu * count, _NONZERO)
        barrier = jnp.maximum(
            mu * jnp.minimum(ratio**options.centering_power, options.max_centering), min_barrier
        )
        # The second-order term describes a full step, so it is damped where only a short one was possible.
        damping = jnp.minimum(step.primal_length, step.dual_length)
        return barrier - damping * step.slack * step.direction.z, barrier

    def gondzio(step: Step) -> tuple[Array, Array]:
        low, high = step.barrier / options.gondzio_band, step.barrier * options.gondzio_band
        longer = (
            jnp.minimum(1, options.gondzio_step_factor * length + options.gondzio_step_offset)
            for length in (step.primal_length, step.dual_length)
        )
        trial = products_after(step, *longer)
        return step.targets + jnp.maximum(jnp.clip(trial, low, high) - trial, -high), step.barrier

    def solve(k: Array, last: Step) -> Step:
        """Return the step of the k-th solve. Gondzio's corrector is discarded where it shortens the step."""
        targets, barrier = lax.switch(k, [predictor, mehrotra, gondzio], last)
        residual = PrimalDual(here.stationarity, here.h, here.g + targets * over_z)
        direction = kkt.refine(problem, system, slack_over_z, regularization.x, residual, last.direction)
        dslack = jnp.where(problem.inequality_on, (targets - slack * direction.z) * over_z - slack, 0)
        to_boundary = jnp.where(k == _PREDICTOR, 1, 1 - jnp.clip(mu, *options.boundary_gap))
        primal, dual = (
            to_boundary / jnp.maximum(to_boundary, problem.max(relative_fall))
            for relative_fall in (-dslack * over_slack, -direction.z * over_z)
        )
        long_enough = primal + dual >= options.gondzio_acceptance * (last.primal_length + last.dual_length)
        keep = (k < _GONDZIO) | long_enough
        # Multiplying by the mask is faster than `where` on whole arrays, which compiles to masked stores.
        direction, dslack = jax.tree.map(lambda a, b: keep * a + ~keep * b, (direction, dslack), last[:2])
        return Step(direction, dslack, *tree_where(keep, (primal, dual), last[2:4]), targets, barrier)

    zero = jax.tree.map(jnp.zeros_like, Step(iterate, slack, mu, mu, slack, mu))
    return lax.fori_loop(0, len(_SOLVES), solve, zero), system.right_inertia, mu
