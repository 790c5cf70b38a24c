"""Choose the set-points and the other monitored quantities from the labels, and set their targets."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.completion.quantities import Layout, Parts, has_reactive_cost
from jaxopf.learn.networks import MIN_DEVIATION
from jaxopf.physics.energized import dc_ends, supply
from jaxopf.physics.limits import FEASIBLE
from jaxopf.scenarios import vmap_scenarios
from jaxopf.solve.power_flow.bus_types import Rules, assign_bus_types

# A quantity is monitored if a label comes this near a limit, as a share of its range over all labels. The
# wider share suits a large grid: with the narrow one, up to 3% of predictions on 1,951 buses broke a limit
# that was not monitored. On 118 buses it would only slow the corrections, as it would in an economic model,
# whose ranges are far wider.
_NEAR_LIMIT, _WIDE_NEAR_LIMIT, _LARGE_GRID_BUSES = 0.1, 0.5, 300
# A label this near a limit, in typical deviations, is on it: an interior-point solver stops just short.
_AT_LIMIT = 1e-3
# The target of a quantity on a limit lies this many of its standard deviations past the limit.
_TARGET_OVERSHOOT = 0.5
# A standard deviation counts as at least this share of the typical one for its kind of quantity, so that a
# quantity that is on a limit in every label can still leave it.
_MIN_RELATIVE_DEVIATION = 0.3
# The same holds for a whole kind, such as the only monitored flow: its typical deviation is at least this
# share of that of all powers, or of all voltages and angles. Otherwise a small error in it would outweigh all
# else.
_MIN_KIND_DEVIATION = 0.1
_MIN_TYPICAL_DEVIATION = 1e-4  # p.u., in case nothing varies
# Voltages are many and move together, so they would dominate the dispatch in a correction's objective. Their
# scale is multiplied by this factor, which lowers their weight there.
_VOLTAGE_SCALE = 4.0
_DISPATCH_LOSS_WEIGHT = 2.0  # errors in pg count more in the supervised loss, since pg sets the cost

# The same bus types as `power_flow_at` assigns.
_bus_types = jax.jit(lambda grid: assign_bus_types(grid, supply(grid), Rules(as_in_opf=True)))


class Monitored(NamedTuple):
    """The monitored quantities. The first six fields are those of `Linearization`.

    Attributes:
        values: The labels' standardized monitored quantities.
        targets: The same, moved past each limit that binds.
        binding: 1 where a label is on an upper limit, -1 where it is on a lower limit, and otherwise 0.
    """

    rows: Int[np.ndarray, "monitored"]
    mean: Float[np.ndarray, "monitored"]
    scale: Float[np.ndarray, "monitored"]
    mean_quantities: Float[np.ndarray, "quantity"]
    slacks: Int[np.ndarray, "island"]
    loss_weight: Float[np.ndarray, "monitored"]
    n_set_points: int
    values: Float[np.ndarray, "batch monitored"]
    targets: Float[np.ndarray, "batch monitored"]
    binding: Float[np.ndarray, "batch monitored"]


def choose_monitored(train: Dataset, typical_grid: Grid, layout: Layout, is_economic: bool) -> Monitored:
    """Choose the quantities to monitor, standardize them, and set their targets in each sample."""
    values, to_lower, to_upper = in_chunks(
        lambda chunk: _measure_labels(train.grid, layout.flow_direction, layout.terms, *chunk),
        (train.scenarios, train.solution),
        chunk_size(16),
    )
    index, types = layout.indices(typical_grid), jax.device_get(_bus_types(typical_grid))
    spread = np.ptp(values, axis=0)
    set_points = _set_points(typical_grid, index, types, (to_lower + to_upper > 0).any(0), spread)
    near = _WIDE_NEAR_LIMIT if typical_grid.n_bus > _LARGE_GRID_BUSES and not is_economic else _NEAR_LIMIT
    chosen = np.minimum(to_lower, to_upper).min(0) <= near * spread + MIN_DEVIATION
    # Every regulated bus's q is monitored: a small error in a voltage set-point can drive it to a limit.
    chosen[index.q] = types.regulated
    if has_reactive_cost(typical_grid):
        chosen[index.qg] = types.live
    # Any other pg, and any control, either is a set-point or is fixed.
    chosen[index.pg] = types.slack | (types.live & dc_ends(typical_grid.topology))
    chosen[np.concatenate([set_points, index.pd_shed, index.tap, index.shift, index.bs])] = False
    rows = np.concatenate([set_points, np.flatnonzero(chosen)])

    mean, deviation = values[:, rows].mean(0), values[:, rows].std(0)
    typical = _typical_deviations(index, rows, values.var(0))
    deviation = np.maximum(deviation, _MIN_RELATIVE_DEVIATION * typical)
    scale = deviation * np.where(np.isin(rows, index.vm), _VOLTAGE_SCALE, 1)
    # This weight turns a standardized error into typical deviations.
    loss_weight = scale / typical * np.where(np.isin(rows, index.pg), _DISPATCH_LOSS_WEIGHT, 1)

    standardized = (values[:, rows] - mean) / scale
    binding = (to_upper[:, rows] < _AT_LIMIT * typical) * 1.0 - (to_lower[:, rows] < _AT_LIMIT * typical)
    targets = standardized + _TARGET_OVERSHOOT * binding * deviation / scale
    slacks = np.flatnonzero(np.isin(rows, index.pg[types.slack]))
    fields = rows, mean, scale, values.mean(0), slacks, loss_weight
    return Monitored(*fields, len(set_points), standardized, targets, binding)


def _typical_deviations(
    index: Parts, rows: np.ndarray, variance: np.ndarray
) -> Float[np.ndarray, "monitored"]:
    """Return, for each monitored quantity, the root mean square of the standard deviations of its kind.

    A kind is, for example, all monitored pg or all monitored flows. `variance` is that of every quantity.
    """

    def group_rms(group: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(np.bincount(group, variance)[group] / np.bincount(group)[group])

    kind = np.repeat(np.arange(len(index)), [len(part) for part in index])
    is_power = ~np.isin(Parts._fields, ("vm", "angle", "tap", "shift"))[kind]
    least = _MIN_KIND_DEVIATION * group_rms(is_power.astype(int), variance)[rows]
    return np.maximum(group_rms(kind[rows], variance[rows]), least) + _MIN_TYPICAL_DEVIATION


def _set_points(
    grid: Grid, index: Parts, types: Any, has_range: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Return the indices of the set-points among all quantities.

    `has_range` marks the quantities whose limits differ in some sample, and `spread` is the range of each
    one's labels.
    """
    topology, can_vary = grid.topology, has_range | (spread > FEASIBLE)
    # The power flow finds a slack's pg, and from it or from the power sent, the pg at a DC line's other end.
    follows = types.slack | types.slack[topology.dc_partner] | np.isin(index.pg, topology.dc_to_gen)
    controls = np.concatenate([index.tap, index.shift, index.bs])
    return np.concatenate(
        [
            index.pg[can_vary[index.pg] & types.live & ~follows],
            index.vm[types.regulated],
            index.pd_shed[spread[index.pd_shed] > FEASIBLE],  # a bus that never shed load is left alone
            controls[has_range[controls]],
        ]
    )


