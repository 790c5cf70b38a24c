"""The iteration log of the interior-point method."""

import jax
import numpy as np
from jaxtyping import Array

from jaxopf.solve.opf.interior_point.stopping import RUNNING
from jaxopf.solve.opf.problem import OpfOutcome, OptimalityError, PrimalDual, Problem, objective

_COLUMNS = "objective", *OptimalityError._fields, "regularization"


def log_iteration(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, error: OptimalityError, primal_reg: Array
) -> None:
    """Print a line when the compiled code gets here. It has the largest values of the running lanes."""
    values = problem.scale * objective(problem, iterate.point), *error, primal_reg
    jax.debug.callback(_print_line, outcome.status == RUNNING, outcome.iterations, *values)


def _print_line(running: np.ndarray, iterations: np.ndarray, *values: np.ndarray) -> None:
    if not np.any(running):
        return
    iteration, *shown = (
        np.broadcast_to(a, running.shape)[np.asarray(running)].max() for a in (iterations, *values)
    )
    if iteration == 0:
        print("iteration", *(f"{name:>15}" for name in _COLUMNS))
    print(f"{iteration:9d} {shown[0]:15.7e}", *(f"{value:15.2e}" for value in shown[1:]), flush=True)
