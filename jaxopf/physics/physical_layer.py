"""The AC equations as differentiable layers: from voltages to generation or loads, and their violations.

These are the "physical model module" and the "input feasible set module" of Hu and Zhang, "Optimal Power Flow
Based on Physical-Model-Integrated Neural Network with Worth-Learning Data Generation" (2023), sections III-B
and III-C. Equation numbers are that paper's. Each function is pure and takes one scenario, in p.u. and
radians.

As in the paper, generation is by bus. A bus's limits are the sums over its in-service generators. They are
zero at a bus that has none, so any power mismatch there counts as a violation.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.batching.rows import segment_sum, take
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics import equations
from jaxopf.physics.energized import energized
from jaxopf.physics.equations import ByBranch, ByBus, ByGen, checked_arrays
from jaxopf.physics.limits import excess, violations
from jaxopf.physics.models import gen_in_service, load_factors

Scalar = Float[Array, ""]
FlowLimit = Literal["power", "current"] | None
# When a bus's generation is split among its generators, this many p.u. stand in for an infinite headroom.
_MAX_HEADROOM = 100.0
# Every generator gets this many p.u. of extra headroom, so that the split is defined when all are at a limit.
_TINY = 1e-9
# A margin is a fraction of a range of at most this many p.u., so that it stays small for an infinite limit.
_MAX_Q_RANGE, _MAX_VM_RANGE = 2.0, 0.2


class LimitViolations(NamedTuple):
    """The amount by which each limit is violated, which is zero where the limit holds.

    The paper has no `vm`, which its network cannot violate, and no `angle`, which its grids do not limit.

    Attributes:
        p, q: The violation of each bus's limits on active and reactive generation.
        flow: The violation of each branch's rating, at the worse of its two ends.
        vm: The violation of each bus's voltage limits.
        angle: The violation of each branch's limits on the angle difference.
    """

    p: ByBus
    q: ByBus
    flow: ByBranch
    vm: ByBus
    angle: ByBranch

    @property
    def total(self) -> Scalar:
        """The violation degree, which is the sum of all violations. A batch has one for each sample."""
        return sum((part.sum(-1) for part in self[1:]), self.p.sum(-1))


class Generation(NamedTuple):
    """The power that each bus must generate at given voltages, and the resulting limit violations."""

    p: ByBus
    q: ByBus
    broken: LimitViolations


class Demand(NamedTuple):
    """The loads that an operating point serves, and the sum of that point's limit violations."""

    pd: ByBus
    qd: ByBus
    violation: Scalar


def dre(x: Any, lower: Any, upper: Any) -> Array:
    """Clip `x` to [lower, upper]. This is the function dRe of Hu and Zhang's equation (5).

    It equals relu(x - lower) - relu(x - upper) + lower, but a limit may be infinite. The derivative exactly
    on a limit is 1, so gradient descent can move a value that starts there.
    """
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def zero_out_of_service(grid: Grid, by_gen: ByGen) -> ByGen:
    """Return the values, with zero for each generator that is out of service."""
    return jnp.where(gen_in_service(grid) > 0, by_gen, 0)


def sum_by_bus(grid: Grid, by_gen: ByGen) -> ByBus:
    """Sum the values of the in-service generators at each bus."""
    return segment_sum(zero_out_of_service(grid, by_gen), grid.topology.gen_bus, grid.n_bus)


def split_among_generators(grid: Grid, total: ByBus, lower: ByGen, upper: ByGen, start: Any = 0.0) -> ByGen:
    """Split each bus's `total` generation among its in-service generators.

    Each generator begins at `start`, clipped to [lower, upper]. It then takes a part of the bus's remainder
    in proportion to its headroom in that direction. So no generator violates a limit unless its bus does.
    """
    gen_bus, start = grid.topology.gen_bus, zero_out_of_service(grid, dre(start, lower, upper))
    remainder = take(total - sum_by_bus(grid, start), gen_bus)
    headroom = jnp.where(remainder > 0, upper - start, start - lower)
    weight = zero_out_of_service(grid, jnp.minimum(headroom, _MAX_HEADROOM) + _TINY)
    return start + remainder * (weight / jnp.maximum(take(sum_by_bus(grid, weight), gen_bus), _TINY))


