"""The neural network that predicts the targets: the default perceptron, or a user's own flax model.

A Proxy holds only the model's parameters, as nested dicts of arrays. The flax module is rebuilt around them
whenever a function that uses it is traced.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import linen, nnx
from jaxtyping import Array, Float

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.completion import graph
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.networks import Weights, relu_network

Model = nnx.Module | linen.Module


class ModelFactory(NamedTuple):
    """Builds the flax model of a `Completion`, for these numbers of inputs and outputs.

    It hashes by value, so fits that differ only in their random key share their compiled code.
    """

    method: Any
    inputs: int
    outputs: int

    def __call__(self, rngs: nnx.Rngs) -> Model:
        return self.method.model(self.inputs, self.outputs, rngs)


class Perceptron(nnx.Module):
    """A ReLU network whose last layer starts at zero, so that training starts from the linear fit."""

    def __init__(self, sizes: Sequence[int], rngs: nnx.Rngs) -> None:
        hidden = [nnx.Linear(a, b, rngs=rngs) for a, b in pairwise(sizes[:-1])]
        last = nnx.Linear(*sizes[-2:], kernel_init=nnx.initializers.zeros, rngs=rngs)
        self.layers = nnx.List([*hidden, last])

    def __call__(self, x: Float[Array, "feature"]) -> Float[Array, "monitored"]:
        layers: Any = self.layers
        return relu_network([(layer.kernel[...], layer.bias[...]) for layer in layers], x)


def predict_outputs(
    factory: ModelFactory, weights: Weights, linear: Linearization, features: Array, grid: Grid
) -> Float[Array, "output"]:
    """Return the standardized targets, and then an economic model's multipliers.

    They are a linear fit to the features' principal components, plus the network's output. Only a graph
    network reads the scenario from `grid`.
    """
    fitted = features[: len(linear.target_fit)] @ linear.target_fit
    if linear.graph is None:
        return fitted + apply_model(factory, weights, features)
    return fitted + graph.apply_graph_model(weights, linear, grid)


def initialize_model(factory: ModelFactory, key: Array) -> Weights:
    """Build a new model, and return its initial parameters as nested dicts.

    Raises an InputError if it is no flax module, holds state besides its parameters, or has an output of the
    wrong shape.
    """
    model, x = factory(nnx.Rngs(key)), jnp.zeros(factory.inputs, jnp.float32)
    if isinstance(model, linen.Module):
        other_state: Any = dict(model.init(key, x))
        weights = other_state.pop("params", {})
    elif isinstance(model, nnx.Module):
        parameters, other_state = nnx.state(model, nnx.Param, ...)
        weights = nnx.to_pure_dict(parameters)
    else:
        raise InputError(f"completion: model returned a {type(model).__name__}. Return a flax Module.")
    if jax.tree.leaves(other_state):
        raise InputError(
            "completion: the model holds state besides its parameters. Leave out dropout and batch norm."
        )
    if (shape := jax.eval_shape(lambda: apply_model(factory, weights, x)).shape) != (factory.outputs,):
        raise InputError(f"completion: the model's output has shape {shape}, but needs ({factory.outputs},).")
    return weights


def apply_model(factory: ModelFactory, weights: Weights, x: Array) -> Float[Array, "monitored"]:
    """Return the output of the flax model with the parameters `weights`, for the features `x`.

    The module is built from shapes alone, so building it costs nothing in compiled code.
    """
    model: Any = nnx.eval_shape(lambda: _Holder(factory(nnx.Rngs(0)))).model
    if isinstance(model, linen.Module):
        return jnp.asarray(model.apply({"params": weights}, x))
    graph, state = nnx.split(model)
    nnx.replace_by_pure_dict(state, weights)
    return nnx.merge(graph, state)(x)


class _Holder(nnx.Module):
    """Wraps a model so that `nnx.eval_shape` can return it even if it is a linen module, and so no pytree."""

    def __init__(self, model: Model) -> None:
        self.model = model
