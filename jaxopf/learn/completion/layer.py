"""From the network's aims to an operating point: a power flow, then corrections until it is feasible."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf import physics
from jaxopf.grid import Grid
from jaxopf.learn.completion import correction
from jaxopf.learn.completion.correction import Step
from jaxopf.learn.completion.frame import Frame
from jaxopf.learn.completion.quantities import Rows, energized_rows, limits, measure
from jaxopf.physics.equations import Flows
from jaxopf.physics.limits import FEASIBLE, excess
from jaxopf.runtime.batches import chunk_size, only_where
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.power_flow.precision import default_tol
from jaxopf.solve.power_flow.set_points import power_flow_at

SetPoints = Float[Array, "set_point"]

# From so near a start, a power flow that needs more has no solution, and only holds up its tile.
_MOST_JACOBIANS = 6
_TOL = 1e-7  # p.u. of mismatch: a thousandth of what counts as feasible
# Half tiles of samples that are corrected together, on a small grid and a large one: enough for fast matrix
# products, and few enough that the last, half-empty group of each turn costs little.
_GROUPS, _LARGE = (4, 1), 1000
_LAST_RESORT = 0.003  # the share of an imbalance that a generator on a limit takes, against one between them
_TINY = 1e-20  # keeps a norm's derivative finite at zero


class Gains(NamedTuple):
    """What the corrections learn, as logarithms, in standardized units.

    Attributes:
        margin, caution: A correction stays inside each limit by margin + caution * (the violation's size),
            since the error of its linearization grows with that size.
        reach: How far beyond a limit an aim counts.
        thrift: The length of the step down the cost's gradient that is added to the aims.
    """

    margin: Float[Array, "watched"]
    caution: Float[Array, "watched"]
    reach: Float[Array, "watched"]
    thrift: Float[Array, ""]

    @classmethod
    def untrained(cls, watched: int) -> "Gains":
        """Values that did well, with no training, on validation samples from 30 to 1,951 buses."""
        values = np.full(watched, 1e-3), np.full(watched, 0.2), np.ones(watched), 2.0
        return cls(*(jnp.asarray(np.log(value, dtype=np.float32)) for value in values))


class Attempt(NamedTuple):
    """A power flow, without its branch flows.

    Attributes:
        values: Its watched quantities.
        violation: The sum of all that it breaks, in p.u., or infinity if it failed.
        mendable: Whether a watched quantity is among those, so that a correction has something to go by.
    """

    flow: Solution
    values: Step
    violation: Float[Array, ""]
    mendable: Bool[Array, ""]


class _Task(NamedTuple):
    """One scenario, with the network's aims and the limits of the watched quantities."""

    grid: Grid
    frame: Frame
    gains: Gains
    aims: Step
    lower: Step
    upper: Step
    energized: Bool[Array, "quantity"]


def complete(
    grid: Grid, frame: Frame, gains: Gains, features: Float[Array, "feature"], aims: Step, corrections: int
) -> tuple[Attempt, Float[Array, "attempt"]]:
    """The last attempt, and the violation of each. A feasible one is not corrected again, bar the first."""
    lower, upper = map(frame.standardized, limits(grid))
    task = _Task(grid, frame, gains, aims, lower, upper, energized_rows(grid))
    # The aims disagree a little with each other, which stiff branches would turn into large flows.
    agreed = frame.basis @ (frame.rounded(jnp.clip(aims, task.lower, task.upper)) @ frame.basis)
    first = _within_limits(task, agreed + features @ frame.offset)
    va, vm = jnp.split(
        frame.voltages + frame.rounded(first) @ frame.by_set_point + features @ frame.by_feature, 2
    )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_attempt, task, first, vm, va))
    start = blank._replace(
        flow=blank.flow.replace(vm=vm, va=va), values=blank.values.at[: len(first)].set(first)
    )

    group = chunk_size(_GROUPS[grid.n_bus > _LARGE]) // 2

    def take_turn(now: Attempt, turn: Int[Array, ""]) -> tuple[Attempt, Float[Array, ""]]:
        # Half the tolerance leaves room for a check that starts its power flow elsewhere.
        unfinished = (turn == 1) | ((now.violation > FEASIBLE / 2) & now.mendable)
        needed = (turn == 0) | (now.flow.converged & unfinished)
        now = only_where(needed, partial(_advance, corrections), now, (task, turn), group)
        return now, now.violation

    return lax.scan(take_turn, start, jnp.arange(corrections + 1))


