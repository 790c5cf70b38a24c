"""Changes to a problem that must not change its answer."""

import dataclasses
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxopf.grid import GEN_ROWS
from tests.random_problems.problem import TERM_AXES, Problem, Structure
from tests.random_problems.program import Limit
from tests.random_problems.tolerances import SLACK

_DECADES = 8  # units lie within this many powers of ten of p.u., and a limit is moved as far out
_BASE_RATIOS = 0.1, 0.4, 2.5, 10.0
_LOWEST = {"vmin": 0.0, "taps.lower": 0.1}  # a magnitude is not negative, and a tap must be above zero
# The numbers that decide what is energized.
_SWITCHES = ("pd", "qd", "pg", "pmin", "pmax", "gen_on", "branch_on")
# These count at a dead bus that is in service: its load must be shed, at that price.
_DEMAND = ("pd", "qd", "shedding.price")

# The power of 1 p.u. that each number is proportional to. Costs have one for each column.
_DIMENSIONS = {
    1: "pd qd gs bs pg qg pmin pmax qmin qmax g_fr b_fr g_to b_to rate dc_loss0 curve_max shunts.lower "
    "shunts.upper loss.most fuel_cell.capacity",
    2: "stator.square",
    -1: "r x r_asym x_asym emissions.linear zones.weight fuel_cell.droop",
    -2: "emissions.quadratic",
}


def linear_units(problem: Problem) -> np.ndarray:
    """The largest coefficient of each linear constraint, or 1 if it has none."""
    largest = np.abs(problem.numbers["linear"]).max(1, initial=0)
    return np.where(largest > 0, largest, 1)


def with_linear_rows_times(problem: Problem, factors: np.ndarray) -> Problem:
    n = problem.numbers
    limits = {name: factors * n[name] for name in ("linear_min", "linear_max")}
    return problem.changed(limits | {"linear": factors[:, None] * n["linear"]})


def in_other_units(problem: Problem, random: np.random.Generator) -> Problem:
    """Each constraint, total and variable that a user states gets a unit of its own."""

    def units(like: np.ndarray) -> np.ndarray:
        return np.asarray(10 ** random.uniform(-_DECADES, _DECADES, like.shape))

    problem = problem.changed({name: units(old) for name, old in problem.numbers.items() if "unit" in name})
    return with_linear_rows_times(problem, units(linear_units(problem)) / linear_units(problem))


def with_slack_limits_moved(
    problem: Problem, distances: dict[Limit, float], random: np.random.Generator
) -> Problem:
    """Each limit that does not bind at the answer stays, comes nearer, goes far out, or is removed."""
    numbers = {name: value.copy() for name, value in problem.numbers.items()}
    for (name, index, side, unit), distance in distances.items():
        if distance > 2 * SLACK:
            outward = random.choice([0, -distance / 2, 10 ** random.uniform(-1, _DECADES), np.inf])
            moved = numbers[name][index] + side * unit * outward
            # The signs of a generator's limits say whether it is a source or a load.
            if name not in ("pmin", "pmax") or np.sign(moved) == np.sign(numbers[name][index]):
                numbers[name][index] = max(moved, _LOWEST.get(name, -np.inf))
    return problem.changed(numbers)


def with_dead_parts_changed(problem: Problem, random: np.random.Generator) -> Problem:
    """Every number of what is dead or out of service is drawn anew, with no regard to sense."""
    structure, live = problem.structure, problem.live
    topology = structure.topology
    dead = {"bus": ~live.bus, "gen": ~live.gen, "branch": ~live.branch}
    dead |= {axis: dead["gen"][getattr(topology, name)] for name, axis in GEN_ROWS.items()}
    columns = np.concatenate([dead[axis] for axis in ("bus", "bus", "gen", "gen")])

    for name, old in problem.numbers.items():
        axis, rows = structure.elements(name)
        new = old * random.uniform(0.2, 5, old.shape) + random.uniform(0, 1, old.shape)
        if name == "linear":
            problem = problem.changed({name: np.where(columns, old * random.uniform(0.2, 5, old.shape), old)})
        elif axis in dead:
            free = ~topology.bus_on if name in _DEMAND else dead[axis]
            new = 1.0 * (random.random(old.shape) < 0.5) if name.endswith("_on") else new
            changed = problem.changed({name: np.where(free[rows], new.T, old.T).T})
            if name not in _SWITCHES or all(map(np.array_equal, changed.live[:3], live[:3])):
                problem = changed
    return problem


class Restatement(NamedTuple):
    """A structure with its rows and terms in another order, and on another base power.

    Attributes:
        order: For each kind of element, the old row of each new one.
        per_unit: What the old 1 p.u. of power is on the new base.
    """

    structure: Structure
    order: dict[str, np.ndarray]
    per_unit: float


@cache
def restatement(old: Structure) -> Restatement:
    """Both changes are made at once, since each new structure is compiled."""
    random, topology = np.random.default_rng([old.seed, 2]), old.topology
    order = {axis: random.permutation(size) for axis, size in topology.sizes.items()}
    new_row = {axis: np.argsort(rows) for axis, rows in order.items()}
    per_unit = random.choice(_BASE_RATIOS)
    links = {"from_bus": ("branch", "bus"), "to_bus": ("branch", "bus"), "gen_bus": ("gen", "bus")}
    links |= {name: (axis, "gen") for name, axis in GEN_ROWS.items()}
    topology = dataclasses.replace(
        topology,
        base_mva=topology.base_mva / per_unit,
        bus_id=topology.bus_id[order["bus"]],
        bus_type=topology.bus_type[order["bus"]],
        **{name: new_row[to][getattr(topology, name)[order[axis]]] for name, (axis, to) in links.items()},
    )
    terms = {
        kind: None if at is None else new_row[TERM_AXES[kind]][at] for kind, at in reversed(old.terms.items())
    }
    pattern = old.linear_pattern[order["linear"]][:, _column_order(order)]
    new = dataclasses.replace(old, topology=topology, terms=terms, linear_pattern=pattern)
    return Restatement(new, order, per_unit)


def restated(problem: Problem) -> Problem:
    """The same physical problem in the `restatement` of its structure."""
    old = problem.structure
    new, order, per_unit = restatement(old)
    numbers = dict(problem.numbers)
    for power, names in _DIMENSIONS.items():
        numbers |= {name: numbers[name] * per_unit**power for name in names.split() if name in numbers}
    for kind in "pq":
        numbers[f"cost_{kind}"] = numbers[f"cost_{kind}"] / per_unit ** np.arange(
            numbers[f"cost_{kind}"].shape[1]
        )
        numbers[f"lines_{kind}"] = numbers[f"lines_{kind}"] / [1, per_unit]
    by_column = np.repeat([1, per_unit], [2 * len(order["bus"]), 2 * len(order["gen"])])
    numbers["linear"] = (numbers["linear"] / by_column)[:, _column_order(order)]
    for name, value in numbers.items():
        axis = old.elements(name)[0]
        # The parameters of a term with `at` stay in the order of `at`.
        if axis in order and old.terms.get(name.partition(".")[0]) is None:
            numbers[name] = value[order[axis]]
    return Problem(new, problem.sample, numbers)


def _column_order(order: dict[str, np.ndarray]) -> np.ndarray:
    """The same for the columns of the linear constraints: va, vm, pg and qg."""
    bus, gen = order["bus"], order["gen"]
    return np.concatenate([bus, bus + len(bus), gen + 2 * len(bus), gen + 2 * len(bus) + len(gen)])
