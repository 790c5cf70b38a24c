"""Sparse block LU and LDL' factorizations of matrices that share a pattern, with one matrix in each lane.

Both are right-looking Gaussian elimination. Eliminating node k subtracts A_ik A_kk^-1 A_kj from the block
A_ij, for all remaining neighbours i and j of k. `plan.py` lists those operations.

The order of elimination is fixed in advance, so all lanes run the same program. The loops read their indices
from the plan's tables and are not unrolled, so compile time does not grow with the matrix. There is no
pivoting between blocks: a matrix that needs it gives non-finite values, in its own lane only.

No step reads other rows of the array that it writes, since XLA would first copy them. That is why the
factorization and the solves each pass values back and forth between separate arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxopf.batching.lanes import Tree, broadcast_lanes, lane_count, lane_sum
from jaxopf.batching.rows import add_rows, set_rows, take
from jaxopf.batching.xla import in_native_function, materialize
from jaxopf.sparse.blocks import (
    Blocks,
    Vectors,
    diagonalize,
    diagonalize_saddle,
    invert_2x2,
    matmul,
    matvec,
    transpose,
)
from jaxopf.sparse.ordering import Pattern
from jaxopf.sparse.plan import EliminationPlan, make_plan

# Launching one step on an accelerator is assumed to take as long as processing this many matrix entries.
_LAUNCH_COST = 2e6

Work = tuple[Vectors, Vectors]  # the work arrays of a solve: each step uses one to update the other
Step = Callable[..., Work]
ByNode = TypeVar("ByNode")
ByEdge = TypeVar("ByEdge")


@dataclass(frozen=True)
class LU:
    """The factorization A = (D + L) D^-1 (D + U), where D is block diagonal and holds the pivots.

    Attributes:
        blocks: The strictly lower and upper triangles L and U, in the slots of the pattern.
        inverse: The inverse of each node's pivot.
    """

    plan: EliminationPlan
    blocks: Float[Array, "slot 2 2 lane"]
    inverse: Float[Array, "node 2 2 lane"]

    def solve(self, b: Float[Array, "node 2 lane"], transposed: bool = False) -> Float[Array, "node 2 lane"]:
        """Solve A x = b, or A' x = b if `transposed`. A matrix with one lane serves every lane of b.

        The forward pass sets x_k = D_k^-1 b_k and subtracts L_ik x_k from each later b_i. The backward pass
        subtracts U_ki x_i from b_k, and then sets x_k = D_k^-1 b_k again. For A', the blocks are transposed
        and L and U change places.
        """
        orient = transpose if transposed else lambda block: block

        def apply_pivot(carry: Work, node: Array, _: Array) -> Work:
            b, x = carry
            return b, set_rows(x, node, matvec(orient(take(self.inverse, node)), take(b, node)))

        def subtract(carry: Work, slot: Array, target: Array, source: Array) -> Work:
            b, x = carry
            return add_rows(b, target, -matvec(orient(take(self.blocks, slot)), take(x, source))), x

        def forward(carry: Work, _: Array, column: Array, row: Array, lower: Array, upper: Array) -> Work:
            return subtract(carry, upper if transposed else lower, row, column)

        def backward(carry: Work, _: Array, column: Array, row: Array, lower: Array, upper: Array) -> Work:
            return subtract(carry, lower if transposed else upper, column, row)

        b = broadcast_lanes(b, lane_count(b, self.blocks))
        return _substitute(self.plan, b, (apply_pivot, forward, backward, apply_pivot), result_index=1)


@dataclass(frozen=True)
class LDL:
    """The factorization A = M diag(d) M' of a symmetric matrix, where M is block lower triangular.

    Attributes:
        t: For each node k, the matrix T_k that diagonalizes its pivot: T_k A_kk T_k' = diag(d_k). The
            diagonal block M_kk is the inverse of T_k.
        reciprocal: 1 / d.
        scaled: For each edge (i, k), the block S_ik = A_ik T_k', with A as it is when k is eliminated. The
            block M_ik is S_ik diag(1 / d_k).
    """

    plan: EliminationPlan
    t: Float[Array, "node 4 4 lane"]
    reciprocal: Float[Array, "node 4 lane"]
    scaled: Float[Array, "edge 4 4 lane"]

    def solve(self, b: Float[Array, "node 4 lane"]) -> Float[Array, "node 4 lane"]:
        """Solve A x = b. A matrix with one lane serves every lane of b.

        The array x starts as b. The forward pass sets y_k = T_k x_k / d_k and subtracts S_ik y_k from each
        later x_i. The backward pass subtracts S_ik' x_i / d_k from y_k, and then sets x_k = T_k' y_k.
        """

        def forward_pivot(carry: Work, node: Array, _: Array) -> Work:
            x, y = carry
            value = take(self.reciprocal, node) * matvec(take(self.t, node), take(x, node))
            return x, set_rows(y, node, value)

        def forward(carry: Work, edge: Array, column: Array, row: Array, *_: Array) -> Work:
            x, y = carry
            return add_rows(x, row, -matvec(take(self.scaled, edge), take(y, column))), y

        def backward(carry: Work, edge: Array, column: Array, row: Array, *_: Array) -> Work:
            x, y = carry
            product = matvec(transpose(take(self.scaled, edge)), take(x, row))
            return x, add_rows(y, column, -take(self.reciprocal, column) * product)

        def backward_pivot(carry: Work, node: Array, _: Array) -> Work:
            x, y = carry
            return set_rows(x, node, matvec(transpose(take(self.t, node)), take(y, node))), y

        b = broadcast_lanes(b, lane_count(b, self.t))
        return _substitute(self.plan, b, (forward_pivot, forward, backward, backward_pivot), result_index=0)

    def solve_flat(self, b: Float[Array, "row lane"]) -> Float[Array, "row lane"]:
        """Solve A x = b for a vector that is not cut into blocks."""
        return self.solve(b.reshape(-1, *self.t.shape[1:2], b.shape[-1])).reshape(b.shape)

    def positive_eigenvalues(self) -> Array:
        """Count the positive eigenvalues of A in each lane.

        By Sylvester's law of inertia, that is the number of positive entries of d.
        """
        return lane_sum((self.reciprocal[: len(self.t) - self.plan.spare] > 0) * 1.0)


def _substitute(plan: EliminationPlan, b: Array, steps: tuple[Step, ...], result_index: int) -> Array:
    """Run forward and then backward substitution, on two work arrays that start as b and as zero.

    The forward pass takes the stages in order: `forward_pivot` on the nodes of a stage, then `forward` on its
    edges. The backward pass takes them in reverse: `backward` on the edges, then `backward_pivot` on the
    nodes. `result_index` says which of the two work arrays ends up holding the solution.
    """
    forward_pivot, forward, backward, backward_pivot = steps

    def forward_stage(stage: Array, carry: Work) -> Work:
        return plan.edges.run(stage, forward, plan.nodes.run(stage, forward_pivot, carry))

    def backward_stage(done: Array, carry: Work) -> Work:
        stage = plan.stages - 1 - done
        return plan.nodes.run(stage, backward_pivot, plan.edges.run(stage, backward, carry))

    padded = jnp.pad(b, ((0, plan.spare), (0, 0), (0, 0)))
    carry = lax.fori_loop(0, plan.stages, forward_stage, (padded, jnp.zeros_like(padded)))
    return lax.fori_loop(0, plan.stages, backward_stage, carry)[result_index][: len(b)]


def factorize(pattern: Pattern, blocks: Float[Array, "slot 2 2 lane"], min_pivot: float = 0) -> LU:
    """Return the LU factors of matrices of 2x2 blocks, which are stored in `pattern.slot_count(False)` slots.

    A pivot that is singular to within `min_pivot` has that amount added to its diagonal. The factors are then
    those of a nearby matrix, so a solve needs iterative refinement. This is static pivoting, as in Li and
    Demmel's SuperLU_DIST (ACM Trans. Math. Software 29, 2003).
    """

    def scale(inverse: Blocks, lower: Blocks, upper: Blocks) -> tuple[Blocks, Blocks]:
        # The upper block is copied to the buffer, since an update must not read the array that it writes.
        return matmul(lower, inverse), upper

    def update(_: Blocks, left: tuple[Blocks, Blocks], right: tuple[Blocks, Blocks]) -> Blocks:
        return matmul(left[0], right[1])  # (A_ik A_kk^-1) A_kj

    plan, blocks, inverse, _ = _eliminate(
        pattern, blocks, False, partial(invert_2x2, min_pivot=min_pivot), scale, update
    )
    return LU(plan, blocks, inverse)


def factorize_saddle(pattern: Pattern, blocks: Float[Array, "slot 4 4 lane"]) -> LDL:
    """Return the LDL' factors of symmetric saddle-point (KKT) matrices of 4x4 blocks.

    Each diagonal block has the form [[H, J'], [J, -D]] that `diagonalize_saddle` expects. Only the lower
    triangle is stored, in `pattern.slot_count(True)` slots.
    """

    def pivot(block: Blocks) -> tuple[Blocks, Vectors]:
        t, d = diagonalize_saddle(block)
        return t, 1 / d

    def scale(pivots: tuple[Blocks, Vectors], lower: Blocks) -> Blocks:
        return matmul(lower, transpose(pivots[0]))

    def update(pivots: tuple[Blocks, Vectors], left: Blocks, right: Blocks) -> Blocks:
        return matmul(left * pivots[1][:, None], transpose(right))  # (A_ik T') diag(1 / d) (A_jk T')'

    plan, _, pivots, scaled = _eliminate(pattern, blocks, True, pivot, scale, update)
    return LDL(plan, *pivots, scaled)


def factorize_symmetric(pattern: Pattern, blocks: Float[Array, "slot k k lane"]) -> LDL:
    """Return the LDL' factors of symmetric matrices of large blocks, which must need no pivoting.

    The blocks are stored as for `factorize_saddle`. There may be only one lane, so the loops over a block's
    columns are those to vectorize. For that, each edge also keeps its block transposed.
    """

    def pivot(block: Blocks) -> tuple[Blocks, Vectors, Blocks]:
        t, d = diagonalize(block)
        return t, 1 / d, transpose(t)

    def scale(pivots: tuple[Blocks, Vectors, Blocks], lower: Blocks) -> tuple[Blocks, Blocks]:
        scaled = materialize(matmul(lower, pivots[2]))
        return scaled, transpose(scaled * pivots[1][:, None])

    def update(_: tuple[Blocks, ...], left: tuple[Blocks, Blocks], right: tuple[Blocks, Blocks]) -> Blocks:
        return matmul(left[0], right[1])

    plan, _, (t, reciprocal, _), (scaled, _) = _eliminate(pattern, blocks, True, pivot, scale, update)
    return LDL(plan, t, reciprocal, scaled)


def _eliminate(
    pattern: Pattern,
    blocks: Blocks,
    symmetric: bool,
    pivot: Callable[[Blocks], ByNode],
    scale: Callable[..., ByEdge],
    update: Callable[[ByNode, ByEdge, ByEdge], Blocks],
) -> tuple[EliminationPlan, Blocks, ByNode, ByEdge]:
    """Run the Gaussian elimination that LU and LDL' share. The three callbacks supply the arithmetic.

    Each stage factors its pivots, scales the blocks in their columns, and subtracts the products of those
    blocks from the rest of the matrix.

    Args:
        pivot: Factors a diagonal block.
        scale: Takes a factored pivot and an edge's lower block, and also its upper block unless the matrix is
            `symmetric`. It returns what `update` needs from that edge.
        update: Takes a factored pivot k and the results of `scale` for the edges (i, k) and (j, k). It
            returns the product to subtract from block (i, j).

    Returns:
        The plan, the updated blocks, the results of `pivot` by node, and the buffer of the results of
            `scale`.
    """
    plan = make_plan(pattern, symmetric, 0 if in_native_function() else _LAUNCH_COST / blocks[0].size)
    triangles = 1 if symmetric else 2

    def stage(k: Array, carry: tuple[Blocks, ByNode, ByEdge]) -> tuple[Blocks, ByNode, ByEdge]:
        blocks, by_node, by_edge = carry

        def node_step(by_node: ByNode, node: Array, slot: Array) -> ByNode:
            return _set_tree(by_node, node, pivot(take(blocks, slot)))

        def edge_step(by_edge: ByEdge, edge: Array, column: Array, _: Array, *slots: Array) -> ByEdge:
            edge_blocks = [take(blocks, slot) for slot in slots[:triangles]]
            return _set_tree(by_edge, edge, scale(_take_tree(by_node, column), *edge_blocks))

        def pair_step(blocks: Blocks, target: Array, column: Array, left: Array, right: Array) -> Blocks:
            product = update(
                _take_tree(by_node, column), _take_tree(by_edge, left), _take_tree(by_edge, right)
            )
            return add_rows(blocks, target, -product)

        by_node = plan.nodes.run(k, node_step, by_node)
        by_edge = plan.edges.run(k, edge_step, by_edge)
        return plan.pairs.run(k, pair_step, blocks), by_node, by_edge

    pivots = jax.eval_shape(pivot, blocks)
    by_node = _zero_rows(pivots, len(pattern.level) + plan.spare)
    by_edge = _zero_rows(jax.eval_shape(scale, pivots, *[blocks] * triangles), plan.buffer_rows)
    blocks, by_node, by_edge = lax.fori_loop(0, plan.stages, stage, (blocks, by_node, by_edge))
    return plan, blocks, by_node, by_edge


def _take_tree(tree: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda array: take(array, index), tree)


def _set_tree(tree: Tree, index: Array, values: Tree) -> Tree:
    return jax.tree.map(lambda array, new: set_rows(array, index, new), tree, values)


def _zero_rows(like: Tree, count: int) -> Tree:
    """Return zeros shaped like each array of `like`, but with `count` rows."""
    return jax.tree.map(lambda part: jnp.zeros((count, *part.shape[1:]), part.dtype), like)
