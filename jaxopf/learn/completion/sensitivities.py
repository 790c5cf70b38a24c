"""The first-order sensitivities of the power flow at a typical operating point, computed once.

They are the derivatives of `power_flow_at` itself, so they follow all that it does: the DC lines' losses, the
fixed power factors, and the sharing of a bus's reactive power among its generators.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.completion.quantities import Layout, Quantities
from jaxopf.physics.energized import energized
from jaxopf.physics.equations import bus_balance
from jaxopf.solution import Solution, as_solved

# The loss of a branch that splits the grid makes its compensation singular. Singular values below this share
# of the largest count as zero.
_ISLANDING_RCOND = 1e-4
_CHUNK_TILES = 8  # the derivatives are taken in this many tiles of directions at a time, to bound the memory


class Derivatives(NamedTuple):
    """The derivatives of some values with respect to the set-points, and to the bus injections (p, q)."""

    by_set_point: Float[np.ndarray, "value set_point"]
    by_injection: Float[np.ndarray, "value 2*bus"]


class Sensitivities(NamedTuple):
    """The derivatives of the monitored quantities, of (va, vm), and if asked for of (pf, qf, pt, qt)."""

    monitored: Derivatives
    voltages: Derivatives
    flows: Derivatives | None


def find_sensitivities(
    grid: Grid, layout: Layout, point: Solution, rows: np.ndarray, n_set_points: int, with_flows: bool
) -> Sensitivities:
    """Differentiate the power flow at `point`, which need not satisfy the power balance.

    `rows` are the indices of the monitored quantities. The first `n_set_points` of them are the set-points.
    """
    along = partial(
        _derivatives_along, grid, layout.flow_direction, layout.terms, point, rows, n_set_points, with_flows
    )
    found = in_chunks(along, np.arange(n_set_points + 2 * grid.n_bus), chunk_size(_CHUNK_TILES))
    if not np.isfinite(found[1]).all():
        raise InputError(
            "completion: the power flow has no derivatives at the mean of the labels. Check that they are "
            "solutions on this grid, or split data of very different operating states into several sets."
        )
    return jax.tree.map(lambda d: Derivatives(d[:n_set_points].T, d[n_set_points:].T), Sensitivities(*found))


@partial(jax.jit, static_argnums=(5, 6))
def _derivatives_along(
    grid: Grid,
    flow_direction: Array,
    terms: Any,
    point: Solution,
    rows: Array,
    n_set_points: int,
    with_flows: bool,
    directions: Array,
) -> tuple[Array, Array, Array | None]:
    """Return the derivatives along some directions, which count the set-points and then the injections."""
    layout = Layout(flow_direction, terms)
    given: Quantities = layout.values(grid, point)
    # The loads absorb the point's mismatch. That makes it a solution, so the power flow cannot fail there.
    p, q = bus_balance(as_solved(grid, point), point.vm, point.va, point.pg, point.qg)
    live = energized(grid).bus

    def solve(change: Array) -> tuple[Array, Array, Array | None]:
        set_points, more_p, more_q = jnp.split(change, [n_set_points, n_set_points + grid.n_bus])

        def inject(grid: Grid) -> Grid:
            return grid.replace(pd=live * (grid.pd + p - more_p), qd=live * (grid.qd + q - more_q))

        moved = given.at[rows[:n_set_points]].add(set_points)
        flow = layout.power_flow(grid, moved, point.vm, point.va, inject)
        flows = jnp.concatenate([flow.pf, flow.qf, flow.pt, flow.qt]) if with_flows else None
        # A power flow that fails has derivatives of zero, which would pass for an answer.
        voltages = jnp.concatenate([flow.va, flow.vm]) * jnp.where(flow.converged, 1, jnp.nan)
        return layout.values(grid, flow, linear_flows=True)[rows], voltages, flows

    zero = jnp.zeros(n_set_points + 2 * grid.n_bus)
    return jax.vmap(lambda direction: jax.jvp(solve, (zero,), (zero.at[direction].set(1),))[1])(directions)


def branch_injection_rows(grid: Grid) -> np.ndarray:
    """Return the rows of the bus injections (p, q) that each branch's (pf, qf, pt, qt) enter: (branch, 4)."""
    from_bus, to_bus = grid.topology.from_bus, grid.topology.to_bus
    return np.stack([from_bus, from_bus + grid.n_bus, to_bus, to_bus + grid.n_bus], axis=1)


def compensation(grid: Grid, flows: Derivatives) -> Float[np.ndarray, "branch 4 set_point"]:
    """Return, for each branch, how the injections that simulate its outage change with the set-points.

    The rest of the grid sees no branch if the injections w at the branch's two ends equal its flows
    f = (pf, qf, pt, qt). For a change dx of the set-points, df = F_x dx + F_w dw, so df = dw gives
    dw/dx = inv(I - F_w) F_x. This is the compensation method behind line outage distribution factors,
    applied to the AC Jacobian (Alsac, Stott and Tinney, "Sparsity-oriented compensation methods for
    modified network solutions", 1983).
    """
    by_set_point, by_injection = (d.reshape(4, grid.n_branch, -1).swapaxes(0, 1) for d in flows)
    by_end_injection = np.take_along_axis(by_injection, branch_injection_rows(grid)[:, None], axis=2)
    return np.linalg.pinv(np.eye(4) - by_end_injection, _ISLANDING_RCOND) @ by_set_point
