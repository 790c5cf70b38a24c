"""The states of a secure OPF, which are the base case and the grid after each contingency, and their `Inputs`.

A state is solved in one of two ways. In `JointStates` it is a copy that is linked to the base case's. Alone,
it responds to set-points that are given, which is how a dispatch is checked against a contingency.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Grid
from jaxopf.physics.energized import dc_ends, energized, supply
from jaxopf.solution import SOFT_LIMITS, Solution
from jaxopf.solve.opf.model.formulation import COPY_AXIS, Formulation, Inputs, Weights
from jaxopf.solve.opf.model.objectives import cost_scale
from jaxopf.solve.opf.model.terms.response import FixedResponse, Imbalance, LinkedResponse, Response
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftConstraint
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.solve.power_flow.bus_types import BusTypes, Rules, assign_bus_types

# The price of a state's distance from the base case, in typical marginal costs. Alone, any price gives the
# right verdict, and a low one takes fewer iterations. Jointly it must exceed what security is worth.
_PRICE_ALONE, _PRICE_JOINTLY = 10.0, 1e4
# A contingency binds if it would save more than this many typical marginal costs by a move of the base case.
# The multipliers of one that does not bind end about a hundred times below this.
_BINDING = 1e-4
_BEYOND = 1e-6  # p.u. A soft limit that is exceeded by more than this is paid for.


SetPoints = list[Array]  # the values of each kind of set-point in `Study.linked`


class State(NamedTuple):
    """What is particular to one state. A batch has the state as the first axis of each array.

    Attributes:
        arrays: Those of the grid's arrays that differ between states.
        is_contingency: False for the base case, and for a copy of it that only fills a lane.
        weight: What its cost is multiplied by in the objective.
        redispatch: How far each generator may move, or None in a preventive dispatch.
    """

    arrays: dict[str, Array]
    is_contingency: Bool[Array, ""]
    weight: Float[Array, ""]
    redispatch: Float[Array, "gen"] | None


class Answer(NamedTuple):
    """The result of one state.

    Attributes:
        objective: What it adds to the objective, in $/h.
        gradient: The derivative of that by the base case's set-points, in the order of `Study.set_points`.
        binds: Whether the gradient is not zero.
        distance: How far the base case's set-points are from any that it could respond to, summed, in p.u.
    """

    solution: Solution
    objective: Float[Array, ""]
    gradient: Float[Array, "set_point"]
    binds: Bool[Array, ""]
    distance: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """What all states share. The solution can be differentiated with respect to any array in here.

    Attributes:
        grid: The base case.
        terms, after: The terms of every state, and the soft constraints that hold only after a contingency.
        participation: The generators' weights in taking up an imbalance, or None to leave it to the slack.
        linked: The names of the set-points, each with the rows of the generators that have one.
    """

    formulation: Formulation = field(metadata={"static": True})
    linked: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})
    grid: Grid
    terms: tuple[Term, ...]
    after: tuple[Term, ...]
    participation: Float[Array, "gen"] | None

    def set_points(self, base: Solution | Grid) -> SetPoints:
        """Return the values of each kind of set-point at an operating point."""
        return [self._at_gens(name, getattr(base, name))[np.array(at)] for name, at in self.linked]

    def _at_gens(self, name: str, values: Array) -> Array:
        """Return an array that has the rows of the variable `name`, with a row for each generator."""
        return take(values, self.grid.topology.gen_bus) if name == "vm" else jnp.asarray(values)

    def inputs_alone(self, state: State, base: SetPoints) -> Inputs:
        """Return the OPF of a state that responds to these set-points of the base case."""
        kinds = [partial(FixedResponse, base=values) for values in base]
        return self._inputs(state, kinds, _PRICE_ALONE)

    def inputs_jointly(self, state: State, elastic: ArrayLike) -> Inputs:
        """Return the OPF of a state whose copy is linked to the base case's."""
        return self._inputs(
            state, [partial(LinkedResponse, elastic=elastic)] * len(self.linked), _PRICE_JOINTLY
        )

    def _inputs(self, state: State, kinds: list[partial[Response]], price: float) -> Inputs:
        grid, scale = self.grid.replace(**state.arrays), cost_scale(self.grid)
        # An infinite price makes a soft constraint hard.
        after = jax.tree.map(lambda price: jnp.where(state.is_contingency, price, jnp.inf), self.after)
        grid = _without_lost_injections(grid, (*self.terms, *after), state.is_contingency)
        held, share = self._what_is_held(state, grid)
        room = {
            "pg": 0.0 if state.redispatch is None else jnp.where(held["pg"], state.redispatch, 0),
            "vm": 0.0,
        }
        own: list[Term] = []
        for kind, (name, at) in zip(kinds, self.linked, strict=True):
            by_gen = held[name] & state.is_contingency, room[name], share if name == "pg" else None
            rows = jax.tree.map(lambda a, at=at: jnp.broadcast_to(a, grid.n_gen)[np.array(at)], by_gen)
            own.append(kind(name, *rows, price * scale, at=at))
        if share is not None:
            component = grid.topology.island
            shared = segment_sum(share, component[grid.topology.gen_bus], component.max() + 1) > 0
            own.append(Imbalance(shared & state.is_contingency))
        # Where a state's cost does not count, its penalties still do, or its limits would mean nothing.
        of_penalties = jnp.where(state.is_contingency & (state.weight > 0), state.weight, 1.0)
        given = (*self.terms, *after)
        weights = [of_penalties if isinstance(term, SoftConstraint) else state.weight for term in given]
        return Inputs(
            grid, terms=(*given, *own), weights=Weights(scale, state.weight, (*weights, *[1.0] * len(own)))
        )

    def _what_is_held(self, state: State, grid: Grid) -> tuple[dict[str, Array], Array | None]:
        """Return which generators' `pg` and `vm` are tied to the base case, and their shares of an imbalance."""
        topology, grids = grid.topology, lax.stop_gradient((self.grid, grid))
        # The power that a DC line delivers follows from the power that it takes in.
        on = energized(grids[0]).gen & energized(grids[1]).gen
        held = on & ~np.isin(np.arange(grid.n_gen), topology.dc_to_gen)
        if state.redispatch is not None:
            return {"pg": held & ~jnp.isinf(state.redispatch)}, None
        # The slacks and the regulated buses are those of `power_flow_at`.
        before, after = (assign_bus_types(one, supply(one), Rules(as_in_opf=True)) for one in grids)
        slack, share = after.slack, None
        if self.participation is not None:
            share, relieved = _shares(grid, after, jnp.where(on & ~dc_ends(topology), self.participation, 0))
            slack &= ~relieved
        regulated = take(before.regulated & after.regulated, topology.gen_bus)
        return {"pg": held & ~slack & ~take(slack, topology.dc_partner), "vm": regulated}, share

    def answer(self, inputs: Inputs, solution: Solution) -> Answer:
        """Return the result of a state, from the Solution of its `inputs`."""
        assert inputs.weights and solution.terms and solution.cost is not None
        count, (scale, weight, term_weights) = len(self.terms) + len(self.after), inputs.weights
        costs, gradients, distance = [result.cost for result in solution.terms[:count]], [], jnp.zeros(())
        for term, result in zip(inputs.terms[count:], solution.terms[count:], strict=True):
            if isinstance(term, Response):
                gradients.append(
                    term.gradient(result.mu) - self._repeated_limits(term, inputs.grid, solution)
                )
                distance += result.cost / term.price
        gradient = lax.stop_gradient(jnp.concatenate(gradients))
        return Answer(
            solution.replace(terms=solution.terms[:count] or None, terms_cost=sum(costs) if count else None),
            weight * solution.cost + sum(w * cost for w, cost in zip(term_weights, costs, strict=False)),
            gradient,
            jnp.abs(gradient).max() > _BINDING * scale,
            distance,
        )

    def _repeated_limits(self, term: Response, grid: Grid, solution: Solution) -> Array:
        """Return the multipliers of a state's limits that only repeat those of the base case.

        A set-point that cannot move is at its limit in every state if it is in the base case. The solver
        splits the multiplier among them all, but that does not make their contingencies bind.
        """
        name, (lower, upper) = term.name, SOFT_LIMITS[term.name]
        mu, excess = getattr(solution, f"mu_{name}"), getattr(solution, f"{name}_excess")
        low, high = (getattr(grid, limit) - getattr(self.grid, limit) for limit in (str(lower), upper))
        repeats = ~jnp.where(mu > 0, high < 0, low > 0) & (excess is None or jnp.abs(excess) < _BEYOND)
        fixed = term.held & (term.room == 0) & (term.share is None or term.share == 0)
        return jnp.where(fixed, self._at_gens(name, mu * repeats)[np.array(term.at)], 0)


