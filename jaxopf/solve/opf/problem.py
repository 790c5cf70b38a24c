"""One optimal-power-flow problem, for both Ipopt and the interior-point method.

    minimize    the sum of the terms' costs at x
    subject to  balances(x) = 0          outflow less injection at each bus, then equations and totals
                inequalities(x) <= 0     lower bounds, upper bounds, then the terms' limits

Masks, not shapes, say which variables and constraints exist, so an outage compiles nothing. The functions
here serve one scenario and a tile of lanes alike. The buses' active balances come first, then the reactive.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxopf.grid import Topology
from jaxopf.solve.opf.group import Group, Member, Slots, Static
from jaxopf.solve.opf.indexing import Addition, add_up, joined
from jaxopf.sparse.rows import row_sum

NETWORK_VARIABLES = ("va", "vm", "pg", "qg")


class PrimalDual(NamedTuple):
    """The variables, with the multipliers of the balances and of the inequalities, z."""

    point: Shaped[Array, "variable *lane"]
    prices: Shaped[Array, "balance *lane"]
    z: Shaped[Array, "inequality *lane"]


class OptimalityError(NamedTuple):
    """How far a point is from meeting the KKT conditions: see `residuals.py`."""

    primal_residual: Float[Array, "*lane"]
    dual_residual: Float[Array, "*lane"]
    duality_gap: Float[Array, "*lane"]


class OpfOutcome(NamedTuple):
    """How a search ended, with the slack variable of each inequality and the Lagrangian's gradient.

    `kink` is None unless the caller asked for it.
    """

    slack: Float[Array, "inequality *lane"]
    status: Int[Array, "*lane"]
    iterations: Int[Array, "*lane"]
    gradient: Float[Array, "variable *lane"]
    error: OptimalityError
    kink: Bool[Array, "*lane"] | None = None


class Totals(NamedTuple):
    """A term's totals: their balances, and the name of the bounded variables that these set them equal to.

    Attributes:
        shape: () for a single total, and (k,) for a vector of them.
        priced_in: The field of a Solution that shows their multipliers, if they are the grid's own.
    """

    source: int | None
    balances: range
    name: str
    shape: tuple[int, ...]
    priced_in: str | None

    @property
    def in_callers_units(self) -> bool:
        """Whether a caller or a case file chose their units. A DC line's balance is in p.u."""
        return self.source is not None or self.priced_in is not None


@dataclass(frozen=True, eq=False)
class Layout(Static):
    """Where the variables are: those with no bound, then those with two, then those with only a lower one.

    Attributes:
        names, rows, sources: Each family of variables, and the position of the caller's term that added it.
        lower, upper: The variables that may have such a bound.
        own: The families that the caller's own terms declared.
        given: How many terms the caller gave.
        native: Whether all terms can be part of a native function: see `sparse/xla.py`.
        verbose: Whether the interior-point method prints a log.
    """

    topology: Topology
    names: tuple[str, ...]
    rows: tuple[range, ...]
    sources: tuple[int | None, ...]
    lower: range
    upper: range
    own: tuple[str, ...]
    totals: tuple[Totals, ...] = ()
    given: int = 0
    native: bool = True
    verbose: bool = False

    def __getitem__(self, name: str) -> range:
        return self.rows[self.names.index(name)]

    @property
    def unscaled(self) -> tuple[str, ...]:
        """The families whose units a caller chose."""
        return *self.own, *(totals.name for totals in self.totals if totals.in_callers_units)

    def among(self, *names: str) -> Bool[np.ndarray, "variable"]:
        """True for the variables of these families."""
        return np.repeat(np.isin(self.names, names), list(map(len, self.rows)))

    def at_bounds(self, by_variable: np.ndarray) -> np.ndarray:
        """Each bound's row of a host array."""
        return np.concatenate([rows_of(by_variable, self.lower), rows_of(by_variable, self.upper)])

    def signed_bounded(self, x: Array) -> Array:
        """For each bound its variable, negated for a lower one."""
        return jnp.concatenate([-rows_of(x, self.lower), rows_of(x, self.upper)])


