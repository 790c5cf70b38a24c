"""Read and write the constraints of MATPOWER's OPF that couple several variables.

These are the fixed power factor of a dispatchable load, a generator's capability curve, and the user's linear
constraints l <= A x <= u. Each `read_` function returns arguments for `build_grid`, and at most one reason
why the case allows no OPF. It takes powers in p.u., and `on` marks the generators in service.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, vstack

from jaxopf.grid import Grid, NoOpfReason
from jaxopf.io.matpower.gencost import generator_name
from jaxopf.validation.checks import Arrays
from jaxopf.validation.source import Source, first_true

# Fields of a case that change MATPOWER's OPF, and that jaxopf does not model.
_NOT_MODELLED = {"N": "user costs", "userfcn": "user functions", "user_constraints": "nonlinear constraints"}
# All the fields by which a user extends MATPOWER's OPF.
USER_FIELDS = {*_NOT_MODELLED, "A", "l", "u", "H", "Cw", "fparm", "z0", "zl", "zu"}

# In MW. MATPOWER takes a generator with Pmin < 0 = Pmax for a dispatchable load, and fixes its power factor.
# A generator that only consumes but is no such load is written with this Pmax.
_JUST_ABOVE_ZERO = 1e-12
# In p.u. A capability curve needs finite numbers, so this stands in for an infinite limit.
_LARGE_LIMIT = 1e6

FieldsAndReasons = tuple[dict[str, Any], list[NoOpfReason]]


def unmodelled_fields(case: Mapping[str, Any]) -> list[NoOpfReason]:
    """Return a reason for the first field of the case that changes MATPOWER's OPF but is not modelled."""
    for key, value in case.items():
        field = key.partition(".")[0]
        if field in _NOT_MODELLED and 0 not in getattr(value, "shape", ()):
            cause = f"The case has {_NOT_MODELLED[field]} ({field}), which are not modelled"
            return [NoOpfReason(f"{cause}. Remove that field.")]
    return []


def read_dispatchable_loads(gen: Arrays, on: np.ndarray) -> FieldsAndReasons:
    """Find the dispatchable loads: generators with PMIN < 0 = PMAX and a reactive limit that is not zero.

    That limit divided by PMIN is the load's fixed ratio qg / pg. It is undefined if both limits are nonzero.
    """
    load = (gen["PMIN"] < 0) & (gen["PMAX"] == 0) & ((gen["QMIN"] != 0) | (gen["QMAX"] != 0))
    ratio = (gen["QMIN"] + gen["QMAX"]) / gen["PMIN"]
    defined = ((gen["QMIN"] == 0) | (gen["QMAX"] == 0)) & np.isfinite(ratio)
    fields = {"dispatchable_gen": np.flatnonzero(load & defined), "q_per_p": ratio[load & defined]}
    for row in first_true(on & load & ~defined):
        cause = f"The fixed power factor of {generator_name(gen, row)}, a dispatchable load, is not defined"
        fix = "Set one of QMIN and QMAX to 0 and the other to a number, or PMAX above 0"
        return fields, [NoOpfReason(f"{cause}. {fix}.")]
    return fields, []


def read_capability_curves(gen: Arrays, on: np.ndarray) -> FieldsAndReasons:
    """Convert the sloped sides of capability curves to constraints curve_p pg + curve_q qg <= curve_max.

    The upper side is the line through (PC1, QC1MAX) and (PC2, QC2MAX), and the lower side likewise with
    QC1MIN and QC2MIN. A side is kept only if it cuts into the box of the generator's P and Q limits. The
    coefficients (curve_p, curve_q) have length 1, and all upper sides come first.
    """
    if "PC1" not in gen:
        return {}, []
    # Arrays of two rows hold the upper side, then the lower side.
    span, sign = gen["PC2"] - gen["PC1"], np.array([[1.0], [-1.0]])
    q_at_pc1, q_at_pc2, q_limit = (np.stack([gen[f"{q}MAX"], gen[f"{q}MIN"]]) for q in ("QC1", "QC2", "Q"))
    slope = (q_at_pc2 - q_at_pc1) / span
    intercept = q_at_pc1 - slope * gen["PC1"]
    at_p_limits = [intercept + np.where(slope == 0, 0, slope * gen[limit]) for limit in ("PMIN", "PMAX")]
    cuts = (span != 0) & (sign * (np.stack(at_p_limits) - q_limit) < 0).any(axis=0)
    scale = sign / np.hypot(slope, 1)
    fields = {"curve_p": -slope * scale, "curve_q": scale, "curve_max": intercept * scale}
    fields = {name: value[cuts] for name, value in fields.items()} | {"curve_gen": np.nonzero(cuts)[1]}
    for row in first_true(on & (span != 0) & ~np.isfinite(intercept).all(axis=0)):
        cause = f"The capability curve of {generator_name(gen, row)} has a missing or infinite number"
        return {}, [NoOpfReason(f"{cause}. Correct it, or set its PC1 and PC2 to 0.")]
    return fields, []


