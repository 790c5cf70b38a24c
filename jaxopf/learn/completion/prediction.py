"""Predict one scenario: complete the network's targets by a power flow, and correct it until it is feasible.

The work goes in rounds. `schedule.py` says which of them run, and `rounds.py` what they do.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.batching.chunks import chunk_size
from jaxopf.batching.groups import in_groups, in_rounds
from jaxopf.grid import Grid
from jaxopf.learn.completion import rounds
from jaxopf.learn.completion.economic import Plan
from jaxopf.learn.completion.iterate import Iterate, Problem, solve_power_flow
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.network import ModelFactory, predict_outputs
from jaxopf.learn.completion.schedule import Round, next_round
from jaxopf.learn.networks import Weights
from jaxopf.learn.proxy import CheckedPrediction, checked_prediction

Violations = Float[Array, "corrections+1"]

# Under `vmap`, the samples that need a round are gathered into groups. On a CPU a group has this many times
# 8 samples. That is enough for fast matrix products, and few enough that a round's last, partly empty group
# costs little.
_SMALL_GRID_GROUP, _LARGE_GRID_GROUP = 4, 1
_LARGE_GRID_BUSES = 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CompletedPrediction(CheckedPrediction):
    """A checked prediction. `uncorrected` is the sum of the limit violations before any correction."""

    uncorrected: Float[Array, ""]


def predict(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid, corrections: int
) -> CompletedPrediction:
    """Run `complete` on the grid's scenario, and check its last point against every constraint of the OPF."""
    last, violations = complete(factory, weights, linear, grid, corrections)
    checked = in_groups(
        lambda args: checked_prediction(*args), (grid, last.flow, linear.layout.terms), _group(grid)
    )
    return CompletedPrediction(**vars(checked), uncorrected=violations[0])


def complete(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid, corrections: int
) -> tuple[Iterate, Violations]:
    """Predict the targets for the grid's scenario, then run round 0 and up to `corrections` more.

    Returns the last iterate, and the total violation after each round. A skipped round repeats the one
    before. `method.py` lists the keys of `weights`.
    """

    def run(state: tuple[Iterate, Violations], problem: Problem, round_: Round) -> tuple[Any, Round]:
        current = rounds.run_round(problem, state[0], round_, corrections)
        violations = jnp.where(jnp.arange(corrections + 1) < round_, state[1], current.total_violation)
        return (current, violations), next_round(problem, state[0], current, round_, corrections)

    problem, start = _initial_iterate(factory, weights, linear, grid)
    return in_rounds(run, (start, jnp.zeros(corrections + 1)), problem, corrections + 1, _group(grid))


def _group(grid: Grid) -> int:
    return chunk_size(_LARGE_GRID_GROUP if grid.n_bus > _LARGE_GRID_BUSES else _SMALL_GRID_GROUP) // 2


def _initial_iterate(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid
) -> tuple[Problem, Iterate]:
    """Run the network. Return the problem, and the input of round 0.

    That holds linear estimates of the monitored quantities and of the voltages. No power flow runs here, so
    its other entries are zero.
    """
    features, layout = linear.features(grid), linear.layout
    targets, multipliers = jnp.split(
        predict_outputs(factory, weights["model"], linear, features, grid), [len(linear.rows)]
    )
    lower, upper = map(linear.monitored, layout.limits(grid))
    problem = Problem(
        grid, linear, weights["gains"], targets.astype(lower.dtype), lower, upper, layout.energized(grid)
    )
    # The targets are slightly inconsistent with each other, and branches of low impedance would turn that
    # into large flows. So they are first projected onto the linearized power flow.
    clipped = linear.cast(jnp.clip(problem.targets, lower, upper))
    consistent = linear.basis @ (clipped @ linear.basis) + features @ linear.offset_fit
    set_points = consistent[: linear.n_set_points]
    voltages = linear.mean_voltages + set_points @ linear.voltage_by_set_point + features @ linear.voltage_fit
    plan = Plan.initial(linear, multipliers) if linear.is_economic else None
    zeros = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(solve_power_flow, problem, set_points, voltages, plan)
    )
    va, vm = jnp.split(voltages, 2)
    return problem, zeros._replace(
        flow=zeros.flow.replace(vm=vm, va=va), monitored=consistent.astype(lower.dtype), plan=plan
    )
