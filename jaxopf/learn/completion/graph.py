"""The graph network as the model inside `completion`: each element predicts its own quantities' outputs.

A capability curve or a linear constraint is no element of the graph, so its outputs are the linear fit's.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.grid import Grid
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.quantities import AXES
from jaxopf.learn.graph_inputs import graph_inputs
from jaxopf.learn.graph_network import GraphModel, GraphOutputs
from jaxopf.learn.networks import Weights


def _kinds(linear: Linearization, grid: Grid) -> dict[str, list[str]]:
    """Return the kinds of quantity that buses, generators and branches have."""
    present = [kind for kind, rows in linear.layout.indices(grid)._asdict().items() if len(rows)]
    return {axis: [kind for kind in present if getattr(AXES, kind) == axis] for axis in GraphOutputs._fields}


def _outputs_per_quantity(linear: Linearization) -> int:
    return linear.target_fit.shape[1] // len(linear.rows)


def _model(linear: Linearization, grid: Grid) -> GraphModel:
    count = {axis: len(kinds) * _outputs_per_quantity(linear) for axis, kinds in _kinds(linear, grid).items()}
    return GraphModel(count["bus"], count["gen"], count["branch"])


def initialize_graph_model(linear: Linearization, grid: Grid, key: Array) -> Weights:
    """Return the network's initial weights. Its outputs start at zero."""
    assert linear.graph is not None
    return _model(linear, grid).init(graph_inputs(linear.graph, grid), key)


def apply_graph_model(weights: Weights, linear: Linearization, grid: Grid) -> Float[Array, "output"]:
    """Return the network's part of the outputs, for the scenario that the grid carries."""
    assert linear.graph is not None
    outputs = _model(linear, grid).apply(weights, graph_inputs(linear.graph, grid))
    count = _outputs_per_quantity(linear)

    def by_quantity(output: int) -> Array:
        parts = {
            kind: getattr(outputs, axis)[:, position * count + output]
            for axis, kinds in _kinds(linear, grid).items()
            for position, kind in enumerate(kinds)
        }
        return linear.layout.stack(grid, parts, jnp.float32(0))[linear.rows]

    return jnp.concatenate([by_quantity(output) for output in range(count)])
