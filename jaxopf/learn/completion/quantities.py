"""The quantities that the OPF limits, as one vector: their values, limits and sensitivities.

The vector holds pg by generator, then q and vm by bus, then flow and angle difference by branch, in p.u. and
radians. Reactive generation q is summed by bus, since a power flow shares it among a bus's generators by
their ranges. A flow is the loading of the branch's more heavily loaded end. It is given a sign, so that its
limit is an interval like the others, [-rate, rate].

The sensitivities are the derivatives of a power flow's solution. Let v = (va, vm), and let J be the Jacobian
of the bus injections s = (p, q) with respect to v. Split v into the unknowns u, and the magnitudes h that the
regulated buses hold. The linearized power flow is J_uu du + J_uh dh = ds_u. So for any function y of the
voltages whose Jacobian is D,

    dy/ds_u = D_u inv(J_uu),        dy/dh = D_h - dy/ds_u J_uh.

They are computed once, on the host, from a sparse LU factorization of J_uu.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.physics.energized import energized, supply
from jaxopf.physics.limits import flow_magnitude
from jaxopf.physics.physical_layer import sum_by_bus, zero_out_of_service
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.bus_types import Rules, assign_bus_types

Quantities = Float[Array, "quantity"]

# The loss of a branch that splits the grid makes its compensation singular. Singular values below this share
# of the largest count as zero.
_ISLANDING_RCOND = 1e-4


class QuantityIndex(NamedTuple):
    """The indices of each kind of quantity in the vector of all quantities."""

    pg: np.ndarray
    q: np.ndarray
    vm: np.ndarray
    flow: np.ndarray
    angle: np.ndarray

    @classmethod
    def of(cls, grid: Grid) -> "QuantityIndex":
        """Return the indices for a grid of this size."""
        ends = np.cumsum([grid.n_gen, grid.n_bus, grid.n_bus, grid.n_branch, grid.n_branch])
        return cls(*np.split(np.arange(ends[-1]), ends[:-1]))


def quantity_values(grid: Grid, point: Solution, flow_direction: Float[Array, "branch 2"]) -> Quantities:
    """Return the value of every quantity at an operating point.

    `flow_direction` holds a unit vector in the (p, q) plane for each branch. A flow is negative if the dot
    product of its (pf, qf) with that vector is.
    """
    topology = grid.topology
    angle, vm_at_end, _ = models.end_voltages(topology, point.vm, point.va)
    end_flows = jnp.concatenate([point.pf, point.pt]), jnp.concatenate([point.qf, point.qt])
    size = jnp.maximum(*jnp.split(flow_magnitude(end_flows, vm_at_end, topology.flow_limit == "current"), 2))
    flow = jnp.where(flow_direction[:, 0] * point.pf + flow_direction[:, 1] * point.qf < 0, -size, size)
    return jnp.concatenate([point.pg, sum_by_bus(grid, point.qg), point.vm, flow, angle[: grid.n_branch]])


def quantity_limits(grid: Grid) -> tuple[Quantities, Quantities]:
    """Return the lower and the upper limit of every quantity.

    A generator that is out of service has limits of zero. The flow and angle limits of a branch that is out
    are infinite, and so are the vm limits of a bus that is out.
    """
    branch_on, bus_on = models.branch_in_service(grid) > 0, grid.topology.bus_on

    def stack(p: Array, q: Array, vm: Array, flow: Array, angle: Array, no_limit: float) -> Quantities:
        branches = (jnp.where(branch_on, limit, no_limit) for limit in (flow, angle))
        return jnp.concatenate(
            [zero_out_of_service(grid, p), sum_by_bus(grid, q), jnp.where(bus_on, vm, no_limit), *branches]
        )

    return (
        stack(grid.pmin, grid.qmin, grid.vmin, -grid.rate, grid.angmin, -np.inf),
        stack(grid.pmax, grid.qmax, grid.vmax, grid.rate, grid.angmax, np.inf),
    )


def energized_quantities(grid: Grid) -> Bool[Array, "quantity"]:
    """Return which quantities belong to an energized element. Only those can violate a limit."""
    bus, gen, branch, _ = energized(grid)
    return jnp.concatenate([gen, bus, bus, branch, branch])


def branch_injection_rows(grid: Grid) -> np.ndarray:
    """Return the rows of the bus injections (p, q) that each branch's (pf, qf, pt, qt) enter: (branch, 4)."""
    from_bus, to_bus = grid.topology.from_bus, grid.topology.to_bus
    return np.stack([from_bus, from_bus + grid.n_bus, to_bus, to_bus + grid.n_bus], axis=1)


class Derivatives(NamedTuple):
    """The derivatives of some values with respect to the set-points, and to the bus injections (p, q)."""

    by_set_point: Float[np.ndarray, "value set_point"]
    by_injection: Float[np.ndarray, "value 2*bus"]


# The same bus types as `power_flow_at` assigns.
_bus_types = jax.jit(lambda grid: assign_bus_types(grid, supply(grid), Rules(as_in_opf=True)))


def _to_scipy(matrix: BCOO) -> sparse.csr_array:
    rows, columns = np.asarray(matrix.indices).T
    return sparse.csr_array((np.asarray(matrix.data, float), (rows, columns)), matrix.shape)


