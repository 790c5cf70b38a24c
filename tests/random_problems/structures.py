"""Random wirings of 4 to 12 buses, and the features and terms that go with each.

A wiring is a meshed core with radial feeders, so that a single outage often makes an island.
"""

import numpy as np

from jaxopf.grid import ISOLATED, PQ, PV, REFERENCE, Topology
from tests.random_problems.problem import TERM_AXES, Structure

GRID_FEATURES = (
    "isolated_bus",
    "dc_lines",
    "second_area",
    "zip_loads",
    "curves",
    "dispatchable",
    "linear",
    "piecewise",
    "reactive_costs",
    "current_limits",
    "several_slacks",
    "one_reference",
)
FEATURES = (*GRID_FEATURES, *TERM_AXES)
# Two seeds have chosen features: all, and a few that compile quickly and have each kind of user's function.
EVERY_FEATURE, FEW_FEATURES = 0, 1
_CHOSEN = {
    EVERY_FEATURE: FEATURES,
    FEW_FEATURES: ("deviation", "stator", "emissions", "dc_lines", "zip_loads"),
}
# The terms that take `at`, and how many elements each gets.
PLACED = {"taps": 2, "shifts": 1, "shunts": 2, "stator": 2, "fuel_cell": 2}
# The rows of the linear constraints. The last is a copy of the equation, which only some samples enforce.
ACTIVE_ROW, MIXED_ROW, ANGLE_ROW, EQUATION_ROW, REPEATED_ROW = range(5)

_FEATURE_CHANCE = 0.45  # any two features then meet in one structure of five
_CORE, _SECOND_AREA, _MOST_BUSES = (
    3,
    2,
    12,
)  # in buses: the smallest ring, and the smallest island with a line


def draw_structure(seed: int) -> Structure:
    random = np.random.default_rng([seed, 0])
    features = set(_CHOSEN.get(seed) or (name for name in FEATURES if random.random() < _FEATURE_CHANCE))
    if "one_reference" in features:
        features.add("several_slacks")
    topology = _topology(random, features, seed == EVERY_FEATURE)
    machines = np.setdiff1d(np.arange(len(topology.gen_bus)), special_gens(topology))
    candidates = {
        "bus": np.flatnonzero(topology.bus_on),
        "gen": machines[topology.bus_on[topology.gen_bus[machines]]],
        "branch": np.flatnonzero(topology.bus_on[topology.from_bus] & topology.bus_on[topology.to_bus]),
    }
    terms = {
        kind: random.choice(candidates[axis], PLACED[kind], replace=False) if kind in PLACED else None
        for kind, axis in TERM_AXES.items()
        if kind in features
    }
    return Structure(seed, topology, frozenset(features), terms, _pattern(random, topology, candidates))


def special_gens(topology: Topology) -> np.ndarray:
    """The rows of the generators that stand for a dispatchable load or for an end of a DC line."""
    return np.concatenate([topology.dispatchable_gen, topology.dc_from_gen, topology.dc_to_gen])


def _topology(random: np.random.Generator, features: set[str], largest: bool) -> Topology:
    second, isolated = _SECOND_AREA * ("second_area" in features), int("isolated_bus" in features)
    size = _MOST_BUSES if largest else random.integers(_CORE + 1 + second + isolated, _MOST_BUSES + 1)
    main = size - second - isolated
    core = max(_CORE, (main + 1) // 2)

    branches = [(bus, (bus + 1) % core) for bus in range(core)]
    branches.append(tuple(random.choice(core, 2, replace=False)))  # a chord, or a parallel branch
    branches += [
        (bus - 1 if random.random() < 0.6 else random.integers(bus), bus) for bus in range(core, main)
    ]
    # The slack, a second machine in the core, one at the end of a feeder, and two anywhere.
    gens = [0, 1, main - 1, *random.integers(main, size=2)]
    references = [0, 1] if "several_slacks" in features else [0]
    if second:
        branches.append((main, main + 1))
        gens.append(main + 1)
        references += [main] if random.random() < 0.5 else []
    if isolated:
        branches.append((random.integers(main), size - 1))
        gens.append(size - 1)

    def add_gens(*buses: int) -> list[int]:
        gens.extend(buses)
        return list(range(len(gens) - len(buses), len(gens)))

    lines = []
    if "dc_lines" in features:
        lines.append(add_gens(random.integers(core), random.integers(core, main)))
        lines += [add_gens(random.integers(main), main)] if second else []
    dispatchable = add_gens(*random.integers(main, size=2)) if "dispatchable" in features else []
    curves = [1, 1, 2] if "curves" in features else []

    bus_type = np.where(np.isin(np.arange(size), gens) & (random.random(size) < 0.8), PV, PQ)
    bus_type[references], bus_type[size - isolated :] = REFERENCE, ISOLATED
    # Shuffle the rows, so that no rule that depends on their order is right by accident.
    bus_row, gen_row = random.permutation(size), random.permutation(len(gens))
    ends = bus_row[random.permuted(random.permutation(branches), axis=1)]
    dc_ends = gen_row[np.array(lines, int).reshape(-1, 2)]
    return Topology(
        base_mva=random.choice([10.0, 100.0, 250.0]),
        bus_id=1 + np.arange(size),
        bus_type=bus_type[np.argsort(bus_row)],
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        gen_bus=bus_row[gens][np.argsort(gen_row)],
        area=np.ones(size),
        zone=np.ones(size),
        base_kv=np.full(size, 110.0),
        flow_limit="current" if "current_limits" in features else "power",
        dc_from_gen=dc_ends[:, 0],
        dc_to_gen=dc_ends[:, 1],
        dispatchable_gen=gen_row[dispatchable],
        curve_gen=gen_row[curves],
        n_linear=(REPEATED_ROW + 1) * ("linear" in features),
        one_reference="one_reference" in features,
    )


def _pattern(
    random: np.random.Generator, topology: Topology, candidates: dict[str, np.ndarray]
) -> np.ndarray:
    """Which of (va, vm, pg, qg) each linear constraint involves."""
    n_bus, n_gen = len(topology.bus_id), len(topology.gen_bus)
    pattern = np.zeros((topology.n_linear, 2 * (n_bus + n_gen)), bool)
    if topology.n_linear:
        va, vm, pg, qg = np.split(pattern, np.cumsum([n_bus, n_bus, n_gen]), axis=1)
        gens, branch = random.permutation(candidates["gen"]), random.choice(candidates["branch"])
        pg[ACTIVE_ROW, [*gens[:2], random.integers(n_gen)]] = True
        qg[MIXED_ROW, gens[2]] = vm[MIXED_ROW, random.choice(n_bus, 2, replace=False)] = True
        va[ANGLE_ROW, [topology.from_bus[branch], topology.to_bus[branch]]] = True
        pg[EQUATION_ROW, gens[-3:]] = pg[REPEATED_ROW, gens[-3:]] = True
    return pattern
