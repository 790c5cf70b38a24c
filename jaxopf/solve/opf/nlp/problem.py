"""The nonlinear program that both solvers solve.

    minimize    f(x)         the sum of the terms' costs
    subject to  h(x) = 0     the buses' active balances, their reactive balances, then equations and totals
                g(x) <= 0    lower bounds, upper bounds, then the terms' limits

The Lagrangian is f + y'h + z'g, with z >= 0. A balance is the power that leaves a bus less the power that is
injected there, so its multiplier y is the bus's price.

Masks, not shapes, say which variables and constraints exist, so an outage needs no new compilation. The
functions here work on one scenario, and on a tile of scenarios with the lane axis last. The lanes may
also be linked copies that form one problem: see `links.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from jaxopf.batching.lanes import broadcast_lanes, lane_count, lane_max, lane_sum
from jaxopf.batching.rows import row_max, row_sum
from jaxopf.grid import Topology
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.solve.opf.nlp.group import TermGroup, TermRows
from jaxopf.solve.opf.nlp.index_maps import Scatter, concatenate_rows, range_mask, scatter_sum, slice_rows
from jaxopf.solve.opf.nlp.links import Links
from jaxopf.solve.opf.nlp.variables import VariableIndex


class PrimalDual(NamedTuple):
    """The variables x, the multipliers y of the equalities, and the multipliers z of the inequalities.

    It also holds anything else of these three shapes, such as a Newton step or a residual.
    """

    x: Shaped[Array, "variable *lane"]
    y: Shaped[Array, "equality *lane"]
    z: Shaped[Array, "inequality *lane"]


class OptimalityError(NamedTuple):
    """How far a point is from meeting the KKT conditions: see `optimality.py:optimality_error`."""

    primal_residual: Float[Array, "*lane"]
    dual_residual: Float[Array, "*lane"]
    duality_gap: Float[Array, "*lane"]


class OpfOutcome(NamedTuple):
    """What a solver returns besides its last iterate.

    Attributes:
        slack: The slack variable s of each inequality, which satisfies g(x) + s = 0 at a solution.
        gradient: The gradient of the Lagrangian with respect to x. At a solution it is zero for a free
            variable, and minus the multiplier of its bounds for a fixed one.
        kink: Whether the optimum is on a kink, or None if the user did not ask.
    """

    slack: Float[Array, "inequality *lane"]
    status: Int[Array, "*lane"]
    iterations: Int[Array, "*lane"]
    gradient: Float[Array, "variable *lane"]
    error: OptimalityError
    kink: Bool[Array, "*lane"] | None = None


class TotalRows(NamedTuple):
    """Where the totals of one term are. A total is stated as sum - t = 0, with its limits as the bounds of t.

    Attributes:
        user_index: The term's position in the user's `terms=`, or None.
        equalities: The rows of those equalities.
        name: The name of the block of variables t.
        shape: () for a single total, and (k,) for a vector of them.
        in_per_unit, total_multipliers: The term's traits of these names.
    """

    user_index: int | None
    equalities: range
    name: str
    shape: tuple[int, ...]
    in_per_unit: bool
    total_multipliers: str | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The data of the nonlinear program above.

    Attributes:
        index: Where each block of variables is in x.
        totals: Where the totals are.
        n_user_terms: The length of the user's `terms=`.
        native: Whether the solver can be compiled into a native function: see `batching/xla.py`.
        costless: Whether its generation may cost nothing, as after a contingency. Congestion then makes half
            of the prices negative, and the optimum is far from unique.
        links: The rows that link this copy to its neighbours, or None if it stands alone.
        groups: The terms, from which f, h and g are computed.
        objective_scale: The true objective is this times f, whose derivatives are near 1.
        scaling: None if all is in per unit. Otherwise each variable's unit, and the factor by which each
            constraint has been multiplied. An iterate times these is the iterate of the unscaled problem.
        bounds: The lower bounds, and then the upper ones. A bound that does not exist is 0.
        initial: The value of each fixed variable, and the `start` that its term gave to each free one.
        half_range: (upper - lower) / 2 for a fixed variable. It is zero, but its derivative is not.
        vm_range: `vmax - vmin`, whether those limits are hard or soft.
        free: False for a variable that is fixed.
        in_use: False for a variable that is out of service or not modelled, so that its bounds have no price.
        equality_on, inequality_on: False for a constraint that does not exist in this scenario.
        trivially_infeasible: True if the data alone rule out a solution, as crossed limits or a cut-off load
            do.
    """

    topology: Topology = field(metadata={"static": True})
    index: VariableIndex = field(metadata={"static": True})
    totals: tuple[TotalRows, ...] = field(metadata={"static": True})
    n_user_terms: int = field(metadata={"static": True})
    native: bool = field(metadata={"static": True})
    costless: bool = field(metadata={"static": True})
    links: Links | None = field(metadata={"static": True})
    groups: tuple[TermGroup, ...]
    objective_scale: Float[Array, "*lane"]
    scaling: PrimalDual | None
    bounds: Float[Array, "bound *lane"]
    initial: Float[Array, "variable *lane"]
    half_range: Float[Array, "variable *lane"]
    vm_range: Float[Array, "bus *lane"]
    free: Bool[Array, "variable *lane"]
    in_use: Bool[Array, "variable *lane"]
    equality_on: Bool[Array, "equality *lane"]
    inequality_on: Bool[Array, "inequality *lane"]
    trivially_infeasible: Bool[Array, "*lane"]

    @property
    def n_bus(self) -> int:
        """The number of buses. The first 2 n_bus equalities are their power balances."""
        return len(self.topology.bus_id)

    @property
    def n_equalities(self) -> int:
        """The length of h, including the constraints that are masked out."""
        return len(self.equality_on)

    @property
    def n_inequalities(self) -> int:
        """The length of g, including the constraints that are masked out."""
        return len(self.inequality_on)

    @property
    def strict_bounds(self) -> Bool[np.ndarray, "inequality 1"]:
        """The bounds that no iterate may violate, because a user's function may be undefined beyond them.

        For example, `log(pg)` is undefined below zero. They are the bounds of `pg`, `qg` and the user's own
        variables, if such a function may read them.
        """
        groups = (group for group, term, _ in self.terms() if not term._traits.trusted)
        read = {name for group in groups for name in group.index.names}
        return self.on_bound_rows(self.index.mask(*read & {"pg", "qg", *self.index.with_role("user")}))

    @property
    def unknown(self) -> PrimalDual:
        """The entries of an iterate on a tile that the KKT conditions determine.

        The others are fixed variables, the multipliers of constraints that do not exist, and the repeated
        multipliers of links.
        """
        repeated = self.links.mask(self.links.passed)[:, None] if self.links else np.False_
        return PrimalDual(self.free, self.equality_on & ~repeated, self.inequality_on)

    @property
    def copies(self) -> int:
        """The number of lanes that form one problem."""
        return self.links.copies if self.links else 1

    def sum(self, tree: PyTree) -> Float[Array, "lane"]:
        """Sum all the entries of some arrays on a tile: in each lane, and over the lanes that are linked."""
        return self._over_copies(row_sum, lane_sum(tree))

    def max(self, tree: PyTree) -> Float[Array, "lane"]:
        """Return the largest entry, as `sum` does the sum."""
        return self._over_copies(row_max, lane_max(tree))

    def _over_copies(self, reduction: Callable[[Array], Array], by_lane: Array) -> Array:
        if self.links is None:
            return by_lane
        return self.links.reduce(reduction, broadcast_lanes(by_lane, lane_count(self, by_lane)))

    def joined(self, h: Array) -> Array:
        """Return `links.join(h)` on a tile. One copy alone, without a lane axis, keeps its own rows."""
        if self.links is None or h.ndim == 1:
            return h
        return self.links.join(broadcast_lanes(h, lane_count(self, h)))

    def terms(self) -> Iterator[tuple[TermGroup, Term, TermRows]]:
        """Yield each term, with its group and its rows."""
        for group in self.groups:
            for member, rows in zip(group.terms, group.index.term_rows, strict=True):
                yield group, member.term, rows

    def block(self, x: Array, name: str) -> Array:
        """Return the rows of one block of variables, from any array with a row for each variable."""
        return slice_rows(x, self.index[name])

    def with_fixed_values(self, x: Array) -> Array:
        """Return x with each fixed variable set to its value."""
        return jnp.where(self.free, x, self.initial)

    def following_binding_bounds(self, gradient: Array) -> "Problem":
        """Return the problem in which each fixed variable equals the one of its two equal bounds that binds.

        That changes no value, only derivatives. The sign of the Lagrangian's `gradient` tells which bound
        binds. So a cheap generator with pmin = pmax = 0 follows `pmax` when that rises, and an expensive one
        stays at 0.
        """
        return replace(self, initial=self.initial - jnp.sign(gradient) * self.half_range)

    def unscale(self, iterate: PrimalDual) -> PrimalDual:
        """Return an iterate with x in the user's units, and multipliers that belong to the true objective."""
        x, y, z = iterate if self.scaling is None else jax.tree.map(jnp.multiply, iterate, self.scaling)
        return PrimalDual(x, self.objective_scale * y, self.objective_scale * z)

    def scale(self, unscaled: PrimalDual) -> PrimalDual:
        """Return the inverse of `unscale`."""
        return jax.tree.map(jnp.divide, unscaled, self.unscale(jax.tree.map(jnp.ones_like, unscaled)))

    def split_bounds(self, by_inequality: Array) -> tuple[Array, Array]:
        """Return the lower bounds' rows and the upper bounds' rows of an array indexed by inequality."""
        count = len(self.index.lower)
        return by_inequality[:count], by_inequality[count : count + len(self.index.upper)]

    def bound_slices(self, lower: Array, upper: Array) -> list[tuple[int, Array]]:
        """Return values by lower and upper bound as slices that `scatter_sum` adds to their variables."""
        return [(self.index.lower.start, lower), (self.index.upper.start, upper)]

    def on_bound_rows(
        self, by_variable: np.ndarray, otherwise: float = 0
    ) -> Shaped[np.ndarray, "inequality 1"]:
        """Return a column that has its variable's value for each bound, and `otherwise` for other rows."""
        bounds = np.concatenate(
            [slice_rows(by_variable, rows) for rows in (self.index.lower, self.index.upper)]
        )
        return np.pad(bounds, (0, self.n_inequalities - len(bounds)), constant_values=otherwise)[:, None]

    def rows_in_user_units(self) -> tuple[Bool[np.ndarray, "equality"], Bool[np.ndarray, "inequality"]]:
        """Return which equalities and inequalities are not known to be in per unit, and so are scaled.

        They are those of a user's terms, and the case's own linear constraints.
        """
        rows = [rows for _, term, rows in self.terms() if not term._traits.in_per_unit]
        totals = [totals.equalities for totals in self.totals if not totals.in_per_unit]
        equalities = range_mask(
            self.n_equalities, totals + [r for t in rows for r in t.equations + t.received]
        )
        if self.links:
            equalities[self.links.passed] = equalities[self.links.received]
        return equalities, range_mask(self.n_inequalities, [r for term in rows for r in term.limits])

    def has_user_units(self, group: TermGroup) -> bool:
        """Return whether a group has a term that is not in per unit, or adds to a total that is not."""
        totals = [totals.equalities for totals in self.totals if not totals.in_per_unit]
        adds = any(int(target.plus[0]) in rows for target in group.index.equalities for rows in totals)
        return adds or not all(member.term._traits.in_per_unit for member in group.terms)


def objective(problem: Problem, x: Array) -> Array:
    """Return the scaled objective f(x)."""
    costs = [group.evaluate(*group.read(x)).cost[0] for group in problem.groups if group.index.has_cost]
    return row_sum(concatenate_rows(costs)) if costs else jnp.zeros(x.shape[1:])


def constraints(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return h(x) and g(x). An equality that does not exist is 0, and an inequality that does not is -1."""
    values = [group.evaluate(*group.read(x)) for group in problem.groups]
    lanes = jnp.broadcast_shapes(*(array.shape[1:] for array in jax.tree.leaves(values)))
    scatters = [
        Scatter.of(g.index.equalities, v.equalities) for g, v in zip(problem.groups, values, strict=True)
    ]
    h = scatter_sum((problem.n_equalities, *lanes), scatters=scatters)
    lower, upper = problem.split_bounds(problem.bounds)
    bounds = [lower - slice_rows(x, problem.index.lower), slice_rows(x, problem.index.upper) - upper]
    g = concatenate_rows(bounds + [limit for v in values for limit in v.inequalities])
    return jnp.where(problem.equality_on, problem.joined(h), 0), jnp.where(problem.inequality_on, g, -1)
