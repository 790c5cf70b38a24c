"""Score a proxy on a test set.

The prediction, the power flow and the redispatch are compiled separately, so that all proxies share the
compiled code of the last two.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.data.consistency import warn_if_mislabelled
from jaxopf.data.dataset import Dataset, optimal_predictions, require_samples, warn_if_labelled_with_terms
from jaxopf.data.labelling import solve_with_fallback
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.batched import predict_all
from jaxopf.learn.proxy import Proxy, checked_prediction
from jaxopf.learn.term_arrays import plain_scenario
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.text import progress_bar
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.scoring import metrics
from jaxopf.scoring.metrics import METRICS, Report
from jaxopf.solution import TERM_OUTPUTS, Prediction, Solution
from jaxopf.solve.inputs import checked_grid, require_float64
from jaxopf.solve.opf.api import ipopt_project, project
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points

_CHUNK_TILES = 4  # the size of a chunk of scoring, in tiles of the OPF solver. A power flow is much cheaper.


def evaluate(proxy: Predictor, test: Dataset, *, redispatch: bool = True, progress: bool = False) -> Report:
    """Score a proxy by its errors, the limits that its set-points violate, and the cost of repairing them.

    Args:
        proxy: A Proxy, or any function from one scenario's (pd, qd) to a Prediction. A function also gets
            the test set's other arrays that it has keywords for, such as `pmax` or `branch_on`.
        redispatch: Whether to find the nearest feasible point in the L1 norm, by one OPF for each sample.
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
    if isinstance(proxy, Proxy) and proxy.terms:
        proxy.check_terms(test.terms)
    else:
        warn_if_labelled_with_terms(test, "evaluate")
    if not callable(proxy):
        raise InputError(f"evaluate takes a Proxy or a function, not a {type(proxy).__name__}.")
    if isinstance(proxy, Proxy):
        proxy.check_grid(test.grid)
    warn_if_mislabelled(test)
    if redispatch:
        require_float64("The OPF of a redispatch", ", or give redispatch=False")
    name = proxy.method.name if isinstance(proxy, Proxy) else "proxy"
    with progress_bar(f"Predicting {name}", len(test), progress) as advance:
        predictions = predict_all(proxy, test.scenarios, advance, test.grid)
    return score(predictions, test, name, redispatch, progress)


def score(
    predictions: Prediction | Solution, test: Dataset, name: str, redispatch: bool, progress: bool
) -> Report:
    """Score a batch of predictions, one for each sample of `test`, as `evaluate` does.

    `name` labels the progress bar.
    """
    grid = checked_grid(test.grid)
    # Only the set-points pg and vg are kept, so that every method is scored alike.
    guess = jax.tree.map(
        lambda values: np.asarray(values, float), set_points(predictions, grid, batch_axes=1)
    )
    optimum = optimal_predictions(test)
    predicted = np.isfinite(guess.pg + guess.vg).all(1) & np.asarray(
        getattr(predictions, "converged", True), bool
    )
    # The optimum replaces a failed prediction, so that no solver wastes time on it. Its scores become NaN.
    guess = jax.tree.map(partial(np.where, predicted[:, None]), guess, Prediction(optimum.pg, optimum.vg))

    size, (scenarios, paid) = chunk_size(_CHUNK_TILES), _as_plain_opf(predictions, predicted, test)
    values, flow_ok = in_chunks(partial(_score_flows, grid), (scenarios, guess, optimum, paid), size)
    flow_ok &= predicted
    values = {key: np.where(predicted if "mse" in key else flow_ok, v, np.nan) for key, v in values.items()}
    feasible = values["violation"] <= FEASIBLE
    values["gap"] = np.where(feasible, values["gap"], np.nan)
    fallback = np.asarray(getattr(predictions, "fallback", np.zeros(len(test))), bool)
    flags = {
        "infeasible": ~feasible,
        "failed_prediction": ~predicted,
        "failed_flow": ~flow_ok,
        "fallback": fallback,
    }
    if redispatch:
        with progress_bar(f"Redispatching {name}", len(test), progress) as advance:
            repaired = restore_all(grid, scenarios, guess, 1, advance)
        moves = in_chunks(partial(_score_redispatch, grid), (scenarios, guess, repaired, optimum, paid), size)
        restored = predicted & repaired.converged
        values |= {key: np.where(restored, v, np.nan) for key, v in moves.items()}
        flags["failed_redispatch"] = ~restored
    return Report({key: values[key] for key in METRICS if key in values}, flags)


def _as_plain_opf(predictions: Any, predicted: np.ndarray, test: Dataset) -> tuple[Scenarios, np.ndarray]:
    """Return the scenarios on which to check the predictions, and the `terms_cost` of each and of its label.

    Predictions that know the OPF's terms are checked with their own controls, within the limits that they pay
    to exceed. For any others the terms count for nothing.
    """
    points = getattr(predictions, "flow", predictions)
    if getattr(points, "terms_cost", None) is None or test.solution.terms_cost is None:
        return test.scenarios, np.zeros((len(test), 2))
    fields = {name: getattr(points, name) for name in (*TERM_OUTPUTS, "terms_cost")}
    # As in `score`, the label stands in for a failed prediction.
    known = {
        name: np.where(predicted, np.asarray(values).T, np.asarray(getattr(test.solution, name)).T).T
        for name, values in fields.items()
        if values is not None
    }
    changes = vmap_scenarios(plain_scenario, test.grid, test.scenarios, test.solution.replace(**known))
    return test.scenarios | changes, np.column_stack([known["terms_cost"], test.solution.terms_cost])


def restore_all(
    grid: Grid, scenarios: Scenarios, guess: Prediction, norm: int, advance: Callable[[int], None]
) -> Solution:
    """Return the feasible point nearest to each prediction in the L1 or L2 `norm`, as NumPy arrays.

    `project` solves the batch, and Ipopt tries the samples on which it fails.
    """
    grid = checked_grid(grid, opf=True, needs_costs=False)
    return solve_with_fallback(
        lambda chunk: _project(grid, *chunk, norm=norm),
        lambda row: ipopt_project(grid.replace(**row[0]), row[1], norm=norm),
        (scenarios, guess),
        "auto",
        advance,
    )[0]


@jax.jit
def _score_flows(grid: Grid, rows: Any) -> tuple[metrics.Metrics, Array]:
    """Run a power flow at each prediction's set-points. Return the metrics, and whether it converged.

    `rows` holds a batch of (scenarios, predictions, optima, the terms' costs).
    """

    def one_scenario(
        grid: Grid, guess: Prediction, optimum: Any, paid: Array
    ) -> tuple[metrics.Metrics, Array]:
        flow = power_flow_at(grid, guess, start=optimum)
        values = {"violation": checked_prediction(grid, flow).violation}
        values["gap"] = metrics.cost_gap(grid, flow, optimum, paid)
        values |= metrics.errors(grid, guess, optimum) | metrics.violations(grid, flow)
        return values, flow.converged

    return vmap_scenarios(one_scenario, grid, *rows)


@partial(jax.jit, static_argnames="norm")
def _project(grid: Grid, scenarios: Scenarios, guess: Prediction, norm: int) -> Solution:
    return vmap_scenarios(partial(project, norm=norm), grid, scenarios, guess)


@jax.jit
def _score_redispatch(grid: Grid, rows: Any) -> metrics.Metrics:
    """Return the metrics of redispatch for a batch of the arguments of `metrics.redispatch`."""
    return vmap_scenarios(metrics.redispatch, grid, *rows)