def read_linear_constraints(tables: Arrays, n_bus: int, n_gen: int, n_dc_ends: int) -> FieldsAndReasons:
    """Read l <= A x <= u, where x is (Va, Vm, Pg, Qg), or (Va, Pg) as in a DC model.

    The Grid's matrix always has columns for all four. It also has zero columns for the `n_dc_ends` generators
    that stand for the ends of DC lines, which A lacks.
    """
    matrix = tables.get("A", np.zeros((0, 0)))
    if not matrix.size:
        return {}, []
    rows, width = matrix.shape
    if width not in (n_bus + n_gen, 2 * (n_bus + n_gen)):
        cause = f"The user constraints (A) have {width} columns, and variables of their own are not modelled"
        return {}, [NoOpfReason(f"{cause}. Give them {2 * (n_bus + n_gen)}, for Va, Vm, Pg and Qg.")]
    low, high = (
        tables[key].ravel() if np.size(tables.get(key, ())) else np.full(rows, unlimited)
        for key, unlimited in (("l", -np.inf), ("u", np.inf))
    )
    if not (len(low) == len(high) == rows and np.isfinite(matrix).all()) or np.isnan([low, high]).any():
        message = "The user constraints (A) lack a number. Fill in A, and one l and one u for each row."
        return {}, [NoOpfReason(message)]
    all_gens = n_gen + n_dc_ends
    va, vm, pg, qg = np.split(np.arange(2 * (n_bus + all_gens)), np.cumsum([n_bus, n_bus, all_gens]))
    columns = np.r_[va, pg[:n_gen]] if width == n_bus + n_gen else np.r_[va, vm, pg[:n_gen], qg[:n_gen]]
    linear = np.zeros((rows, qg[-1] + 1))
    linear[:, columns] = matrix
    return {"linear": linear, "linear_min": low, "linear_max": high}, []


def write_gen_columns(grid: Grid, source: Source) -> dict[str, ArrayLike]:
    """Return the gen table's PMAX, by which MATPOWER recognizes dispatchable loads, and its curve columns."""
    rows = grid.topology.dispatchable_gen
    reads_as_load = np.array((grid.pmin < 0) & (grid.pmax == 0) & ((grid.qmin != 0) | (grid.qmax != 0)))
    one_limit = (grid.qmin[rows] == 0) | (grid.qmax[rows] == 0)
    ratio_ok = np.isclose((grid.qmin + grid.qmax)[rows], grid.q_per_p * grid.pmin[rows], rtol=1e-6, atol=0)
    for at in first_true(~(reads_as_load[rows] & one_limit & ratio_ok) & (grid.gen_on[rows] > 0)):
        raise source.error(
            f"MATPOWER takes the power factor of {source.element(grid.topology, 'gen', rows[at])} from its "
            "limits. Set its pmax and one reactive limit to 0, and the other to q_per_p times pmin."
        )
    reads_as_load[rows] = False
    pmax = np.where(reads_as_load, _JUST_ABOVE_ZERO, grid.base_mva * grid.pmax)
    return {"PMAX": pmax} | _write_capability_curves(grid, source)


def _write_capability_curves(grid: Grid, source: Source) -> dict[str, ArrayLike]:
    """Return the columns that give each side of a capability curve by its Q at two values of P.

    A curve with only one sloped side takes the plain reactive limit as its other side. The columns of a
    generator without a curve are zero.
    """
    gens, upper = grid.topology.curve_gen, np.asarray(grid.curve_q) > 0
    repeated_side = np.bincount(2 * gens + upper)[2 * gens + upper] > 1
    for at in first_true(repeated_side | (grid.curve_q == 0)):
        raise source.error(
            f"MATPOWER cannot hold the capability curve of {source.element(grid.topology, 'gen', gens[at])}. "
            "Give it at most one upper and one lower side."
        )
    has_range = np.isfinite(grid.pmin) & np.isfinite(grid.pmax) & (grid.pmin < grid.pmax)
    p = np.where(has_range, [grid.pmin, grid.pmax], [grid.pg, grid.pg + 1])
    # The axes of q are the side (lower, upper), the point (PC1, PC2) and the generator.
    q = np.clip([[grid.qmin] * 2, [grid.qmax] * 2], -_LARGE_LIMIT, _LARGE_LIMIT)
    q[upper.astype(int), :, gens] = ((grid.curve_max - grid.curve_p * p[:, gens]) / grid.curve_q).T
    columns = {"PC1": p[0], "PC2": p[1], "QC1MIN": q[0, 0], "QC2MIN": q[0, 1]}
    columns |= {"QC1MAX": q[1, 0], "QC2MAX": q[1, 1]}
    curved = np.isin(np.arange(grid.n_gen), gens[np.isfinite(grid.curve_max)])
    cap = _LARGE_LIMIT * grid.base_mva
    return {name: np.where(curved, np.clip(grid.base_mva * v, -cap, cap), 0) for name, v in columns.items()}


def write_linear_constraints(grid: Grid, on: np.ndarray) -> dict[str, np.ndarray | coo_array]:
    """Return A, l and u: the grid's linear constraints, then the loss equation of each DC line that is `on`.

    A DC line is written as two generators and this equation, because MATPOWER ignores a dcline table unless
    the user calls `toggle_dcline`.
    """
    topology = grid.topology
    ends = 2 * grid.n_bus + np.r_[topology.dc_to_gen[on], topology.dc_from_gen[on]]
    weights, rows = np.r_[np.ones(on.sum()), 1 - grid.dc_loss1[on]], np.tile(np.arange(on.sum()), 2)
    losses = coo_array((weights, (rows, ends)), shape=(on.sum(), 2 * (grid.n_bus + grid.n_gen)))
    if not on.any() and not topology.n_linear:
        return {}
    low, high = (np.r_[limit, -grid.dc_loss0[on]][:, None] for limit in (grid.linear_min, grid.linear_max))
    return {"A": coo_array(vstack([coo_array(grid.linear), losses])), "l": low, "u": high}
