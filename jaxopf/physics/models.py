"""Network models: the power that enters each end of a branch, and the power that each bus's shunt draws.

Arrays by branch end hold all the from ends, followed by all the to ends. One formula serves both, because the
end in question always counts as the from end: `from_bus` is its bus, and `to_bus` is the bus at the branch's
other end. An end's flow depends on the angle difference `delta` = va_from - va_to, and on the magnitudes
`vm_from` and `vm_to`. All quantities are in per unit and radians.

The models' methods are elementwise or index only the first axis, so they serve one scenario and a tile of
lanes alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopf.batching.rows import add_rows, take
from jaxopf.grid import Grid, Topology
from jaxopf.physics.trig import sincos

Pair = tuple[Array, Array]


class AcModel(NamedTuple):
    """The exact AC model. The power entering a branch end is S = V_from conj(Y_self V_from + Y_mutual V_to).

    The first four fields are by branch end: the parts of Y_self = g + jb, and then those of Y_mutual. In
    MATPOWER's terms, Y_self is Yff followed by Ytt, and Y_mutual is Yft followed by Ytf. `gs` and `bs` are
    the shunt admittance of each bus.
    """

    g_self: Array
    b_self: Array
    g_mutual: Array
    b_mutual: Array
    gs: Array
    bs: Array

    def flow(self, delta: Array, vm_from: Array, vm_to: Array) -> Pair:
        """Return the (p, q) entering each branch end."""
        sin, cos = sincos(delta)
        return self.from_products(vm_from * vm_from, vm_from * vm_to * cos, vm_from * vm_to * sin)

    def end_flows(self, topology: Topology, vm: Array, va: Array) -> Pair:
        """Compute `flow` from the bus voltages, with one sine for each bus instead of one for each end."""
        from_bus, to_bus = end_buses(topology)
        sin, cos = sincos(va)
        square = take(vm * vm, from_bus)
        return self.from_products(square, *voltage_products((vm * cos, vm * sin), from_bus, to_bus))

    def from_products(self, square: Array, real: Array, imaginary: Array) -> Pair:
        """Return the (p, q) entering each branch end, from the voltage products in which they are linear.

        `square` is |V_from|^2, and `real` and `imaginary` are the parts of V_from conj(V_to).
        """
        p = self.g_self * square + self.g_mutual * real + self.b_mutual * imaginary
        q = self.g_mutual * imaginary - self.b_mutual * real - self.b_self * square
        return p, q

    def shunt(self, vm: Array) -> Pair:
        """Return the (p, q) that each bus's shunt draws."""
        return self.gs * vm * vm, -self.bs * vm * vm


class ZipModel(NamedTuple):
    """The exact AC model with voltage-dependent (ZIP) loads.

    The power that such a load draws beyond `pd` and `qd` is counted with the shunt, so the balance equations
    keep their form.

    Attributes:
        network: The branches and the true shunts.
        current, impedance: The constant-current and the constant-impedance part of each bus's load, as (p, q)
            at a voltage of 1 p.u.
    """

    network: AcModel
    current: Pair
    impedance: Pair

    def flow(self, delta: Array, vm_from: Array, vm_to: Array) -> Pair:
        """Return the (p, q) entering each branch end."""
        return self.network.flow(delta, vm_from, vm_to)

    def end_flows(self, topology: Topology, vm: Array, va: Array) -> Pair:
        """Compute `flow` from the bus voltages."""
        return self.network.end_flows(topology, vm, va)

    def extra_load(self, vm: Array) -> Pair:
        """Return the (p, q) that each bus's load draws at `vm`, minus what it draws at 1 p.u."""
        p, q = (_zip_excess(i, z, vm) for i, z in zip(self.current, self.impedance, strict=True))
        return p, q

    def shunt(self, vm: Array) -> Pair:
        """Return the (p, q) that each bus's shunt draws, plus its `extra_load`."""
        (p, q), extra = self.network.shunt(vm), self.extra_load(vm)
        return p + extra[0], q + extra[1]


