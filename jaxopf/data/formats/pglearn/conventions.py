"""PGLearn's names for splits, files and solver statuses, and the conversion of its multipliers.

Its multipliers have JuMP's signs: each is the derivative of the cost with respect to the constraint's
right-hand side, so that of a bound is the negative of jaxopf's. Its prices are per p.u. and jaxopf's are per
MW. Its flow limit is |S|^2 <= rate^2, whose multiplier is scaled by 2 * rate to give that of |S| <= rate. It
also has redundant bounds on each of p and q, whose multipliers are added to that.
"""

from collections.abc import Callable

import numpy as np

from jaxopf.data.formats.common.samples import Arrays
from jaxopf.grid import Grid
from jaxopf.solution import DUAL, Status

SPLITS = ("train", "test", "infeasible")
FILES = ("case.json", "input.h5", "meta.h5", "primal.h5", "dual.h5")
# The values of JuMP's `termination_status` that map to each Status. An export writes the first.
TERMINATION = {
    Status.SOLVED: ("LOCALLY_SOLVED", "OPTIMAL"),
    Status.INFEASIBLE: ("LOCALLY_INFEASIBLE", "INFEASIBLE", "ALMOST_INFEASIBLE"),
    Status.ITERATION_LIMIT: ("ITERATION_LIMIT", "TIME_LIMIT"),
    Status.FAILED: ("OTHER_ERROR",),
}
# A solve that ended in one of these ways counts as solved if its `primal_status` is FEASIBLE_POINT.
STALLED = ("SLOW_PROGRESS", "ALMOST_LOCALLY_SOLVED", "ALMOST_OPTIMAL")
FEASIBLE = "FEASIBLE_POINT"
# PGLearn's names for the in-service masks.
MASK_KEYS = {"branch_on": "branch_status", "gen_on": "gen_status"}


# PGLearn's names for the multipliers of the power balance, the bounds and the flow limits. A flow limit has
# three: those of the limit on |S|^2 and of the bounds on p and on q.
_PRICES = {"lmp": "kcl_p", "lmq": "kcl_q"}
_BOUNDS = {"mu_vm": "vm", "mu_pg": "pg", "mu_qg": "qg", "mu_angle": "va_diff"}
_FLOW_LIMITS = {"mu_sf": ("sm_fr", "pf", "qf"), "mu_st": ("sm_to", "pt", "qt")}


def _finite_rate(grid: Grid) -> np.ndarray:
    """Return each branch's rating in p.u., with 0 for a branch that has none."""
    return np.nan_to_num(np.asarray(grid.rate), posinf=0)


def from_pglearn(grid: Grid, dual: Callable[[str, int], np.ndarray], masks: Arrays) -> Arrays:
    """Convert PGLearn's multipliers to the fields of a Solution.

    Args:
        dual: `dual(name, width)` reads one of PGLearn's arrays, with shape (sample, width).
        masks: The `branch_on` and `gen_on` of the same samples.
    """
    ours = {name: dual(key, grid.n_bus) / grid.base_mva for name, key in _PRICES.items()}
    ours |= {name: -dual(key, grid.topology.sizes[DUAL[name]]) for name, key in _BOUNDS.items()}
    for name, keys in _FLOW_LIMITS.items():
        squared, p, q = (dual(key, grid.n_branch) for key in keys)
        ours[name] = np.abs(p) + np.abs(q) - 2 * _finite_rate(grid) * squared
    # PGLearn models an outage by setting both bounds to zero. Their multipliers match no limit of jaxopf's.
    return {name: array * masks.get(f"{DUAL[name]}_on", 1) for name, array in ours.items()}


def to_pglearn(grid: Grid, solution: Arrays) -> Arrays:
    """Convert the multipliers of solved samples to the arrays of PGLearn's dual.h5.

    PGLearn has a variable for each flow, defined by an equation such as "ohm_pf". The multiplier of that
    equation follows from the stationarity of the Lagrangian with respect to the flow.
    """
    theirs = {key: solution[name] * grid.base_mva for name, key in _PRICES.items()}
    theirs |= {key: -solution[name] for name, key in _BOUNDS.items()}
    rate, buses = _finite_rate(grid), (grid.topology.from_bus, grid.topology.to_bus)
    for (name, (key, *flows)), bus in zip(_FLOW_LIMITS.items(), buses, strict=True):
        theirs[key] = -solution[name] / (2 * np.where(rate > 0, rate, np.inf))
        for flow, price in zip(flows, _PRICES.values(), strict=True):
            theirs[flow] = np.zeros_like(solution[flow])
            theirs[f"ohm_{flow}"] = 2 * solution[flow] * theirs[key] - theirs[price][:, bus]
    return theirs | {"slack_bus": np.zeros(len(solution["vm"]))}