@jax.jit
def _measure_labels(
    grid: Grid, flow_direction: Array, terms: Any, scenarios: Any, optima: Any
) -> tuple[Array, ...]:
    """Return every quantity at each sample's optimum, and its distances to its lower and its upper limit."""
    layout = Layout(flow_direction, terms)

    def measure(grid: Grid, optimum: Any) -> tuple[Array, ...]:
        values, (lower, upper) = layout.values(grid, optimum), layout.limits(grid)
        return values, values - lower, upper - values

    return vmap_scenarios(measure, grid, scenarios, optima)


def flow_directions(flows: np.ndarray) -> Float[np.ndarray, "branch 2"]:
    """Return a unit vector in the (p, q) plane for each branch, along which its heaviest flows lie.

    `flows` holds pf + j qf, as (sample, branch). The result is a weighted mean of their directions. Squaring
    a flow doubles its angle, so opposite flows count as one axis. The 8th power favours the heaviest flows.

    The direction gives a flow's magnitude a sign, and a linear approximation: see `quantities.py`.
    """
    size = np.maximum(np.abs(flows), 1e-9)
    angle = np.angle(((size / size.max(0)) ** 8 * (flows / size) ** 2).sum(0)) / 2
    return np.stack([np.cos(angle), np.sin(angle)], axis=1)
