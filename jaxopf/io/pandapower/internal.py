"""Get pandapower's own per-unit model of a net. No other file uses pandapower's private names.

Its public converter, `to_ppc`, will not do: it drops what is out of service, and does not say which row an
element became.
"""

import importlib
import inspect
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.pandapower.checks import flags
from jaxopf.validation.source import CONTROLLABLE_TABLES

_TESTED_VERSION = "3.5"
# The options of `runpp` that are the same for every net.
_RUN_OPTIONS = {
    "algorithm": "nr",
    "init": "auto",
    "max_iteration": "auto",
    "tolerance_mva": 1e-8,
    "trafo_loading": "current",
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "check_connectivity": True,
    "voltage_depend_loads": False,
    "numba": False,
    "lightsim2grid": False,
}
# The options that shape the model. A net's `user_pf_options` overrule them.
_MODEL_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo_model": "t",
    "trafo3w_losses": "hv",
}


class InternalModel(NamedTuple):
    """pandapower's bus and branch tables, in PYPOWER's columns, and where the net's elements are in them.

    Attributes:
        bus_rows: The row of `bus` for each bus index of the net.
        branch_rows: For each of the net's tables, the start and stop of its rows in `branch`.
        inner_buses: For each table whose elements contain a bus (trafo3w, xward), the indices of those buses.
        switches: The indices of the switches that have an impedance, and so are branches.
    """

    bus: np.ndarray
    branch: np.ndarray
    bus_rows: np.ndarray
    branch_rows: dict[str, tuple[int, int]]
    inner_buses: dict[str, np.ndarray]
    switches: np.ndarray


def internal_model(net: Any) -> InternalModel:
    """Return the model of the net without its controllable injections, which become generators instead.

    This changes the net: pandapower adds auxiliary elements to it, such as two gens for each DC line.
    """
    set_options = _private_function("auxiliary", "_init_runpp_options")
    options = _RUN_OPTIONS | {key: net.user_pf_options.get(key, v) for key, v in _MODEL_OPTIONS.items()}
    try:
        inspect.signature(set_options).bind(net, **options)
    except TypeError:
        raise _changed_error("the arguments of auxiliary._init_runpp_options") from None
    set_options(net, **options)
    _private_function("auxiliary", "_add_auxiliary_elements")(net)
    originals = {name: net[name] for name in CONTROLLABLE_TABLES}
    for name, table in originals.items():
        net[name] = table[flags(table, "in_service") & ~flags(table, "controllable")]
    tables = _private_function("pd2ppc", "_pd2ppc")(net)[0]
    net.update(originals)
    try:
        rows = net["_pd2ppc_lookups"]
        switches = net.switch.index[net["_impedance_bb_switches"] if "switch" in rows["branch"] else []]
        bus, branch = tables["bus"], tables["branch"]
        return InternalModel(bus, branch, rows["bus"], rows["branch"], rows["aux"], switches)
    except KeyError as error:
        raise _changed_error(f"its record {error}") from None


def _private_function(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"pandapower.{module}"), name)
    except (ImportError, AttributeError):
        raise _changed_error(f"{module}.{name}") from None


def _changed_error(what: str) -> InputError:
    return InputError(
        f"pandapower {version('pandapower')} has changed {what}, which jaxopf needs to read a net. "
        f'Upgrade jaxopf, or run pip install "pandapower=={_TESTED_VERSION}.*".'
    )
