"""Checks that every grid must pass, whichever reader made it. They run on the host, on NumPy arrays."""

from collections.abc import Mapping

import numpy as np

from jaxopf.grid import ARRAYS, GEN_ROWS, ISOLATED, PQ, PV, REFERENCE, Topology, islands
from jaxopf.validation.source import Source, first_true

Arrays = Mapping[str, np.ndarray]
# The pairs of lower and upper limits among a Grid's arrays.
RANGES = (
    ("vmin", "vmax"),
    ("pmin", "pmax"),
    ("qmin", "qmax"),
    ("angmin", "angmax"),
    ("linear_min", "linear_max"),
)
LIMITS = {"rate", "curve_max", *(name for pair in RANGES for name in pair)}
# An impedance below this, in p.u., counts as zero, because its admittance would overflow.
_MIN_IMPEDANCE = 1e-18


def is_whole_number(values: np.ndarray) -> np.ndarray:
    """Return True for each whole, non-negative number that is small enough for a float to hold exactly."""
    return (values >= 0) & (values < 2**53) & (values == np.floor(values))


def check_base(base_mva: float, source: Source) -> None:
    """Raise unless the base power is a positive number that is safe to divide by."""
    if not 1e-9 < base_mva < 1e9:
        raise source.error(f"the base power is {base_mva:g} MVA. Make it a positive number, such as 100.")


def check_buses(bus_id: np.ndarray, bus_type: np.ndarray, source: Source) -> None:
    """Raise unless there are buses, each with a distinct whole number and a known type."""
    if not len(bus_id):
        raise source.error("there are no buses. Fill in the bus table.")
    for row in first_true(~is_whole_number(bus_id)):
        raise source.error(f"a bus has the number {bus_id[row]:g}. Use a whole number from 0.", "bus", row)
    repeated = np.ones(len(bus_id), bool)
    repeated[np.unique(bus_id, return_index=True)[1]] = False
    for row in first_true(repeated):
        cause = f"bus {bus_id[row]:.0f} is listed twice"
        raise source.error(f"{cause}. Give each bus its own number.", "bus", row)
    for row in first_true(~np.isin(bus_type, (PQ, PV, REFERENCE, ISOLATED))):
        cause = f"bus {bus_id[row]:.0f} has type {bus_type[row]:g}"
        raise source.error(f"{cause}. Use 1 (PQ), 2 (PV), 3 (reference) or 4 (out of service).", "bus", row)


def in_service(topology: Topology, arrays: Arrays) -> dict[str, np.ndarray]:
    """Return, for each axis of a Grid, a mask of the rows that are in service.

    An element is in service if it is switched on and none of its buses is out of service. The two ends of a
    DC line are in service only together.
    """
    bus_on = topology.bus_on
    gen = (arrays["gen_on"] != 0) & bus_on[topology.gen_bus]
    gen &= gen[topology.dc_partner]
    return {axis: gen[getattr(topology, name)] for name, axis in GEN_ROWS.items()} | {
        "bus": bus_on,
        "gen": gen,
        "linear": np.ones(topology.n_linear, bool),
        "branch": (arrays["branch_on"] != 0) & bus_on[topology.from_bus] & bus_on[topology.to_bus],
    }


def invalid_entries(name: str, values: np.ndarray) -> np.ndarray:
    """Return True for each entry of the named array that is NaN, or is infinite without being a limit."""
    return np.isnan(values) if name in LIMITS else ~np.isfinite(values)


def has_zero_impedance(arrays: Arrays) -> np.ndarray:
    """Return True for each branch whose series impedance is practically zero, seen from either end."""
    r, x = arrays["r"], arrays["x"]
    return np.minimum(np.hypot(r, x), np.hypot(r + arrays["r_asym"], x + arrays["x_asym"])) < _MIN_IMPEDANCE


def check_values(topology: Topology, arrays: Arrays, source: Source) -> None:
    """Raise for the first element in service whose values leave the power-flow equations undefined."""
    on = in_service(topology, arrays)

    def refuse(axis: str, mask: np.ndarray, fault: str) -> None:
        for row in first_true(mask & on[axis]):
            raise source.error(f"{source.element(topology, axis, row)} {fault}", axis, row)

    for name, (axis, rank) in ARRAYS.items():
        bad = invalid_entries(name, arrays[name]).any(axis=tuple(range(1, rank)))
        refuse(axis, np.asarray(bad), f"has a missing or infinite value for {name}. Give it a number.")
    shorted = has_zero_impedance(arrays)
    refuse("branch", shorted, "has zero impedance. Give it a small reactance, or merge its buses.")
    refuse("branch", arrays["tap"] < 0, "has a negative tap ratio. Use a phase shift of 180 degrees.")
    holds_voltage = topology.bus_type[topology.gen_bus] != PQ
    refuse("gen", holds_voltage & (arrays["vg"] <= 0), "has a voltage set-point of 0 or less. Try 1 p.u.")


def unloaded_islands(topology: Topology, arrays: Arrays, source: Source) -> np.ndarray:
    """Return a mask of the buses in islands that have neither load nor generators.

    Nothing fixes the voltages of such an island, so the caller takes it out of service. A lone bus with no
    branch in service is harmless, and is left out of the mask.

    Raises:
        InputError: If an island has load or generators but no generator that can be its slack, or if no
            generator is in service at all.
    """
    on, size = in_service(topology, arrays), len(topology.bus_id)
    ends = topology.from_bus[on["branch"]], topology.to_bus[on["branch"]]
    island = islands(size, *ends)
    has_gen = np.isin(np.arange(size), topology.gen_bus[on["gen"]])
    no_slack = on["bus"] & ~np.isin(island, island[has_gen & (topology.bus_type != PQ)])
    for row in first_true(no_slack & has_gen):
        cause = "is in an island whose generators are all on PQ buses, so none can take the slack"
        raise source.error(f"bus {topology.bus_id[row]} {cause}. Give it type 3.", "bus", row)
    for row in first_true(no_slack & ((arrays["pd"] != 0) | (arrays["qd"] != 0))):
        cause = "has load, but no branch in service leads from it to a generator in service"
        raise source.error(f"bus {topology.bus_id[row]} {cause}. Connect it, or give it type 4.", "bus", row)
    if not has_gen.any():
        raise source.error("no generator is in service. Add one on a bus of type 3.")
    return no_slack & np.isin(np.arange(size), ends)


def crossed_limits(topology: Topology, arrays: Arrays, source: Source) -> str:
    """Return a message about the first limits that no value can satisfy, or "" if there are none."""
    on = in_service(topology, arrays)
    for low, high in RANGES:
        axis = ARRAYS[low][0]
        empty = (arrays[low] > arrays[high]) | (arrays[low] == np.inf) | (arrays[high] == -np.inf)
        for row in first_true(empty & on[axis]):
            element = source.element(topology, axis, row)
            return f"No value lies between {low} and {high} of {element}. Correct them."
    for row in first_true((arrays["rate"] < 0) & on["branch"]):
        return f"The flow limit of {source.element(topology, 'branch', row)} is negative. Correct it."
    return ""
