"""Read what injects or draws power in a net: generators, DC lines, their costs, and ZIP loads.

Limits and costs are those of pandapower's `runopp`, and the dependence of loads on voltage is that of
`runpp`.
"""

from typing import Any

import numpy as np

from jaxopf.grid import ISOLATED, NoOpfReason, Role
from jaxopf.io import costs
from jaxopf.io.pandapower.checks import flags, numbers
from jaxopf.validation.source import CONTROLLABLE_TABLES, Source, first_true

# The tables in which positive power is consumption.
CONSUMER_TABLES = ("load", "storage")
_ZIP_ADVICE = "Set controllable to False, or the load's const_ percentages to 0."
_ROLES = {"ext_grid": Role.EXTERNAL, "sgen": Role.INJECTION} | dict.fromkeys(CONSUMER_TABLES, Role.LOAD)


def list_generators(net: Any, gen_count: int, xward_buses: Any) -> Any:
    """Return a DataFrame with a row for each generator of the Grid, in MW and MVAr of generation.

    Its columns `table` and `element` say which element of the net a row came from. `fixed` marks an ext_grid
    or a gen that is not controllable, whose voltage an OPF must hold.

    The rows of `net.gen` after the first `gen_count` are the ends of DC lines that pandapower added, the to
    end first. Slacks are listed before other generators, since the first one on a reference bus balances the
    grid.
    """
    import pandas

    gen = net.gen.iloc[:gen_count]
    ends = net.gen.iloc[gen_count:].set_axis(np.repeat(net.dcline.index, 2))
    xward = net.xward.assign(bus=xward_buses, min_p_mw=0.0, max_p_mw=0.0)
    slack = flags(gen, "slack")
    parts = [("ext_grid", net.ext_grid), ("gen", gen[slack]), ("gen", gen[~slack])]
    parts += [(name, net[name][flags(net[name], "controllable")]) for name in CONTROLLABLE_TABLES]
    parts += [("xward", xward), ("dcline", ends)]
    return pandas.concat([pandas.DataFrame(_columns(net, *part)) for part in parts], ignore_index=True)


def _columns(net: Any, name: str, table: Any) -> dict[str, Any]:
    """Return the columns of `list_generators` for the elements in `table`, which are of the kind `name`."""
    sign = -1 if name in CONSUMER_TABLES else 1
    columns = {
        "table": np.full(len(table), name, object),
        "element": table.index.to_numpy(np.int64),
        "bus": table.bus.to_numpy(np.int64),
        "on": flags(table, "in_service"),
        "role": np.where(flags(table, "slack"), Role.SLACK, _ROLES.get(name, Role.VOLTAGE)),
        "slack_weight": numbers(table, "slack_weight", name == "ext_grid") * (name in ("ext_grid", "gen")),
        "vg": numbers(table, "vm_pu", np.nan),
        "vmin": numbers(table, "min_vm_pu", -np.inf),
        "vmax": numbers(table, "max_vm_pu", np.inf),
    }
    for kind, unit in (("p", "p_mw"), ("q", "q_mvar")):
        setpoint = numbers(table, unit, np.nan if unit in table else 0)
        columns[f"{kind}g"] = sign * setpoint * numbers(table, "scaling", 1)
        low, high = numbers(table, f"min_{unit}", -np.inf), numbers(table, f"max_{unit}", np.inf)
        columns[f"{kind}min"], columns[f"{kind}max"] = (low, high) if sign > 0 else (-high, -low)
    columns["lacks_curve"] = _apply_capability_curves(net, table, columns)
    if name in ("ext_grid", "gen"):
        fixed = ~flags(table, "controllable", default=name == "gen")
        columns["fixed"] = fixed
        if name == "gen":
            for limit in ("pmin", "pmax"):
                columns[limit] = np.where(fixed, numbers(table, "p_mw", 0), columns[limit])
    return {"fixed": np.zeros(len(table), bool)} | columns


