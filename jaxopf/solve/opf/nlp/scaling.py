"""Scaling of the variables and constraints whose units a user chose, so that no answer depends on them.

It is the gradient-based scaling of Waechter and Biegler (Math. Program. 106, 2006, section 3.8), with three
changes. It scales up as well as down. It scales variables too. And it takes the median derivative over three
trial points inside the bounds, since at any one point a derivative may be zero or infinite.

The network's variables and balances are in per unit, and are not scaled. A constraint is scaled so that its
largest derivative with respect to the variables of known unit is 1. A variable's unit is then chosen so that
its largest derivative in the scaled constraints is 1. The two steps alternate, so that units propagate
outwards from the network.

All periods of a horizon get the same scaling, so that the two sides of a link are in the same unit.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxopf.solve.opf.model.terms.elements import PREVIOUS
from jaxopf.solve.opf.nlp.derivatives import element_jacobians
from jaxopf.solve.opf.nlp.element_sets import ElementSet
from jaxopf.solve.opf.nlp.group import ScaleFactors, TermGroup
from jaxopf.solve.opf.nlp.index_maps import gather, slice_rows
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem
from jaxopf.solve.opf.nlp.variables import VariableData, VariableIndex

# The trial points, as fractions of each variable's plausible range. They avoid the middle, where a penalty
# such as (vm - 1)^2 has no derivative to scale by.
_TRIAL_FRACTIONS = np.array([0.3, 0.6, 0.85])[:, None]
# Voltages, taps and shifts plausibly lie within this distance of their start, and other variables within 1.
_VOLTAGE_RADIUS = 0.1
_VOLTAGE_LIKE = ("va", "vm", "tap", "shift")
_MOVING_FLOWS = ("angle", "vm_from", "vm_to", *_VOLTAGE_LIKE)
# Units propagate through this many constraints in a row. A longer chain of a user's variables is rare.
_PROPAGATION_ROUNDS = 3


def plausible_radius(index: VariableIndex) -> Float[np.ndarray, "variable"]:
    """Return how far from its start each scaled variable may plausibly be."""
    return np.where(index.mask(*_VOLTAGE_LIKE), _VOLTAGE_RADIUS, 1)


def trial_points(
    index: VariableIndex, variables: VariableData, unit: Array | float = 1.0
) -> Float[Array, "trial variable"]:
    """Return three points within the bounds and near the start, however far away the bounds are."""
    lower, upper, start, _ = variables
    radius, centre = unit * plausible_radius(index), jnp.clip(start, lower, upper)
    low, high = jnp.maximum(lower, centre - radius), jnp.minimum(upper, centre + radius)
    return low + _TRIAL_FRACTIONS * (high - low)


def _voltage_per_flow(group: TermGroup, elements: ElementSet) -> Array | None:
    """Return the change of voltage across each branch that moves its flow by about 1 p.u.: its impedance.

    It is at most 1, and None if the group reads no flows.
    """
    if elements.kind != "branch" or "model" not in group.data:
        return None
    grid = elements.network.grid
    impedance = lax.stop_gradient(gather(jnp.hypot(grid.r, grid.x), elements.rows))
    return jnp.where(impedance > 0, jnp.minimum(impedance, 1), 1)


def trial_inputs(
    group: TermGroup, elements: ElementSet, points: Float[Array, "trial variable"]
) -> list[Array]:
    """Return a group's inputs at the trial points.

    Voltages that are plausible at each bus can drive an absurd flow through a branch of low impedance. So
    each branch gets voltages of its own, near those at which it carries nothing.
    """
    inputs = dict(zip(group.index.names, jax.vmap(group.read)(points), strict=True))
    if elements.kind == "branch":
        grid, unit = elements.network.grid, _voltage_per_flow(group, elements)
        tap, shift = (lax.stop_gradient(gather(a, elements.rows)) for a in (grid.tap, grid.shift))
        step = _TRIAL_FRACTIONS * jnp.minimum(_VOLTAGE_RADIUS, jnp.ones_like(tap) if unit is None else unit)
        near = {"angle": shift + step, "vm_from": tap + step / 2, "vm_to": 1.0, "tap": tap, "shift": shift}
        near = {name: jnp.broadcast_to(value, step.shape) for name, value in near.items()}
        near |= {
            PREVIOUS + name: value[::-1] for name, value in near.items()
        }  # so that flows change over time
        inputs |= {name: near[name] for name in near if name in inputs}
    return list(inputs.values())


def _typical_size(derivatives: Float[Array, "trial element"]) -> Float[Array, "element"]:
    """Return the median magnitude of three trials, or the largest if that is 0. NaN and inf count as 0."""
    a, b, c = jnp.where(jnp.isfinite(derivatives), jnp.abs(derivatives), 0)
    median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    return jnp.where(median > 0, median, jnp.maximum(jnp.maximum(a, b), c))


def _typical_jacobian(
    problem: Problem, groups: Sequence[tuple[TermGroup, ElementSet]], points: Array
) -> tuple[np.ndarray, np.ndarray, Array]:
    """Return the row, column and typical magnitude of each derivative of these groups at the trial points.

    The rows are the equalities, then the inequalities, and last the objective.
    """
    rows, columns, sizes = [np.zeros(0, int)], [np.zeros(0, int)], [jnp.zeros(0)]
    for group, elements in (pair for pair in groups if pair[0].index.inputs):
        index, unit = group.index, _voltage_per_flow(group, elements)
        targets = (
            [np.full(index.size, problem.n_equalities + problem.n_inequalities)],
            [target.plus for target in index.equalities],
            [problem.n_equalities + target.plus for target in index.inequalities],
        )
        jacobians = jax.vmap(element_jacobians, (None, 0))(group, trial_inputs(group, elements, points))
        for target, jacobian in zip(targets, jacobians, strict=True):
            for (i, j), derivatives in jacobian.items():
                # A function of a flow is scaled by its derivative with respect to that flow, not to the
                # voltages.
                moves_flow = unit is not None and index.names[j].removeprefix(PREVIOUS) in _MOVING_FLOWS
                rows.append(target[i])
                columns.append(index.inputs[j].plus)
                sizes.append(_typical_size(derivatives) * (unit if moves_flow else 1))  # type: ignore[operator]
    return np.concatenate(rows), np.concatenate(columns), jnp.concatenate(sizes)


def _fill_unknown(scales: Array, index: np.ndarray, sizes: Array) -> Array:
    """Set each scale that is still unknown (0) to 1 / the largest of the sizes with its index, if any."""
    largest = jax.ops.segment_max(sizes, index, len(scales))
    return jnp.where((scales == 0) & (largest > 0), 1 / largest, scales)


def _smallest_bound(variables: VariableData) -> Array:
    """Return the magnitude of each variable's smallest bound that is neither zero nor infinite, or else 1."""
    sizes = jnp.abs(jnp.stack([variables.lower, variables.upper]))
    smallest = jnp.where(sizes > 0, sizes, jnp.inf).min(0)
    return jnp.where(jnp.isfinite(smallest), smallest, 1)


