"""The LDL' factorization of a symmetric block-tridiagonal matrix with large dense blocks.

Each block is cut into square tiles, which are the nodes and edges of a sparse matrix for `lu.py`. They are
eliminated in order, so time and memory are linear in the number of blocks.
"""

from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.batching.rows import add_rows, take
from jaxopf.sparse.lu import LDL, factorize_symmetric
from jaxopf.sparse.ordering import Pattern

# The rows that a tile may have, all whole SIMD vectors. Small tiles are fastest, since they need the least
# padding and fit a CPU's registers.
_TILE_SIZES = 8, 16, 24, 32
# The plan grows with the cube of the tiles along one side of a block. Beyond this many, tiles grow instead.
_MAX_TILES = 20


class TridiagonalPlan(NamedTuple):
    """How the blocks are cut into tiles.

    Attributes:
        rows, size: The rows of a block, and the same when padded to whole tiles.
        pattern, source: The graph of the tiles, and for each of its slots which of the given tiles it holds.
    """

    tile: int
    rows: int
    size: int
    pattern: Pattern
    source: Int[np.ndarray, "slot"]

    def diagonal_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column of the entries of a diagonal block that `factorize` takes."""
        return self._entries(*np.tril_indices(self.size // self.tile))

    def lower_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for the block below it."""
        return self._entries(*np.indices((self.size // self.tile,) * 2).reshape(2, -1))

    def _entries(self, tile_row: np.ndarray, tile_column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.indices((self.tile, self.tile)).reshape(2, -1)
        return (self.tile * tile_row[:, None] + row).ravel(), (
            self.tile * tile_column[:, None] + column
        ).ravel()


@lru_cache(maxsize=16)
def plan_tridiagonal(n_blocks: int, rows: int) -> TridiagonalPlan:
    """Return the plan for `n_blocks` diagonal blocks with this many rows each."""
    tile = next((size for size in _TILE_SIZES if rows <= size * _MAX_TILES), _TILE_SIZES[-1])
    count = -(-rows // tile)  # the tiles along one side of a block
    n_nodes, triangle = n_blocks * count, count * (count + 1) // 2
    # A column of tiles reaches down to the end of the next block.
    column, offset = np.indices((n_nodes, 2 * count)).reshape(2, -1)
    row = column - column % count + offset
    row, column = (index[(column < row) & (row < n_nodes)] for index in (row, column))
    pattern = Pattern(np.arange(n_nodes), row, column)

    row, column = (np.concatenate([np.arange(n_nodes), index, [0]]) for index in (row, column))
    (row_block, i), (block, j) = np.divmod(row, count), np.divmod(column, count)
    within = np.where(row_block == block, i * (i + 1) // 2 + j, triangle + i * count + j)
    source = block * (triangle + count * count) + within
    return TridiagonalPlan(tile, rows, tile * count, pattern, source.astype(np.int32))


def factorize(plan: TridiagonalPlan, entries: Float[Array, "entry lane block"]) -> LDL:
    """Factorize a matrix in each lane. For each block, it is given `diagonal_entries` and `lower_entries`.

    The entries that only pad a block must be zero.
    """
    # The padding becomes part of the identity. In a native function this loop also makes XLA store the
    # entries. It would otherwise compute them one at a time, in the order of the tiles.
    row, column = plan.diagonal_entries()
    is_padding = jnp.asarray(np.arange(plan.size) >= plan.rows, float)
    entries = add_rows(entries, np.flatnonzero(row == column).astype(np.int32), is_padding[:, None, None])
    tiles = jnp.moveaxis(entries, -1, 0).reshape(-1, plan.tile, plan.tile, entries.shape[1])
    return factorize_symmetric(plan.pattern, take(tiles, plan.source))


def solve(
    plan: TridiagonalPlan, factors: LDL, b: Float[Array, "row lane block"]
) -> Float[Array, "row lane block"]:
    """Solve the system for a right-hand side without the padding rows."""
    rows, lanes = plan.rows, b.shape[1]
    padded = jnp.moveaxis(jnp.pad(b, ((0, plan.size - rows), (0, 0), (0, 0))), -1, 0)
    x = factors.solve(padded.reshape(-1, plan.tile, lanes)).reshape(padded.shape)
    return jnp.moveaxis(x, 0, -1)[:rows]
