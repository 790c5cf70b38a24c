"""The max-violation ascent (13) of Hu and Zhang from one start, in each of its search spaces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxopf.data.load_range import LoadRange
from jaxopf.grid import Grid
from jaxopf.physics.models import gen_in_service
from jaxopf.physics.physical_layer import Broken, by_bus, dre, feasible_set, physical_layer, tightened
from jaxopf.solution import Prediction
from jaxopf.solve.inputs import Start
from jaxopf.solve.power_flow.set_points import power_flow_at
from jaxopf.stress.predictor import Predictor, set_points

_TIE_BREAK = 1e-4  # above a power flow's tolerance, and far below any violation that matters
_WINDOW = 100
_MARGIN = 0.02  # of each range
_VM_WEIGHT = 10.0  # about the power that a p.u. of voltage moves
_PG_STEP, _VM_STEP = 0.03, 1e-3  # of a generator's range, and in p.u.


class Options(NamedTuple):
    """The traced settings of `worst_case`."""

    step_size: Any
    level_step: Any
    penalty: Any
    tol: Any
    min_change: Any


class Point(NamedTuple):
    """Loads, the proxy's violation there, and the violation (12) of the feasible set."""

    pd: Array
    qd: Array
    violation: Array
    distance: Array


class Space(NamedTuple):
    """Where an ascent moves.

    Attributes:
        start: The first variables.
        evaluate: (variables, memory, share of the steps done) -> (objective, (Point, memory)).
        move: (variables, Adam's direction, that share) -> the next variables.
        settles: Whether the best feasible point is kept, not the last one.
    """

    start: Any
    evaluate: Callable[[Any, Any, Array], tuple[Array, tuple[Point, Any]]]
    move: Callable[[Any, Any, Array], Any]
    memory: Any = None
    settles: bool = True


def judge(proxy: Predictor, grid: Grid, near: Prediction) -> tuple[Array, Broken]:
    """The proxy's violation at the grid's loads, and its parts. It is infinite if there is no answer."""
    return _judged(proxy(grid.pd, grid.qd), grid, near)


def _judged(guess: Any, grid: Grid, near: Start) -> tuple[Array, Broken]:
    solved = getattr(guess, "converged", True)
    if any(getattr(guess, name, None) is None for name in ("vm", "va")):
        guess = power_flow_at(grid, set_points(guess, grid), near)
        solved = guess.converged
    broken = physical_layer(grid, guess.vm, guess.va).broken
    valid = solved & jnp.isfinite(broken.total)
    return jnp.where(valid, broken.total, jnp.inf), jax.tree.map(
        lambda part: jnp.where(valid, part, 0), broken
    )


def _at(proxy: Predictor, grid: Grid, near: Start, pd: Array, qd: Array, distance: Any) -> Point:
    guess = proxy(pd, qd)
    violation = _judged(guess, grid.replace(pd=pd, qd=qd), near)[0]
    if (strain := getattr(guess, "uncorrected", None)) is not None:
        # A proxy that corrects itself has no violation to climb, but tends to fail where it has most to mend.
        strain = jnp.where(jnp.isfinite(strain), strain, 0)
        violation += strain - (1 - _TIE_BREAK) * lax.stop_gradient(strain)
    return Point(pd, qd, violation, jnp.asarray(distance, violation.dtype))


def _load_steps(bounds: LoadRange, options: Options) -> tuple[Any, Callable[[Any, Any, Array], Any]]:
    """The change in (pd, qd) for a unit of system-wide level, and how the loads and that level move.

    Adam moves every load at one speed, so alone it seldom reaches a heavy or a light system. The level moves
    them together, in the first third of the steps only, so that the rest can settle each load.
    """
    lower, upper = jnp.stack(bounds[::2]), jnp.stack(bounds[1::2])
    together = (upper - lower) * jnp.sign(lower + upper)

    def move(loads: Array, direction: Any, done: Array) -> Array:
        apart, level = options.step_size * (1 - done), options.level_step * jnp.maximum(1 - 3 * done, 0)
        return jnp.clip(
            loads + apart * (upper - lower) * direction[0] + level * together * direction[1], lower, upper
        )

    return together, move


def _in_box(grid: Grid, bounds: LoadRange) -> Array:
    return jnp.stack([jnp.clip(grid.pd, *bounds[:2]), jnp.clip(grid.qd, *bounds[2:])])


def box(proxy: Predictor, grid: Grid, best: Start, bounds: LoadRange, options: Options) -> Space:
    """The loads themselves, within their bounds. Nothing here keeps them feasible."""
    together, move_loads = _load_steps(bounds, options)

    def evaluate(variables: Any, memory: None, done: Array) -> tuple[Array, tuple[Point, None]]:
        pd, qd = variables[0] + variables[1] * together
        point = _at(proxy, grid, best, pd, qd, 0)
        return point.violation, (point, None)

    def move(variables: Any, direction: Any, done: Array) -> Any:
        return move_loads(variables[0], direction, done), variables[1]

    return Space((_in_box(grid, bounds), jnp.zeros(())), evaluate, move)


