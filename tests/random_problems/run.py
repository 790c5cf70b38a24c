"""Put problems through the properties, and count the outcomes.

A property takes a `Case`. It raises an AssertionError, or returns a few words that say how it passed.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from tests.random_problems.cases import Case, solved_cases
from tests.random_problems.properties import agreement, derivatives, invariance, physics
from tests.random_problems.scenarios import draw_problem
from tests.random_problems.structures import draw_structure

Property = Callable[[Case], str]

# Each property, and the least share of the problems that it must really check. That is about two thirds of
# what it does check, so that a solver that gives up, or an excuse that always applies, fails the run.
LEAST_CHECKED: dict[Property, float] = {
    agreement.ac_opf_agrees_with_the_peer: 0.6,
    agreement.ipopt_agrees_with_ac_opf: 0.6,
    agreement.dc_opf_agrees_with_the_peer: 0.3,
    agreement.projection_is_feasible_for_the_peer: 0.6,
    physics.violations_are_zero: 0.6,
    physics.power_flow_has_the_same_dead_buses: 1.0,
    physics.power_flow_reproduces_the_answer: 0.5,
    physics.reversible_limits_end_consistently: 0.5,
    invariance.units_do_not_matter: 0.6,
    invariance.slack_limits_do_not_matter: 0.6,
    invariance.dead_parts_do_not_matter: 0.6,
    invariance.order_and_base_do_not_matter: 0.6,
    derivatives.gradients_match_differences: 0.3,
    derivatives.multipliers_match_differences: 0.3,
}
PROPERTIES = {check.__name__: check for check in LEAST_CHECKED}
_CHECKED = ("solved", "same", "feasible", "match")  # how the outcomes begin that count towards that share
_FAILED = "FAILED"


@dataclass
class Tally:
    """How often each property had each outcome, and a line for each failure."""

    outcomes: dict[str, Counter] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)

    def add(self, other: "Tally") -> None:
        for name, counts in other.outcomes.items():
            self.outcomes.setdefault(name, Counter()).update(counts)
        self.failures += other.failures

    def too_few_checked(self) -> list[str]:
        """A line for each property that passed on too many problems without checking them."""
        lines = []
        for name, counts in self.outcomes.items():
            checked = sum(count for outcome, count in counts.items() if outcome.startswith(_CHECKED))
            if checked < LEAST_CHECKED[PROPERTIES[name]] * counts.total():
                lines.append(f"{name} checked only {checked} of {counts.total()} problems: {dict(counts)}")
        return lines


def draw_cases(seed: int, samples: Iterable[int]) -> list[Case]:
    structure = draw_structure(seed)
    return solved_cases([draw_problem(structure, sample) for sample in samples])


def check_all(cases: Sequence[Case], names: Iterable[str]) -> Tally:
    tally = Tally()
    for name in names:
        counts = tally.outcomes[name] = Counter()
        for case in cases:
            try:
                counts[PROPERTIES[name](case)] += 1
            except AssertionError as error:
                counts[_FAILED] += 1
                where = (
                    f"--seed {case.problem.structure.seed} --sample {case.problem.sample} --property {name}"
                )
                tally.failures.append(f"{where}: {' '.join(str(error).split())}")
    return tally


def check_seed(seed: int, samples: Iterable[int], names: Iterable[str]) -> Tally:
    return check_all(draw_cases(seed, samples), names)
