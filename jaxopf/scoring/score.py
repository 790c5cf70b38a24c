"""Score a proxy on a test set.

Predicting, the power flow and the redispatch compile apart, so that all proxies share the last two.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset, optima, require_samples, warn_of_terms
from jaxopf.data.labelling import solve_all
from jaxopf.data.records import over_grids
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.batched import Scenarios, predict_all
from jaxopf.learn.proxy import Proxy, checked_prediction
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.batches import chunk_size, in_chunks
from jaxopf.runtime.progress import progress_bar
from jaxopf.scoring import metrics
from jaxopf.scoring.report import METRICS, Report
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import checked_grid, require_float64
from jaxopf.solve.opf.ipopt.solver import ipopt_project
from jaxopf.solve.opf.solver import project
from jaxopf.solve.power_flow.set_points import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points


def evaluate(proxy: Predictor, test: Dataset, *, redispatch: bool = True, progress: bool = False) -> Report:
    """Score a proxy by its errors, the limits that its set-points break, and the cost of repairing them.

    Args:
        proxy: A Proxy, or any function from one scenario's (pd, qd) to a Prediction.
        redispatch: Whether to find the nearest feasible point in the L1 norm. It costs an OPF a sample.
        progress: Whether to show bars on standard error.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> data = jaxopf.label(grid, *jaxopf.sample_loads(grid, 48, key=0))
        >>> train, test = data.split(0.75, key=1)
        >>> report = jaxopf.evaluate(jaxopf.fit("knn", train, key=2, k=5), test, redispatch=False)
        >>> report.values["violation"].shape
        (12,)
    """
    require_samples(test, "evaluate")
    warn_of_terms(test, "evaluate")
    if not callable(proxy):
        raise InputError(f"evaluate takes a Proxy or a function, not a {type(proxy).__name__}.")
    if isinstance(proxy, Proxy):
        proxy.check_grid(test.grid)
    checked_grid(test.grid)
    if redispatch:
        require_float64("The OPF of a redispatch", ", or give redispatch=False")
    name = proxy.method.name if isinstance(proxy, Proxy) else "proxy"
    with progress_bar(f"Predicting {name}", len(test), progress) as advance:
        full = predict_all(proxy, test.scenarios, advance)
    return score(full, test, name, redispatch, progress)


def score(full: Prediction | Solution, test: Dataset, name: str, redispatch: bool, progress: bool) -> Report:
    """`evaluate`, from each sample's prediction."""
    grid = checked_grid(test.grid)
    # Only pg and vg, so that every method is scored alike.
    guess = jax.tree.map(lambda values: np.asarray(values, float), set_points(full, grid, batch_axes=1))
    best = optima(test)
    answered = np.isfinite(guess.pg + guess.vg).all(1) & np.asarray(getattr(full, "converged", True), bool)
    # The optimum stands in for a prediction that failed, so that no solver spends time on it.
    guess = jax.tree.map(partial(np.where, answered[:, None]), guess, Prediction(best.pg, best.vg))

    values, flowed = in_chunks(partial(_score_flows, grid), (test.scenarios, guess, best), chunk_size(4))
    flowed &= answered
    values = {key: np.where(answered if "mse" in key else flowed, v, np.nan) for key, v in values.items()}
    feasible = values["violation"] <= FEASIBLE
    values["gap"] = np.where(feasible, values["gap"], np.nan)
    fallback = np.asarray(getattr(full, "fallback", np.zeros(len(test))), bool)
    flags = {
        "infeasible": ~feasible,
        "failed_prediction": ~answered,
        "failed_flow": ~flowed,
        "fallback": fallback,
    }
    if redispatch:
        with progress_bar(f"Redispatching {name}", len(test), progress) as advance:
            safe = restore_all(grid, test.scenarios, guess, 1, advance)
        moves = in_chunks(partial(_score_moves, grid), (test.scenarios, guess, safe, best), chunk_size(4))
        restored = answered & safe.converged
        values |= {key: np.where(restored, v, np.nan) for key, v in moves.items()}
        flags["failed_redispatch"] = ~restored
    return Report({key: values[key] for key in METRICS if key in values}, flags)


def restore_all(
    grid: Grid, scenarios: Scenarios, guess: Prediction, norm: int, advance: Callable[[int], None]
) -> Solution:
    """The feasible point nearest each prediction, in NumPy. Ipopt takes what `project` cannot solve."""
    grid = checked_grid(grid, opf=True, needs_costs=False)
    return solve_all(
        lambda chunk: _project(grid, *chunk, norm=norm),
        lambda row: ipopt_project(grid.replace(**row[0]), row[1], norm=norm),
        (scenarios, guess),
        "auto",
        advance,
    )[0]


@jax.jit
def _score_flows(grid: Grid, rows: Any) -> tuple[metrics.Metrics, Array]:
    def score(grid: Grid, guess: Prediction, best: Any) -> tuple[metrics.Metrics, Array]:
        flow = power_flow_at(grid, guess, start=best)
        whole = {
            "violation": checked_prediction(grid, flow).violation,
            "gap": metrics.cost_gap(grid, flow, best),
        }
        return metrics.errors(grid, guess, best) | metrics.violations(grid, flow) | whole, flow.converged

    return over_grids(score, grid, *rows)


@partial(jax.jit, static_argnames="norm")
def _project(grid: Grid, scenarios: Scenarios, guess: Prediction, norm: int) -> Solution:
    return over_grids(partial(project, norm=norm), grid, scenarios, guess)


@jax.jit
def _score_moves(grid: Grid, rows: Any) -> metrics.Metrics:
    return over_grids(metrics.redispatch, grid, *rows)
