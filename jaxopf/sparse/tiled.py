"""The LDL' factorization of a symmetric matrix of large dense blocks: block tridiagonal, or an arrow.

An arrow has its blocks D_k on the diagonal, and one more row and column of blocks that joins them all:

    [ D_1        I ]
    [      D_2   I ]
    [ I    I     0 ]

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


class TiledPlan(NamedTuple):
    """How the blocks are cut into tiles.

    Attributes:
        size: The rows of a block, when padded to whole tiles.
        rows: The same without the padding.
        pattern, source: The graph of the tiles, and for each of its slots which of the given tiles it holds.
        is_arrow: Whether the matrix is an arrow, and not block tridiagonal.
    """

    tile: int
    size: int
    rows: int
    pattern: Pattern
    source: Int[np.ndarray, "slot"]
    is_arrow: bool

    def diagonal_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and column of the entries of a diagonal block that `factorize` takes."""
        return self._entries(*np.tril_indices(self.size // self.tile))

    def lower_entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the same for the block below it, in a block-tridiagonal matrix."""
        return self._entries(*np.indices((self.size // self.tile,) * 2).reshape(2, -1))

    def _entries(self, tile_row: np.ndarray, tile_column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.indices((self.tile, self.tile)).reshape(2, -1)
        return (self.tile * tile_row[:, None] + row).ravel(), (
            self.tile * tile_column[:, None] + column
        ).ravel()


def _tiling(rows: int) -> tuple[int, int, int]:
    """Return the rows of a tile, the tiles along one side of a block, and those in its lower triangle."""
    tile = next((size for size in _TILE_SIZES if rows <= size * _MAX_TILES), _TILE_SIZES[-1])
    count = -(-rows // tile)
    return tile, count, count * (count + 1) // 2


def _tiles_by_slot(pattern: Pattern, count: int) -> tuple[np.ndarray, ...]:
    """Return, for each slot, the block row and its row of tiles, and then the same for the column."""
    nodes = np.arange(len(pattern.level))
    row, column = (np.concatenate([nodes, index, [0]]) for index in (pattern.row, pattern.column))
    return *np.divmod(row, count), *np.divmod(column, count)


@lru_cache(maxsize=16)
def plan_tridiagonal(n_blocks: int, rows: int) -> TiledPlan:
    """Return the plan for a block-tridiagonal matrix of `n_blocks` diagonal blocks with this many rows."""
    tile, count, triangle = _tiling(rows)
    n_nodes = n_blocks * count
    # A column of tiles reaches down to the end of the next block.
    column, offset = np.indices((n_nodes, 2 * count)).reshape(2, -1)
    row = column - column % count + offset
    row, column = (index[(column < row) & (row < n_nodes)] for index in (row, column))
    pattern = Pattern(np.arange(n_nodes), row, column)

    row_block, i, block, j = _tiles_by_slot(pattern, count)
    within = np.where(row_block == block, i * (i + 1) // 2 + j, triangle + i * count + j)
    source = block * (triangle + count * count) + within
    return TiledPlan(tile, tile * count, rows, pattern, source.astype(np.int32), is_arrow=False)


@lru_cache(maxsize=16)
def plan_arrow(n_blocks: int, rows: int, in_turn: bool) -> TiledPlan:
    """Return the plan for an arrow of `n_blocks` blocks D_k with this many rows.

    The blocks are eliminated `in_turn`, which suits a CPU's cache, or else all at once.
    """
    tile, count, triangle = _tiling(rows)
    corner = n_blocks * count  # the first node of the last row of blocks
    # A column of tiles reaches down to the end of its block. In the last row, the identity fills in upwards.
    column, offset = np.indices((corner + count, 2 * count)).reshape(2, -1)
    j, i, in_last_row = column % count, offset % count, offset >= count
    row = np.where(in_last_row, corner, column - j) + i
    exists = np.where(in_last_row, (i <= j) & (column < corner), i > j)
    nodes = np.arange(corner + count)
    level = nodes if in_turn else nodes % count + count * (nodes >= corner)
    pattern = Pattern(level, row[exists], column[exists])

    # `factorize` puts a tile of zeros and an identity after the tiles of each block.
    row_block, i, block, j = _tiles_by_slot(pattern, count)
    constant = triangle + ((i == j) & (block < n_blocks))
    source = np.where(row_block < n_blocks, block * (triangle + 2) + i * (i + 1) // 2 + j, constant)
    return TiledPlan(tile, tile * count, rows, pattern, source.astype(np.int32), is_arrow=True)


def factorize(plan: TiledPlan, entries: Float[Array, "entry lane block"]) -> LDL:
    """Factorize a matrix in each lane.

    For each block it is given the `diagonal_entries`, and then any `lower_entries`. The entries that only pad
    a block must be zero.
    """
    if plan.is_arrow:
        constants = np.stack([np.zeros((plan.tile,) * 2), np.eye(plan.tile)]).reshape(-1, 1, 1)
        entries = jnp.concatenate(
            [entries, jnp.broadcast_to(constants, (len(constants), *entries.shape[1:]))]
        )
    # The padding becomes part of the identity. In a native function this loop also makes XLA store the
    # entries. It would otherwise compute them one at a time, in the order of the tiles.
    row, column = plan.diagonal_entries()
    is_padding = jnp.asarray(np.arange(plan.size) >= plan.rows, float)
    entries = add_rows(entries, np.flatnonzero(row == column).astype(np.int32), is_padding[:, None, None])
    tiles = jnp.moveaxis(entries, -1, 0).reshape(-1, plan.tile, plan.tile, entries.shape[1])
    return factorize_symmetric(plan.pattern, take(tiles, plan.source))


def solve(plan: TiledPlan, factors: LDL, b: Float[Array, "row lane block"]) -> Float[Array, "row lane block"]:
    """Solve the system for a right-hand side without the padding rows.

    An arrow's last block is left out too. Its right-hand side is zero, so the other unknowns sum to zero.
    """
    rows, lanes, n_blocks = b.shape
    padded = jnp.moveaxis(jnp.pad(b, ((0, plan.size - rows), (0, 0), (0, int(plan.is_arrow)))), -1, 0)
    x = factors.solve(padded.reshape(-1, plan.tile, lanes)).reshape(padded.shape)
    return jnp.moveaxis(x[:n_blocks], 0, -1)[:rows]
