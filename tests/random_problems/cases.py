"""A problem with its answer, and the peer's judgement of any answer to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxopf import Solution, Status
from tests.random_problems import solvers
from tests.random_problems.peer import Peer
from tests.random_problems.problem import Problem
from tests.random_problems.program import Point
from tests.random_problems.tolerances import DISPATCH, FEASIBLE, OBJECTIVE
from tests.random_problems.user_terms import terms_of

_SAME_NAMES = ("va", "vm", "pg", "qg", "tap", "shift", "bs")
EXCESSES = ("rate", "angle", "vm", "pg", "qg")


@dataclass
class Case:
    """A problem, and what one of the library's solvers made of it."""

    problem: Problem
    answer: Solution
    ac: bool = True

    @property
    def solved(self) -> bool:
        return bool(self.answer.converged)

    @property
    def status(self) -> str:
        return Status(self.answer.status).name

    @cached_property
    def peer(self) -> Peer:
        return Peer(self.problem, self.ac)

    @cached_property
    def terms(self) -> dict:
        """Each term's result, by kind."""
        return dict(zip(terms_of(self.problem), self.answer.terms or (), strict=True))

    @cached_property
    def point(self) -> Point:
        """The answer's variables, with the peer's names and in p.u."""
        answer, numbers = self.answer, self.problem.numbers
        point = {name: getattr(answer, name) for name in _SAME_NAMES}
        for name in (f"{limit}_excess" for limit in EXCESSES):
            if getattr(answer, name) is not None:
                point[name] = np.abs(getattr(answer, name))
        if answer.pd_shed is not None:
            point["shed"] = answer.pd_shed / np.where(numbers["pd"] > 0, numbers["pd"], 1)
        if "fuel_cell" in self.problem.structure.terms:
            for name, value in self.terms["fuel_cell"].variables.items():
                point[name] = value.copy()
                point[name][self.problem.structure.rows("fuel_cell")] /= numbers[f"fuel_cell.{name}_unit"]
        return point

    @cached_property
    def x(self) -> np.ndarray:
        """The answer as a point of the peer's program."""
        return self.peer.pack(self.point)

    def assert_feasible(self) -> None:
        """The peer finds nothing broken at the answer, and the same objective and flows there."""
        broken = self.peer.violation(self.x)
        assert broken <= FEASIBLE, f"the answer is SOLVED, but breaks a constraint by {broken:.3g}"
        self.assert_objective(self.peer.evaluate([self.peer.objective], self.x)[0], "at the same point")
        for name in ("pg", "qg", "pf", "qf", "pt", "qt"):
            expected = self.peer.evaluate(getattr(self.peer, name), self.x)
            assert_near(getattr(self.answer, name), expected, FEASIBLE, name)

    def assert_local_optimum(self) -> None:
        """The answer is feasible, and the peer finds nothing better when it starts there."""
        self.assert_feasible()
        polished = self.peer.solve(self.x)
        assert polished.verdict == "solved", f"started from the answer, the peer ends as {polished.verdict}"
        self.assert_objective(polished.objective, "when it starts from the answer")
        assert_near(self.answer.pg, self.peer.evaluate(self.peer.pg, polished.x), DISPATCH, "pg")

    def has_objective(self, objective: float) -> bool:
        scale = self.problem.typical_cost
        return abs(self.answer.objective - objective) <= OBJECTIVE * max(scale, abs(objective) / 10)

    def assert_objective(self, objective: float, when: str) -> None:
        assert self.has_objective(objective), (
            f"the objective is {self.answer.objective:.9g}, but the peer's is {objective:.9g} {when}"
        )


def solved_cases(problems: Sequence[Problem]) -> list[Case]:
    """Problems of one structure, with the answers of `ac_opf`."""
    return list(map(Case, problems, solvers.in_batches(problems)))


def assert_near(found: np.ndarray, expected: np.ndarray, tolerance: float | np.ndarray, what: str) -> None:
    error = np.abs(np.subtract(found, expected))
    assert np.all(error <= tolerance), f"{what} is off by {error.max():.3g}: {found} against {expected}"
