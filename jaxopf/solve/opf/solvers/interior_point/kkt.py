"""Factorize and solve the Newton system of the KKT conditions, on a tile of lanes.

    [ H + primal_reg   J'          C'            ] [ dx ]
    [ J                -dual_reg                 ] [ dy ] = -residual
    [ C                            -slack_over_z ] [ dz ]

H is the Hessian of the Lagrangian, J and C are the Jacobians of the equalities and the inequalities, and
`*_reg` are regularizations. The last block is diagonal, so dz is eliminated first, which adds C' (z / slack)
C to H. Next to go are the variables that belong to a single element, such as `pg`: see `condensation.py`.
What remains has a 4x4 block for each bus and each pair of joined buses, and goes to the sparse solver.
Linked copies are left with the rows of their links too, which `border.py` solves for.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.batching.lanes import broadcast_lanes, lane_sum
from jaxopf.batching.rows import add_products, take
from jaxopf.solve.opf.nlp import derivatives
from jaxopf.solve.opf.nlp.derivatives import ElementMatrix, FirstDerivatives
from jaxopf.solve.opf.nlp.index_maps import concatenate_rows, gather, scatter_sum
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem
from jaxopf.solve.opf.nlp.sparsity import nonzeros_of, values_of
from jaxopf.solve.opf.solvers.interior_point.border import BorderFactors, factorize_border, solve_with_border
from jaxopf.solve.opf.solvers.interior_point.condensation import (
    CondensationPlan,
    SumMap,
    plan_condensation,
)
from jaxopf.sparse.lu import LDL, factorize_saddle

# This diagonal entry makes an unknown's step zero, and leaves the matrix's sparsity pattern as it is.
_HUGE_PIVOT = 1e40
# An equality other than a power balance may be eliminated before its variables, as an inequality is. It then
# needs as much regularization as an inequality, which is this many times that of a balance.
_EQUATION_REG_FACTOR = 1e3


class LevelFactors(NamedTuple):
    """The factors of one `EliminationLevel`: 1 / each pivot, and its column divided by the pivot."""

    inverse_pivots: Float[Array, "pivot lane"]
    scaled_columns: Float[Array, "entry lane"]


class FactorizedKkt(NamedTuple):
    """The factors of the Newton system, with the derivatives that iterative refinement needs.

    Attributes:
        z_over_slack: As it was factorized, and zero for an inequality that does not exist.
        levels, block_factors: The factors of the variables that were condensed, and of the 4x4 blocks.
        border: Those of the links between copies, if there are any.
        right_inertia: Whether the matrix has the inertia of a minimum, so that its steps lead downhill.
    """

    first: FirstDerivatives
    hessian: list[ElementMatrix]
    z_over_slack: Float[Array, "inequality lane"]
    plan: CondensationPlan
    levels: list[LevelFactors]
    block_factors: LDL
    border: BorderFactors | None
    right_inertia: Bool[Array, "lane"]


def multiplier_scales(problem: Problem, z: Array, price: Array) -> Array:
    """Return the size by which each inequality's regularization is divided. For most it is `price`.

    For a bound of a variable that a term added, it is the bound's own multiplier if that is larger. The
    multiplier of a soft limit's excess is the penalty, which may be far above any price. Measured against the
    price, the regularization would stall that excess at a size that still costs something.
    """
    added = problem.on_bound_rows(~problem.index.role_mask("network"))
    return jnp.maximum(price, z * added) if added.any() else price


def _sum_entries(size: int, maps: Sequence[SumMap], values: Sequence[Array]) -> Array:
    """Return `size` matrix entries, each summed from the arrays of `values`, with one map for each array."""
    totals = jnp.zeros((size, values[0].shape[-1]))
    for (source, target, sign), array in zip(maps, values, strict=True):
        totals = add_products(totals, target, sign, array, source) if len(source) else totals
    return totals


def _eliminate_limits(
    problem: Problem, first: FirstDerivatives, hessian: list[ElementMatrix], z_over_slack: Array
) -> list[ElementMatrix]:
    """Eliminate dz for the terms' inequalities: return each group's upper triangle of H + C' (z / slack) C.

    The variables' bounds are rows of C too, but `factorize` adds those to the diagonal.
    """
    results = [dict(matrix) for matrix in hessian]
    for group, jacobian, result in zip(problem.groups, first.inequalities, results, strict=True):
        for (row, i), (other_row, j) in itertools.combinations_with_replacement(sorted(jacobian), 2):
            if row == other_row:
                product = (
                    group.index.inequalities[row].read(z_over_slack) * jacobian[row, i] * jacobian[row, j]
                )
                result[i, j] = result.get((i, j), 0) + product
    return results


def factorize(
    problem: Problem,
    first: FirstDerivatives,
    hessian: list[ElementMatrix],
    slack_over_z: Array,
    primal_reg: Array,
    dual_reg: Array,
) -> FactorizedKkt:
    """Condense and factorize the system at the top of this file."""
    z_over_slack = jnp.where(problem.inequality_on, 1 / slack_over_z, 0)
    reduced = _eliminate_limits(problem, first, hessian, z_over_slack)
    plan = plan_condensation(
        problem.topology,
        problem.index,
        tuple(group.index for group in problem.groups),
        nonzeros_of(reduced),
        nonzeros_of(first.equalities),
        problem.n_equalities,
        n_link_rows=2 * len(problem.links.received) if problem.links else 0,
        has_user_terms=problem.n_user_terms > 0,
    )
    of_bounds = scatter_sum((len(problem.free), 1), problem.bound_slices(*problem.split_bounds(z_over_slack)))
    x_diagonal = jnp.where(problem.free, of_bounds + primal_reg, _HUGE_PIVOT)
    factor = np.where(np.arange(problem.n_equalities) < 2 * problem.n_bus, 1, _EQUATION_REG_FACTOR)
    y_diagonal = jnp.where(problem.equality_on, factor[:, None] * dual_reg, _HUGE_PIVOT)
    padding = jnp.full((1, 1), _HUGE_PIVOT)
    values = [
        concatenate_rows([*values_of(reduced), *values_of(first.equalities), x_diagonal, y_diagonal, padding])
    ]

    levels = []
    for level in plan.levels:
        count = len(level.pivots)
        entries = _sum_entries(count + len(level.column), level.sums, values)
        # The diagonal is added last. Large entries that cancel in the sum would round its regularization
        # away.
        inverse = 1 / (entries[:count] + gather(x_diagonal, level.pivots))
        levels.append(LevelFactors(inverse, entries[count:] * gather(inverse, level.column)))
        values.append(gather(levels[-1].scaled_columns, level.left) * gather(entries[count:], level.right))

    blocks = _sum_entries(16 * plan.pattern.slot_count(True), plan.sums, values)
    factors = factorize_saddle(plan.pattern, blocks.reshape(-1, 4, 4, blocks.shape[-1]))
    # At a minimum the matrix has one positive eigenvalue for each variable. So the blocks need two for each
    # node, which holds two variables, and one more for each condensed variable whose pivot was negative.
    negative = lane_sum([(level.inverse_pivots < 0) * 1.0 for level in levels])
    missing, border = 2 * len(plan.pattern.level) + negative - factors.positive_eigenvalues(), None
    if problem.links and plan.border:
        # A copy may curve downwards along directions that its links forbid. Each such direction takes a
        # positive eigenvalue from the copy, and gives the links' system a negative one.
        entries = _sum_entries(len(plan.border.row) + len(plan.border.local), plan.border_sums, values)
        border = factorize_border(
            problem.links, plan.border, factors, entries, _EQUATION_REG_FACTOR * dual_reg
        )
        missing = problem.sum(missing) - border.negative
    return FactorizedKkt(first, hessian, z_over_slack, plan, levels, factors, border, missing == 0)


def _solve_without_z(problem: Problem, system: FactorizedKkt, b: Array) -> Array:
    """Return (dx, dy) as one vector, given the right-hand side b after dz has been eliminated."""
    plan, postponed = system.plan, []
    b = take(broadcast_lanes(b, max(b.shape[-1], len(system.right_inertia))), plan.unknown)
    # Forward substitution.
    for level, (inverse, scaled_columns) in zip(plan.levels, system.levels, strict=True):
        b, b_level = jnp.split(b, [len(b) - len(inverse)])
        b = add_products(b, level.row, scaled_columns, -b_level, level.column)
        postponed.append((level, scaled_columns, b_level * inverse))
    if problem.links and plan.border and system.border:
        v = solve_with_border(problem.links, plan.border, system.border, system.block_factors, b)
    else:
        v = system.block_factors.solve_flat(b)
    for level, scaled_columns, v_level in reversed(postponed):  # back substitution
        v = jnp.concatenate([v, -add_products(-v_level, level.column, scaled_columns, v, level.row)])
    return take(v, plan.position)


def multiply(problem: Problem, system: FactorizedKkt, slack_over_z: Array, v: PrimalDual) -> PrimalDual:
    """Return the matrix at the top of this file times v, with this `slack_over_z` and no regularization."""
    return PrimalDual(
        derivatives.constraint_vjp(problem, system.first, v.y, v.z, (system.hessian, v.x)),
        derivatives.equality_jvp(problem, system.first, v.x),
        derivatives.inequality_jvp(problem, system.first, v.x) - slack_over_z * v.z,
    )


def refine(
    problem: Problem,
    system: FactorizedKkt,
    slack_over_z: Array,
    primal_reg: Array,
    residual: PrimalDual,
    guess: PrimalDual,
) -> PrimalDual:
    """Improve a guess at (dx, dy, dz) by one step of iterative refinement. From zero, that is a plain solve.

    The system to solve has this `slack_over_z` and `primal_reg`, and no `dual_reg`. The factors may be those
    of a more strongly regularized one.
    """
    first, z_over_slack = system.first, system.z_over_slack
    # What the guess leaves unsolved in each row of blocks, with the last row folded into the first.
    b_z = slack_over_z * guess.z - residual.z - derivatives.inequality_jvp(problem, first, guess.x)
    folded_z = guess.z - z_over_slack * b_z
    product = derivatives.constraint_vjp(problem, first, guess.y, folded_z, (system.hessian, guess.x))
    error_x = residual.x + product + primal_reg * guess.x
    error_y = residual.y + derivatives.equality_jvp(problem, first, guess.x)
    change = _solve_without_z(problem, system, -concatenate_rows([error_x, error_y]))
    dx = jnp.where(problem.free, change[: len(error_x)], 0)
    dy = jnp.where(problem.equality_on, change[len(error_x) :], 0)
    dz = z_over_slack * (derivatives.inequality_jvp(problem, first, dx) - b_z)
    return jax.tree.map(jnp.add, guess, PrimalDual(dx, dy, dz))
