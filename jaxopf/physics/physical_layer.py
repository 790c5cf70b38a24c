"""The AC equations as differentiable layers: from voltages to generation or loads, and their violations.

These are the "physical model module" and the "input feasible set module" of Hu and Zhang, "Optimal Power Flow
Based on Physical-Model-Integrated Neural Network with Worth-Learning Data Generation" (2023), sections III-B
and III-C. Equation numbers are that paper's. Each function is pure and takes one scenario, in p.u. and
radians.

As in the paper, generation is by bus. A bus's limits are the sums over its in-service generators. They are
zero at a bus that has none, so any power mismatch there counts as a violation.

The paper has no coupling constraints (see `couplings.py`). They depend on each generator's own output, so
they are checked at a dispatch that adds up to each bus's generation.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxopf.batching.rows import segment_sum, take
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics import equations
from jaxopf.physics.couplings import dispatchable_q, reactive_range
from jaxopf.physics.energized import any_at_bus, energized
from jaxopf.physics.equations import ByBranch, ByBus, ByGen, checked_arrays
from jaxopf.physics.limits import excess, has_couplings, violations
from jaxopf.physics.models import gen_in_service, load_factors

Scalar = Float[Array, ""]
FlowLimit = Literal["power", "current"] | None
# When a bus's generation is split among its generators, this many p.u. stand in for an infinite headroom.
_MAX_HEADROOM = 100.0
# Every generator gets this many p.u. of extra headroom, so that the split is defined when all are at a limit.
_TINY = 1e-9
# With less headroom than this at a bus, as in a calm, the shares get no derivative: it would be 1 / headroom.
_NO_HEADROOM = 1e-6
# A margin is a fraction of a range of at most this many p.u., so that it stays small for an infinite limit.
_MAX_Q_RANGE, _MAX_VM_RANGE = 2.0, 0.2


class LimitViolations(NamedTuple):
    """The amount by which each limit is violated, which is zero where the limit holds.

    The paper has no `vm`, which its network cannot violate, and no `angle`, which its grids do not limit. A
    coupling constraint adds to `p`, `q` or `vm` at the bus of one of its variables, as in `Violations`.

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
    at_bus = take(sum_by_bus(grid, weight), gen_bus)
    share = weight / jnp.maximum(at_bus, _TINY)
    return start + remainder * jnp.where(at_bus > _NO_HEADROOM, share, lax.stop_gradient(share))


def _with_flow_limit(grid: Grid, flow_limit: FlowLimit) -> Grid:
    """Return the grid with ratings that limit this quantity, or as it is if that is None."""
    if flow_limit not in (None, "power", "current"):
        raise InputError(f"flow_limit must be 'power', 'current' or None, not {flow_limit!r}.")
    if flow_limit in (None, grid.topology.flow_limit):
        return grid
    return grid.replace(topology=dataclasses.replace(grid.topology, flow_limit=flow_limit))  # type: ignore[arg-type]


def _network_violations(grid: Grid, vm: ByBus, va: ByBus) -> tuple[Array, ...]:
    """Return the violations that depend on the voltages alone: of ratings, vm and angle differences.

    Those of `vm` include the linear constraints in which no generator takes part.
    """
    if grid.topology.n_linear:
        on_generators = (grid.linear[:, 2 * grid.n_bus :] != 0).any(1)
        grid = grid.replace(
            linear_min=jnp.where(on_generators, -jnp.inf, grid.linear_min),
            linear_max=jnp.where(on_generators, jnp.inf, grid.linear_max),
        )
    broken = violations(grid, vm, va, grid.pg, grid.qg)
    return broken.flow, broken.vm, broken.angle


def _matching_dispatch(grid: Grid, p: ByBus, q: ByBus, pg: ByGen, qg: ByGen | None) -> tuple[ByGen, ByGen]:
    """Return (pg, qg), changed by the generators' headroom so that they add up to (p, q) at each bus.

    Without `qg`, each bus's reactive power is split to suit the capability curves and fixed power factors.
    """

    def matched(total: ByBus, lower: ByGen, upper: ByGen, given: ByGen) -> ByGen:
        # A generator that was given an output beyond its limits keeps that excess.
        beyond = zero_out_of_service(grid, given - dre(given, lower, upper))
        return beyond + split_among_generators(grid, total - sum_by_bus(grid, beyond), lower, upper, given)

    pg = matched(p, grid.pmin, grid.pmax, pg)
    loads, fixed = grid.topology.dispatchable_gen, dispatchable_q(grid, pg)
    lower, upper = (jnp.asarray(limit).at[loads].set(fixed) for limit in reactive_range(grid, pg))
    upper = jnp.maximum(lower, upper)  # the sides of a curve cross beyond its tip
    return pg, matched(q, lower, upper, dre(0.0, lower, upper) if qg is None else qg)


