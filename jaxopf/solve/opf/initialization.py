"""The starting points of an OPF, for both solvers.

The AC-OPF is not convex, so a solve from one point may fail although the problem has a solution. The solvers
therefore get a list of starting points to try in turn: the user's warm start if there is one, then a cold
start that is fitted to the network, and then a flat start. The DC and Taylor models are convex, and normally
get only the first of these.
"""

import enum
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxopf.batching.lanes import broadcast_lanes, lane_count, lanewise, tree_where
from jaxopf.batching.rows import segment_sum
from jaxopf.batching.xla import native
from jaxopf.grid import Grid, Topology
from jaxopf.physics import models
from jaxopf.physics.equations import cost, magnitude
from jaxopf.solution import DUAL, Prediction, Solution
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.inputs import Start
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.model.terms.network import balance_multipliers
from jaxopf.solve.opf.nlp.index_maps import scatter_sum, slice_rows
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem, constraints, objective
from jaxopf.solve.opf.nlp.scaling import plausible_radius
from jaxopf.solve.power_flow.solver import power_flow_at
from jaxopf.solve.power_flow.tiles import tile_width
from jaxopf.sparse.lu import factorize

# A voltage limit outside this range, in p.u., says nothing about where the magnitude will be.
_PLAUSIBLE_VM = 0.5, 1.5
_USUAL_VM_MARGIN = 0.1  # p.u. Such a limit is replaced by one this far from 1, or from the other limit.

# The weights with which `_fitted_voltages` draws a voltage to its nominal value. They compete with the
# branches' admittances in p.u.
_FIXED_WEIGHT = 1e15  # far above any admittance, so that a fixed voltage keeps its value
_FREE_ANGLE_WEIGHT = 1e-9  # only to keep the matrix nonsingular
_FREE_VM_WEIGHT = 0.1  # divided by the squared width of the range, so that a narrow range holds more firmly
_MIN_VM_RANGE = 1e-3  # p.u., added to that width to keep the weight finite

# A generator starts in the middle of its range, cut to this many p.u. on each side so that the start is sane.
_MAX_GENERATOR_RANGE = 20
# A generator's limit beyond this multiple of the total load is a placeholder for "no limit".
_NO_LIMIT_PER_LOAD = 3
# The total load counts as at least this many p.u., since dispatchable loads and terms may add to it.
_MIN_TOTAL_LOAD = 0.3
# The barrier parameters that `_move_inside_bounds` assumes: those with which the solvers usually begin.
_COLD_BARRIER, _WARM_BARRIER = 1, 1e-2
# A start's multipliers are discarded if they leave more than this share of the marginal costs unexplained.
# Those of a projection leave nearly all.
_MAX_UNEXPLAINED_SHARE = 0.75


# The arguments `start` and `iterate` of `starting_points` for linked copies, with the copy first.
CopyStarts = tuple[Start, PrimalDual | None]


class StartKind(enum.IntEnum):
    """How near to the optimum a starting point is expected to be, from the least to the most."""

    FLAT = 0  # equal angles, as the last resort
    COLD = 1  # voltages fitted to the network
    TARGET = 2  # the target of a projection, which may be far from feasible
    PRIMAL = 3  # a guess at the optimum
    PRIMAL_DUAL = 4  # a guess at the optimum and at its multipliers


class StartingPoint(NamedTuple):
    """A first iterate, and its `StartKind` as an array. Multipliers that are not known are zero."""

    iterate: PrimalDual
    kind: Int[Array, "*lane"]

    def repeats(self, first: "StartingPoint") -> Bool[Array, "*lane"]:
        """Return whether this is `first` again, as the cold start is once it has replaced an unusable one."""
        return self.kind == first.kind


def starting_points(
    formulation: Formulation, grid: Grid, problem: Problem, start: Start, iterate: PrimalDual | None = None
) -> list[StartingPoint]:
    """Return the starting points for a solver to try in turn, given the user's `start` or None.

    The AC model gets all that apply. A convex model gets only the first, unless it has `strict_bounds`.
    `iterate` is the unscaled iterate behind `start`, as a Schedule has it. It is used if it fits the problem.
    """
    x = _cold_start(grid, problem)
    cold = PrimalDual(x, jnp.zeros(problem.n_equalities), jnp.zeros(problem.n_inequalities))
    points = (
        []
        if start is None
        else [_warm_start(grid, problem, start, iterate, cold, is_target=formulation.objective != "cost")]
    )
    points.append(StartingPoint(cold, jnp.array(StartKind.COLD.value)))
    if formulation.flow_model != "ac":
        # The problem is convex, so one start is enough, unless a user's function is undefined near that
        # start.
        return points if problem.strict_bounds.any() else points[:1]
    return [
        *points,
        StartingPoint(cold._replace(x=_flat_start(grid, problem, x)), jnp.array(StartKind.FLAT.value)),
    ]


