"""The default network, `network="keys"`, which is small enough to train thousands of outputs on one core.

It is not the paper's. It predicts a subgrid's point in three steps:

    x           = the principal components of the inputs
    key outputs = ReLU network(x) + linear skip connection(x), clipped to their bounds
    point       = linear readout of (x, key outputs), clipped to its bounds

The key outputs are the few variables that best determine the others. An optimum is nearly linear in the loads
while the active set stays the same, and has a kink where a variable reaches a bound. Clipping a key output
creates that kink, and the readout passes it on to every other variable. The projection and the readout are
fitted once by linear algebra and are not trained. This keeps the point near the subspace that the training
optima span, where the linearized power flow equations hold.

A network is a dict. Stored models use the same keys, so they must not change:

    centre, projection  The mean of the inputs, and the (input, component) matrix that gives x.
    weights             The ReLU "layers" and the skip connection "direct". Only these are trained.
    keys                The indices of the key outputs in the subgrid's point.
    reach               Half the range of each key output over the training samples, which is its scale.
    readout             The matrix from (x, scaled key outputs) to the point's deviation from its mean.
    mean, lower, upper  The mean and the bounds of the point.
    rows                Where the point goes in the whole grid's point: see `Subgrid.learned_rows`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxopf.learn.lagrangian.subgrid import Network, Subgrid
from jaxopf.learn.networks import MIN_DEVIATION, relu_network, ridge_fit

# The most principal components. This bounds the size of the first layer, however many loads there are.
_MAX_COMPONENTS = 256
# The number of components is padded to a multiple of this, so that regions can share compiled code.
_COMPONENT_MULTIPLE = 32
# A component is weak if its singular value is below this fraction of the largest. Weak components describe
# the independent noise of single loads.
_WEAK_CUTOFF = 0.01
# That noise moves the dispatch too. So weak components are kept if there are this many samples for each
# component, and if they capture this fraction of the noise, as on case162_ieee_dtc. If they capture only a
# part of it, as on case1951_rte, the network merely memorizes them.
_SAMPLES_PER_COMPONENT, _MIN_NOISE_CAPTURED = 30, 0.9
# A singular value below this fraction of the largest is float32 rounding.
_RANK_CUTOFF = 1e-4
# The standard deviation of the first component. It is wide enough to reach the kinks of the first ReLU layer.
_FIRST_COMPONENT_STD = 2.0
# The ridge penalty only keeps the least-squares fits regular where a component is padding or an output is
# constant.
_RIDGE = 1e-5
# A key output whose half range, times its error weight, is below this varies only by float32 rounding. It is
# held constant.
_MIN_HALF_RANGE = 1e-5
# The loss for an error of 1 p.u. in vm, a branch flow, pg and qg. An error in pg weighs much because
# generators are few and their dispatch sets the cost.
_VM_WEIGHT, _FLOW_WEIGHT, _PG_WEIGHT, _QG_WEIGHT = 30.0, 1.0, 10.0, 0.5


def error_weights(subgrid: Subgrid) -> np.ndarray:
    """Return the weight of each variable's error in the loss, which is zero if the variable is not learned.

    An error in an angle difference counts as the flow that it causes, so it is multiplied by the admittance.
    """
    admittance = np.hypot(subgrid.model.g_mutual, subgrid.model.b_mutual)[: len(subgrid.from_bus) // 2]
    weights = _VM_WEIGHT, _FLOW_WEIGHT * admittance, _PG_WEIGHT, _QG_WEIGHT
    by_kind = zip(weights, subgrid.split(subgrid.learned), strict=True)
    return np.concatenate([weight * learned for weight, learned in by_kind]).astype(np.float32)


def new_network(
    subgrid: Subgrid, inputs: np.ndarray, targets: np.ndarray, hidden: Sequence[int], n_keys: int, seed: Any
) -> Network:
    """Initialize a network at the linear least-squares fit of `targets` to `inputs`, one row a sample."""
    random, loss_weights = np.random.default_rng(seed), error_weights(subgrid)
    centre, mean = inputs.mean(0, np.float64), targets.mean(0, np.float64)
    projection = _fit_projection((inputs - centre).astype(np.float32), random)
    x = (inputs - centre) @ projection
    deviations = (targets - mean).astype(np.float32) * subgrid.learned

    # QR with column pivoting picks the variables that best span the others. To be quick, it runs on a few
    # random combinations of the samples.
    sketch = random.standard_normal((2 * n_keys, len(deviations)), np.float32) @ deviations * loss_weights
    keys = scipy.linalg.qr(sketch, mode="r", pivoting=True)[1][:n_keys]
    half_range = np.ptp(deviations[:, keys], axis=0) / 2
    half_range = np.where(half_range * loss_weights[keys] > _MIN_HALF_RANGE, half_range, 0)
    scaled = deviations[:, keys] / np.where(half_range > 0, half_range, np.inf)
    readout = ridge_fit(_RIDGE, np.hstack([x, scaled]), deviations)
    # The readout must return the key outputs themselves unchanged, which the ridge fit does only nearly.
    readout[:, keys] = np.vstack([np.zeros((x.shape[1], len(keys))), np.diag(half_range)])

    # The weights are drawn by NumPy, because JAX would compile the draw again for each size of region.
    sizes = (x.shape[1], *hidden)
    layers = [(random.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in pairwise(sizes)]
    last = np.zeros((sizes[-1], len(keys))), np.zeros(len(keys))
    weights = {"layers": [*layers, last], "direct": ridge_fit(_RIDGE, x, scaled)}
    floats = {"centre": centre, "projection": projection, "reach": half_range, "readout": readout}
    floats |= {"mean": mean, "lower": subgrid.lower, "upper": subgrid.upper, "weights": weights}
    return jax.tree.map(np.float32, floats) | {"keys": keys.astype(np.int32), "rows": subgrid.learned_rows()}


def _fit_projection(centred: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the (input, component) matrix of principal components, found by a randomized SVD.

    Each input is first divided by the square root of its standard deviation. Loads that rise and fall
    together then give a component proportional to their sum, which is what the dispatch follows. The
    components keep their relative sizes, because whitening them makes the network fit the noise. Zero columns
    pad the matrix to a width that other regions are likely to share.
    """
    deviation = centred.std(0)
    scale = (deviation > MIN_DEVIATION) / np.sqrt(np.maximum(deviation, MIN_DEVIATION))
    if not scale.any():
        return np.zeros((len(scale), _COMPONENT_MULTIPLE))
    matrix = centred * scale
    sketch = matrix @ (matrix.T @ random.standard_normal((len(matrix), _MAX_COMPONENTS), np.float32))
    _, values, directions = np.linalg.svd(np.linalg.qr(sketch)[0].T @ matrix, full_matrices=False)
    count = _component_count(values, np.square(matrix).sum(dtype=np.float64), len(matrix))
    gain = _FIRST_COMPONENT_STD * np.sqrt(len(matrix)) / values[0]
    return np.pad(scale[:, None] * directions[:count].T * gain, [(0, 0), (0, -count % _COMPONENT_MULTIPLE)])


