"""Gradient ascent on a proxy's constraint violation, from one starting scenario.

The aim is to find loads at which the proxy violates the limits most, although the AC-OPF there is feasible.
`ascend` runs Adam in a `Space`, which chooses the variables and how feasibility is enforced. There are three:

- `box` varies the loads alone, and leaves it to the caller to check that they are feasible.
- `unconditioned` varies generation and voltages, derives the loads, and penalizes infeasibility.
- `conditioned` varies loads and set-points, solves a power flow, and penalizes the limits that it breaks.

Numbers in parentheses are equations of Hu and Zhang, "Optimal Power Flow Based on Physical-Model-Integrated
Neural Network with Worth-Learning Data Generation" (arXiv:2301.03766). The ascent is their (13).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxopf.data.dataset import LoadRange
from jaxopf.grid import Grid
from jaxopf.physics.models import gen_in_service
from jaxopf.physics.physical_layer import (
    LimitViolations,
    dre,
    feasible_set,
    physical_layer,
    sum_by_bus,
    tighten_limits,
)
from jaxopf.solution import Prediction
from jaxopf.solve.inputs import Start
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points

# The weight of a self-correcting proxy's uncorrected violation in the objective's value. It is above a power
# flow's tolerance, and far below any violation that matters.
_TIE_BREAK = 1e-4
# The stopping test compares the objective with its value at most this many steps earlier.
_WINDOW = 100
# The penalty of `conditioned` starts inside each limit, by this fraction of the limit's range.
_MARGIN = 0.02
# The weight of a voltage violation against one of power: roughly the power that 1 p.u. of voltage moves.
_VM_WEIGHT = 10.0
# The initial step sizes of pg, as a fraction of the generator's range, and of vm, in p.u.
_PG_STEP, _VM_STEP = 0.03, 1e-3


class Options(NamedTuple):
    """The settings of `worst_case` that are traced, so that changing them does not recompile."""

    step_size: Any
    level_step: Any
    penalty: Any
    tol: Any
    min_change: Any


class Point(NamedTuple):
    """The loads at one step of the ascent, and how they score.

    Attributes:
        violation: The sum of the limit violations of the proxy's prediction at these loads.
        infeasibility: The violation (12) of the search's own operating point. Zero shows that the loads are
            feasible, except in `box`, which does not measure it.
    """

    pd: Array
    qd: Array
    violation: Array
    infeasibility: Array


class Space(NamedTuple):
    """The variables of an ascent, with its objective and its update rule.

    Below, `progress` is the fraction of the maximum number of steps that has been taken.

    Attributes:
        start: The initial variables.
        evaluate: Maps (variables, warm start, progress) to (objective, (Point, the next warm start)).
        move: Maps (variables, Adam's direction, progress) to the next variables.
        warm_start: The voltages from which the first step's power flow starts, if the space solves one.
        keep_best: Whether the result is the best feasible point. Otherwise it is the last point.
    """

    start: Any
    evaluate: Callable[[Any, Any, Array], tuple[Array, tuple[Point, Any]]]
    move: Callable[[Any, Any, Array], Any]
    warm_start: Any = None
    keep_best: bool = True


def proxy_violation(proxy: Predictor, grid: Grid, flow_start: Prediction) -> tuple[Array, LimitViolations]:
    """Return the proxy's total violation at the grid's loads, and the violation of each limit.

    If the proxy predicts no voltages, they come from a power flow at its set-points, which starts from
    `flow_start`. If that or the proxy does not converge, or the violation is not finite, the total is
    infinite and the violations by limit are zero.
    """
    return _violation_of(proxy(grid.pd, grid.qd), grid, flow_start)


def _violation_of(prediction: Any, grid: Grid, flow_start: Start) -> tuple[Array, LimitViolations]:
    """Return the total violation of a proxy's output, and that of each limit. See `proxy_violation`."""
    solved = getattr(prediction, "converged", True)
    if any(getattr(prediction, name, None) is None for name in ("vm", "va")):
        prediction = power_flow_at(grid, set_points(prediction, grid), flow_start)
        solved = prediction.converged
    broken = physical_layer(grid, prediction.vm, prediction.va).broken
    valid = solved & jnp.isfinite(broken.total)
    by_limit = jax.tree.map(lambda part: jnp.where(valid, part, 0), broken)
    return jnp.where(valid, broken.total, jnp.inf), by_limit


def _point_at(proxy: Predictor, grid: Grid, start: Start, pd: Array, qd: Array, infeasibility: Any) -> Point:
    """Evaluate the proxy at the loads (pd, qd), and return them as a Point."""
    prediction = proxy(pd, qd)
    violation = _violation_of(prediction, grid.replace(pd=pd, qd=qd), start)[0]
    if (uncorrected := getattr(prediction, "uncorrected", None)) is not None:
        # A proxy that corrects itself has no violation, and so no gradient, until a correction fails. It
        # tends to fail where its violation before the corrections is largest. So that violation adds its full
        # gradient, but only `_TIE_BREAK` times its value.
        uncorrected = jnp.where(jnp.isfinite(uncorrected), uncorrected, 0)
        violation += uncorrected - (1 - _TIE_BREAK) * lax.stop_gradient(uncorrected)
    return Point(pd, qd, violation, jnp.asarray(infeasibility, violation.dtype))


def _load_steps(bounds: LoadRange, options: Options) -> tuple[Any, Callable[[Any, Any, Array], Any]]:
    """Return the change in (pd, qd) per unit of system-wide load level, and the update rule of the loads.

    Adam moves every load at the same speed, so by itself it seldom reaches a heavily or lightly loaded
    system. The level is one more variable, which moves all loads together. Its value stays zero, since each
    of its steps is added to the loads. Its step size falls to zero over the first third of the ascent, which
    leaves the other steps to tune each load.
    """
    lower, upper = jnp.stack(bounds[::2]), jnp.stack(bounds[1::2])
    per_level = (upper - lower) * jnp.sign(lower + upper)

    def move(loads: Array, direction: Any, progress: Array) -> Array:
        load_step = options.step_size * (1 - progress) * (upper - lower) * direction[0]
        level_step = options.level_step * jnp.maximum(1 - 3 * progress, 0) * per_level * direction[1]
        return jnp.clip(loads + load_step + level_step, lower, upper)

    return per_level, move


def _clipped_loads(grid: Grid, bounds: LoadRange) -> Array:
    """Return the grid's pd and qd clipped to the bounds, with shape (2, bus)."""
    return jnp.stack([jnp.clip(grid.pd, *bounds[:2]), jnp.clip(grid.qd, *bounds[2:])])


def box(proxy: Predictor, grid: Grid, flow_start: Start, bounds: LoadRange, options: Options) -> Space:
    """Return the space whose variables are the loads, within their bounds. They may become infeasible."""
    per_level, move_loads = _load_steps(bounds, options)

    def evaluate(variables: Any, _: None, progress: Array) -> tuple[Array, tuple[Point, None]]:
        loads, level = variables
        pd, qd = loads + level * per_level
        point = _point_at(proxy, grid, flow_start, pd, qd, 0)
        return point.violation, (point, None)

    def move(variables: Any, direction: Any, progress: Array) -> Any:
        return move_loads(variables[0], direction, progress), variables[1]

    return Space((_clipped_loads(grid, bounds), jnp.zeros(())), evaluate, move)


def unconditioned(proxy: Predictor, grid: Grid, optimum: Any, bounds: LoadRange, options: Options) -> Space:
    """Return the paper's space, whose variables are generation and voltage by bus, with one step size."""

    def evaluate(variables: Any, _: None, progress: Array) -> tuple[Array, tuple[Point, None]]:
        p, q, vm, va = variables
        point = _point_at(proxy, grid, optimum, *feasible_set(grid, vm, va, p, q, bounds=bounds))
        return point.violation - options.penalty * point.infeasibility, (point, None)

    def move(variables: Any, direction: Any, progress: Array) -> Any:
        return jax.tree.map(lambda x, d: x + options.step_size * d, variables, direction)

    start = sum_by_bus(grid, optimum.pg), sum_by_bus(grid, optimum.qg), optimum.vm, optimum.va
    return Space(start, evaluate, move, keep_best=False)


def conditioned(proxy: Predictor, grid: Grid, optimum: Any, bounds: LoadRange, options: Options) -> Space:
    """Return a better-conditioned form of the paper's space, whose variables are loads and set-points.

    In the paper's variables, a step in voltage changes the loads by that step times an admittance, and a bus
    without load allows no change at all. Here a power flow supplies those variables, so the power balance
    holds by construction and only the inequalities are penalized. The penalty starts a margin inside the
    limits, and its weight grows from 1 to `options.penalty`, so that the ascent ends inside the feasible set
    and not just outside it.
    """
    (per_level, move_loads), on = _load_steps(bounds, options), gen_in_service(grid)
    pg_range = on * jnp.minimum(grid.pmax - grid.pmin, jnp.abs(grid.pd).sum())
    inner = tighten_limits(grid, _MARGIN)
    inner = inner.replace(pmin=grid.pmin + _MARGIN * pg_range, pmax=grid.pmax - _MARGIN * pg_range)

    def evaluate(variables: Any, flow_start: Any, progress: Array) -> tuple[Array, tuple[Point, Prediction]]:
        loads, level, pg, vm = variables
        pd, qd = loads + level * per_level
        # All generators share the change in total load, in proportion to their headroom. Otherwise the limits
        # of the slack generator would confine the search.
        change = jnp.sum(pd - grid.pd)
        headroom = jnp.minimum(on * jnp.where(change > 0, grid.pmax - pg, pg - grid.pmin), pg_range)
        pg = dre(pg + change * lax.stop_gradient(headroom / (headroom.sum() + 1e-9)), grid.pmin, grid.pmax)
        vg = vm[grid.topology.gen_bus]
        flow = power_flow_at(grid.replace(pd=pd, qd=qd), Prediction(pg, vg), flow_start)
        p, q, broken = physical_layer(inner.replace(pd=pd, qd=qd), flow.vm, flow.va)
        infeasibility = feasible_set(grid, flow.vm, flow.va, p, q, bounds=(pd, pd, qd, qd)).violation
        point = _point_at(proxy, grid, optimum, pd, qd, jnp.where(flow.converged, infeasibility, jnp.inf))
        weight = options.penalty**progress
        objective = point.violation - weight * broken._replace(vm=_VM_WEIGHT * broken.vm).total
        vm = jnp.where(flow.converged, flow.vm, flow_start.vm)
        va = jnp.where(flow.converged, flow.va, flow_start.va)
        return objective, (point, flow_start.replace(vm=vm, va=va))

    def move(variables: Any, direction: Any, progress: Array) -> Any:
        loads, level, pg, vm = variables
        pg = jnp.clip(pg + (1 - progress) * _PG_STEP * pg_range * direction[2], grid.pmin, grid.pmax)
        vm = jnp.clip(vm + (1 - progress) * _VM_STEP * direction[3], grid.vmin, grid.vmax)
        return move_loads(loads, direction, progress), level, pg, vm

    start = _clipped_loads(grid, bounds), jnp.zeros(()), optimum.pg, optimum.vm
    return Space(start, evaluate, move, warm_start=optimum)


class _State(NamedTuple):
    """The state of the ascent's loop. `incumbent` is the Point to return, and the last two are histories."""

    step: Array
    variables: Any
    adam: Any
    warm_start: Any
    incumbent: Point
    objectives: Array
    violations: Array


def ascend(space: Space, grid: Grid, steps: int, options: Options) -> tuple[Point, Array, Array]:
    """Maximize the space's objective with Adam, for at most `steps` steps.

    The ascent stops early once the objective changes by less than `options.min_change` over a window of
    steps. Return the Point found, the violation at each step (padded with its last value), and the number of
    steps taken.
    """
    adam = optax.scale_by_adam(b2=0.9 if space.keep_best else 0.999)
    window = min(_WINDOW, max(steps // 4, 1))

    def unfinished(s: _State) -> Array:
        change = s.objectives[s.step - 1] - s.objectives[jnp.maximum(s.step - 1 - window, 0)]
        return (s.step < steps) & ~((s.step > window) & (jnp.abs(change) < options.min_change))

    def adam_step(s: _State) -> _State:
        progress = s.step / steps
        evaluate = jax.value_and_grad(space.evaluate, has_aux=True)
        (objective, (point, warm_start)), gradient = evaluate(s.variables, s.warm_start, progress)
        gradient = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient)
        direction, moments = adam.update(gradient, s.adam)
        # Once a feasible point is known, only a feasible one with a larger violation replaces it. Until then,
        # any less infeasible point does.
        better = jnp.where(
            s.incumbent.infeasibility <= options.tol,
            (point.infeasibility <= options.tol) & (point.violation > s.incumbent.violation),
            point.infeasibility < s.incumbent.infeasibility,
        )
        accept = better | (not space.keep_best)
        incumbent = jax.tree.map(lambda new, old: jnp.where(accept, new, old), point, s.incumbent)
        histories = s.objectives.at[s.step].set(objective), s.violations.at[s.step].set(point.violation)
        variables = space.move(s.variables, direction, progress)
        return _State(s.step + 1, variables, moments, warm_start, incumbent, *histories)

    start, zeros = space.start, jnp.zeros(steps)
    no_point = Point(grid.pd, grid.qd, jnp.zeros(()), jnp.full((), jnp.inf))
    initial = _State(jnp.int32(0), start, adam.init(start), space.warm_start, no_point, zeros, zeros)
    s = lax.while_loop(unfinished, adam_step, initial)
    return s.incumbent, jnp.where(jnp.arange(steps) < s.step, s.violations, s.violations[s.step - 1]), s.step