def _cold_start(grid: Grid, problem: Problem) -> Array:
    """Return the x with fitted voltages, and with each generator in the middle of its range."""
    va, vm = _fitted_voltages(grid, problem)
    lower, upper = jnp.concatenate([grid.pmin, grid.qmin]), jnp.concatenate([grid.pmax, grid.qmax])
    nearest_zero = jnp.clip(0.0, lower, upper)
    load = jnp.maximum(jnp.sum(jnp.abs(grid.pd), where=problem.equality_on[: grid.n_bus]), _MIN_TOTAL_LOAD)
    # This range stands in for a missing limit, so that the generator starts at an equal share of the load.
    two_shares = 2 * load / jnp.maximum(problem.block(problem.in_use, "pg").sum(), 1)
    below, above = (
        jnp.minimum(jnp.where(room > _NO_LIMIT_PER_LOAD * load, two_shares, room), _MAX_GENERATOR_RANGE)
        for room in (nearest_zero - lower, upper - nearest_zero)
    )
    pg, qg = jnp.split(nearest_zero + (above - below) / 2, 2)
    return _fill_x(problem, {"va": va, "vm": vm, "pg": pg, "qg": qg}, _COLD_BARRIER)


def _flat_start(grid: Grid, problem: Problem, cold: Array) -> Array:
    """Return the x with the cold start's dispatch, equal angles, and each magnitude at mid-range."""
    is_reference = problem.block(problem.in_use & ~problem.free, "va")
    angle = jnp.sum(problem.block(problem.initial, "va"), where=is_reference) / jnp.maximum(
        is_reference.sum(), 1
    )
    known = {name: problem.block(cold, name) for name in ("pg", "qg")}
    known |= {"va": jnp.full(grid.n_bus, angle), "vm": jnp.add(*_plausible_vm_limits(grid)) / 2}
    return _fill_x(problem, known, _COLD_BARRIER)


def _plausible_vm_limits(grid: Grid) -> tuple[Array, Array]:
    """Return `vmin` and `vmax`, with usual values in place of any that lie outside `_PLAUSIBLE_VM`."""
    low = jnp.where(grid.vmin < _PLAUSIBLE_VM[0], jnp.minimum(1, grid.vmax) - _USUAL_VM_MARGIN, grid.vmin)
    high = jnp.where(grid.vmax > _PLAUSIBLE_VM[1], jnp.maximum(1, grid.vmin) + _USUAL_VM_MARGIN, grid.vmax)
    return jnp.clip(low, *_PLAUSIBLE_VM), jnp.clip(high, *_PLAUSIBLE_VM)


def _fitted_voltages(grid: Grid, problem: Problem) -> tuple[Array, Array]:
    """Return the (va, vm) at which the branches carry the least power, by least squares.

    A branch carries nothing if its angle difference equals its shift, and its difference in log vm equals its
    log tap. A flat start instead drives thousands of p.u. through a transformer of low impedance, and an
    interior-point method may never recover from that.
    """
    free_vm, fixed_vm = problem.block(problem.free, "vm"), problem.block(problem.initial, "vm")
    low, high = _plausible_vm_limits(grid)
    nominal = jnp.stack([grid.va, jnp.log(jnp.where(free_vm, (low + high) / 2, fixed_vm))], axis=1)
    bus_weights = [
        jnp.where(problem.block(problem.free, "va"), _FREE_ANGLE_WEIGHT, _FIXED_WEIGHT),
        jnp.where(free_vm, _FREE_VM_WEIGHT / (high - low + _MIN_VM_RANGE) ** 2, _FIXED_WEIGHT),
    ]
    admittance = models.both_ends(magnitude(*models.series_admittance(grid, grid.r, grid.x)))
    offset = jnp.stack([grid.shift, jnp.log(grid.tap)], axis=1)
    fit = lanewise(native(partial(_least_squares, grid.topology)), tile_width(grid.topology))
    fitted = fit(admittance, jnp.concatenate([offset, -offset]), jnp.stack(bus_weights, axis=1), nominal)
    return fitted[:, 0], jnp.exp(fitted[:, 1])


