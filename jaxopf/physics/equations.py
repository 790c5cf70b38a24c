"""The AC equations and the generation cost of one scenario, in per unit and radians.

Use `jax.vmap` for a batch. The branch and shunt models behind these functions are in `models.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxopf.batching.rows import segment_sum
from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics import models
from jaxopf.physics.energized import energized

ByBus = Float[Array, "bus"]
ByGen = Float[Array, "gen"]
ByBranch = Float[Array, "branch"]


class Flows(NamedTuple):
    """Active and reactive power entering each branch at its from and to ends."""

    pf: ByBranch
    qf: ByBranch
    pt: ByBranch
    qt: ByBranch

    @classmethod
    def from_ends(cls, p: Array, q: Array) -> "Flows":
        """Build the flows from arrays that hold all from ends, followed by all to ends."""
        half = len(p) // 2
        return cls(p[:half], q[:half], p[half:], q[half:])


def checked_arrays(grid: Grid, **arrays: Any) -> list[Array]:
    """Return the given arrays as floats, in order. Raise InputError if one is not shaped for one scenario.

    An array that is named after a field of `Grid` needs that field's shape. Any other needs one entry a bus.
    """
    for name, array in arrays.items():
        axis, rank = ARRAYS.get(name, ("bus", 1))
        shape = (grid.topology.sizes[axis], *(np.shape(getattr(grid, name))[1 - rank :] if rank > 1 else ()))
        if np.shape(array) != shape:
            is_batch = np.ndim(array) > rank
            advice = "For a batch of scenarios, use jax.vmap" if is_batch else "Check that it is this grid's"
            raise InputError(
                f"{name} has shape {np.shape(array)}, but needs one entry for each "
                f"{'generator' if axis == 'gen' else axis}: {shape}. {advice}."
            )
    return [jnp.asarray(array) * 1.0 for array in arrays.values()]


def magnitude(p: Array, q: Array) -> Array:
    """Return sqrt(p^2 + q^2), with a gradient of zero at the origin instead of NaN."""
    return safe_sqrt(p * p + q * q)


def safe_sqrt(square: Array) -> Array:
    """Return the square root, with derivatives of zero at zero instead of NaN."""
    # XLA may compute `square` twice, and round it to zero only once. So the value that stands in for zero
    # must itself be negligible, yet leave the second derivative finite.
    negligible = jnp.finfo(jnp.result_type(square, 1.0)).eps ** 3
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.maximum(square, negligible)))


def end_flows(grid: Grid, vm: ByBus, va: ByBus) -> models.Pair:
    """Return the (p, q) entering the branches, at all from ends followed by all to ends."""
    return models.ac_model(grid).flow(
        *models.end_voltages(grid.topology, *checked_arrays(grid, vm=vm, va=va))
    )


@jax.jit
def branch_flows(grid: Grid, vm: ByBus, va: ByBus) -> Flows:
    """Return the power entering each branch at both ends, with taps and phase shifts.

    A branch that is out of service carries nothing.
    """
    return Flows.from_ends(*end_flows(grid, vm, va))


@jax.jit
def bus_injections(grid: Grid, vm: ByBus, va: ByBus) -> tuple[ByBus, ByBus]:
    """Return the (p, q) that each bus sends into its branches and its shunt.

    At a solution this equals generation minus load. The power that a voltage-dependent load draws beyond `pd`
    and `qd` is counted with the shunt.
    """
    return models.outflow(grid.topology, models.exact_model(grid), vm, end_flows(grid, vm, va))


@jax.jit
def bus_balance(grid: Grid, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> tuple[ByBus, ByBus]:
    """Return each bus's (p, q) mismatch: generation minus load minus `bus_injections`. Zero at a solution."""
    topology, on = grid.topology, models.gen_in_service(grid)
    generation = [on * power for power in checked_arrays(grid, pg=pg, qg=qg)]
    demand = [topology.bus_on * load for load in checked_arrays(grid, pd=grid.pd, qd=grid.qd)]
    return power_balance(topology.gen_bus, generation, demand, bus_injections(grid, vm, va))


def power_balance(
    gen_bus: ArrayLike, generation: Sequence[Array], demand: Sequence[Array], injections: models.Pair
) -> models.Pair:
    """Return generation - demand - injections at each bus: `bus_balance` for any subset of the buses.

    Each of the three is a pair (p, q). `generation` is by generator, and `gen_bus` gives each one's bus.
    """
    p, q = (
        segment_sum(output, gen_bus, len(injection)) - load - injection
        for output, load, injection in zip(generation, demand, injections, strict=True)
    )
    return p, q


