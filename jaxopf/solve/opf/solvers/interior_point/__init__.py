"""A primal-dual interior-point method in pure JAX, which solves many scenarios at once.

Each inequality gets a slack variable: g(x) + s = 0 with s > 0. The method applies Newton steps to the KKT
conditions, with complementarity relaxed to s * z = mu, and drives the barrier parameter mu to zero. See
Nocedal and Wright, "Numerical Optimization" (2nd edition, 2006), chapter 19.

- `solver.py` runs a batch, restarts the scenarios that fail, and attaches the derivatives.
- `iteration.py` is the main loop. `direction.py` finds each step, and `termination.py` decides when to stop.
- `kkt.py` factorizes and solves the Newton system, by the plan of `condensation.py`.
- `sensitivity.py` solves the linear system behind the derivatives of a solution.
- `options.py` holds the tuning constants.

All but `solver.py` work on a tile of scenarios, with the lane axis last: see `jaxopf/batching`.
"""
