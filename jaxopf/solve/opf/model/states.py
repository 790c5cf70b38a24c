"""The states of a secure OPF: the base case, and the grid after each contingency. Each has its `Inputs`.

A state is solved in one of two ways. In `JointStates` it is a copy that is linked to the base case's. Alone,
it responds to set-points that are given, which is how a dispatch is checked against a contingency.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxopf.batching.rows import segment_sum
from jaxopf.grid import Grid
from jaxopf.physics.energized import energized
from jaxopf.solution import Solution
from jaxopf.solve.opf.model.formulation import COPY_AXIS, Formulation, Inputs, Weights
from jaxopf.solve.opf.model.held import held_preventively, in_both
from jaxopf.solve.opf.model.objectives import cost_scale
from jaxopf.solve.opf.model.terms.response import FixedResponse, Imbalance, LinkedResponse, Response
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftConstraint
from jaxopf.solve.opf.model.terms.term import Term

# The price of a state's distance from the base case, in typical marginal costs. Alone, any price gives the
# right verdict, and a low one takes fewer iterations. Jointly it must exceed what security is worth.
_PRICE_ALONE, _PRICE_JOINTLY = 10.0, 1e4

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """What all states share. The solution can be differentiated with respect to any array in here.

    Attributes:
        preventive: Whether the states have no `redispatch`.
        grid: The base case.
        terms, after: The terms of every state, and the soft constraints that hold only after a contingency.
        participation: The generators' weights in taking up an imbalance, or None to leave it to the slack.
        redispatch_price: In $/MWh, for a move beyond what is allowed. An infinite one forbids that.
    """

    formulation: Formulation = field(metadata={"static": True})
    preventive: bool = field(metadata={"static": True})
    grid: Grid
    terms: tuple[Term, ...]
    after: tuple[Term, ...]
    participation: Float[Array, "gen"] | None
    redispatch_price: Float[Array, "gen"]

    @property
    def linked(self) -> dict[str, np.ndarray]:
        """The kinds of set-point, with their generators' rows. A bus's voltage is its first generator's."""
        rows = {"pg": np.arange(self.grid.n_gen)}
        if self.preventive and self.formulation.reactive:
            rows["vm"] = np.sort(np.unique(self.grid.topology.gen_bus, return_index=True)[1])
        return rows

    def of_set_points(self, name: str, values: Array) -> Array:
        """Return those rows of an array of the variable `name` that belong to set-points."""
        return values[self.grid.topology.gen_bus[self.linked[name]]] if name == "vm" else values

    def set_points(self, point: Solution | Grid) -> SetPoints:
        """Return the values of each kind of set-point at an operating point."""
        return [self.of_set_points(name, getattr(point, name)) for name in self.linked]

    def inputs_alone(self, state: State, base: SetPoints) -> Inputs:
        """Return the OPF of a state that responds to these set-points of the base case."""
        return self._inputs(state, [partial(FixedResponse, base=values) for values in base], _PRICE_ALONE)

    def inputs_jointly(self, state: State, elastic: ArrayLike) -> Inputs:
        """Return the OPF of a state whose copy is linked to the base case's."""
        kinds = [partial(LinkedResponse, elastic=elastic) for _ in self.linked]
        return self._inputs(state, kinds, _PRICE_JOINTLY)

    def _inputs(self, state: State, kinds: Sequence[Callable[..., Response]], price: float) -> Inputs:
        """Return the OPF of a state. Its terms are the user's, and then its ties to the base case."""
        # An infinite price makes a soft constraint hard.
        after = jax.tree.map(lambda price: jnp.where(state.is_contingency, price, jnp.inf), self.after)
        given, scale = (*self.terms, *after), cost_scale(self.grid)
        grid = _without_lost_injections(self.grid.replace(**state.arrays), given, state.is_contingency)
        # Where a state's cost does not count, its penalties still do, or its limits would mean nothing.
        of_penalties = jnp.where(state.weight > 0, state.weight, 1.0)
        ties = self._ties(state, grid, kinds, price * scale, of_penalties)
        weights = [of_penalties if isinstance(term, SoftConstraint) else state.weight for term in given]
        weights += [jnp.ones(())] * len(ties)
        return Inputs(grid, terms=(*given, *ties), weights=Weights(scale, state.weight, tuple(weights)))

    def _ties(
        self,
        state: State,
        grid: Grid,
        kinds: Sequence[Callable[..., Response]],
        price: Array,
        of_penalties: Array,
    ) -> list[Term]:
        """Return a Response for each kind of set-point, and the Imbalance if generators share one."""
        active, soft, voltages, share = state.is_contingency, ~jnp.isinf(self.redispatch_price), None, None
        if state.redispatch is None:
            (held, voltages, share), room = held_preventively(self.grid, grid, self.participation), 0.0
        else:
            held = in_both(self.grid, grid) & ~jnp.isinf(state.redispatch)
            room = jnp.where(held, state.redispatch, 0)  # type: ignore[assignment]
        penalty = of_penalties * grid.base_mva * jnp.where(soft, self.redispatch_price, 0)
        ties: list[Term] = [kinds[0]("pg", active & held, room, share, soft, jnp.where(soft, penalty, price))]
        if (at := self.linked.get("vm")) is not None and voltages is not None:
            ties.append(kinds[1]("vm", active & voltages[at], 0.0, None, False, price, at=at))
        if share is not None:
            component = grid.topology.island
            shared = segment_sum(share, component[grid.topology.gen_bus], component.max() + 1) > 0
            ties.append(Imbalance(active & shared))
        return ties


def _without_lost_injections(grid: Grid, terms: tuple[Term, ...], is_contingency: Array) -> Grid:
    """Return the grid without the negative or purely reactive loads that a contingency cuts off.

    LoadShedding has no price for those, so they would make the contingency unsurvivable at any price.
    """
    for term in (term for term in terms if isinstance(term, LoadShedding)):
        if jnp.shape(term.price) in ((), grid.pd.shape):  # any other shape is refused later
            lost = is_contingency & ~energized(grid).bus & (grid.pd <= 0) & ~jnp.isinf(term.price)
            grid = grid.replace(pd=jnp.where(lost, 0, grid.pd), qd=jnp.where(lost, 0, grid.qd))
    return grid


class JointStates(NamedTuple):
    """The base case, which is the first of the `states`, and contingencies as one problem.

    If they are `elastic`, a contingency may be at a distance from the base case, at a high price.
    """

    study: Study
    states: State
    elastic: Bool[Array | np.bool_, ""]

    def map(self, function: Callable[..., PyTree], *by_state: PyTree, out_axes: PyTree = 0) -> PyTree:
        """Map `function(inputs, *rows)` over the states. What they all share is computed once."""

        def of_state(state: State, *rows: PyTree) -> PyTree:
            return function(self.study.inputs_jointly(state, self.elastic), *rows)

        return jax.vmap(of_state, out_axes=out_axes, axis_name=COPY_AXIS)(self.states, *by_state)