def rows_of(array: Shaped[Array | np.ndarray, "row ..."], rows: range) -> Array:
    """A run of rows."""
    return array[rows.start : rows.stop]  # type: ignore[return-value]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The data of the problem above.

    Attributes:
        scale: The objective's true size for each unit of the one stored, which has slopes near 1.
        scales: What turns a point and multipliers of this problem into those of the caller's: each variable's
            unit, and the factor that each constraint was multiplied by. None if nothing is scaled.
        bounds: The lower bounds, then the upper. One that does not exist is a harmless finite number.
        rest: The value of each fixed variable, and the start that its term gave for each free one.
        half_range: Half the distance between a fixed variable's bounds. Only its derivative counts.
        vm_range: `vmax - vmin`, whether those limits are hard or soft.
        free: False for a variable that is fixed.
        in_use: False for a variable that is out of service or not modelled, so that its limits mean nothing.
        balanced: False for a balance that does not exist.
        present: False for an inequality that does not exist.
        trivially_infeasible: True if limits cross, or if there is load that nothing reaches.
    """

    layout: Layout = field(metadata={"static": True})
    groups: tuple[Group, ...]
    scale: Float[Array, "*lane"]
    scales: PrimalDual | None
    bounds: Float[Array, "bound *lane"]
    rest: Float[Array, "variable *lane"]
    half_range: Float[Array, "variable *lane"]
    vm_range: Float[Array, "bus *lane"]
    free: Bool[Array, "variable *lane"]
    in_use: Bool[Array, "variable *lane"]
    balanced: Bool[Array, "balance *lane"]
    present: Bool[Array, "inequality *lane"]
    trivially_infeasible: Bool[Array, "*lane"]

    @property
    def topology(self) -> Topology:
        """The grid's wiring."""
        return self.layout.topology

    @property
    def kept_inside(self) -> Bool[np.ndarray, "inequality 1"]:
        """The bounds beyond which a caller's function may be undefined, as `log(pg)` is below zero.

        They are those of the generators' and the caller's own variables that such a function may read.
        """
        groups = (group for group, member, _ in self.members() if member.applies is not None)
        read = {name for group in groups for name in group.wiring.names} & {"pg", "qg", *self.layout.own}
        bounds = self.layout.at_bounds(self.layout.among(*read))
        return np.pad(bounds, (0, len(self.present) - len(bounds)))[:, None]

    def part(self, x: Array, name: str) -> Array:
        """One family's rows of anything with a row for each variable."""
        return rows_of(x, self.layout[name])

    def pin(self, x: Array) -> Array:
        """The point with its fixed variables at their values."""
        return jnp.where(self.free, x, self.rest)

    def at_binding_bounds(self, gradient: Array) -> "Problem":
        """The problem in which each fixed variable follows the bound that the Lagrangian presses it against.

        So at zero capacity a cheap generator follows `pmax`, and an expensive one stays at `pmin`.
        """
        return replace(self, rest=self.rest - jnp.sign(gradient) * self.half_range)

    def unscale(self, iterate: PrimalDual) -> PrimalDual:
        """A point in the caller's units, with its multipliers in those of the objective."""
        x, prices, z = iterate if self.scales is None else jax.tree.map(jnp.multiply, iterate, self.scales)
        return PrimalDual(x, self.scale * prices, self.scale * z)

    def members(self) -> Iterator[tuple[Group, Member, Slots]]:
        """Each term, with its group and its rows."""
        for group in self.groups:
            yield from ((group, *pair) for pair in zip(group.members, group.wiring.slots, strict=True))

    def sides(self, rows: Array) -> tuple[Array, Array]:
        """The rows of the lower and of the upper bounds, from anything with a row for each inequality."""
        count = len(self.layout.lower)
        return rows[:count], rows[count : count + len(self.layout.upper)]

    def bound_runs(self, lower: Array, upper: Array) -> list[tuple[int, Array]]:
        """Values by bound, as runs of variables for `add_up`."""
        return [(self.layout.lower.start, lower), (self.layout.upper.start, upper)]


def objective(problem: Problem, x: Array) -> Array:
    """The scaled objective."""
    costs = [group.outputs(*group.read(x)).cost[0] for group in problem.groups if group.wiring.priced]
    return row_sum(joined(costs)) if costs else jnp.zeros(x.shape[1:])


def constraints(problem: Problem, x: Array) -> tuple[Array, Array]:
    """The balances, which must be zero, and the inequalities, which must not be positive.

    A balance that does not exist reads 0, and an inequality that does not exist reads -1.
    """
    outputs = [group.outputs(*group.read(x)) for group in problem.groups]
    lanes = jnp.broadcast_shapes(*(array.shape[1:] for array in jax.tree.leaves(outputs)))
    additions = [
        Addition(group.wiring.balances, list, (out.balances,))
        for group, out in zip(problem.groups, outputs, strict=True)
    ]
    balances = add_up((len(problem.balanced), *lanes), [], additions)
    lower, upper = problem.sides(problem.bounds)
    bounds = [lower - rows_of(x, problem.layout.lower), rows_of(x, problem.layout.upper) - upper]
    limits = joined(bounds + [limit for out in outputs for limit in out.limits])
    return jnp.where(problem.balanced, balances, 0), jnp.where(problem.present, limits, -1)
