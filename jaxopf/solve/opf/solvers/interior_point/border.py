"""The border of the Newton system of linked copies: the rows of their links, and how they are solved for.

Once the variables of single elements are condensed, each copy is left with the sparse matrix N of its nodes,
and with the rows that it receives and passes on (see `nlp/links.py`):

    [ N   B' ]
    [ B  -L  ]

Eliminating N leaves the dense P = L + B N^-1 B'. Its blocks are named for the rows: r for received and p for
passed. The links of a copy are its r rows minus the p rows of its parent. Their multipliers solve a system
whose cost is linear in the copies, and the same however many links bind:

- For a chain it is block tridiagonal, with P_rr[t] + P_pp[t - 1] on its diagonal, and -P_pr[t] below.
- For a star it is an arrow, with P_pp of the first copy and P_rr of each other on its diagonal. Its last row
  says that the multipliers of the first copy's p rows and of all the links sum to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.batching.rows import add_products, take
from jaxopf.batching.xla import in_native_function
from jaxopf.errors import InputError
from jaxopf.solve.opf.nlp.links import Links
from jaxopf.sparse import tiled
from jaxopf.sparse.inverse import ProjectionPlan, plan_projection, project_inverse
from jaxopf.sparse.lu import LDL
from jaxopf.sparse.ordering import Pattern

Index = Int[np.ndarray, "entry"]
# The limit on the copies times the square of each one's links. Each unit of that takes about 70 bytes.
_MAX_ENTRIES = 200_000_000


class BorderPlan(NamedTuple):
    """The nonzeros of the border. Its values are those of B, then those of L, and then the numbers 0 and 1.

    Rows of B that are multiples of one unit vector share a column of C in C' N^-1 C. So do the two rows of a
    ramp, and the ramps of all generators at a bus.

    Attributes:
        row, position: For each nonzero of B, its row, and its position among the unknowns of the nodes.
        local: The nonzeros of L, each as row * rows + column, in order.
        projection, of_columns: The plan for C' N^-1 C, and which value each nonzero of C has.
        column, factor: Each row of B is this column of C, times this value.
    """

    row: Index
    position: Index
    local: Index
    projection: ProjectionPlan
    of_columns: Index
    column: Int[np.ndarray, "row"]
    factor: Int[np.ndarray, "row"]


class BorderFactors(NamedTuple):
    """The nonzeros of B, the factors of the links' system, and the number of its negative eigenvalues."""

    coupling: Float[Array, "entry lane"]
    factors: LDL
    negative: Float[Array, "lane"]


def plan_border(pattern: Pattern, n_rows: int, row: Index, position: Index, local: Index) -> BorderPlan:
    """Return the plan for a border of `n_rows` rows with these nonzeros: see `BorderPlan`."""
    zero, one = len(row) + len(local) + np.arange(2)
    entry, alone = np.arange(len(row)), np.bincount(row, minlength=n_rows)[row] == 1
    # The unit vectors come first among the columns. The root's is always one of them, so that C is not empty.
    root = 4 * np.argmax(pattern.level)
    units, longer_rows = np.unique(np.append(position[alone], root)), np.unique(row[~alone])
    column, factor = np.zeros(n_rows, int), np.full(n_rows, zero)
    column[row[alone]], factor[row[alone]] = np.searchsorted(units, position[alone]), entry[alone]
    column[longer_rows], factor[longer_rows] = len(units) + np.arange(len(longer_rows)), one
    projection = plan_projection(
        pattern, np.append(units, position[~alone]), np.append(np.arange(len(units)), column[row[~alone]])
    )
    of_columns = np.append(np.full(len(units), one), entry[~alone])
    return BorderPlan(
        row.astype(np.int32), position.astype(np.int32), local, projection, of_columns, column, factor
    )


