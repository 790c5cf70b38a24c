"""The linear solve behind the derivatives of an OPF's solution, on a tile of lanes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxopf.batching.lanes import broadcast_lanes, lane_count, tree_where
from jaxopf.batching.xla import native
from jaxopf.solve.implicit import residual_excess
from jaxopf.solve.opf.nlp import derivatives
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.solvers.interior_point import kkt
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions

# A solve is finished once its residual is below this share of the right-hand side. A derivative is
# accepted at a far larger one, but where a soft limit's penalty dwarfs all else, it can then be 0.1% off.
_FINISHED = 1e-10
_MAX_REFINEMENTS = 20  # enough to get there, if each step at least halves a residual that began small
# The second try must have this share of the first one's residual to replace it. At a degenerate optimum both
# leave the same residual, and the first is nearer to the truth.
_BETTER = 0.1


class _Answer(NamedTuple):
    """An answer v, the 1-norm of K v - b, and whether that is small enough for a derivative."""

    v: PrimalDual
    error: Float[Array, "lane"]
    accurate: Bool[Array, "lane"]


class _Refinement(NamedTuple):
    """The steps so far, their answer, the norm of the first one's, and the lanes that need another."""

    steps: Array
    answer: _Answer
    first_norm: Float[Array, "lane"]
    running: Bool[Array, "lane"]


def solve_sensitivity(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual, options: InteriorPointOptions
) -> PrimalDual:
    """Solve K v = b for v, where K is the Jacobian of `kkt_residual` at a solution.

    It factorizes a regularized K, and iterative refinement then removes the effect of the regularization. A
    lane whose refinement diverges or stalls is solved once more, with stronger regularization.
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
    wanted = jax.tree.map(lambda unknown, b: jnp.where(unknown, b, 0), unknown, b)
    residual = jax.tree.map(jnp.negative, wanted)
    zero = broadcast_lanes(jax.tree.map(jnp.zeros_like, b), lanes := lane_count(iterate, b))
    no_answer = _Answer(zero, jnp.full(lanes, jnp.inf), jnp.zeros(lanes, bool))
    scales = kkt.multiplier_scales(problem, iterate.z, jnp.ones(1))
    usual, stronger = np.array(
        [options.sensitivity_regularization, options.sensitivity_fallback_regularization]
    )

    def one_norm(vector: PrimalDual) -> Array:
        return problem.sum(jax.tree.map(jnp.abs, vector))

    b_norm = one_norm(wanted)
    finished = _FINISHED * b_norm

    def is_unfinished(answer: _Answer) -> Array:
        return ~(answer.accurate & (answer.error <= finished)) & (finished != 0)

    def refined(system: kkt.FactorizedKkt) -> _Answer:
        """Take the least number of steps, and then go on in each lane for as long as its residual halves."""

        def step(last: _Refinement) -> _Refinement:
            v = kkt.refine(problem, system, slack_over_z, jnp.zeros(1), residual, last.answer.v)
            product = jax.tree.map(jnp.where, unknown, kkt.multiply(problem, system, slack_over_z, v), zero)
            norm, error = one_norm(v), one_norm(jax.tree.map(jnp.subtract, product, wanted))
            steps, first_norm = last.steps + 1, jnp.where(last.steps == 0, norm, last.first_norm)
            # At a degenerate optimum the answer grows too, but only by its first norm in each step.
            diverged = norm > 2 * steps * first_norm
            excess = residual_excess(error, b_norm, norm)
            answer = _Answer(v, error, ~diverged & jnp.isfinite(excess) & (excess <= 0))
            gains = (error > finished) & (2 * error < last.answer.error) & (steps < _MAX_REFINEMENTS)
            running = last.running & ((steps < options.sensitivity_refinements) | gains)
            return _Refinement(steps, tree_where(last.running, answer, last.answer), first_norm, running)

        start = _Refinement(jnp.array(0), no_answer, jnp.zeros(lanes), jnp.ones(lanes, bool))
        return lax.while_loop(lambda last: last.running.any(), step, start).answer

    def try_once(carry: tuple[Array, _Answer]) -> tuple[Array, _Answer]:
        tries, best = carry
        of_x, of_z, of_y = jnp.where(tries == 0, usual[:, None], stronger[:, None])
        new = refined(kkt.factorize(problem, first, hessian, slack_over_z + of_z / scales, of_x, of_y))
        is_better = ~best.accurate | (new.accurate & (new.error < _BETTER * best.error))
        return tries + 1, tree_where(is_unfinished(best) & is_better, new, best)

    _, best = lax.while_loop(
        lambda carry: (carry[0] < 2) & is_unfinished(carry[1]).any(), try_once, (jnp.array(0), no_answer)
    )
    return jax.tree.map(jnp.where, unknown, best.v, b)
