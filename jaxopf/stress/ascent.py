"""Gradient ascent on a proxy's constraint violation, from one starting scenario.

The aim is to find a scenario in which the proxy violates the limits most, although its AC-OPF is feasible.
`ascend` runs Adam in a `Space`, which chooses the variables and how feasibility is enforced. There are three:

- `box` varies the scenario alone, and leaves it to the caller to check that it is feasible.
- `unconditioned` varies generation and voltages, derives the loads, and penalizes infeasibility.
- `conditioned` varies the scenario and set-points, solves a power flow, and penalizes the limits it breaks.

Each takes the proxy's `violation` as a function of a Grid, the start's `grid` and `optimum`, and the `bounds`
of the arrays that move. Those always include the loads.

Numbers in parentheses are equations of Hu and Zhang, "Optimal Power Flow Based on Physical-Model-Integrated
Neural Network with Worth-Learning Data Generation" (arXiv:2301.03766). The ascent is their (13).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxopf.grid import Grid
from jaxopf.physics.energized import dc_ends
from jaxopf.physics.limits import has_couplings
from jaxopf.physics.models import gen_in_service
from jaxopf.physics.physical_layer import dre, feasible_set, physical_layer, sum_by_bus, tighten_limits
from jaxopf.scenarios import LOADS, Ranges, Scenarios
from jaxopf.solution import Prediction
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.stress.bounds import into_box, start_in_box, width

Violation = Callable[[Grid], Array]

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
    """The scenario at one step of the ascent, and how it scores.

    Attributes:
        scenario: The arrays that the search moves.
        violation: The sum of the limit violations of the proxy's prediction in this scenario.
        infeasibility: The violation (12) of the search's own operating point. Zero shows that the scenario is
            feasible, except in `box`, which does not measure it.
    """

    scenario: Scenarios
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


def _point_at(violation: Violation, grid: Grid, scenario: Scenarios, infeasibility: Any) -> Point:
    """Evaluate the proxy in a scenario, and return it as a Point."""
    value = violation(grid.replace(**scenario))
    return Point(scenario, value, jnp.asarray(infeasibility, value.dtype))


class _Moving(NamedTuple):
    """The variables that stand for a scenario: its arrays, and a level for each.

    Adam moves every entry at the same speed, so by itself it seldom reaches a heavily loaded system, or a
    lull at every wind farm. An array's level is one more variable, which moves all its entries together. The
    loads share one. A level's value stays zero, since each of its steps is added to the array. Its step size
    falls to zero over the first third of the ascent, which leaves the other steps to tune each entry.
    """

    arrays: Scenarios
    levels: Scenarios

    @classmethod
    def start(cls, grid: Grid, bounds: Ranges) -> "_Moving":
        """Return the variables at the grid's scenario, moved into the bounds."""
        return cls(start_in_box(grid, bounds), {_level_name(name): jnp.zeros(()) for name in bounds})

    def scenario(self, bounds: Ranges) -> dict[str, Array]:
        """Return the arrays as a function of the levels too, which gives those their gradient."""
        return {
            name: array + self.levels[_level_name(name)] * _per_level(*bounds[name])
            for name, array in self.arrays.items()
        }

    def moved(self, direction: Any, progress: Array, grid: Grid, bounds: Ranges, options: Options) -> Any:
        """Return the variables after one step in Adam's direction, within the bounds."""
        step_size = options.step_size * (1 - progress)
        level_step = options.level_step * jnp.maximum(1 - 3 * progress, 0)
        arrays = {
            name: array
            + step_size * width(*bounds[name]) * direction.arrays[name]
            + level_step * _per_level(*bounds[name]) * direction.levels[_level_name(name)]
            for name, array in self.arrays.items()
        }
        return self._replace(arrays=into_box(grid, arrays, bounds))


def _level_name(name: str) -> str:
    return "loads" if name in LOADS else name


