"""Read a case's storage units as a `Storage` term: from PowerModels' table, or from a pandapower net's."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.io.matpower.columns import STORAGE
from jaxopf.io.matpower.read_tables import bus_rows, required_columns
from jaxopf.io.pandapower.checks import flags, numbers, translating_errors
from jaxopf.io.powerio.powermodels import storage_columns
from jaxopf.solve.opf.model.terms.checks import checked_terms
from jaxopf.terms import Storage
from jaxopf.validation.source import Source, bus_rows_by_id, first_true

# The parameters of a Storage that are powers or energies, and so depend on the base.
_POWERS = [
    "power",
    "charge_power",
    "energy",
    "initial",
    "minimum",
    "final",
    "qmin",
    "qmax",
    "rating",
    "p_loss",
    "q_loss",
]
# These each enlarge the problem, and are left out if all units have these values.
_WITHOUT_EFFECT = {"r": 0, "x": 0, "q_loss": 0, "rating": np.inf}
# SimBench adds these columns to a net. They may hold shares in spite of their names, so they are not read.
_NET_EXTRAS = "efficiency_percent", "self-discharge_percent_per_day"


class Units(NamedTuple):
    """The storage units in service, as their source has them.

    Attributes:
        bus: The source's number of each unit's bus.
        parameters: Those of a Storage.
        per_unit: Whether the powers and energies are in p.u. Otherwise they are in MW and MWh.
    """

    bus: np.ndarray
    parameters: dict[str, np.ndarray]
    per_unit: bool = False


def split_tables(case: Mapping[str, Any], source: Source) -> tuple[dict[str, Any], Units]:
    """Return a MATPOWER case without its `storage` table, and that table's units."""
    columns = required_columns({"storage": (), **case}, "storage", STORAGE, source)
    return _split(case, columns, False, source)


def split_powermodels(document: Mapping[str, Any], source: Source) -> tuple[dict[str, Any], Units]:
    """Return PowerModels' data without its `storage` table, and that table's units."""
    return _split(document, storage_columns(document, source), document.get("per_unit") is True, source)


def _split(
    case: Mapping[str, Any], columns: Mapping[str, np.ndarray], per_unit: bool, source: Source
) -> tuple[dict[str, Any], Units]:
    """Convert PowerModels' columns. Its reactive power is that consumed, and it has no rule for the end."""
    for row in first_true(~np.isin(columns["status"], (0, 1))):
        raise source.error(f"the status of storage unit {row + 1} must be 0 or 1.", "storage", row)
    if np.any(np.asarray(case.get("time_elapsed", 1)) != 1):
        source.warn("ignored time_elapsed. Give the length of the periods as `hours`.")
    unit = {name: column[columns["status"] == 1] for name, column in columns.items()}
    names = {"power": "discharge_rating", "charge_power": "charge_rating", "rating": "thermal_rating"}
    names |= {"energy": "energy_rating", "initial": "energy", "efficiency": "discharge_efficiency"}
    names |= {name: name for name in ("charge_efficiency", "r", "x", "p_loss", "q_loss")}
    parameters = {ours: unit[theirs] for ours, theirs in names.items()}
    parameters |= {"qmin": -unit["qmax"], "qmax": -unit["qmin"], "final": np.zeros_like(unit["energy"])}
    rest = {key: value for key, value in case.items() if key != "storage"}
    return rest, Units(unit["storage_bus"], parameters, per_unit)


def split_net(net: Any, source: Source) -> tuple[Any, Units]:
    """Return a copy of a pandapower net whose storage units draw nothing, and those that were in service."""
    with translating_errors(source):
        rest, table = copy.deepcopy(net), net.storage[flags(net.storage, "in_service")]
        rest.storage = rest.storage.assign(in_service=False, controllable=False)
        rating, minimum = numbers(table, "sn_mva", np.nan), numbers(table, "min_e_mwh", 0)
        energy, charged = numbers(table, "max_e_mwh", np.nan), numbers(table, "soc_percent", np.nan) / 100
        # A net counts charging as positive.
        charge, discharge = numbers(table, "max_p_mw", np.nan), -numbers(table, "min_p_mw", np.nan)
        charge, discharge = (np.where(np.isnan(power), rating, power) for power in (charge, discharge))
        for unusable, fix in (
            (np.isnan(energy), "has no max_e_mwh. Give it one"),
            (
                np.isnan(charge + discharge),
                "has no limit on its power. Give it min_p_mw and max_p_mw, or sn_mva",
            ),
            ((charge < 0) | (discharge < 0), "cannot stand idle. Give it min_p_mw <= 0 <= max_p_mw"),
            ((charged < 0) | (charged > 1), "has a soc_percent outside 0 to 100. Correct it"),
        ):
            for row in first_true(unusable):
                raise source.error(f"storage {table.index[row]} {fix}.")
        for row in first_true(np.isnan(charged)):
            source.warn(f"storage {table.index[row]} has no soc_percent, so it starts at its min_e_mwh.")
        ignored = [name for name in _NET_EXTRAS if name in table]
        ignored += ["costs"] * any((costs.et == "storage").any() for costs in (net.poly_cost, net.pwl_cost))
        if ignored:
            source.warn(
                f"ignored the storage units' {', '.join(ignored)}. Set them with storage.replace(...)."
            )
        parameters = {"power": discharge, "charge_power": charge, "energy": energy, "minimum": minimum}
        parameters["initial"] = np.where(np.isnan(charged), minimum, charged * energy)
        parameters |= {"qmin": -numbers(table, "max_q_mvar", 0), "qmax": -numbers(table, "min_q_mvar", 0)}
        parameters["rating"] = np.where(np.isnan(rating), np.inf, rating)
        return rest, Units(table.bus.to_numpy(), parameters)


def storage_term(units: Units, grid: Grid, source: Source) -> Storage:
    """Return the checked term of a source's units, on the grid that was read from the rest of it."""
    if not len(units.bus):
        raise source.error(
            "it has no storage unit in service. Add one with --battery, or with terms.Storage."
        )
    ids, rows = np.array(list(bus_rows_by_id(grid.topology).items())).T
    base = 1 if units.per_unit else grid.base_mva
    parameters = {
        name: values / base if name in _POWERS else values
        for name, values in units.parameters.items()
        if np.any(values != _WITHOUT_EFFECT.get(name, np.nan))
    }
    storage = Storage(**parameters, at=rows[bus_rows(ids, units.bus, "storage", source)])
    try:
        checked_terms(storage)
    except InputError as error:
        cause = str(error).partition(": ")[2]
        raise source.error(f"its storage table makes no valid Storage: {cause} Correct the table.") from None
    return storage
