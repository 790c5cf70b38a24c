"""The checks and conversions that every solver applies to its arguments before it is traced."""

import dataclasses
import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxopf.batching.devices import has_float64
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS, Grid, require_grid
from jaxopf.physics.equations import checked_arrays
from jaxopf.solution import Prediction, Solution
from jaxopf.validation.no_opf import refusal

Start = Solution | Prediction | None
Given = TypeVar("Given", bound=Start)


def checked_grid(grid: Grid, opf: bool = False, needs_costs: bool = True) -> Grid:
    """Check that the grid is one scenario, and return it in JAX's precision and without its name.

    The name is dropped because each new name would cause a recompile. With `opf`, the grid must also pass
    `require_float64` and `require_opf`. A failed check raises InputError.
    """
    require_grid(grid, "A solver")
    if opf:
        require_float64()
    if has_float64() and grid.x.dtype != jnp.float64:
        message = (
            "This grid was loaded in float32, so its numbers are rounded. Load it again for exact results."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    for name, (_, rank) in ARRAYS.items():
        if np.ndim(getattr(grid, name)) != rank:
            shape = np.shape(getattr(grid, name))
            raise InputError(f"grid.{name} has shape {shape}, but a solver takes one scenario. Use jax.vmap.")
    if opf:
        require_opf(grid, needs_costs)
    return dataclasses.replace(jax.tree.map(as_float, grid), name="")


def require_opf(grid: Grid, needs_costs: bool = True) -> None:
    """Raise InputError unless the grid defines an OPF.

    Without `needs_costs`, only the OPF's constraints must be defined, and the costs may be missing.
    """
    if reason := refusal(grid, needs_costs):
        raise InputError(f"{grid.name or 'This grid'}: {reason}")


def require_float64(what: str = "An OPF", instead: str = "") -> None:
    """Raise InputError unless JAX computes in float64.

    In the message, `what` names the thing that needs float64, and `instead` appends another way out.
    """
    if not has_float64():
        raise InputError(f"{what} needs float64. Run jaxopf.configure() before load_grid{instead}.")


def checked_start(grid: Grid, start: Given) -> Given:
    """Check that a starting point or a target has the grid's shapes, and return it in JAX's precision."""
    if start is None:
        return start
    if not isinstance(start, Solution | Prediction):
        raise InputError(f"Expected a Solution or a Prediction, not a {type(start).__name__}.")
    given = {name: getattr(start, name, None) for name in ("vm", "va", "pg", "qg", "vg")}
    checked_arrays(grid, **{name: value for name, value in given.items() if value is not None})
    return jax.tree.map(as_float, start)


def as_float(leaf: Array) -> Array:
    """Convert an array to JAX's float type. An array that has that type already is returned as it is."""
    return leaf if getattr(leaf, "dtype", None) == jnp.result_type(float) else jnp.asarray(leaf, float)