def _apply_capability_curves(net: Any, table: Any, columns: dict[str, Any]) -> np.ndarray:
    """Set the reactive limits in `columns` to each capability curve's at the active set-point.

    pandapower does the same. Return a mask of the elements that ask for a curve which the net lacks.
    """
    points = net.get("q_capability_curve_table")
    ids = numbers(table, "id_q_capability_characteristic", np.nan)
    lacks_curve = flags(table, "reactive_capability_curve")
    for row in np.flatnonzero(lacks_curve) if points is not None else ():
        curve = points[numbers(points, "id_q_capability_curve", np.nan) == ids[row]]
        if len(curve):
            lacks_curve[row] = False
            for limit, column in (("qmin", "q_min_mvar"), ("qmax", "q_max_mvar")):
                p_points, q_points = numbers(curve, "p_mw", np.nan), numbers(curve, column, np.nan)
                q = np.interp(table.p_mw.iloc[row], p_points, q_points)
                columns[limit] = np.where((np.arange(len(table)) == row) & ~np.isnan(q), q, columns[limit])
    return lacks_curve


def read_dc_lines(net: Any, ends: np.ndarray, gen_on: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    """Return a Grid's fields for the DC lines, and a mask of the lines with only one end in service.

    `ends` has the rows of each line's generators, (from, to). A line with only one end in service is left as
    two unrelated generators, as in `runpp`. The losses are those of `runopp`, which takes `loss_percent` of
    the power that arrives. A line whose set-point is not above zero sends from its to end.
    """
    both_ends_agree = gen_on[ends[:, 0]] == gen_on[ends[:, 1]]
    sending, receiving = np.where(numbers(net.dcline, "p_mw", 0)[:, None] > 0, ends, ends[:, ::-1]).T
    efficiency = 1 / (1 + numbers(net.dcline, "loss_percent", np.nan) / 100)
    fields = {"dc_from_gen": sending, "dc_to_gen": receiving, "dc_loss1": 1 - efficiency}
    fields["dc_loss0"] = efficiency * numbers(net.dcline, "loss_mw", np.nan) / float(net.sn_mva)
    return {name: value[both_ends_agree] for name, value in fields.items()}, ~both_ends_agree


def read_costs(net: Any, gens: Any, source: Source) -> tuple[dict[str, Any], list[NoOpfReason]]:
    """Return a Grid's cost arrays, and the reasons why no OPF can use them.

    In a net without costs, each MW generated costs 1. The cost of a load, a storage unit or a DC line is
    stated against the power that it draws, so its sign of power is flipped.
    """
    base = float(net.sn_mva)
    if net.poly_cost.empty and net.pwl_cost.empty:
        return {"cost_p": [0, base]}, []
    rows = {key: row for row, key in enumerate(zip(gens.table, gens.element, strict=True))}
    polynomials: dict[str, dict[int, np.ndarray]] = {"p": {}, "q": {}}
    piecewise: dict[str, dict[int, np.ndarray]] = {"p": {}, "q": {}}
    reasons: dict[tuple[str, int], NoOpfReason] = {}
    mirrored = []
    for cost in [*net.poly_cost.itertuples(), *net.pwl_cost.itertuples()]:
        row, sign = rows.get((cost.et, cost.element)), -1 if cost.et in (*CONSUMER_TABLES, "dcline") else 1
        if row is None:
            continue
        try:
            if hasattr(cost, "points"):
                piecewise[cost.power_type][row] = costs.lines(*_breakpoints(cost.points, sign), base)
                affected_by_mirroring = len(cost.points) > 1
            else:
                p = np.array([cost.cp0_eur, sign * cost.cp1_eur_per_mw, cost.cp2_eur_per_mw2], float)
                q = np.array([cost.cq0_eur, sign * cost.cq1_eur_per_mvar, cost.cq2_eur_per_mvar2], float)
                polynomials["p"][row], polynomials["q"][row] = (costs.polynomial(c, base) for c in (p, q))
                affected_by_mirroring = bool(p[::2].any() or q[::2].any())
            if affected_by_mirroring and sign < 0 and gens.on[row]:
                mirrored.append(f"{cost.et} {cost.element}")
        except costs.UnusableCost as error:
            kind = getattr(cost, "power_type", "p")
            if gens.on[row]:
                reasons[kind, row] = error.reason(kind, row, f"{cost.et} {cost.element}")
    # If one part of a cost is unusable, drop the other too. A cost that is not zero would count as supplied.
    for kind, row in reasons:
        polynomials[kind].pop(row, None)
        piecewise[kind].pop(row, None)
    if mirrored:
        source.warn(f"the cost of {mirrored[0]} is read as written, against consumption. runopp mirrors it.")
    arrays = [costs.stack(kind, len(gens), polynomials[kind], piecewise[kind]) for kind in "pq"]
    return arrays[0] | arrays[1], list(reasons.values())


def _breakpoints(points: Any, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Convert segments (from, to, slope) to breakpoints: the generation, increasing, and the cost.

    The first segment's line passes through the origin. `sign` is -1 if the segments are in consumed power.
    """
    low, high, slope = np.array(points, float).T
    if (low[1:] != high[:-1]).any():
        raise costs.UnusableCost("has gaps between its segments. Start each where the last one ends.")
    cost = np.cumsum(np.r_[low[0] * slope[0], (high - low) * slope])
    return sign * np.r_[low[0], high][::sign], cost[::sign]


def zip_shares(
    net: Any, gens: Any, bus_row: np.ndarray, arrays: dict[str, Any], source: Source
) -> dict[str, np.ndarray]:
    """Return a Grid's `zip_p` and `zip_q`, or an empty dict if all loads have constant power.

    `runpp` takes the unweighted mean of the shares of a bus's loads, and applies it to all the power that the
    bus draws, net of its injections. A Grid's shares apply only to `pd` and `qd`, which leave out the
    controllable elements. So they are rescaled to give the same voltage-dependent power.
    """
    loads = net.load[flags(net.load, "in_service") & net.bus.in_service[net.load.bus].to_numpy(bool)]
    percentages = [numbers(loads, f"const_{part}_{kind}_percent", 0) for kind in "pq" for part in "iz"]
    shares = np.stack(percentages, 1) / 100
    if not (shares.any() and net.user_pf_options.get("voltage_depend_loads", True)):
        return {}
    for index in loads.index[flags(loads, "controllable") & shares.any(axis=1)]:
        cause = f"load {index} is controllable and depends on voltage"
        raise source.error(f"{cause}, which is not modelled. {_ZIP_ADVICE}")
    size, rows = len(arrays["pd"]), bus_row[loads.bus.to_numpy()]
    mean = np.zeros((size, 4))
    # Where switches join buses, the last in this order sets the shares. pandapower uses the same order.
    for bus in set(net.load.bus):
        if (here := loads.bus.to_numpy() == bus).any():
            mean[bus_row[bus]] = shares[here].mean(axis=0)
    mean[arrays["bus_type"] == ISOLATED] = 0

    controllable = arrays["gen_on"] & gens.table.isin(CONTROLLABLE_TABLES).to_numpy()
    found, differs = {}, np.zeros(size, bool)
    for kind, unit, columns in (("p", "p_mw", slice(2)), ("q", "q_mvar", slice(2, 4))):
        fixed = arrays[f"{kind}d"]
        drawn = fixed - np.bincount(arrays["gen_bus"], np.where(controllable, arrays[f"{kind}g"], 0), size)
        varying = mean[:, columns] * drawn[:, None]
        for row in first_true((fixed == 0) & varying.any(axis=1)):
            cause = f"at bus {arrays['bus_id'][row]}, controllable power alone would depend on voltage"
            raise source.error(f"{cause}, which is not modelled. {_ZIP_ADVICE}")
        found[f"zip_{kind}"] = np.where(fixed[:, None] == 0, mean[:, columns], varying / fixed[:, None])
        power = numbers(loads, unit, 0) * numbers(loads, "scaling", 1) / float(net.sn_mva)
        as_stated = np.stack([np.bincount(rows, power * share, size) for share in shares[:, columns].T], 1)
        differs |= ~np.isclose(varying, as_stated, atol=1e-12).all(axis=1)
    for row in first_true(differs & (arrays["bus_type"] != ISOLATED)):
        source.warn(
            f"as in runpp, all power at bus {arrays['bus_id'][row]} depends on voltage by the plain mean of "
            "its loads' percentages. To keep each load's own, give it a bus of its own."
        )
    return found