def _component_count(values: np.ndarray, sum_of_squares: float, n_samples: int) -> int:
    """Decide how many principal components to keep, given the leading singular `values`.

    The strong components are always kept. As many weak ones as the samples support are added if they capture
    nearly all the remaining variance, or if they complete the matrix's rank. `sum_of_squares` is taken over
    all the singular values, including those that the randomized SVD did not compute.
    """
    strong, rank = (int(np.sum(values > cutoff * values[0])) for cutoff in (_WEAK_CUTOFF, _RANK_CUTOFF))
    supported, squares = min(rank, n_samples // _SAMPLES_PER_COMPONENT), np.square(values, dtype=np.float64)
    noise = sum_of_squares - squares[:strong].sum()
    captures_noise = squares[strong:supported].sum() >= _MIN_NOISE_CAPTURED * noise
    return max(strong, supported) if captures_noise or supported == rank < _MAX_COMPONENTS else strong


def features(network: Network, inputs: Any) -> Any:
    """Return the principal components x of one scenario's inputs, or of a batch."""
    return (inputs - network["centre"]) @ network["projection"]


def key_outputs(network: Network, x: Array) -> Array:
    """Return the key outputs, not yet clipped, given one scenario's `features` x."""
    weights = network["weights"]
    scaled = relu_network(weights["layers"], x) + x @ weights["direct"]
    return network["mean"][network["keys"]] + network["reach"] * scaled


def read_out(network: Network, x: Array, key_values: Array) -> Array:
    """Clip the key outputs, and return the subgrid's point that follows. That point is not yet clipped."""
    lower, upper, mean = (network[name][network["keys"]] for name in ("lower", "upper", "mean"))
    half_range = jnp.where(network["reach"] > 0, network["reach"], jnp.inf)
    scaled = (jnp.clip(key_values, lower, upper) - mean) / half_range
    return network["mean"] + jnp.concatenate([x, scaled]) @ network["readout"]


def predict(network: Network, inputs: Array) -> Array:
    """Return the subgrid's point for one scenario's inputs, within its bounds."""
    x = features(network, inputs)
    return jnp.clip(read_out(network, x, key_outputs(network, x)), network["lower"], network["upper"])
