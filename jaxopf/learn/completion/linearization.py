"""The linear model of the grid that `completion` computes from its training data, once and on the host.

Let y be the standardized monitored quantities, and x the set-points. The power flow is linearized at the
labels' mean voltages, and a QR factorization of dy/dx gives an orthonormal basis Q of the changes in y that
the set-points can cause. So y splits into two parts:

    y = Q Q' y + offset.

The set-points control the first part. The offset follows from the loads and outages, and is estimated from
the features by ridge regression. Two more regressions give a first estimate of the targets, which the network
refines, and of the voltages, from which the first power flow starts. Training changes none of this.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.learn.completion.quantities import QuantityIndex, Sensitivities, quantity_limits, quantity_values
from jaxopf.learn.networks import MIN_DEVIATION, ridge_fit
from jaxopf.scenarios import vmap_scenarios

# A quantity is monitored if a label comes this near a limit, as a share of its range over all labels.
_NEAR_LIMIT = 0.5
# A label this near a limit, in typical deviations, is on it: an interior-point solver stops just short.
_AT_LIMIT = 1e-3
# The target of a quantity on a limit lies this many of its standard deviations past the limit.
_TARGET_OVERSHOOT = 0.5
# A standard deviation counts as at least this share of the typical one for its kind of quantity, so that a
# quantity that is on a limit in every label can still leave it.
_MIN_RELATIVE_DEVIATION = 0.3
_MIN_TYPICAL_DEVIATION = 1e-4  # p.u., for a kind of quantity that never varies
# Voltages are many and move together, so they would dominate the dispatch in a correction's objective. Their
# scale is multiplied by this factor, which lowers their weight there.
_VOLTAGE_SCALE = 4.0
_DISPATCH_LOSS_WEIGHT = 2.0  # errors in pg count more in the supervised loss, since pg sets the cost
# The most principal components of the loads that are features. Training time grows with their number, and the
# corrections still see the full loads through the power flow.
_MAX_COMPONENTS = 128
_NEGLIGIBLE_COMPONENT = 1e-5  # a component whose standard deviation is below this share of the first's
# The exponent of the whitening. With 1, all components would have one size, and the network would fit the
# noise in the last ones.
_WHITENING = 0.7
_FEATURE_SIZE = 3.0  # both the first component's standard deviation and the feature of an element that is out
_RIDGE = 1e-4  # enough regularization for components that hardly vary, and for outages that occur once
# With more entries than this in the basis, products with it dominate the run time, and float32 halves their
# time. The power flow and the feasibility check stay in float64.
_FLOAT32_ABOVE = 10_000

# The key of each field of `Linearization` in a stored model, where it differs from the field's name.
_STORED_KEYS = {
    "mean_loads": "loads",
    "load_projection": "projection",
    "flow_direction": "direction",
    "mean_quantities": "resting",
    "target_fit": "linear",
    "mean_voltages": "voltages",
    "voltage_by_set_point": "by_set_point",
    "voltage_fit": "by_feature",
    "outage_slots": "slots",
    "offset_fit": "offset",
    "slack_by_set_point": "slack_slopes",
    "loss_weight": "importance",
}


class Linearization(NamedTuple):
    """The fixed arrays that a trained model holds besides its weights.

    Attributes:
        mean_loads: The mean (pd, qd) of the training data.
        load_projection: Maps the loads, less their mean, to their principal components.
        outages: The elements that are out in any training sample, as indices into (branches, generators).
        rows: The indices of the monitored quantities among all quantities. The set-points come first.
        mean, scale: A monitored quantity is standardized as (value - mean) / scale.
        flow_direction: The unit vector in the (p, q) plane along which each branch's flow counts as positive.
        mean_quantities: The mean of every quantity over the labels. It supplies each pg that is no set-point.
        basis: Q, whose orthonormal columns span the first-order changes that the set-points can cause.
        target_fit: The regression from the loads' components to the targets.
        mean_voltages, voltage_by_set_point, voltage_fit: The constant of a linear estimate of (va, vm), and
            its coefficients for the standardized set-points and for the features.
        by_injection: The derivatives of the standardized monitored quantities by the bus injections (p, q).
        compensation: `Sensitivities.compensation`, per unit of each column of the basis. Its product with
            `by_injection` is what an outage adds to the basis. Both are None if no sample has a branch out.
        outage_slots: A dummy array, whose length is the most branches that are out in one training sample. A
            shape stays static under `jit`, where a number would be traced.
        in_service: The `branch_on` of the grid that was linearized.
        offset_fit: The regression from the features to the offset, y - Q Q' y.
        slacks: The position of each slack generator's pg among the monitored quantities.
        slack_by_set_point: The derivatives of those pg by the set-points, both standardized.
        loss_weight: The weight of each target's error in the supervised loss.
    """

    mean_loads: Float[Array, "2*bus"]
    load_projection: Float[Array, "2*bus component"]
    outages: Int[Array, "outage"]
    rows: Int[Array, "monitored"]
    mean: Float[Array, "monitored"]
    scale: Float[Array, "monitored"]
    flow_direction: Float[Array, "branch 2"]
    mean_quantities: Float[Array, "quantity"]
    basis: Float[Array, "monitored set_point"]
    target_fit: Float[Array, "component monitored"]
    mean_voltages: Float[Array, "2*bus"]
    voltage_by_set_point: Float[Array, "set_point 2*bus"]
    voltage_fit: Float[Array, "feature 2*bus"]
    by_injection: Float[Array, "2*bus monitored"] | None
    compensation: Float[Array, "branch 4 set_point"] | None
    outage_slots: Int[Array, "slot"]
    in_service: Float[Array, "branch"]
    offset_fit: Float[Array, "feature monitored"]
    slacks: Int[Array, "island"]
    slack_by_set_point: Float[Array, "island set_point"]
    loss_weight: Float[Array, "monitored"]

    @classmethod
    def from_stored(cls, arrays: dict[str, Any]) -> "Linearization":
        """Read the dict that `to_stored` returns."""
        return cls._make(arrays[_STORED_KEYS.get(name, name)] for name in cls._fields)

    def to_stored(self) -> dict[str, Any]:
        """Return the arrays as the dict that a Proxy's state and a saved model hold."""
        return {_STORED_KEYS.get(name, name): array for name, array in self._asdict().items()}

    @property
    def n_set_points(self) -> int:
        """The number of set-points."""
        return self.basis.shape[1]

    def cast(self, values: Array) -> Array:
        """Cast the values to the dtype of the matrices here, which is float32 on a large grid."""
        return values.astype(self.basis.dtype)

    def quantities_at(self, set_points: Float[Array, "set_point"]) -> Float[Array, "quantity"]:
        """Return all quantities in p.u.: these standardized set-points, and every other at its mean."""
        n = self.n_set_points
        return self.mean_quantities.at[self.rows[:n]].set(self.mean[:n] + self.scale[:n] * set_points)

    def monitored(self, quantities: Float[Array, "quantity"]) -> Float[Array, "monitored"]:
        """Select the monitored entries of all quantities, or of their limits, and standardize them.

        An infinite entry stays infinite. It is kept out of the arithmetic, so that derivatives stay finite.
        """
        selected = quantities[self.rows]
        finite = jnp.isfinite(selected)
        return jnp.where(finite, (jnp.where(finite, selected, 0) - self.mean) / self.scale, selected)

    def features(self, grid: Grid) -> Float[Array, "feature"]:
        """Return the network's input: the loads' principal components, then a flag for each of `outages`."""
        is_out = jnp.concatenate([grid.branch_on, grid.gen_on])[self.outages] == 0
        components = self.cast(jnp.concatenate([grid.pd, grid.qd]) - self.mean_loads) @ self.load_projection
        return jnp.concatenate([components, _FEATURE_SIZE * is_out.astype(components.dtype)])


