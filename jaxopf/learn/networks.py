"""Flax networks as plain dicts of arrays, and the scaling of what goes in and out."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import Array

M = TypeVar("M", bound=nnx.Module)
Weights = dict[Any, Any]
Scale = dict[str, Any]


class ReluNetwork(nnx.Module):
    """Dense layers of these sizes, from the input's to the output's, with a ReLU between each two."""

    def __init__(self, sizes: Sequence[int], rngs: nnx.Rngs) -> None:
        self.layers = nnx.List([nnx.Linear(a, b, rngs=rngs) for a, b in pairwise(sizes)])

    def __call__(self, x: Array) -> Array:
        *hidden, last = self.layers
        for layer in hidden:
            x = jax.nn.relu(layer(x))
        return last(x)


def initial_weights(build: Callable[[nnx.Rngs], nnx.Module], key: Array) -> Weights:
    """The arrays of a new model as a nested dict, fit for `Trainer` and for `Proxy.state`.

    Jit it to draw all layers in one compile.
    """
    return nnx.to_pure_dict(nnx.state(build(nnx.Rngs(key))))


def with_weights(build: Callable[[nnx.Rngs], M], weights: Weights) -> M:
    """The model that holds these weights. Call it inside a traced function, where it costs nothing to run."""
    graph, state = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))
    nnx.replace_by_pure_dict(state, weights)
    return nnx.merge(graph, state)


def fit_scale(values: Any) -> Scale:
    """Each column's mean and standard deviation. A deviation within a solver's tolerance counts as zero."""
    values = np.asarray(values)
    deviation = values.std(0)
    return {"mean": values.mean(0), "deviation": np.where(deviation > 1e-6, deviation, 0)}


def standardize(scale: Scale, values: Array) -> Array:
    """(values - mean) / deviation, and zero in a constant column."""
    return (values - scale["mean"]) / jnp.where(scale["deviation"] > 0, scale["deviation"], jnp.inf)


def unstandardize(scale: Scale, values: Array) -> Array:
    """mean + deviation * values, so a constant column comes out exact."""
    return scale["mean"] + scale["deviation"] * values


def ridge_fit(ridge: float, features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix that minimizes the mean squared error plus `ridge` times its own square."""
    gram = features.T @ features + ridge * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ values)
