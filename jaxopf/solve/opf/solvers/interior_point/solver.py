"""Solve an OPF with the interior-point method: for a whole batch, with restarts, and differentiably."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxopf.batching.devices import accelerator_schedule
from jaxopf.batching.lanes import (
    accelerator_width,
    batchwise,
    lanewise,
    map_tiles,
    recompute_tiles,
    sample_count,
    tree_where,
)
from jaxopf.grid import Grid, Topology
from jaxopf.solution import Solution, Status
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.implicit import Implicit
from jaxopf.solve.inputs import Start
from jaxopf.solve.opf.initialization import CopyStarts, StartingPoint, starting_points
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.nlp.copies import (
    Copies,
    CopyResults,
    Finish,
    copy_problem,
    read_copy,
    read_differentiably,
)
from jaxopf.solve.opf.nlp.kinks import on_kink
from jaxopf.solve.opf.nlp.optimality import kkt_residual
from jaxopf.solve.opf.nlp.postsolve import smallest_multipliers
from jaxopf.solve.opf.nlp.problem import OpfOutcome, OptimalityError, PrimalDual, Problem
from jaxopf.solve.opf.nlp.readout import to_differentiable_solution, to_solution
from jaxopf.solve.opf.solvers.interior_point.border import require_few_links
from jaxopf.solve.opf.solvers.interior_point.iteration import solve_tile
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, SolverSettings
from jaxopf.solve.opf.solvers.interior_point.sensitivity import solve_sensitivity

Result = tuple[PrimalDual, OpfOutcome]

_WIDE_TILE, _NARROW_TILE = 16, 8  # lanes on a CPU
_WIDE_TILE_BUSES, _NARROW_TILE_BUSES = (
    1000,
    5000,
)  # the sizes of grid at which each tile outgrows a CPU's cache
# The scratch memory of one lane, for each block of its factors. benchmarks/accelerator.py measures it.
_BYTES_PER_BLOCK = 1000


def tile_width(topology: Topology, copies: int = 1) -> int:
    """Return how many scenarios to solve together, as the lanes of one tile.

    A tile runs until its slowest lane has converged. OPFs vary more in their iterations than power flows do,
    so their tiles are narrower. On a CPU, lanes gain nothing once a single scenario outgrows the cache.
    A tile holds all the linked `copies` of a problem, however many they are.
    """
    n_bus = len(topology.bus_id)
    width = _WIDE_TILE if n_bus < _WIDE_TILE_BUSES else _NARROW_TILE
    if accelerator_schedule():
        width = accelerator_width(width, _BYTES_PER_BLOCK * bus_pattern(topology).slot_count(True))
    elif n_bus >= _NARROW_TILE_BUSES:
        width = 1
    return copies * max(1, width // copies)


@partial(jax.jit, static_argnums=0)
def solve_in_jax(
    formulation: Formulation, inputs: Inputs, start: Start, settings: SolverSettings
) -> Solution:
    """Solve one scenario's OPF. The result is differentiable in `inputs`, and `vmap` runs it in tiles."""
    linear_solve = partial(_linear_solve, options=settings.options)

    def solve(
        problem: Problem, given: tuple[Grid, Start, SolverSettings]
    ) -> tuple[PrimalDual, OpfOutcome, Solution]:
        # The barrier keeps XLA from spending seconds on constant folding, if the caller closed over these.
        (grid, start), settings = lax.optimization_barrier(given[:2]), given[2]
        points = starting_points(formulation, grid, problem, start)
        iterate, outcome = smallest_multipliers(problem, *_solve_with_restarts(problem, points, settings))
        if settings.kinks:
            outcome = outcome._replace(kink=on_kink(problem, iterate, outcome, linear_solve))
        return iterate, outcome, to_solution(problem, iterate, outcome)

    solver = Implicit(
        build=lambda inputs: assemble(formulation.build(inputs)),
        solve=solve,
        residual=kkt_residual,
        read_solution=to_differentiable_solution,
        linear_solve=linear_solve,
        finish=formulation.finish,
    )
    return solver(inputs, lax.stop_gradient((inputs.grid, start, settings)))


