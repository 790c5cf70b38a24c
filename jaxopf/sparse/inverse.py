"""The dense matrix C' A^-1 C for a few sparse columns C, from the LDL' factors of a symmetric matrix A.

It is what eliminating A leaves in the corner of a bordered matrix: the Schur complement. With
A = M diag(d) M' it equals W' diag(1 / d) W, where M W = C. A column of W is nonzero only on the paths from
its nonzeros in C to the root of the elimination tree (Gilbert, SIAM J. Matrix Anal. Appl. 15, 1994). So the
work is far less than that of a whole solve for each column.

Columns whose paths overlap most are handled together, as a panel. A "piece" is one node's rows of one panel.
"""

import functools
import operator
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxopf.batching.rows import add_rows, segment_sum, set_rows, take
from jaxopf.batching.xla import in_native_function
from jaxopf.sparse.blocks import matmul
from jaxopf.sparse.lu import LDL
from jaxopf.sparse.ordering import Pattern
from jaxopf.sparse.plan import Operations, tabulate

_PANEL = 8  # columns. Wider panels share fewer of their paths, and narrower ones reuse less from the cache.
_BLOCK = 4  # the rows of a node


@dataclass(frozen=True, eq=False)
class ProjectionPlan:
    """The operations that compute C' A^-1 C, with a stage for each level of the elimination tree.

    Attributes:
        n_pieces, n_products: The numbers of pieces and of pairs of panels, each with a spare one.
        entries: Where each nonzero of C is among the flattened pieces.
        nodes, edges, pairs: The operations, for a CPU and then for an accelerator. Their operands are (piece,
            node), (target piece, edge, piece, node) and (product, left piece, right piece, node).
        position: Where each column is among those of all panels.
    """

    stages: int
    n_pieces: int
    n_products: int
    entries: Int[np.ndarray, "entry"]
    nodes: tuple[Operations, Operations]
    edges: tuple[Operations, Operations]
    pairs: tuple[Operations, Operations]
    position: Int[np.ndarray, "column"]

    def locate(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return where the entries (row, column) of C' A^-1 C are in the result of `project_inverse`."""
        at = self.position[row], self.position[column]
        (left, i), (right, j) = np.divmod(np.maximum(*at), _PANEL), np.divmod(np.minimum(*at), _PANEL)
        return ((_product(left, right) * _PANEL + i) * _PANEL + j).astype(np.int32)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Number the pairs of panels with left >= right."""
    return left * (left + 1) // 2 + right


def _paths_from_root(pattern: Pattern, nodes: np.ndarray) -> list[list[int]]:
    """Return the path in the elimination tree from the root down to each of the nodes."""
    parent = pattern.parents(of_roots=-1)
    paths = [[node] for node in nodes.tolist()]
    for path in paths:
        while parent[path[-1]] >= 0:
            path.append(int(parent[path[-1]]))
    return [path[::-1] for path in paths]


def plan_projection(pattern: Pattern, row: np.ndarray, column: np.ndarray) -> ProjectionPlan:
    """Return the plan for a C whose nonzeros are at (row, column). Each column must have at least one."""
    paths, first_entry = _paths_from_root(pattern, row // _BLOCK), np.unique(column, return_index=True)[1]
    # In the order of their paths, neighbouring columns are near each other in the tree.
    position = np.argsort(sorted(range(len(first_entry)), key=lambda k: paths[first_entry[k]]))
    n_panels, panel = -(-len(position) // _PANEL), position[column] // _PANEL
    reached = np.zeros((len(pattern.level), n_panels), bool)
    for path, own in zip(paths, panel, strict=True):
        reached[path, own] = True
    piece = np.cumsum(reached).reshape(reached.shape) - 1
    spare, spare_product = int(reached.sum()), n_panels * (n_panels + 1) // 2
    stages = int(pattern.level.max()) + 1

    def both(
        node: np.ndarray, operands: list[np.ndarray], spares: list[int]
    ) -> tuple[Operations, Operations]:
        on_cpu, padded = (
            tabulate(stages, padded, pattern.level[node], [*operands, node], [*spares, 0])
            for padded in (False, True)
        )
        return on_cpu, padded

    node, own = np.nonzero(reached)
    edge, edge_panel = np.nonzero(reached[pattern.column])
    source = pattern.column[edge]
    shared, left, right = np.nonzero(np.tril(reached[:, :, None] & reached[:, None]))
    return ProjectionPlan(
        stages,
        n_pieces=spare + 1,
        n_products=spare_product + 1,
        entries=((piece[row // _BLOCK, panel] * _BLOCK + row % _BLOCK) * _PANEL + position[column] % _PANEL),
        nodes=both(node, [piece[node, own]], [spare]),
        edges=both(
            source, [piece[pattern.row[edge], edge_panel], edge, piece[source, edge_panel]], [spare, 0, spare]
        ),
        pairs=both(
            shared,
            [_product(left, right), piece[shared, left], piece[shared, right]],
            [spare_product, spare, spare],
        ),
        position=position,
    )


def project_inverse(
    plan: ProjectionPlan, factors: LDL, values: Float[Array, "entry lane"]
) -> Float[Array, "product lane"]:
    """Return the entries of C' A^-1 C, for `plan.locate` to look up. `values` are the nonzeros of C."""
    lanes, schedule = factors.t.shape[-1], int(not in_native_function())
    values = jnp.broadcast_to(values, (len(values), lanes))
    shape = plan.n_pieces, _BLOCK, _PANEL, lanes
    columns = segment_sum(values, plan.entries.astype(np.int32), np.prod(shape[:-1])).reshape(shape)

    def stage(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Run the forward substitution of `LDL.solve` for one level, and add its part of the product."""
        columns, w, products = carry

        def over_d(piece: Array, node: Array) -> Array:
            return take(factors.reciprocal, node)[:, :, None] * take(w, piece)

        def node_step(w: Array, piece: Array, node: Array) -> Array:
            return set_rows(w, piece, matmul(take(factors.t, node), take(columns, piece)))

        def edge_step(columns: Array, target: Array, edge: Array, piece: Array, node: Array) -> Array:
            return add_rows(columns, target, -matmul(take(factors.scaled, edge), over_d(piece, node)))

        def pair_step(products: Array, target: Array, left: Array, right: Array, node: Array) -> Array:
            a, b = over_d(left, node), take(w, right)
            outer = (a[:, i, :, None] * b[:, i, None] for i in range(_BLOCK))
            return add_rows(products, target, functools.reduce(operator.add, outer))

        w = plan.nodes[schedule].run(k, node_step, w)
        columns = plan.edges[schedule].run(k, edge_step, columns)
        return columns, w, plan.pairs[schedule].run(k, pair_step, products)

    start = columns, jnp.zeros(shape), jnp.zeros((plan.n_products, _PANEL, _PANEL, lanes))
    return lax.fori_loop(0, plan.stages, stage, start)[2].reshape(-1, lanes)
