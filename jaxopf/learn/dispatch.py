"""A dispatch that can be trusted: predict, check, and solve exactly only what fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.data.labelling import attempt, checked_scenarios
from jaxopf.data.records import over_grids
from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_grid
from jaxopf.learn.batched import Scenarios, chunk_for, predict_all
from jaxopf.learn.proxy import CheckedPrediction, Proxy, checked_prediction
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.batches import count_rows, in_chunks, take_rows
from jaxopf.runtime.progress import progress_bar
from jaxopf.runtime.settings import checked_setting
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.power_flow.set_points import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dispatch(Solution):
    """A batch of operating points, with their cost and no multipliers. Each that has `converged` is feasible.

    Attributes:
        exact: True where the prediction failed its check, so that `ac_opf` was run and gave the rest.
    """

    exact: Bool[Array, "batch"]


def dispatch(
    proxy: Predictor,
    pd: Any,
    qd: Any,
    *,
    branch_on: Any = None,
    gen_on: Any = None,
    grid: Grid | None = None,
    tol: float = FEASIBLE,
    progress: bool = False,
) -> Dispatch:
    """Predict each scenario, keep the power flow at its set-points if it is feasible, or else run `ac_opf`.

    It runs on the host, and gathers the failures: under `vmap`, each would cost its whole tile an OPF.

    Args:
        proxy: A Proxy, or any function from one scenario's (pd, qd) to a Prediction.
        pd, qd: Loads in p.u., as (sample, bus).
        branch_on, gen_on: In-service masks by sample, in place of the grid's.
        grid: The grid, for a function. A Proxy has its own.
        tol: The most by which a kept prediction may break a balance or a limit, in p.u. or radians.
        progress: Whether to show bars on standard error.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> pd, qd = jaxopf.sample_loads(grid, 16, key=0)
        >>> def idle(pd, qd):
        ...     return jaxopf.Prediction(0 * grid.pg, 0.9 * grid.vg)
        >>> safe = jaxopf.dispatch(idle, pd, qd, grid=grid)
        >>> print(safe.converged.all(), safe.exact.all())  # so poor a proxy leaves all to the solver
        True True
    """
    grid, tol = _grid_of(proxy, grid), checked_setting("tol", tol, float, at_least=0)
    scenarios = checked_scenarios(grid, pd=pd, qd=qd, branch_on=branch_on, gen_on=gen_on)
    with progress_bar("Predicting", count_rows(scenarios), progress) as advance:
        checked = _check_all(proxy, grid, scenarios, advance)
    flow = checked.flow.replace(primal_residual=None)  # a power flow's is no measure of feasibility
    fields = {name: array for name, array in vars(flow).items() if array is not None}
    exact = ~(checked.violation <= tol)
    if exact.any():
        with progress_bar("Solving the rest", int(exact.sum()), progress) as advance:
            best = attempt(grid, take_rows(scenarios, exact), "jax", advance)[0]
        for name in fields.keys() - {"dead"}:  # the scenario decides that, whichever solver runs
            fields[name][exact] = getattr(best, name)
    return jax.device_put(Dispatch(**fields, exact=exact))


def _grid_of(proxy: Predictor, grid: Grid | None) -> Grid:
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
    """The checked power flow at each scenario's prediction, in NumPy."""
    full = predict_all(proxy, scenarios, advance)
    # Only a Proxy is known to have made its check on this grid, with these outages.
    if isinstance(proxy, Proxy) and isinstance(full, CheckedPrediction):
        return full
    guess = set_points(full, grid, batch_axes=1).replace(vm=full.vm, va=full.va)
    guess = jax.tree.map(lambda values: np.asarray(values, float), guess)
    return in_chunks(partial(_check, grid), (scenarios, guess), chunk_for(scenarios))


@jax.jit
def _check(grid: Grid, rows: tuple[Scenarios, Prediction]) -> CheckedPrediction:
    return over_grids(
        lambda grid, guess: checked_prediction(grid, power_flow_at(grid, guess, guess)), grid, *rows
    )
