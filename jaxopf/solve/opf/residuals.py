"""How far a point is from meeting the KKT conditions, on a tile of lanes. Both back ends report this.

A constraint or a variable in a caller's units is judged twice: as scaled, and in those units. The second
test is at most `_MOST_TIGHTENING` times as strict as the first, or rounding alone would fail it in units
such as grams.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxopf.solve.opf.derivatives import Entries, FirstDerivatives
from jaxopf.solve.opf.indexing import Addition, add_up, joined, summed
from jaxopf.solve.opf.problem import OptimalityError, PrimalDual, Problem, objective
from jaxopf.solve.opf.scaling import callers_rows, in_callers_units
from jaxopf.sparse.lanes import largest, total

_MOST_TIGHTENING = 100
# A price beyond this many typical marginal costs, and beyond every penalty, loosens the test no further. A
# balance that leaves a generator no room can have any price, and would otherwise let any point pass.
_MOST_PRICE = 1e3


def worst_violation(balances: Array, limits: Array) -> Float[Array, "lane"]:
    """The worst broken constraint."""
    return jnp.maximum(largest(jnp.abs(balances)), largest(limits))


def largest_price(problem: Problem, iterate: PrimalDual) -> Float[Array, "lane"]:
    """What the Lagrangian's gradient is measured against: the largest price, and at least 1.

    Two kinds of multiplier can be huge for no reason, and do not count: that of a caller's constraint, and
    that of a reference bus, which outages may leave alone with a generator that has no room.
    """
    of_buses, others = jnp.split(jnp.abs(iterate.prices), [2 * len(problem.topology.bus_id)])
    counted = jnp.where(jnp.concatenate([problem.part(problem.free, "va")] * 2), of_buses, 0)
    return jnp.maximum(1, largest([counted, others] if problem.scales is None else counted))


def optimality_error(
    problem: Problem,
    iterate: PrimalDual,
    values: tuple[Array, Array],
    first: FirstDerivatives,
    gradient: Array,
) -> OptimalityError:
    """The error at an iterate, given (balances, limits), their derivatives and the Lagrangian's gradient."""
    balances, limits = values
    gap = total(iterate.z * jnp.abs(limits)) / (1 + jnp.abs(objective(problem, iterate.point)))
    stationarity = jnp.where(problem.free, jnp.abs(gradient), 0)
    if problem.scales is not None:
        weights = _weights(problem, problem.scales, iterate.point, first)
        stationarity, balances, limits = map(jnp.multiply, weights, (stationarity, balances, limits))
    believable = jnp.maximum(_MOST_PRICE, largest(jnp.abs(first.objective)))
    dual = largest(stationarity) / jnp.minimum(largest_price(problem, iterate), believable)
    return OptimalityError(worst_violation(balances, limits), dual, gap)


def _weights(problem: Problem, scales: PrimalDual, x: Array, first: FirstDerivatives) -> PrimalDual:
    """What the scaled residual of each variable, balance and limit is multiplied by."""
    layout, slopes = problem.layout, _slopes(problem, first, x.shape[1:])
    stated = callers_rows(layout, problem.groups, len(problem.balanced), len(problem.present))
    # A curved constraint may be far flatter here than where it was scaled, so the cap follows its slope.
    of_rows = (
        jnp.where(rows[:, None], 1 / jnp.minimum(1, jnp.maximum(factor, slope / _MOST_TIGHTENING)), 1)
        for rows, factor, slope in zip(stated, scales[1:], slopes, strict=True)
    )
    # A variable that ends far from 1 has too small a unit, and a small gradient by it still costs something.
    of_own = jnp.maximum(jnp.abs(x), jnp.clip(1 / scales.point, 1, _MOST_TIGHTENING))
    return PrimalDual(jnp.where(layout.among(*layout.own)[:, None], of_own, 1), *of_rows)


def _slopes(problem: Problem, first: FirstDerivatives, lanes: tuple[int, ...]) -> tuple[Array, Array]:
    """For each of a caller's balances and limits, the sum of the sizes of its derivatives."""

    def by_row(entries: Entries, rows: int, size: int) -> list[Array]:
        zero = jnp.zeros((size, *lanes))
        return [
            summed([zero, *(jnp.abs(a) for (i, _), a in entries.items() if i == row)]) for row in range(rows)
        ]

    additions, limits = [], [jnp.zeros((len(problem.bounds), 1))]
    for group, of_balances, of_limits in zip(problem.groups, first.balances, first.limits, strict=True):
        wiring, counts = group.wiring, in_callers_units(problem.layout, group)
        limits += by_row(of_limits if counts else {}, len(wiring.limits), wiring.size)
        if counts:
            additions.append(
                Addition(wiring.balances, list, (by_row(of_balances, len(wiring.balances), wiring.size),))
            )
    return add_up((len(problem.balanced), *lanes), [], additions), joined(limits)
