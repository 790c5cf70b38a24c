"""The numbers and masks of one sample of a structure.

First come the network, the outages and the loads. The peer then finds an operating point that serves them
under wide limits, and `limits.py` draws the real limits around that point. Costs have nothing to do with the
point, so the optimum lies elsewhere and the tight limits bind. The ranges of the draws are those of a small
transmission grid, in p.u.
"""

import dataclasses

import numpy as np

from jaxopf.grid import REFERENCE
from tests.random_problems.islands import energized
from tests.random_problems.limits import draw_limits, draw_term_parameters
from tests.random_problems.peer import Peer
from tests.random_problems.problem import TYPICAL_PRICE, Problem, Structure
from tests.random_problems.structures import special_gens

# How often each event is drawn. Together they leave over four samples in five feasible.
_BRANCH_OUTAGES = 0.25, 0.35, 0.25, 0.15  # the chances of none, one, two and three
_GEN_OUTAGE, _SLACK_OUTAGE, _REFERENCE_CUT_OFF, _FEEDER_CUT_OFF = 0.08, 0.12, 0.12, 0.25
_ZERO_CAPACITY, _UNLOADED_ISLAND, _OVERLOAD = 0.3, 0.45, 0.04
_STRANDED_LOAD, _STRANDED_LOAD_IF_SHED = 0.1, 0.6
_WIDE = 10.0  # p.u.: a limit on power that no operating point comes near


def draw_problem(structure: Structure, sample: int) -> Problem:
    """The same seed and sample always give the same problem, whatever else is drawn."""
    random = np.random.default_rng([structure.seed, 1, sample])
    numbers = _network(random, structure) | _loads(random, structure) | _generators(random, structure)
    numbers |= _outages(random, structure)
    _unload_some_islands(random, structure, numbers)
    point = _operating_point(random, structure, numbers)
    numbers |= draw_limits(random, structure, numbers, point) | _costs(random, structure)
    numbers |= draw_term_parameters(random, structure, numbers, point)
    if random.random() < _OVERLOAD:
        numbers["pd"] = numbers["pd"] * random.uniform(1.5, 4)
    return Problem(structure, sample, {name: np.asarray(value, float) for name, value in numbers.items()})


def _sometimes(random, chance: float, low: float, high: float, size) -> np.ndarray:
    """Uniform numbers, each of which is zero except by this chance."""
    return np.where(random.random(size) < chance, random.uniform(low, high, size), 0.0)


def _network(random, structure: Structure) -> dict:
    sizes = structure.topology.sizes
    buses, branches = sizes["bus"], sizes["branch"]
    x, charging = random.uniform(0.04, 0.2, branches), _sometimes(random, 0.6, 0.005, 0.04, branches)
    return {
        "x": x,
        "r": x * random.uniform(0.05, 0.4, branches),
        "r_asym": x * _sometimes(random, 0.1, 0, 0.02, branches),
        "x_asym": x * _sometimes(random, 0.1, 0, 0.02, branches),
        "g_fr": _sometimes(random, 0.15, 0, 0.005, branches),
        "g_to": _sometimes(random, 0.15, 0, 0.005, branches),
        "b_fr": charging,
        "b_to": charging * random.uniform(0.8, 1.2, branches),
        "tap": 1 + _sometimes(random, 0.3, -0.04, 0.04, branches),
        "shift": _sometimes(random, 0.2, -0.05, 0.05, branches),
        "gs": _sometimes(random, 0.25, 0.005, 0.03, buses),
        "bs": _sometimes(random, 0.3, -0.05, 0.12, buses),
        "vm": np.ones(buses),
        "va": random.uniform(-0.1, 0.1) + random.uniform(-0.01, 0.01, buses),
        "dc_loss0": _sometimes(random, 0.7, 0.001, 0.01, sizes["dc"]),
        "dc_loss1": random.uniform(0.005, 0.04, sizes["dc"]),
    }


def _loads(random, structure: Structure) -> dict:
    buses = structure.topology.sizes["bus"]
    pd = _sometimes(random, 0.75, 0.1, 0.5, buses)
    qd = pd * random.uniform(-0.1, 0.4, buses) + _sometimes(random, 0.03, 0.01, 0.05, buses)
    shares = buses, 2 * ("zip_loads" in structure.features)
    return {
        "pd": pd * np.where(random.random(buses) < 0.03, -0.2, 1),
        "qd": qd,
        "zip_p": _sometimes(random, 0.6, 0, 0.5, shares),
        "zip_q": _sometimes(random, 0.6, 0, 0.5, shares),
    }


def _generators(random, structure: Structure) -> dict:
    """Set-points, and wide limits whose signs already say what each generator can do."""
    topology = structure.topology
    gens, loads = topology.sizes["gen"], topology.dispatchable_gen
    pg = random.uniform(0.1, 0.7, gens)
    pmin, pmax, qmax = np.zeros(gens), np.full(gens, _WIDE), np.full(gens, _WIDE)
    pg[loads], pmin[loads], pmax[loads] = -random.uniform(0.05, 0.2, len(loads)), -_WIDE, 0
    for sender, receiver in zip(topology.dc_from_gen, topology.dc_to_gen, strict=True):
        pg[receiver] = random.uniform(0.05, 0.3)
        pg[sender], pmin[[sender, receiver]] = -pg[receiver], -_WIDE
        pmax[sender] = random.choice([0, _WIDE])  # a line that works one way, or both
    if random.random() < _ZERO_CAPACITY:
        unit = random.choice(np.setdiff1d(np.arange(gens), special_gens(topology)))
        pg[unit], pmax[unit], qmax[unit] = 0, 0, random.choice([0, _WIDE])
    return {
        "pg": pg,
        "qg": np.zeros(gens),
        "vg": np.ones(gens),
        "pmin": pmin,
        "pmax": pmax,
        "qmin": -qmax,
        "qmax": qmax,
        "q_per_p": _sometimes(random, 0.8, 0.1, 0.4, len(loads)),
        "slack_weight": np.zeros(gens),
    }


