"""The power flow linearized at one operating point. It is host work, sparse in the buses."""

from typing import NamedTuple

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.learn.completion.quantities import Rows
from jaxopf.physics.energized import supply
from jaxopf.solve.power_flow.bus_types import Rules, assign_bus_types

# Below this, a singular value of the compensation belongs to a branch whose loss splits the grid.
_SPLITS = 1e-4


class Slopes(NamedTuple):
    """Of some values, by each set-point and by the (p, q) injected at each bus."""

    set_points: Float[np.ndarray, "value set_point"]
    injections: Float[np.ndarray, "value 2*bus"]


# As `power_flow_at` assigns them.
_bus_types = jax.jit(lambda grid: assign_bus_types(grid, supply(grid), Rules(as_in_opf=True)))


def _csr(matrix: BCOO) -> sparse.csr_array:
    return sparse.csr_array(
        (np.asarray(matrix.data, float), tuple(np.asarray(matrix.indices).T)), matrix.shape
    )


def branch_balances(grid: Grid) -> np.ndarray:
    """The balances that each branch's (pf, qf, pt, qt) enter, as (branch, 4)."""
    ends = grid.topology.from_bus, grid.topology.to_bus
    return np.stack([bus + kind * grid.n_bus for bus in ends for kind in (0, 1)], axis=1)


class Sensitivities:
    """The power flow's slopes at the voltages (vm, va).

    Attributes:
        types: The part that each bus and generator plays.
        set_points: The quantities that a power flow is given: each pg that can vary but the slack's, and
            the vm of each regulated bus.
    """

    def __init__(self, grid: Grid, vm: np.ndarray, va: np.ndarray) -> None:
        self.grid, self.types, rows = grid, jax.device_get(_bus_types(grid)), Rows.of(grid)
        types = self.types
        dispatched = (np.asarray(grid.pmax) > np.asarray(grid.pmin)) & types.live & ~types.slack
        self.set_points = np.concatenate([rows.pg[dispatched], rows.vm[types.regulated]])
        self._dispatched_buses = grid.topology.gen_bus[dispatched]
        self._held = grid.n_bus + np.flatnonzero(types.regulated)
        self._unknown = np.flatnonzero(
            ~np.concatenate([types.reference | types.dead, types.regulated | types.dead])
        )
        self._injections = _csr(physics.injection_jacobian(grid, vm, va))
        self._flows = _csr(physics.flow_jacobian(grid, vm, va))
        self._factors = splu(self._injections[self._unknown][:, self._unknown].tocsc())

    def of(self, by_voltage: sparse.csr_array) -> Slopes:
        """The slopes of values that depend on (va, vm) through this matrix."""
        by_injection = np.zeros(by_voltage.shape)
        by_injection[:, self._unknown] = self._factors.solve(by_voltage[:, self._unknown].toarray().T, "T").T
        by_vm = by_voltage[:, self._held].toarray() - by_injection @ self._injections[:, self._held]
        return Slopes(np.hstack([by_injection[:, self._dispatched_buses], by_vm]), by_injection)

    def of_voltages(self) -> Slopes:
        """The slopes of (va, vm)."""
        return self.of(sparse.eye_array(2 * self.grid.n_bus, format="csr"))

    def of_quantities(self, rows: np.ndarray, direction: Float[np.ndarray, "branch 2"]) -> Slopes:
        """The slopes of these quantities, of which the set-points come first."""
        size, branches, topology = self.grid.n_bus, self.grid.n_branch, self.grid.topology
        unit, scaled = sparse.eye_array(2 * size, format="csr"), sparse.diags_array
        # A slack's pg and a bus's q are what the bus sends out, less what else is injected there.
        balances = sparse.vstack([scaled(self.types.slack * 1.0) @ unit[topology.gen_bus], unit[size:]])
        flows = sum(scaled(direction[:, k]) @ self._flows[k * branches : (k + 1) * branches] for k in (0, 1))
        others = [unit[size:], flows, unit[topology.from_bus] - unit[topology.to_bus]]
        slopes = self.of(sparse.vstack([balances @ self._injections, *others]).tocsr()[rows])
        direct = (
            sparse.vstack([balances, sparse.csr_array((size + 2 * branches, 2 * size))])
            .tocsr()[rows]
            .toarray()
        )
        by_set_point, count = slopes.set_points, len(self.set_points)
        by_set_point[:, : len(self._dispatched_buses)] -= direct[:, self._dispatched_buses]
        by_set_point[:count] = np.eye(count)
        return Slopes(by_set_point, slopes.injections - direct)

    def compensation(self) -> Float[np.ndarray, "branch 4 set_point"]:
        """For each branch, the slopes of the injections at its ends that act as its outage does.

        A branch is as good as out once those injections equal the power that enters it. This is the
        compensation behind line outage distribution factors, on the AC Jacobian.
        """
        flows = (part.reshape(4, self.grid.n_branch, -1).swapaxes(0, 1) for part in self.of(self._flows))
        by_set_point, by_injection = flows
        own = np.take_along_axis(by_injection, branch_balances(self.grid)[:, None], axis=2)
        return np.linalg.pinv(np.eye(4) - own, _SPLITS) @ by_set_point
