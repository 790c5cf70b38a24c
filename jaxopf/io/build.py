"""Make a Grid from per-unit NumPy arrays. Every reader comes through here."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxopf.grid import ARRAYS, GEN_ROWS, ISOLATED, Grid, Topology, with_linear_pattern
from jaxopf.io import check
from jaxopf.io.place import Place, marked

DEFAULTS = (
    dict.fromkeys(ARRAYS, 0.0)
    | dict.fromkeys(("vm", "vg", "tap", "gen_on", "branch_on"), 1.0)
    | dict.fromkeys(("pmax", "qmax", "rate", "angmax", "curve_max", "linear_max"), np.inf)
    | dict.fromkeys(("qmin", "angmin", "linear_min"), -np.inf)
    | {"vmin": 0.9, "vmax": 1.1}
)
# The further axes of an array that is left out. One that is given sets the first of them.
_TAILS = {"cost_p": (0,), "cost_q": (0,), "lines_p": (0, 2), "lines_q": (0, 2), "zip_p": (0,), "zip_q": (0,)}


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
    no_opf: str = "",
    origin: Mapping[str, np.ndarray] | None = None,
    one_reference: bool = False,
    gen_role: ArrayLike = (),
    place: Place | None = None,
    **arrays: Any,
) -> Grid:
    """Validate a grid given in the names and units of `Topology` and `Grid`.

    `from_bus`, `to_bus`, `gen_bus` and the lists of generators are rows from 0.
    `bus_id` counts from 1 unless given.
    A scalar fills its array, and an array that is left out takes its entry in `DEFAULTS`. A cost may be given
    once for all generators. `place` words the messages, and `no_opf` is the reader's, as in `Topology`.

    Raises:
        InputError: If no power flow is defined. What rules out only an OPF goes into `Topology.no_opf`.
    """
    place = place or Place(name or "grid")
    check.check_base(base_mva, place)
    size = np.size(bus_type)
    types = _conform("bus_type", bus_type, (size,), place)
    ids = _conform("bus_id", np.arange(1, size + 1) if bus_id is None else bus_id, (size,), place)
    check.check_buses(ids, types, place)
    rows = {"bus": size, "gen": np.size(gen_bus), "branch": np.size(from_bus)}
    listed = {key: arrays.pop(key, ()) for key in GEN_ROWS}
    rows |= {axis: np.size(listed[key]) for key, axis in GEN_ROWS.items()}
    gens: dict[str, Any] = {
        key: _row_numbers(key, listed[key], rows[axis], rows["gen"], place) for key, axis in GEN_ROWS.items()
    }
    topology = Topology(
        base_mva=base_mva,
        bus_id=ids,
        bus_type=types,
        from_bus=_row_numbers("from_bus", from_bus, rows["branch"], size, place),
        to_bus=_row_numbers("to_bus", to_bus, rows["branch"], size, place),
        gen_bus=_row_numbers("gen_bus", gen_bus, rows["gen"], size, place),
        area=_label("area", area, size, place),
        zone=_label("zone", zone, size, place),
        base_kv=_label("base_kv", base_kv, size, place),
        flow_limit=flow_limit,
        origin=dict(origin or {}),
        n_linear=len(arrays.get("linear", ())),
        one_reference=one_reference,
        gen_role=np.asarray(gen_role),
        **gens,
    )
    full = _complete(arrays, topology.sizes, place)
    check.check_values(topology, full, place)
    idle = check.idle_buses(topology, full, place)
    for row in marked(idle):
        count = f" and {idle.sum() - 1} more" if idle.sum() > 1 else ""
        place.warn(
            f"took bus {topology.bus_id[row]}{count} out of service: no load, and no path to a generator."
        )
    topology = dataclasses.replace(topology, bus_type=np.where(idle, ISOLATED, types))
    reasons = [*no_opf.splitlines(), check.crossed_limits(topology, full, place)]
    topology = dataclasses.replace(topology, no_opf="\n".join(filter(None, reasons)))
    return with_linear_pattern(Grid(topology=topology, name=name, **jax.device_put(_settle(topology, full))))


def _conform(name: str, value: Any, shape: tuple[int, ...], place: Place) -> np.ndarray:
    try:
        return np.array(np.broadcast_to(np.asarray(value, float), shape))
    except (TypeError, ValueError):
        raise place.error(f"{name} does not fit. Give it as numbers of shape {shape}.") from None


def _row_numbers(name: str, value: ArrayLike, count: int, size: int, place: Place) -> np.ndarray:
    rows = _conform(name, value, (count,), place)
    for at in marked(~check.is_label(rows) | (rows >= size)):
        kind = name.rpartition("_")[2]
        raise place.error(f"{name}[{at}] is {rows[at]:g}. Use a {kind}'s row number, from 0 to {size - 1}.")
    return rows


def _label(name: str, value: ArrayLike, size: int, place: Place) -> np.ndarray:
    """No equation reads these, so a missing one is just 0."""
    label = _conform(name, value, (size,), place)
    return np.where(np.abs(label) < 2**53, label, 0)


def _complete(given: Mapping[str, Any], rows: Mapping[str, int], place: Place) -> dict[str, np.ndarray]:
    """Every array of a Grid, as a float array of its own at its full shape."""
    if unknown := sorted(given.keys() - ARRAYS.keys()):
        raise place.error(f"a Grid has no array {unknown[0]!r}. Use one of: {', '.join(ARRAYS)}.")
    full = {}
    for name, (axis, _) in ARRAYS.items():
        value, tail = given.get(name, DEFAULTS[name]), _TAILS.get(name, ())
        if tail and name in given:
            width = np.shape(value)[-len(tail) :][:1] or (1,)
            tail = (*width, *tail[1:])
        if name == "linear":
            tail = (2 * (rows["bus"] + rows["gen"]),)
        full[name] = _conform(name, value, (rows[axis], *tail), place)
    full["cost_p"] = np.pad(full["cost_p"], ((0, 0), (0, max(0, 3 - full["cost_p"].shape[1]))))
    return full


def _settle(topology: Topology, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Fill the gaps of rows that are out of service, since a mask of 0 does not cancel a NaN."""
    done = {name: np.where(check.unusable(name, v), DEFAULTS[name], v) for name, v in arrays.items()}
    short = check.shorted(done)
    for name, value in (("r", 0), ("x", 1), ("r_asym", 0), ("x_asym", 0)):
        done[name][short] = value
    for name in ("tap", "vm", "vg"):
        done[name][done[name] <= 0] = 1
    live = check.in_service(topology, arrays)
    return done | {"gen_on": live["gen"].astype(float), "branch_on": live["branch"].astype(float)}