class LinearModel(NamedTuple):
    """A model that is affine in the voltages: the DC approximation, or a Taylor expansion of the AC model.

    Attributes:
        p, q: The coefficients of each branch end's flow on (1, delta, vm_from, vm_to).
        shunt_p, shunt_q: The coefficients of each bus's shunt power on (1, vm).
    """

    p: tuple[Array, ...]
    q: tuple[Array, ...]
    shunt_p: Pair
    shunt_q: Pair

    def flow(self, delta: Array, vm_from: Array, vm_to: Array) -> Pair:
        """Return the (p, q) entering each branch end."""
        p, q = (c[0] + c[1] * delta + c[2] * vm_from + c[3] * vm_to for c in (self.p, self.q))
        return p, q

    def shunt(self, vm: Array) -> Pair:
        """Return the (p, q) that each bus's shunt draws."""
        return self.shunt_p[0] + self.shunt_p[1] * vm, self.shunt_q[0] + self.shunt_q[1] * vm


ExactModel = AcModel | ZipModel
FlowModel = ExactModel | LinearModel


def end_buses(topology: Topology) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each branch end, the bus at that end and the bus at the opposite end."""
    ends = topology.from_bus, topology.to_bus
    return np.concatenate(ends), np.concatenate(ends[::-1])


def both_ends(by_branch: Array) -> Array:
    """Repeat an array by branch, so that it has an entry for each branch end."""
    return jnp.concatenate([by_branch, by_branch])


def end_voltages(topology: Topology, vm: Array, va: Array) -> tuple[Array, Array, Array]:
    """Return (delta, vm_from, vm_to) at each branch end, which are the arguments of a model's `flow`."""
    from_bus, to_bus = end_buses(topology)
    return take(va, from_bus) - take(va, to_bus), take(vm, from_bus), take(vm, to_bus)


def voltage_products(voltages: Pair, from_bus: Any, to_bus: Any) -> Pair:
    """Return the real and imaginary parts of V_from conj(V_to). `voltages` is (e, f), with V = e + jf."""
    (e_from, e_to), (f_from, f_to) = ((take(part, from_bus), take(part, to_bus)) for part in voltages)
    return e_from * e_to + f_from * f_to, f_from * e_to - e_from * f_to


def outflow(topology: Topology, model: FlowModel, vm: Array, flows: Pair) -> Pair:
    """Return the (p, q) that each bus sends into its branches and its shunt, given the flows by end."""
    return outflow_at(end_buses(topology)[0], model, vm, flows)


def outflow_at(from_bus: ArrayLike, model: FlowModel, vm: Array, flows: Pair) -> Pair:
    """Compute `outflow` for any subset of the branch ends. `from_bus` is the bus of each."""
    p, q = (
        add_rows(jnp.broadcast_to(shunt, (len(shunt), *flow.shape[1:])), from_bus, flow)
        for shunt, flow in zip(model.shunt(vm), flows, strict=True)
    )
    return p, q


def branch_in_service(grid: Grid) -> Array:
    """Return `branch_on`, set to zero for each branch that touches an out-of-service bus."""
    topology = grid.topology
    return grid.branch_on * (topology.bus_on[topology.from_bus] & topology.bus_on[topology.to_bus])


def gen_in_service(grid: Grid) -> Array:
    """Return 1 for each generator that is on and at an in-service bus, and 0 for the others.

    The two generators that model a DC line are in service only if both are.
    """
    topology = grid.topology
    on = (grid.gen_on > 0) & topology.bus_on[topology.gen_bus]
    return (on & take(on, topology.dc_partner) if topology.sizes["dc"] else on).astype(grid.pg.dtype)


def series_admittance(grid: Grid, r: Array, x: Array) -> Pair:
    """Return (g, b) of 1 / (r + jx). A branch that is off gets zero, even if its impedance is zero."""
    on, square = branch_in_service(grid), r * r + x * x
    scale = on / jnp.where((on == 0) & (square == 0), 1, square)
    return r * scale, -x * scale


def ac_model(grid: Grid) -> AcModel:
    """Build the admittances of each branch's pi model, with an ideal transformer at its from end."""
    on, bus_on = branch_in_service(grid), grid.topology.bus_on
    g, b = series_admittance(grid, grid.r, grid.x)
    g_back, b_back = series_admittance(grid, grid.r + grid.r_asym, grid.x + grid.x_asym)
    sin, cos = (part / grid.tap for part in sincos(jnp.asarray(grid.shift)))
    return AcModel(
        g_self=jnp.concatenate([(g + on * grid.g_fr) / grid.tap**2, g_back + on * grid.g_to]),
        b_self=jnp.concatenate([(b + on * grid.b_fr) / grid.tap**2, b_back + on * grid.b_to]),
        g_mutual=jnp.concatenate([b * sin - g * cos, -g_back * cos - b_back * sin]),
        b_mutual=jnp.concatenate([-g * sin - b * cos, g_back * sin - b_back * cos]),
        gs=grid.gs * bus_on,
        bs=grid.bs * bus_on,
    )


