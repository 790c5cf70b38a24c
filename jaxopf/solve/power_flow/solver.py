"""The public AC power flow functions, `power_flow` and `power_flow_at`, which JAX can differentiate.

They check their arguments, choose the bus types, and assemble the solver from the other files of this folder.
The package's docstring follows one call through them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from jaxopf.batching.lanes import (
    batchwise,
    lanewise,
)
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.couplings import dc_arriving, dispatchable_q, reactive_range
from jaxopf.physics.equations import ByGen
from jaxopf.physics.models import Pair
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.implicit import Implicit
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.power_flow.bus_types import (
    BusTypes,
    Islanding,
    QLimits,
    Rules,
    classify,
)
from jaxopf.solve.power_flow.jacobian import jacobian_solver
from jaxopf.solve.power_flow.log import print_log
from jaxopf.solve.power_flow.outages import Sample, solve_outages
from jaxopf.solve.power_flow.outer_loops import Solve, distribute_slack, follow_dc_slacks
from jaxopf.solve.power_flow.precision import default_tol
from jaxopf.solve.power_flow.problem import (
    FlowOutcome,
    FlowProblem,
    Options,
    Voltages,
    build_problem,
    fixed_va_vm,
    read_solution,
    residual,
)
from jaxopf.solve.power_flow.tiles import tile_width

MAX_ITERATIONS = 20
# The most lanes in a derivative's solve. Each has its own LU factors, so fewer fit in the cache.
_DERIVATIVE_TILE = 48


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
        drop_islands: Whether an island with no slack is de-energized with its load, as in pandapower.
            Otherwise one of its generators becomes its slack, and load with no generator is `INFEASIBLE`.
            Either way `Solution.dead` marks the buses that are de-energized.
        distributed_slack: Whether an island's generators share its imbalance in proportion to
            `grid.slack_weight`. An island with no weights leaves it to its slack.
        tol: The largest power mismatch allowed at any bus, in p.u. By default 1e-8, or in float32 a few
            rounding errors of each bus's admittance.
        max_iterations: The most Jacobians to factorize, for each round of reactive limits.
        verbose: Whether to print the largest mismatch of each iteration, under `jit` too.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> flow = jaxopf.power_flow(grid)
        >>> print(flow.converged, f"{grid.base_mva * (flow.pf + flow.pt).sum():.0f} MW are lost")
        True 17 MW are lost
    """
    grid = checked_grid(grid)
    rules = Rules(checked_q_limits(q_limits), bool(drop_islands), bool(distributed_slack), bool(verbose))
    return solve_flow(grid, grid.pg, starting_voltages(grid, start), tol, max_iterations, rules)


def checked_q_limits(q_limits: object) -> QLimits:
    """Return `q_limits` as False, True or "reversible". Raise InputError if it is traced or invalid."""
    if isinstance(q_limits, str):
        if q_limits == "reversible":
            return "reversible"
    elif not isinstance(q_limits, jax.core.Tracer) and np.ndim(q_limits) == 0 and q_limits in (None, 0, 1):  # type: ignore[arg-type]
        return bool(q_limits)
    raise InputError(
        f'q_limits is {q_limits!r}. Use False, True or "reversible". Under jit it must be a static argument.'
    )


def starting_voltages(grid: Grid, start: Start) -> Voltages:
    """Return the (va, vm) to start from: those of `start` if it has them, and otherwise the grid's."""
    start = checked_start(grid, start)
    vm, va = getattr(start, "vm", None), getattr(start, "va", None)
    return (grid.va if va is None else va), (grid.vm if vm is None else vm)


@partial(jax.jit, static_argnames="rules")
def solve_flow(
    grid: Grid,
    original_pg: ByGen,
    voltages: Voltages,
    tol: ArrayLike | None,
    max_iterations: int,
    rules: Rules,
) -> Solution:
    """Solve the power flow of a checked grid: choose the bus types, add any outer loops, and run them.

    `original_pg` is the grid's `pg` before a prediction replaced it. It decides which generators count as
    load, so that a prediction cannot change what is energized.
    """
    types, islanding = classify(grid.replace(pg=original_pg), rules)
    # An outer loop needs each sample's bus types and gives it a start of its own, so it shares no base case.
    sample = None if rules.distributed_slack or grid.topology.sizes["dc"] else Sample.of(grid, original_pg)
    solve: Solve = partial(_plain_flow, types, islanding, rules, sample)
    if rules.distributed_slack:
        solve = partial(distribute_slack, solve, types)
    if grid.topology.sizes["dc"]:
        solve = partial(follow_dc_slacks, jax.jit(solve), types)
    tol = default_tol(grid) if tol is None else tol
    return solve(grid, lax.stop_gradient((voltages, jnp.asarray(tol, float), jnp.asarray(max_iterations))))


