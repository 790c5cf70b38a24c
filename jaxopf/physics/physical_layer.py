"""The physical model of Hu and Zhang as pure functions of one scenario, in per unit and radians.

Numbers in brackets are the paper's equations. As there, generation goes by bus: a bus's limits are the sums
over its live generators, so they are zero where it has none and any imbalance there is a violation.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics import equations
from jaxopf.physics.energized import energized
from jaxopf.physics.equations import ByBranch, ByBus, ByGen, checked
from jaxopf.physics.limits import excess, violations
from jaxopf.physics.models import gen_in_service, load_factors
from jaxopf.sparse.rows import sum_rows, take

Scalar = Float[Array, ""]
FlowLimit = Literal["power", "current"] | None
_FAR = 100.0  # p.u. of room that stands in for a missing limit


class Broken(NamedTuple):
    """By how much each limit is broken. A branch counts by its worse end.

    The paper has no `vm`, which its network cannot break, and no `angle`, which its grids do not limit.
    """

    p: ByBus
    q: ByBus
    flow: ByBranch
    vm: ByBus
    angle: ByBranch

    @property
    def total(self) -> Scalar:
        """The violation degree: the sum of them all. Each sample of a batch has its own."""
        return sum((part.sum(-1) for part in self[1:]), self.p.sum(-1))


class Generation(NamedTuple):
    """What each bus must generate for some voltages to hold, and the limits that this breaks."""

    p: ByBus
    q: ByBus
    broken: Broken


class Demand(NamedTuple):
    """The loads that an operating point serves, and the violation that keeps them from being feasible."""

    pd: ByBus
    qd: ByBus
    violation: Scalar


def dre(x: Any, lower: Any, upper: Any) -> Array:
    """(5): relu(x - lower) - relu(x - upper) + lower, written so that a limit may be infinite.

    Its slope on a limit is 1, so a value that starts there can leave.
    """
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def live(grid: Grid, by_gen: ByGen) -> ByGen:
    """Zero for each generator that is out of service."""
    return jnp.where(gen_in_service(grid) > 0, by_gen, 0)


def by_bus(grid: Grid, by_gen: ByGen) -> ByBus:
    """The sum over each bus's live generators."""
    return sum_rows(live(grid, by_gen), grid.topology.gen_bus, grid.n_bus)


def share(grid: Grid, total: ByBus, lower: ByGen, upper: ByGen, start: Any = 0.0) -> ByGen:
    """Split each bus's generation among its live generators.

    Each begins at `start`, or its nearest limit, and takes a part of what is left in proportion to its room
    in that direction. So none breaks a limit unless the bus does.
    """
    gen_bus, start = grid.topology.gen_bus, live(grid, dre(start, lower, upper))
    left = take(total - by_bus(grid, start), gen_bus)
    room = live(grid, jnp.minimum(jnp.where(left > 0, upper - start, start - lower), _FAR) + 1e-9)
    return start + left * (room / jnp.maximum(take(by_bus(grid, room), gen_bus), 1e-9))


def _network_limits(grid: Grid, vm: ByBus, va: ByBus, flow_limit: FlowLimit) -> tuple[Array, Array, Array]:
    if flow_limit not in (None, "power", "current"):
        raise InputError(f"flow_limit must be 'power', 'current' or None, not {flow_limit!r}.")
    if flow_limit not in (None, grid.topology.flow_limit):
        grid = grid.replace(topology=dataclasses.replace(grid.topology, flow_limit=flow_limit))  # type: ignore[arg-type]
    broken = violations(grid, vm, va, grid.pg, grid.qg)
    return broken.flow, broken.vm, broken.angle


def physical_layer(grid: Grid, vm: ByBus, va: ByBus, *, flow_limit: FlowLimit = None) -> Generation:
    """(8) and (9): generation = V conj(Y V) + load, and its violations.

    Args:
        grid: One scenario, with its loads.
        flow_limit: Whether `grid.rate` bounds apparent power or current. By default as the grid says.
    """
    on, found = grid.topology.bus_on, energized(grid)
    sent = (jnp.where(found.bus, part, 0) for part in equations.bus_injections(grid, vm, va))
    p, q = (s + on * load for s, load in zip(sent, checked(grid, pd=grid.pd, qd=grid.qd), strict=True))
    running = grid.replace(gen_on=found.gen)
    broken = Broken(
        excess(p, by_bus(running, grid.pmin), by_bus(running, grid.pmax)),
        excess(q, by_bus(running, grid.qmin), by_bus(running, grid.qmax)),
        *_network_limits(grid, vm, va, flow_limit),
    )
    return Generation(p, q, broken)


def feasible_set(
    grid: Grid, vm: ByBus, va: ByBus, p: ByBus, q: ByBus, *, bounds: Any, flow_limit: FlowLimit = None
) -> Demand:
    """(11) and (12): load = dre(generation) - V conj(Y V) with V's magnitude held in its limits too.

    If the violation is zero, the loads lie within the bounds and their AC-OPF has a feasible point: this one.

    Args:
        vm, va, p, q: Voltage and generation by bus, without any limits.
        bounds: (pd_min, pd_max, qd_min, qd_max), each by bus.
    """
    p, q, vm = checked(grid, p=p, q=q, vm=vm)
    vm, on = dre(vm, grid.vmin, grid.vmax), grid.topology.bus_on
    sent_p, sent_q = equations.bus_injections(grid.replace(pd=0, qd=0), vm, va)
    per_pd, per_qd = load_factors(grid, vm)
    drawn_p = dre(p, by_bus(grid, grid.pmin), by_bus(grid, grid.pmax)) - sent_p
    drawn_q = dre(q, by_bus(grid, grid.qmin), by_bus(grid, grid.qmax)) - sent_q
    drawn_p, drawn_q = jnp.where(energized(grid).bus, jnp.stack([drawn_p, drawn_q]), 0)
    pd, qd = jnp.where(on, drawn_p / per_pd, bounds[0]), jnp.where(on, drawn_q / per_qd, bounds[2])
    outside = excess(pd, *bounds[:2]), excess(qd, *bounds[2:])
    return Demand(pd, qd, Broken(*outside, *_network_limits(grid, vm, va, flow_limit)).total)


def tightened(grid: Grid, share_of_range: float) -> Grid:
    """The grid with its reactive, voltage and flow limits drawn in by a share of their ranges."""
    q = share_of_range * jnp.minimum(grid.qmax - grid.qmin, 2.0)
    v = share_of_range * jnp.minimum(grid.vmax - grid.vmin, 0.2)
    inner = {"qmin": grid.qmin + q, "qmax": grid.qmax - q, "vmin": grid.vmin + v, "vmax": grid.vmax - v}
    return grid.replace(**inner, rate=grid.rate * (1 - share_of_range))
