"""Building blocks that the methods share: a ReLU network on plain arrays, standardization, a ridge fit."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

Layer = tuple[Float[Array, "inputs outputs"], Float[Array, "outputs"]]  # kernel and bias
Weights = dict[Any, Any]
Scale = dict[str, Any]

# A standard deviation below this, in p.u., is within a solver's tolerance. Dividing by it amplifies noise.
MIN_DEVIATION = 1e-6


def relu_network(layers: Sequence[Layer], x: Float[Array, "inputs"]) -> Float[Array, "outputs"]:
    """Apply dense layers to `x`, with a ReLU after each but the last."""
    *hidden, (last_kernel, last_bias) = layers
    for kernel, bias in hidden:
        x = jax.nn.relu(x @ kernel + bias)
    return x @ last_kernel + last_bias


def initial_weights(sizes: Sequence[int], key: Array) -> Weights:
    """Draw flax's default initial weights for dense layers, and return them as a nested dict.

    `sizes` lists the widths from the input to the output. Under `jit`, all layers take one compilation.
    """
    rngs = nnx.Rngs(key)
    layers = [nnx.to_pure_dict(nnx.state(nnx.Linear(a, b, rngs=rngs))) for a, b in pairwise(sizes)]
    return {"layers": dict(enumerate(layers))}


def layers_of(weights: Weights) -> list[Layer]:
    """Return each layer's (kernel, bias) in order, from a dict of `initial_weights` or of a stored model."""
    return [(layer["kernel"], layer["bias"]) for _, layer in sorted(weights["layers"].items())]


def fit_scale(values: Any) -> Scale:
    """Return each column's mean and standard deviation. A deviation below `MIN_DEVIATION` becomes zero."""
    values = np.asarray(values)
    deviation = values.std(0)
    return {"mean": values.mean(0), "deviation": np.where(deviation > MIN_DEVIATION, deviation, 0)}


def standardize(scale: Scale, values: Array) -> Array:
    """Return (values - mean) / deviation, or zero in a constant column."""
    return (values - scale["mean"]) / jnp.where(scale["deviation"] > 0, scale["deviation"], jnp.inf)


def unstandardize(scale: Scale, values: Array) -> Array:
    """Return mean + deviation * values. A constant column gets exactly its mean."""
    return scale["mean"] + scale["deviation"] * values


def ridge_fit(ridge: float, features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the matrix W that minimizes |features @ W - values|^2 / samples + ridge * |W|^2.

    Both arrays have a row for each sample. There is no intercept.
    """
    gram = features.T @ features + ridge * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ values)


def to_float32(tree: Any) -> Any:
    """Cast the floating-point arrays of a pytree to float32, and leave its other arrays as they are."""
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a, tree)