def _plain_flow(
    types: BusTypes, islanding: Islanding, rules: Rules, sample: Sample | None, grid: Grid, options: Options
) -> Solution:
    """Solve one power flow with given bus types and no outer loop, and attach its implicit derivatives."""
    width = tile_width(grid.topology, own_factors=True, max_width=_DERIVATIVE_TILE)

    def solve(
        problem: FlowProblem, args: tuple[Options, Sample | None]
    ) -> tuple[Voltages, FlowOutcome, Solution]:
        options, sample = args
        outcome = jax.tree.map(lambda leaf: leaf[..., 0], FlowOutcome.initial(problem))
        # Given the shapes of one result, `batchwise` need not trace the solver for a single sample as well.
        like = jax.eval_shape(lambda *args: (args[2], read_solution(*args)), problem, options[0], outcome)
        outcome, solution = batchwise(partial(solve_outages, like), like)(problem, options, sample)
        if outcome.history is not None:
            print_log(outcome.history, solution)
        return (solution.va, solution.vm), outcome, solution

    def linear_solve(
        problem: FlowProblem, root: Voltages, outcome: FlowOutcome, b: Pair, transposed: bool = False
    ) -> Pair:
        kernel = jacobian_solver(grid.topology, transposed)
        fixed = fixed_va_vm(problem, outcome.q_limit, outcome.unloaded)
        return lanewise(kernel, width, b)(problem.model, problem.in_service, fixed, root, b)

    solver: Implicit[tuple[Grid, BusTypes, Islanding], FlowProblem, Voltages, FlowOutcome] = Implicit(
        build=lambda inputs: build_problem(*inputs, rules),
        solve=solve,
        residual=residual,
        read_solution=read_solution,
        linear_solve=linear_solve,
        linear_solve_transposed=partial(linear_solve, transposed=True),
        solves_verified=True,
    )
    return solver((grid, types, islanding), (options, sample))


def power_flow_at(
    grid: Grid,
    guess: Prediction | Solution,
    start: Start = None,
    *,
    tol: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    verbose: bool = False,
) -> Solution:
    """Solve the power flow at a prediction's `pg` and `vg`, as `evaluate` and `dispatch` do.

    The file's PV and PQ labels are ignored, as they are in an OPF, so that an optimum's own set-points lead
    back to that optimum. An energized generator holds its voltage if it can vary its reactive power or is a
    slack. Any other injects its `pg` and its fixed reactive power. The power at a DC line's to end and a
    dispatchable load's reactive power follow from their constraints. Only the reference buses whose angle an
    OPF fixes act as slacks.

    It jits, vmaps and differentiates with respect to the guess and the grid.

    Args:
        grid: One scenario.
        guess: A Prediction, or a Solution, whose `vg` is the voltage at each generator's bus.
        start, tol, max_iterations, verbose: As in `power_flow`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> flow = jaxopf.power_flow_at(grid, jaxopf.Prediction(pg=grid.pg, vg=1.04 + 0 * grid.vg))
        >>> print(flow.converged, f"{flow.vm[0]:.2f} p.u.")
        True 1.04 p.u.
    """
    if not isinstance(guess, Prediction | Solution):
        raise InputError(f"The guess is a {type(guess).__name__}. Pass a jaxopf.Prediction(pg, vg).")
    given = checked_grid(grid)
    grid = with_set_points(given, checked_start(given, guess))
    rules = Rules(verbose=bool(verbose), as_in_opf=True)
    return solve_flow(grid, given.pg, starting_voltages(grid, start), tol, max_iterations, rules)


def with_set_points(grid: Grid, guess: Prediction | Solution) -> Grid:
    """Return the grid whose power flow, by the rules of an OPF, is that at the guess's `pg` and `vg`."""
    topology = grid.topology
    vg = guess.vm[topology.gen_bus] if isinstance(guess, Solution) else guess.vg
    grid = grid.replace(pg=jnp.asarray(guess.pg), vg=vg)
    qmin, qmax = reactive_range(grid, grid.pg)
    # A generator with no reactive range injects the one value that its limits allow.
    grid = grid.replace(qg=jnp.where(qmax > qmin, grid.qg, jnp.where(jnp.isfinite(qmin), qmin, 0)))
    if topology.sizes["dc"]:
        grid = grid.replace(pg=grid.pg.at[topology.dc_to_gen].set(dc_arriving(grid, grid.pg)))
    if topology.sizes["dispatchable"]:
        grid = grid.replace(qg=grid.qg.at[topology.dispatchable_gen].set(dispatchable_q(grid, grid.pg)))
    return grid.replace(qmin=qmin, qmax=qmax)
