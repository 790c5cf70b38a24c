"""The vector that a method takes as its input: pd, qd, and the other entries of the grid that vary.

Which other entries those are is found from the training set, and kept in the model's state:

    state["further"][name]["entries"]   The flat indices of the entries of the grid's array `name`.
    state["further"][name]["scale"]     The factor that makes them comparable with loads in p.u.

A model of loads alone has no "further".
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.scenarios import LOADS, base_scenarios, changed_arrays, in_grid_order

_KEY = "further"
# Limits on generation are powers as loads are, so they keep their size in p.u.
_POWERS = ("pmin", "pmax", "qmin", "qmax")


def varying_entries(train: Dataset) -> dict[str, np.ndarray]:
    """Return the flat indices of the entries that vary in a data set, for each such array but the loads."""
    found = {}
    for name in changed_arrays(train.grid, train.scenarios):
        values = _flat(train, name)
        entries = np.flatnonzero((values != values[0]).any(0))
        if not np.isfinite(values[:, entries]).all():
            raise InputError(
                f"{name} is infinite in only some samples, so it is no input. Use a large number."
            )
        if len(entries):
            found[name] = entries
    return found


def find_further_inputs(train: Dataset) -> dict[str, Any]:
    """Return the part of a state that lists the entries besides the loads that vary in a data set.

    Each array that is no power is scaled to the total variance of the loads, so that it weighs as much as
    they do in a Euclidean distance.
    """
    load_variance, further = np.hstack([train.pd, train.qd]).var(0).sum() or 1.0, {}
    for name, entries in varying_entries(train).items():
        scale = (
            1.0 if name in _POWERS else np.sqrt(load_variance / _flat(train, name)[:, entries].var(0).sum())
        )
        further[name] = {"entries": entries, "scale": np.asarray(scale)}
    return {_KEY: further} if further else {}


def _flat(data: Dataset, name: str) -> Float[np.ndarray, "batch entry"]:
    return np.asarray(data.scenarios[name], float).reshape(len(data), -1)


def input_vector(state: Mapping[str, Any], grid: Grid) -> Float[Array, "input"]:
    """Return the inputs of the scenario that the grid carries."""
    further = state.get(_KEY, {})
    parts = (_select(further[name], getattr(grid, name).ravel()) for name in in_grid_order(further))
    return jnp.concatenate([grid.pd, grid.qd, *parts])


def input_matrix(state: Mapping[str, Any], data: Dataset) -> Float[np.ndarray, "batch input"]:
    """Return the `input_vector` of each sample, in NumPy."""
    further = state.get(_KEY, {})
    arrays = base_scenarios(data.grid, further.keys() - data.scenarios.keys(), len(data)) | data.scenarios
    flat = {name: np.asarray(arrays[name]).reshape(len(data), -1) for name in (*LOADS, *further)}
    return np.hstack(
        [flat["pd"], flat["qd"], *(_select(further[n], flat[n]) for n in in_grid_order(further))]
    )


def _select(array: Mapping[str, Any], flat: Any) -> Any:
    return flat[..., array["entries"]] * array["scale"]
