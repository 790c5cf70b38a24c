"""pandapower's own per-unit model of a net. No other file uses a private name of pandapower's.

Its public converter, `to_ppc`, drops what is out of service and does not say which row an element became.
"""

import importlib
import inspect
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io.pandapower.checks import flag
from jaxopf.io.pandapower.generators import FLEXIBLE

_TESTED = "3.5"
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
_MODEL_OPTIONS = {  # a net's `user_pf_options` overrule these
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo_model": "t",
    "trafo3w_losses": "hv",
}


class Model(NamedTuple):
    """Tables in PYPOWER's columns, and where the net's elements are in them.

    Attributes:
        bus_rows: By the net's bus index, the row of `bus`.
        branch_rows: For each of the net's tables, its first row of `branch` and the one after its last.
        inner_buses: For each table whose elements have a bus inside them, the indices that those were given.
        switches: The indices of the switches that have an impedance, and so are branches.
    """

    bus: np.ndarray
    branch: np.ndarray
    bus_rows: np.ndarray
    branch_rows: dict[str, tuple[int, int]]
    inner_buses: dict[str, np.ndarray]
    switches: np.ndarray


def internal_model(net: Any) -> Model:
    """The model without the controllable injections, which become generators. It changes the net."""
    set_options = _function("auxiliary", "_init_runpp_options")
    options = _RUN_OPTIONS | {key: net.user_pf_options.get(key, was) for key, was in _MODEL_OPTIONS.items()}
    try:
        inspect.signature(set_options).bind(net, **options)
    except TypeError:
        raise _moved("the arguments of auxiliary._init_runpp_options") from None
    set_options(net, **options)
    _function("auxiliary", "_add_auxiliary_elements")(net)
    whole = {name: net[name] for name in FLEXIBLE}
    for name, table in whole.items():
        net[name] = table[flag(table, "in_service") & ~flag(table, "controllable")]
    tables = _function("pd2ppc", "_pd2ppc")(net)[0]
    net.update(whole)
    try:
        rows = net["_pd2ppc_lookups"]
        switches = net.switch.index[net["_impedance_bb_switches"] if "switch" in rows["branch"] else []]
        return Model(tables["bus"], tables["branch"], rows["bus"], rows["branch"], rows["aux"], switches)
    except KeyError as error:
        raise _moved(f"its record {error}") from None


def _function(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"pandapower.{module}"), name)
    except (ImportError, AttributeError):
        raise _moved(f"{module}.{name}") from None


def _moved(what: str) -> InputError:
    return InputError(
        f"pandapower {version('pandapower')} has changed {what}, which jaxopf needs to read a net. "
        f'Upgrade jaxopf, or run pip install "pandapower=={_TESTED}.*".'
    )
