"""What a random problem is: a structure that compiles once, and numbers that differ between samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxopf.grid import ARRAYS, Grid, Topology
from tests.random_problems.islands import Energized, energized

TYPICAL_PRICE = 30.0  # $/MWh: the middle of the generators' marginal costs
ZONES = 2  # the length of the vector total

# The element that each kind of term is stated for. Its parameters are named "kind.parameter".
TERM_AXES = {
    "shedding": "bus",
    "soft_rate": "branch",
    "soft_angle": "branch",
    "soft_vm": "bus",
    "soft_pg": "gen",
    "soft_qg": "gen",
    "taps": "branch",
    "shifts": "branch",
    "shunts": "bus",
    "deviation": "bus",  # a Cost
    "stator": "gen",  # a Constraint
    "loss": "branch",  # a Constraint
    "emissions": "gen",  # a Total
    "zones": "branch",  # a vector Total
    "fuel_cell": "bus",  # a Term with its own variables, equation and injection
}
# The parameters that belong to a whole term. Every other has a row for each of the term's elements.
WHOLE = ("emissions.cap", "emissions.unit", "zones.lower", "zones.upper", "zones.unit")


@dataclass(frozen=True, eq=False)
class Structure:
    """What all samples of a seed share.

    Attributes:
        features: The names of the optional features and the terms that it has.
        terms: For each kind of term, the rows that it is stated for, or None for all.
        linear_pattern: Where the linear constraints may have coefficients.
    """

    seed: int
    topology: Topology
    features: frozenset[str]
    terms: Mapping[str, np.ndarray | None]
    linear_pattern: np.ndarray

    def rows(self, kind: str) -> np.ndarray:
        """The elements that a term is stated for, in the order of its parameters. Empty if it is absent."""
        at = self.terms.get(kind, np.zeros(0, int))
        return np.arange(self.topology.sizes[TERM_AXES[kind]]) if at is None else at

    def elements(self, name: str) -> tuple[str, np.ndarray]:
        """The kind of element that a Grid's array or a term's parameter has rows for, and their rows."""
        if name in ARRAYS:
            return ARRAYS[name][0], np.arange(self.topology.sizes[ARRAYS[name][0]])
        kind = name.partition(".")[0]
        return ("whole", np.zeros(0, int)) if name in WHOLE else (TERM_AXES[kind], self.rows(kind))


class Problem(NamedTuple):
    """One OPF. `numbers` holds the Grid's arrays and the terms' parameters by name, all in per unit."""

    structure: Structure
    sample: int
    numbers: dict[str, np.ndarray]

    @property
    def grid(self) -> Grid:
        return Grid(topology=self.structure.topology, **{name: self.numbers[name] for name in ARRAYS})

    @property
    def typical_cost(self) -> float:
        """The cost of 1 p.u., in $/h."""
        return TYPICAL_PRICE * self.structure.topology.base_mva

    @property
    def live(self) -> Energized:
        return energized(self.structure.topology, self.numbers)

    def random(self, purpose: str) -> np.random.Generator:
        """Numbers that depend only on the seed, the sample and what they are for."""
        return np.random.default_rng([self.structure.seed, self.sample, *purpose.encode()])

    def changed(self, numbers: Mapping[str, np.ndarray]) -> "Problem":
        return self._replace(numbers=self.numbers | dict(numbers))
