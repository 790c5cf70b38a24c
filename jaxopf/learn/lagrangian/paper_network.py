"""The networks of the paper's section VI-A, which the setting `network="paper"` selects.

There is one subnetwork for each of vm, dva, pg and qg, with a single hidden layer. That layer has three units
for each load of the subgrid, or in the first stage one unit for each output. Outputs are not clipped, so only
the multipliers enforce the bounds. The paper does not say how it scales inputs and outputs. Here both are
standardized and the last layer starts at zero, so training starts from the mean of the optima.

A network is a dict. Stored models use the same keys, so they must not change:

    columns                    The indices of the inputs that are nonzero in some training sample.
    input_scale, output_scale  The means and standard deviations of those inputs and of the outputs.
    weights                    The layers of the subnetworks. Only these are trained.
    rows                       Where the outputs go in the whole grid's point: see `Subgrid.learned_rows`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.learn.lagrangian.subgrid import Network, Subgrid
from jaxopf.learn.networks import Weights, fit_scale, relu_network, standardize, unstandardize

_UNITS_PER_LOAD = 3  # the width of the hidden layer in section VI-A


def is_paper_network(network: Network) -> bool:
    """Tell whether a network comes from this module rather than from `key_network`."""
    return "columns" in network


def new_network(
    subgrid: Subgrid, inputs: np.ndarray, targets: np.ndarray, n_loads: int | None, seed: Any
) -> Network:
    """Initialize a network for `inputs` and `targets`, which have one row for each sample.

    `n_loads` is the number of the subgrid's loads, or None for the first stage.
    """
    random, columns = np.random.default_rng(seed), np.flatnonzero(inputs.any(0))

    def subnetwork(n_outputs: int) -> list[tuple[np.ndarray, np.ndarray]]:
        width = n_outputs if n_loads is None else _UNITS_PER_LOAD * max(n_loads, 1)
        kernel = random.standard_normal((len(columns), width), np.float32) / max(len(columns), 1) ** 0.5
        return [(kernel, np.zeros(width)), (np.zeros((width, n_outputs), np.float32), np.zeros(n_outputs))]

    subnetworks = [subnetwork(len(rows)) for rows in subgrid.split(subgrid.rows) if len(rows)]
    floats = {
        "input_scale": fit_scale(inputs[:, columns].astype(np.float64)),
        "output_scale": fit_scale(targets.astype(np.float64)),
        "weights": {"subnetworks": subnetworks},
    }
    indices = {"columns": columns.astype(np.int32), "rows": subgrid.learned_rows()}
    return jax.tree.map(np.float32, floats) | indices


def features(network: Network, inputs: Any) -> Array:
    """Standardize the inputs of one scenario or a batch, and drop those that were always zero in training."""
    return standardize(network["input_scale"], inputs[..., network["columns"]])


def outputs(network: Network, weights: Weights, x: Array) -> Array:
    """Return the subgrid's point, given one scenario's `features` x."""
    standardized = jnp.concatenate([relu_network(layers, x) for layers in weights["subnetworks"]])
    return unstandardize(network["output_scale"], standardized)
