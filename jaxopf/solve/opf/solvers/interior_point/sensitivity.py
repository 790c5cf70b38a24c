"""The linear solve behind the derivatives of an OPF's solution, on a tile of lanes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxopf.batching.lanes import broadcast_lanes, lane_count, tree_where
from jaxopf.batching.xla import native
from jaxopf.solve.opf.nlp import derivatives
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.solvers.interior_point import kkt
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions

# The least regularization of a link, before `kkt.py` multiplies it as for any equation. The border has
# entries up to 1 / the variables' regularization, and this must outweigh their rounding errors.
_LINK_REGULARIZATION = 1e-10


class _Tries(NamedTuple):
    """The number of tries so far, each lane's answer, and the lanes in which every try has diverged."""

    number: Array
    answer: PrimalDual
    diverged: Bool[Array, "lane"]


def solve_sensitivity(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual, options: InteriorPointOptions
) -> PrimalDual:
    """Solve K v = b for v, where K is the Jacobian of `kkt_residual` at a solution.

    It factorizes a regularized K, and iterative refinement then removes the effect of the regularization. A
    lane whose refinement diverges is solved once more, with stronger regularization.
    """
    return (native(_solve) if problem.native else _solve)(problem, iterate, outcome, b, options)


def _solve(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual, options: InteriorPointOptions
) -> PrimalDual:
    iterate = broadcast_lanes(iterate, lane_count(problem, iterate))
    slack_over_z = jnp.where(problem.inequality_on, outcome.slack / iterate.z, 1)
    first = derivatives.first_derivatives(problem, iterate.x)
    hessian = derivatives.lagrangian_hessian(problem, iterate)
    # The rows of fixed variables and of constraints that do not exist are rows of the identity, so v = b
    # there.
    unknown = problem.unknown
    residual = jax.tree.map(lambda unknown, b: jnp.where(unknown, -b, 0), unknown, b)
    zero = broadcast_lanes(jax.tree.map(jnp.zeros_like, b), lanes := lane_count(iterate, b))
    scales, steps = kkt.multiplier_scales(problem, iterate.z, jnp.ones(1)), options.sensitivity_refinements
    usual, stronger = np.array(
        [options.sensitivity_regularization, options.sensitivity_fallback_regularization]
    )

    def one_norm(vector: PrimalDual) -> Array:
        return problem.sum(jax.tree.map(jnp.abs, vector))

    def try_once(last: _Tries) -> _Tries:
        of_x, of_z, of_y = jnp.where(last.number == 0, usual[:, None], stronger[:, None])
        if problem.links:
            of_links = problem.links.mask(problem.links.received)[:, None] * _LINK_REGULARIZATION
            of_y = jnp.maximum(of_y, of_links)
        system = kkt.factorize(problem, first, hessian, slack_over_z + of_z / scales, of_x, of_y)

        def refine(k: Array, carry: tuple[PrimalDual, Array]) -> tuple[PrimalDual, Array]:
            v = kkt.refine(problem, system, slack_over_z, jnp.zeros(1), residual, carry[0])
            return v, jnp.where(k == 0, one_norm(v), carry[1])

        v, first_norm = lax.fori_loop(0, steps, refine, (zero, jnp.zeros(lanes)))
        # At a degenerate optimum the answer grows too, but only by its first norm in each step.
        diverged = ~(one_norm(v) <= 2 * steps * first_norm) & (one_norm(residual) > 0)
        return _Tries(last.number + 1, tree_where(last.diverged, v, last.answer), last.diverged & diverged)

    start = _Tries(jnp.array(0), zero, jnp.ones(lanes, bool))
    v = lax.while_loop(lambda last: (last.number < 2) & last.diverged.any(), try_once, start).answer
    return jax.tree.map(jnp.where, unknown, v, b)
