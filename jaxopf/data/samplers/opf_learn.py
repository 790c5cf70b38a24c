"""The OPF-Learn sampler, which draws loads from the whole feasible set of the AC-OPF.

It samples uniformly from a polytope that contains the feasible loads, and shrinks the polytope as it goes.
The second-order cone relaxation is convex and contains every feasible load. So if a draw x lies outside it,
and x* is its projection, then the half-space (x - x*) . y <= (x - x*) . x* cuts off x but no feasible load y.
A point x holds the pd of the sampled buses, followed by their qd.

The method is that of Joswig-Jones, Baker and Zamzam, "OPF-Learn: An Open-Source Framework for Creating
Representative AC Optimal Power Flow Datasets" (IEEE PES ISGT, 2022).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopf.data.labelling import solve_scenarios
from jaxopf.data.samplers.sampler import Loads, Sampler
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.models import gen_in_service
from jaxopf.runtime.settings import numpy_rng, setting
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.relaxation.cone_program import ConeProgram
from jaxopf.solve.relaxation.model import Relaxation

# Each round draws one point from each of these hit-and-run chains, and solves their OPFs as one batch.
_CHAINS = 64
# A chain makes this many sweeps over all coordinates between two draws, so that they are nearly independent.
_SWEEPS = 8
# A draw gives a cut if its squared distance from the relaxation, in p.u., is above this.
_CUT_THRESHOLD = 1e-5
# Each load of a projected draw is lowered by this much, in p.u., so that it may have an AC solution.
_BACKOFF = 0.01
# The sampler gives up after this many rounds in a row without a feasible sample.
_PATIENCE = 10
# The polytope is stored as a dense matrix, which limits the number of loads.
_MAX_LOADS = 1000
# At most this many faces join the linear program for the Chebyshev centre at a time, to keep it small.
_FACES_PER_SOLVE = 16


class Polytope:
    """The bounded set of points x with `normals @ x <= limits`, held in NumPy arrays.

    Attributes:
        normals, limits: One row for each face, scaled so that the normals have unit length.
        centre, radius: The Chebyshev centre and radius, which are those of the largest ball inside. The
            radius is not positive if the polytope has no interior.
    """

    def __init__(self, normals: np.ndarray, limits: np.ndarray) -> None:
        lengths = np.linalg.norm(normals, axis=1)
        self.normals, self.limits = normals / lengths[:, None], limits / lengths
        self._in_program = np.ones(len(limits), bool)
        self._fit_ball()

    def slack(self, points: np.ndarray) -> np.ndarray:
        """Return the distance from each point to each face, which is negative outside that face."""
        return self.limits - points @ self.normals.T

    def cut(self, normals: np.ndarray, limits: np.ndarray) -> None:
        """Add the faces `normals @ x <= limits`, and recompute the ball if any of them crosses it."""
        lengths = np.linalg.norm(normals, axis=1)
        self.normals = np.concatenate([self.normals, normals / lengths[:, None]])
        self.limits = np.concatenate([self.limits, limits / lengths])
        self._in_program = np.concatenate([self._in_program, np.zeros(len(limits), bool)])
        if self._crossing_faces().any():
            self._fit_ball()

    def _crossing_faces(self) -> np.ndarray:
        """Return a mask of the faces that cross the ball and are not yet in its linear program."""
        return ~self._in_program & (self.slack(self.centre) < self.radius - 1e-9)

    def _fit_ball(self) -> None:
        """Find the largest ball: maximize radius subject to normals @ centre + radius <= limits.

        Few of the thousands of dense cuts ever touch the ball, so the linear program uses constraint
        generation: it is solved again with more faces until no other face crosses the ball.
        """
        while True:
            rows = np.column_stack([-self.normals[self._in_program], -np.ones(self._in_program.sum())])
            objective = np.append(np.zeros(self.normals.shape[1]), -1)
            optimum = ConeProgram([], [(rows, self.limits[self._in_program])], []).minimize(objective)
            if optimum is None:
                self.radius = 0.0
                return
            self.centre, self.radius = optimum[:-1], float(optimum[-1])
            crossing = np.flatnonzero(self._crossing_faces())
            if not len(crossing):
                return
            deepest_first = crossing[np.argsort(self.slack(self.centre)[crossing])]
            self._in_program[deepest_first[:_FACES_PER_SOLVE]] = True

    def walk(self, points: np.ndarray, sweeps: int, rng: np.random.Generator) -> np.ndarray:
        """Move each interior point by coordinate hit-and-run, which tends to the uniform distribution.

        A step goes to a uniform point of the chord along one axis, and a sweep takes every axis once, in a
        random order. Unlike random directions, axes mix as fast in a long thin box as in a cube.
        """
        points, chains = points.copy(), np.arange(len(points))
        columns, axes = self.normals.T.astype(np.float32, order="C"), np.indices(points.shape)[1]
        for _ in range(sweeps):
            # float32 halves the time. Its errors do not build up, as each sweep recomputes the slack.
            slack = self.slack(points).astype(np.float32)
            for axis in rng.permuted(axes, axis=1).T:
                slack_rate = columns[axis]
                # A step of slack / slack_rate reaches a face. The nearest face each way ends the chord.
                inverse_reach = slack_rate / np.maximum(slack, 1e-12)
                low, high = 1 / inverse_reach.min(1), 1 / inverse_reach.max(1)
                step = low + (high - low) * rng.uniform(1e-5, 1 - 1e-5, len(points)).astype(np.float32)
                points[chains, axis] += step
                slack_rate *= step[:, None]
                slack -= slack_rate
        return points


@dataclass(frozen=True)
class OpfLearn(Sampler):
    """Draw uniformly from a polytope around the feasible loads, and keep a draw if its AC-OPF solves.

    The buses whose nominal pd is positive are sampled, and the others keep their nominal loads. The polytope
    starts as 0 <= qd <= pd <= the largest pd, with the total load at most the total capacity. A draw that
    fails is projected onto the second-order cone relaxation. If that moves it, the polytope is cut by the
    plane through the projection, and loads just below the projection are tried in place of the draw.

    Attributes:
        max_load: Each load's largest pd, as a multiple of nominal. None stands for the most that the
            relaxation can serve at that bus. At 1.5 the mean pd is nominal, until cuts lower it.
    """

    name = "opf-learn"

    max_load: float | None = setting(1.5, above=0)

    def stream(self, grid: Grid, key: Array) -> Iterator[Loads]:
        name, grid = grid.name or "this grid", jax.device_get(checked_grid(grid, opf=True, needs_costs=False))
        buses = np.flatnonzero((grid.pd > 0) & grid.topology.bus_on)
        if not 0 < len(buses) <= _MAX_LOADS:
            raise InputError(
                f"opf-learn takes 1 to {_MAX_LOADS} buses with a positive load, but {name} has "
                f"{len(buses)}. Use the uniform sampler."
            )
        polytope, relaxation = self._initial_sets(grid, buses, name)
        rng = numpy_rng(key)
        points, empty_rounds = np.tile(polytope.centre, (_CHAINS, 1)), 0
        while empty_rounds < _PATIENCE and polytope.radius > 0:
            points = polytope.walk(points, _SWEEPS, rng)
            solved = _solves(grid, buses, points)
            projected = _cut_off(polytope, relaxation, points[~solved])
            kept = np.concatenate([points[solved], projected[_solves(grid, buses, projected)]])
            # A chain whose point was cut off restarts from the centre.
            points[polytope.slack(points).min(1) < 0] = polytope.centre
            empty_rounds = 0 if len(kept) else empty_rounds + 1
            if len(kept):
                # Shuffle, so that a caller who takes only a few also gets projected points.
                yield _loads(grid, buses, rng.permutation(kept))
        raise InputError(
            f"opf-learn found no loads with an AC-OPF solution on {name} in {empty_rounds * _CHAINS} "
            "draws. Change max_load, or use the uniform sampler."
        )

    def _initial_sets(self, grid: Grid, buses: np.ndarray, name: str) -> tuple[Polytope, Relaxation]:
        """Return the polytope before any cut, and the relaxation within that polytope."""
        size, topology = len(buses), grid.topology
        p, q = np.eye(size, 2 * size), np.eye(size, 2 * size, size)
        running = gen_in_service(grid) > 0
        capacity = np.sum(grid.pmax[running]) - np.minimum(grid.pd, 0)[topology.bus_on].sum()
        # The faces are qd >= 0, qd <= pd, sum(pd) <= capacity, and pd <= its maximum, which is set below.
        normals = np.concatenate([-q, q - p, p.sum(0, keepdims=True), p])
        limits = np.concatenate([np.zeros(2 * size), [capacity], np.full(size, np.inf)])
        if self.max_load is None:
            unbounded = Relaxation(grid, buses, normals, limits)
            limits[-size:] = [unbounded.largest(entry) or 0 for entry in range(size)]
        else:
            limits[-size:] = self.max_load * grid.pd[buses]
        finite = np.isfinite(limits)
        polytope = Polytope(normals[finite], limits[finite])
        relaxation = Relaxation(grid, buses, normals, limits)
        if polytope.radius <= 1e-9 or relaxation.nearest(polytope.centre) is None:
            raise InputError(
                f"opf-learn: even the relaxed OPF of {name} has no solution, or no bound, for loads with "
                f"0 <= qd <= pd and max_load {self.max_load}. Change max_load, or use the uniform sampler."
            )
        return polytope, relaxation


def _loads(grid: Grid, buses: np.ndarray, points: np.ndarray) -> Loads:
    """Return (pd, qd) at every bus for each point. The buses that are not sampled keep their loads."""
    pd, qd = (np.tile(nominal, (len(points), 1)) for nominal in (grid.pd, grid.qd))
    pd[:, buses], qd[:, buses] = np.split(points, 2, axis=1)
    return pd, qd  # type: ignore[return-value]


def _solves(grid: Grid, buses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return whether the AC-OPF converges at each point."""
    if not len(points):
        return np.zeros(0, bool)
    pd, qd = _loads(grid, buses, points)
    return np.asarray(solve_scenarios(grid, {"pd": pd, "qd": qd}, "jax", lambda steps: None)[0].converged)


def _cut_off(polytope: Polytope, relaxation: Relaxation, failed: np.ndarray) -> np.ndarray:
    """Cut off each failed point that lies outside the relaxation, and return the points to try instead."""
    nearest = failed.copy()
    for row, point in enumerate(failed):
        if (projection := relaxation.nearest(point)) is not None:
            nearest[row] = projection
    outside = np.sum((failed - nearest) ** 2, axis=1) > _CUT_THRESHOLD
    normals, nearest = (failed - nearest)[outside], nearest[outside]
    polytope.cut(normals, np.sum(normals * nearest, axis=1))
    return np.maximum(nearest - _BACKOFF, 0)
