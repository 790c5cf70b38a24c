"""Convert between a Grid and PGLearn's case.json, which counts from 1 and gives branches as admittances."""

from typing import Any

import numpy as np

from jaxopf.data.formats.common.samples import Arrays, sum_by_bus
from jaxopf.data.formats.common.sources import Document
from jaxopf.data.formats.pglearn.conventions import FEASIBLE, MASK_KEYS
from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, PQ, PV, REFERENCE, Grid
from jaxopf.io.build import build_grid
from jaxopf.physics.models import ac_model
from jaxopf.validation.source import Source, first_true

# This stands for a missing limit. JSON has no infinity, and ML4OPF cannot read the null that Julia writes.
_NO_LIMIT = 1e10
# These two tables map a Grid's names to the keys of case.json.
_LIMITS = {"vmin": "vmin", "vmax": "vmax", "rate": "smax", "angmin": "dvamin", "angmax": "dvamax"} | {
    f"{power}{end}": f"{power}g{end}" for power in "pq" for end in ("min", "max")
}
_UNCONVERTED = {"gs": "gs", "bs": "bs"} | MASK_KEYS
# PGLearn's layout has no place for these fields, so they go under config.jaxopf, which other readers ignore.
_LABELS = ("bus_id", "bus_type", "area", "zone")
_SET_POINTS = ("vm", "va", "pg", "qg", "vg")


def read_case(case: Document) -> tuple[Grid, np.ndarray]:
    """Return the Grid that case.json describes, and the bus index of each of its loads."""
    size = len(base_kv := case.numbers("data.vnom", (None,)))
    from_bus = case.indices("data.bus_fr", (None,), size, 1)
    gen_bus, load_bus = (_element_buses(case, f"data.bus_{kind}", size) for kind in ("gens", "loads"))
    count = {"bus": size, "gen": len(gen_bus), "branch": len(from_bus)}

    def column(key: str, name: str, finite: bool = True) -> np.ndarray:
        """Read the member `key`, which must have as many entries as the Grid's array `name`."""
        return case.numbers(key, (count[ARRAYS[name][0] if name in ARRAYS else "bus"],), finite)

    arrays: dict[str, Any] = {name: column(f"data.{key}", name) for name, key in _UNCONVERTED.items()}
    for name, key in _LIMITS.items():
        limit = column(f"data.{key}", name, finite=False)
        arrays[name] = np.where(np.abs(limit) < _NO_LIMIT, limit, -np.inf if "min" in name else np.inf)
    for name in ("pd", "qd"):
        arrays[name] = sum_by_bus(case.numbers(f"data.{name}", load_bus.shape), load_bus, size)
    arrays["cost_p"] = np.stack([column(f"data.c{power}", "pg") for power in range(3)], axis=1)
    ends = ("", "ff", "ft", "tf", "tt")
    arrays |= _pi_model(*(column(f"data.g{end}", "x") + 1j * column(f"data.b{end}", "x") for end in ends))
    arrays["bus_type"] = np.where(np.isin(np.arange(size), gen_bus), PV, PQ)
    arrays["bus_type"][case.indices("data.ref_bus", (), size, 1)] = REFERENCE
    if case.get("config.jaxopf") is not None:
        arrays |= {name: column(f"config.jaxopf.{name}", name) for name in _LABELS + _SET_POINTS}
    elif case.get("ACOPF.meta.primal_status") == FEASIBLE:
        arrays |= {name: column(f"ACOPF.primal.{name}", name) for name in ("vm", "va", "pg", "qg")}
        arrays["vg"] = arrays["vm"][gen_bus]
    grid = build_grid(
        name=title if isinstance(title := case.get("data.case"), str) else "case",
        base_mva=float(case.numbers("data.base_mva", ())),
        base_kv=base_kv,
        from_bus=from_bus,
        to_bus=case.indices("data.bus_to", from_bus.shape, size, 1),
        gen_bus=gen_bus,
        source=Source(case.source),
        **arrays,
    )
    return grid, load_bus


def _element_buses(case: Document, name: str, size: int) -> np.ndarray:
    """Return each generator's or load's bus index. The member `name` lists the elements at each bus."""
    lists = case.get(name)
    if not isinstance(lists, list) or [type(at_bus) for at_bus in lists] != [list] * size:
        raise InputError(f"{case.source}: {name} is not a list for each of the {size} buses. Correct it.")
    members = Document(case.source, {"members": [member for at_bus in lists for member in at_bus]})
    try:
        numbers = members.numbers("members", (None,))
    except InputError:
        numbers = np.zeros(1)
    if not np.array_equal(np.sort(numbers), np.arange(1, len(numbers) + 1)):
        raise InputError(f"{case.source}: {name} does not hold each number from 1 once. Correct it.")
    return np.repeat(np.arange(size), [len(at_bus) for at_bus in lists])[np.argsort(numbers)]


