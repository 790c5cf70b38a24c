"""Build and validate a Grid from per-unit NumPy arrays. Every case reader ends here."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxopf.grid import ARRAYS, GEN_ROWS, ISOLATED, Grid, NoOpfReason, Topology, with_linear_pattern
from jaxopf.validation import checks
from jaxopf.validation.source import Source, first_true

# The value of each array of a Grid that a reader leaves out.
DEFAULTS = (
    dict.fromkeys(ARRAYS, 0.0)
    | dict.fromkeys(("vm", "vg", "tap", "gen_on", "branch_on"), 1.0)
    | dict.fromkeys(("pmax", "qmax", "rate", "angmax", "curve_max", "linear_max"), np.inf)
    | dict.fromkeys(("qmin", "angmin", "linear_min"), -np.inf)
    | {"vmin": 0.9, "vmax": 1.1}
)
# The shape of one row of these arrays when they are left out. When one is given, its own size replaces the 0:
# the number of polynomial terms, of cost lines or of ZIP shares.
_SHAPES = {"cost_p": (0,), "cost_q": (0,), "lines_p": (0, 2), "lines_q": (0, 2), "zip_p": (0,), "zip_q": (0,)}


@np.errstate(all="ignore")
def build_grid(
    *,
    bus_type: ArrayLike,
    from_bus: ArrayLike,
    to_bus: ArrayLike,
    gen_bus: ArrayLike,
    name: str = "",
    base_mva: float = 100.0,
    bus_id: ArrayLike | None = None,
    area: ArrayLike = 1,
    zone: ArrayLike = 1,
    base_kv: ArrayLike = 0.0,
    flow_limit: Literal["power", "current"] = "power",
    no_opf_reasons: Sequence[NoOpfReason] = (),
    origin: Mapping[str, np.ndarray] | None = None,
    one_reference: bool = False,
    gen_role: ArrayLike = (),
    source: Source | None = None,
    **arrays: Any,
) -> Grid:
    """Return a validated Grid, from arguments in the names and units of `Topology` and `Grid`.

    `from_bus`, `to_bus`, `gen_bus` and the lists of generators hold row numbers from 0. `bus_id` counts from
    1 unless it is given. A scalar fills its array, and an array that is left out takes its value in
    `DEFAULTS`. One cost may be given for all generators. Messages name the file, line and element through
    `source`.

    `no_opf_reasons` are the reader's reasons why the case allows no OPF. Crossed limits add one more, and the
    messages of all become the lines of `Topology.no_opf`.

    Raises:
        InputError: If no power flow is defined. A fault that rules out only an OPF does not raise.
    """
    source = source or Source(name or "grid")
    checks.check_base(base_mva, source)
    size = np.size(bus_type)
    types = _broadcast("bus_type", bus_type, (size,), source)
    ids = _broadcast("bus_id", np.arange(1, size + 1) if bus_id is None else bus_id, (size,), source)
    checks.check_buses(ids, types, source)
    rows = {"bus": size, "gen": np.size(gen_bus), "branch": np.size(from_bus)}
    listed = {key: arrays.pop(key, ()) for key in GEN_ROWS}
    rows |= {axis: np.size(listed[key]) for key, axis in GEN_ROWS.items()}
    gens: dict[str, Any] = {
        key: _row_numbers(key, listed[key], rows[axis], rows["gen"], source) for key, axis in GEN_ROWS.items()
    }
    topology = Topology(
        base_mva=base_mva,
        bus_id=ids,
        bus_type=types,
        from_bus=_row_numbers("from_bus", from_bus, rows["branch"], size, source),
        to_bus=_row_numbers("to_bus", to_bus, rows["branch"], size, source),
        gen_bus=_row_numbers("gen_bus", gen_bus, rows["gen"], size, source),
        area=_bus_labels("area", area, size, source),
        zone=_bus_labels("zone", zone, size, source),
        base_kv=_bus_labels("base_kv", base_kv, size, source),
        flow_limit=flow_limit,
        origin=dict(origin or {}),
        n_linear=len(arrays.get("linear", ())),
        one_reference=one_reference,
        gen_role=np.asarray(gen_role),
        **gens,
    )
    full = _with_defaults(arrays, topology.sizes, source)
    checks.check_values(topology, full, source)
    unloaded = checks.unloaded_islands(topology, full, source)
    for row in first_true(unloaded):
        count = f" and {unloaded.sum() - 1} more" if unloaded.sum() > 1 else ""
        source.warn(f"took bus {ids[row]:.0f}{count} out of service: no load, and no path to a generator.")
    topology = dataclasses.replace(topology, bus_type=np.where(unloaded, ISOLATED, types))
    reasons = tuple(no_opf_reasons)
    if crossed := checks.crossed_limits(topology, full, source):
        reasons += (NoOpfReason(crossed, "limits"),)
    no_opf = "\n".join(reason.message for reason in reasons)
    topology = dataclasses.replace(topology, no_opf=no_opf, no_opf_reasons=reasons)
    on_device = jax.device_put(_sanitize(topology, full))
    return with_linear_pattern(Grid(topology=topology, name=name, **on_device))


def _broadcast(name: str, value: Any, shape: tuple[int, ...], source: Source) -> np.ndarray:
    """Return the value as a new float array of this shape, or raise an error that names it."""
    try:
        return np.array(np.broadcast_to(np.asarray(value, float), shape))
    except (TypeError, ValueError):
        raise source.error(f"{name} does not fit. Give it as numbers of shape {shape}.") from None


def _row_numbers(name: str, value: ArrayLike, count: int, size: int, source: Source) -> np.ndarray:
    """Return `count` row numbers, after checking that each points into a table of `size` rows."""
    rows = _broadcast(name, value, (count,), source)
    for at in first_true(~checks.is_whole_number(rows) | (rows >= size)):
        kind = name.rpartition("_")[2]
        raise source.error(f"{name}[{at}] is {rows[at]:g}. Use a {kind}'s row number, from 0 to {size - 1}.")
    return rows


def _bus_labels(name: str, value: ArrayLike, size: int, source: Source) -> np.ndarray:
    """Return each bus's area, zone or base voltage. No equation reads these, so an invalid one becomes 0."""
    label = _broadcast(name, value, (size,), source)
    return np.where(np.abs(label) < 2**53, label, 0)


