"""Where an OPF starts, for both back ends."""

import enum
from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxopf.grid import Grid, Topology
from jaxopf.physics import models
from jaxopf.physics.equations import cost, magnitude
from jaxopf.solution import DUAL, Prediction, Solution
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.inputs import Start
from jaxopf.solve.opf.indexing import add_up
from jaxopf.solve.opf.problem import NETWORK_VARIABLES, PrimalDual, Problem, constraints, objective, rows_of
from jaxopf.solve.opf.scaling import window
from jaxopf.solve.opf.terms.curvature import balance_multipliers
from jaxopf.solve.opf.terms.term import BuiltIn
from jaxopf.solve.power_flow.set_points import power_flow_at
from jaxopf.solve.power_flow.solver import tile_width
from jaxopf.sparse.lanes import lane_count, lanewise, select, widen
from jaxopf.sparse.lu import factorize
from jaxopf.sparse.rows import sum_rows
from jaxopf.sparse.xla import native

_PLAUSIBLE_VM = 0.5, 1.5  # p.u. Limits beyond these say nothing of where a magnitude will be.
_USUAL_VM_MARGIN = 0.1  # p.u. Such a limit is taken to lie this far from 1, or from the other limit.
# The weights that draw a voltage to its nominal value, against branch admittances in p.u.
_HELD_WEIGHT = 1e15  # far above any admittance, so that a fixed voltage keeps its value
_FREE_ANGLE_WEIGHT = 1e-9  # only to keep the matrix regular
_FREE_VM_WEIGHT = 0.1  # over the squared range, so that a narrow range holds more firmly
_NARROWEST_VM_RANGE = 1e-3  # p.u., added to each range to keep that weight finite
_GENERATOR_REACH = 20  # p.u. from zero. The middle of a wider range would be a wild start.
# A generator's limit beyond this multiple of the whole load stands for "none". The load counts as at least
# so many p.u., since dispatchable loads and terms may add to it.
_NO_LIMIT, _LEAST_LOAD = 3, 0.3
# Multipliers that miss more of the marginal costs than this are no prices. A projection's miss nearly all.
_UNEXPLAINED = 0.75


class StartKind(enum.IntEnum):
    """How far a start can be trusted, from least to most."""

    FLAT = 0  # for a last try
    COLD = 1
    TARGET = 2  # a projection's, which may be far from feasible
    PRIMAL = 3  # a guess at the optimum
    PRIMAL_DUAL = 4  # the same with multipliers


# The first barrier parameter is no less than the kind of start deserves. A last try's is so high that the
# search first makes for the middle of the limits, whatever the cost, and so takes another way.
_LEAST_BARRIER = {
    StartKind.FLAT: 100,
    StartKind.COLD: 1,
    StartKind.TARGET: 1e-2,
    StartKind.PRIMAL: 1e-2,
    StartKind.PRIMAL_DUAL: 1e-6,
}
# A large grid has more local optima. A higher barrier passes by more of them: at 1, case9241_pegase__api ends
# in a worse one. At 10 the first steps go astray on case20758_epigrids.
_LARGE_GRID_BUSES, _LARGE_GRID_BARRIER = 5000, 3


def least_barrier(kind: StartKind, n_bus: int) -> float:
    """The least first barrier parameter."""
    large = kind == StartKind.COLD and n_bus >= _LARGE_GRID_BUSES
    return _LARGE_GRID_BARRIER if large else _LEAST_BARRIER[kind]


def fitted_voltages(grid: Grid, problem: Problem) -> tuple[Array, Array]:
    """The (va, vm) under which branches carry the least: a least-squares fit to phase shifts and taps.

    A flat start drives thousands of p.u. through a phase shifter or an off-nominal tap of low impedance,
    and an interior-point method may never recover from that.
    """
    free_vm, fixed_vm = problem.part(problem.free, "vm"), problem.part(problem.rest, "vm")
    low, high = _plausible_range(grid)
    nominal = jnp.stack([grid.va, jnp.log(jnp.where(free_vm, (low + high) / 2, fixed_vm))], axis=1)
    pull = [
        jnp.where(problem.part(problem.free, "va"), _FREE_ANGLE_WEIGHT, _HELD_WEIGHT),
        jnp.where(free_vm, _FREE_VM_WEIGHT / (high - low + _NARROWEST_VM_RANGE) ** 2, _HELD_WEIGHT),
    ]
    weight = models.both_ends(magnitude(*models.series_admittance(grid, grid.r, grid.x)))
    across = jnp.stack([grid.shift, jnp.log(grid.tap)], axis=1)
    fit = lanewise(native(partial(_least_squares, grid.topology)), tile_width(grid.topology))
    fitted = fit(weight, jnp.concatenate([across, -across]), jnp.stack(pull, axis=1), nominal)
    return fitted[:, 0], jnp.exp(fitted[:, 1])