def require_few_links(links: Links) -> None:
    """Raise if the border would not fit in memory."""
    if links.copies * len(links.received) ** 2 > _MAX_ENTRIES:
        copies, advice = (
            "periods",
            (
                "Give Ramp `at=` for the generators whose ramps can bind, use fewer periods, or use "
                "ipopt_multi_period_opf."
            ),
        )
        if links.is_star:
            copies, advice = (
                "states",
                "Solve once outside jit, which screens, and keep the contingencies that bind.",
            )
        raise InputError(
            f"{links.copies:,} {copies} with {len(links.received):,} links each are too many for the JAX "
            f"solver, whose memory grows with the square of the links. {advice}"
        )


def _tiles(links: Links, lanes: int) -> tiled.TiledPlan:
    shape = min(links.copies, lanes), len(links.received)
    return tiled.plan_arrow(*shape, in_native_function()) if links.is_star else tiled.plan_tridiagonal(*shape)


def factorize_border(
    links: Links, plan: BorderPlan, nodes: LDL, values: Float[Array, "entry lane"], regularization: Array
) -> BorderFactors:
    """Form and factorize the system of the links, given the factors of N and the nonzeros of B and L.

    L holds the `regularization` of the r rows. A star needs it in the p rows too, since it inverts P_pp.
    """
    count, lanes, zero = len(links.received), values.shape[-1], len(values)
    tiles = _tiles(links, lanes)
    values = jnp.concatenate([values, jnp.zeros((1, lanes)), jnp.ones((1, lanes))])
    projected = project_inverse(plan.projection, nodes, take(values, plan.of_columns))

    def of_p(entries: tuple[Index, Index], first_row: int, first_column: int) -> Array:
        """Return some entries of a block of P. Those that only pad it are zero."""
        is_real = np.maximum(*entries) < count
        i, j = (
            np.where(is_real, k + first, 0)
            for k, first in zip(entries, (first_row, first_column), strict=True)
        )
        key = i * 2 * count + j
        of_l = np.where(np.isin(key, plan.local), len(plan.row) + np.searchsorted(plan.local, key), zero)
        left, right, local = (
            take(values, np.where(is_real, index, zero).astype(np.int32))
            for index in (plan.factor[i], plan.factor[j], of_l)
        )
        return local + left * right * take(projected, plan.projection.locate(plan.column[i], plan.column[j]))

    diagonal = tiles.diagonal_entries()
    received, passed = of_p(diagonal, 0, 0), of_p(diagonal, count, count)
    if links.is_star:
        passed += np.equal(*diagonal)[:, None] * regularization
        entries = jnp.where(links.is_first(lanes), passed, received)
    else:
        entries = jnp.concatenate(
            [received + links.from_parent(passed), -of_p(tiles.lower_entries(), count, 0)]
        )
    factors = tiled.factorize(tiles, links.by_problem(entries))
    # An arrow's last block adds negative eigenvalues of its own, so it is not counted.
    negative = min(links.copies, lanes) * tiles.size - factors.positive_eigenvalues()
    return BorderFactors(values[: len(plan.row)], factors, jnp.repeat(negative, lanes // len(negative)))


def solve_with_border(
    links: Links, plan: BorderPlan, border: BorderFactors, nodes: LDL, b: Float[Array, "position lane"]
) -> Float[Array, "position lane"]:
    """Solve for the unknowns of the nodes, and then the multipliers of the received and passed rows."""
    b, b_border = jnp.split(b, [len(b) - 2 * len(links.received)])
    unlinked = nodes.solve_flat(b)
    residuals = links.residuals(add_products(-b_border, plan.row, border.coupling, unlinked, plan.position))
    receives = ~links.is_first(b.shape[-1]) if links.is_star else True
    y = tiled.solve(_tiles(links, b.shape[-1]), border.factors, links.by_problem(residuals * receives))
    y = links.row_multipliers(y.reshape(residuals.shape) * receives)
    return jnp.concatenate(
        [nodes.solve_flat(add_products(b, plan.position, border.coupling, -y, plan.row)), y]
    )