def _per_level(lower: Array, upper: Array) -> Array:
    """Return the change in an array for each unit of its level. A negative entry grows downwards."""
    return width(lower, upper) * jnp.where(jnp.isfinite(lower + upper), jnp.sign(lower + upper), 0)


def box(violation: Violation, grid: Grid, optimum: Any, bounds: Ranges, options: Options) -> Space:
    """Return the space whose variables are the scenario's arrays, in their bounds. It may turn infeasible."""

    def evaluate(variables: _Moving, _: None, progress: Array) -> tuple[Array, tuple[Point, None]]:
        point = _point_at(violation, grid, variables.scenario(bounds), 0)
        return point.violation, (point, None)

    def move(variables: _Moving, direction: Any, progress: Array) -> Any:
        return variables.moved(direction, progress, grid, bounds, options)

    return Space(_Moving.start(grid, bounds), evaluate, move)


def unconditioned(violation: Violation, grid: Grid, optimum: Any, bounds: Ranges, options: Options) -> Space:
    """Return the paper's space, whose variables are generation and voltage by bus, with one step size.

    The arrays other than the loads are variables too. Their step is that size times their range.
    """
    load_bounds = *bounds["pd"], *bounds["qd"]
    others = {name: ends for name, ends in bounds.items() if name not in LOADS}

    def evaluate(variables: Any, _: None, progress: Array) -> tuple[Array, tuple[Point, None]]:
        (p, q, vm, va), arrays = variables
        served = feasible_set(grid.replace(**arrays), vm, va, p, q, bounds=load_bounds, pg=optimum.pg)
        point = _point_at(violation, grid, arrays | {"pd": served.pd, "qd": served.qd}, served.violation)
        return point.violation - options.penalty * point.infeasibility, (point, None)

    def move(variables: Any, direction: Any, progress: Array) -> Any:
        by_bus = jax.tree.map(lambda x, d: x + options.step_size * d, variables[0], direction[0])
        arrays = {
            name: array + options.step_size * width(*others[name]) * direction[1][name]
            for name, array in variables[1].items()
        }
        return by_bus, into_box(grid, arrays, others)

    by_bus = sum_by_bus(grid, optimum.pg), sum_by_bus(grid, optimum.qg), optimum.vm, optimum.va
    return Space((by_bus, start_in_box(grid, others)), evaluate, move, keep_best=False)


