"""How accurately a power flow can be solved in the precision that JAX is set to."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxopf.batching.devices import has_float64
from jaxopf.batching.rows import segment_sum
from jaxopf.grid import Grid
from jaxopf.physics import models

TOL = 1e-8  # p.u. The default for the largest power mismatch in float64.
# In float32, a bus's tolerance is this many rounding errors of its total admittance. The largest mismatch of
# a solved PGLib grid reaches about half of that.
_ROUNDINGS = 6
# A Newton or secant step leaves far less than this fraction of an error, unless that error is rounding noise.
_PROGRESS = 0.5


def default_tol(grid: Grid, in_float64: float = TOL) -> ArrayLike:
    """Return the default mismatch tolerance in p.u.: the scalar `in_float64`, or in float32 one for each bus.

    A bus's mismatch is a sum of terms as large as its branches' admittances, so its rounding error in float32
    is proportional to them.
    """
    if has_float64():
        return in_float64
    model, end_bus = models.ac_model(lax.stop_gradient(grid)), models.end_buses(grid.topology)[0]
    admittance = segment_sum(jnp.hypot(model.g_mutual, model.b_mutual), end_bus, grid.n_bus)
    return _ROUNDINGS * jnp.finfo(jnp.float32).eps * jnp.maximum(admittance, 1)


def still_improving(error: Array, before: Array) -> Array:
    """Return whether a step shrank the error by more than rounding noise would.

    Iterations in float32 stop when this fails, because the rounding error at a stiff bus (one with a large
    admittance) can keep the other buses from ever reaching their own tolerance.
    """
    return jnp.abs(error) < _PROGRESS * jnp.abs(before)
