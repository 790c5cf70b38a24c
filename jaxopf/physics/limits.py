"""How far an operating point violates the constraints of the AC-OPF.

The training losses and the scores measure violations with these functions. So do `physical_layer` and the
worst-case search, except that without a dispatch `physical_layer` checks generation by bus.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxopf.batching.rows import add_rows, segment_sum, take
from jaxopf.grid import GEN_ROWS, Grid, Topology
from jaxopf.physics import models
from jaxopf.physics.couplings import Couplings, couplings, leading_variables
from jaxopf.physics.energized import Energized, energized
from jaxopf.physics.equations import ByBranch, ByBus, ByGen, bus_balance, end_flows, magnitude

FEASIBLE = 1e-4  # p.u. or radians. A point is called feasible if no constraint is violated by more.


class Violations(NamedTuple):
    """By how much each constraint is violated, in p.u. or radians. An entry is zero if its constraint holds.

    An element that is not energized violates nothing, except that the load of a dead bus that is in service
    counts as that bus's imbalance.

    A constraint that couples several variables adds to the entry of one of them: a DC line's losses to `pg`
    of its to end, a power factor or a capability curve to `qg`, and a linear constraint to the energized
    variable with its largest coefficient, or to `vm` if that is an angle. A linear constraint may be in any
    units, so its violation is divided by that coefficient.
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
    """Return how far a value lies outside [lower, upper], or zero inside. The limits may be infinite."""
    return jax.nn.relu(value - upper) + jax.nn.relu(lower - value)


def flow_magnitude(
    flows: models.Pair, vm_end: Float[Array, "end"], on_current: ArrayLike
) -> Float[Array, "end"]:
    """Return the quantity that `rate` limits at each branch end, given the (p, q) that enter there.

    That is the apparent power |S|, or with `on_current` the current |S| / vm_end. `vm_end` is the voltage
    magnitude at the end's bus.
    """
    return magnitude(*flows) / jnp.where(on_current, vm_end, 1)


def larger_end_flow(
    topology: Topology, vm: ByBus, pf: ByBranch, qf: ByBranch, pt: ByBranch, qt: ByBranch
) -> ByBranch:
    """Return each branch's `flow_magnitude` at the end where it is larger."""
    on_current = topology.flow_limit == "current"
    return jnp.maximum(
        flow_magnitude((pf, qf), take(vm, topology.from_bus), on_current),
        flow_magnitude((pt, qt), take(vm, topology.to_bus), on_current),
    )


def overload(flows: models.Pair, vm_end: Float[Array, "end"], on_current: ArrayLike, rate: Array) -> Array:
    """Return how far each branch end's `flow_magnitude` is above its rating, or zero if it is within it."""
    return jax.nn.relu(flow_magnitude(flows, vm_end, on_current) - rate)


@jax.jit
def violations(grid: Grid, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> Violations:
    """Return the violation of every constraint of the AC-OPF at this operating point.

    `sf` and `st` are currents if the grid limits current, and otherwise apparent powers.
    """
    topology, live = grid.topology, energized(grid)
    # Mask the results and not the grid, so that a batch of loads still shares one set of admittances. The
    # generators need a mask only with DC lines, whose ends alone can be dead on an energized bus.
    p, q = bus_balance(grid.replace(gen_on=live.gen) if topology.sizes["dc"] else grid, vm, va, pg, qg)
    delta, vm_end, _ = models.end_voltages(topology, vm, va)
    on_current, rate = topology.flow_limit == "current", models.both_ends(grid.rate)
    sf, st = jnp.split(overload(end_flows(grid, vm, va), vm_end, on_current, rate), 2)
    violated = Violations(
        p_balance=jnp.abs(jnp.where(live.bus, p, topology.bus_on * grid.pd)),
        q_balance=jnp.abs(jnp.where(live.bus, q, topology.bus_on * grid.qd)),
        vm=jnp.where(live.bus, excess(vm, grid.vmin, grid.vmax), 0),
        pg=jnp.where(live.gen, excess(pg, grid.pmin, grid.pmax), 0),
        qg=jnp.where(live.gen, excess(qg, grid.qmin, grid.qmax), 0),
        sf=jnp.where(live.branch, sf, 0),
        st=jnp.where(live.branch, st, 0),
        angle=live.branch * grid.branch_on * excess(delta[: grid.n_branch], grid.angmin, grid.angmax),
    )
    if not has_couplings(grid):
        return violated
    return _with_couplings(violated, grid, live, couplings(grid, live, vm, va, pg, qg))


def has_couplings(grid: Grid) -> bool:
    """Return whether the grid has any of the constraints of `couplings.py`."""
    return any(grid.topology.sizes[axis] for axis in (*GEN_ROWS.values(), "linear"))


def _with_couplings(violated: Violations, grid: Grid, live: Energized, values: Couplings) -> Violations:
    """Add each coupling constraint's violation to one variable's entry, as `Violations` describes."""
    topology = grid.topology
    leading, size = leading_variables(grid, live)
    outside = excess(values.linear, grid.linear_min, grid.linear_max) / size
    by_variable = segment_sum(outside, leading, grid.linear.shape[1])
    by_bus, by_gen = (part.reshape(2, -1) for part in jnp.split(by_variable, [2 * grid.n_bus]))
    reactive = add_rows(by_gen[1], topology.dispatchable_gen, jnp.abs(values.dispatchable))
    return violated._replace(
        vm=violated.vm + by_bus.sum(0),
        pg=violated.pg + add_rows(by_gen[0], topology.dc_to_gen, jnp.abs(values.dc)),
        qg=violated.qg + add_rows(reactive, topology.curve_gen, jax.nn.relu(values.curve)),
    )