def _least_squares(
    topology: Topology, weight: Array, offset: Array, bus_weight: Array, nominal: Array
) -> Array:
    """Return the x of shape (bus, 2, lane) whose two columns each minimize

        sum over ends of weight (x_from - x_to - offset)^2 / 2 + sum over buses of bus_weight (x - nominal)^2

    The matrix of the normal equations is the weighted graph Laplacian, plus `bus_weight` on its diagonal.
    """
    pattern, (fr, to), n_bus = bus_pattern(topology), models.end_buses(topology), len(bus_weight)
    slots = np.concatenate([np.arange(n_bus), fr, pattern.slot(fr, to)])
    weight = jnp.repeat(weight[:, None], 2, axis=1)
    values = jnp.concatenate(broadcast_lanes([bus_weight, weight, -weight], lane_count(bus_weight, weight)))
    blocks = segment_sum(values, slots, pattern.slot_count(False))[:, :, None] * np.eye(2)[:, :, None]
    return factorize(pattern, blocks).solve(bus_weight * nominal + segment_sum(weight * offset, fr, n_bus))


def _fill_x(problem: Problem, known: Mapping[str, Array], barrier: float) -> Array:
    """Return a whole x, given some blocks in the user's units. The others get their terms' initial values."""
    index, scaling = problem.index, problem.scaling

    def with_blocks(x: Array, values: Mapping[str, Array]) -> Array:
        if scaling is not None:
            values = {name: value / problem.block(scaling.x, name) for name, value in values.items()}
        return problem.with_fixed_values(
            jnp.concatenate([values.get(n, problem.block(x, n)) for n in index.names])
        )

    x = with_blocks(problem.initial, known)
    for group, term, _ in problem.terms():
        if values := term._initial_values(group.view(group.read(x if scaling is None else x * scaling.x))):
            x = with_blocks(x, {group.index.scope + name: value for name, value in values.items()})
    if problem.totals:  # A total's equality is sum - t = 0, so adding its residual to t sets t to the sum.
        h, unscaled = constraints(problem, x)[0], x
        if scaling is not None:
            h, unscaled = h / scaling.y, x * scaling.x
        sums = {t.name: problem.block(unscaled, t.name) + slice_rows(h, t.equalities) for t in problem.totals}
        x = with_blocks(x, sums)
    added = ~index.role_mask("network")
    return (
        jnp.where(added, _move_inside_bounds(problem, x, barrier), x)
        if problem.on_bound_rows(added).any()
        else x
    )


def _move_inside_bounds(problem: Problem, x: Array, barrier: float) -> Array:
    """Return x, moved away from each bound by at least barrier / (the marginal cost that pushes it there).

    A soft limit's excess then starts at barrier / penalty. So the first multiplier of its bound
    equals the penalty, however high that is, and the start is dual feasible. Without a cost the margin is
    sqrt(barrier), times the variable's plausible radius or half its range.
    """
    sides = zip(
        problem.bound_slices(*problem.split_bounds(problem.bounds)),
        problem.split_bounds(problem.inequality_on),
        (-jnp.inf, jnp.inf),
        strict=True,
    )
    lower, upper = (
        jnp.where(
            scatter_sum(x.shape, [(first, on * 1.0)]) > 0, scatter_sum(x.shape, [(first, bound)]), missing
        )
        for (first, bound), on, missing in sides
    )
    max_margin = barrier**0.5 * jnp.minimum(plausible_radius(problem.index), (upper - lower) / 2)
    gradient = jax.grad(objective, 1)(problem, x)
    below, above = (1 / jnp.maximum(1 / max_margin, sign * gradient / barrier) for sign in (1, -1))
    return jnp.clip(x, lower + below, upper - above)


