"""The chord method of `chord.py`, for a tile in which each lane has one branch out of a shared base case.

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
from jaxopf.solve.power_flow import chord
from jaxopf.solve.power_flow.base_case import BaseCase, Order, depth_first, scaled_mismatches, substitute
from jaxopf.solve.power_flow.compensation import Branch, Compensation, at_ends, set_ends
from jaxopf.solve.power_flow.jacobian import Stacked, log_scale, stack, unstack
from jaxopf.solve.power_flow.problem import FlowProblem, Options
from jaxopf.sparse.blocks import matvec

# The most steps. Few lanes need more, and Newton's method on those costs less than more steps on their tiles.
_MAX_STEPS = 12


class _Point(NamedTuple):
    """The voltages, also as the (e, f) of V = e + jf, and the last correction and step, as in `chord.py`."""

    voltages: Stacked
    phasors: Stacked
    correction: Stacked
    step: Stacked


class _State(NamedTuple):
    """The state of the iteration. Buses are by position.

    Attributes:
        demand: Each bus's load, minus its specified generation and the flow into the lost branch.
        scaled: The mismatches, scaled as `substitute` takes them.
    """

    point: _Point
    demand: Stacked
    scaled: Stacked
    max_mismatch: Float[Array, "lane"]
    steps: Int[Array, ""]


def solve(problem: FlowProblem, options: Options, base: BaseCase, lost: Branch) -> chord.Result:
    """Do what `chord.solve` does, for lanes whose network is `base` without the branch `lost`."""
    kernel = native(partial(_iterate, depth_first(problem.topology)))
    return chord.attempt(partial(kernel, base, lost), problem, options)


def _iterate(
    order: Order,
    base: BaseCase,
    lost: Branch,
    set_points: Stacked,
    demand: Stacked,
    guess: Stacked,
    tol: Float[Array, "lane"],
) -> chord.Attempt:
    """Take accelerated chord steps from `guess`, until every lane meets `tol` or the steps run out."""
    lanes, positions = lane_count(lost), np.arange(len(guess), dtype=np.uint32)
    set_points, demand, start = (take(part, order.bus) for part in (set_points, demand, guess))
    compensation = Compensation.of(order, base, lost)
    demand = broadcast_lanes(demand, lanes)
    end_demand = at_ends(demand, lost.position)

    def take_step(last: _State) -> _State:
        x = substitute(order, base, last.scaled)
        weights = compensation.weights(x)

        def correct(carry: tuple[Stacked, list[Array]], k: Array) -> tuple[Stacked, list[Array]]:
            x = set_rows(carry[0], k, compensation.corrected(carry[0], weights, k))
            return x, chord.add_dots(carry[1], take(x, k) - take(last.point.correction, k), take(x, k))

        x, totals = accumulate(correct, (x, [jnp.zeros_like(x[0])] * 2), positions)
        weight, moving = chord.anderson_weight(totals, last.steps), last.max_mismatch > tol

        def move(old: _Point, k: Array) -> _Point:
            new = chord.accelerated(take(x, k), take(old.correction, k), take(old.step, k), weight, moving)
            step = set_rows(old.step, k, new)
            # Reading the new step puts this write after the read of the old correction, so XLA needs no copy.
            correction = set_rows(old.correction, k, jnp.where(jnp.isnan(take(step, k)), 0, take(x, k)))
            moved = take(old.voltages, k) - log_scale(take(start, k)[:, 1]) * take(step, k)
            voltages = set_rows(old.voltages, k, jnp.where(take(base.fixed, k), take(set_points, k), moved))
            va, vm = unstack(take(voltages, k))
            return _Point(voltages, set_rows(old.phasors, k, stack(phasor(vm, va))), correction, step)

        point = accumulate(move, last.point, positions)
        demand = set_ends(last.demand, lost.position, end_demand - lost.flows_at(point.phasors))
        return _State(
            point, demand, *scaled_mismatches(order, base, point.phasors, demand, x), last.steps + 1
        )

    def goes_on(last: _State) -> Array:
        return (last.steps < _MAX_STEPS) & chord.unfinished(last.max_mismatch, tol)

    demand = set_ends(demand, lost.position, end_demand - lost.flows)
    mismatches = materialize(jnp.where(base.fixed, 0, demand + base.outflow).astype(jnp.float32))
    residual, initial_max = chord.first_residual(mismatches, base.fixed, start, set_points)
    voltages, zero = broadcast_lanes(start, lanes), jnp.zeros_like(residual)
    point = _Point(voltages, jnp.zeros_like(voltages), zero, zero)
    first = _State(point, demand, matvec(base.inverse, residual), initial_max, jnp.array(0))
    end = lax.while_loop(goes_on, take_step, first)
    return chord.checked(guess, initial_max, take(end.point.voltages, order.position), end.max_mismatch)
