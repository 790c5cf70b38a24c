"""The plan by which a KKT matrix is condensed onto a graph of 4x4 blocks. It is host work, and made once.

The unknowns are the variables, then the balances' prices. A bus's node holds its angle, its magnitude and its
two prices. Each equation and each total has a node of its own, which holds its price. All other variables
belong to one element, so they are eliminated first, a level of unconnected families at a time.

The matrix is summed from several arrays of values: first its own entries, then each level's updates.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxopf.errors import InputError
from jaxopf.grid import REFERENCE
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.opf.group import Wiring
from jaxopf.solve.opf.problem import Layout
from jaxopf.solve.opf.triplets import Keys, Triplets, count_values, triplets
from jaxopf.sparse.ordering import Pattern, eliminate

Index = Int[np.ndarray, "entry"]

# Condensing can make an equation's diagonal so large that its fixed regularization is rounded away. An
# equation that is stated twice then has a zero pivot. This share of the diagonal, 45 roundings, survives.
_RELATIVE_REG = 1e-14
# The most updates of one block or entry that equations and totals may add to a factorization. Planning and
# compiling take about 150 bytes for each.
MAX_UPDATES = 50_000_000


class Sums(NamedTuple):
    """Row `target` gains `sign * values[source]`."""

    source: Index
    target: Index
    sign: Float[np.ndarray, "entry 1"]


class Level(NamedTuple):
    """Variables that are eliminated together.

    Attributes:
        pivots: Those variables.
        sums: From each array of values so far, their diagonal entries and then the entries of their columns.
        owner, row: For each entry of a column: its place among the pivots, and its row's position.
        left, right: The pairs of entries that share a column. Their products are the level's updates.
    """

    pivots: Index
    sums: list[Sums]
    owner: Index
    row: Index
    left: Index
    right: Index


class Plan(NamedTuple):
    """The levels, and the blocks that remain.

    Attributes:
        sums: From each array of values, the entries of the stored blocks.
        unknown: What is at each position: four to a node, then the levels from last to first.
        position: The position of each unknown.
    """

    levels: list[Level]
    pattern: Pattern
    sums: list[Sums]
    unknown: Index
    position: Index


@lru_cache(maxsize=16)
def make_plan(
    layout: Layout, wirings: tuple[Wiring, ...], hessian: Keys, jacobian: Keys, prices: int
) -> Plan:
    """The plan for values that are the Hessian's, the Jacobian's, the diagonal, and one that pins a spare."""
    variables, buses = layout.rows[-1].stop, len(layout.topology.bus_id)
    spare, first = variables + prices, count_values(wirings, hessian)
    nodes = np.full((prices - buses, 4), spare)
    nodes[:buses, 0], nodes[:buses, 1] = layout["va"], layout["vm"]
    nodes[:buses, 2:] = variables + np.arange(2 * buses).reshape(2, -1).T
    nodes[buses:, 2] = variables + np.arange(2 * buses, prices)

    slopes = triplets(wirings, jacobian, "balances").moved(source=first, row=variables)
    matrix = [Triplets.join([triplets(wirings, hessian, "inputs"), slopes, slopes.transposed()])]
    waiting = [rows for name, rows in zip(layout.names, layout.rows, strict=True) if name not in ("va", "vm")]
    # The network's variables go last, so that what is condensed onto them is summed before it is inverted.
    waiting.sort(key=lambda rows: rows in (layout["pg"], layout["qg"]))
    levels = []
    while waiting:
        chosen = _unconnected(waiting, Triplets.join(matrix), spare)
        waiting = [rows for rows in waiting if rows not in chosen]
        level, matrix = _eliminate(np.sort(np.concatenate(chosen)).astype(np.int32), matrix, spare)
        levels.append(level)

    unknown = np.concatenate([nodes.ravel(), *(level.pivots for level in reversed(levels))]).astype(np.int32)
    position = np.zeros(spare + 1, np.int32)
    position[unknown] = np.arange(len(unknown))
    matrix = [part._replace(row=position[part.row], column=position[part.column]) for part in matrix]
    place, diagonal = np.arange(nodes.size), first + count_values(wirings, jacobian) + nodes.ravel()
    signs = np.tile([1.0, 1.0, -1.0, -1.0], len(nodes))
    matrix[0] = Triplets.join([matrix[0], (diagonal, place, place, signs)])
    pattern = _pattern(layout, Triplets.join(matrix), len(nodes))
    levels = [level._replace(row=position[level.row]) for level in levels]
    sums = [_into_blocks(_regularized(part, buses), pattern) for part in matrix]
    return Plan(levels, pattern, sums, np.where(unknown == spare, 0, unknown), position[:spare])


def _unconnected(families: list[range], matrix: Triplets, size: int) -> list[range]:
    """The first family, and each later one that shares no entry with one that comes before it."""
    chosen, touched = [], np.zeros(size, bool)
    for rows in families:
        if not touched[rows.start : rows.stop].any():
            chosen.append(rows)
        touched[matrix.row[(rows.start <= matrix.column) & (matrix.column < rows.stop)]] = True
    return chosen


def _eliminate(pivots: Index, matrix: list[Triplets], size: int) -> tuple[Level, list[Triplets]]:
    """The level of these pivots, and the matrix that it leaves."""
    rank = np.full(size, -1)
    rank[pivots] = np.arange(len(pivots))
    columns = [part.where(rank[part.column] >= 0) for part in matrix]
    keys = [rank[part.column] * size + part.row for part in columns]
    entries = np.unique(np.concatenate([k[c.row != c.column] for k, c in zip(keys, columns, strict=True)]))
    sums = [
        _sums(
            part, np.where(part.row == part.column, key // size, len(pivots) + np.searchsorted(entries, key))
        )
        for key, part in zip(keys, columns, strict=True)
    ]

    owner, row = np.divmod(entries, size)
    count = np.searchsorted(owner, owner, side="right") - np.arange(len(owner))
    _require_affordable(count.sum())
    left = np.repeat(np.arange(len(owner)), count)
    right = left + np.arange(len(left)) - np.repeat(np.cumsum(count) - count, count)
    upper = Triplets.join([(np.arange(len(left)), row[left], row[right], -1.0)])
    updates = Triplets.join([upper, upper.where(left != right).transposed()])
    others = [part.where((rank[part.row] < 0) & (rank[part.column] < 0)) for part in matrix]
    return Level(pivots, sums, *(a.astype(np.int32) for a in (owner, row, left, right))), [*others, updates]


def _pattern(layout: Layout, matrix: Triplets, nodes: int) -> Pattern:
    topology, buses = layout.topology, len(layout.topology.bus_id)
    if nodes == buses:
        return bus_pattern(topology)
    last = np.pad(topology.bus_type == REFERENCE, (0, nodes - buses))
    a, b = np.divmod(np.unique(matrix.row // 4 * nodes + matrix.column // 4), nodes)
    # Ordering a dense graph is slow itself, so what its edges already show is refused before that.
    _require_affordable(_updates(np.bincount(a[(a < buses) & (b >= buses)])))
    pattern = eliminate(nodes, a, b, last)
    _require_affordable(
        _updates(np.bincount(pattern.column)) - _updates(np.bincount(bus_pattern(topology).column))
    )
    return pattern


def _updates(degrees: np.ndarray) -> int:
    """How many blocks are updated when nodes with so many neighbours are eliminated."""
    return int((degrees * (degrees + 1) // 2).sum())


def _require_affordable(updates: int) -> None:
    if updates > MAX_UPDATES:
        raise InputError(
            f"The linear constraints and totals are too dense for the JAX solver: they add {updates:,} "
            f"updates to each factorization, and the limit is {MAX_UPDATES:,}. Use fewer rows, fewer entries "
            "in each, or ipopt_opf. If grid.linear is traced, first set it with grid.replace outside of jit, "
            "so that its zeros are known."
        )


def _regularized(part: Triplets, buses: int) -> Triplets:
    """The entries, with those on the diagonal of an equation or a total slightly larger."""
    of_equation = (part.row == part.column) & (part.row >= 4 * buses)
    return part._replace(sign=part.sign * (1 + _RELATIVE_REG * of_equation))


def _into_blocks(part: Triplets, pattern: Pattern) -> Sums:
    slot = pattern.slot(part.row // 4, part.column // 4)
    stored = slot < pattern.slots(True) - 1
    return _sums(part.where(stored), (16 * slot + 4 * (part.row % 4) + part.column % 4)[stored])


def _sums(part: Triplets, target: np.ndarray) -> Sums:
    order = np.argsort(target, kind="stable")
    return Sums(part.source[order].astype(np.int32), target[order].astype(np.int32), part.sign[order, None])
