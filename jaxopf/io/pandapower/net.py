"""Convert a pandapower net to a Grid. pandapower's own power-flow model supplies the buses and branches."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import splu

from jaxopf.grid import ISOLATED, PQ, PV, REFERENCE, Grid, NoOpfReason, Role, islands
from jaxopf.io.build import build_grid
from jaxopf.io.pandapower import injections
from jaxopf.io.pandapower.checks import check_net, numbers, translating_errors
from jaxopf.io.pandapower.internal import InternalModel, internal_model
from jaxopf.validation.source import PANDAPOWER_ORIGIN, Source, element_labels, first_true


def grid_from_net(original: Any, name: str, source: Source) -> Grid:
    """Return the grid that `runpp` solves, with the limits and costs of `runopp`. The net is not changed."""
    with translating_errors(source):
        net = copy.deepcopy(original)
        check_net(net, source)
        gen_count = len(net.gen)
        model = internal_model(net)
        gens = injections.list_generators(net, gen_count, model.inner_buses.get("xward", []))
        row_of, buses = _bus_arrays(net, model, gens)
        arrays = buses | _branch_arrays(net, model, row_of, buses["bus_type"])
        bus_row = row_of[model.bus_rows]
        arrays |= _gen_arrays(gens, bus_row[gens.bus.to_numpy()], buses, float(net.sn_mva))
        arrays |= _voltage_limits(net, model, gens, bus_row, arrays)
        arrays |= injections.zip_shares(net, gens, bus_row, arrays, source)
        arrays["va"] = _starting_angles(arrays)
        costs, cost_reasons = injections.read_costs(net, gens, source)
        origin = _origin(net, model, gens, bus_row)
        source = replace(source, labels=element_labels(origin, len(gens), len(arrays["r"])))
        ends = origin.get("dcline", np.zeros((0, 3), int))
        dc_fields, one_ended = injections.read_dc_lines(net, ends[:, 1:], arrays["gen_on"])
        reasons = cost_reasons + _unsupported(gens, arrays, ends[one_ended, 0], source)
        for row in first_true((arrays["bus_type"] == ISOLATED) & (arrays["pd"] != 0)):
            source.warn(
                f"no slack reaches bus {arrays['bus_id'][row]}, so its load is not served, as in runpp."
            )
    return build_grid(
        name=name,
        source=source,
        base_mva=float(net.sn_mva),
        flow_limit="current",
        no_opf_reasons=reasons,
        origin={PANDAPOWER_ORIGIN + table: rows for table, rows in origin.items()},
        one_reference=_references_share_an_island(arrays),
        **arrays,
        **dc_fields,
        **costs,
    )


def _bus_arrays(net: Any, model: InternalModel, gens: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the Grid's row for each of pandapower's internal buses, and the Grid's bus arrays.

    Buses joined by closed switches share the row and number of the first of them. Inner buses (star points,
    and the loose ends of branches at open switches) come last, numbered on from the net's largest index.
    """
    import pandas
    from pandapower.pypower import idx_bus as idx

    lookup, index = model.bus_rows, net.bus.index.to_numpy()
    ends = np.sort(model.branch[:, :2].astype(int).ravel())
    kept = pandas.unique(np.r_[lookup[index], ends, lookup[gens.bus.to_numpy()]])
    row_of = np.full(len(model.bus), -1)
    row_of[kept] = np.arange(len(kept))
    first = np.unique(row_of[lookup[index]], return_index=True)[1]
    inner = len(kept) - len(first)
    zone = pandas.to_numeric(net.bus.zone, errors="coerce").to_numpy(float, na_value=0)
    bus, base = model.bus[kept].T, float(net.sn_mva)
    return row_of, {
        "bus_id": np.r_[index[first], index.max() + 1 + np.arange(inner)],
        "zone": np.pad(zone[first], (0, inner)),
        "va": np.deg2rad(bus[idx.VA]),
        **{name: bus[getattr(idx, name.upper())] for name in ("bus_type", "base_kv", "vm", "vmin", "vmax")},
        **{name: bus[getattr(idx, name.upper())] / base for name in ("pd", "qd", "gs", "bs")},
    }