def _advance(corrections: int, now: Attempt, given: tuple[_Task, Int[Array, ""]]) -> Attempt:
    """The next attempt, or this one again if the next has no power flow."""
    task, turn = given
    unchanged = now.values[: task.frame.set_points]
    set_points = lax.cond(turn == 0, lambda: unchanged, lambda: _corrected(task, now, turn, corrections))
    new = _attempt(task, set_points, now.flow.vm, now.flow.va)
    return jax.tree.map(lambda a, b: jnp.where(new.flow.converged | (turn == 0), a, b), new, now)


def _attempt(task: _Task, set_points: SetPoints, vm: Float[Array, "bus"], va: Float[Array, "bus"]) -> Attempt:
    """The power flow at these set-points, from the voltages (vm, va)."""
    grid, frame, (lower, upper) = task.grid, task.frame, limits(task.grid)
    given = jnp.clip(frame.quantities(set_points), lower, upper)
    guess = Prediction(given[: grid.n_gen], given[Rows.of(grid).vm[grid.topology.gen_bus]], vm, va)
    flow = power_flow_at(grid, guess, guess, tol=default_tol(grid, _TOL), max_iterations=_MOST_JACOBIANS)
    values = measure(grid, flow, frame.direction)
    values = jnp.where(task.energized, values, jnp.clip(values, lower, upper))
    broken = excess(values, lower, upper)
    # XLA's CPU compiler is several times quicker with this product than with a maximum.
    total = jnp.where(flow.converged, broken @ jnp.ones_like(values), jnp.inf)
    mendable = broken[frame.rows] @ jnp.ones_like(frame.mean) > _TOL
    # Carrying the branch flows from attempt to attempt would cost more than working them out at the end.
    return Attempt(flow.replace(**dict.fromkeys(Flows._fields)), frame.standardized(values), total, mendable)


def _corrected(task: _Task, now: Attempt, turn: Int[Array, ""], corrections: int) -> SetPoints:
    """The first correction steps towards the aims. Later ones only mend what is broken."""
    frame, gains = task.frame, jax.tree.map(jnp.exp, task.gains)
    size = jnp.sqrt(jnp.mean(excess(now.values, task.lower, task.upper) ** 2) + _TINY)
    margin = (np.arange(len(now.values)) >= frame.set_points) * (gains.margin + gains.caution * size)
    margin = jnp.minimum(margin, (task.upper - task.lower) / 2)
    lower, upper = map(frame.rounded, (task.lower + margin - now.values, task.upper - margin - now.values))
    project = correction.projector(frame, task.grid)

    def towards_aims() -> Step:
        aims = jnp.clip(task.aims - now.values, lower - gains.reach, upper + gains.reach)
        aims -= gains.thrift * project(frame.rounded(_cost_gradient(task, now.flow.pg)))
        return correction.towards(project, frame.rounded(aims), lower, upper)

    def into_limits() -> Step:
        return correction.into_limits(project, lower, upper, turn - 2, max(corrections - 2, 0))

    return _within_limits(task, now.values + lax.cond(turn == 1, towards_aims, into_limits))


def _cost_gradient(task: _Task, pg: Float[Array, "gen"]) -> Step:
    """The cost's gradient by the watched quantities, scaled to about 1 for a generator."""
    rows, prices = task.frame.rows, jax.grad(physics.cost, 1)(task.grid, pg)
    gradient = prices.at[rows].get(mode="fill", fill_value=0) * task.frame.scale
    return gradient / jnp.sqrt(jnp.sum(gradient**2) / jnp.sum(rows < len(pg)) + _TINY)


def _within_limits(task: _Task, values: Step) -> SetPoints:
    """The set-points among these values, clipped, with what that takes from each island's balance restored.

    Left to the slack, the clippings of hundreds of generators can be more than a power flow survives.
    """
    frame, count, clipped = task.frame, task.frame.set_points, jnp.clip(values, task.lower, task.upper)
    set_points, lower, upper = clipped[:count], task.lower[:count], task.upper[:count]
    dispatched = frame.slack_slopes * (frame.rows[:count] < task.grid.n_gen)
    owed = (clipped - values)[frame.slacks] - (frame.slack_slopes * (clipped - values)[:count]).sum(1)
    below, above = jnp.clip(set_points - lower, 0, 1), jnp.clip(upper - set_points, 0, 1)
    room = jnp.minimum(below, above) + _LAST_RESORT * jnp.where(owed[:, None] < 0, above, below)
    moves = room * dispatched * (owed / ((room * dispatched**2).sum(1) + 1e-9))[:, None]
    return jnp.clip(set_points + moves.sum(0), lower, upper)