def _blocks_in_user_units(problem: Problem) -> list[str]:
    return problem.index.with_role("user") + [t.name for t in problem.totals if not t.in_per_unit]


def find_scaling(problem: Problem, element_sets: Sequence[ElementSet], variables: VariableData) -> PrimalDual:
    """Return the `Problem.scaling` for an unscaled problem, given the elements of each of its groups."""
    index, (all_groups, variables) = problem.index, lax.stop_gradient((problem.groups, variables))
    groups = [pair for pair in zip(all_groups, element_sets, strict=True) if problem.has_user_units(pair[0])]
    known_columns = ~index.mask(*_blocks_in_user_units(problem))
    known_rows = ~np.concatenate([*problem.rows_in_user_units(), [True]])
    # A fixed variable is ignored, since it may sit where a derivative is huge. The variable of a total counts
    # even if it is fixed, since its derivative is always -1.
    counted = (variables.lower < variables.upper) | index.mask(*(totals.name for totals in problem.totals))
    in_all_periods = element_sets[0].network.in_all_periods
    smallest_bound = in_all_periods(_smallest_bound(variables)).max(0)

    def equilibrate(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the variables' units and the rows' factors, from trial points that suit the `last` units."""
        # The first pass assumes units of 1. If a derivative grows with its variable, as that of a square
        # does, the unit found is too large by the factor by which 1 was too small. Their geometric mean is
        # right.
        points = trial_points(index, variables, jnp.sqrt(last[0]))
        row, column, size = _typical_jacobian(problem, groups, points)
        size = in_all_periods(size * counted[column]).max(0)

        def propagate(turn: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            # A variable that no constraint ties to the network gets its unit from its cost, whose row is the
            # last and joins in halfway. Failing that too, it gets its unit from its bounds in the last round.
            units, factors = known[0], known[1].at[-1].set(1.0 * (turn >= _PROPAGATION_ROUNDS))
            units = _fill_unknown(units, column, size * factors[row])
            is_last = turn == 2 * _PROPAGATION_ROUNDS
            units = jnp.where(is_last & (units == 0), smallest_bound, units)
            return units, _fill_unknown(factors, row, size * units[column])

        start = jnp.asarray(known_columns, float), jnp.asarray(known_rows, float)
        units, factors = lax.fori_loop(0, 2 * _PROPAGATION_ROUNDS + 1, propagate, start)
        return units, jnp.where(factors == 0, 1, factors)

    ones = jnp.ones(len(known_columns)), jnp.ones(len(known_rows))
    units, factors = lax.fori_loop(0, 2 if index.with_role("user") else 1, equilibrate, ones)
    of_bounds = 1 / jnp.abs(index.signed_by_bound(units))
    of_limits = factors[problem.n_equalities + len(of_bounds) : -1]
    of_equalities = factors[: problem.n_equalities]
    if links := problem.links:
        of_equalities = jnp.append(factors[: links.passed.start], slice_rows(factors, links.received))
    return PrimalDual(units, of_equalities, jnp.concatenate([of_bounds, of_limits]))


def with_scaled_groups(problem: Problem, scaling: PrimalDual) -> Problem:
    """Return the problem with groups that take scaled variables and return scaled constraints."""
    scaled_blocks, n_balances = set(_blocks_in_user_units(problem)), 2 * problem.n_bus

    def scaled(group: TermGroup) -> TermGroup:
        inputs = zip(group.index.names, group.index.inputs, strict=True)
        factors = ScaleFactors(
            [
                rows.read(scaling.x) if {name, group.index.scope + name} & scaled_blocks else None
                for name, rows in inputs
            ],
            [rows.read(scaling.y) if rows.plus[0] >= n_balances else None for rows in group.index.equalities],
            [rows.read(scaling.z) for rows in group.index.inequalities],
        )
        return dataclasses.replace(group, factors=factors)

    groups = tuple(scaled(group) if problem.has_user_units(group) else group for group in problem.groups)
    return dataclasses.replace(problem, groups=groups, scaling=scaling)
