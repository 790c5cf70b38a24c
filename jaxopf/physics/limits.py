"""By how much an operating point breaks the limits. Losses, scores and the search all build on this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxopf.grid import GEN_ROWS, Grid
from jaxopf.physics import models
from jaxopf.physics.couplings import Couplings, couplings
from jaxopf.physics.energized import energized
from jaxopf.physics.equations import ByBranch, ByBus, ByGen, bus_balance, end_flows, magnitude
from jaxopf.sparse.rows import add_rows, sum_rows

FEASIBLE = 1e-4  # p.u. or radians: a point is called feasible if nothing is broken by more


class Violations(NamedTuple):
    """By how much each constraint is broken, never below zero.

    What is not energized breaks nothing, but the load of a dead bus that is in service is its imbalance.

    A constraint that ties variables together adds to the entry of one of them: a DC line's losses to `pg` of
    its to end, a power factor or a capability curve to `qg`, and a linear constraint to the variable with
    its largest coefficient, or to `vm` if that is an angle.
    """

    p_balance: ByBus
    q_balance: ByBus
    vm: ByBus
    pg: ByGen
    qg: ByGen
    sf: ByBranch
    st: ByBranch
    angle: ByBranch

    @property
    def flow(self) -> ByBranch:
        """Each branch's overload at its worse end."""
        return jnp.maximum(self.sf, self.st)


def excess(value: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """How far a value lies outside [lower, upper]. The limits may be infinite."""
    return jax.nn.relu(value - upper) + jax.nn.relu(lower - value)


def loading(flows: models.Pair, own: Float[Array, "end"], on_current: ArrayLike) -> Float[Array, "end"]:
    """What `rate` bounds at each end: apparent power, or current: that over the end's own voltage."""
    return magnitude(*flows) / jnp.where(on_current, own, 1)


def overload(flows: models.Pair, own: Float[Array, "end"], on_current: ArrayLike, rate: Array) -> Array:
    """How far each end's `loading` is above its rate."""
    return jax.nn.relu(loading(flows, own, on_current) - rate)


@jax.jit
def violations(grid: Grid, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> Violations:
    """Every constraint of the AC-OPF at this point. `sf` and `st` are currents if the grid limits current."""
    topology, live = grid.topology, energized(grid)
    # The results are masked, and not the grid, whose admittances a batch of loads then still shares. Only a
    # DC line can have a dead generator on an energized bus.
    p, q = bus_balance(grid.replace(gen_on=live.gen) if topology.sizes["dc"] else grid, vm, va, pg, qg)
    delta, own, _ = models.end_voltages(topology, vm, va)
    on_current, rate = topology.flow_limit == "current", models.both_ends(grid.rate)
    sf, st = jnp.split(overload(end_flows(grid, vm, va), own, on_current, rate), 2)
    broken = Violations(
        p_balance=jnp.abs(jnp.where(live.bus, p, topology.bus_on * grid.pd)),
        q_balance=jnp.abs(jnp.where(live.bus, q, topology.bus_on * grid.qd)),
        vm=jnp.where(live.bus, excess(vm, grid.vmin, grid.vmax), 0),
        pg=jnp.where(live.gen, excess(pg, grid.pmin, grid.pmax), 0),
        qg=jnp.where(live.gen, excess(qg, grid.qmin, grid.qmax), 0),
        sf=jnp.where(live.branch, sf, 0),
        st=jnp.where(live.branch, st, 0),
        angle=live.branch * grid.branch_on * excess(delta[: grid.n_branch], grid.angmin, grid.angmax),
    )
    coupled = any(topology.sizes[axis] for axis in (*GEN_ROWS.values(), "linear"))
    return _with_couplings(broken, grid, couplings(grid, live, vm, va, pg, qg)) if coupled else broken


def _with_couplings(broken: Violations, grid: Grid, at: Couplings) -> Violations:
    topology = grid.topology
    outside = excess(at.linear, grid.linear_min, grid.linear_max)
    by_variable = sum_rows(outside, jnp.abs(grid.linear).argmax(1), grid.linear.shape[1])
    by_bus, by_gen = (part.reshape(2, -1) for part in jnp.split(by_variable, [2 * grid.n_bus]))
    reactive = add_rows(by_gen[1], topology.dispatchable_gen, jnp.abs(at.dispatchable))
    return broken._replace(
        vm=broken.vm + by_bus.sum(0),
        pg=broken.pg + add_rows(by_gen[0], topology.dc_to_gen, jnp.abs(at.dc)),
        qg=broken.qg + add_rows(reactive, topology.curve_gen, jax.nn.relu(at.curve)),
    )
