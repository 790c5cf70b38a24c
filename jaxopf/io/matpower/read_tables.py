"""Convert MATPOWER's tables to a Grid, whether they came from a script, a MAT-file or a dict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import issparse

from jaxopf.grid import ISOLATED, Grid, NoOpfReason
from jaxopf.io.build import build_grid
from jaxopf.io.matpower import constraints, dc_lines, gencost
from jaxopf.io.matpower.columns import ANGLES, BRANCH, BUS, CURVE, DCLINE, FLOW_LIMIT, GEN
from jaxopf.io.matpower.expressions import MAX_NUMBERS
from jaxopf.validation.checks import Arrays, check_base, check_buses
from jaxopf.validation.source import Source, first_true

# The fields that every case has or may have, by their names in lower case.
_CORE_FIELDS = {name.lower(): name for name in ("version", "baseMVA", "bus", "gen", "branch", "gencost")}
# A case whose name starts with this follows PGLib's model, which has no dispatchable loads.
PGLIB = "pglib_opf"
# Tables that are ignored without a warning: labels, and the results that a solver leaves in a solved case.
_NOT_INPUTS = {"areas", "order", "x", "mu", "var", "lin", "nle", "nli", "nln", "qdc", "raw", "cost", "om"}
# As in MATPOWER, a rating of at least this many MVA means no limit.
_UNLIMITED_RATING = 1e10


@np.errstate(all="ignore")
def grid_from_tables(
    case: Mapping[str, Any],
    name: str,
    source: Source,
    title: str = "",
    with_dc_lines: bool = False,
    **extra_fields: Any,
) -> Grid:
    """Return the Grid of a MATPOWER case of format version 1 or 2.

    Args:
        case: The fields of `mpc`, in MW, MVAr and degrees.
        name: The Grid's name.
        source: Where the case came from, for messages.
        title: The name on a script's function line. It identifies a PGLib case whose file was renamed.
        with_dc_lines: Whether to model the dcline table. Otherwise it is ignored with a warning.
        extra_fields: Arguments for `build_grid` that the tables cannot express.
    """
    # A core field may be in any letter case, but MATPOWER's own spelling takes precedence.
    exact = {key: case[key] for key in _CORE_FIELDS.values() if key in case}
    case = {_CORE_FIELDS.get(str(key).lower(), str(key)): value for key, value in case.items()} | exact
    bus = required_columns(case, "bus", BUS, source)
    gen = required_columns(case, "gen", GEN, source)
    branch = required_columns(case, "branch", BRANCH, source)
    base = _base_mva(case, source)
    if _version(case, source) == 2:
        gen |= _optional_columns(_matrix(case, "gen", source), CURVE)
        branch |= _optional_columns(_matrix(case, "branch", source), ANGLES)
    if with_dc_lines and "dcline" in case:
        _warn_of_ignored({key: case[key] for key in case.keys() - {"dcline", "dclinecost"}}, source)
    else:
        _warn_of_ignored(case, source)
        case |= {"dcline": (), "dclinecost": ()}
    check_buses(bus["BUS_I"], bus["BUS_TYPE"], source)
    dc, n_gen = required_columns(case, "dcline", DCLINE, source), len(gen["PG"])
    named = ((gen["GEN_BUS"], "gen"), (dc["F_BUS"], "dcline"), (dc["T_BUS"], "dcline"))
    gen_bus = np.concatenate([bus_rows(bus["BUS_I"], *column, source) for column in named])
    gen = dc_lines.append_end_generators(gen, dc)
    # A NaN status stays NaN, so that `build_grid` reports it.
    gen_on = np.maximum(np.sign(gen["GEN_STATUS"]), 0)
    on = (gen_on > 0) & (bus["BUS_TYPE"][gen_bus] != ISOLATED)
    bus["BUS_TYPE"] = dc_lines.regulate_end_buses(bus["BUS_TYPE"], gen_bus, on, n_gen)
    dc_fields = dc_lines.line_fields(dc, n_gen, base)
    costs, cost_reasons = _costs(case, gen, on, dc_fields["dc_from_gen"], source)
    pglib = any(text.startswith(PGLIB) for text in (name, title))
    constraint_fields, constraint_reasons = _constraints(case, gen, on, n_gen, pglib, source)
    return build_grid(
        name=name,
        source=source,
        base_mva=base,
        flow_limit="current" if str(case.get(FLOW_LIMIT)) == "I" else "power",
        no_opf_reasons=cost_reasons + constraint_reasons,
        gen_bus=gen_bus,
        gen_on=gen_on,
        from_bus=bus_rows(bus["BUS_I"], branch["F_BUS"], "branch", source),
        to_bus=bus_rows(bus["BUS_I"], branch["T_BUS"], "branch", source),
        **_bus_arrays(bus, base),
        **_gen_arrays(gen, base),
        **_branch_arrays(branch, base) | extra_fields,
        **dc_fields,
        **costs,
        **constraint_fields,
    )


def _costs(
    case: Mapping[str, Any], gen: Arrays, on: np.ndarray, from_gen: np.ndarray, source: Source
) -> tuple[dict[str, Any], list[NoOpfReason]]:
    """Return the cost arrays of the generators and DC lines, and the reasons why no OPF can use them."""
    gen_costs, dc_costs = (_matrix({key: (), **case}, key, source) for key in ("gencost", "dclinecost"))
    n_dc = len(from_gen)
    if len(dc_costs) not in (0, n_dc):
        raise source.error(f"dclinecost has {len(dc_costs)} rows for {n_dc} DC lines. Give each one row.")
    table = dc_lines.append_end_costs(gen_costs, dc_costs, len(on) - 2 * n_dc, n_dc)
    costs, reasons = gencost.read_gencost(table, gen, on, _base_mva(case, source))
    dc_lines.flip_from_end_costs(costs, from_gen)
    return costs, reasons


def _constraints(
    case: Mapping[str, Any], gen: Arrays, on: np.ndarray, n_gen: int, pglib: bool, source: Source
) -> tuple[dict[str, Any], list[NoOpfReason]]:
    """Return the fields of the constraints that couple variables, and the reasons why no OPF can use them.

    Only the first `n_gen` generators are the case's own. The rest are the ends of DC lines.
    """
    base, case_gen = _base_mva(case, source), {name: column[:n_gen] for name, column in gen.items()}
    case_gen |= {name: case_gen[name] / base for name in case_gen if name.startswith(("P", "Q"))}
    user = {key: _matrix(case, key, source) for key in ("A", "l", "u") if key in case and "A" in case}
    readings = [
        constraints.read_capability_curves(case_gen, on[:n_gen]),
        constraints.read_linear_constraints(user, len(_matrix(case, "bus", source)), n_gen, len(on) - n_gen),
    ]
    # In PGLib's model, a generator that only consumes has no fixed power factor.
    if not pglib:
        readings.append(constraints.read_dispatchable_loads(case_gen, on[:n_gen]))
    fields = {name: value for found, _ in readings for name, value in found.items()}
    return fields, constraints.unmodelled_fields(case) + [r for _, reasons in readings for r in reasons]


def _bus_arrays(bus: Arrays, base: float) -> dict[str, Any]:
    return (
        {name: bus[name.upper()] / base for name in ("pd", "qd", "gs", "bs")}
        | {name: bus[name.upper()] for name in ("bus_type", "zone", "base_kv", "vm", "vmin", "vmax")}
        | {"bus_id": bus["BUS_I"], "area": bus["BUS_AREA"], "va": np.deg2rad(bus["VA"])}
    )


def _gen_arrays(gen: Arrays, base: float) -> dict[str, Any]:
    powers = ("pg", "qg", "pmin", "pmax", "qmin", "qmax")
    return {name: gen[name.upper()] / base for name in powers} | {"vg": gen["VG"]}


def _branch_arrays(branch: Arrays, base: float) -> dict[str, Any]:
    """Return the branch arrays in p.u. and radians, with infinities where MATPOWER means "no limit"."""
    rate, low, high = branch["RATE_A"], branch.get("ANGMIN", 0), branch.get("ANGMAX", 0)
    unlimited = (low == 0) & (high == 0)
    return {
        "r": branch["BR_R"],
        "x": branch["BR_X"],
        "b_fr": branch["BR_B"] / 2,
        "b_to": branch["BR_B"] / 2,
        "tap": branch["TAP"],
        "shift": np.deg2rad(branch["SHIFT"]),
        "branch_on": branch["BR_STATUS"],
        "rate": np.where((rate == 0) | (rate >= _UNLIMITED_RATING), np.inf, rate / base),
        "angmin": np.where(unlimited | (low <= -360), -np.inf, np.deg2rad(low)),
        "angmax": np.where(unlimited | (high >= 360), np.inf, np.deg2rad(high)),
    }


def _matrix(case: Mapping[str, Any], key: str, source: Source) -> np.ndarray:
    """Return a field of the case as a 2-D float array."""
    if key not in case:
        raise source.error(
            f"there is no {key} field, so this is not a MATPOWER case. Add it, or pass another."
        )
    if issparse(value := case[key]):
        if np.prod(value.shape, dtype=float) > MAX_NUMBERS:
            raise source.error(f"{key} has over {MAX_NUMBERS:,} entries, zeros included. Use fewer rows.")
        value = value.toarray()
    try:
        table = np.atleast_2d(np.real_if_close(value))
        if table.dtype.kind in "biuf" and table.ndim == 2:
            return table.astype(float) if table.size else np.zeros((0, 0))
    except (TypeError, ValueError):
        pass
    raise source.error(f"{key} is not a table of real numbers. Give it rows of equal length.")


def required_columns(
    case: Mapping[str, Any], key: str, names: Mapping[str, int], source: Source
) -> dict[str, np.ndarray]:
    """Return the required columns of a table by name. Raise if the table has too few."""
    table = _matrix(case, key, source)
    if not table.size:
        table = np.zeros((0, len(names)))
    if table.shape[1] < len(names):
        missing = list(names)[table.shape[1]]
        cause = f"the {key} table has {table.shape[1]} of its {len(names)} columns"
        raise source.error(f"{cause}. Add those from {missing} on, and end only whole rows with ';'.", key, 0)
    return _optional_columns(table, names)


def _optional_columns(table: np.ndarray, names: Mapping[str, int]) -> dict[str, np.ndarray]:
    """Return these columns by name, or an empty dict if the table lacks any of them."""
    complete = table.shape[1] >= max(names.values())
    return {name: table[:, number - 1] for name, number in names.items()} if complete else {}


def _base_mva(case: Mapping[str, Any], source: Source) -> float:
    base = _matrix(case, "baseMVA", source)
    if base.size != 1:
        raise source.error(f"baseMVA holds {base.size} numbers. Give it one, such as 100.")
    check_base(base.item(), source)
    return base.item()


def _version(case: Mapping[str, Any], source: Source) -> int:
    """Return the format version that the case states, or else infer it from the widths of its tables."""
    if "version" not in case:
        # A solved version 1 case has 4 or 6 result columns where version 2 has its 2 angle limits.
        widths = _matrix(case, "gen", source).shape[1], _matrix(case, "branch", source).shape[1]
        return 1 if widths[0] < 21 and widths[1] != 13 else 2
    version = str(case["version"]).strip("[]'. ").removesuffix(".0")
    if version not in ("1", "2"):
        raise source.error(f"the case has format version {version[:20]!r}. Save it as version '2'.")
    return int(version)


def bus_rows(bus_id: np.ndarray, wanted: np.ndarray, axis: str, source: Source) -> np.ndarray:
    """Return the bus table's row for each bus number in `wanted`, a column of the table named `axis`."""
    order = np.argsort(bus_id)
    rows = order[np.searchsorted(bus_id, wanted, sorter=order).clip(max=len(order) - 1)]
    for row in first_true(bus_id[rows] != wanted):
        cause = f"row {row + 1} of the {axis} table names bus {wanted[row]:.15g}"
        fix = "Add the bus, or correct the number"
        raise source.error(f"{cause}, which is not in the bus table. {fix}.", axis, row)
    return rows


def _warn_of_ignored(case: Mapping[str, Any], source: Source) -> None:
    """Warn about the tables of data that the case has and the Grid leaves out."""

    def is_table(value: Any) -> bool:
        if isinstance(value, Mapping):
            return any(isinstance(part, np.ndarray) and is_table(part) for part in value.values())
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "iuf" and value.size > 1 and bool(value.any())
        return isinstance(value, list) and any(isinstance(row, list) for row in value)

    tables = {key.partition(".")[0] for key, value in case.items() if is_table(value)}
    if ignored := sorted(tables - _NOT_INPUTS - constraints.USER_FIELDS - set(_CORE_FIELDS.values())):
        source.warn(ignored_tables(ignored))


def ignored_tables(names: Sequence[str]) -> str:
    """Return the warning that these tables were ignored, with how to read those that can be."""
    advice = {
        "dcline": " To model DC lines, load it with dc_lines=True, or pass --dc-lines.",
        "storage": " To schedule storage, use load_storage, or jaxopf schedule --storage.",
    }
    return f"ignored the tables {', '.join(names)[:200]}.{''.join(advice.get(name, '') for name in names)}"
