"""Every quantity that the OPF limits, as one vector: pg, then q and vm by bus, then flow and angle by branch.

Reactive power goes by bus, since a power flow shares it among a bus's generators by their ranges. A flow is
the loading of the branch's worse end, with a sign, so that each limit is an interval.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import loading
from jaxopf.physics.physical_layer import by_bus, live
from jaxopf.solution import Solution

Quantities = Float[Array, "quantity"]


class Rows(NamedTuple):
    """Where each kind of quantity lies in the vector."""

    pg: np.ndarray
    q: np.ndarray
    vm: np.ndarray
    flow: np.ndarray
    angle: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "Rows":
        ends = np.cumsum([grid.n_gen, grid.n_bus, grid.n_bus, grid.n_branch, grid.n_branch])
        return cls(*np.split(np.arange(ends[-1]), ends[:-1]))


def limits(grid: Grid) -> tuple[Quantities, Quantities]:
    """The lower and upper limits. Out of service, a generator is held at zero and a branch is free."""
    branch_on, bus_on = models.branch_in_service(grid) > 0, grid.topology.bus_on

    def side(p: Array, q: Array, vm: Array, flow: Array, angle: Array, free: float) -> Quantities:
        branches = (jnp.where(branch_on, limit, free) for limit in (flow, angle))
        return jnp.concatenate([live(grid, p), by_bus(grid, q), jnp.where(bus_on, vm, free), *branches])

    return (
        side(grid.pmin, grid.qmin, grid.vmin, -grid.rate, grid.angmin, -np.inf),
        side(grid.pmax, grid.qmax, grid.vmax, grid.rate, grid.angmax, np.inf),
    )


def energized_rows(grid: Grid) -> Bool[Array, "quantity"]:
    """The quantities of what is energized. No other can break a limit."""
    bus, gen, branch, _ = energized(grid)
    return jnp.concatenate([gen, bus, bus, branch, branch])


def measure(grid: Grid, point: Solution, direction: Float[Array, "branch 2"]) -> Quantities:
    """Their values at an operating point. A flow is positive if its (pf, qf) has a part along `direction`."""
    topology = grid.topology
    delta, own, _ = models.end_voltages(topology, point.vm, point.va)
    ends = jnp.concatenate([point.pf, point.pt]), jnp.concatenate([point.qf, point.qt])
    carried = jnp.maximum(*jnp.split(loading(ends, own, topology.flow_limit == "current"), 2))
    flow = jnp.where(direction[:, 0] * point.pf + direction[:, 1] * point.qf < 0, -carried, carried)
    return jnp.concatenate([point.pg, by_bus(grid, point.qg), point.vm, flow, delta[: grid.n_branch]])
