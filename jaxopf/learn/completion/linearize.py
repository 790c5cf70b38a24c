"""Compute the `Linearization` of a data set, once and on the host, and the samples of supervised training."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.learn.completion import economic, features
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.monitored import choose_monitored, flow_directions
from jaxopf.learn.completion.quantities import Layout
from jaxopf.learn.completion.sensitivities import compensation, find_sensitivities
from jaxopf.learn.networks import MIN_DEVIATION, ridge_fit
from jaxopf.learn.term_arrays import term_arrays
from jaxopf.solution import PRIMAL, TERM_OUTPUTS, Solution
from jaxopf.solve.inputs import checked_grid

_RIDGE = 1e-4  # enough regularization for components that hardly vary, and for outages that occur once
# With more entries than this in the basis, products with it dominate the run time, and float32 halves their
# time. The power flow and the feasibility check stay in float64.
_FLOAT32_ABOVE = 10_000


class SupervisedSamples(NamedTuple):
    """The samples of supervised training.

    Attributes:
        features: Those of `Linearization.features`.
        outputs: What the model should predict: the targets, and then the multipliers if it has those.
        binding: For each output, 1 if any greater value would do as well, -1 if any smaller would, or else 0.
    """

    features: Float[Array, "*batch feature"]
    outputs: Float[Array, "*batch output"]
    binding: Float[Array, "*batch output"]


def linearize(train: Dataset) -> tuple[Linearization, SupervisedSamples]:
    """Compute the linear model of a data set, and turn its samples into features and outputs."""
    train = jax.device_get(train)
    optima: Any = train.solution
    loads, voltages = np.hstack([train.pd, train.qd]), np.hstack([optima.va, optima.vm])
    if not (finite := np.isfinite(np.hstack([loads, voltages, optima.pg, optima.qg])).all(1)).all():
        raise InputError(f"completion: sample {finite.argmin()} is not finite. Leave it out.")

    # Choose the monitored quantities.
    grid, point = _typical_point(train)
    layout = Layout(jnp.asarray(flow_directions(optima.pf + 1j * optima.qf)), term_arrays(grid, train.terms))
    entries = features.further_entries(train)
    is_economic = bool(entries or layout.terms)
    monitored = choose_monitored(train, grid, layout, is_economic)
    values, scale, n_set_points = monitored.values, monitored.scale, monitored.n_set_points

    # Differentiate them. A change dx of the set-points, in p.u., moves them by basis @ triangle @ dx.
    is_out = features.outage_flags(train, grid)
    most_out = int(is_out[:, : grid.n_branch].sum(1).max())
    found = find_sensitivities(grid, layout, point, monitored.rows, n_set_points, with_flows=most_out > 0)
    by_injection = found.monitored.by_injection.T / scale
    by_set_point = found.monitored.by_set_point / scale[:, None]
    by_set_point[:n_set_points] = np.diag(1 / scale[:n_set_points])  # also where an element is dead
    basis, triangle = np.linalg.qr(by_set_point)
    voltage_by_set_point = scale[:n_set_points, None] * found.voltages.by_set_point.T
    dtype = np.float32 if basis.size > _FLOAT32_ABOVE else np.float64

    # Compute the features, and regress on them what the set-points do not explain.
    load_projection = features.load_projection(loads - loads.mean(0), by_injection)
    further, further_components = features.fit_further(train, entries, dtype)
    components = np.hstack([(loads - loads.mean(0)) @ load_projection, further_components])
    inputs = np.hstack([components, features.FEATURE_SIZE * is_out[:, is_out.any(0)]])
    voltage_residuals = voltages - voltages.mean(0) - values[:, :n_set_points] @ voltage_by_set_point

    arrays: dict[str, Any] = dict(
        mean_loads=loads.mean(0),
        load_projection=load_projection.astype(dtype),
        outages=np.flatnonzero(is_out.any(0)),
        rows=monitored.rows,
        mean=monitored.mean,
        scale=scale,
        flow_direction=layout.flow_direction,
        mean_quantities=monitored.mean_quantities,
        basis=basis.astype(dtype),
        target_fit=None,
        mean_voltages=voltages.mean(0),
        voltage_by_set_point=voltage_by_set_point.astype(dtype),
        voltage_fit=ridge_fit(_RIDGE, inputs, voltage_residuals).astype(dtype),
        by_injection=by_injection.astype(dtype) if found.flows or is_economic else None,
        compensation=found.flows
        and (compensation(grid, found.flows) @ np.linalg.inv(triangle)).astype(dtype),
        outage_slots=np.arange(most_out),
        in_service=np.asarray(grid.branch_on),
        offset_fit=ridge_fit(_RIDGE, inputs, values - values @ basis @ basis.T).astype(dtype),
        slacks=monitored.slacks,
        slack_by_set_point=by_set_point[monitored.slacks] * scale[:n_set_points],
        loss_weight=np.float32(monitored.loss_weight),
        terms=layout.terms,
        further=further,
    )
    linear, outputs, binding = Linearization(**arrays), monitored.targets, monitored.binding
    if is_economic:
        linear = linear._replace(cost_unit=economic.typical_cost_step(linear, grid))
        multipliers = economic.label_multipliers(linear, train, values, monitored.targets)
        outputs, binding = np.hstack([outputs, multipliers]), np.hstack([binding, 0 * binding])
        linear = linear._replace(
            typical_multiplier=np.median(np.sqrt(np.mean(multipliers**2, axis=1))) + MIN_DEVIATION,
            loss_weight=jnp.concatenate([linear.loss_weight, jnp.ones_like(linear.loss_weight)]),
        )
    linear = linear._replace(target_fit=jnp.asarray(ridge_fit(_RIDGE, components, outputs).astype(dtype)))
    return linear, jax.tree.map(np.float32, SupervisedSamples._make([inputs, outputs, binding]))


def _typical_point(train: Dataset) -> tuple[Grid, Solution]:
    """Return the mean scenario's grid and the mean label. An element is in service if it is in any sample."""
    arrays = {
        name: np.asarray(rows, float).max(0) if name in IN_SERVICE_MASKS else rows.mean(0)
        for name, rows in train.scenarios.items()
    }
    labels = vars(train.solution)
    means = {name: labels[name].mean(0) for name in (*PRIMAL, *TERM_OUTPUTS) if labels[name] is not None}
    point = Solution(**means, converged=jnp.array(True), iterations=jnp.array(0), status=jnp.array(0))
    return checked_grid(train.grid.replace(**arrays)), point
