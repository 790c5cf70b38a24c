"""Scaling of the variables and constraints whose units a caller chose, so that no answer depends on them.

It is the gradient-based scaling of Waechter and Biegler (Math. Program. 106, 2006, section 3.8), with three
changes. It scales up as well as down. It scales variables too. And it takes the median derivative over
three points inside the bounds, since at any one point a derivative may be zero or infinite.

The network's variables and balances are in p.u., and stay so. A constraint is scaled so that its largest
derivative by the variables with a known unit is 1. A variable's unit is then chosen so that its largest
derivative in the scaled constraints is 1. The two steps alternate, so units spread out from the network.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxopf.solve.opf.derivatives import element_derivatives
from jaxopf.solve.opf.group import Factors, Group
from jaxopf.solve.opf.indexing import pick
from jaxopf.solve.opf.placement import Elements
from jaxopf.solve.opf.problem import Layout, PrimalDual
from jaxopf.solve.opf.variables import Variables

# Where the trial points lie in each variable's window. None is the middle, where a penalty is often flat.
_TRIALS = np.array([0.3, 0.6, 0.85])[:, None]
# A window reaches one unit to each side of the start, and this far for voltages, taps and shifts.
_NARROW_WINDOW = 0.1
_NARROW = ("va", "vm", "tap", "shift")
# Rounds in which units spread through the constraints. A chain of more variables than this is rare.
_LINKS = 3


def in_callers_units(layout: Layout, group: Group) -> bool:
    """Whether a group has a caller's own term, or a part of a total that a caller stated."""
    rows = [totals.balances for totals in layout.totals if totals.in_callers_units]
    adds = any(int(place.plus[0]) in own for place in group.wiring.balances for own in rows)
    return adds or any(member.applies is not None for member in group.members)


def window(layout: Layout) -> Float[np.ndarray, "variable"]:
    """How far each variable may move from its start and still be plausible, in its scaled unit."""
    return np.where(layout.among(*_NARROW), _NARROW_WINDOW, 1)


def trial_points(layout: Layout, variables: Variables, unit: Array | float = 1.0) -> Float[Array, "trial x"]:
    """Points near the start and inside the bounds. A bound that is far away does not move them."""
    lower, upper, start, _ = variables
    reach, centre = unit * window(layout), jnp.clip(start, lower, upper)
    low, high = jnp.maximum(lower, centre - reach), jnp.minimum(upper, centre + reach)
    return low + _TRIALS * (high - low)


def _flow_unit(group: Group, elements: Elements) -> Array | None:
    """If a group reads branch flows: the change of angle or voltage that moves each by about 1 p.u."""
    if elements.kind != "branch" or "model" not in group.data:
        return None
    grid = elements.network.grid
    impedance = lax.stop_gradient(pick(jnp.hypot(grid.r, grid.x), elements.rows))
    return jnp.where(impedance > 0, jnp.minimum(impedance, 1), 1)


def trial_inputs(group: Group, elements: Elements, points: Float[Array, "trial x"]) -> list[Array]:
    """A group's inputs at the trial points. A branch gets voltages under which its flow is plausible."""
    inputs = dict(zip(group.wiring.names, jax.vmap(group.read)(points), strict=True))
    if elements.kind == "branch":
        grid, unit = elements.network.grid, _flow_unit(group, elements)
        tap, shift = (lax.stop_gradient(pick(a, elements.rows)) for a in (grid.tap, grid.shift))
        step = _TRIALS * jnp.minimum(_NARROW_WINDOW, jnp.ones_like(tap) if unit is None else unit)
        near = {"angle": shift + step, "vm_from": tap + step / 2, "vm_to": 1.0, "tap": tap, "shift": shift}
        inputs |= {name: jnp.broadcast_to(near[name], step.shape) for name in near if name in inputs}
    return list(inputs.values())


def _typical(derivatives: Float[Array, "trial element"]) -> Float[Array, "element"]:
    """The median size, or the largest if the median is zero. What is not finite counts as zero."""
    a, b, c = jnp.where(jnp.isfinite(derivatives), jnp.abs(derivatives), 0)
    median = jnp.maximum(jnp.minimum(a, b), jnp.minimum(jnp.maximum(a, b), c))
    return jnp.where(median > 0, median, jnp.maximum(jnp.maximum(a, b), c))


