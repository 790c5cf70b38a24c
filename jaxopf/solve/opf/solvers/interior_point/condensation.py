"""The symbolic factorization that condenses the Newton system onto a graph of 4x4 blocks.

The unknowns are the variables x, and then the multipliers y of the equalities. Each bus is a node of the
graph, which holds its angle, its magnitude and its two prices. Each other equality is a node that holds only
its multiplier, and is padded to four. So is a variable that many elements share. All other variables belong
to a single element, and are eliminated first by Gaussian elimination. That is done in levels. The variables
of one level share no matrix entry with each other, so they can all be eliminated at once. The rows of links
are no nodes: see `border.py`.

The matrix is never stored whole. Each entry is a sum over several arrays of values: the first array holds the
original entries, and each level appends an array with its Schur-complement updates. The plan lists those
sums.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxopf.errors import InputError
from jaxopf.grid import REFERENCE, Topology
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.opf.nlp.group import GroupIndex
from jaxopf.solve.opf.nlp.sparsity import Nonzeros, Triplets, count_values, triplets
from jaxopf.solve.opf.nlp.variables import VariableIndex
from jaxopf.solve.opf.solvers.interior_point.border import BorderPlan, Index, plan_border
from jaxopf.sparse.ordering import Pattern, symbolic_factorization

# A diagonal entry can be so large that a fixed regularization is rounded away. An equation that is stated
# twice, or a phase shifter on a radial line, then has a zero pivot. So the entry also grows by this share of
# itself, which is 45 times the rounding error.
_RELATIVE_REG = 1e-14
# Equations and totals may add at most this many updates, of a block or of an entry, to a factorization.
# Planning and compiling take about 150 bytes of memory for each.
MAX_UPDATES = 50_000_000


class SumMap(NamedTuple):
    """How one array of values adds to matrix entries: `entries[target] += sign * values[source]`."""

    source: Index
    target: Index
    sign: Float[np.ndarray, "entry 1"]


class EliminationLevel(NamedTuple):
    """Variables that are eliminated together.

    Attributes:
        pivots: Their rows in x.
        sums: One map for each array of values so far. Its targets are the pivots' diagonal entries, followed
            by the off-diagonal entries of their columns.
        column, row: For each off-diagonal entry, the number of its pivot, and the position of its row.
        left, right: All pairs of off-diagonal entries in the same column. Each pair gives one update.
    """

    pivots: Index
    sums: list[SumMap]
    column: Index
    row: Index
    left: Index
    right: Index


class CondensationPlan(NamedTuple):
    """The levels to eliminate, and the matrix of blocks that remains.

    The unknowns are reordered: first come the nodes, four positions each, then the rows of any links, and
    then the levels from last to first.

    Attributes:
        pattern: The elimination order and the sparsity of the blocks.
        sums: One map for each array of values. Its targets are the entries of the stored blocks.
        unknown, position: The unknown at each position, and the position of each unknown.
        border, border_sums: For linked copies, the plan of their border, and the maps to its nonzeros.
    """

    levels: list[EliminationLevel]
    pattern: Pattern
    sums: list[SumMap]
    unknown: Index
    position: Index
    border: BorderPlan | None
    border_sums: list[SumMap]


@lru_cache(maxsize=16)
def plan_condensation(
    topology: Topology,
    index: VariableIndex,
    groups: tuple[GroupIndex, ...],
    hessian: Nonzeros,
    jacobian: Nonzeros,
    n_equalities: int,
    n_link_rows: int,
    has_user_terms: bool,
) -> CondensationPlan:
    """Return the plan for a Newton system with these nonzeros in its Hessian and its equalities' Jacobian.

    The last `n_link_rows` equalities are those that a copy receives and passes on.

    The first array of values must hold, in order, the Hessian's entries, the Jacobian's, the magnitude of the
    diagonal for each unknown, and one huge number for the diagonal of the positions that only pad a node.
    """
    n_variables, n_bus = index.rows[-1].stop, len(topology.bus_id)
    n_unknowns, n_hessian = n_variables + n_equalities, count_values(groups, hessian)
    link_rows = np.arange(n_unknowns - n_link_rows, n_unknowns)
    # The unknowns of each node. n_unknowns marks padding.
    shared = np.flatnonzero(index.role_mask("shared"))
    n_with_y = n_equalities - n_link_rows - n_bus
    nodes = np.full((n_with_y + len(shared), 4), n_unknowns)
    nodes[:n_bus, 0], nodes[:n_bus, 1] = index["va"], index["vm"]
    nodes[:n_bus, 2:] = n_variables + np.arange(2 * n_bus).reshape(2, -1).T
    nodes[n_bus:n_with_y, 2] = n_variables + np.arange(2 * n_bus, n_equalities - n_link_rows)
    nodes[n_with_y:, 0] = shared
    below = triplets(groups, jacobian, "equalities").shifted(source=n_hessian, row=n_variables)
    matrix = [Triplets.join([triplets(groups, hessian, "inputs"), below, below.transposed()])]

    waiting = [index[name] for name in index.names if name not in ("va", "vm", *index.with_role("shared"))]
    # pg and qg go last, so that whatever is condensed onto them is summed before their pivots are inverted.
    waiting.sort(key=lambda rows: rows in (index["pg"], index["qg"]))
    levels = []
    while waiting:
        chosen = _independent_blocks(waiting, Triplets.join(matrix), n_unknowns)
        waiting = [rows for rows in waiting if rows not in chosen]
        level, matrix = _eliminate_level(np.sort(np.concatenate(chosen)).astype(np.int32), matrix, n_unknowns)
        levels.append(level)

    unknown = np.concatenate(
        [nodes.ravel(), link_rows, *(level.pivots for level in reversed(levels))]
    ).astype(np.int32)
    position = np.zeros(n_unknowns + 1, np.int32)
    position[unknown] = np.arange(len(unknown))
    matrix = [part._replace(row=position[part.row], column=position[part.column]) for part in matrix]
    levels = [level._replace(row=position[level.row]) for level in levels]

    # The nodes' diagonal is positive for variables, and negative for multipliers.
    # A link's own diagonal is in the row that receives.
    signs = np.append(np.tile([1.0, 1.0, -1.0, -1.0], len(nodes)), np.full(n_link_rows // 2, -1.0))
    at = np.arange(len(signs))
    matrix[0] = Triplets.join(
        [matrix[0], (n_hessian + count_values(groups, jacobian) + unknown[at], at, at, signs)]
    )
    of_links = [part.where(part.row >= nodes.size) for part in matrix]
    matrix = [part.where(np.maximum(part.row, part.column) < nodes.size) for part in matrix]
    pattern = _node_pattern(topology, Triplets.join(matrix), len(nodes))
    if has_user_terms:
        matrix[0] = _enlarge_diagonal(matrix[0], signs > 0)
    sums = [_block_sum_map(_enlarge_diagonal(part, at >= 4 * n_bus), pattern) for part in matrix]
    border = _border(pattern, of_links, n_link_rows) if n_link_rows else (None, [])
    unknown = np.where(unknown == n_unknowns, 0, unknown)
    return CondensationPlan(levels, pattern, sums, unknown, position[:-1], *border)


def _border(pattern: Pattern, matrix: list[Triplets], n_rows: int) -> tuple[BorderPlan, list[SumMap]]:
    """Return the plan of the border [B, -L] with these entries, and the maps to the nonzeros of B and L."""
    first = 4 * len(pattern.level)
    n_coupling, keys = n_rows * first, []  # each entry's key is its flat index in B, or past B in L
    for _, row, column, _ in matrix:
        row = row.astype(np.int64) - first
        keys.append(
            np.where(column < first, row * first + column, n_coupling + row * n_rows + column - first)
        )
    entries = np.unique(np.concatenate(keys))
    sums = [
        _sum_map(
            part._replace(sign=np.where(key < n_coupling, 1, -1) * part.sign), np.searchsorted(entries, key)
        )
        for part, key in zip(matrix, keys, strict=True)
    ]
    row, position = np.divmod(entries[entries < n_coupling], first)
    return plan_border(pattern, n_rows, row, position, entries[entries >= n_coupling] - n_coupling), sums


def _independent_blocks(blocks: list[range], matrix: Triplets, size: int) -> list[range]:
    """Return the next level's blocks of variables: those that share no entry with an earlier block."""
    chosen, coupled = [], np.zeros(size, bool)
    for rows in blocks:
        if not coupled[rows.start : rows.stop].any():
            chosen.append(rows)
        coupled[matrix.row[(rows.start <= matrix.column) & (matrix.column < rows.stop)]] = True
    return chosen


