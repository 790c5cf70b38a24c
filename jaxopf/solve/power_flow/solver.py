"""AC power flow as a differentiable JAX function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid import Grid, Topology
from jaxopf.physics.energized import supply
from jaxopf.physics.equations import ByGen
from jaxopf.physics.models import Pair
from jaxopf.runtime.devices import has_float64, wide_schedule
from jaxopf.solution import Solution
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.implicit import Implicit
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.power_flow import chord, newton
from jaxopf.solve.power_flow.bus_types import BusTypes, QLimits, Rules, assign_bus_types
from jaxopf.solve.power_flow.dc_lines import follow_dc_slacks
from jaxopf.solve.power_flow.distributed import distribute_slack
from jaxopf.solve.power_flow.islanding import Islanding, find_islanding
from jaxopf.solve.power_flow.log import print_log
from jaxopf.solve.power_flow.precision import default_tol
from jaxopf.solve.power_flow.problem import (
    FlowOutcome,
    FlowProblem,
    Options,
    Solve,
    Voltages,
    build_problem,
    held_mask,
    report,
    residual,
)
from jaxopf.sparse.lanes import accelerator_width, batchwise, by_tile, lanewise, redo_by_tile, sample_count

MAX_ITERATIONS = 20
_WIDE_TILE, _NARROW_TILE, _NARROWEST_TILE = 64, 32, 8  # lanes
_WIDE_TILE_BUSES, _NARROW_TILE_BUSES = 300, 1000  # from here on, each outgrows the cache
_DERIVATIVE_TILE = 48  # lanes. In a derivative each has factors of its own, so fewer fit in the cache.
_BYTES_PER_BLOCK = 100  # a lane's scratch memory for each block of its factors, by benchmarks/accelerator.py


def power_flow(
    grid: Grid,
    start: Start = None,
    *,
    q_limits: QLimits = False,
    drop_islands: bool = False,
    distributed_slack: bool = False,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    verbose: bool = False,
) -> Solution:
    """Solve the AC power flow by Newton's method, holding `grid.pg` and `grid.vg`.

    It jits, vmaps and differentiates with respect to any array of the grid. A sample that fails has
    `converged == False`, finite values and zero derivatives, and leaves the other samples as they were.

    Args:
        grid: One scenario.
        start: A Solution or Prediction whose voltages start the iteration; by default the grid's own.
            It never changes the set-points.
        q_limits: Whether a PV bus gives up its voltage when its generators reach a reactive limit. With
            True it then stays PQ, as in MATPOWER. With "reversible" it goes back to PV if it can.
        drop_islands: Whether what no slack reaches is de-energized with its load, as in pandapower. Otherwise
            a generator of such an island takes its slack, and load with no generator is `INFEASIBLE`.
            Either way `Solution.dead` marks the buses that are de-energized.
        distributed_slack: Whether an island's generators share its imbalance in proportion to
            `grid.slack_weight`. An island with no weights leaves it to its slack.
        tol: The largest power mismatch allowed at any bus, in p.u. By default 1e-8, or in float32 a few
            roundings of each bus's admittance.
        max_iterations: The most Jacobians to factorize, for each round of reactive limits.
        verbose: Whether to print the largest mismatch of each iteration, under `jit` too.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> flow = jaxopf.power_flow(grid)
        >>> print(flow.converged, f"{grid.base_mva * (flow.pf + flow.pt).sum():.0f} MW are lost")
        True 17 MW are lost
    """
    grid = checked_grid(grid)
    rules = Rules(_checked_q_limits(q_limits), bool(drop_islands), bool(distributed_slack), bool(verbose))
    return solve_flow(grid, grid.pg, starting_voltages(grid, start), tol, max_iterations, rules)


def _checked_q_limits(q_limits: object) -> QLimits:
    if isinstance(q_limits, str):
        if q_limits == "reversible":
            return "reversible"
    elif not isinstance(q_limits, jax.core.Tracer) and np.ndim(q_limits) == 0 and q_limits in (None, 0, 1):  # type: ignore[arg-type]
        return bool(q_limits)
    raise InputError(
        f'q_limits is {q_limits!r}. Use False, True or "reversible". Under jit it must be a static argument.'
    )


def starting_voltages(grid: Grid, start: Start) -> Voltages:
    """The (va, vm) of a start, and the grid's own where it has none."""
    start = checked_start(grid, start)
    vm, va = getattr(start, "vm", None), getattr(start, "va", None)
    return (grid.va if va is None else va), (grid.vm if vm is None else vm)


