"""A batch's search from several starts in turn. Only the samples that one start fails go on to the next."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxopf.solution import Status
from jaxopf.solve.opf.interior_point import iteration
from jaxopf.solve.opf.problem import OpfOutcome, OptimalityError, PrimalDual, Problem
from jaxopf.sparse.lanes import batchwise, by_tile, redo_by_tile, sample_count, select

Found = tuple[PrimalDual, OpfOutcome]


def search(
    problem: Problem, starts: list[tuple[PrimalDual, Array]], tol: Array, max_iterations: Array
) -> Found:
    """What the first start that leads to a solution finds, or else what the very first does.

    The iterations of all the starts count against one limit. A sample is INFEASIBLE only if every start has
    been followed to its end within that limit.
    """
    (first, _), count = starts[0], jax.ShapeDtypeStruct((), jnp.int32)
    error = OptimalityError(*[first.point[0]] * len(OptimalityError._fields))
    like = first, OpfOutcome(first.z, count, count, first.point, error)  # type: ignore[arg-type]
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    kernel, width = jax.jit(iteration.search), iteration.tile_width(problem.topology)

    def run(problem: Problem, starts: PyTree, tol: Array, max_iterations: Array) -> Found:
        samples = sample_count((problem, starts, tol, max_iterations))
        if len(starts) == 1 or not samples:
            return by_tile(kernel, width, (problem, *starts[0], tol, max_iterations))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *starts)

        def attempt(turn: Array, last: Found) -> Found:
            status, spent = last[1].status, last[1].iterations
            # Crossed limits and unreachable load are found before any step, and hold for any start.
            undecided = (status != Status.SOLVED) & ((status != Status.INFEASIBLE) | (spent > 0))
            needed = (turn == 0) | (undecided & (spent < max_iterations))
            start = jax.tree.map(lambda leaf: leaf[turn], stacked)
            args = problem, *start, tol, max_iterations - spent
            new = redo_by_tile(kernel, width, args, needed, last)
            kept = (turn == 0) | (new[1].status == Status.SOLVED)
            iterate, outcome = jax.vmap(select)(kept, new, last)
            ran_out = ~kept & undecided & (~needed | (new[1].status == Status.ITERATION_LIMIT))
            status = jnp.where(
                ran_out & (status == Status.INFEASIBLE), Status.ITERATION_LIMIT, outcome.status
            )
            iterations = spent + jnp.where(needed, new[1].iterations, 0)
            return iterate, outcome._replace(status=status.astype(jnp.int32), iterations=iterations)

        none = jax.tree.map(lambda leaf: jnp.zeros((samples, *leaf.shape), leaf.dtype), like)
        return lax.fori_loop(0, len(starts), attempt, none)

    # Only a native problem is sure to have no side effects, which a deferred trace would miss.
    return batchwise(run, like if problem.layout.native else None)(problem, starts, tol, max_iterations)