def _least_squares(topology: Topology, weight: Array, across: Array, pull: Array, nominal: Array) -> Array:
    """Minimize sum weight (x_own - x_far - across)^2 / 2 + sum pull (x - nominal)^2, by column of x."""
    pattern, (own, far), size = bus_pattern(topology), models.end_buses(topology), len(pull)
    slots = np.concatenate([np.arange(size), own, pattern.slot(own, far)])
    weight = jnp.repeat(weight[:, None], 2, axis=1)
    values = jnp.concatenate(widen([pull, weight, -weight], lane_count(pull, weight)))
    blocks = sum_rows(values, slots, pattern.slots(False))[:, :, None] * np.eye(2)[:, :, None]
    return factorize(pattern, blocks).solve(pull * nominal + sum_rows(weight * across, own, size))


def cold_point(grid: Grid, problem: Problem) -> Array:
    """Fitted voltages, with generators in the middle of their ranges. A vast side counts as small."""
    va, vm = fitted_voltages(grid, problem)
    lower, upper = jnp.concatenate([grid.pmin, grid.qmin]), jnp.concatenate([grid.pmax, grid.qmax])
    nearest = jnp.clip(0.0, lower, upper)
    load = jnp.maximum(jnp.sum(jnp.abs(grid.pd), where=problem.balanced[: grid.n_bus]), _LEAST_LOAD)
    # With no upper limit, a generator starts at an equal share of the load.
    two_shares = 2 * load / jnp.maximum(problem.part(problem.in_use, "pg").sum(), 1)
    below, above = (
        jnp.minimum(jnp.where(room > _NO_LIMIT * load, two_shares, room), _GENERATOR_REACH)
        for room in (nearest - lower, upper - nearest)
    )
    pg, qg = jnp.split(nearest + (above - below) / 2, 2)
    return _point(problem, {"va": va, "vm": vm, "pg": pg, "qg": qg}, StartKind.COLD)


def flat_point(grid: Grid, problem: Problem, cold: Array) -> Array:
    """The cold point with equal angles, and each magnitude in the middle of its range."""
    held = problem.part(problem.in_use & ~problem.free, "va")
    angle = jnp.sum(problem.part(problem.rest, "va"), where=held) / jnp.maximum(held.sum(), 1)
    known = {name: problem.part(cold, name) for name in ("pg", "qg")}
    known |= {"va": jnp.full(grid.n_bus, angle), "vm": jnp.add(*_plausible_range(grid)) / 2}
    return _point(problem, known, StartKind.COLD)


def _plausible_range(grid: Grid) -> tuple[Array, Array]:
    low = jnp.where(grid.vmin < _PLAUSIBLE_VM[0], jnp.minimum(1, grid.vmax) - _USUAL_VM_MARGIN, grid.vmin)
    high = jnp.where(grid.vmax > _PLAUSIBLE_VM[1], jnp.maximum(1, grid.vmin) + _USUAL_VM_MARGIN, grid.vmax)
    return jnp.clip(low, *_PLAUSIBLE_VM), jnp.clip(high, *_PLAUSIBLE_VM)


def _point(problem: Problem, known: Mapping[str, Array], kind: StartKind) -> Array:
    """The point with these variables, in the caller's units, and the others where their terms start them."""
    layout, scales = problem.layout, problem.scales

    def having(x: Array, values: Mapping[str, Array]) -> Array:
        if scales is not None:
            values = {name: value / problem.part(scales.point, name) for name, value in values.items()}
        return problem.pin(jnp.concatenate([values.get(n, problem.part(x, n)) for n in layout.names]))

    x = having(problem.rest, known)
    for group, member, _ in problem.members():
        if isinstance(member.term, BuiltIn) and (values := member.term.start(group.view(group.read(x)))):
            x = having(x, values)
    if layout.totals:  # a total's balance is its sum, less its variable
        balances, at = constraints(problem, x)[0], x
        if scales is not None:
            balances, at = balances / scales.prices, x * scales.point
        x = having(
            x, {t.name: problem.part(at, t.name) + rows_of(balances, t.balances) for t in layout.totals}
        )
    own = ~layout.among(*NETWORK_VARIABLES)
    return jnp.where(own, _inside(problem, x, _LEAST_BARRIER[kind]), x) if layout.at_bounds(own).any() else x


def _inside(problem: Problem, x: Array, barrier: float) -> Array:
    """The point, as far inside each bound as the barrier would hold it against the cost's slope.

    The first multiplier of an excess or a shed load is then its price, however high that is.
    """
    runs = zip(
        problem.bound_runs(*problem.sides(problem.bounds)), problem.sides(problem.present), strict=True
    )
    lower, upper = (
        jnp.where(add_up(x.shape, [(first, present * 1.0)]) > 0, add_up(x.shape, [(first, bound)]), none)
        for ((first, bound), present), none in zip(runs, (-jnp.inf, jnp.inf), strict=True)
    )
    most = barrier**0.5 * jnp.minimum(window(problem.layout), (upper - lower) / 2)
    slope = jax.grad(objective, 1)(problem, x)
    below, above = (1 / jnp.maximum(1 / most, sign * slope / barrier) for sign in (1, -1))
    return jnp.clip(x, lower + below, upper - above)