class SupervisedSamples(NamedTuple):
    """The samples of supervised training.

    Attributes:
        features: The network's input.
        targets: The optimal standardized monitored quantities, moved past each limit that binds.
        binding: 1 where the optimum is on an upper limit, -1 where it is on a lower limit, and otherwise 0.
    """

    features: Float[Array, "*batch feature"]
    targets: Float[Array, "*batch monitored"]
    binding: Float[Array, "*batch monitored"]


class _Monitored(NamedTuple):
    """The monitored quantities, as in the two classes above. `values` are the standardized optima."""

    rows: Int[np.ndarray, "monitored"]
    mean: Float[np.ndarray, "monitored"]
    scale: Float[np.ndarray, "monitored"]
    loss_weight: Float[np.ndarray, "monitored"]
    values: Float[np.ndarray, "batch monitored"]
    targets: Float[np.ndarray, "batch monitored"]
    binding: Float[np.ndarray, "batch monitored"]


def linearize(train: Dataset) -> tuple[Linearization, SupervisedSamples]:
    """Compute the linear model of a data set, and turn its samples into features and targets."""
    train = jax.device_get(train)
    grid = train.grid
    optima: Any = train.solution
    loads, voltages = np.hstack([train.pd, train.qd]), np.hstack([optima.va, optima.vm])
    if not (finite := np.isfinite(np.hstack([loads, voltages, optima.pg, optima.qg])).all(1)).all():
        raise InputError(f"completion: sample {finite.argmin()} is not finite. Leave it out.")

    # Choose the monitored quantities.
    flow_direction = _flow_directions(optima.pf + 1j * optima.qf)
    sensitivities = Sensitivities(grid, optima.vm.mean(0), optima.va.mean(0))
    quantities, to_lower, to_upper = in_chunks(
        lambda chunk: _measure_labels(grid, flow_direction, *chunk), (train.scenarios, optima), chunk_size(16)
    )
    monitored = _choose_monitored(grid, sensitivities, quantities, to_lower, to_upper)
    values, scale, n_set_points = monitored.values, monitored.scale, len(sensitivities.set_points)

    # Differentiate them. A change dx of the set-points, in p.u., moves them by basis @ triangle @ dx.
    derivatives = sensitivities.quantity_derivatives(monitored.rows, flow_direction)
    by_injection, by_set_point = derivatives.by_injection.T / scale, derivatives.by_set_point / scale[:, None]
    basis, triangle = np.linalg.qr(by_set_point)
    slacks = n_set_points + np.flatnonzero(monitored.rows[n_set_points:] < grid.n_gen)
    voltage_by_set_point = scale[:n_set_points, None] * sensitivities.voltage_derivatives().by_set_point.T

    # Compute the features, and regress on them what the set-points do not explain.
    is_out, load_projection = _outage_flags(train), _load_projection(loads - loads.mean(0), by_injection)
    components = (loads - loads.mean(0)) @ load_projection
    features = np.hstack([components, _FEATURE_SIZE * is_out[:, is_out.any(0)]])
    voltage_residuals = voltages - voltages.mean(0) - values[:, :n_set_points] @ voltage_by_set_point

    most_out = int(is_out[:, : grid.n_branch].sum(1).max())
    compensation = sensitivities.compensation() @ np.linalg.inv(triangle) if most_out else None
    dtype = np.float32 if basis.size > _FLOAT32_ABOVE else np.float64
    arrays: dict[str, Any] = dict(
        mean_loads=loads.mean(0),
        load_projection=load_projection.astype(dtype),
        outages=np.flatnonzero(is_out.any(0)),
        rows=monitored.rows,
        mean=monitored.mean,
        scale=scale,
        flow_direction=flow_direction,
        mean_quantities=quantities.mean(0),
        basis=basis.astype(dtype),
        target_fit=ridge_fit(_RIDGE, components, monitored.targets).astype(dtype),
        mean_voltages=voltages.mean(0),
        voltage_by_set_point=voltage_by_set_point.astype(dtype),
        voltage_fit=ridge_fit(_RIDGE, features, voltage_residuals).astype(dtype),
        by_injection=None if compensation is None else by_injection.astype(dtype),
        compensation=None if compensation is None else compensation.astype(dtype),
        outage_slots=np.arange(most_out),
        in_service=np.asarray(grid.branch_on),
        offset_fit=ridge_fit(_RIDGE, features, values - values @ basis @ basis.T).astype(dtype),
        slacks=slacks,
        slack_by_set_point=by_set_point[slacks] * scale[:n_set_points],
        loss_weight=np.float32(monitored.loss_weight),
    )
    labels = SupervisedSamples._make([features, monitored.targets, monitored.binding])
    return Linearization(**arrays), jax.tree.map(np.float32, labels)