def literal(proxy: Predictor, grid: Grid, best: Any, bounds: LoadRange, options: Options) -> Space:
    """The paper's variables: generation and voltage by bus, all with one step size."""

    def evaluate(variables: Any, memory: None, done: Array) -> tuple[Array, tuple[Point, None]]:
        point = _at(proxy, grid, best, *feasible_set(grid, *variables[2:], *variables[:2], bounds=bounds))
        return point.violation - options.penalty * point.distance, (point, None)

    def move(variables: Any, direction: Any, done: Array) -> Any:
        return jax.tree.map(lambda x, d: x + options.step_size * d, variables, direction)

    start = by_bus(grid, best.pg), by_bus(grid, best.qg), best.vm, best.va
    return Space(start, evaluate, move, settles=False)


def conditioned(proxy: Predictor, grid: Grid, best: Any, bounds: LoadRange, options: Options) -> Space:
    """The same set, reached through loads and set-points: a power flow supplies the paper's variables.

    A step in voltage moves the loads by an admittance times as much, and a bus with no load allows no move at
    all. Here those equations hold by construction, so only inequalities are left to the penalty. It acts a
    margin inside them and grows to its full weight, so that the ascent ends in the set and not beside it.
    """
    (together, move_loads), on = _load_steps(bounds, options), gen_in_service(grid)
    reach = on * jnp.minimum(grid.pmax - grid.pmin, jnp.abs(grid.pd).sum())
    inner = tightened(grid, _MARGIN).replace(
        pmin=grid.pmin + _MARGIN * reach, pmax=grid.pmax - _MARGIN * reach
    )

    def evaluate(variables: Any, near: Any, done: Array) -> tuple[Array, tuple[Point, Prediction]]:
        loads, level, pg, vm = variables
        pd, qd = loads + level * together
        # All generators follow the total load, or the slack's limits would hem it in.
        change = jnp.sum(pd - grid.pd)
        room = jnp.minimum(on * jnp.where(change > 0, grid.pmax - pg, pg - grid.pmin), reach)
        pg = dre(pg + change * lax.stop_gradient(room / (room.sum() + 1e-9)), grid.pmin, grid.pmax)
        flow = power_flow_at(grid.replace(pd=pd, qd=qd), Prediction(pg, vm[grid.topology.gen_bus]), near)
        p, q, broken = physical_layer(inner.replace(pd=pd, qd=qd), flow.vm, flow.va)
        distance = feasible_set(grid, flow.vm, flow.va, p, q, bounds=(pd, pd, qd, qd)).violation
        point = _at(proxy, grid, best, pd, qd, jnp.where(flow.converged, distance, jnp.inf))
        objective = point.violation - options.penalty**done * broken._replace(vm=_VM_WEIGHT * broken.vm).total
        vm, va = (
            jnp.where(flow.converged, new, old) for new, old in ((flow.vm, near.vm), (flow.va, near.va))
        )
        return objective, (point, near.replace(vm=vm, va=va))

    def move(variables: Any, direction: Any, done: Array) -> Any:
        loads, level, pg, vm = variables
        pg = jnp.clip(pg + (1 - done) * _PG_STEP * reach * direction[2], grid.pmin, grid.pmax)
        vm = jnp.clip(vm + (1 - done) * _VM_STEP * direction[3], grid.vmin, grid.vmax)
        return move_loads(loads, direction, done), level, pg, vm

    return Space((_in_box(grid, bounds), jnp.zeros(()), best.pg, best.vm), evaluate, move, memory=best)


class _State(NamedTuple):
    step: Array
    variables: Any
    adam: Any
    memory: Any
    kept: Point
    objectives: Array
    violations: Array


def ascend(space: Space, grid: Grid, steps: int, options: Options) -> tuple[Point, Array, Array]:
    """Climb by Adam until the objective changes by less than `min_change` over a window of steps.

    Returns the point found, the violation at each step, and the number of steps taken.
    """
    adam, window = optax.scale_by_adam(b2=0.9 if space.settles else 0.999), min(_WINDOW, max(steps // 4, 1))

    def going(s: _State) -> Array:
        change = s.objectives[s.step - 1] - s.objectives[jnp.maximum(s.step - 1 - window, 0)]
        return (s.step < steps) & ~((s.step > window) & (jnp.abs(change) < options.min_change))

    def climb(s: _State) -> _State:
        done = s.step / steps
        (objective, (point, memory)), slope = jax.value_and_grad(space.evaluate, has_aux=True)(
            s.variables, s.memory, done
        )
        direction, moments = adam.update(
            jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope), s.adam
        )
        better = jnp.where(
            s.kept.distance <= options.tol,
            (point.distance <= options.tol) & (point.violation > s.kept.violation),
            point.distance < s.kept.distance,
        )
        kept = jax.tree.map(lambda a, b: jnp.where(better | (not space.settles), a, b), point, s.kept)
        histories = s.objectives.at[s.step].set(objective), s.violations.at[s.step].set(point.violation)
        return _State(s.step + 1, space.move(s.variables, direction, done), moments, memory, kept, *histories)

    start, zeros = space.start, jnp.zeros(steps)
    nothing = Point(grid.pd, grid.qd, jnp.zeros(()), jnp.full((), jnp.inf))
    s = lax.while_loop(
        going, climb, _State(jnp.int32(0), start, adam.init(start), space.memory, nothing, zeros, zeros)
    )
    return s.kept, jnp.where(jnp.arange(steps) < s.step, s.violations, s.violations[s.step - 1]), s.step
