"""The AC equations of one scenario, in per unit and radians. Use `jax.vmap` for a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics import models
from jaxopf.physics.costs import curve
from jaxopf.physics.energized import energized
from jaxopf.sparse.rows import sum_rows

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
        """Split arrays that hold all from ends, then all to ends."""
        half = len(p) // 2
        return cls(p[:half], q[:half], p[half:], q[half:])


def checked(grid: Grid, **arrays: Any) -> list[Array]:
    """The named arrays, once each is known to have the shape of one scenario."""
    for name, array in arrays.items():
        axis = ARRAYS[name][0] if name in ARRAYS else "bus"
        rows, what = getattr(grid, f"n_{axis}"), "generator" if axis == "gen" else axis
        if np.shape(array) != (rows,):
            raise InputError(
                f"{name} has shape {np.shape(array)}, but needs one entry for each {what}: ({rows},). "
                "For a batch of scenarios, use jax.vmap."
            )
    return [jnp.asarray(array) * 1.0 for array in arrays.values()]


def magnitude(p: Array, q: Array) -> Array:
    """sqrt(p^2 + q^2), with a gradient of zero at the origin."""
    square = p * p + q * q
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def end_flows(grid: Grid, vm: ByBus, va: ByBus) -> models.Pair:
    """(p, q) entering all from ends, then all to ends."""
    return models.ac_model(grid).flow(*models.end_voltages(grid.topology, *checked(grid, vm=vm, va=va)))


@jax.jit
def branch_flows(grid: Grid, vm: ByBus, va: ByBus) -> Flows:
    """The flows at these voltages, with taps and phase shifts. A branch that is off carries nothing."""
    return Flows.from_ends(*end_flows(grid, vm, va))


@jax.jit
def bus_injections(grid: Grid, vm: ByBus, va: ByBus) -> tuple[ByBus, ByBus]:
    """The (p, q) that each bus sends into its branches and shunt: generation minus load, if it balances.

    What a voltage-dependent load draws beyond `pd` and `qd` counts as shunt.
    """
    return models.outflow(grid.topology, models.exact_model(grid), vm, end_flows(grid, vm, va))


@jax.jit
def bus_balance(grid: Grid, vm: ByBus, va: ByBus, pg: ByGen, qg: ByGen) -> tuple[ByBus, ByBus]:
    """Generation minus load minus `bus_injections`, active and reactive. Zero at a solution."""
    topology, on = grid.topology, models.gen_in_service(grid)
    generation = [on * power for power in checked(grid, pg=pg, qg=qg)]
    demand = [topology.bus_on * load for load in checked(grid, pd=grid.pd, qd=grid.qd)]
    return surplus(topology.gen_bus, generation, demand, bus_injections(grid, vm, va))


def surplus(
    gen_bus: ArrayLike, generation: Sequence[Array], demand: Sequence[Array], injections: models.Pair
) -> models.Pair:
    """`bus_balance` on any set of buses. Each of the three is (p, q)."""
    p, q = (
        sum_rows(made, gen_bus, len(sent)) - load - sent
        for made, load, sent in zip(generation, demand, injections, strict=True)
    )
    return p, q


@jax.jit
def cost(grid: Grid, pg: ByGen, qg: ByGen | None = None) -> Float[Array, ""]:
    """Generation cost in $/h. A dead generator has none, and reactive costs count only if `qg` is given."""
    total = curve(grid.cost_p, grid.lines_p, *checked(grid, pg=pg))
    if qg is not None:
        total += curve(grid.cost_q, grid.lines_q, *checked(grid, qg=qg))
    return jnp.sum(jnp.where(energized(grid).gen, total, 0))


def _sparse_flow_rows(grid: Grid, vm: ByBus, va: ByBus, rows: list[np.ndarray]) -> tuple[Array, np.ndarray]:
    """The entries of d(p, q)/d(va, vm) of every end, placed in the given rows."""
    point = models.end_voltages(grid.topology, *checked(grid, vm=vm, va=va))
    _, (by_delta, by_own, by_far) = models.partials(models.ac_model(grid).flow, point)
    own, far = models.end_buses(grid.topology)
    columns = np.concatenate([own, far, grid.n_bus + own, grid.n_bus + far])
    values = [part for k in (0, 1) for part in (by_delta[k], -by_delta[k], by_own[k], by_far[k])]
    places = np.stack([np.concatenate([np.tile(row, 4) for row in rows]), np.tile(columns, 2)], axis=1)
    return jnp.concatenate(values), places


@jax.jit
def flow_jacobian(grid: Grid, vm: ByBus, va: ByBus) -> BCOO:
    """d (pf, qf, pt, qt) / d (va, vm), as a sparse matrix of (4 branches, 2 buses)."""
    size = grid.n_branch
    p_rows = np.concatenate([np.arange(size), 2 * size + np.arange(size)])
    values, places = _sparse_flow_rows(grid, vm, va, [p_rows, p_rows + size])
    return BCOO((values, jnp.asarray(places)), shape=(4 * size, 2 * grid.n_bus))


@jax.jit
def injection_jacobian(grid: Grid, vm: ByBus, va: ByBus) -> BCOO:
    """d `bus_injections` / d (va, vm), as a sparse matrix with rows (p, q)."""
    size, (own, _) = grid.n_bus, models.end_buses(grid.topology)
    values, places = _sparse_flow_rows(grid, vm, va, [own, own + size])
    _, (shunts,) = models.partials(models.exact_model(grid).shunt, (vm,))
    shunt_places = np.stack([np.arange(2 * size), size + np.tile(np.arange(size), 2)], axis=1)
    places, slot = np.unique(np.concatenate([places, shunt_places]), axis=0, return_inverse=True)
    summed = sum_rows(jnp.concatenate([values, *shunts]), slot.ravel(), len(places))
    return BCOO(
        (summed, jnp.asarray(places)), shape=(2 * size,) * 2, indices_sorted=True, unique_indices=True
    )