def conditioned(violation: Violation, grid: Grid, optimum: Any, bounds: Ranges, options: Options) -> Space:
    """Return a better-conditioned form of the paper's space, whose variables are the scenario and set-points.

    In the paper's variables, a step in voltage changes the loads by that step times an admittance, and a bus
    without load allows no change at all. Here a power flow supplies those variables, so the power balance
    holds by construction and only the inequalities are penalized. The penalty starts a margin inside the
    limits, and its weight grows from 1 to `options.penalty`, so that the ascent ends inside the feasible set
    and not just outside it.
    """
    on = gen_in_service(grid)
    # The variable pg keeps to the widest limits in the box, and each scenario clips it to its own.
    pmin = bounds["pmin"][0] if "pmin" in bounds else grid.pmin
    pmax = bounds["pmax"][1] if "pmax" in bounds else grid.pmax

    def pg_range(lower: Array, upper: Array) -> Array:
        return on * jnp.minimum(upper - lower, jnp.abs(grid.pd).sum())

    def dispatch(now: Grid, pg: Array) -> Array:
        # All generators share the change in total load and the power that lower limits take away, in
        # proportion to their headroom. Otherwise the limits of the slack generator would confine the search.
        lost = on * (dre(pg, pmin, pmax) - dre(pg, now.pmin, now.pmax))
        pg, change = pg - lost, jnp.sum(now.pd - grid.pd) + lost.sum()
        room = jnp.where(change > 0, now.pmax - pg, pg - now.pmin)
        headroom = on * ~dc_ends(grid.topology) * jnp.minimum(room, pg_range(now.pmin, now.pmax))
        return dre(pg + change * lax.stop_gradient(headroom / (headroom.sum() + 1e-9)), now.pmin, now.pmax)

    def evaluate(variables: Any, flow_start: Any, progress: Array) -> tuple[Array, tuple[Point, Prediction]]:
        moving, pg, vm = variables
        scenario = moving.scenario(bounds)
        now = grid.replace(**scenario)
        flow = power_flow_at(now, Prediction(dispatch(now, pg), vm[grid.topology.gen_bus]), flow_start)
        inner = _with_margins(now, pg_range(now.pmin, now.pmax))
        p, q, broken = physical_layer(inner, flow.vm, flow.va, pg=flow.pg if has_couplings(grid) else None)
        loads = now.pd, now.pd, now.qd, now.qd
        infeasibility = feasible_set(now, flow.vm, flow.va, p, q, bounds=loads, pg=flow.pg).violation
        point = _point_at(violation, grid, scenario, jnp.where(flow.converged, infeasibility, jnp.inf))
        weight = options.penalty**progress
        objective = point.violation - weight * broken._replace(vm=_VM_WEIGHT * broken.vm).total
        vm = jnp.where(flow.converged, flow.vm, flow_start.vm)
        va = jnp.where(flow.converged, flow.va, flow_start.va)
        return objective, (point, flow_start.replace(vm=vm, va=va))

    def move(variables: Any, direction: Any, progress: Array) -> Any:
        moving, pg, vm = variables
        moving = moving.moved(direction[0], progress, grid, bounds, options)
        now = grid.replace(**moving.arrays)
        pg = jnp.clip(pg + (1 - progress) * _PG_STEP * pg_range(pmin, pmax) * direction[1], pmin, pmax)
        vm = jnp.clip(vm + (1 - progress) * _VM_STEP * direction[2], now.vmin, now.vmax)
        return moving, pg, vm

    return Space((_Moving.start(grid, bounds), optimum.pg, optimum.vm), evaluate, move, warm_start=optimum)


def _with_margins(grid: Grid, pg_range: Array) -> Grid:
    """Return the grid with its limits moved inwards by `_MARGIN` of their ranges.

    A capability curve follows the margin of its generator's reactive limits. A linear constraint's range
    counts as at most the change from 1 p.u. of its weightiest variable, since it may have one side only.
    """
    inner = tighten_limits(grid, _MARGIN)
    inner = inner.replace(pmin=grid.pmin + _MARGIN * pg_range, pmax=grid.pmax - _MARGIN * pg_range)
    if not has_couplings(grid):
        return inner
    curve = width(inner.qmax, grid.qmax)[grid.topology.curve_gen]
    linear = _MARGIN * jnp.minimum(grid.linear_max - grid.linear_min, jnp.abs(grid.linear).max(1))
    limits = {"linear_min": grid.linear_min + linear, "linear_max": grid.linear_max - linear}
    return inner.replace(curve_max=grid.curve_max - curve, **limits)


class _State(NamedTuple):
    """The state of the ascent's loop. `incumbent` is the Point to return, and the last two are histories."""

    step: Array
    variables: Any
    adam: Any
    warm_start: Any
    incumbent: Point
    objectives: Array
    violations: Array


def ascend(space: Space, scenario: Scenarios, steps: int, options: Options) -> tuple[Point, Array, Array]:
    """Maximize the space's objective with Adam, for at most `steps` steps.

    The ascent stops early once the objective changes by less than `options.min_change` over a window of
    steps. Return the Point found, the violation at each step (padded with its last value), and the number of
    steps taken. The Point has the starting `scenario` if no step gives an operating point.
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
    no_point = Point(scenario, jnp.zeros(()), jnp.full((), jnp.inf))
    initial = _State(jnp.int32(0), start, adam.init(start), space.warm_start, no_point, zeros, zeros)
    s = lax.while_loop(unfinished, adam_step, initial)
    return s.incumbent, jnp.where(jnp.arange(steps) < s.step, s.violations, s.violations[s.step - 1]), s.step
