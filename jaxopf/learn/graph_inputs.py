"""The standardized inputs of a graph network, as a pure function of one scenario's Grid.

Each element has two sets of features. The *typical* ones say what it is: the means of its data and of its
optimal operating point over the training set. Their *change* says how this scenario differs from that mean.
A change is small beside the differences between elements, so it gets a scale of its own. All elements of a
kind share each scale, as they share the network's weights.

The scales are plain arrays in nested dicts, to keep in a model's state:

    scales["typical"][kind]     The typical features, standardized.
    scales["change"][name]      The "columns" of `feature_matrix(grid, name)` that vary, with the "mean" of
                                each entry and the "deviation" of each column.
    scales["interrupted"]       If outages vary: what each "branch" end and "gen" typically gives its bus,
                                and the "mean" and "deviation" of what outages take from a bus.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.batching.rows import segment_sum
from jaxopf.data.dataset import Dataset
from jaxopf.data.features import KINDS, feature_matrices, feature_matrix, kind_of
from jaxopf.grid import IN_SERVICE_MASKS, REFERENCE, Grid, Topology
from jaxopf.learn.networks import MIN_DEVIATION, fit_scale, standardize, to_float32
from jaxopf.physics.models import branch_in_service, gen_in_service
from jaxopf.scenarios import in_grid_order, vmap_scenarios
from jaxopf.solution import PRIMAL

GraphScales = dict[str, Any]

# No standardized change in the training set exceeds this. A rare event, such as one element's outage, has so
# small a standard deviation that it would otherwise swamp the other features.
_MAX_CHANGE = 8.0


class Features(NamedTuple):
    """The inputs of one kind of element, in float32. `on` is 1 for an element in service, and else 0."""

    typical: Float[Array, "element typical"]
    change: Float[Array, "element change"]
    on: Float[Array, "element"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class GraphInputs:
    """One scenario as a graph. `grid` has one row, for the arrays that belong to no element."""

    topology: Topology = field(metadata={"static": True})
    bus: Features
    gen: Features
    branch: Features
    grid: Features


def graph_inputs(scales: GraphScales, grid: Grid) -> GraphInputs:
    """Return the inputs of the scenario that the grid carries.

    Of its arrays, only the in-service masks and those that varied in training have an effect.
    """
    changes: dict[str, list[Array]] = {kind: [] for kind in KINDS}
    for name in in_grid_order(scales["change"]):
        scale = scales["change"][name]
        changes[kind_of(name)].append(standardize(scale, feature_matrix(grid, name)[:, scale["columns"]]))
    if scale := scales.get("interrupted"):
        changes["bus"].append(standardize(scale, _interrupted_power(scale, grid)))
    on = {"bus": grid.topology.bus_on, "gen": gen_in_service(grid), "branch": branch_in_service(grid)}

    def features(kind: str) -> Features:
        typical = scales["typical"][kind]
        change = jnp.hstack([jnp.zeros((len(typical), 0)), *changes[kind]])
        return Features(*(jnp.asarray(a, jnp.float32) for a in (typical, change, on.get(kind, np.ones(1)))))

    return GraphInputs(grid.topology, *map(features, KINDS))


def fit_graph_scales(train: Dataset) -> GraphScales:
    """Find the scales of `graph_inputs` from a labelled data set."""
    grid, scenarios, topology = train.grid, train.scenarios, train.grid.topology
    base, sampled = jax.device_get(feature_matrices(grid, scenarios))
    optimum = {name: np.asarray(getattr(train.solution, name)) for name in PRIMAL}

    typical: dict[str, list[np.ndarray]] = {kind: [] for kind in KINDS}
    typical["bus"].append(topology.bus_type == REFERENCE)
    typical["grid"].append(np.zeros(1))
    for name in in_grid_order(base):
        typical[kind_of(name)].append(sampled[name].mean(0) if name in sampled else base[name])
    for name, kind in PRIMAL.items():
        typical[kind] += [optimum[name].mean(0), optimum[name].std(0)]
    scales: GraphScales = {"change": {}}
    scales["typical"] = {kind: _standardize_elements(np.column_stack(typical[kind])) for kind in KINDS}

    # A branch that is out sends no message, so its mask is no feature.
    for name in sampled.keys() - {"branch_on"}:
        if len(columns := np.flatnonzero((np.ptp(sampled[name], axis=0) > 0).any(0))):
            scales["change"][name] = {"columns": columns} | _change_scale(sampled[name][..., columns])
    if masks := {name: scenarios[name] for name in IN_SERVICE_MASKS if name in scenarios}:
        mean = {name: values.mean(0) for name, values in optimum.items()}
        ends = [np.concatenate([mean[f"{power}f"], mean[f"{power}t"]]) for power in "pq"]
        given = {"branch": -np.column_stack(ends), "gen": np.column_stack([mean["pg"], mean["qg"]])}
        scales["interrupted"] = given | _change_scale(np.asarray(_interrupted_powers(given, grid, masks)))
    return scales | {"typical": to_float32(scales["typical"])}


def _interrupted_power(given: dict[str, Any], grid: Grid) -> Float[Array, "bus 2"]:
    """Return the active and reactive power that each bus typically gets from elements that are now out.

    This states every outage in the same terms, so that the network can relate a new one to those it knows.
    """
    topology, branch_off = grid.topology, 1 - branch_in_service(grid)
    off = jnp.concatenate([branch_off, branch_off, 1 - gen_in_service(grid)])
    buses = np.concatenate([topology.from_bus, topology.to_bus, topology.gen_bus])
    return segment_sum(off[:, None] * jnp.concatenate([given["branch"], given["gen"]]), buses, grid.n_bus)


@jax.jit
def _interrupted_powers(given: dict[str, Any], grid: Grid, masks: dict[str, Array]) -> Array:
    return vmap_scenarios(lambda one: _interrupted_power(given, one), grid, masks)


def _change_scale(values: Float[np.ndarray, "batch element column"]) -> dict[str, np.ndarray]:
    """Return each entry's mean, and each column's deviation from it over the elements in which it varies."""
    mean, varies = values.mean(0), np.ptp(values, axis=0) > 0
    deviation = np.sqrt(values.var(0).sum(0) / np.maximum(varies.sum(0), 1))
    largest = np.maximum(values.max(0) - mean, mean - values.min(0)).max(0)
    return {"mean": mean, "deviation": varies.any(0) * np.maximum(deviation, largest / _MAX_CHANGE)}


def _standardize_elements(values: Float[np.ndarray, "element column"]) -> np.ndarray:
    """Standardize each column over the elements.

    Impedances, limits and costs span orders of magnitude, so an arcsinh first compresses the large ones.
    """
    if not len(values):
        return values
    values = np.nan_to_num(values)
    units = [np.median(size) if len(size := c[c > MIN_DEVIATION]) else np.inf for c in np.abs(values).T]
    compressed = np.arcsinh(values / units)
    scale = fit_scale(compressed)
    return (compressed - scale["mean"]) / np.where(scale["deviation"] > 0, scale["deviation"], np.inf)
