"""Convert a Grid, with or without a Solution, to MATPOWER's tables in MW, MVAr and degrees."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from jaxopf.grid import ISOLATED, PQ, PV, REFERENCE, Grid, Role
from jaxopf.io.matpower import constraints
from jaxopf.io.matpower.columns import ALL_COLUMNS, FLOW_LIMIT
from jaxopf.io.matpower.gencost import write_gencost
from jaxopf.physics import bus_balance
from jaxopf.physics.energized import dc_ends, energized
from jaxopf.solution import Solution, as_solved, energized_buses
from jaxopf.validation.checks import in_service
from jaxopf.validation.no_opf import missing_costs, refusal
from jaxopf.validation.source import Source, first_true

Case = dict[str, str | float | np.ndarray | coo_array]
Columns = dict[str, ArrayLike]
# A flow within this fraction of its rating counts as binding, which allows for the solver's tolerance.
_BINDING_TOLERANCE = 1e-4
# The largest power mismatch, in p.u., that is saved without a warning. It is far above a solver's tolerance
# and float32's rounding on most grids, and far below a DC model's error.
_MISMATCH_TOLERANCE = 1e-3


@np.errstate(invalid="ignore")  # Limits may be infinite.
def build_case(grid: Grid, solution: Solution | None, source: Source) -> Case:
    """Return the fields of `mpc`. The grid and the solution must be one scenario, with NumPy arrays."""
    powered, island = _energized(grid, solution)
    grid = _as_operated(grid, solution, source)
    # MATPOWER switches off the generators of a de-energized bus, but would leave the other end of a DC line
    # from there running.
    dead_dc_end = dc_ends(grid.topology) & ~powered[grid.topology.gen_bus]
    on = in_service(grid.topology, vars(grid) | {"gen_on": np.where(dead_dc_end, 0, grid.gen_on)})
    regulating = _regulating(grid, on["gen"], source)
    shunts = _end_shunts(grid, on["branch"], source)
    is_opf = solution is not None and solution.cost is not None
    types = _bus_types(grid, powered, island, on["gen"], regulating, is_opf, source)
    bus = _bus_columns(grid, shunts) | {"BUS_TYPE": types}
    gen = _gen_columns(grid, on["gen"], regulating) | constraints.write_gen_columns(grid, source)
    branch = _branch_columns(grid, on["branch"])
    case: Case = {"version": "2", "baseMVA": grid.base_mva}
    if solution is not None:
        _warn_of_mismatch(grid, solution, powered, source)
        bus |= _bus_results(solution)
        gen |= _gen_results(grid, solution, on["gen"])
        branch |= _branch_results(grid, solution, shunts, source)
        case |= {} if solution.cost is None else {"f": float(solution.cost)}
    if grid.topology.flow_limit == "current":
        case[FLOW_LIMIT] = "I"
        if np.isfinite(grid.rate).any():
            source.warn("its ratings bound current, so run an OPF with mpoption('opf.flow_lim', 'I').")
    case |= {key: _table(key, columns) for key, columns in (("bus", bus), ("gen", gen), ("branch", branch))}
    if not any(missing_costs(grid)):
        case["gencost"] = write_gencost(grid, source)
    # Limits that were crossed after the grid was read are plain to see in the case, and get no warning.
    if (reason := refusal(grid, needs_costs=False)) in grid.topology.no_opf.splitlines():
        source.warn(f"the grid allows no OPF, and the case may not show why. {reason}")
    return case | constraints.write_linear_constraints(grid, on["dc"])


def _as_operated(grid: Grid, solution: Solution | None, source: Source) -> Grid:
    """Return the grid with the taps, shifts and shunts that an OPF's terms chose, less the load they shed."""
    if solution is None or solution.terms_cost is None:
        return grid
    source.warn("the OPF's terms are not saved, so runpf returns this solution but runopf may not.")
    return as_solved(grid, solution)


def _energized(grid: Grid, solution: Solution | None) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of the energized buses, and each bus's island. A solution may de-energize more."""
    found = energized(grid)
    kept = True if solution is None else energized_buses(grid.topology, solution)
    return np.asarray(found.bus) & kept, np.asarray(found.island)