def _violations_by_generator(grid: Grid, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> LimitViolations:
    """Return the violations of every constraint at an operating point, with the generators' summed by bus."""
    broken = violations(grid, vm, va, pg, qg)
    p, q = sum_by_bus(grid, broken.pg), sum_by_bus(grid, broken.qg)
    return LimitViolations(p, q, broken.flow, broken.vm, broken.angle)


def physical_layer(
    grid: Grid,
    vm: ByBus,
    va: ByBus,
    *,
    flow_limit: FlowLimit = None,
    pg: ByGen | None = None,
    qg: ByGen | None = None,
) -> Generation:
    """Compute the generation that the voltages require at each bus, and the limit violations.

    These are equations (8) and (9) of Hu and Zhang: generation = V conj(Y V) + load, in p.u.

    Args:
        grid: One scenario, with its loads.
        flow_limit: "power" if `grid.rate` limits apparent power, or "current". The default is the grid's.
        pg, qg: A dispatch. With `pg`, each generator is held to its own limits, and the grid's DC lines,
            capability curves, power factors and linear constraints on generators count too. Generators share
            by their headroom whatever their bus requires beyond this dispatch.
    """
    if pg is None and qg is not None:
        raise InputError("physical_layer takes qg only together with pg. Give that too.")
    grid = _with_flow_limit(grid, flow_limit)
    on, is_energized = grid.topology.bus_on, energized(grid)
    p, q = (jnp.where(is_energized.bus, part, 0) for part in equations.bus_injections(grid, vm, va))
    pd, qd = checked_arrays(grid, pd=grid.pd, qd=grid.qd)
    p, q = p + on * pd, q + on * qd
    running = grid.replace(gen_on=is_energized.gen)
    p_excess = excess(p, sum_by_bus(running, grid.pmin), sum_by_bus(running, grid.pmax))
    q_excess = excess(q, sum_by_bus(running, grid.qmin), sum_by_bus(running, grid.qmax))
    if pg is None:
        return Generation(p, q, LimitViolations(p_excess, q_excess, *_network_violations(grid, vm, va)))
    pg, *given_q = checked_arrays(grid, pg=pg, **({} if qg is None else {"qg": qg}))
    dispatch = _matching_dispatch(running, p, q, pg, given_q[0] if given_q else None)
    broken = _violations_by_generator(grid, vm, va, *dispatch)
    generates = any_at_bus(grid.topology, is_energized.gen)
    p_excess, q_excess = jnp.where(generates, broken.p, p_excess), jnp.where(generates, broken.q, q_excess)
    return Generation(p, q, broken._replace(p=p_excess, q=q_excess))


def feasible_set(
    grid: Grid,
    vm: ByBus,
    va: ByBus,
    p: ByBus,
    q: ByBus,
    *,
    bounds: Any,
    flow_limit: FlowLimit = None,
    pg: ByGen | None = None,
) -> Demand:
    """Compute the loads that an operating point serves, and how far that point is from feasible.

    These are equations (11) and (12) of Hu and Zhang. Generation and vm are clipped to their limits, and then
    load = generation - V conj(Y V). The violation sums the loads' distances from `bounds` and the violations
    of the branch limits and of any coupling constraints. If it is zero, the clipped point is feasible for the
    AC-OPF at these loads.

    Args:
        vm, va, p, q: Voltage and generation by bus, which may lie outside their limits.
        bounds: (pd_min, pd_max, qd_min, qd_max), each by bus.
        flow_limit: As in `physical_layer`.
        pg: The dispatch from which each bus's generation is split among its generators, for the coupling
            constraints. The default is the grid's.
    """
    grid = _with_flow_limit(grid, flow_limit)
    p, q, vm = checked_arrays(grid, p=p, q=q, vm=vm)
    vm, on = dre(vm, grid.vmin, grid.vmax), grid.topology.bus_on
    # The injections must not include voltage-dependent loads, because the loads are the unknowns here. Their
    # dependence on vm is divided out below.
    injected_p, injected_q = equations.bus_injections(grid.replace(pd=0, qd=0), vm, va)
    per_pd, per_qd = load_factors(grid, vm)
    is_energized = energized(grid)
    # An end of a DC line supplies nothing if its other end is dead.
    running = grid.replace(gen_on=is_energized.gen) if grid.topology.sizes["dc"] else grid
    p = dre(p, sum_by_bus(running, grid.pmin), sum_by_bus(running, grid.pmax))
    q = dre(q, sum_by_bus(running, grid.qmin), sum_by_bus(running, grid.qmax))
    drawn_p, drawn_q = jnp.where(is_energized.bus, jnp.stack([p - injected_p, q - injected_q]), 0)
    pd, qd = jnp.where(on, drawn_p / per_pd, bounds[0]), jnp.where(on, drawn_q / per_qd, bounds[2])
    outside = excess(pd, *bounds[:2]), excess(qd, *bounds[2:])
    if not has_couplings(grid):
        return Demand(pd, qd, LimitViolations(*outside, *_network_violations(grid, vm, va)).total)
    pg = dre(checked_arrays(grid, pg=grid.pg if pg is None else pg)[0], grid.pmin, grid.pmax)
    broken = _violations_by_generator(grid, vm, va, *_matching_dispatch(running, p, q, pg, None))
    return Demand(pd, qd, outside[0].sum() + outside[1].sum() + broken.total)


def tighten_limits(grid: Grid, margin: float) -> Grid:
    """Return the grid with its reactive, voltage and flow limits tightened by a fraction of each range."""
    q = margin * jnp.minimum(grid.qmax - grid.qmin, _MAX_Q_RANGE)
    v = margin * jnp.minimum(grid.vmax - grid.vmin, _MAX_VM_RANGE)
    inner = {"qmin": grid.qmin + q, "qmax": grid.qmax - q, "vmin": grid.vmin + v, "vmax": grid.vmax - v}
    return grid.replace(**inner, rate=grid.rate * (1 - margin))