def _warm_start(
    grid: Grid, problem: Problem, start: Start, iterate: PrimalDual | None, cold: PrimalDual, is_target: bool
) -> StartingPoint:
    """Return the starting point for a user's `start`, or the cold one if that start failed or is not finite.

    If a Prediction lacks any of vm, va and qg, only its set-points are used, and a power flow gives the rest.
    """
    given: PyTree = start
    if isinstance(start, Prediction) and any(part is None for part in (start.vm, start.va, start.qg)):
        first = Prediction(start.pg, start.vg, *(problem.block(cold.x, name) for name in ("vm", "va")))
        given = power_flow_at(grid, start, first)
    if iterate is not None and list(map(len, iterate)) == list(map(len, cold)):
        warm, has_multipliers = _masked(problem, problem.scale(iterate)), jnp.array(True)
    else:
        warm, has_multipliers = _iterate_from(grid, problem, given, cold, is_target)
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(warm)]).all()
    usable = finite & (getattr(given, "converged", True) != 0)
    kind = jnp.where(
        has_multipliers, StartKind.PRIMAL_DUAL, StartKind.TARGET if is_target else StartKind.PRIMAL
    )
    return StartingPoint(tree_where(usable, warm, cold), jnp.where(usable, kind, StartKind.COLD))


def _iterate_from(
    grid: Grid, problem: Problem, given: PyTree, cold: PrimalDual, is_target: bool
) -> tuple[PrimalDual, Bool[Array, ""]]:
    """Return the iterate at a Solution or a whole Prediction, and whether it has that start's multipliers.

    A Solution's multipliers are used unless the OPF is a projection, has a user's terms, or has equalities
    besides the buses' balances. A Solution does not hold all the multipliers of those.
    """
    index = problem.index
    known = {n: v for result in getattr(given, "terms", None) or () for n, v in result.variables.items()}
    known = {n: v for n, v in known.items() if n in index.names and len(v) == len(index[n])}
    known |= {name: getattr(given, name) for name in index.with_role("network")}
    primal = cold._replace(x=_fill_x(problem, known, _WARM_BARRIER))
    plain = not is_target and not problem.n_user_terms and problem.n_equalities == 2 * grid.n_bus
    if not plain or any(getattr(given, name, None) is None for name in DUAL):
        return primal, jnp.array(False)
    fits = ~_multipliers_of_another_objective(grid, given)
    return tree_where(fits, _with_multipliers(grid, problem, primal.x, given), primal), fits


def _multipliers_of_another_objective(grid: Grid, given: Solution) -> Bool[Array, ""]:
    """Return whether a Solution's multipliers belong to an objective other than cost, as a projection's do.

    At an optimum, each generator's marginal cost equals its bus's price minus `mu_pg`, and this tests that. A
    flag on the Solution would change its tree structure, and be missing from stored and hand-made ones.
    """
    mu_pg = jnp.asarray(given.mu_pg)
    implied = balance_multipliers(grid, given)[0][grid.topology.gen_bus] - mu_pg
    total, marginal = jax.value_and_grad(partial(cost, grid))(given.pg)
    if given.cost is not None:  # the start may have been solved with all costs higher or lower
        marginal *= jnp.where(given.cost * total > 0, given.cost / total, 1)
    # Only generators count that are in service both now and in the start.
    counted = (models.gen_in_service(grid) > 0) & ((given.pg != 0) | (mu_pg != 0))
    unexplained, size = (jnp.sum(jnp.abs(part), where=counted) for part in (implied - marginal, marginal))
    return (size > 0) & (unexplained > _MAX_UNEXPLAINED_SHARE * size)


def _with_multipliers(grid: Grid, problem: Problem, x: Array, given: Solution) -> PrimalDual:
    """Return the iterate at x with a Solution's multipliers, converted to the scaled problem's y and z."""
    index = problem.index
    mu = jnp.concatenate([getattr(given, f"mu_{name}", jnp.zeros(len(index[name]))) for name in index.names])
    # A Solution has one signed multiplier for each pair of limits. Clipping at zero assigns it to its side.
    signed = [index.signed_by_bound(mu)]
    for _, term, rows in problem.terms():
        signed += term._multipliers_in(given) or [jnp.zeros(len(limit)) for limit in rows.limits]
    y, z = jnp.concatenate(balance_multipliers(grid, given)), jnp.concatenate(signed)
    return _masked(problem, PrimalDual(x, y / problem.objective_scale, z / problem.objective_scale))


def _masked(problem: Problem, iterate: PrimalDual) -> PrimalDual:
    """Return another scenario's iterate with this one's fixed values, and only the multipliers that exist."""
    y, z = jnp.where(problem.equality_on, iterate.y, 0), jnp.where(problem.inequality_on, iterate.z, 0)
    return PrimalDual(problem.with_fixed_values(iterate.x), y, jnp.maximum(z, 0))
