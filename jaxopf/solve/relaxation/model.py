"""The second-order cone relaxation of the AC-OPF's constraints, with the loads as variables too.

With w = vm^2 at each bus, and c + js = V_n conj(V_m) for each pair of buses that a branch joins, flows and
shunts are linear. The exact relation c^2 + s^2 = w_n w_m is relaxed to <=. So loads with no solution here
have no AC solution either. The relaxation is Jabr's (IEEE Trans. Power Systems 21, 2006).
"""

import jax
import numpy as np
from scipy import sparse

from jaxopf.grid import Grid, require_constant_power
from jaxopf.physics import models
from jaxopf.physics.energized import Energized, energized
from jaxopf.solve.relaxation.cone_program import ConeProgram, Rows, between, times, variables


@jax.jit
def _network(grid: Grid, buses: np.ndarray) -> tuple[models.AcModel, Energized]:
    """The admittances, and what is energized if these buses have load."""
    return models.ac_model(grid), energized(grid.replace(pd=grid.pd.at[buses].set(1)))


class Relaxation:
    """The relaxed set of x = (pd, qd) at the rows `buses`, within `normals @ x <= limits`.

    The other buses keep the grid's loads.

    Attributes:
        pick: The matrices that pick "x", "w", "c", "s", "pg" and "qg" out of a solution.
    """

    def __init__(self, grid: Grid, buses: np.ndarray, normals: np.ndarray, limits: np.ndarray) -> None:
        require_constant_power(grid, "The cone relaxation")
        (model, (bus_on, gen_on, branch_on, _)), grid = jax.device_get((_network(grid, buses), grid))
        topology, ends = grid.topology, np.tile(branch_on, 2)
        own, far = (bus[ends] for bus in models.end_buses(topology))
        # Parallel branches share their pair of variables, whichever way each one points.
        pairs, pair = np.unique(np.sort([own, far], axis=0), axis=1, return_inverse=True)
        count = pairs.shape[1]
        self.pick = variables(x=2 * len(buses), w=grid.n_bus, c=count, s=count, pg=grid.n_gen, qg=grid.n_gen)
        x, w, c, s, pg, qg = self.pick.values()

        cos, sin = c[pair.ravel()], times(np.sign(far - own), s[pair.ravel()])
        g_own, b_own, g_far, b_far = (values[ends] for values in model[:4])
        p = times(g_own, w[own]) + times(g_far, cos) + times(b_far, sin)
        q = times(g_far, sin) - times(b_far, cos) - times(b_own, w[own])

        at, on = sparse.eye_array(grid.n_bus, format="csc"), topology.bus_on
        held = ~np.isin(np.arange(grid.n_bus), buses)
        zero: list[Rows] = []
        positive: list[Rows] = [(sparse.csr_array(-normals) @ x, limits)]
        for generation, demand, flow, shunt, load in (
            (pg, x[: len(buses)], p, model.gs, grid.pd),
            (qg, x[len(buses) :], q, -model.bs, grid.qd),
        ):
            net = (
                at[:, topology.gen_bus] @ generation
                - at[:, buses] @ demand
                - at[:, own] @ flow
                - times(shunt, w)
            )
            zero.append((sparse.csr_array(net)[on], -(load * held)[on]))
        vmin = np.maximum(grid.vmin, 0)
        for matrix, live, lower, upper in (
            (w, bus_on, vmin**2, grid.vmax**2),
            (pg, gen_on, grid.pmin, grid.pmax),
            (qg, gen_on, grid.qmin, grid.qmax),
        ):
            fixed, ranged = between(matrix, np.where(live, lower, 0), np.where(live, upper, 0))
            zero, positive = zero + fixed, positive + ranged

        # An angle within [low, high] is a wedge in (c, s), which is convex if it is under half a turn wide.
        high = np.concatenate([grid.angmax, -grid.angmin])[ends]
        wedge = np.tile(grid.angmax - grid.angmin, 2)[ends] < np.pi
        positive.append((times(np.sin(high[wedge]), cos[wedge]) - times(np.cos(high[wedge]), sin[wedge]), 0))

        rate, near, other = np.tile(grid.rate, 2)[ends], w[pairs[0]], w[pairs[1]]
        cones: list[list[Rows]] = [[(near + other, 0), (near - other, 0), (2 * c, 0), (2 * s, 0)]]
        rated = np.isfinite(rate)
        rate, p, q, w_own = rate[rated], p[rated], q[rated], w[own[rated]]
        if topology.flow_limit == "current":  # p^2 + q^2 <= rate^2 w
            cones.append([(times(rate, w_own), rate), (times(rate, w_own), -rate), (2 * p, 0), (2 * q, 0)])
        else:
            cones.append([(0 * p, rate), (p, 0), (q, 0)])
        self.linear = ConeProgram(zero, positive, cones)
        self._distance = ConeProgram(zero, positive, cones, x.T @ x)

    def largest(self, entry: int) -> float | None:
        """The greatest value of one entry of x, or None if Clarabel finds none."""
        row = self.pick["x"][[entry]].toarray()[0]
        found = self.linear.minimize(-row)
        return None if found is None else float(row @ found)

    def nearest(self, x: np.ndarray) -> np.ndarray | None:
        """The point of the set nearest to x in the Euclidean norm, or None if Clarabel finds none."""
        found = self._distance.minimize(-(x @ self.pick["x"]))
        return None if found is None else self.pick["x"] @ found
