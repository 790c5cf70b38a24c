"""A Grid as MATPOWER's tables, in MW, MVAr and degrees."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from jaxopf.grid import ISOLATED, PQ, PV, REFERENCE, Grid, Role
from jaxopf.io import check
from jaxopf.io.export import couplings
from jaxopf.io.export.gencost import gencost
from jaxopf.io.matpower.columns import ALL_COLUMNS, FLOW_LIMIT
from jaxopf.io.no_opf import labelled_place, missing_costs, refusal
from jaxopf.io.place import Place, marked
from jaxopf.physics import bus_balance
from jaxopf.physics.energized import dc_ends, energized
from jaxopf.solution import Solution, as_solved, live_buses

Case = dict[str, str | float | np.ndarray | coo_array]
Columns = dict[str, ArrayLike]
# A flow within this share of its rating is at it, as far as a solver's tolerance can tell.
_BINDING = 1e-4
# In p.u.: far above a solver's tolerance and float32's rounding on most grids, far below a DC model's error.
_IMBALANCE = 1e-3


@np.errstate(invalid="ignore")  # Limits may be infinite.
def build_case(grid: Grid, solution: Solution | None, place: Place) -> Case:
    """The fields of `mpc`, for a grid and a solution that `checked` gave."""
    place = dataclasses.replace(labelled_place(grid.topology), source=place.source)
    powered, island = _energized(grid, solution)
    grid = _as_operated(grid, solution, place)
    # MATPOWER takes a dead bus's generators out with it, but would keep the other end of its DC line.
    cut = dc_ends(grid.topology) & ~powered[grid.topology.gen_bus]
    live = check.in_service(grid.topology, vars(grid) | {"gen_on": np.where(cut, 0, grid.gen_on)})
    regulating = _regulating(grid, live["gen"], place)
    shunts = _end_shunts(grid, live["branch"], place)
    optimum = solution is not None and solution.cost is not None
    types = _bus_types(grid, powered, island, live["gen"], regulating, optimum, place)
    bus = _bus_columns(grid, shunts) | {"BUS_TYPE": types}
    gen = _gen_columns(grid, live["gen"], regulating) | couplings.gen_columns(grid, place)
    branch = _branch_columns(grid, live["branch"])
    case: Case = {"version": "2", "baseMVA": grid.base_mva}
    if solution is not None:
        _warn_of_imbalance(grid, solution, powered, place)
        bus |= _bus_results(solution)
        gen |= _gen_results(grid, solution, live["gen"])
        branch |= _branch_results(grid, solution, shunts, place)
        case |= {} if solution.cost is None else {"f": float(solution.cost)}
    if grid.topology.flow_limit == "current":
        case[FLOW_LIMIT] = "I"
        if np.isfinite(grid.rate).any():
            place.warn("its ratings bound current, so run an OPF with mpoption('opf.flow_lim', 'I').")
    case |= {key: _table(key, columns) for key, columns in (("bus", bus), ("gen", gen), ("branch", branch))}
    if not any(missing_costs(grid)):
        case["gencost"] = gencost(grid, place)
    if (reason := refusal(grid, needs_costs=False)) in grid.topology.no_opf.splitlines():
        place.warn(f"the grid allows no OPF, and the case may not show why. {reason}")
    return case | couplings.linear_constraints(grid, live)


def _as_operated(grid: Grid, solution: Solution | None, place: Place) -> Grid:
    """The grid with the taps, shifts and shunts that an OPF's terms chose, and without the load they shed."""
    if solution is None or solution.terms_cost is None:
        return grid
    place.warn("the OPF's terms are not saved, so runpf returns this solution but runopf may not.")
    return as_solved(grid, solution)


def _energized(grid: Grid, solution: Solution | None) -> tuple[np.ndarray, np.ndarray]:
    """The buses that have a voltage, and each bus's island. A solution may have dropped some."""
    found = energized(grid)
    kept = True if solution is None else live_buses(grid.topology, solution)
    return np.asarray(found.bus) & kept, np.asarray(found.island)


