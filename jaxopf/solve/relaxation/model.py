"""The second-order cone relaxation of the AC-OPF's constraints, with the loads as variables too.

Let w = vm^2 at each bus, and c + js = V_n conj(V_m) for each pair of buses that a branch joins. Branch flows
and shunts are linear in these variables. The only nonconvex constraint left is c^2 + s^2 = w_n w_m, which is
relaxed to <=. Every AC-feasible point satisfies the relaxation, so loads with no solution here have no AC
solution either.

See Jabr, "Radial Distribution Load Flow Using Conic Programming" (IEEE Transactions on Power Systems, 2006).
"""

import jax
import numpy as np
from scipy import sparse

from jaxopf.grid import Grid, require_constant_power
from jaxopf.physics import models
from jaxopf.physics.energized import Energized, energized
from jaxopf.solve.relaxation.cone_program import ConeProgram, Rows, bound_rows, scale_rows, variables


@jax.jit
def _network(grid: Grid, buses: np.ndarray) -> tuple[models.AcModel, Energized]:
    """Return the grid's admittances, and the elements that are energized if `buses` have load."""
    return models.ac_model(grid), energized(grid.replace(pd=grid.pd.at[buses].set(1)))


class Relaxation:
    """The convex set of loads that the relaxation can serve, within the polytope `normals @ x <= limits`.

    x holds the pd and then the qd of the bus indices `buses`, in p.u. The other buses keep the grid's loads.

    Attributes:
        pick: The matrices that select "x", "w", "c", "s", "pg" and "qg" from the vector of all variables.
        linear: The ConeProgram that minimizes a linear objective over that vector.
    """

    def __init__(self, grid: Grid, buses: np.ndarray, normals: np.ndarray, limits: np.ndarray) -> None:
        require_constant_power(grid, "The cone relaxation")
        (model, (bus_on, gen_on, branch_on, _)), grid = jax.device_get((_network(grid, buses), grid))
        topology, ends = grid.topology, np.tile(branch_on, 2)
        # Each energized branch is listed twice, so that each of its ends is the from end once.
        from_bus, to_bus = (bus[ends] for bus in models.end_buses(topology))
        # Parallel branches share their pair of variables, whichever way each one points.
        pairs, pair = np.unique(np.sort([from_bus, to_bus], axis=0), axis=1, return_inverse=True)
        count = pairs.shape[1]
        self.pick = variables(x=2 * len(buses), w=grid.n_bus, c=count, s=count, pg=grid.n_gen, qg=grid.n_gen)
        x, w, c, s, pg, qg = self.pick.values()

        # These are the real and imaginary parts of V_from conj(V_to), and then the power entering each end.
        cos, sin = c[pair.ravel()], scale_rows(np.sign(to_bus - from_bus), s[pair.ravel()])
        g_self, b_self, g_mutual, b_mutual = (values[ends] for values in model[:4])
        p = scale_rows(g_self, w[from_bus]) + scale_rows(g_mutual, cos) + scale_rows(b_mutual, sin)
        q = scale_rows(g_mutual, sin) - scale_rows(b_mutual, cos) - scale_rows(b_self, w[from_bus])

        # The power balance of each bus. `at[:, rows]` adds each element's power to that of its bus.
        at, on = sparse.eye_array(grid.n_bus, format="csc"), topology.bus_on
        fixed_load = ~np.isin(np.arange(grid.n_bus), buses)
        zero: list[Rows] = []
        positive: list[Rows] = [(sparse.csr_array(-normals) @ x, limits)]
        for generation, demand, flow, shunt, load in (
            (pg, x[: len(buses)], p, model.gs, grid.pd),
            (qg, x[len(buses) :], q, -model.bs, grid.qd),
        ):
            injection = at[:, topology.gen_bus] @ generation - at[:, buses] @ demand
            mismatch = injection - at[:, from_bus] @ flow - scale_rows(shunt, w)
            zero.append((sparse.csr_array(mismatch)[on], -(load * fixed_load)[on]))
        vmin = np.maximum(grid.vmin, 0)
        for matrix, live, lower, upper in (
            (w, bus_on, vmin**2, grid.vmax**2),
            (pg, gen_on, grid.pmin, grid.pmax),
            (qg, gen_on, grid.qmin, grid.qmax),
        ):
            fixed, ranged = bound_rows(matrix, np.where(live, lower, 0), np.where(live, upper, 0))
            zero, positive = zero + fixed, positive + ranged

        # An angle difference within its limits is a wedge in the (c, s) plane, which is convex only if it
        # spans less than half a turn. Each end of a branch contributes one side of the wedge.
        max_angle = np.concatenate([grid.angmax, -grid.angmin])[ends]
        convex = np.tile(grid.angmax - grid.angmin, 2)[ends] < np.pi
        max_angle, cos, sin = max_angle[convex], cos[convex], sin[convex]
        positive.append((scale_rows(np.sin(max_angle), cos) - scale_rows(np.cos(max_angle), sin), 0))

        rate, w_n, w_m = np.tile(grid.rate, 2)[ends], w[pairs[0]], w[pairs[1]]
        # c^2 + s^2 <= w_n w_m is the cone norm(w_n - w_m, 2c, 2s) <= w_n + w_m.
        cones: list[list[Rows]] = [[(w_n + w_m, 0), (w_n - w_m, 0), (2 * c, 0), (2 * s, 0)]]
        rated = np.isfinite(rate)
        rate, p, q = rate[rated], p[rated], q[rated]
        if topology.flow_limit == "current":  # p^2 + q^2 <= rate^2 w
            rate_w = scale_rows(rate, w[from_bus[rated]])
            cones.append([(rate_w, rate), (rate_w, -rate), (2 * p, 0), (2 * q, 0)])
        else:
            cones.append([(0 * p, rate), (p, 0), (q, 0)])
        self.linear = ConeProgram(zero, positive, cones)
        self._distance = ConeProgram(zero, positive, cones, x.T @ x)

    def largest(self, entry: int) -> float | None:
        """Return the greatest value that one entry of x can take, or None if Clarabel finds none."""
        row = self.pick["x"][[entry]].toarray()[0]
        optimum = self.linear.minimize(-row)
        return None if optimum is None else float(row @ optimum)

    def nearest(self, x: np.ndarray) -> np.ndarray | None:
        """Return the Euclidean projection of x onto the set, or None if Clarabel finds none."""
        optimum = self._distance.minimize(-(x @ self.pick["x"]))
        return None if optimum is None else self.pick["x"] @ optimum
