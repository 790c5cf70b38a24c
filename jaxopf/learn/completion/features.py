"""The features of a scenario: principal components of the arrays that vary, and a flag for each outage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.data.dataset import Dataset
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.learn.inputs import varying_entries
from jaxopf.learn.networks import MIN_DEVIATION
from jaxopf.scenarios import in_grid_order

FEATURE_SIZE = 3.0  # both the first component's standard deviation and the feature of an element that is out
# The most principal components of the loads, and of the other arrays. Training time grows with their number,
# and the corrections still see the whole scenario.
_MAX_LOAD_COMPONENTS, _MAX_FURTHER_COMPONENTS = 128, 256
_NEGLIGIBLE_COMPONENT = 1e-5  # a component whose standard deviation is below this share of the first's
# The exponent of the whitening. With 1, all components would have one size, and the network would fit the
# noise in the last ones.
_WHITENING = 0.7


def load_projection(changes: np.ndarray, by_injection: np.ndarray) -> Float[np.ndarray, "2*bus component"]:
    """Return the matrix that maps a change of the loads to its principal components.

    `changes` holds each sample's (pd, qd) less their mean. The components are those of their first-order
    effect on the monitored quantities, so loads count as far as they move those quantities.
    """
    return by_injection @ _principal_axes(changes @ by_injection, _MAX_LOAD_COMPONENTS)


def further_entries(train: Dataset) -> dict[str, np.ndarray]:
    """Return the flat indices of the entries that vary, for each such array but the loads and the masks."""
    return {name: at for name, at in varying_entries(train).items() if name not in IN_SERVICE_MASKS}


def fit_further(
    train: Dataset, entries: dict[str, np.ndarray], dtype: Any
) -> tuple[dict[str, Any] | None, Float[np.ndarray, "batch component"]]:
    """Find the principal components of the `further_entries`. Return them, and each sample's.

    The first result is for `further_components`, and is None if nothing else varies. The entries' units
    differ, so each counts in its own standard deviations.
    """
    if not entries:
        return None, np.zeros((len(train), 0))
    values = np.hstack(
        [train.scenarios[n].reshape(len(train), -1)[:, entries[n]] for n in in_grid_order(entries)]
    )
    mean, deviation = values.mean(0), np.maximum(values.std(0), MIN_DEVIATION)
    projection = _principal_axes((values - mean) / deviation, _MAX_FURTHER_COMPONENTS) / deviation[:, None]
    further = {"entries": entries, "mean": mean, "projection": projection.astype(dtype)}
    return further, (values - mean) @ projection


def further_components(further: dict[str, Any], grid: Grid) -> Float[Array, "component"]:
    """Return the principal components that `fit_further` found, for the scenario that the grid carries."""
    entries, projection = further["entries"], further["projection"]
    values = jnp.concatenate([getattr(grid, name).ravel()[entries[name]] for name in in_grid_order(entries)])
    return (values - further["mean"]).astype(projection.dtype) @ projection


def outage_flags(train: Dataset, grid: Grid) -> Bool[np.ndarray, "batch branch+gen"]:
    """Return which branches and generators are out in each sample, although in service in `grid`."""
    base = {name: np.tile(np.asarray(getattr(grid, name)) > 0, (len(train), 1)) for name in IN_SERVICE_MASKS}
    return np.hstack([on & ~np.asarray(train.scenarios.get(name, on), bool) for name, on in base.items()])


def _principal_axes(
    centered: Float[np.ndarray, "batch column"], most: int
) -> Float[np.ndarray, "column component"]:
    """Return the matrix that maps a row to at most `most` partly whitened principal components.

    If no column varies, there is one component, which is always zero.
    """
    eigenvalues, axes = np.linalg.eigh(centered.T @ centered)
    eigenvalues, axes = eigenvalues[::-1][:most], axes[:, ::-1][:, :most]
    deviations = np.sqrt(np.maximum(eigenvalues, 0) / len(centered))
    if not (largest := deviations[0]) > MIN_DEVIATION:
        return np.zeros((len(axes), 1))
    kept = deviations > _NEGLIGIBLE_COMPONENT * largest
    return axes[:, kept] * FEATURE_SIZE / (largest * (deviations[kept] / largest) ** _WHITENING)