@partial(jax.jit, static_argnums=(0, 1))
def solve_copies_in_jax(
    formulation: Formulation, finish: Finish, copies: Copies, start: CopyStarts, settings: SolverSettings
) -> PyTree:
    """Solve linked copies of an OPF. They are mapped with `vmap`, and so become the lanes of a tile."""
    build = partial(copy_problem, formulation)

    def solve(whole: Problem, given: tuple[Copies, CopyStarts, SolverSettings]) -> tuple[PyTree, ...]:
        if whole.links:
            require_few_links(whole.links)
        (copies, start), settings = lax.optimization_barrier(given[:2]), given[2]

        def solve_copy(inputs: Inputs, start: CopyStarts) -> tuple[PrimalDual, OpfOutcome, CopyResults]:
            problem = build(inputs)  # built again within this `vmap`, so that the copies share what they can
            points = starting_points(formulation, inputs.grid, problem, *start)
            iterate, outcome = smallest_multipliers(problem, *_solve_with_restarts(problem, points, settings))
            return iterate, outcome, read_copy(problem, iterate, outcome)

        return copies.map(solve_copy, start, out_axes=(-1, -1, 0))

    solver = Implicit(
        build=lambda copies: copies.map(build, out_axes=-1),
        solve=solve,
        residual=kkt_residual,
        read_solution=read_differentiably,
        linear_solve=jax.vmap(partial(_linear_solve, options=settings.options), in_axes=-1, out_axes=-1),
        finish=partial(finish, formulation),
    )
    return solver(copies, lax.stop_gradient((copies, start, settings)))


def _linear_solve(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual, options: InteriorPointOptions
) -> PrimalDual:
    """Return `solve_sensitivity` for one scenario or one copy."""
    width = tile_width(problem.topology, problem.copies)
    solve = lanewise(solve_sensitivity, width, b if problem.native else None, problem.copies)
    return solve(problem, iterate, outcome, b, options)


def _solve_with_restarts(problem: Problem, points: list[StartingPoint], settings: SolverSettings) -> Result:
    """Solve from each starting point in turn. Return the first converged result, or else the first start's.

    Under `vmap`, only the scenarios that are still unsolved are gathered into tiles for the next start. The
    iterations of all starts count against one limit. A scenario is INFEASIBLE only if every start was
    followed to its end within that limit, and otherwise its status is ITERATION_LIMIT.
    """
    if settings.verbose:  # a native function cannot print
        problem = replace(problem, native=False)
    first, integer = points[0].iterate, jax.ShapeDtypeStruct((), jnp.int32)
    error = OptimalityError(*[first.x[0]] * len(OptimalityError._fields))
    shapes = first, OpfOutcome(first.z, integer, integer, first.x, error)  # type: ignore[arg-type]
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)
    kernel, width = jax.jit(solve_tile), tile_width(problem.topology, problem.copies)

    def solve_batch(problem: Problem, points: list[StartingPoint], settings: SolverSettings) -> Result:
        n_scenarios = sample_count((problem, points, settings))
        if len(points) == 1 or not n_scenarios:
            return map_tiles(kernel, width, (problem, points[0], settings), problem.copies)
        stacked = jax.tree.map(lambda *leaves: jnp.stack(jnp.broadcast_arrays(*leaves)), *points)

        def try_start(k: Array, last: Result) -> Result:
            """Solve from the k-th start where that is still needed, and merge the result into `last`."""
            status, spent = last[1].status, last[1].iterations
            # INFEASIBLE after no iteration means trivially infeasible, which no other start can change.
            undecided = (status != Status.SOLVED) & ((status != Status.INFEASIBLE) | (spent > 0))
            point = jax.tree.map(lambda leaf: leaf[k], stacked)
            undecided &= ~point.repeats(points[0])
            if problem.links:  # linked copies start again together
                undecided = problem.links.reduce(partial(jnp.any, axis=0), undecided)
            needed = (k == 0) | (undecided & (spent < settings.max_iterations))
            remaining = replace(settings, max_iterations=settings.max_iterations - spent)
            new = recompute_tiles(kernel, width, (problem, point, remaining), needed, last)
            keep_new = (k == 0) | (new[1].status == Status.SOLVED)
            iterate, outcome = jax.vmap(tree_where)(keep_new, new, last)
            ran_out = ~keep_new & undecided & (~needed | (new[1].status == Status.ITERATION_LIMIT))
            status = jnp.where(
                ran_out & (status == Status.INFEASIBLE), Status.ITERATION_LIMIT, outcome.status
            )
            iterations = spent + jnp.where(needed, new[1].iterations, 0)
            return iterate, outcome._replace(status=status.astype(jnp.int32), iterations=iterations)

        empty = jax.tree.map(lambda leaf: jnp.zeros((n_scenarios, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(0, len(points), try_start, empty)

    # Given the shapes, `batchwise` postpones its trace for one scenario, and so would miss side effects. Only
    # a native problem is sure to have none.
    return batchwise(solve_batch, shapes if problem.native else None)(problem, points, settings)