def _table(key: str, columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """As many of MATPOWER's columns as are needed, with zeros in those that are not given."""
    names = ALL_COLUMNS[key][: max(map(ALL_COLUMNS[key].index, columns)) + 1]
    return np.column_stack(np.broadcast_arrays(*(columns.get(name, 0) for name in names))).astype(float)


def _bus_numbers(grid: Grid) -> np.ndarray:
    """MATPOWER has no bus 0, and pandapower counts from there."""
    return grid.bus_id + ("pandapower_bus" in grid.topology.origin or 0 in grid.bus_id)


def _regulating(grid: Grid, on: np.ndarray, place: Place) -> np.ndarray:
    """The generators that hold their bus's voltage in a power flow."""
    topology = grid.topology
    if not len(topology.gen_role):
        return on & np.isin(topology.bus_type[topology.gen_bus], (PV, REFERENCE))
    regulating = on & (topology.gen_role >= Role.VOLTAGE)
    count, held = (np.bincount(topology.gen_bus, mask, grid.n_bus) for mask in (on, regulating))
    for row in marked((count > 1) & (held > 0)):
        place.warn(f"runpf divides the power of bus {grid.bus_id[row]} among its sources by other rules.")
    return regulating


def _bus_types(
    grid: Grid,
    powered: np.ndarray,
    island: np.ndarray,
    on: np.ndarray,
    regulating: np.ndarray,
    optimum: bool,
    place: Place,
) -> np.ndarray:
    """MATPOWER needs a usable reference in each island, and each part without one out of service."""
    topology = grid.topology

    def first(mask: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(mask)
        return np.isin(np.arange(grid.n_bus), rows[np.unique(island[rows], return_index=True)[1]])

    held, supplied = (np.bincount(topology.gen_bus, m, grid.n_bus) > 0 for m in (regulating, on))
    reference = held & (topology.bus_type == REFERENCE)
    if topology.one_reference and optimum:
        reference = first(reference)
    elif topology.one_reference and (reference != first(reference)).any():
        place.warn(
            "MATPOWER's OPF keeps the angle of every slack. Save an OPF's solution to keep only the first."
        )
    for candidates in (held, supplied & optimum):
        reference |= first(candidates) & ~np.isin(island, island[reference])
    dead = ~powered | ~np.isin(island, island[reference])
    for row in marked(dead & topology.bus_on & ((grid.pd != 0) | (grid.qd != 0))):
        place.warn(
            f"no slack reaches bus {grid.bus_id[row]}, so it is out of service, and its load unserved."
        )
    # A bus whose generators are off keeps its type, unless MATPOWER would then give it a part to play.
    idle = np.where(~supplied & (topology.bus_type == PV), PV, PQ)
    return np.select([dead, reference, held], [ISOLATED, REFERENCE, PV], idle)


def _end_shunts(grid: Grid, on: np.ndarray, place: Place) -> np.ndarray:
    """The admittance that each (end, branch) shows its bus, beyond MATPOWER's equal charging."""
    charging = _half_charging(grid)
    rest = on * np.array(
        [(grid.g_fr + 1j * (grid.b_fr - charging)) / grid.tap**2, grid.g_to + 1j * (grid.b_to - charging)]
    )
    for row in marked(rest.any(axis=0)):
        count = rest.any(axis=0).sum() - 1
        names = place.element(grid.topology, "branch", row) + (f" and {count} more" if count else "")
        place.warn(
            f"the iron losses or unequal shunts of {names} became bus shunts. Voltages and generation are "
            "the same, but those branches' flows leave them out."
        )
    return rest


def _half_charging(grid: Grid) -> np.ndarray:
    return (np.asarray(grid.b_fr) + np.asarray(grid.b_to)) / 2


def _bus_columns(grid: Grid, end_shunts: np.ndarray) -> Columns:
    topology = grid.topology
    # A load of constant impedance is a shunt.
    as_shunt = grid.pd * grid.zip_p[:, 1:].sum(1) + 1j * grid.qd * grid.zip_q[:, 1:].sum(1)
    load, shunt = (
        np.array(grid.pd + 1j * grid.qd - as_shunt),
        np.array(grid.gs + 1j * grid.bs + as_shunt.conj()),
    )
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
    # MATPOWER takes a bus's voltage from any generator on it, so a fixed injection must not disagree.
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


def _warn_of_imbalance(grid: Grid, solution: Solution, powered: np.ndarray, place: Place) -> None:
    errors = powered * np.hypot(*bus_balance(grid, solution.vm, solution.va, solution.pg, solution.qg))
    if errors.max() > _IMBALANCE:
        place.warn(
            f"the solution misses this grid's AC power balance by {grid.base_mva * errors.max():.3g} MVA "
            f"at bus {grid.bus_id[errors.argmax()]}, as one of a DC model or of other loads does."
        )


def _multipliers(upper: str, lower: str, signed: ArrayLike | None, scale: float) -> Columns:
    """MATPOWER has a column for each side, and neither is negative."""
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
    """A generator that is off keeps its set-points."""
    base = grid.base_mva
    return (
        {"PG": base * np.where(on, solution.pg, grid.pg), "QG": base * np.where(on, solution.qg, grid.qg)}
        | {"VG": np.where(on, solution.vm[grid.topology.gen_bus], grid.vg)}
        | _multipliers("MU_PMAX", "MU_PMIN", solution.mu_pg, 1 / base)
        | _multipliers("MU_QMAX", "MU_QMIN", solution.mu_qg, 1 / base)
    )


def _branch_results(grid: Grid, solution: Solution, end_shunts: np.ndarray, place: Place) -> Columns:
    topology, base = grid.topology, grid.base_mva
    vm = np.asarray(solution.vm)[[topology.from_bus, topology.to_bus], ...]
    ours = np.array([solution.pf + 1j * solution.qf, solution.pt + 1j * solution.qt])
    flows = ours - vm**2 * end_shunts.conj()
    limit = (1 - _BINDING) * grid.rate * (vm if topology.flow_limit == "current" else 1)
    changed = (end_shunts != 0) & (np.maximum(abs(ours), abs(flows)) > limit) & (solution.cost is not None)
    for row in marked(changed.any(axis=0)):
        raise place.error(
            f"{place.element(topology, 'branch', row)} is at its rating, and MATPOWER would leave its iron "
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
