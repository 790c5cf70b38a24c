"""The block operations of an elimination, listed as tables of indices for a JAX loop to run.

Eliminating a node takes three kinds of operation: one on the node (factor its pivot), one for each edge in
its column (scale that block), and one for each pair of those edges (update a later block).

The nodes of one level of the elimination tree are independent, so they can be eliminated together. This is
level scheduling (Anderson and Saad, Int. J. High Speed Computing 1, 1989). Each level is cut into "stages",
which run in turn. A "step" is a set of operations of one kind and one stage that run as one array operation.

On a CPU, a step is a single operation. On an accelerator, it is all of a stage's operations of that kind,
padded to the same width in every stage. The loops then have fixed lengths, so the accelerator never waits for
the host to decide whether to go on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxopf.batching.rows import window
from jaxopf.sparse.ordering import Pattern

# The most nodes in a stage on a CPU. With so few, the stage's intermediate results stay in the cache.
_STAGE_NODES = 8
# The candidates for the number of operations in a stage on an accelerator.
_STAGE_SIZES = tuple(2**k for k in range(3, 20))

Carry = TypeVar("Carry")


@dataclass(frozen=True, eq=False)
class Operations:
    """All the operations of one kind, in the order in which they run.

    Attributes:
        operands: The row indices that each step reads and writes, for each of its `width` operations.
        first: Stage k consists of the steps from first[k] up to, but not including, first[k + 1]. If this is
            None, as on an accelerator, stage k is the single step k.
    """

    operands: Int[np.ndarray, "step operand width"]
    first: Int[np.ndarray, "stage+1"] | None

    def run(self, stage: Array, body: Callable[..., Carry], carry: Carry) -> Carry:
        """Apply `carry = body(carry, *operands)` for each step of one stage, and return the last carry."""
        if self.first is None:
            return body(carry, *window(self.operands, stage)[0])
        start, stop = window(self.first, stage, 2)
        return lax.fori_loop(start, stop, lambda k, carry: body(carry, *window(self.operands, k)[0]), carry)


@dataclass(frozen=True, eq=False)
class EliminationPlan:
    """The operations of a factorization, stage by stage. Triangular solves use the same tables.

    The scaled blocks of the edges go into a buffer. For a symmetric matrix the solves need them, so each edge
    has its own row of that buffer. Otherwise each stage reuses the rows of the stage before.

    Attributes:
        stages: The number of stages.
        nodes: The operands are the node and its diagonal slot.
        edges: The operands are the edge's buffer row, column, row, lower slot and upper slot.
        pairs: The operands are the slot to update, the column, and the buffer rows of the two edges.
        buffer_rows: The length of the buffer, with one spare row at its end.
        spare: 1 if the steps are padded, else 0. A padding operation reads and writes a spare last row of
            each array, so arrays that have a row for each node need this many more.
    """

    stages: int
    nodes: Operations
    edges: Operations
    pairs: Operations
    buffer_rows: int
    spare: int


@lru_cache(maxsize=32)
def make_plan(pattern: Pattern, symmetric: bool, overhead: float) -> EliminationPlan:
    """List the operations that factorize a matrix of this pattern.

    Args:
        symmetric: Whether only the lower triangle is stored and updated.
        overhead: The cost of launching a step, as a number of block operations. Zero gives the plan for a
            CPU, with one operation in each step and stages that fit the cache. A positive value gives the
            padded plan for an accelerator.
    """
    size, row, column = len(pattern.level), pattern.row, pattern.column
    padded = overhead > 0
    if padded:
        stage = _accelerator_stages(pattern, symmetric, overhead)
    else:
        stage = _stages(pattern.level, _rank(pattern.level) // _STAGE_NODES)
    node, edge, stages = np.arange(size), np.arange(len(row)), int(stage.max()) + 1
    buffer = edge if symmetric else _rank(stage[column])
    spare_slot, spare_buffer = pattern.slot_count(symmetric) - 1, int(buffer.max(initial=-1)) + 1
    lower = size + edge
    upper = lower if symmetric else lower + len(edge)
    left, right = pattern.pairs()
    target = pattern.slot(row[left], row[right])
    if symmetric:  # the upper blocks are not stored, so they need no update
        keep = target < spare_slot
        left, right, target = left[keep], right[keep], target[keep]

    table = partial(tabulate, stages, padded)
    nodes = table(stage, [node, node], [size, spare_slot])
    edges = table(
        stage[column], [buffer, column, row, lower, upper], [spare_buffer, size, size, spare_slot, spare_slot]
    )
    pairs = table(
        stage[column[left]],
        [target, column[left], buffer[left], buffer[right]],
        [spare_slot, size, spare_buffer, spare_buffer],
    )
    return EliminationPlan(stages, nodes, edges, pairs, buffer_rows=spare_buffer + 1, spare=int(padded))


def _rank(group: np.ndarray) -> np.ndarray:
    """Number the items of each group from zero, in order. The groups [5, 7, 5, 5] give [0, 0, 1, 2]."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), dtype=np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank


def _stages(level: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Return each node's stage, by numbering the distinct pairs (level, part of that level) in order."""
    return np.unique(level * (part.max() + 1) + part, return_inverse=True)[1]


def _accelerator_stages(pattern: Pattern, symmetric: bool, overhead: float) -> np.ndarray:
    """Return each node's stage, with the levels cut into stages of about equal work.

    Small stages cost many launches. Large stages cost much padding, since every stage is padded to the
    widest. So each size in `_STAGE_SIZES` is tried, and the one with the least estimated cost is kept.
    """
    level, degree = pattern.level, np.bincount(pattern.column, minlength=len(pattern.level))
    # For each node, its numbers of node, edge and pair operations.
    counts = np.stack([np.ones_like(degree), degree, degree * (degree + 1) // 2 if symmetric else degree**2])
    # `work_before` counts the operations of the nodes that come before each node in its own level.
    order, work_before = np.argsort(level, kind="stable"), np.empty_like(level)
    work = counts.sum(0)[order]
    running = np.cumsum(work) - work
    work_before[order] = running - running[np.searchsorted(level[order], level[order])]

    def cost(stage: np.ndarray) -> float:
        return (stage.max() + 1) * sum(overhead + np.bincount(stage, count).max() for count in counts)

    return min((_stages(level, work_before // size) for size in _STAGE_SIZES), key=cost)


def tabulate(
    stages: int, padded: bool, stage: np.ndarray, operands: list[np.ndarray], spares: list[int]
) -> Operations:
    """Sort operations by stage into steps: one step for each stage if `padded`, else one for each operation.

    Args:
        stages: The number of stages.
        stage: The stage of each operation.
        operands: For each operand, its row index in each operation.
        spares: For each operand, the spare row that padding operations use.
    """
    counts = np.bincount(stage, minlength=stages)
    width = max(counts.max(), 1) if padded else 1
    first = np.arange(stages + 1) if padded else np.concatenate([[0], np.cumsum(counts)])
    position = first[stage] * width + _rank(stage)

    table = np.empty((len(operands), max(first[-1], 1) * width), dtype=np.int32)
    for line, values, spare in zip(table, operands, spares, strict=True):
        line[:] = spare
        line[position] = values
    steps = np.ascontiguousarray(table.reshape(len(operands), -1, width).swapaxes(0, 1))
    return Operations(steps, None if padded else first.astype(np.int32))
