"""The linear solve behind an OPF's derivatives, on a tile of lanes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxopf.solve.opf import derivatives
from jaxopf.solve.opf.interior_point import kkt
from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.sparse.lanes import lane_count, select, total, widen
from jaxopf.sparse.xla import native

# Enough to factorize at a degenerate optimum, and little enough for a few rounds of refinement to undo.
_REGS = 1e-9, 1e-9, 1e-12  # of the variables, the inequalities and the balances
_REFINEMENTS = 4
# Rounding can spoil a tiny pivot, and refinement then makes the answer grow. At a degenerate optimum it grows
# too, but only by its first size in each round. Beyond this factor, the solve is repeated more regularized.
_DIVERGED = 2 * _REFINEMENTS
_STRONGER_REGS = 1e-6, 1e-8, 1e-10


class _Attempt(NamedTuple):
    number: Array
    x: PrimalDual
    diverged: Bool[Array, "lane"]


def _size(vector: PrimalDual) -> Array:
    return total(jax.tree.map(jnp.abs, vector))


def solve_optimality(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual) -> PrimalDual:
    """Solve with the Jacobian of `optimality` at a solution, for implicit derivatives.

    A regularized matrix is factorized, and refinement then removes what the regularization changed.
    """
    iterate = widen(iterate, lane_count(problem, iterate))
    slack_over_z = jnp.where(problem.present, outcome.slack / iterate.z, 1)
    first, second = (
        derivatives.first_derivatives(problem, iterate.point),
        derivatives.second_derivatives(problem, iterate),
    )
    live = PrimalDual(problem.free, problem.balanced, problem.present)
    error = jax.tree.map(lambda live, b: jnp.where(live, -b, 0), live, b)
    zero = widen(jax.tree.map(jnp.zeros_like, b), lanes := lane_count(iterate, b))
    sizes = kkt.multiplier_sizes(problem, iterate.z, jnp.ones(1))

    def attempt(last: _Attempt) -> _Attempt:
        regs = jnp.where(last.number == 0, np.array(_REGS)[:, None], np.array(_STRONGER_REGS)[:, None])
        system = kkt.factorize(problem, first, second, slack_over_z + regs[1] / sizes, regs[0], regs[2])

        def refine(turn: Array, carry: tuple[PrimalDual, Array]) -> tuple[PrimalDual, Array]:
            x = kkt.refine(problem, system, slack_over_z, jnp.zeros(1), error, carry[0])
            return x, jnp.where(turn == 0, _size(x), carry[1])

        x, first_size = lax.fori_loop(0, _REFINEMENTS, refine, (zero, jnp.zeros(lanes)))
        diverged = ~(_size(x) <= _DIVERGED * first_size) & (_size(error) > 0)
        return _Attempt(last.number + 1, select(last.diverged, x, last.x), last.diverged & diverged)

    start = _Attempt(jnp.array(0), zero, jnp.ones(lanes, bool))
    x = lax.while_loop(lambda last: (last.number < 2) & last.diverged.any(), attempt, start).x
    return jax.tree.map(jnp.where, live, x, b)


def solve_natively(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual) -> PrimalDual:
    """The same as a native function. With a name of its own it is traced once, for both modes of autodiff."""
    return native(solve_optimality)(problem, iterate, outcome, b)
