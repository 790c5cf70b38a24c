"""Find the voltages that best realize a predicted dispatch, by Gauss-Newton steps with a fixed Jacobian.

Admittances are large, so an error of 0.001 p.u. in a predicted voltage causes an imbalance of several MW. It
is more accurate to predict the generation and to fit the voltages to it.

Let V = (va, vm), and let g(V) be the active generation, the reactive generation and vm that V implies at each
bus. There are three targets for each bus but only two unknowns, so the fit is by weighted least squares. With
J the Jacobian of g at the mean training voltages and W a diagonal matrix of weights, a step is

    V += pinv(W J) W (target - g(V)).

The matrix pinv(W J) W is computed once, so each step takes one matrix-vector product.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopf import physics
from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import REFERENCE, Grid
from jaxopf.physics.physical_layer import dre, sum_by_bus, tighten_limits, zero_out_of_service

# Targets stay this fraction of each range inside the reactive and voltage limits, so that a small residual of
# the fit violates no limit.
_MARGIN = 0.01
# Not all targets can be met. So each correction adds this factor times (value reached - clipped target) to
# the targets for q and vm. A target inside its limits thereby gives way, while one at a limit stays there for
# as long as the value reached lies beyond that limit.
_RELAXATION = 1.7
# The weights in W of p and q at a bus where a generator can absorb a residual. Elsewhere the weight is 1.
_P_WEIGHT, _Q_WEIGHT = 0.3, 0.02
# The weight in W of vm, at a bus with and without adjustable reactive power. It is relative to the weight of
# the reactive power that a change in vm moves.
_VM_WEIGHTS = 0.7, 0.12
# A magnitude whose limits are closer than this many p.u. counts as fixed.
_FIXED_VM_RANGE = 1e-6
# A singular value below this fraction of the largest is rounding.
_RANK_CUTOFF = 1e-10
# When generators share an imbalance, this many p.u. of headroom stand in for an infinite limit.
_MAX_HEADROOM = 100
# The weight of a generator's headroom in its participation factor. It lets a generator leave its limit when
# no other generator can move.
_AT_LIMIT_PARTICIPATION = 0.003
# This avoids 0 / 0 where no generator has any headroom.
_TINY = 1e-9


def linearize(grid: Grid, vm: np.ndarray, va: np.ndarray) -> dict[str, np.ndarray]:
    """Linearize the AC equations at (vm, va) for `fit_voltages`. It uses dense NumPy matrices.

    Returns:
        A dict whose keys are those of stored models. "voltages" is (va, vm). "sent" is the (p, q) that each
        bus injects into the network at those voltages. "step" is the transpose of pinv(W J) W, with zero
        columns for the reference angles and the out-of-service buses, which do not move.
    """
    n, topology = grid.n_bus, grid.topology
    sparse = physics.injection_jacobian(grid, vm, va)
    jacobian = np.vstack([np.zeros((2 * n, 2 * n)), np.eye(2 * n)[n:]])
    jacobian[tuple(np.asarray(sparse.indices).T)] = sparse.data

    def adjustable(lower: Any, upper: Any) -> np.ndarray:
        """Mark the buses that have a running generator whose limits differ."""
        free = (np.asarray(upper) > np.asarray(lower)) & (np.asarray(grid.gen_on) > 0)
        return np.isin(np.arange(n), topology.gen_bus[free])

    p_free, q_free = adjustable(grid.pmin, grid.pmax), adjustable(grid.qmin, grid.qmax)
    # The typical |dS/dvm| of a bus converts a residual in vm to a residual in power.
    power_per_vm = np.median(np.hypot(np.diag(jacobian[:n, n:]), np.diag(jacobian)[n:])[topology.bus_on])
    vm_fixed = np.asarray(grid.vmax) - np.asarray(grid.vmin) < _FIXED_VM_RANGE
    vm_weights = power_per_vm * np.where(vm_fixed, 1, _Q_WEIGHT * np.where(q_free, *_VM_WEIGHTS))
    weights = np.concatenate([np.where(p_free, _P_WEIGHT, 1), np.where(q_free, _Q_WEIGHT, 1), vm_weights])
    unknown = np.concatenate([(topology.bus_type != REFERENCE) & topology.bus_on, topology.bus_on])
    step = np.zeros((3 * n, 2 * n))
    step[:, unknown] = (np.linalg.pinv(weights[:, None] * jacobian[:, unknown], _RANK_CUTOFF) * weights).T
    injections = np.concatenate(physics.bus_injections(grid, vm, va))
    return {"voltages": np.concatenate([va, vm]), "sent": injections, "step": step}


def target_limits(grid: Grid) -> tuple[Array, Array]:
    """Return the lower and upper limits of a target vector: pg by generator, then q and vm by bus."""
    inner = tighten_limits(grid, _MARGIN)
    lower = jnp.concatenate(
        [zero_out_of_service(inner, inner.pmin), sum_by_bus(inner, inner.qmin), inner.vmin]
    )
    upper = jnp.concatenate(
        [zero_out_of_service(inner, inner.pmax), sum_by_bus(inner, inner.qmax), inner.vmax]
    )
    return lower, upper


def balance(grid: Grid, pg: Array, needed: Array) -> Array:
    """Adjust the dispatch `pg`, within its limits, towards each island's total of `needed` (p.u., by bus).

    An island's shortfall is shared by participation factors, as by a distributed slack. A generator's factor
    is largest midway between its limits and nearly zero at a limit, so one at a limit tends to stay there.
    """
    island, n_islands = grid.topology.island, grid.topology.island.max() + 1
    gen_island = island[grid.topology.gen_bus]
    lower, upper = zero_out_of_service(grid, grid.pmin), zero_out_of_service(grid, grid.pmax)
    pg = dre(pg, lower, upper)
    shortfall = take(
        segment_sum(needed, island, n_islands) - segment_sum(pg, gen_island, n_islands), gen_island
    )
    down, up = jnp.minimum(pg - lower, _MAX_HEADROOM), jnp.minimum(upper - pg, _MAX_HEADROOM)
    weight = down * up / (down + up + _TINY) + _AT_LIMIT_PARTICIPATION * jnp.where(shortfall > 0, up, down)
    participation = weight / (take(segment_sum(weight, gen_island, n_islands), gen_island) + _TINY)
    return dre(pg + shortfall * lax.stop_gradient(participation), lower, upper)


def fit_voltages(grid: Grid, linear: Any, target: Array, corrections: int) -> tuple[Array, Array, Array]:
    """Fit the voltages to a target, and return (vm, va, pg). The dispatch pg covers the load and the losses.

    Args:
        linear: The result of `linearize`. The first step starts from its voltages and injections.
        target: pg by generator, then q and vm by bus. It is clipped to `target_limits`.
        corrections: The number of further steps, each of which evaluates the AC equations.
    """
    n, (pg, q_vm) = grid.n_bus, jnp.split(target, [grid.n_gen])
    lower, upper = (limit[grid.n_gen :] for limit in target_limits(grid))
    load = jnp.concatenate([grid.pd, grid.qd]) * np.tile(grid.topology.bus_on, 2)

    def step(voltages: Array, injections: Array, q_vm: Array, relaxation: float) -> tuple[Array, ...]:
        """Return the next voltages, the next targets for q and vm, and the balanced dispatch."""
        p, q = jnp.split(injections + load, 2)
        reached = jnp.concatenate([q, voltages[n:]])
        q_vm = q_vm + relaxation * (reached - dre(q_vm, lower, upper))
        dispatch = balance(grid, pg, p)
        residual = jnp.concatenate([sum_by_bus(grid, dispatch) - p, dre(q_vm, lower, upper) - reached])
        return voltages + jnp.dot(residual, linear["step"], precision="highest"), q_vm, dispatch

    def correct(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        voltages, q_vm, _ = carry
        injections = jnp.concatenate(physics.bus_injections(grid, voltages[n:], voltages[:n]))
        return step(voltages, injections, q_vm, _RELAXATION)

    first = step(linear["voltages"], linear["sent"], q_vm, 0.0)
    voltages, _, dispatch = lax.fori_loop(0, corrections, correct, first)
    return voltages[n:], voltages[:n], dispatch
