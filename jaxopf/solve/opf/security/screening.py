"""Screening: find a secure dispatch by optimizing over the few contingencies that bind.

It runs on the host, since the size of its problem changes. Each round has two steps.

1. Check the dispatch against the contingencies, in batches. Each is an OPF of its own, which responds to the
   base case's set-points. It is violated if it needs other set-points, or would pay less with them.
2. Add the worst of those to the working set, and solve the base case jointly with that set.

It ends when no contingency outside the working set is violated. The states together then meet the optimality
conditions of the whole problem.
"""

import math
import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxopf.batching.chunks import chunk_size, chunks, count_rows, in_chunks, take_rows
from jaxopf.solution import Status
from jaxopf.solve.opf.model.states import JointStates, State, Study
from jaxopf.solve.opf.security.answer import NEGLIGIBLE, Answer
from jaxopf.solve.opf.security.recheck import can_recheck, recheck
from jaxopf.solve.opf.security.solvers import Solvers

_BASE = 0  # the row of the base case among the states
_FAR = 1e-6  # p.u. A contingency at a greater distance from the dispatch is not survived.
_TILES_AT_ONCE = 16  # of a check. They keep all cores busy, and their results take little memory.
# The joint problem is compiled for each number of states, so that number takes few values: multiples of the
# first of these. It grows by the second while the problem is small, and then by the third.
_FEWEST_STATES, _GROWTH, _LATER_GROWTH = 8, 4, 1.25
# The buses of all states, summed, up to which a joint problem is small: solving it is quicker than compiling.
_SMALL = 16_000
_MANY = 250_000  # the same sum for a check, from which power flows save more time than they take to compile
_MOST = 0.5  # Beyond this share of the states, one solve of them all is quicker than two more rounds.
_NEWCOMERS = 3  # a round makes room for this many times the contingencies that stay in the working set


class Screened(NamedTuple):
    """The Answer of every state and of the plain OPF, the masks of a `SecureDispatch`, and the status."""

    answers: Answer
    unsecured: Answer
    unsurvivable: np.ndarray
    conflicting: np.ndarray
    status: ArrayLike


def screen(study: Study, states: State, solvers: Solvers, verbose: bool) -> Screened:
    """Solve the secure OPF of these states, of which the first is the base case."""
    screening = _Screening(study, jax.device_get(states), solvers, verbose)
    status = screening.run()
    return Screened(
        screening.answers, screening.unsecured, screening.unsurvivable, screening.conflicting, status
    )


def solve_at_once(study: Study, states: State, solvers: Solvers) -> Screened:
    """Solve all the states jointly, without screening. This can be traced."""
    answers = solvers.jointly(JointStates(study, states, elastic=np.False_))
    unsecured, none = take_rows(_plain_opf(study, states, solvers), 0), np.zeros(count_rows(states), bool)
    return Screened(answers, unsecured, none, none, answers.solution.status[_BASE])


def _plain_opf(study: Study, states: State, solvers: Solvers) -> Answer:
    """Solve the base case without contingencies, as a batch of one. It ignores the set-points it is given."""
    alone = take_rows(states, slice(1))._replace(weight=np.ones(1))
    return solvers.alone(study, alone, study.set_points(study.grid))


def _write(batch: PyTree, rows: np.ndarray, new: PyTree) -> None:
    """Write the first samples of `new` into these rows of a batch, in place."""
    for kept, values in zip(jax.tree.leaves(batch), jax.tree.leaves(new), strict=True):
        kept[rows] = values[: len(rows)]