def _branch_arrays(
    net: Any, model: InternalModel, row_of: np.ndarray, bus_type: np.ndarray
) -> dict[str, Any]:
    """Return the Grid's branch arrays. `row_of` maps pandapower's internal buses to the Grid's rows."""
    from pandapower.pypower import idx_brch as idx

    branch = model.branch.T
    from_bus, to_bus = row_of[branch[[idx.F_BUS, idx.T_BUS]].astype(int)]
    rate = np.where(branch[idx.RATE_A] > 0, branch[idx.RATE_A] / float(net.sn_mva), np.inf)
    for name, (start, stop) in model.branch_rows.items():
        # The power-flow model puts in a placeholder rating where runopp has none.
        if name != "impedance" and "max_loading_percent" not in net[name]:
            rate[start:stop] = np.inf
    return {
        "from_bus": from_bus,
        "to_bus": to_bus,
        "r": branch[idx.BR_R],
        "x": branch[idx.BR_X],
        "r_asym": branch[idx.BR_R_ASYM],
        "x_asym": branch[idx.BR_X_ASYM],
        "g_fr": branch[idx.BR_G] / 2,
        "b_fr": branch[idx.BR_B] / 2,
        "g_to": (branch[idx.BR_G] + branch[idx.BR_G_ASYM]) / 2,
        "b_to": (branch[idx.BR_B] + branch[idx.BR_B_ASYM]) / 2,
        "tap": branch[idx.TAP],
        "shift": np.deg2rad(branch[idx.SHIFT]),
        "rate": rate,
        "branch_on": (branch[idx.BR_STATUS] != 0) & (bus_type[[from_bus, to_bus],] != ISOLATED).all(axis=0),
    }


def _gen_arrays(gens: Any, gen_bus: np.ndarray, buses: dict[str, Any], base: float) -> dict[str, Any]:
    """Return the Grid's generator arrays, and the bus types adjusted to them."""
    on = gens.on.to_numpy() & (buses["bus_type"][gen_bus] != ISOLATED)
    is_injection = gens.table.isin(injections.CONTROLLABLE_TABLES).to_numpy()
    # A PQ bus whose generators can all regulate becomes PV. Then, by MATPOWER's rules too, a gen holds its
    # voltage once it is switched on, and an injection never does.
    bus_type = buses["bus_type"].copy()
    only_gens = np.setdiff1d(gen_bus[~is_injection], gen_bus[is_injection])
    bus_type[only_gens[bus_type[only_gens] == PQ]] = PV
    return {
        "bus_type": bus_type,
        "gen_bus": gen_bus,
        "gen_on": on,
        "gen_role": np.where(
            (gens.role == Role.SLACK) & (bus_type[gen_bus] != REFERENCE), Role.VOLTAGE, gens.role
        ),
        "slack_weight": gens.slack_weight.to_numpy(),
        "vg": np.where(is_injection, buses["vm"][gen_bus], gens.vg),
        **{name: gens[name].to_numpy() / base for name in ("pg", "qg", "pmin", "pmax", "qmin", "qmax")},
    }


def _voltage_limits(
    net: Any, model: InternalModel, gens: Any, bus_row: np.ndarray, arrays: dict[str, Any]
) -> dict[str, Any]:
    """Return `vmin` and `vmax`: at each bus, the tightest limits of its joined buses and its generators.

    An inner bus takes the limits of its element's bus. Where an ext_grid or a gen is not controllable, both
    limits are its set-point.
    """
    on, limits = arrays["gen_on"], {}
    fixed = on & gens.fixed.to_numpy()
    for name, column, tighter, unlimited in (
        ("vmin", "min_vm_pu", np.maximum, -np.inf),
        ("vmax", "max_vm_pu", np.minimum, np.inf),
    ):
        limit = limits[name] = arrays[name].copy()
        tighter.at(limit, bus_row[net.bus.index], numbers(net.bus, column, unlimited))
        for table, inner in model.inner_buses.items():
            limit[bus_row[inner]] = limit[bus_row[net[table]["hv_bus" if table == "trafo3w" else "bus"]]]
        tighter.at(limit, arrays["gen_bus"][on], gens[name].to_numpy()[on])
        limit[arrays["gen_bus"][fixed]] = arrays["vg"][fixed]
    return limits