def _without_lost_injections(grid: Grid, terms: tuple[Term, ...], is_contingency: Array) -> Grid:
    """Return the grid without the negative or purely reactive loads that a contingency cuts off.

    LoadShedding has no price for those, so they would make the contingency unsurvivable at any price.
    """
    for term in (term for term in terms if isinstance(term, LoadShedding)):
        if jnp.shape(term.price) in ((), grid.pd.shape):  # any other shape is refused later
            lost = is_contingency & ~energized(grid).bus & (grid.pd <= 0) & ~jnp.isinf(term.price)
            grid = grid.replace(pd=jnp.where(lost, 0, grid.pd), qd=jnp.where(lost, 0, grid.qd))
    return grid


def _shares(grid: Grid, types: BusTypes, participation: Array) -> tuple[Array, Array]:
    """Return each generator's share of an imbalance, and the slacks that this relieves of it.

    A connected component has one imbalance. If a contingency splits it, only the island with the most
    participation shares, and the others leave theirs to their slacks.
    """
    topology = grid.topology
    island, component = take(types.island, topology.gen_bus), topology.island[topology.gen_bus]

    def largest_in_component(values: Array) -> Array:
        return take(jax.ops.segment_max(values, component, topology.island.max() + 1), component)

    total = jnp.where(types.live, take(segment_sum(participation, island, grid.n_bus), island), 0)
    leads = (total > 0) & (total == largest_in_component(lax.stop_gradient(total)))
    shares = leads & (island == largest_in_component(jnp.where(leads, island, -1)))
    # An island is named by its first reference bus. Any other keeps its fixed angle, and so its slack.
    return jnp.where(shares, participation / jnp.where(shares, total, 1), 0), shares & (
        topology.gen_bus == island
    )


class JointStates(NamedTuple):
    """The base case, which is the first of the `states`, and contingencies as one problem.

    If they are `elastic`, a contingency may be at a distance from the base case, at a high price.
    """

    study: Study
    states: State
    elastic: Bool[Array, ""]

    def map(self, function: Callable[..., PyTree], *by_state: PyTree, out_axes: PyTree = 0) -> PyTree:
        """Map `function(inputs, *rows)` over the states. What they all share is computed once."""

        def of_state(state: State, *rows: PyTree) -> PyTree:
            return function(self.study.inputs_jointly(state, self.elastic), *rows)

        return jax.vmap(of_state, out_axes=out_axes, axis_name=COPY_AXIS)(self.states, *by_state)