@jax.jit
def _measure_labels(grid: Grid, flow_direction: Array, scenarios: Any, optima: Any) -> tuple[Array, ...]:
    """Return every quantity at each sample's optimum, and its distances to its lower and its upper limit."""

    def measure(grid: Grid, optimum: Any) -> tuple[Array, ...]:
        values, (lower, upper) = quantity_values(grid, optimum, flow_direction), quantity_limits(grid)
        return values, values - lower, upper - values

    return vmap_scenarios(measure, grid, scenarios, optima)


def _choose_monitored(
    grid: Grid, sensitivities: Sensitivities, values: np.ndarray, to_lower: np.ndarray, to_upper: np.ndarray
) -> _Monitored:
    """Choose the quantities to monitor, standardize them, and set their targets in each sample.

    The three arrays are the results of `_measure_labels`, each of shape (sample, quantity).
    """
    index, types, set_points = QuantityIndex.of(grid), sensitivities.types, sensitivities.set_points
    chosen = np.minimum(to_lower, to_upper).min(0) <= _NEAR_LIMIT * np.ptp(values, axis=0) + MIN_DEVIATION
    # Every regulated bus's q is monitored: a small error in a voltage set-point can drive it to a limit.
    chosen[index.pg], chosen[index.q] = types.slack, types.regulated
    chosen[set_points] = False  # they are listed first instead
    rows = np.concatenate([set_points, np.flatnonzero(chosen)])

    # A quantity's typical deviation is the root mean square of the standard deviations of its kind, such as
    # all monitored pg or all monitored flows.
    kind = np.repeat(np.arange(len(index)), [len(part) for part in index])[rows]
    mean, deviation = values[:, rows].mean(0), values[:, rows].std(0)
    typical = np.sqrt(np.bincount(kind, deviation**2)[kind] / np.bincount(kind)[kind])
    typical += _MIN_TYPICAL_DEVIATION
    deviation = np.maximum(deviation, _MIN_RELATIVE_DEVIATION * typical)
    scale = deviation * np.where(np.isin(rows, index.vm), _VOLTAGE_SCALE, 1)
    # This weight turns a standardized error into typical deviations.
    loss_weight = scale / typical * np.where(rows < grid.n_gen, _DISPATCH_LOSS_WEIGHT, 1)

    standardized = (values[:, rows] - mean) / scale
    binding = (to_upper[:, rows] < _AT_LIMIT * typical) * 1.0 - (to_lower[:, rows] < _AT_LIMIT * typical)
    targets = standardized + _TARGET_OVERSHOOT * binding * deviation / scale
    return _Monitored(rows, mean, scale, loss_weight, standardized, targets, binding)