class _Screening:
    """The progress of a screening. Each mask has a row for each state.

    Attributes:
        answers: The latest of each state, as arrays that are written in place.
        working, size: The contingencies that the joint problem must have, and how many states it has.
        joint: Those that it had when it was last solved.
        dropped: Those that have left the working set once. If one comes back it stays, so that rounds end.
        conflicting: Those that were given up only for the sake of others.
        retried: The row of the one of those that is having its second try, if any.
        suspect: Those that were violated in some round. They are checked first.
    """

    def __init__(self, study: Study, states: State, solvers: Solvers, verbose: bool) -> None:
        self.study, self.states, self.solvers, self.verbose = study, states, solvers, verbose
        self.began, count = time.perf_counter(), count_rows(states)
        unsecured = _plain_opf(study, states, solvers)
        self.unsecured, self.answers = take_rows(unsecured, 0), take_rows(unsecured, np.zeros(count, int))
        self.unsurvivable, self.conflicting, self.joint, self.dropped, self.suspect = np.zeros(
            (5, count), bool
        )
        self.retried = np.zeros(0, int)
        self.weighted = np.asarray(states.is_contingency & (states.weight > 0))
        self.working, self.size = self.weighted.copy(), _FEWEST_STATES  # a cost that counts mostly binds

    def run(self) -> int:
        """Run rounds until the dispatch is secure or a solve fails, and return the status."""
        if not self.unsecured.solution.converged:
            return int(self.unsecured.solution.status)
        status = self._run_rounds(self._check(self._survivable))
        # The others that one was given up for may since have been given up too, so each gets a second try.
        for row in np.flatnonzero(self.conflicting):
            if status == Status.SOLVED and self._fits(row):
                self.unsurvivable[row] = self.conflicting[row] = False
                self.retried = np.array([row])
                status = self._run_rounds(self.retried)
        return status

    def _fits(self, row: np.intp) -> bool:
        """Return whether the joint problem has a solution with this contingency beside those that bind."""
        rows = np.append(row, np.flatnonzero(self.joint & self.answers.binds))
        size = self.size if len(rows) < self.size else self.size + _FEWEST_STATES
        return bool(self._jointly(rows, size).solution.converged[_BASE])

    def _run_rounds(self, violated: np.ndarray) -> int:
        while len(violated) or (self.working & ~self.joint).any():
            self._admit(violated)
            if (status := self._solve_jointly()) != Status.SOLVED:
                return status
            outside = self._survivable & ~self.joint
            violated = self._check(outside & self.suspect)
            if not len(violated):
                violated = self._check(self._after_recheck(outside & ~self.suspect))
        return Status.SOLVED

    @property
    def _survivable(self) -> np.ndarray:
        return np.asarray(self.states.is_contingency) & ~self.unsurvivable

    def _check(self, mask: np.ndarray) -> np.ndarray:
        """Solve these contingencies in response to the dispatch. Return the violated ones, worst first."""
        rows, found = np.flatnonzero(mask), self.answers
        if not len(rows):
            return rows
        base = self.study.set_points(take_rows(found.solution, _BASE))
        # A tile waits for its slowest lane, so those that were slow before go together.
        for part in chunks(rows[np.argsort(found.solution.iterations[rows])], chunk_size(_TILES_AT_ONCE)):
            _write(found, part, self.solvers.alone(self.study, take_rows(self.states, part), base))
        # It may take any set-points at a price, so if it has no solution here, it has none for any dispatch.
        lost = mask & (found.solution.status == Status.INFEASIBLE)
        self._give_up(lost)
        # One that pays nothing cannot pay less. At a limit its multipliers may still be far from zero.
        found.binds[mask & (found.objective <= NEGLIGIBLE * abs(self.unsecured.objective))] = False
        far = found.solution.converged & (found.distance > _FAR)
        violated = mask & ~lost & (far | found.binds | ~found.solution.converged)
        self.suspect |= violated
        self._log(f"checked {len(rows)}: {violated.sum()} violated, {lost.sum()} unsurvivable")
        order = np.lexsort((-np.abs(found.gradient).sum(1), -np.where(far, found.distance, 0)))
        return order[violated[order]]

    def _after_recheck(self, mask: np.ndarray) -> np.ndarray:
        """Try `recheck` on these contingencies, which passed their last check. Return those that are left."""
        rows, left = np.flatnonzero(mask), mask.copy()
        if len(rows) * self.study.grid.n_bus < _MANY or not can_recheck(self.study):
            return left
        move = partial(recheck, self.study, self.answers.solution.pg[_BASE])
        for part in chunks(rows, chunk_size(_TILES_AT_ONCE)):
            passes, moved = in_chunks(
                move, take_rows((self.states, self.answers.solution), part), chunk_size()
            )
            _write(self.answers.solution, part[passes], take_rows(moved, passes))
            left[part[passes]] = False
        self._log(f"rechecked {len(rows)} by power flows: {len(rows) - left.sum()} pass")
        return left

    def _give_up(self, which: np.ndarray) -> None:
        self.unsurvivable[which], self.working[which] = True, False

    def _admit(self, violated: np.ndarray) -> None:
        """Add the worst violated contingencies to the working set, in place of any that no longer bind."""
        idle = self.working & ~self.answers.binds & ~self.dropped & ~self.weighted
        self.dropped |= idle
        self.working = (self.working & ~idle) | (self.joint & self.answers.binds)
        violated, staying = violated[~self.working[violated]], int(self.working.sum())
        while self.size < 1 + staying + min(len(violated), max(1, _NEWCOMERS * staying)):
            is_small = _GROWTH * self.size * self.study.grid.n_bus <= _SMALL
            self.size = _FEWEST_STATES * math.ceil(
                (_GROWTH if is_small else _LATER_GROWTH) * self.size / _FEWEST_STATES
            )
        self.working[violated[: self.size - 1 - staying]] = True
        if self.size > max(_FEWEST_STATES, _MOST * len(self.working)):
            self.working, self.size = self._survivable, len(self.working)

    def _jointly(self, rows: np.ndarray, size: int, elastic: bool = False) -> Answer:
        """Solve the base case with these contingencies. Copies of it without a cost fill the other lanes."""
        size = min(size, count_rows(self.states))
        states = take_rows(self.states, np.pad(rows, (1, size - 1 - len(rows)), constant_values=_BASE))
        states.weight[1 + len(rows) :] = 0
        states.weight[_BASE] += self.states.weight[self.unsurvivable].sum()
        return jax.device_get(self.solvers.jointly(JointStates(self.study, states, np.bool_(elastic))))

    def _solve_jointly(self) -> int:
        """Solve the joint problem, without any contingency that turns out to be unsurvivable."""
        # Any spare lanes go to those that were violated before.
        rows = np.append(
            np.flatnonzero(self.working), np.flatnonzero(self.suspect & self._survivable & ~self.working)
        )
        rows = rows[: self.size - 1]
        found = self._jointly(rows, self.size)
        if (status := int(found.solution.status[_BASE])) != Status.SOLVED:
            self._log(f"no solution with {len(rows)}")
            found = self._jointly(rows, self.size, elastic=True)
            # Even if this fails too, its last iterate says whom to suspect. Each is then tried by itself.
            distance, converged = found.distance[1 : 1 + len(rows)], bool(found.solution.converged[_BASE])
            if len(blamed := rows[np.argsort(-distance)[: np.sum(distance > _FAR)]]):
                is_infeasible = converged or status == Status.INFEASIBLE
                return self._solve_jointly() if self._leave_out(blamed, is_infeasible) else status
            if not converged:
                return status
        _write(self.answers, np.append(_BASE, rows), found)
        self.joint = np.isin(np.arange(len(self.joint)), rows)
        base, binding = take_rows(found.solution, _BASE), self.answers.binds[rows].sum()
        self._log(
            f"solved with {len(rows)} in {base.iterations} iterations: {binding} bind, at {base.cost:.2f} $/h"
        )
        return Status.SOLVED

    def _leave_out(self, blamed: np.ndarray, is_infeasible: bool) -> bool:
        """Give up those of these contingencies that make the joint problem infeasible. Return whether any do.

        One may be blamed only because another pulls the dispatch away from it, so each is tried by itself.
        If each can be survived but the problem is infeasible, they conflict. The first is then given up,
        unless one is on its second try, which must not cost the others their places.
        """
        tried = (self._jointly(row[None], _FEWEST_STATES, elastic=True) for row in blamed)
        lost = blamed[[found.solution.converged[_BASE] and found.distance[1] > _FAR for found in tried]]
        if not len(lost) and is_infeasible:
            lost = np.append(self.retried[~self.unsurvivable[self.retried]], blamed)[:1]
            self.conflicting[lost] = True
        self._give_up(lost)
        self._log(f"{len(lost)} more unsurvivable")
        return len(lost) > 0

    def _log(self, message: str) -> None:
        if self.verbose:
            print(f"{time.perf_counter() - self.began:7.1f} s  {message}", flush=True)
