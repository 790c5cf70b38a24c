"""`Linearization`: the linear model of the grid that a trained `completion` holds besides its weights.

Let y be the standardized monitored quantities, and x the set-points. The power flow is linearized at the
labels' mean, and a QR factorization of dy/dx gives an orthonormal basis Q of the changes in y that the
set-points can cause. So y splits into two parts:

    y = Q Q' y + offset.

The set-points control the first part. The offset follows from the scenario, and is estimated from the
features by ridge regression. Two more regressions give a first estimate of the targets, which the network
refines, and of the voltages, from which the first power flow starts. `linearize.py` computes all this, and
training changes none of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxopf.grid import Grid
from jaxopf.learn.completion.features import FEATURE_SIZE, further_components
from jaxopf.learn.completion.quantities import Layout
from jaxopf.learn.graph_inputs import GraphScales
from jaxopf.learn.term_arrays import TermArrays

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
        mean_quantities: The mean of every quantity over the labels. It supplies what is no set-point.
        basis: Q, whose orthonormal columns span the first-order changes that the set-points can cause.
        target_fit: The regression from the features' principal components to the network's outputs.
        mean_voltages, voltage_by_set_point, voltage_fit: The constant of a linear estimate of (va, vm), and
            its coefficients for the standardized set-points and for the features.
        by_injection: The derivatives of the standardized monitored quantities by the bus injections (p, q).
        compensation: That of `sensitivities.py`, per unit of each column of the basis. Its product with
            `by_injection` is what an outage adds to the basis. It is None if no sample has a branch out, and
            so is `by_injection` unless the model is economic.
        outage_slots: A dummy array, whose length is the most branches that are out in one training sample. A
            shape stays static under `jit`, where a number would be traced.
        in_service: The `branch_on` of the grid that was linearized.
        offset_fit: The regression from the features to the offset, y - Q Q' y.
        slacks: The position of each slack generator's pg among the monitored quantities.
        slack_by_set_point: The derivatives of those pg by the set-points, both standardized.
        loss_weight: The weight of each output's error in the supervised loss.
        terms: The terms of the OPF, or None in a legacy model.
        further: The principal components of the arrays that vary besides loads and outages, if any do.
        cost_unit: The cost in $/h that counts as 1 in `economic.py`. None unless the model is economic.
        typical_multiplier: In such a model, the median over the labels of their multipliers' root mean
            square.
        graph: The scales of a graph network's inputs, if the model has one.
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
    target_fit: Float[Array, "component output"]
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
    loss_weight: Float[Array, "output"]
    terms: TermArrays | None = None
    further: dict[str, Any] | None = None
    cost_unit: Float[Array, ""] | None = None
    typical_multiplier: Float[Array, ""] | None = None
    graph: GraphScales | None = None

    @classmethod
    def from_stored(cls, arrays: dict[str, Any]) -> "Linearization":
        """Read the dict that `to_stored` returns."""
        return cls._make(arrays.get(_STORED_KEYS.get(name, name)) for name in cls._fields)

    def to_stored(self) -> dict[str, Any]:
        """Return the arrays as the dict that a Proxy's state and a saved model hold."""
        return {_STORED_KEYS.get(name, name): array for name, array in self._asdict().items()}

    @property
    def n_set_points(self) -> int:
        """The number of set-points."""
        return self.basis.shape[1]

    @property
    def is_economic(self) -> bool:
        """Whether the corrections use the scenario's own costs, as `economic.py` describes."""
        return self.cost_unit is not None

    @property
    def is_legacy(self) -> bool:
        """Whether this is a model of format version 1 or 2, which must go on predicting as it did."""
        return self.terms is None

    @property
    def layout(self) -> Layout:
        """The layout of the vector of all quantities."""
        return Layout(self.flow_direction, self.terms or {}, coupled=not self.is_legacy)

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
        """Return the principal components of the loads and other arrays, then the flags of `outages`."""
        is_out = jnp.concatenate([grid.branch_on, grid.gen_on])[self.outages] == 0
        loads = self.cast(jnp.concatenate([grid.pd, grid.qd]) - self.mean_loads) @ self.load_projection
        others = [further_components(self.further, grid)] if self.further else []
        return jnp.concatenate([loads, *others, FEATURE_SIZE * is_out.astype(loads.dtype)])