def _outage_flags(train: Dataset) -> Bool[np.ndarray, "batch branch+gen"]:
    """Return which branches and generators are out in each sample, although in service in the base grid."""
    base = {
        name: np.tile(np.asarray(getattr(train.grid, name)) > 0, (len(train), 1)) for name in IN_SERVICE_MASKS
    }
    return np.hstack([on & ~np.asarray(train.scenarios.get(name, on), bool) for name, on in base.items()])


def _flow_directions(flows: np.ndarray) -> Float[np.ndarray, "branch 2"]:
    """Return a unit vector in the (p, q) plane for each branch, along which its heaviest flows lie.

    `flows` holds pf + j qf, as (sample, branch). The result is a weighted mean of their directions. Squaring
    a flow doubles its angle, so opposite flows count as one axis. The 8th power favours the heaviest flows.

    The direction gives a flow's magnitude a sign, and a linear approximation: see `quantities.py`.
    """
    size = np.maximum(np.abs(flows), 1e-9)
    angle = np.angle(((size / size.max(0)) ** 8 * (flows / size) ** 2).sum(0)) / 2
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)


def _load_projection(changes: np.ndarray, by_injection: np.ndarray) -> Float[np.ndarray, "2*bus component"]:
    """Return the matrix that maps a change of the loads to its partly whitened principal components.

    `changes` holds each sample's (pd, qd) less their mean. The components are those of their first-order
    effect on the monitored quantities, so loads count as far as they move those quantities. If the loads
    have no effect, there is one component, which is always zero.
    """
    effects = changes @ by_injection
    eigenvalues, axes = np.linalg.eigh(effects.T @ effects)
    eigenvalues, axes = eigenvalues[::-1][:_MAX_COMPONENTS], axes[:, ::-1][:, :_MAX_COMPONENTS]
    deviations = np.sqrt(np.maximum(eigenvalues, 0) / len(changes))
    if not (largest := deviations[0]) > MIN_DEVIATION:
        return np.zeros((len(by_injection), 1))
    kept = deviations > _NEGLIGIBLE_COMPONENT * largest
    divisors = largest * (deviations[kept] / largest) ** _WHITENING
    return by_injection @ axes[:, kept] * _FEATURE_SIZE / divisors