def _origin(net: Any, model: InternalModel, gens: Any, bus_row: np.ndarray) -> dict[str, np.ndarray]:
    """Map each table of the net to an array: each element's index, then the Grid's rows that stand for it."""
    origin = {"bus": np.c_[net.bus.index, bus_row[net.bus.index]]}
    for name, (start, stop) in model.branch_rows.items():
        index = model.switches if name == "switch" else net[name].index
        key = "xward_branch" if name == "xward" else name
        origin[key] = np.c_[index, np.arange(start, stop).reshape(-1, len(index)).T]
    for name, part in gens.groupby("table"):
        rows = part.index.to_numpy().reshape(-1, 2 if name == "dcline" else 1)[:, ::-1]
        origin[name] = np.c_[gens.element[rows[:, 0]], rows]
    return {name: rows.astype(np.int64) for name, rows in origin.items()}


def _unsupported(
    gens: Any, arrays: dict[str, Any], one_ended: np.ndarray, source: Source
) -> list[NoOpfReason]:
    """Return a reason for the first element that leaves the OPF undefined, if there is one.

    `one_ended` has the indices of the DC lines with only one end in service.
    """
    for index in one_ended:
        cause = f"One end of dcline {index} is at a bus that is out of service or that no slack reaches"
        source.warn(f"{cause}. The other keeps its set-point, as in runpp.")
        return [NoOpfReason(f"{cause}. Take the line out of service.")]
    for row in first_true(arrays["gen_on"] & gens.lacks_curve):
        cause = f"The capability curve of {source.labels['gen'][row]} is not in q_capability_curve_table"
        return [NoOpfReason(f"{cause}. Add it, or set reactive_capability_curve to False.")]
    return []


def _references_share_an_island(arrays: dict[str, Any]) -> bool:
    """Return whether branches in service connect any two reference buses."""
    ends = (arrays[end][arrays["branch_on"]] for end in ("from_bus", "to_bus"))
    island = islands(len(arrays["pd"]), *ends)[arrays["bus_type"] == REFERENCE]
    return len(set(island)) < len(island)


def _starting_angles(arrays: Mapping[str, Any]) -> np.ndarray:
    """Return starting angles from a DC power flow, with flow = (va_from - va_to - shift) / |z|.

    Unlike a MATPOWER case, a net has no voltages of its own, and from a flat start Newton's method fails on a
    transformer that shifts by 150 degrees. The weights 1 / |z| are positive, unlike 1 / x, so the system is
    nonsingular with resistive and series-compensated lines too.
    """
    size, angles = len(arrays["va"]), arrays["va"].copy()
    weight = 1 / np.hypot(arrays["r"], arrays["x"])
    on = np.flatnonzero(arrays["branch_on"])
    ends = np.r_[arrays["from_bus"][on], arrays["to_bus"][on]]
    signs, rows = np.repeat([1.0, -1.0], len(on)), np.tile(np.arange(len(on)), 2)
    incidence = coo_array((signs, (rows, ends)), (len(on), size)).tocsr()
    laplacian = (incidence.T @ diags_array(weight[on]) @ incidence).tocsc()

    free = np.isin(arrays["bus_type"], (PQ, PV))
    angles[free] = 0
    generation = np.bincount(arrays["gen_bus"], np.where(arrays["gen_on"], arrays["pg"], 0), size)
    power = generation - arrays["pd"] - arrays["gs"] + incidence.T @ (weight * arrays["shift"])[on]
    power -= laplacian @ angles
    # Invalid numbers are left for `build_grid`, which names their element.
    if free.any() and np.isfinite(laplacian.data).all() and np.isfinite(power[free]).all():
        angles[free] = splu(laplacian[free][:, free]).solve(power[free])
    return angles
