"""How closely a power flow can be solved in the precision that JAX is set to."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.runtime.devices import has_float64
from jaxopf.sparse.rows import sum_rows

TOL = 1e-8  # p.u. of mismatch
_ROUNDINGS = 6  # of a bus's admittance. The worst mismatch of a solved PGLib grid reaches about half of that.
_PROGRESS = 0.5  # Newton and secant steps leave far less of an error than this share, unless it is rounding


def default_tol(grid: Grid, in_float64: float = TOL) -> ArrayLike:
    """In float32 each bus has its own, since its mismatch sums terms as large as its admittance."""
    if has_float64():
        return in_float64
    model, own = models.ac_model(lax.stop_gradient(grid)), models.end_buses(grid.topology)[0]
    by_bus = sum_rows(jnp.hypot(model.g_far, model.b_far), own, grid.n_bus)
    return _ROUNDINGS * jnp.finfo(jnp.float32).eps * jnp.maximum(by_bus, 1)


def still_improving(error: Array, before: Array) -> Array:
    """Whether a step made progress. A stiff bus's rounding can keep the others from their own tolerance."""
    return jnp.abs(error) < _PROGRESS * jnp.abs(before)