def _pi_model(y: np.ndarray, ff: np.ndarray, ft: np.ndarray, tf: np.ndarray, tt: np.ndarray) -> Arrays:
    """Recover each branch's impedance, shunts, tap and shift from its admittance matrix.

    With the series admittance y, the complex tap ratio T, and the series admittance y_back seen from the to
    end, the four entries are

        Yff = (y + y_fr) / |T|^2,   Yft = -y / conj(T),   Ytf = -y_back / T,   Ytt = y_back + y_to.

    They are solved for T, y_back and the shunt admittances y_fr and y_to.
    """

    def parts(value: np.ndarray, scale: Any) -> list[np.ndarray]:
        """Return the real and imaginary parts, each set to zero where it is only a rounding error."""
        return [np.where(np.abs(part) < 1e-13 * np.abs(scale), 0, part) for part in (value.real, value.imag)]

    ratio = np.conj(-y / ft)
    y_back, tap = -tf * ratio, np.abs(ratio)
    values = [*parts(1 / y, 1 / y), *parts(1 / y_back - 1 / y, 1 / y)]
    values += [*parts(ff * tap**2 - y, y), *parts(tt - y_back, y)]
    names = ("r", "x", "r_asym", "x_asym", "g_fr", "b_fr", "g_to", "b_to")
    log_tap, shift = parts(np.log(ratio), 1)
    return dict(zip(names, values, strict=True)) | {"tap": np.exp(log_tap), "shift": shift}


def reference_bus(grid: Grid) -> int:
    """Return the index of the only reference bus. Raise if PGLearn's layout cannot hold the grid."""
    topology = grid.topology
    references = np.flatnonzero(topology.bus_type == REFERENCE)
    unsupported = {
        f"bus {grid.bus_id[row]}, which is out of service": True for row in first_true(~topology.bus_on)
    }
    unsupported |= {
        f"{len(references)} reference buses": len(references) != 1,
        "limits on current": topology.flow_limit != "power" and bool(np.isfinite(grid.rate).any()),
        "piecewise-linear costs": bool(np.any(grid.lines_p)),
        "costs above the second degree": bool(np.asarray(grid.cost_p)[:, 3:].any()),
        "costs of reactive power": bool(np.any(grid.cost_q) or np.any(grid.lines_q)),
    }
    for feature in (feature for feature, applies in unsupported.items() if applies):
        raise InputError(f"{grid.name}: PGLearn's layout cannot hold {feature}. Use Dataset.save instead.")
    return int(references[0])


def case_content(grid: Grid, load_bus: np.ndarray, settings: Any) -> dict[str, Any]:
    """Return the content of case.json, with NumPy arrays in place of lists."""
    topology, size, reference = grid.topology, grid.n_bus, reference_bus(grid)
    arrays = {name: np.asarray(getattr(grid, name)) for name in ARRAYS}
    data: dict[str, Any] = {"case": grid.name, "base_mva": grid.base_mva, "vnom": topology.base_kv}
    data |= {"N": size, "E": grid.n_branch, "G": grid.n_gen, "L": len(load_bus), "ref_bus": reference + 1}
    data |= {key: np.clip(arrays[name], -_NO_LIMIT, _NO_LIMIT) for name, key in _LIMITS.items()}
    data |= {
        key: arrays[name] > 0 if name in MASK_KEYS else arrays[name] for name, key in _UNCONVERTED.items()
    }
    data |= {name: arrays[name][load_bus] for name in ("pd", "qd")}
    data["c0"], data["c1"], data["c2"] = np.pad(arrays["cost_p"], ((0, 0), (0, 3))).T[:3]
    data |= {"reserve_requirement": 0.0} | dict.fromkeys(("rmin", "rmax"), np.zeros(grid.n_gen))
    g_self, b_self, g_mutual, b_mutual = map(np.asarray, ac_model(grid.replace(branch_on=1))[:4])
    series = 1 / (arrays["r"] + 1j * arrays["x"])
    for part, y, by_end in (("g", series.real, (g_self, g_mutual)), ("b", series.imag, (b_self, b_mutual))):
        (ff, tt), (ft, tf) = (np.split(admittance, 2) for admittance in by_end)
        data |= {part: y, f"{part}ff": ff, f"{part}ft": ft, f"{part}tf": tf, f"{part}tt": tt}
    data |= {"bus_fr": topology.from_bus + 1, "bus_to": topology.to_bus + 1}
    element_buses = {"arcs_fr": topology.from_bus, "arcs_to": topology.to_bus, "gens": topology.gen_bus}
    for kind, bus in (element_buses | {"loads": load_bus}).items():
        cuts = np.cumsum(np.bincount(bus, minlength=size))[:-1]
        data[f"bus_{kind}"] = np.split(np.argsort(bus, kind="stable") + 1, cuts)
    branches = np.tile(np.arange(grid.n_branch), 2)
    ends = np.concatenate([topology.from_bus, topology.to_bus])
    # A is the branch-bus incidence matrix, and Ag is the bus-generator one.
    data["A"] = _coo_matrix(branches, ends, np.repeat([1.0, -1.0], grid.n_branch), grid.n_branch, size)
    data["Ag"] = _coo_matrix(topology.gen_bus, np.arange(grid.n_gen), arrays["gen_on"], size, grid.n_gen)
    extra = {name: getattr(topology, name) for name in _LABELS} | {name: arrays[name] for name in _SET_POINTS}
    extra |= {"va": arrays["va"] - arrays["va"][reference], "settings": settings}
    return {"data": data, "config": {"jaxopf": extra}}


def _coo_matrix(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, *shape: int) -> dict[str, Any]:
    """Return a sparse matrix as case.json stores it: triplets that count from 1, sorted by column."""
    order = np.lexsort((rows, columns))
    return {"I": rows[order] + 1, "J": columns[order] + 1, "V": values[order], "M": shape[0], "N": shape[1]}
