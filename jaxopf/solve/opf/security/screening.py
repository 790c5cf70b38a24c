"""Screening: find a secure dispatch by optimizing over the few contingencies that bind.

It runs on the host, since the size of its problem changes. Each round has two steps.

1. Check the dispatch against the contingencies, in batches. Each is an OPF of its own, which responds to the
   base case's set-points. It binds if it needs other set-points, or would pay less with them.
2. Add the worst of those to the working set, and solve the base case jointly with that set.

It ends when no contingency outside the working set binds. The states together then meet the optimality
conditions of the whole problem.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxopf.batching.chunks import count_rows, take_rows
from jaxopf.solution import Status
from jaxopf.solve.opf.model.states import Answer, JointStates, State, Study
from jaxopf.solve.opf.security.solvers import Solvers

_BASE = 0  # the row of the base case among the states
_NEGLIGIBLE = 1e-6  # of the base case's cost. It is about what the solver's tolerance leaves of a penalty.
_FAR = 1e-6  # p.u. A contingency at a greater distance from the dispatch is not survived.
# The joint problem is compiled for each number of states, which takes as long as solving a few hundred on a
# small grid. So that number starts at the first of these, and grows by a factor of 4 up to the second.
_FEWEST_STATES, _MANY_STATES, _GROWTH = 8, 128, 4
_LATER_GROWTH = 1.5  # beyond that, where solving and memory cost more than compiling


class Screened(NamedTuple):
    """The Answer of every state and of the plain OPF, a mask of the unsurvivable states, and the status."""

    answers: Answer
    unsecured: Answer
    unsurvivable: np.ndarray
    status: ArrayLike


def _plain_opf(study: Study, states: State, solvers: Solvers) -> Answer:
    """Solve the base case without contingencies, as a batch of one. It ignores the set-points it is given."""
    return solvers.alone(
        study, take_rows(states, slice(1))._replace(weight=np.ones(1)), study.set_points(study.grid)
    )


def solve_at_once(study: Study, states: State, solvers: Solvers) -> Screened:
    """Solve all the states jointly, without screening. This can be traced."""
    answers, unsecured = (
        solvers.jointly(JointStates(study, states, np.False_)),
        _plain_opf(study, states, solvers),
    )
    return Screened(
        answers, take_rows(unsecured, 0), np.zeros(count_rows(states), bool), answers.solution.status[_BASE]
    )


def screen(study: Study, states: State, solvers: Solvers, verbose: bool) -> Screened:
    """Solve the secure OPF of these states, of which the first is the base case."""
    screening = _Screening(study, states, solvers, verbose)
    status = screening.run()
    return Screened(screening.answers, screening.unsecured, screening.unsurvivable, status)


def _capacity(needed: int) -> int:
    """Return the least size of the joint problem that has room for this many states."""
    size = _FEWEST_STATES
    while size < needed:
        size = size * _GROWTH if size < _MANY_STATES else int(size * _LATER_GROWTH)
    return size


class _Screening:
    """The state of a screening. Each mask has a row for each state.

    Attributes:
        answers: The latest of each state, as arrays that are written in place.
        working: The contingencies of the joint problem.
        dropped: Those that have left the working set once. If one comes back it stays, so that rounds end.
        suspect: Those that have bound in some round. They are checked first.
    """

    def __init__(self, study: Study, states: State, solvers: Solvers, verbose: bool) -> None:
        self.study, self.states, self.solvers, self.verbose = study, jax.device_get(states), solvers, verbose
        self.began, count = time.perf_counter(), count_rows(states)
        unsecured = _plain_opf(study, self.states, solvers)
        self.unsecured, self.answers = take_rows(unsecured, 0), take_rows(unsecured, np.zeros(count, int))
        self.unsurvivable, self.dropped, self.suspect = np.zeros((3, count), bool)
        # A scenario whose cost counts nearly always binds.
        self.working = self.states.is_contingency & (self.states.weight > 0)
        self.size = _FEWEST_STATES

    def run(self) -> int:
        """Run rounds until the dispatch is secure or a solve fails, and return the status."""
        if not self.unsecured.solution.converged:
            return int(self.unsecured.solution.status)
        # This first check finds the contingencies that no set-points can survive.
        violated = self._check(np.asarray(self.states.is_contingency))
        while True:
            self._admit(violated)
            if self.working.any() and (status := self._solve_working_set()) != Status.SOLVED:
                return status
            if not self.working.any() and not len(violated):
                return Status.SOLVED
            outside = self.states.is_contingency & ~self.working & ~self.unsurvivable
            violated = self._check(outside & self.suspect)
            if not len(violated):
                violated = self._check(outside & ~self.suspect)
            if not len(violated):
                return Status.SOLVED

    def _record(self, rows: np.ndarray, answers: Answer) -> None:
        for kept, new in zip(jax.tree.leaves(self.answers), jax.tree.leaves(answers), strict=True):
            kept[rows] = new[: len(rows)]

    def _check(self, mask: np.ndarray) -> np.ndarray:
        """Solve these contingencies in response to the dispatch. Return those that bind, the worst first."""
        rows = np.flatnonzero(mask)
        if not len(rows):
            return rows
        base = take_rows(self.answers.solution, _BASE)
        found = self.solvers.alone(self.study, take_rows(self.states, rows), self.study.set_points(base))
        self._record(rows, found)
        # It may take any set-points at a price, so if it has no solution here, it has none for any dispatch.
        lost = found.solution.status == Status.INFEASIBLE
        self.unsurvivable[rows[lost]], self.working[rows[lost]] = True, False
        # One that pays nothing cannot pay less. Its multipliers may still be far from zero, if it is at a limit.
        pays = found.objective > _NEGLIGIBLE * np.abs(base.objective)
        self.answers.binds[rows] = found.binds & pays
        binds = ~lost & (self.answers.binds[rows] | (found.distance > _FAR) | ~found.solution.converged)
        self.suspect[rows[binds]] = True
        self._log(
            f"checked {len(rows)}: {binds.sum()} violated, {lost.sum()} unsurvivable, its {found.solution.iterations.mean():.1f} {np.bincount(found.solution.status)}"
        )
        distance = np.where(found.solution.converged & (found.distance > _FAR), found.distance, 0)
        order = np.lexsort((-np.abs(found.gradient).sum(1), -distance))
        return rows[order[binds[order]]]

    def _admit(self, violated: np.ndarray) -> None:
        """Add the worst violated contingencies to the working set, in place of any that no longer bind."""
        violated = violated[~self.working[violated]]
        if 1 + self.working.sum() + len(violated) > self.size:
            idle = self.working & ~self.answers.binds & ~self.dropped & (self.states.weight == 0)
            self.working &= ~idle
            self.dropped |= idle
        # The problem grows if the newcomers would otherwise be fewer than half of those that stay.
        staying = self.working.sum()
        self.size = max(self.size, _capacity(1 + staying + min(len(violated), 1 + staying // 2)))
        self.working[violated[: self.size - 1 - staying]] = True

    def _jointly(self, contingencies: np.ndarray, size: int, elastic: bool = False) -> Answer:
        """Solve the base case with these contingencies. Copies of it that cost nothing fill the other lanes."""
        size = min(size, count_rows(self.states))
        states = take_rows(self.states, np.pad(contingencies, (1, size - 1 - len(contingencies))))
        states.weight[1 + len(contingencies) :] = 0
        states.weight[_BASE] += self.states.weight[self.unsurvivable].sum()
        return jax.device_get(self.solvers.jointly(JointStates(self.study, states, np.bool_(elastic))))

    def _solve_working_set(self) -> int:
        """Solve the joint problem, without any contingency that turns out to be unsurvivable."""
        while True:
            rows = np.flatnonzero(self.working)
            found = self._jointly(rows, self.size)
            status = int(found.solution.status[_BASE])
            if status != Status.SOLVED:
                self._log(f"failed {status} after {found.solution.iterations[0]}")
                found = self._jointly(rows, self.size, elastic=True)
                if not found.solution.converged[_BASE]:
                    return status
                distance = found.distance[1 : 1 + len(rows)]
                if distance.max(initial=0) > _FAR:
                    if not self._leave_out(rows[np.argsort(-distance)[: np.sum(distance > _FAR)]], status):
                        return status
                    continue
            self._record(np.append(_BASE, rows), found)
            cost = found.solution.cost[_BASE]
            self._log(
                f"solved with {len(rows)}: {self.answers.binds[rows].sum()} bind, base case {cost:.2f} $/h obj {found.objective.sum():.2f} its {found.solution.iterations[0]}"
            )
            return Status.SOLVED

    def _leave_out(self, blamed: np.ndarray, status: int) -> bool:
        """Mark those of these contingencies that make the joint problem infeasible, and return whether any do.

        One may be blamed only because another pulls the dispatch away from it, so each is tried by itself.
        If each can be survived, they conflict, and the first is taken.
        """
        alone = (self._jointly(row[None], _FEWEST_STATES, elastic=True) for row in blamed)
        lost = blamed[[found.solution.converged[_BASE] and found.distance[1] > _FAR for found in alone]]
        if not len(lost) and status == Status.INFEASIBLE:
            lost = blamed[:1]
        self.unsurvivable[lost], self.working[lost] = True, False
        self._log(f"{len(lost)} more unsurvivable")
        return len(lost) > 0

    def _log(self, message: str) -> None:
        if self.verbose:
            print(f"{time.perf_counter() - self.began:7.1f} s  {message}", flush=True)
