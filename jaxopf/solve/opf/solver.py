"""Optimal power flow as a differentiable JAX function."""

from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxopf.grid import Grid
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.implicit import Implicit
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.opf.forcing import least_multipliers
from jaxopf.solve.opf.interior_point import attempts, iteration
from jaxopf.solve.opf.interior_point.sensitivity import solve_natively, solve_optimality
from jaxopf.solve.opf.kinks import on_kink
from jaxopf.solve.opf.optimality import optimality
from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.report import report, to_solution
from jaxopf.solve.opf.tasks import Inputs, Task, dc_task, expansion, projection
from jaxopf.solve.opf.terms.checks import Terms
from jaxopf.sparse.lanes import lanewise

_TOL, _MAX_ITERATIONS = 1e-6, 150


def ac_opf(
    grid: Grid,
    start: Start = None,
    *,
    terms: Terms = (),
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve the AC optimal power flow by an interior-point method in pure JAX.

    It jits, vmaps and differentiates with respect to any array of the grid or the terms. A sample that fails
    has `converged == False`, a `status`, finite values and zero derivatives, and leaves the others alone.

    Args:
        grid: One scenario.
        start: A Solution or Prediction to start from. An OPF's Solution brings its multipliers too.
        terms: More variables, costs and constraints, from `jaxopf.terms`.
        tol: `converged` means that every balance and limit holds to `tol` p.u., the Lagrangian's gradient is
            within `tol` times the largest price, and the duality gap is within `tol / 10` of the cost.
        max_iterations: The most factorizations to spend, over all starts.
        kinks: Whether to fill `Solution.kink`, at the cost of two more factorizations.
        verbose: Whether to print a line for each iteration. The solver is then slower.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> best = jaxopf.ac_opf(grid)
        >>> print(best.converged, f"{best.cost:.1f} $/h")
        True 2178.1 $/h
    """
    grid = checked_grid(grid, opf=True)
    task = Task(kinks=bool(kinks), verbose=bool(verbose))
    return solve_task(task, task.inputs(grid, None, terms), checked_start(grid, start), tol, max_iterations)


def dc_opf(
    grid: Grid,
    start: Start = None,
    *,
    convention: Literal["matpower", "powermodels"] = "matpower",
    terms: Terms = (),
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve the DC optimal power flow, as `ac_opf` solves the AC one. Magnitudes are 1 and reactive power 0.

    A branch carries (angle difference - shift) / (x tap) in MATPOWER's convention, and
    angle difference * x / (r^2 + x^2) in that of PowerModels, which made PGLib's baseline.
    """
    grid = checked_grid(grid, opf=True)
    task = dc_task(convention)._replace(kinks=bool(kinks), verbose=bool(verbose))
    return solve_task(task, task.inputs(grid, None, terms), checked_start(grid, start), tol, max_iterations)


def taylor_opf(
    grid: Grid,
    around: Prediction | Solution,
    *,
    reactive: bool = True,
    curvature: bool = False,
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve the OPF with flows and shunts linearized about the voltages of `around`.

    Flow limits stay quadratic. Without `reactive`, magnitudes stay at `around.vm` and only active power is
    modelled. With `curvature`, the objective gains the Lagrangian's second-order term, at the multipliers of
    `around`. The answer is then a step of sequential quadratic programming, and need not lie at a vertex.
    """
    task, grid, point = expansion(grid, around, reactive, curvature)
    task = task._replace(kinks=bool(kinks), verbose=bool(verbose))
    return solve_task(task, task.inputs(grid, point), None, tol, max_iterations)


def project(
    grid: Grid,
    guess: Prediction | Solution,
    norm: int = 2,
    *,
    terms: Terms = (),
    tol: float = _TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
) -> Solution:
    """The AC-feasible point nearest to a guess, which also starts the search. Differentiable in both.

    The distance, L1 or L2, is over `pg` and voltage magnitudes, in p.u.: at every bus if the guess has `vm`,
    else at the buses with a live generator. `cost` is the generation cost there; the multipliers belong to
    the distance (squared, for L2). Each 10,000 $/h that the `terms` cost counts as one unit of it.
    """
    task, grid, target = projection(grid, guess, norm)
    task = task._replace(kinks=bool(kinks), verbose=bool(verbose))
    return solve_task(task, task.inputs(grid, target, terms), target, tol, max_iterations)


@partial(jax.jit, static_argnums=0)
def solve_task(task: Task, inputs: Inputs, start: Start, tol: float, max_iterations: int) -> Solution:
    """Solve any task for a checked grid."""
    grid = inputs[0]
    width = iteration.tile_width(grid.topology)

    def search(
        problem: Problem, options: tuple[Grid, Start, Array, Array]
    ) -> tuple[PrimalDual, OpfOutcome, Solution]:
        grid, start = lax.optimization_barrier(options[:2])
        iterate, outcome = attempts.search(problem, task.starts(grid, problem, start), *options[2:])
        iterate, outcome = least_multipliers(problem, iterate, outcome)
        if task.kinks:
            outcome = outcome._replace(kink=on_kink(problem, iterate, outcome, solve))
        return iterate, outcome, to_solution(problem, iterate, outcome)

    def solve(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, b: PrimalDual) -> PrimalDual:
        run = (
            lanewise(solve_natively, width, b) if problem.layout.native else lanewise(solve_optimality, width)
        )
        return run(problem, iterate, outcome, b)

    solver = Implicit(
        build=task.build,
        search=search,
        residual=optimality,
        report=report,
        solve=solve,
        finish=lambda inputs, solution: task.finish(inputs[0], solution, inputs[1]),
    )
    options = grid, start, jnp.asarray(tol), jnp.asarray(max_iterations)
    return solver(inputs, lax.stop_gradient(options))
