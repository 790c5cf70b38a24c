"""How the gradient of the OPF's Lagrangian at an operating point differs from that of the linear model.

Let w be the price of each monitored quantity y: its marginal cost, plus the multiplier of its limit. The
linear model takes the gradient of w'y by the set-points x to be that at the mean label. But the marginal
losses, for one, change with the flows. To follow them without another linear solve, let

    L(v) = w'y(v) - p's(v),

where v are the bus voltages, s(v) the power that the buses send into the network, and p = (dy/ds)'w the nodal
prices. With Z = dv/dx at the mean voltages v0, the gradient changes by Z'(grad L(v) - grad L(v0)) to first
order.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.solution import Solution

Prices = Float[Array, "monitored"]
Voltages = Float[Array, "2*bus"]


def _gradient(
    linear: Linearization, grid: Grid, point: Solution, prices: Prices, voltages: Voltages, linear_flows: bool
) -> Voltages:
    """Return grad L at the voltages (va, vm). `point` supplies the generation and the controls."""
    assert linear.by_injection is not None
    nodal = linear.by_injection @ prices

    def lagrangian(voltages: Voltages) -> Array:
        va, vm = jnp.split(voltages, 2)
        moved = point.replace(va=va, vm=vm, **physics.branch_flows(grid, vm, va)._asdict())
        values = linear.layout.values(grid, moved, linear_flows)[linear.rows] / linear.scale
        return prices @ values - nodal @ jnp.concatenate(physics.bus_injections(grid, vm, va))

    return jax.grad(lagrangian)(voltages)


def gradient_change(
    linear: Linearization, grid: Grid, point: Solution, prices: Prices
) -> Float[Array, "set_point"]:
    """Return the gradient of w'y by the standardized set-points at `point`, less that of the linear model."""
    here = _gradient(linear, grid, point, prices, jnp.concatenate([point.va, point.vm]), linear_flows=False)
    at_mean = _gradient(linear, grid, point, prices, linear.mean_voltages, linear_flows=True)
    return linear.voltage_by_set_point @ linear.cast(here - at_mean)
