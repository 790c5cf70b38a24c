"""Read a net's columns safely, and refuse a broken or unsupported net before pandapower converts it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxopf.errors import InputError, InputWarning
from jaxopf.validation.checks import check_base
from jaxopf.validation.source import Source

# pandapower allocates an array as long as the largest index.
MAX_INDEX = 50_000_000
_UNMODELLED = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")
_IGNORED_OPTIONS = ("distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims")
# For each table, the columns that refer to a bus.
_BUS_COLUMNS = (
    dict.fromkeys(("ext_grid", "gen", "sgen", "load", "storage", "motor", "shunt", "ward", "xward"), ("bus",))
    | dict.fromkeys(("asymmetric_load", "asymmetric_sgen", "switch"), ("bus",))
    | dict.fromkeys(("line", "impedance", "dcline"), ("from_bus", "to_bus"))
    | {"trafo": ("hv_bus", "lv_bus"), "trafo3w": ("hv_bus", "mv_bus", "lv_bus"), "bus": ()}
)
# The table that a switch's `element` refers to, by its `et`.
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


@contextmanager
def translating_errors(source: Source) -> Iterator[None]:
    """Turn an exception from pandapower or pandas into an InputError, and let only InputWarnings through."""
    try:
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise source.error(
            f"the net cannot be converted ({cause}). Check it with pandapower.runpp."
        ) from error
    for warning in caught:
        if warning.category is InputWarning:
            warnings.warn(warning.message, stacklevel=3)


def flags(table: Any, column: str, default: bool = False) -> np.ndarray:
    """Return a column as booleans, with `default` where the column or an entry is missing."""
    return numbers(table, column, default) != 0


def numbers(table: Any, column: str, default: float) -> np.ndarray:
    """Return a column as floats, with `default` where the column or an entry is missing."""
    if column not in table:
        return np.full(len(table), default, float)
    return table[column].astype("Float64").to_numpy(float, na_value=default)


def check_net(net: Any, source: Source) -> None:
    """Raise for the first element that is not modelled or refers to a missing one. Warn of what is ignored.

    This changes the net: it empties the tables of the unmodelled elements, which are all out of service.
    """
    check_base(float(net.sn_mva), source)
    _check_references(net, source)
    for name in _UNMODELLED:
        for index in net[name].index[flags(net[name], "in_service")]:
            raise source.error(
                f"{name} {index} is not modelled. Take it out of service, or use a gen instead."
            )
        net[name] = net[name].iloc[:0]
    net.bus_dc = net.bus_dc.iloc[:0]
    slack_gens = flags(net.gen, "slack") & flags(net.gen, "in_service")
    if not (flags(net.ext_grid, "in_service").any() or slack_gens.any()):
        raise source.error("the net has no slack in service. Add an ext_grid, or a gen with slack=True.")
    for index in net.xward.index[flags(net.xward, "slack_weight") & flags(net.xward, "in_service")][:1]:
        source.warn(f"ignored the slack_weight of xward {index}: it takes no part in a distributed slack.")
    if flags(net.controller, "in_service").any():
        source.warn("ignored the controller table, as runpp does by default. Taps and set-points stay fixed.")
    if ignored := [name for name in _IGNORED_OPTIONS if net.user_pf_options.get(name)]:
        source.warn(f"ignored in user_pf_options: {', '.join(ignored)}.")


def _check_references(net: Any, source: Source) -> None:
    """Check every table's index and references, since pandapower's compiled loops follow them unchecked."""
    for name, columns in _BUS_COLUMNS.items():
        index = net[name].index
        whole = index.dtype.kind in "iu" and index.is_unique
        if len(index) and not (whole and index.min() >= 0 and index.max() <= MAX_INDEX):
            cause = f"the {name} table needs distinct whole indices from 0 to {MAX_INDEX:,}"
            raise source.error(
                f"{cause}. Renumber it with pandapower.toolbox.create_continuous_elements_index."
            )
        for column in columns:
            _check_targets(net, name, net[name][column], "bus", source)
    for code, target in _SWITCHED.items():
        _check_targets(net, "switch", net.switch.element[net.switch.et == code], target, source)


def _check_targets(net: Any, name: str, column: Any, target: str, source: Source) -> None:
    for index, value in column[~column.isin(net[target].index)].items():
        raise source.error(
            f"{name} {index} refers to {target} {value!r}, which does not exist. Correct or drop it."
        )