def _table(key: str, columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """Stack named columns in MATPOWER's order, up to the last one given. Columns not given are zero."""
    names = ALL_COLUMNS[key][: max(map(ALL_COLUMNS[key].index, columns)) + 1]
    return np.column_stack(np.broadcast_arrays(*(columns.get(name, 0) for name in names))).astype(float)


def _bus_numbers(grid: Grid) -> np.ndarray:
    """Return the bus numbers to write. MATPOWER has no bus 0, so numbers that count from 0 move up by 1."""
    return grid.bus_id + ("pandapower_bus" in grid.topology.origin or 0 in grid.bus_id)


def _regulating(grid: Grid, on: np.ndarray, source: Source) -> np.ndarray:
    """Return a mask of the generators that regulate their bus's voltage in a power flow."""
    topology = grid.topology
    if not len(topology.gen_role):
        return on & np.isin(topology.bus_type[topology.gen_bus], (PV, REFERENCE))
    regulating = on & (topology.gen_role >= Role.VOLTAGE)
    count, held = (np.bincount(topology.gen_bus, mask, grid.n_bus) for mask in (on, regulating))
    for row in first_true((count > 1) & (held > 0)):
        source.warn(f"runpf divides the power of bus {grid.bus_id[row]} among its sources by other rules.")
    return regulating


def _bus_types(
    grid: Grid,
    powered: np.ndarray,
    island: np.ndarray,
    on: np.ndarray,
    regulating: np.ndarray,
    is_opf: bool,
    source: Source,
) -> np.ndarray:
    """Return bus types under which MATPOWER solves the same problem.

    MATPOWER needs a reference bus with a generator in service in each island. An island that cannot have one
    is marked out of service. `is_opf` says whether the case holds the solution of an OPF.
    """
    topology = grid.topology

    def first_in_island(mask: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(mask)
        return np.isin(np.arange(grid.n_bus), rows[np.unique(island[rows], return_index=True)[1]])

    held, has_gen = (np.bincount(topology.gen_bus, m, grid.n_bus) > 0 for m in (regulating, on))
    reference = held & (topology.bus_type == REFERENCE)
    if topology.one_reference and is_opf:
        reference = first_in_island(reference)
    elif topology.one_reference and (reference != first_in_island(reference)).any():
        source.warn(
            "MATPOWER's OPF keeps the angle of every slack. Save an OPF's solution to keep only the first."
        )
    # An island without a reference takes its first regulated bus, or in an OPF any bus with a generator.
    for candidates in (held, has_gen & is_opf):
        reference |= first_in_island(candidates) & ~np.isin(island, island[reference])
    dead = ~powered | ~np.isin(island, island[reference])
    for row in first_true(dead & topology.bus_on & ((grid.pd != 0) | (grid.qd != 0))):
        source.warn(
            f"no slack reaches bus {grid.bus_id[row]}, so it is out of service, and its load unserved."
        )
    # A PV bus with no generator in service may keep its type, since MATPOWER then treats it as PQ. Any other
    # bus that does not regulate must be PQ.
    other_types = np.where(~has_gen & (topology.bus_type == PV), PV, PQ)
    return np.select([dead, reference, held], [ISOLATED, REFERENCE, PV], other_types)


def _end_shunts(grid: Grid, on: np.ndarray, source: Source) -> np.ndarray:
    """Return the shunt admittance of each branch end that MATPOWER's branch model cannot hold.

    That model has only a charging susceptance, split equally between the ends. The remainder becomes a bus
    shunt. The result has shape (2, branch), from ends first, and is as seen from the bus, across the tap.
    """
    charging = _half_charging(grid)
    at_from = (grid.g_fr + 1j * (grid.b_fr - charging)) / grid.tap**2
    excess = on * np.array([at_from, grid.g_to + 1j * (grid.b_to - charging)])
    for row in first_true(excess.any(axis=0)):
        count = excess.any(axis=0).sum() - 1
        names = source.element(grid.topology, "branch", row) + (f" and {count} more" if count else "")
        source.warn(
            f"the iron losses or unequal shunts of {names} became bus shunts. Voltages and generation are "
            "the same, but those branches' flows leave them out."
        )
    return excess


def _half_charging(grid: Grid) -> np.ndarray:
    return (np.asarray(grid.b_fr) + np.asarray(grid.b_to)) / 2


def _bus_columns(grid: Grid, end_shunts: np.ndarray) -> Columns:
    topology = grid.topology
    # A load of constant impedance is a shunt.
    as_shunt = grid.pd * grid.zip_p[:, 1:].sum(1) + 1j * grid.qd * grid.zip_q[:, 1:].sum(1)
    load = np.array(grid.pd + 1j * grid.qd - as_shunt)
    shunt = np.array(grid.gs + 1j * grid.bs + as_shunt.conj())
    np.add.at(shunt, np.array([topology.from_bus, topology.to_bus]), end_shunts)
    powers = {"PD": load.real, "QD": load.imag, "GS": shunt.real, "BS": shunt.imag}
    return {
        **{name: grid.base_mva * value for name, value in powers.items()},
        "BUS_I": _bus_numbers(grid),
        "BUS_AREA": topology.area,
        "VM": grid.vm,
        "VA": np.rad2deg(grid.va),
        "BASE_KV": topology.base_kv,
        "ZONE": topology.zone,
        "VMAX": grid.vmax,
        "VMIN": grid.vmin,
    }


def _gen_columns(grid: Grid, on: np.ndarray, regulating: np.ndarray) -> Columns:
    bus = grid.topology.gen_bus
    # MATPOWER may take a bus's voltage from any generator on it, so a fixed injection gets the set-point of
    # the generator that regulates there.
    held = np.full(grid.n_bus, np.nan)
    held[bus[regulating]] = grid.vg[regulating]
    return (
        {name.upper(): grid.base_mva * getattr(grid, name) for name in ("pg", "qg", "qmax", "qmin", "pmin")}
        | {"GEN_BUS": _bus_numbers(grid)[bus], "MBASE": grid.base_mva, "GEN_STATUS": on}
        | {"VG": np.where(on & ~regulating & ~np.isnan(held[bus]), held[bus], grid.vg)}
        | {"APF": grid.slack_weight}
    )


def _branch_columns(grid: Grid, on: np.ndarray) -> Columns:
    numbers, topology = _bus_numbers(grid), grid.topology
    return {
        "F_BUS": numbers[topology.from_bus],
        "T_BUS": numbers[topology.to_bus],
        "BR_R": grid.r,
        "BR_X": grid.x,
        "BR_B": 2 * _half_charging(grid),
        "RATE_A": np.where(np.isfinite(grid.rate), grid.base_mva * grid.rate, 0),
        "TAP": np.where((grid.tap == 1) & (grid.shift == 0), 0, grid.tap),
        "SHIFT": np.rad2deg(grid.shift),
        "BR_STATUS": on,
        "ANGMIN": np.maximum(np.rad2deg(grid.angmin), -360),
        "ANGMAX": np.minimum(np.rad2deg(grid.angmax), 360),
    }


def _warn_of_mismatch(grid: Grid, solution: Solution, powered: np.ndarray, source: Source) -> None:
    """Warn if the solution does not satisfy the AC power balance of this grid."""
    mismatch = powered * np.hypot(*bus_balance(grid, solution.vm, solution.va, solution.pg, solution.qg))
    if mismatch.max() > _MISMATCH_TOLERANCE:
        source.warn(
            f"the solution misses this grid's AC power balance by {grid.base_mva * mismatch.max():.3g} MVA "
            f"at bus {grid.bus_id[mismatch.argmax()]}, as if solved with a DC model or other loads."
        )


def _multipliers(upper: str, lower: str, signed: ArrayLike | None, scale: float) -> Columns:
    """Split a signed multiplier into MATPOWER's two non-negative columns, for the upper and lower limit."""
    if signed is None:
        return {}
    return {upper: np.maximum(signed, 0) * scale, lower: np.maximum(np.negative(signed), 0) * scale}


def _bus_results(solution: Solution) -> Columns:
    prices = {"LAM_P": solution.lmp, "LAM_Q": solution.lmq}
    return {
        "VM": solution.vm,
        "VA": np.rad2deg(solution.va),
        **{name: value for name, value in prices.items() if value is not None},
        **_multipliers("MU_VMAX", "MU_VMIN", solution.mu_vm, 1),
    }


def _gen_results(grid: Grid, solution: Solution, on: np.ndarray) -> Columns:
    """Return the gen table's columns of a solution. A generator that is off keeps its set-points."""
    base = grid.base_mva
    return (
        {"PG": base * np.where(on, solution.pg, grid.pg), "QG": base * np.where(on, solution.qg, grid.qg)}
        | {"VG": np.where(on, solution.vm[grid.topology.gen_bus], grid.vg)}
        | _multipliers("MU_PMAX", "MU_PMIN", solution.mu_pg, 1 / base)
        | _multipliers("MU_QMAX", "MU_QMIN", solution.mu_qg, 1 / base)
    )


def _branch_results(grid: Grid, solution: Solution, end_shunts: np.ndarray, source: Source) -> Columns:
    """Return the branch table's flows and multipliers, without the power of the shunts moved to the buses.

    Moving those shunts changes the flow that a rating limits. So this raises if such a branch is at its
    rating in an OPF's solution.
    """
    topology, base = grid.topology, grid.base_mva
    vm = np.asarray(solution.vm)[[topology.from_bus, topology.to_bus], ...]
    with_shunts = np.array([solution.pf + 1j * solution.qf, solution.pt + 1j * solution.qt])
    flows = with_shunts - vm**2 * end_shunts.conj()
    limit = (1 - _BINDING_TOLERANCE) * grid.rate * (vm if topology.flow_limit == "current" else 1)
    binding = np.maximum(abs(with_shunts), abs(flows)) > limit
    changed = (end_shunts != 0) & binding & (solution.cost is not None)
    for row in first_true(changed.any(axis=0)):
        raise source.error(
            f"{source.element(topology, 'branch', row)} is at its rating, and MATPOWER would leave its iron "
            "losses or unequal shunts out of that flow, so its optimum would differ. Save the grid alone, or "
            "solve it with g_fr and g_to at 0 and b_fr equal to b_to."
        )
    (pf, pt), (qf, qt) = base * flows.real, base * flows.imag
    limits = {"MU_SF": solution.mu_sf, "MU_ST": solution.mu_st}
    return (
        {"PF": pf, "QF": qf, "PT": pt, "QT": qt}
        | {name: value / base for name, value in limits.items() if value is not None}
        | _multipliers("MU_ANGMAX", "MU_ANGMIN", solution.mu_angle, np.pi / 180)
    )