def _network_violations(grid: Grid, vm: ByBus, va: ByBus, flow_limit: FlowLimit) -> tuple[Array, ...]:
    """Return the violations that depend on the voltages alone: of ratings, vm and angle differences."""
    if flow_limit not in (None, "power", "current"):
        raise InputError(f"flow_limit must be 'power', 'current' or None, not {flow_limit!r}.")
    if flow_limit not in (None, grid.topology.flow_limit):
        grid = grid.replace(topology=dataclasses.replace(grid.topology, flow_limit=flow_limit))  # type: ignore[arg-type]
    broken = violations(grid, vm, va, grid.pg, grid.qg)
    return broken.flow, broken.vm, broken.angle


def physical_layer(grid: Grid, vm: ByBus, va: ByBus, *, flow_limit: FlowLimit = None) -> Generation:
    """Compute the generation that the voltages require at each bus, and the limit violations.

    These are equations (8) and (9) of Hu and Zhang: generation = V conj(Y V) + load, in p.u.

    Args:
        grid: One scenario, with its loads.
        flow_limit: "power" if `grid.rate` limits apparent power, or "current". The default is the grid's.
    """
    on, is_energized = grid.topology.bus_on, energized(grid)
    p, q = (jnp.where(is_energized.bus, part, 0) for part in equations.bus_injections(grid, vm, va))
    pd, qd = checked_arrays(grid, pd=grid.pd, qd=grid.qd)
    p, q = p + on * pd, q + on * qd
    running = grid.replace(gen_on=is_energized.gen)
    broken = LimitViolations(
        excess(p, sum_by_bus(running, grid.pmin), sum_by_bus(running, grid.pmax)),
        excess(q, sum_by_bus(running, grid.qmin), sum_by_bus(running, grid.qmax)),
        *_network_violations(grid, vm, va, flow_limit),
    )
    return Generation(p, q, broken)


def feasible_set(
    grid: Grid, vm: ByBus, va: ByBus, p: ByBus, q: ByBus, *, bounds: Any, flow_limit: FlowLimit = None
) -> Demand:
    """Compute the loads that an operating point serves, and how far that point is from feasible.

    These are equations (11) and (12) of Hu and Zhang. Generation and vm are clipped to their limits, and then
    load = generation - V conj(Y V). The violation sums the loads' distances from `bounds` and the violations
    of the branch limits. If it is zero, the clipped point is feasible for the AC-OPF at these loads.

    Args:
        vm, va, p, q: Voltage and generation by bus, which may lie outside their limits.
        bounds: (pd_min, pd_max, qd_min, qd_max), each by bus.
        flow_limit: As in `physical_layer`.
    """
    p, q, vm = checked_arrays(grid, p=p, q=q, vm=vm)
    vm, on = dre(vm, grid.vmin, grid.vmax), grid.topology.bus_on
    # The injections must not include voltage-dependent loads, because the loads are the unknowns here. Their
    # dependence on vm is divided out below.
    injected_p, injected_q = equations.bus_injections(grid.replace(pd=0, qd=0), vm, va)
    per_pd, per_qd = load_factors(grid, vm)
    drawn_p = dre(p, sum_by_bus(grid, grid.pmin), sum_by_bus(grid, grid.pmax)) - injected_p
    drawn_q = dre(q, sum_by_bus(grid, grid.qmin), sum_by_bus(grid, grid.qmax)) - injected_q
    drawn_p, drawn_q = jnp.where(energized(grid).bus, jnp.stack([drawn_p, drawn_q]), 0)
    pd, qd = jnp.where(on, drawn_p / per_pd, bounds[0]), jnp.where(on, drawn_q / per_qd, bounds[2])
    outside = excess(pd, *bounds[:2]), excess(qd, *bounds[2:])
    return Demand(pd, qd, LimitViolations(*outside, *_network_violations(grid, vm, va, flow_limit)).total)


def tighten_limits(grid: Grid, margin: float) -> Grid:
    """Return the grid with its reactive, voltage and flow limits tightened by a fraction of each range."""
    q = margin * jnp.minimum(grid.qmax - grid.qmin, _MAX_Q_RANGE)
    v = margin * jnp.minimum(grid.vmax - grid.vmin, _MAX_VM_RANGE)
    inner = {"qmin": grid.qmin + q, "qmax": grid.qmax - q, "vmin": grid.vmin + v, "vmax": grid.vmax - v}
    return grid.replace(**inner, rate=grid.rate * (1 - margin))
