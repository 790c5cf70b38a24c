"""Read a pandapower JSON file as plain data.

`pandapower.from_json` imports the modules and builds the objects that a file names, which can run arbitrary
code. Here only tables, scalars and the points of characteristics are read, and no name from the file is ever
looked up. A characteristic is a curve, such as a transformer's impedance against its tap position.
"""

import copy
import json
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxopf.errors import brief
from jaxopf.io.pandapower.checks import translating_errors
from jaxopf.validation.source import Source

# Tables that an empty net lacks.
_OPTIONAL = {"trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table"}
# The cost tables of pandapower 1.
_OLD_COSTS = {"polynomial_cost", "piecewise_linear_cost"}
# Tables of curves, by their name in a file and in the net.
_CURVES = {
    "characteristic": "characteristic",
    "q_capability_characteristic": "q_capability_characteristic",
    "q_capability_curve_characteristic": "q_capability_characteristic",
}
# Tables that are not read as plain data.
_SKIPPED = {"group", "measurement", *_CURVES}
# Only these of the dtypes that a file names are applied.
_DTYPE = re.compile(r"bool|boolean|(u?int|U?Int)(8|16|32|64)|[fF]loat(32|64)")


def read_net(document: Any, source: Source) -> Any:
    """Return a net in the installed pandapower's format, without results, drawings or controller objects."""
    with translating_errors(source):
        fields = _fields(document, source)

        import pandapower
        import pandas

        net = copy.deepcopy(_empty_net())
        tables = {name for name in net if isinstance(net[name], pandas.DataFrame)} | _OPTIONAL | _OLD_COSTS
        for name in (tables - _SKIPPED) & fields.keys():
            if fields[name] and not name.startswith(("res_", "_")):
                net[name] = _table(fields[name])
        for name, kind in (("sn_mva", float), ("sn_kva", float), ("f_hz", float), ("version", str)):
            if name in fields:
                net[name] = kind(_unwrap(fields[name]))
        net.format_version = str(_unwrap(fields.get("format_version", net.version)))
        net.user_pf_options = {key: _unwrap(v) for key, v in fields.get("user_pf_options", {}).items()}
        # Converting an old format would look inside the controller objects, which were never built.
        controllers, net.controller = net.controller, net.controller.iloc[:0]
        _keep_convertible_costs(net, source)
        pandapower.convert_format(net)
        net.controller = controllers
        for name in _CURVES.keys() & fields.keys():
            net[_CURVES[name]] = _with_curves(_table(fields[name]), name, source)
    return net


def _keep_convertible_costs(net: Any, source: Source) -> None:
    """Drop, with a warning, the costs of a version 1 file that pandapower would refuse or misread.

    It converts only linear and quadratic costs of active power correctly.
    """
    left_out = ["piecewise_linear_cost"] if len(net.pop("piecewise_linear_cost", ())) else []
    if len(costs := net.get("polynomial_cost", ())):
        terms = [np.ravel(_unwrap(entry)) for entry in costs.c]
        kept = (costs.type == "p") & np.isin([len(row) for row in terms], (2, 3))
        net["polynomial_cost"] = costs.assign(c=[[row] for row in terms])[kept]
        left_out += [f"polynomial_cost {index}" for index in costs.index[~kept]]
        source.warn(
            "polynomial_cost keeps its signs, as in from_json, although pandapower 1 counted generation as "
            "negative. Check grid.cost_p before an OPF."
        )
    if left_out:
        source.warn(
            f"ignored {', '.join(left_out[:10])}, which pandapower cannot convert. Set costs for an OPF."
        )


def _with_curves(table: Any, name: str, source: Source) -> Any:
    """Replace each stored object in a table of characteristics with a `StoredCurve`."""
    for column in table:
        table[column] = [
            StoredCurve(cell, f"{name} {index}", source) if isinstance(cell, dict) else cell
            for index, cell in table[column].items()
        ]
    return table


@cache
def _empty_net() -> Any:
    """Return a cached empty net to copy, since making one takes longer than reading a small file."""
    import pandapower

    return pandapower.create_empty_network(add_stdtypes=False)


def _fields(document: Any, source: Source) -> dict[str, Any]:
    """Return the net's tables and scalars by name. Raise if the document is not a pandapower net."""
    fields = _unwrap(document)
    fields = json.loads(fields) if isinstance(fields, str) else fields
    bus = fields.get("bus") if isinstance(fields, dict) else None
    if not (isinstance(bus, dict) and (bus.get("_class") == "DataFrame" or "vn_kv" in bus)):
        raise source.error("this JSON is not a pandapower net or PowerModels data. Pass one of those.")
    # Some releases of version 1 keep the scalars in a table.
    return fields | fields.get("parameters", {}).get("parameter", {})


def _table(entry: dict[str, Any]) -> Any:
    """Build a DataFrame from any of the forms in which pandapower has stored one."""
    import pandas

    if "_object" not in entry:
        # Up to version 1.5, a table is its columns and nothing more.
        entry = {"_object": entry, "orient": "columns"}
    content = entry["_object"]
    content = json.loads(content) if isinstance(content, str) else content
    if entry.get("orient") == "columns":
        table = pandas.DataFrame(content)
    else:
        table = pandas.DataFrame(content["data"], content["index"], content["columns"])
    if not entry.get("is_multiindex"):
        table.index = table.index.astype("int64")
    kinds = entry.get("dtype", {})
    return table.astype({name: kinds[name] for name in table if _DTYPE.fullmatch(kinds.get(name, ""))})


def _unwrap(value: Any) -> Any:
    """Return the plain data inside pandapower's {"_module", "_class", "_object"} wrapper, if there is one."""
    return value["_object"] if isinstance(value, dict) and "_object" in value else value


@dataclass(frozen=True)
class StoredCurve:
    """A callable stand-in for one of pandapower's three kinds of characteristic, built from numbers only.

    It is decoded only when called, so a curve of another kind does no harm if only a controller uses it.
    """

    entry: dict[str, Any]
    name: str
    source: Source

    def __call__(self, x: ArrayLike) -> np.ndarray:
        from pandapower import pandapowerNet
        from pandapower.control.util import characteristic as curves

        kind, empty_net = self.entry.get("_class"), pandapowerNet({})
        if kind not in ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic"):
            raise self.source.error(
                f"{self.name} is a {brief(kind)}, and no code that a file names is run. "
                "Load the net with pandapower.from_json, and pass that."
            )
        fields = self._fields()
        if kind == "Characteristic":
            return curves.Characteristic(empty_net, fields["x_vals"], fields["y_vals"])(x)
        # Early versions keep the interpolator's options beside the points.
        options = fields.get("kwargs", {key: fields[key] for key in ("kind", "fill_value") if key in fields})
        options["interpolator_kind"] = fields.get("interpolator_kind", "interp1d")
        if kind == "SplineCharacteristic":
            return curves.SplineCharacteristic(empty_net, fields["x_vals"], fields["y_vals"], **options)(x)
        points = np.power(10.0, [fields["_x_vals"], fields["_y_vals"]])
        return curves.LogSplineCharacteristic(empty_net, *points, **options)(x)

    def _fields(self) -> dict[str, Any]:
        def plain(value: dict[str, Any]) -> Any:
            # SciPy tells a pair of fill values from an array by its type.
            return tuple(_unwrap(value)) if value.get("_class") == "tuple" else _unwrap(value)

        content = self.entry["_object"]
        return json.loads(content if isinstance(content, str) else json.dumps(content), object_hook=plain)