def _with_defaults(given: Mapping[str, Any], rows: Mapping[str, int], source: Source) -> checks.Arrays:
    """Return every array of a Grid as a new float array of its full shape, with defaults where not given."""
    if unknown := sorted(given.keys() - ARRAYS.keys()):
        raise source.error(f"a Grid has no array {unknown[0]!r}. Use one of: {', '.join(ARRAYS)}.")
    full = {}
    for name, (axis, _) in ARRAYS.items():
        value, trailing = given.get(name, DEFAULTS[name]), _SHAPES.get(name, ())
        if trailing and name in given:
            width = np.shape(value)[-len(trailing) :][:1] or (1,)
            trailing = (*width, *trailing[1:])
        if name == "linear":
            trailing = (2 * (rows["bus"] + rows["gen"]),)
        full[name] = _broadcast(name, value, (rows[axis], *trailing), source)
    # The active cost always has at least its constant, linear and quadratic terms.
    full["cost_p"] = np.pad(full["cost_p"], ((0, 0), (0, max(0, 3 - full["cost_p"].shape[1]))))
    return full


def _sanitize(topology: Topology, arrays: checks.Arrays) -> dict[str, np.ndarray]:
    """Return the arrays with harmless values in place of invalid ones, and with statuses of exactly 0 or 1.

    Rows that are out of service were not checked, and multiplying by a status of 0 does not cancel a NaN. A
    tap ratio or a voltage that is not positive becomes 1.
    """
    clean = {name: np.where(checks.invalid_entries(name, v), DEFAULTS[name], v) for name, v in arrays.items()}
    short = checks.has_zero_impedance(clean)
    for name, value in (("r", 0), ("x", 1), ("r_asym", 0), ("x_asym", 0)):
        clean[name][short] = value
    for name in ("tap", "vm", "vg"):
        clean[name][clean[name] <= 0] = 1
    on = checks.in_service(topology, arrays)
    return clean | {"gen_on": on["gen"].astype(float), "branch_on": on["branch"].astype(float)}
