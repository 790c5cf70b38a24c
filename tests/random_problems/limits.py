"""Limits around a known operating point, which so stays feasible, and the parameters of the terms."""

import numpy as np

from tests.random_problems.islands import energized
from tests.random_problems.problem import TYPICAL_PRICE, ZONES, Structure
from tests.random_problems.structures import ANGLE_ROW, EQUATION_ROW, REPEATED_ROW

# A tight limit is this far from the point and a loose one that far, in units of the quantity's usual spread.
_TIGHT, _LOOSE = (0.03, 0.25), (1.0, 3.0)
# The chance that a limit is tight. A grid has many of its own and few of the others, which so bind as often.
_MANY, _FEW = 0.2, 0.6
_NO_LIMIT = 0.15  # the chance that a limit which may be missing is
_POWER, _VOLTAGE, _ANGLE, _LOSS = 0.3, 0.04, 0.03, 0.005  # the usual spreads
_ODD_UNITS = 3  # constraints and variables come in units of up to this power of ten from p.u.
_REPEATED_EQUATION = 0.15  # the chance that the linear equation is stated twice


def _margin(random, spread: float, size, tight: float = _MANY, missing: float = 0.0) -> np.ndarray:
    is_tight = random.random(size) < tight
    margin = spread * np.where(is_tight, random.uniform(*_TIGHT, size), random.uniform(*_LOOSE, size))
    return np.where(random.random(size) < missing, np.inf, margin)


def _unit(random, size=()) -> np.ndarray:
    return 10 ** random.uniform(-_ODD_UNITS, _ODD_UNITS, size)


def draw_limits(random, structure: Structure, numbers: dict, point: dict) -> dict:
    """The Grid's own limits. Those of a generator keep the signs that they have in `numbers`."""
    topology, live = structure.topology, energized(structure.topology, numbers)
    buses, gens, branches = (topology.sizes[axis] for axis in ("bus", "gen", "branch"))
    vm, pg, qg = np.where(live.bus, point["vm"], 1.0), point["pg"], point["qg"]
    angle = point["va"][topology.from_bus] - point["va"][topology.to_bus]
    loadings = [
        np.hypot(point[f"p{end}"], point[f"q{end}"]) / (vm[bus] if topology.flow_limit == "current" else 1)
        for end, bus in (("f", topology.from_bus), ("t", topology.to_bus))
    ]
    below, above = pg - _margin(random, _POWER, gens), np.maximum(pg, 0) + _margin(random, _POWER, gens)
    varies_q = numbers["qmax"] > 0
    limits = {
        "vmin": vm - _margin(random, _VOLTAGE, buses),
        "vmax": vm + _margin(random, _VOLTAGE, buses),
        "pmin": np.where(numbers["pmin"] < 0, below, np.maximum(below, 0)),
        "pmax": np.where(numbers["pmax"] > 0, above, 0),
        "qmin": np.where(varies_q, qg - _margin(random, _POWER, gens, missing=_NO_LIMIT), 0),
        "qmax": np.where(varies_q, qg + _margin(random, _POWER, gens, missing=_NO_LIMIT), 0),
        "rate": np.maximum(*loadings) + _margin(random, _POWER, branches, missing=_NO_LIMIT),
        "angmin": angle - _margin(random, _ANGLE, branches, missing=3 * _NO_LIMIT),
        "angmax": angle + _margin(random, _ANGLE, branches, missing=3 * _NO_LIMIT),
    }
    # MATPOWER states a dispatchable load's power factor by its limits, which then bind together.
    for gen, q_per_p in zip(topology.dispatchable_gen, numbers["q_per_p"], strict=True):
        if random.random() < _MANY:
            limits["qmin"][gen], limits["qmax"][gen] = q_per_p * limits["pmin"][gen], 0

    sides = topology.curve_gen
    normal = random.uniform(0.5, 1.3, len(sides)) * (-1) ** np.arange(len(sides))
    limits["curve_p"], limits["curve_q"] = np.cos(normal), np.sin(normal)
    at_point = np.cos(normal) * pg[sides] + np.sin(normal) * qg[sides]
    limits["curve_max"] = at_point + _margin(random, _POWER, len(sides), _FEW)
    return limits | _linear_constraints(random, structure, live, point)


