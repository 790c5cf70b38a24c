"""How near two results must be. Costs are in units of a problem's typical cost of 1 p.u., the rest in p.u."""

# `ac_opf` keeps each constraint to 1e-6, and the peer states some in a form that is a few times as steep.
FEASIBLE = 1e-5
# The solver's duality gap is 1e-7 of an objective of up to 10. Each constraint that is off by 1e-6 adds its
# multiplier times that.
OBJECTIVE = 2e-5
# The flattest cost, a DC line's, is 0.01 pg^2. The solver's duality gap alone moves its optimum by this.
DISPATCH = 1e-2
# A price moves with the dispatch, by the curvature of a cost, which is about 1.
MULTIPLIER = 1e-2
# An interior-point method stops at barrier / multiplier from a limit, so a weak one may bind from this far.
BINDING = 1e-3
# Below this singular value, the binding constraints magnify an error of 1e-6 in the gradient past MULTIPLIER.
INDEPENDENT = 1e-3
# A limit is moved only if it is this far from the answer, and it stays this far. Its multiplier is then zero.
SLACK = 1e-2
# A power flow at an OPF's set-points magnifies the OPF's mismatches by the impedance of a whole feeder.
STATE = 1e-4

# The solver's `tol` for finite differences, which divide its error by the step.
TIGHT = 1e-9
# The relative steps, tried in turn. Next to a limit that barely binds, the solver's last barrier spoils a
# short one. A long one may pass a kink on each side. A wrong derivative matches none.
STEPS = 1e-5, 1e-4, 1e-3, 1e-6
# The error of a derivative, over 1 plus its size. The first step's differences have up to 4 TIGHT / step.
DERIVATIVE = 1e-3