def _jacobian(
    placed: Sequence[tuple[Group, Elements]], points: Array, balances: int, limits: int
) -> tuple[np.ndarray, np.ndarray, Array]:
    """The row, column and typical size of each derivative. Rows are the balances, the limits and the cost."""
    rows, columns, sizes = [np.zeros(0, int)], [np.zeros(0, int)], [jnp.zeros(0)]
    for group, elements in (pair for pair in placed if pair[0].wiring.inputs):
        wiring, unit = group.wiring, _flow_unit(group, elements)
        targets = (
            [np.full(wiring.size, balances + limits)],
            [place.plus for place in wiring.balances],
            [balances + place.plus for place in wiring.limits],
        )
        found = jax.vmap(element_derivatives, (None, 0))(group, trial_inputs(group, elements, points))
        for target, entries in zip(targets, found, strict=True):
            for (i, j), derivatives in entries.items():
                moves_flow = wiring.names[j] in ("angle", "vm_from", "vm_to", *_NARROW)
                rows.append(target[i])
                columns.append(wiring.inputs[j].plus)
                sizes.append(_typical(derivatives) * (unit if unit is not None and moves_flow else 1))
    return np.concatenate(rows), np.concatenate(columns), jnp.concatenate(sizes)


def _inverse_of_largest(known: Array, index: np.ndarray, sizes: Array) -> Array:
    """Fill the zeros of `known`, which stand for "not yet known", with 1 / the largest size at that index."""
    largest = jax.ops.segment_max(sizes, index, len(known))
    return jnp.where((known == 0) & (largest > 0), 1 / largest, known)


def find_scales(
    layout: Layout,
    groups: Sequence[Group],
    placings: Sequence[Elements],
    variables: Variables,
    balances: int,
    limits: int,
) -> PrimalDual | None:
    """`Problem.scales` for so many balances and inequalities, or None if everything is in p.u."""
    groups, variables = lax.stop_gradient((groups, variables))
    placed = [pair for pair in zip(groups, placings, strict=True) if in_callers_units(layout, pair[0])]
    if not placed:
        return None
    known_columns = ~layout.among(*layout.unscaled)
    known_rows = ~np.concatenate([*callers_rows(layout, groups, balances, limits), [True]])

    def equilibrate(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        # A derivative that grows with its variable, as a square's does, gives a unit as much too large as
        # the window was too small. The geometric mean of the two is then right.
        points = trial_points(layout, variables, jnp.sqrt(last[0]))
        row, column, size = _jacobian(placed, points, balances, limits)
        size *= (variables.lower < variables.upper)[column]  # what cannot move says nothing of units

        def spread(turn: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
            # What no constraint ties to the network takes its unit from its cost, and failing that keeps it.
            units, factors = known[0], known[1].at[-1].set(1.0 * (turn >= _LINKS))
            units = _inverse_of_largest(units, column, size * factors[row])
            units = jnp.where((turn == 2 * _LINKS) & (units == 0), 1, units)
            return units, _inverse_of_largest(factors, row, size * units[column])

        start = jnp.asarray(known_columns, float), jnp.asarray(known_rows, float)
        units, factors = lax.fori_loop(0, 2 * _LINKS + 1, spread, start)
        return units, jnp.where(factors == 0, 1, factors)

    passes = 2 if layout.own else 1
    units, factors = lax.fori_loop(
        0, passes, equilibrate, (jnp.ones(len(known_columns)), jnp.ones(len(known_rows)))
    )
    of_bounds = 1 / jnp.abs(layout.signed_bounded(units))
    return PrimalDual(
        units, factors[:balances], jnp.concatenate([of_bounds, factors[balances + len(of_bounds) : -1]])
    )


def callers_rows(
    layout: Layout, groups: Sequence[Group], balances: int, limits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which of so many balances and inequalities a caller stated, in units of their own."""
    equal, unequal = np.zeros(balances, bool), np.zeros(limits, bool)
    runs = [(equal, totals.balances) for totals in layout.totals if totals.in_callers_units]
    for group in groups:
        for member, slots in zip(group.members, group.wiring.slots, strict=True):
            if member.applies is not None:
                runs += [(equal, rows) for rows in slots.equations] + [(unequal, r) for r in slots.limits]
    for mask, rows in runs:
        mask[rows.start : rows.stop] = True
    return equal, unequal


def scaled_group(layout: Layout, group: Group, scales: PrimalDual) -> Group:
    """The group as a function from scaled variables to scaled constraints."""
    if not in_callers_units(layout, group):
        return group
    wiring, of_buses = group.wiring, 2 * len(layout.topology.bus_id)
    inputs = zip(wiring.names, wiring.inputs, strict=True)
    factors = Factors(
        [place.read(scales.point) if name in layout.unscaled else None for name, place in inputs],
        [place.read(scales.prices) if place.plus[0] >= of_buses else None for place in wiring.balances],
        [place.read(scales.z) for place in wiring.limits],
    )
    return dataclasses.replace(group, factors=factors)