def _linear_constraints(random, structure: Structure, live, point: dict) -> dict:
    pattern = structure.linear_pattern
    rows = len(pattern)
    matrix = pattern * random.uniform(0.3, 1, pattern.shape) * random.choice([-1, 1], pattern.shape)
    below, above = (_margin(random, _POWER, rows, _FEW, missing=2 * _NO_LIMIT) for _ in range(2))
    if rows:
        # Only a difference within an island is free of the choice of reference.
        ends = np.flatnonzero(pattern[ANGLE_ROW])
        stretch = _ANGLE / _POWER if live.island[ends[0]] == live.island[ends[1]] else np.inf
        matrix[ANGLE_ROW, ends] = 1, -1
        below[ANGLE_ROW] *= stretch
        above[ANGLE_ROW] *= stretch
        matrix[REPEATED_ROW] = matrix[EQUATION_ROW]
        below[EQUATION_ROW] = above[EQUATION_ROW] = 0
        below[REPEATED_ROW] = above[REPEATED_ROW] = 0 if random.random() < _REPEATED_EQUATION else np.inf
    value, unit = (
        matrix @ np.concatenate([point[name] for name in ("va", "vm", "pg", "qg")]),
        _unit(random, rows),
    )
    return {
        "linear": unit[:, None] * matrix,
        "linear_min": unit * (value - below),
        "linear_max": unit * (value + above),
    }


def draw_term_parameters(random, structure: Structure, numbers: dict, point: dict) -> dict:
    """The parameters of the structure's terms. Prices are near the generators', so that some are paid."""
    typical, pg = TYPICAL_PRICE * structure.topology.base_mva, point["pg"]

    def prices(size: int, low: float, high: float, infinite: float = 0.5) -> dict:
        return {"price": np.where(random.random(size) < infinite, np.inf, random.uniform(low, high, size))}

    def around(name: str, spread: float, rows: np.ndarray) -> dict:
        below, above = random.uniform(0.1 * spread, spread, (2, len(rows)))
        return {"lower": numbers[name][rows] - below, "upper": numbers[name][rows] + above}

    def emissions(rows: np.ndarray) -> dict:
        linear, quadratic = random.uniform(0, 1, len(rows)), random.uniform(0, 0.5, len(rows))
        cap = linear @ pg + quadratic @ pg**2 + _margin(random, _POWER / 2, (), _FEW)
        return {"linear": linear, "quadratic": quadratic, "cap": cap, "unit": _unit(random)}

    def zones(rows: np.ndarray) -> dict:
        weight = random.choice([-1.0, 0.0, 0.0, 1.0], (len(rows), ZONES))
        below, above = _margin(random, _POWER, (2, ZONES), _FEW, missing=_NO_LIMIT)
        flow = point["pf"] @ weight
        return {"weight": weight, "lower": flow - below, "upper": flow + above, "unit": _unit(random, ZONES)}

    draws = {
        "shedding": lambda at: prices(len(at), TYPICAL_PRICE, 6 * TYPICAL_PRICE, infinite=0.1),
        "soft_rate": lambda at: prices(len(at), 0.05 * TYPICAL_PRICE, 0.5 * TYPICAL_PRICE),
        "soft_angle": lambda at: prices(len(at), 0.3 * typical, 3 * typical),
        "soft_vm": lambda at: prices(len(at), 0.1 * typical, 2 * typical),
        "soft_pg": lambda at: prices(len(at), 0.2 * TYPICAL_PRICE, 2 * TYPICAL_PRICE),
        "soft_qg": lambda at: prices(len(at), 0.002 * TYPICAL_PRICE, 0.05 * TYPICAL_PRICE),
        "taps": lambda at: around("tap", 0.04, at),
        "shifts": lambda at: around("shift", 0.03, at),
        "shunts": lambda at: around("bs", 0.1, at),
        "deviation": lambda at: {
            "weight": typical * random.uniform(0.2, 3, len(at)),
            "target": random.uniform(0.97, 1.05, len(at)),
        },
        "stator": lambda at: {
            "square": (np.hypot(pg, point["qg"])[at] + _margin(random, _POWER, len(at), _FEW)) ** 2,
            "unit": _unit(random, len(at)),
        },
        "loss": lambda at: {
            "most": np.maximum(point["pf"] + point["pt"], 0) + _margin(random, _LOSS, len(at)),
            "unit": _unit(random, len(at)),
        },
        "emissions": emissions,
        "zones": zones,
        "fuel_cell": lambda at: {
            "capacity": random.uniform(0.05, 0.3, len(at)),
            "droop": random.uniform(0.5, 2, len(at)),
            "price": TYPICAL_PRICE * random.uniform(0.4, 1.4, len(at)),
            "q_per_p": random.uniform(-0.2, 0.3, len(at)),
            "fuel_unit": _unit(random, len(at)),
            "output_unit": _unit(random, len(at)),
            "unit": _unit(random, len(at)),
        },
    }
    drawn = {kind: draws[kind](structure.rows(kind)) for kind in structure.terms}
    return {f"{kind}.{name}": value for kind, own in drawn.items() for name, value in own.items()}
