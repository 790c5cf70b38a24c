"""Feasible dispatch from any proxy: check each prediction, and solve the OPF only where the check fails."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.batching.chunks import count_rows, in_chunks, take_rows
from jaxopf.data.labelling import solve_scenarios
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid, require_grid
from jaxopf.learn.batched import predict_all, prediction_chunk_size
from jaxopf.learn.proxy import CheckedPrediction, Proxy, checked_prediction
from jaxopf.learn.training_range import find_outside
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.settings import checked_setting
from jaxopf.runtime.text import progress_bar
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points
from jaxopf.validation.scenarios import checked_scenarios, warn_if_in_megawatts

Outside = Literal["warn", "solve", "keep"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dispatch(Solution):
    """A batch of operating points, with costs but no multipliers. A point is feasible if it has `converged`.

    Attributes:
        exact: True where the prediction was not kept, so that the other fields come from `ac_opf`.
        outside: True where the scenario lies outside the range that a Proxy was trained on.
    """

    exact: Bool[Array, "batch"]
    outside: Bool[Array, "batch"]


def dispatch(
    proxy: Predictor,
    pd: Any = None,
    qd: Any = None,
    *,
    grid: Grid | None = None,
    tol: float = FEASIBLE,
    outside: Outside = "warn",
    progress: bool = False,
    **arrays: Any,
) -> Dispatch:
    """Predict each scenario, keep the power flow at its set-points if it is feasible, or else run `ac_opf`.

    It runs on the host, not under `jit`, and solves the failed scenarios together. Under `vmap`, one failure
    would make all the scenarios that are batched with it pay for an OPF. If a Proxy has learned an OPF with
    terms, the check and `ac_opf` have them too.

    Args:
        proxy: A Proxy, or any function from one scenario's (pd, qd) to a Prediction. A function also gets
            those of `arrays` that it has keywords for.
        pd, qd, arrays: The scenarios, as in `label`.
        grid: The grid, which is needed if `proxy` is a plain function. A Proxy has its own.
        tol: The largest violation of the power balance or of a limit that passes, in p.u. or radians.
        outside: What to do with scenarios outside a Proxy's training range, where a feasible prediction may
            cost far more than the optimum: "warn" of them, "solve" them exactly, or "keep" them in silence.
        progress: Whether to show bars on standard error.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> pd, qd = jaxopf.sample_loads(grid, 16, key=0)
        >>> def zero_output(pd, qd):
        ...     return jaxopf.Prediction(0 * grid.pg, 0.9 * grid.vg)
        >>> safe = jaxopf.dispatch(zero_output, pd, qd, grid=grid)
        >>> print(safe.converged.all(), safe.exact.all())  # every prediction failed and was solved
        True True
    """
    grid, tol = _grid_of(proxy, grid), checked_setting("tol", tol, float, at_least=0)
    scenarios = checked_scenarios(grid, pd=pd, qd=qd, **arrays)
    outside = checked_setting("outside", outside, Outside)
    warn_if_in_megawatts(grid, scenarios)
    terms = proxy.terms if isinstance(proxy, Proxy) else ()
    is_outside: Any = np.zeros(count_rows(scenarios), bool)
    if isinstance(proxy, Proxy):
        is_outside, furthest = find_outside(proxy, scenarios)
        if outside == "warn" and furthest:
            message = (
                f"{is_outside.sum()} of {len(is_outside)} scenarios are outside the training range, where a "
                "feasible point may cost far more than the optimum. The furthest is sample "
                f'{furthest.sample}: {furthest.describe(grid)}. To solve those exactly, pass outside="solve".'
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    with progress_bar("Predicting", count_rows(scenarios), progress) as advance:
        checked = _check_all(proxy, grid, scenarios, advance)
    # A power flow's residual ignores the limits, so it would not measure feasibility.
    flow = checked.flow.replace(primal_residual=None)
    fields = {name: array for name, array in vars(flow).items() if array is not None}
    exact = ~(checked.violation <= tol) | (is_outside & (outside == "solve"))
    if exact.any():
        with progress_bar("Solving the rest", int(exact.sum()), progress) as advance:
            optima = solve_scenarios(grid, take_rows(scenarios, exact), "jax", advance, terms)[0]
        for name in fields.keys() - {"dead"}:  # which buses are dead does not depend on the solver
            fields[name][exact] = getattr(optima, name)
    return jax.device_put(Dispatch(**fields, exact=exact, outside=is_outside))


def _grid_of(proxy: Predictor, grid: Grid | None) -> Grid:
    """Return the validated grid on which to check predictions: the one given, or else the Proxy's own."""
    if not callable(proxy):
        raise InputError(f"dispatch takes a Proxy or a function, not a {type(proxy).__name__}.")
    if grid is None:
        if not isinstance(proxy, Proxy):
            raise InputError("A function holds no grid to check its predictions on. Pass that as `grid`.")
        grid = proxy.grid
    require_grid(grid, "dispatch")
    if isinstance(proxy, Proxy) and grid is not proxy.grid:
        proxy.check_grid(grid)
    return checked_grid(grid, opf=True)


def _check_all(
    proxy: Predictor, grid: Grid, scenarios: Scenarios, advance: Callable[[int], None]
) -> CheckedPrediction:
    """Predict each scenario, and return the checked power flow at its set-points, as NumPy arrays."""
    predictions = predict_all(proxy, scenarios, advance, grid)
    # A prediction's own check is trusted only from a Proxy, which made it on this grid for these scenarios.
    if isinstance(proxy, Proxy) and isinstance(predictions, CheckedPrediction):
        return predictions
    guess = set_points(predictions, grid, batch_axes=1).replace(vm=predictions.vm, va=predictions.va)
    guess = jax.tree.map(lambda values: np.asarray(values, float), guess)
    return in_chunks(partial(_check_chunk, grid), (scenarios, guess), prediction_chunk_size(scenarios))


@jax.jit
def _check_chunk(grid: Grid, rows: tuple[Scenarios, Prediction]) -> CheckedPrediction:
    """Solve and check the power flow at each prediction in a chunk. `rows` is (scenarios, predictions)."""

    def check(grid: Grid, guess: Prediction) -> CheckedPrediction:
        return checked_prediction(grid, power_flow_at(grid, guess, guess))

    return vmap_scenarios(check, grid, *rows)
