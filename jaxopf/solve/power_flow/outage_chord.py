"""The chord method of `chord.py` for a tile in which each lane has one branch out of a shared base case.

All lanes use the factors of `base_case.py`, and `compensation.py` corrects each lane's solves for its branch.
The lost branch stays in the shared network: the power that it would carry is taken off its buses' demand.

Each pass over the buses does all that it can with one bus before it moves on, while that bus is in the cache.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxopf.batching.lanes import broadcast_lanes, lane_count
from jaxopf.batching.rows import accumulate, set_rows, take
from jaxopf.batching.xla import materialize, native
from jaxopf.physics.trig import phasor
from jaxopf.solution import Solution
from jaxopf.solve.power_flow import chord
from jaxopf.solve.power_flow.base_case import BaseCase, Order, depth_first, scaled_mismatches, substitute
from jaxopf.solve.power_flow.compensation import Branch, Compensation, at_ends, set_ends
from jaxopf.solve.power_flow.jacobian import Stacked, log_scale, stack, unstack
from jaxopf.solve.power_flow.problem import FlowOutcome, FlowProblem, Options
from jaxopf.sparse.blocks import matvec

_MAX_STEPS = 14


class _State(NamedTuple):
    voltages: Stacked
    phasors: Stacked
    demand: Stacked
    scaled: Stacked
    max_mismatch: Float[Array, "lane"]
    correction: Stacked
    step: Stacked
    steps: Int[Array, ""]


def solve(
    problem: FlowProblem, options: Options, base: BaseCase, lost: Branch
) -> tuple[Float[Array, "lane"], FlowOutcome, Solution]:
    """Do what `chord.solve` does, for lanes whose network is `base` without the branch `lost`."""
    order = depth_first(problem.topology)

    def iterate(set_points: Stacked, demand: Stacked, guess: Stacked, tol: Array) -> chord.Attempt:
        return native(partial(_iterate, order))(base, lost, set_points, demand, guess, tol)

    return chord.attempt(iterate, problem, options)


def _iterate(
    order: Order,
    base: BaseCase,
    lost: Branch,
    set_points: Stacked,
    demand: Stacked,
    guess: Stacked,
    tol: Array,
) -> chord.Attempt:
    lanes, positions = lane_count(lost), np.arange(len(guess), dtype=np.uint32)
    set_points, demand, start = (take(part, order.bus) for part in (set_points, demand, guess))
    compensation = Compensation.of(order, base, lost)
    demand = broadcast_lanes(demand, lanes)
    end_demand = at_ends(demand, lost.position)

    def take_step(last: _State) -> _State:
        x = substitute(order, base, last.scaled)
        weights = compensation.weights(x)

        def correct(carry, k):
            x, totals = carry
            x = set_rows(x, k, compensation.corrected(x, weights, k))
            new = take(x, k)
            return x, chord.add_dots(totals, new - take(last.correction, k), new)

        x, totals = accumulate(correct, (x, [jnp.zeros_like(x[0])] * 2), positions)
        weight = chord.anderson_weight(totals, last.steps)
        moving = last.max_mismatch > tol

        def move(carry, k):
            voltages, phasors, correction, step = carry
            step = set_rows(
                step, k, chord.accelerated(take(x, k), take(correction, k), take(step, k), weight, moving)
            )
            correction = set_rows(correction, k, jnp.where(take(step, k) == 0, 0, take(x, k)))
            moved = take(voltages, k) - log_scale(take(start, k)[:, 1]) * take(step, k)
            voltages = set_rows(voltages, k, jnp.where(take(base.fixed, k), take(set_points, k), moved))
            va, vm = unstack(take(voltages, k))
            return voltages, set_rows(phasors, k, stack(phasor(vm, va))), correction, step

        voltages, phasors, correction, step = accumulate(
            move, (last.voltages, last.phasors, last.correction, last.step), positions
        )
        demand = set_ends(last.demand, lost.position, end_demand - lost.flows_at(phasors))
        scaled, largest = scaled_mismatches(order, base, phasors, demand, x)
        return _State(voltages, phasors, demand, scaled, largest, correction, step, last.steps + 1)

    demand = set_ends(demand, lost.position, end_demand - lost.flows)
    mismatches = jnp.where(base.fixed, 0, demand + base.outflow).astype(jnp.float32)
    residual, initial_max = chord.first_residual(materialize(mismatches), base.fixed, start, set_points)
    zero = jnp.zeros_like(residual)
    voltages = broadcast_lanes(start, lanes)
    first = _State(
        voltages,
        jnp.zeros_like(voltages),
        demand,
        matvec(base.inverse, residual),
        initial_max,
        zero,
        zero,
        jnp.array(0),
    )
    end = lax.while_loop(
        lambda last: chord.unfinished(last.max_mismatch, tol) & (last.steps < _MAX_STEPS), take_step, first
    )
    return chord.checked(guess, initial_max, take(end.voltages, order.position), end.max_mismatch)