def _outages(random, structure: Structure) -> dict:
    topology = structure.topology
    ends = np.stack([topology.from_bus, topology.to_bus])
    branch_on, gen_on = np.ones(ends.shape[1]), 1.0 * (random.random(len(topology.gen_bus)) > _GEN_OUTAGE)
    branch_on[random.choice(len(branch_on), random.choice(4, p=_BRANCH_OUTAGES), replace=False)] = 0
    reference = random.choice(np.flatnonzero(topology.bus_type == REFERENCE))
    if random.random() < _SLACK_OUTAGE:
        gen_on[topology.gen_bus == reference] = 0
    if random.random() < _REFERENCE_CUT_OFF:
        branch_on[(ends == reference).any(0)] = 0
    if random.random() < _FEEDER_CUT_OFF:
        pair = ends[:, random.integers(len(branch_on))]
        branch_on[np.isin(ends, pair).sum(0) == 1] = 0
    return {"branch_on": branch_on, "gen_on": gen_on}


def _unload_some_islands(random, structure: Structure, numbers: dict) -> None:
    """Take the load off some small islands, and off most of those that nothing feeds."""
    live = energized(structure.topology, numbers)
    stays = _STRANDED_LOAD_IF_SHED if "shedding" in structure.terms else _STRANDED_LOAD
    labels, sizes = np.unique(live.island[structure.topology.bus_on], return_counts=True)
    for label, size in zip(labels, sizes, strict=True):
        chance = _UNLOADED_ISLAND * (size < sizes.max()) if live.bus[label] else 1 - stays
        if random.random() < chance:
            numbers["pd"][live.island == label] = numbers["qd"][live.island == label] = 0


def _operating_point(random, structure: Structure, numbers: dict) -> dict[str, np.ndarray]:
    """A point that balances near the set-points. If there is none, it is where the peer gave up."""
    sizes, live = structure.topology.sizes, energized(structure.topology, numbers)
    gens, buses = sizes["gen"], sizes["bus"]
    wide = {name: np.full(sizes["branch"], np.inf) for name in ("rate", "angmax")} | {
        "angmin": np.full(sizes["branch"], -np.inf),
        "vmin": np.full(buses, 0.8),
        "vmax": np.full(buses, 1.2),
        "curve_p": np.zeros(sizes["curve"]),
        "curve_q": np.zeros(sizes["curve"]),
        "curve_max": np.full(sizes["curve"], np.inf),
        "linear": np.zeros((0, 0)),
        "pd": numbers["pd"] * live.bus,
        "qd": numbers["qd"] * live.bus,
    }
    distance = {
        "cost_p": np.stack([np.zeros(gens), -2 * numbers["pg"], np.ones(gens)], 1),
        "cost_q": np.tile([0.0, 0.0, 1.0], (gens, 1)),
        "lines_p": np.zeros((gens, 0, 2)),
        "lines_q": np.zeros((gens, 0, 2)),
        "deviation.weight": np.full(buses, 30.0),
        "deviation.target": random.uniform(0.98, 1.04, buses),
    }
    plain = dataclasses.replace(structure, terms={"deviation": None})
    peer = Peer(Problem(plain, 0, numbers | wide | distance))
    x = peer.solve().x
    names = "va", "vm", "pg", "qg", "pf", "qf", "pt", "qt"
    return {name: peer.evaluate(getattr(peer, name), x) for name in names}


def _costs(random, structure: Structure) -> dict:
    """Strictly convex costs of active power, so that the optimal dispatch is unique."""
    topology, features = structure.topology, structure.features
    gens, typical = topology.sizes["gen"], TYPICAL_PRICE * topology.base_mva
    cost_p = typical * random.uniform([0, 0.4, 0.1], [0.1, 1.4, 0.6], (gens, 3))
    cost_p[topology.dispatchable_gen, 1] *= 1.8
    cost_p[np.concatenate([topology.dc_from_gen, topology.dc_to_gen])] *= 0.1
    cost_q = typical * random.uniform([0, -0.02, 0.02], [0, 0.02, 0.2], (gens, 3))

    # Three lines whose slopes rise at two corners, and two that make a V at zero reactive power.
    slopes = typical * np.cumsum(random.uniform(0.05, 0.3, (gens, 3)), 1) * (random.random((gens, 1)) < 0.6)
    corners = np.cumsum(random.uniform(0.1, 0.3, (gens, 2)), 1)
    intercepts = np.pad(-np.cumsum(np.diff(slopes) * corners, 1), ((0, 0), (1, 0)))
    q_slopes = typical * _sometimes(random, 0.4, 0.005, 0.03, (gens, 1)) * [-1, 1]
    piecewise, reactive = "piecewise" in features, "reactive_costs" in features
    return {
        "cost_p": cost_p,
        "cost_q": cost_q[:, : 3 * reactive],
        "lines_p": np.stack([intercepts, slopes], -1)[:, : 3 * piecewise],
        "lines_q": np.stack([np.zeros_like(q_slopes), q_slopes], -1)[:, : 2 * (piecewise and reactive)],
    }