@jax.jit
def cost(grid: Grid, pg: ByGen, qg: ByGen | None = None) -> Float[Array, ""]:
    """Return the total generation cost in $/h.

    A generator that is not energized costs nothing. Reactive costs count only if `qg` is given.
    """
    total = cost_curve(grid.cost_p, grid.lines_p, *checked_arrays(grid, pg=pg))
    if qg is not None:
        total += cost_curve(grid.cost_q, grid.lines_q, *checked_arrays(grid, qg=qg))
    return jnp.sum(jnp.where(energized(grid).gen, total, 0))


def _sparse_flow_rows(grid: Grid, vm: ByBus, va: ByBus, rows: list[np.ndarray]) -> tuple[Array, np.ndarray]:
    """Return the nonzeros of d(p, q)/d(va, vm) of every branch end, and their (row, column) indices.

    `rows` holds two arrays: the matrix row for each end's p, and the row for its q.
    """
    point = models.end_voltages(grid.topology, *checked_arrays(grid, vm=vm, va=va))
    _, (by_delta, by_vm_from, by_vm_to) = models.partials(models.ac_model(grid).flow, point)
    from_bus, to_bus = models.end_buses(grid.topology)
    columns = np.concatenate([from_bus, to_bus, grid.n_bus + from_bus, grid.n_bus + to_bus])
    values = [part for k in (0, 1) for part in (by_delta[k], -by_delta[k], by_vm_from[k], by_vm_to[k])]
    indices = np.stack([np.concatenate([np.tile(row, 4) for row in rows]), np.tile(columns, 2)], axis=1)
    return jnp.concatenate(values), indices


@jax.jit
def flow_jacobian(grid: Grid, vm: ByBus, va: ByBus) -> BCOO:
    """Return d (pf, qf, pt, qt) / d (va, vm), as a sparse matrix shaped (4 n_branch, 2 n_bus)."""
    size = grid.n_branch
    p_rows = np.concatenate([np.arange(size), 2 * size + np.arange(size)])
    values, indices = _sparse_flow_rows(grid, vm, va, [p_rows, p_rows + size])
    return BCOO((values, jnp.asarray(indices)), shape=(4 * size, 2 * grid.n_bus))


@jax.jit
def injection_jacobian(grid: Grid, vm: ByBus, va: ByBus) -> BCOO:
    """Return d `bus_injections` / d (va, vm), as a sparse matrix with the rows of p above those of q."""
    size, (from_bus, _) = grid.n_bus, models.end_buses(grid.topology)
    values, indices = _sparse_flow_rows(grid, vm, va, [from_bus, from_bus + size])
    _, (shunts,) = models.partials(models.exact_model(grid).shunt, (vm,))
    shunt_indices = np.stack([np.arange(2 * size), size + np.tile(np.arange(size), 2)], axis=1)
    indices, slot = np.unique(np.concatenate([indices, shunt_indices]), axis=0, return_inverse=True)
    summed = segment_sum(jnp.concatenate([values, *shunts]), slot.ravel(), len(indices))
    return BCOO(
        (summed, jnp.asarray(indices)), shape=(2 * size,) * 2, indices_sorted=True, unique_indices=True
    )


def polynomial(coefficients: Array, x: Array) -> Array:
    """Evaluate each variable's polynomial, the sum of `coefficients[:, k] * x**k`, by Horner's rule."""
    total = jnp.zeros_like(x)
    for k in reversed(range(coefficients.shape[1])):
        total = total * x + coefficients[:, k]
    return total


def line_values(lines: Array, x: Array) -> Array:
    """Return intercept + slope * x for each line of each variable, shaped (variable, line).

    `lines` is shaped (variable, line, 2), with (intercept, slope) on its last axis.
    """
    return lines[:, :, 0] + lines[:, :, 1] * x[:, None]


def cost_curve(coefficients: Array, lines: Array, x: Array) -> Array:
    """Return each variable's cost: its polynomial at x, plus the largest of its lines at x if it has any."""
    smooth = polynomial(coefficients, x)
    if not lines.shape[1]:
        return smooth
    # The derivative of `max` looks for the values that equal it. XLA may round them differently for that
    # test, and the derivative is then infinite. So the line is chosen once, by its index.
    values = line_values(lines, x)
    return smooth + jnp.take_along_axis(values, jnp.argmax(values, axis=1, keepdims=True), axis=1)[:, 0]