def starting_iterates(
    grid: Grid, problem: Problem, start: Start, near_optimum: bool, convex: bool
) -> list[tuple[PrimalDual, Array]]:
    """The first iterates to try in turn, each with its `StartKind`.

    Unless the problem is convex, a search can end where the limits cannot be met although elsewhere they can.
    So the caller's start is followed by the cold one, and that by a flat one.
    """
    cold = PrimalDual(
        cold_point(grid, problem), *map(jnp.zeros, (problem.balanced.shape, problem.present.shape))
    )
    starts = [] if start is None else [_warm_iterate(grid, problem, start, cold, near_optimum)]
    starts.append((cold, jnp.array(StartKind.COLD.value)))
    if convex:  # a caller's function may still be undefined near the caller's start
        return starts if problem.kept_inside.any() else starts[:1]
    return [
        *starts,
        (cold._replace(point=flat_point(grid, problem, cold.point)), jnp.array(StartKind.FLAT.value)),
    ]


def _warm_iterate(
    grid: Grid, problem: Problem, start: Start, cold: PrimalDual, near_optimum: bool
) -> tuple[PrimalDual, Array]:
    """A start that failed, or is not finite, gives way to the cold one.

    Set-points alone are completed by a power flow. Multipliers count only if they are prices, and if a
    Solution has all that the problem needs.
    """
    given: PyTree = start
    if isinstance(start, Prediction) and any(part is None for part in (start.vm, start.va, start.qg)):
        first = Prediction(start.pg, start.vg, *(problem.part(cold.point, name) for name in ("vm", "va")))
        given = power_flow_at(grid, start, first)
    known = {n: v for result in getattr(given, "terms", None) or () for n, v in result.variables.items()}
    known = {n: v for n, v in known.items() if n in problem.layout.names and len(v) == len(problem.layout[n])}
    known |= {name: getattr(given, name) for name in NETWORK_VARIABLES}
    warm = cold._replace(point=_point(problem, known, StartKind.PRIMAL))
    plain = not problem.layout.given and len(problem.balanced) == 2 * grid.n_bus
    priced = jnp.array(False)
    if near_optimum and plain and all(getattr(given, name, None) is not None for name in DUAL):
        priced = ~_prices_another_objective(grid, given)
        warm = select(priced, _with_multipliers(grid, problem, warm, given), warm)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(warm)]).all()
    usable = finite & (getattr(given, "converged", True) != 0)
    kind = jnp.where(priced, StartKind.PRIMAL_DUAL, StartKind.PRIMAL if near_optimum else StartKind.TARGET)
    return select(usable, warm, cold), jnp.where(usable, kind, StartKind.COLD)


def _prices_another_objective(grid: Grid, given: Solution) -> Bool[Array, ""]:
    """Whether the multipliers belong to something other than generation cost, as a projection's do.

    At an optimum, price - mu_pg is the objective's slope by each pg. Judging by that needs no mark on the
    Solution, which would change its tree structure and be missing from stored and hand-made ones.
    """
    mu_pg = jnp.asarray(given.mu_pg)
    implied = balance_multipliers(grid, given)[0][grid.topology.gen_bus] - mu_pg
    total, marginal = jax.value_and_grad(partial(cost, grid))(given.pg)
    if given.cost is not None:  # the start may have been solved at another level of costs
        marginal *= jnp.where(given.cost * total > 0, given.cost / total, 1)
    counted = (models.gen_in_service(grid) > 0) & ((given.pg != 0) | (mu_pg != 0))  # on, now and in the start
    unexplained, size = (jnp.sum(jnp.abs(part), where=counted) for part in (implied - marginal, marginal))
    return (size > 0) & (unexplained > _UNEXPLAINED * size)


def _with_multipliers(grid: Grid, problem: Problem, iterate: PrimalDual, given: Solution) -> PrimalDual:
    mu = jnp.concatenate(
        [getattr(given, f"mu_{n}", jnp.zeros(len(problem.layout[n]))) for n in problem.layout.names]
    )
    signed = [problem.layout.signed_bounded(mu)]
    for _, member, slots in problem.members():
        shown = member.term.multipliers(given) if isinstance(member.term, BuiltIn) else ()
        signed += shown or [jnp.zeros(len(rows)) for rows in slots.limits]
    z = jnp.where(problem.present, jnp.maximum(jnp.concatenate(signed), 0) / problem.scale, 0)
    prices = jnp.concatenate(balance_multipliers(grid, given)) / problem.scale
    return PrimalDual(iterate.point, jnp.where(problem.balanced, prices, 0), z)
