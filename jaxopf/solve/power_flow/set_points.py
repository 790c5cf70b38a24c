"""The power flow at a prediction's set-points."""

import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.couplings import dc_arriving, dispatchable_q, reactive_range
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.power_flow.bus_types import Rules
from jaxopf.solve.power_flow.solver import MAX_ITERATIONS, solve_flow, starting_voltages


def power_flow_at(
    grid: Grid,
    guess: Prediction | Solution,
    start: Start = None,
    *,
    tol: ArrayLike | None = None,
    max_iterations: int = MAX_ITERATIONS,
    verbose: bool = False,
) -> Solution:
    """The power flow that follows from a prediction's `pg` and `vg`, as `evaluate` and `dispatch` run it.

    A live generator holds its voltage if it can vary its reactive power or is a slack. Any other injects its
    `pg` and its fixed reactive power. An OPF ignores the file's PV and PQ labels too, so only then do the
    optimum's own set-points lead back to the optimum. A DC line's to end and a dispatchable load's reactive
    power follow from their constraints, and only the reference buses that an OPF keeps take up slack.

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
    topology, guess = given.topology, checked_start(given, guess)
    vg = guess.vm[topology.gen_bus] if isinstance(guess, Solution) else guess.vg
    grid = given.replace(pg=jnp.asarray(guess.pg), vg=vg)
    qmin, qmax = reactive_range(grid, grid.pg)
    grid = grid.replace(qg=jnp.where(qmax > qmin, grid.qg, jnp.where(jnp.isfinite(qmin), qmin, 0)))
    if topology.sizes["dc"]:
        grid = grid.replace(pg=grid.pg.at[topology.dc_to_gen].set(dc_arriving(grid, grid.pg)))
    if topology.sizes["dispatchable"]:
        grid = grid.replace(qg=grid.qg.at[topology.dispatchable_gen].set(dispatchable_q(grid, grid.pg)))
    grid = grid.replace(qmin=qmin, qmax=qmax)
    rules = Rules(verbose=bool(verbose), as_in_opf=True)
    return solve_flow(grid, given.pg, starting_voltages(grid, start), tol, max_iterations, rules)
