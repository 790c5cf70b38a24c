"""Which rounds a prediction runs. Each round corrects the set-points, and ends with a power flow.

1. The first rounds seek a low cost, and rounds 0 and 1 always run. In a model that is not economic, round 0
   takes the targets as they are, and round 1 steps towards them within the limits. An economic model makes
   economic steps instead, and a third in round 2 if much seems left to gain. Round 3 then holds the
   limits that bind.
2. *Plain* rounds run only while a monitored limit is violated, and only reduce that violation.
3. If the model `makes_long_steps`, each plain round from the third on begins with one.

The rounds end early if the first power flow fails, or on a large grid if the violation stalls.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxopf import physics
from jaxopf.learn.completion.correction import total
from jaxopf.learn.completion.iterate import Iterate, Problem
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.physics.limits import FEASIBLE

Round = Int[Array, ""]

LAST_ECONOMIC_ROUND = 2
# That round runs only if the cost of the iterate's misses is above this share of the whole cost.
_WORTH_A_ROUND = 1e-3
# With fewer set-points, rounds are cheap and the linearization is rough. On 14 to 57 buses, long steps and
# stopping early left about five times as many predictions infeasible as more conjugate gradients did.
_MANY_SET_POINTS = 50
# With more, only an economic model makes long steps. In another, on 500 buses, they mended few predictions,
# and those then cost several percent more than the exact solver's answer.
_VERY_MANY_SET_POINTS = 200
_SHORT_ROUNDS = 2  # the plain rounds without a long step
# Such a round has stalled if it leaves a violation above both this share of the total load, and this share of
# the one before. In validation nearly all such scenarios had no solution.
_HOPELESS, _STALLED = 0.005, 0.7
# The first long step may well raise the violation. A later one has stalled if it leaves this share of it.
_LONG_STALLED = 0.9


def first_plain_round(linear: Linearization) -> int:
    """Return the first round that seeks nothing but feasibility."""
    return LAST_ECONOMIC_ROUND + 2 if linear.is_economic else 2


def _stops_early(linear: Linearization) -> bool:
    return linear.n_set_points >= _MANY_SET_POINTS and not linear.is_legacy


def makes_long_steps(linear: Linearization) -> bool:
    """Return whether the model makes long steps."""
    return _stops_early(linear) and (linear.is_economic or linear.n_set_points < _VERY_MANY_SET_POINTS)


def first_long_round(linear: Linearization) -> float:
    """Return the first round with a long step, or infinity."""
    return first_plain_round(linear) + _SHORT_ROUNDS if makes_long_steps(linear) else jnp.inf


def next_round(problem: Problem, last: Iterate, current: Iterate, round_: Round, last_round: int) -> Round:
    """Return the round that is due after `round_` has led from `last` to `current`, or one past the last."""
    linear, none = problem.linear, last_round + 1
    # Half the tolerance leaves room for a later check whose power flow starts from other voltages.
    unfinished = (round_ == 0) | ((current.total_violation > FEASIBLE / 2) & current.correctable)
    if _stops_early(linear):
        unfinished &= ~_has_stalled(problem, last, current, round_)
    due = jnp.where(unfinished, round_ + 1, none)
    if linear.is_economic:
        cost = jnp.abs(physics.cost(problem.grid, current.flow.pg))
        is_worthwhile = _cost_of_misses(problem, current) > _WORTH_A_ROUND * cost
        run_or_skip = jnp.where(is_worthwhile, round_ + 1, jnp.minimum(due + 1, none))
        due = jnp.where(round_ + 1 == LAST_ECONOMIC_ROUND, run_or_skip, due)
    return jnp.where(current.flow.converged, due, none)


def _has_stalled(problem: Problem, last: Iterate, current: Iterate, round_: Round) -> Bool[Array, ""]:
    before, after = last.total_violation, current.total_violation
    first_long = first_long_round(problem.linear)
    hopeless = after > jnp.maximum(_HOPELESS * total(jnp.abs(problem.grid.pd)), _STALLED * before)
    is_short = (round_ >= first_plain_round(problem.linear)) & (round_ < first_long)
    return (is_short & hopeless) | ((round_ > first_long) & (after > _LONG_STALLED * before))


def _cost_of_misses(problem: Problem, current: Iterate) -> Float[Array, ""]:
    """Estimate in $/h what an economic model's iterate loses by its distance from the limits that bind."""
    assert current.plan is not None and problem.linear.cost_unit is not None
    prices = problem.held_prices(current.plan)
    limit = jnp.where(prices > 0, problem.upper, jnp.where(prices < 0, problem.lower, 0))
    return problem.linear.cost_unit * total(jnp.abs(prices * (limit - current.monitored)))