def _eliminate_level(
    pivots: Index, matrix: list[Triplets], size: int
) -> tuple[EliminationLevel, list[Triplets]]:
    """Eliminate these variables symbolically. Return their level, and the Schur complement that remains.

    A matrix is a list of triplets, one for each array of values. The result has one more, for this level's
    updates.
    """
    pivot_number = np.full(size, -1)
    pivot_number[pivots] = np.arange(len(pivots))
    # Number the distinct off-diagonal entries of the pivots' columns, by column and then by row.
    columns = [part.where(pivot_number[part.column] >= 0) for part in matrix]
    keys = [pivot_number[part.column] * size + part.row for part in columns]
    entries = np.unique(np.concatenate([k[c.row != c.column] for k, c in zip(keys, columns, strict=True)]))
    sums = [
        _sum_map(
            part, np.where(part.row == part.column, key // size, len(pivots) + np.searchsorted(entries, key))
        )
        for key, part in zip(keys, columns, strict=True)
    ]
    # Pair each entry with itself and with each later entry of its column.
    column, row = np.divmod(entries, size)
    n_pairs = np.searchsorted(column, column, side="right") - np.arange(len(column))
    _require_few_updates(n_pairs.sum())
    left = np.repeat(np.arange(len(column)), n_pairs)
    right = left + np.arange(len(left)) - np.repeat(np.cumsum(n_pairs) - n_pairs, n_pairs)
    upper = Triplets.join([(np.arange(len(left)), row[left], row[right], -1.0)])
    updates = Triplets.join([upper, upper.where(left != right).transposed()])
    remaining = [
        part.where((pivot_number[part.row] < 0) & (pivot_number[part.column] < 0)) for part in matrix
    ]
    level = EliminationLevel(pivots, sums, *(a.astype(np.int32) for a in (column, row, left, right)))
    return level, [*remaining, updates]


def _node_pattern(topology: Topology, matrix: Triplets, n_nodes: int) -> Pattern:
    """Return the elimination order of the nodes. Raise if those beyond the buses would add too much fill."""
    n_bus = len(topology.bus_id)
    if n_nodes == n_bus:
        return bus_pattern(topology)
    go_last = np.pad(topology.bus_type == REFERENCE, (0, n_nodes - n_bus))
    a, b = np.divmod(np.unique(matrix.row // 4 * n_nodes + matrix.column // 4), n_nodes)
    # Ordering a dense graph is slow in itself, so a graph whose edges already show too much fill is refused
    # first.
    _require_few_updates(_count_updates(a[(a < n_bus) & (b >= n_bus)]))
    pattern = symbolic_factorization(n_nodes, a, b, go_last)
    _require_few_updates(_count_updates(pattern.column) - _count_updates(bus_pattern(topology).column))
    return pattern


def _count_updates(columns: np.ndarray) -> int:
    """Return how many blocks an elimination updates, given the column of each of its off-diagonal blocks."""
    degrees = np.bincount(columns)
    return int((degrees * (degrees + 1) // 2).sum())


def _require_few_updates(updates: int) -> None:
    if updates > MAX_UPDATES:
        raise InputError(
            f"The linear constraints and totals are too dense for the JAX solver: they add {updates:,} "
            f"updates to each factorization, and the limit is {MAX_UPDATES:,}. Use fewer rows, fewer entries "
            "in each, or ipopt_opf. If grid.linear is traced, first set it with grid.replace outside of jit, "
            "so that its zeros are known."
        )


def _enlarge_diagonal(part: Triplets, where: np.ndarray) -> Triplets:
    """Return the entries, with the diagonal at the positions of the mask enlarged by `_RELATIVE_REG`."""
    return part._replace(sign=part.sign * (1 + _RELATIVE_REG * ((part.row == part.column) & where[part.row])))


def _block_sum_map(part: Triplets, pattern: Pattern) -> SumMap:
    """Return the map from values to the flattened 4x4 blocks, of which only one triangle is stored."""
    slot = pattern.slot(part.row // 4, part.column // 4)
    stored = slot < pattern.slot_count(True) - 1
    return _sum_map(part.where(stored), (16 * slot + 4 * (part.row % 4) + part.column % 4)[stored])


def _sum_map(part: Triplets, target: np.ndarray) -> SumMap:
    """Return the map that adds each entry to its target, sorted so that memory is written in order."""
    order = np.argsort(target, kind="stable")
    return SumMap(part.source[order].astype(np.int32), target[order].astype(np.int32), part.sign[order, None])