def exact_model(grid: Grid) -> ExactModel:
    """Build `ac_model`, and wrap it in a `ZipModel` if the grid has voltage-dependent loads."""
    if not grid.has_zip_loads:
        return ac_model(grid)
    loads = (grid.topology.bus_on * load for load in (grid.pd, grid.qd))
    (ip, zp), (iq, zq) = (shares * load for shares, load in zip(_zip_shares(grid), loads, strict=True))
    return ZipModel(ac_model(grid), (ip, iq), (zp, zq))


def load_factors(grid: Grid, vm: Array) -> Pair:
    """Return the factors by which each bus's `pd` and `qd` are multiplied at the voltage magnitudes `vm`."""
    p, q = (1 + _zip_excess(i, z, vm) for i, z in _zip_shares(grid))
    return p, q


def _zip_shares(grid: Grid) -> list[Array]:
    """Return the (constant-current, constant-impedance) shares of p and of q, each shaped (2, bus)."""
    return [jnp.pad(shares.T, ((0, 2 - shares.shape[1]), (0, 0))) for shares in (grid.zip_p, grid.zip_q)]


def _zip_excess(current: Array, impedance: Array, vm: Array) -> Array:
    """Return what a load with these two parts draws at `vm`, minus what it draws at 1 p.u."""
    return current * (vm - 1) + impedance * (vm * vm - 1)


def dc_model(grid: Grid, convention: str) -> LinearModel:
    """Build the lossless DC approximation, in which only active power flows.

    With the convention "matpower", p = (delta - shift) / (x tap). Otherwise it follows PowerModels, with
    p = delta x / (r^2 + x^2).
    """
    if convention == "matpower":
        slope = -series_admittance(grid, jnp.zeros_like(grid.x), grid.x * grid.tap)[1]
        offset = -slope * grid.shift
    else:
        slope = -series_admittance(grid, grid.r, grid.x)[1]
        offset = jnp.zeros_like(slope)
    return _active_only(jnp.concatenate([offset, -offset]), both_ends(slope), grid.gs * grid.topology.bus_on)


def taylor_model(grid: Grid, vm: Array, va: Array, reactive: bool = True) -> LinearModel:
    """Build the first-order Taylor expansion of the exact model about the voltages (vm, va).

    Without `reactive`, the magnitudes stay at `vm` and only active power remains, as a function of the
    angles.
    """
    model, point = exact_model(grid), end_voltages(grid.topology, vm, va)
    values, derivatives = partials(model.flow, point)
    shunts, (shunt_derivatives,) = partials(model.shunt, (vm,))
    if not reactive:
        dp_by_delta = derivatives[0][0]
        return _active_only(values[0] - dp_by_delta * point[0], dp_by_delta, shunts[0])

    def coefficients(k: int) -> tuple[Array, ...]:
        """Return the coefficients of p (k = 0) or q (k = 1) on (1, delta, vm_from, vm_to)."""
        gradient = [pair[k] for pair in derivatives]
        return values[k] - sum(d * x for d, x in zip(gradient, point, strict=True)), *gradient

    shunt_p, shunt_q = ((value - d * vm, d) for value, d in zip(shunts, shunt_derivatives, strict=True))
    return LinearModel(coefficients(0), coefficients(1), shunt_p, shunt_q)


def _active_only(offset: Array, slope: Array, shunt: Array) -> LinearModel:
    """Build a model with p = offset + slope * delta, a constant active shunt, and no reactive power."""
    zero, no_shunt = jnp.zeros(slope.shape, slope.dtype), jnp.zeros(shunt.shape, shunt.dtype)
    return LinearModel((offset, slope, zero, zero), (zero,) * 4, (shunt, no_shunt), (no_shunt, no_shunt))


def partials(function: Callable[..., Any], args: tuple[Array, ...]) -> tuple[Any, list[Any]]:
    """Return an elementwise function's value, and the list of its derivatives by each argument."""
    derivatives = []
    for k, arg in enumerate(args):
        ones = jnp.ones_like(arg)
        value, derivative = jax.jvp(lambda x, k=k: function(*args[:k], x, *args[k + 1 :]), (arg,), (ones,))
        derivatives.append(derivative)
    return value, derivatives