class Sensitivities:
    """The first-order sensitivities of the power flow's solution at the voltages (vm, va).

    Attributes:
        types: The role of each bus and generator in the power flow: reference, regulated, slack and so on.
        set_points: The indices of the set-points among all quantities: the pg of each generator that can
            vary and is not a slack, then the vm of each regulated bus.
    """

    def __init__(self, grid: Grid, vm: np.ndarray, va: np.ndarray) -> None:
        types, index = jax.device_get(_bus_types(grid)), QuantityIndex.of(grid)
        self.grid, self.types = grid, types
        adjustable = (np.asarray(grid.pmax) > np.asarray(grid.pmin)) & types.live & ~types.slack
        self.set_points = np.concatenate([index.pg[adjustable], index.vm[types.regulated]])
        self._adjustable_buses = grid.topology.gen_bus[adjustable]
        # Indices into (va, vm): h and u in the module's docstring.
        self._held = grid.n_bus + np.flatnonzero(types.regulated)
        known = np.concatenate([types.reference | types.dead, types.regulated | types.dead])
        self._unknown = np.flatnonzero(~known)
        self._injection_jacobian = _to_scipy(physics.injection_jacobian(grid, vm, va))
        self._flow_jacobian = _to_scipy(physics.flow_jacobian(grid, vm, va))
        self._lu = splu(self._injection_jacobian[self._unknown][:, self._unknown].tocsc())

    def _differentiate(self, jacobian: sparse.csr_array) -> Derivatives:
        """Differentiate a function of (va, vm) through the power flow. `jacobian` is the module's D."""
        by_injection = np.zeros(jacobian.shape)
        by_injection[:, self._unknown] = self._lu.solve(jacobian[:, self._unknown].toarray().T, "T").T
        by_vm = jacobian[:, self._held].toarray() - by_injection @ self._injection_jacobian[:, self._held]
        return Derivatives(np.hstack([by_injection[:, self._adjustable_buses], by_vm]), by_injection)

    def voltage_derivatives(self) -> Derivatives:
        """Return the derivatives of the bus voltages (va, vm)."""
        return self._differentiate(sparse.eye_array(2 * self.grid.n_bus, format="csr"))

    def quantity_derivatives(
        self, rows: np.ndarray, flow_direction: Float[np.ndarray, "branch 2"]
    ) -> Derivatives:
        """Return the derivatives of the quantities with the indices `rows`, which begin with the set-points.

        A branch's flow is approximated by the component of its (pf, qf) along `flow_direction`.
        """
        n_bus, n_branch, topology = self.grid.n_bus, self.grid.n_branch, self.grid.topology
        identity, diagonal = sparse.eye_array(2 * n_bus, format="csr"), sparse.diags_array
        # A slack's pg and a bus's q equal what the bus sends into the network, minus what else is injected
        # there. `generation` picks that bus's row of (p, q) for each of them.
        slack_rows = diagonal(self.types.slack * 1.0) @ identity[topology.gen_bus]
        generation = sparse.vstack([slack_rows, identity[n_bus:]])
        pf, qf = self._flow_jacobian[:n_branch], self._flow_jacobian[n_branch : 2 * n_branch]
        flow = diagonal(flow_direction[:, 0]) @ pf + diagonal(flow_direction[:, 1]) @ qf
        vm, angle = identity[n_bus:], identity[topology.from_bus] - identity[topology.to_bus]
        jacobian = sparse.vstack([generation @ self._injection_jacobian, vm, flow, angle])
        by_set_point, by_injection = self._differentiate(jacobian.tocsr()[rows])

        # That was the effect through the voltages. An injection also displaces generation at its own bus.
        unaffected = sparse.csr_array((n_bus + 2 * n_branch, 2 * n_bus))
        displaced = sparse.vstack([generation, unaffected]).tocsr()[rows].toarray()
        by_set_point[:, : len(self._adjustable_buses)] -= displaced[:, self._adjustable_buses]
        # The first rows are the set-points themselves, and each depends on itself alone.
        by_set_point[: len(self.set_points)] = np.eye(len(self.set_points))
        return Derivatives(by_set_point, by_injection - displaced)

    def compensation(self) -> Float[np.ndarray, "branch 4 set_point"]:
        """Return, for each branch, how the injections that simulate its outage change with the set-points.

        The rest of the grid sees no branch if the injections w at the branch's two ends equal its flows
        f = (pf, qf, pt, qt). For a change dx of the set-points, df = F_x dx + F_w dw, so df = dw gives
        dw/dx = inv(I - F_w) F_x. This is the compensation method behind line outage distribution factors,
        applied to the AC Jacobian (Alsac, Stott and Tinney, "Sparsity-oriented compensation methods for
        modified network solutions", 1983).
        """
        flows = self._differentiate(self._flow_jacobian)
        by_set_point, by_injection = (d.reshape(4, self.grid.n_branch, -1).swapaxes(0, 1) for d in flows)
        by_end_injection = np.take_along_axis(by_injection, branch_injection_rows(self.grid)[:, None], axis=2)
        return np.linalg.pinv(np.eye(4) - by_end_injection, _ISLANDING_RCOND) @ by_set_point