@partial(jax.jit, static_argnames="rules")
def solve_flow(
    grid: Grid, own_pg: ByGen, voltages: Voltages, tol: ArrayLike | None, max_iterations: int, rules: Rules
) -> Solution:
    """Solve for a checked grid. `own_pg` is its `pg` before any prediction, which decides what is load."""
    # The barrier keeps XLA from spending seconds on folding a grid that the caller closed over.
    masks = {name: getattr(grid, name) for name in ("gen_on", "branch_on", "qmin", "qmax")}
    fixed = lax.stop_gradient(grid.replace(pg=own_pg))
    fixed = fixed.replace(**lax.optimization_barrier(lax.stop_gradient(masks)))
    found = supply(fixed)
    types = assign_bus_types(fixed, found, rules)
    solve: Solve = partial(_solve, types, find_islanding(fixed, found, types, rules), rules)
    if rules.distributed_slack:
        solve = partial(distribute_slack, solve, types)
    if grid.topology.sizes["dc"]:
        solve = partial(follow_dc_slacks, jax.jit(solve), types)
    tol = default_tol(grid) if tol is None else tol
    return solve(grid, lax.stop_gradient((voltages, jnp.asarray(tol, float), jnp.asarray(max_iterations))))


def tile_width(topology: Topology, own_factors: bool = False, most: int = _WIDE_TILE) -> int:
    """Lanes in a tile. A CPU's has at `most` so many: enough to vectorize, and few enough for the cache."""
    n_bus, width = len(topology.bus_id), _NARROW_TILE
    if n_bus < _WIDE_TILE_BUSES:
        width = _WIDE_TILE
    elif own_factors and n_bus >= _NARROW_TILE_BUSES:
        width = _NARROWEST_TILE
    if wide_schedule():
        return accelerator_width(width, _BYTES_PER_BLOCK * bus_pattern(topology).slots(False))
    return min(width, most)


def _search(problem: FlowProblem, options: Options) -> tuple[FlowOutcome, Solution]:
    """Newton's method. A batch in float64 first tries the chord method, and gathers what that leaves."""
    finish, width = jax.jit(newton.search), tile_width(problem.topology, own_factors=True)
    if sample_count((problem, options)) <= 1 or not has_float64() or problem.rules.verbose:
        return by_tile(finish, width, (problem, options, jnp.zeros(1, jnp.int32)))
    left, outcome, solution = by_tile(jax.jit(chord.search), tile_width(problem.topology), (problem, options))
    args = problem, ((solution.va, solution.vm), *options[1:]), outcome.iterations
    return redo_by_tile(finish, width, args, left, (outcome, solution))


def _solve(types: BusTypes, islanding: Islanding, rules: Rules, grid: Grid, options: Options) -> Solution:
    width = tile_width(grid.topology, own_factors=True, most=_DERIVATIVE_TILE)

    def search(problem: FlowProblem, options: Options) -> tuple[Voltages, FlowOutcome, Solution]:
        outcome = jax.tree.map(lambda leaf: leaf[..., 0], FlowOutcome.first(problem))
        like = outcome, jax.eval_shape(report, problem, options[0], outcome)
        outcome, solution = batchwise(_search, like)(problem, options)
        if outcome.history is not None:
            print_log(outcome.history, solution)
        return (solution.va, solution.vm), outcome, solution

    def solve(
        problem: FlowProblem, root: Voltages, outcome: FlowOutcome, b: Pair, transposed: bool = False
    ) -> Pair:
        kernel = partial(newton.solve_jacobian, topology=grid.topology, transposed=transposed)
        held = held_mask(problem, outcome.q_limit, outcome.unloaded)
        return lanewise(kernel, width, b)(problem.model, problem.closed, held, root, b)

    solver: Implicit[tuple[Grid, BusTypes, Islanding], FlowProblem, Voltages, FlowOutcome] = Implicit(
        lambda inputs: build_problem(*inputs, rules),
        search,
        residual,
        report,
        solve,
        partial(solve, transposed=True),
        solves_verified=True,
    )
    return solver((grid, types, islanding), options)
