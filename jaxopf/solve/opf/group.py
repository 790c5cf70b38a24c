"""The terms on one set of elements, as one function from their variables to all that they state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxopf.solve.opf.indexing import Place, summed
from jaxopf.solve.opf.terms.elements import VIEWS, Element, Setting
from jaxopf.solve.opf.terms.term import BuiltIn, Term, Values
from jaxopf.sparse.lanes import lane_count, widen

# Added to what a caller's function reads. It changes only a variable that is fixed at zero, where x log x
# or a derivative of x ** 1.5 would be NaN or infinite and spoil the whole step.
_OFF_ZERO = 1e-20


@dataclass(frozen=True, eq=False)
class Static:
    """A record of host arrays that compares by content, so that equal ones compile once."""

    @cached_property
    def _content(self) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten([getattr(self, f.name) for f in fields(self)])
        return structure, *(leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Static) and self._content == other._content)


class Statement(NamedTuple):
    """What a term says of its elements. Each part is a list, which is empty if it says nothing of that."""

    cost: list[Array]
    injection: list[Array]
    equations: list[Array]
    summand: list[Array]
    limits: list[Array]


def listed(term: Term, values: Values | None) -> list[Array]:
    """What one of a term's methods returned, as a list."""
    if not isinstance(term, BuiltIn) and isinstance(values, Array | np.ndarray) and values.ndim:
        values = list(jnp.ravel(values))
    return [jnp.asarray(value, float) for value in jax.tree.leaves(values)]


def state(term: Term, element: Element) -> Statement:
    """Call each of the term's methods."""
    return Statement._make(listed(term, getattr(term, method)(element)) for method in Statement._fields)


class Slots(NamedTuple):
    """Where a term's rows are: its `limits` among the inequalities, its `equations` among the balances.

    `source` is its position among the terms that the caller gave, or None.
    """

    source: int | None
    limits: tuple[range, ...]
    equations: tuple[range, ...]


@dataclass(frozen=True, eq=False)
class Wiring(Static):
    """How a group is joined to the problem's vectors.

    Attributes:
        inputs: The variables that its terms read, in the order of `names`.
        balances: The injections' balances if there are any, then each term's equations and total.
        priced: Whether a term has a cost.
    """

    setting: Setting
    kind: str
    size: int
    names: tuple[str, ...]
    inputs: tuple[Place, ...]
    balances: tuple[Place, ...]
    slots: tuple[Slots, ...]
    priced: bool

    @cached_property
    def limits(self) -> tuple[Place, ...]:
        """The rows of each limit."""
        return tuple(Place(np.arange(rows.start, rows.stop)) for slots in self.slots for rows in slots.limits)


class Member(NamedTuple):
    """A term with a row for each element, and the weight of its cost. A built-in term needs no mask."""

    term: Term
    weight: Float[Array, "*lane"] | None
    applies: Bool[Array, "element *lane"] | None


class Outputs(NamedTuple):
    """A group's weighted cost, if it has one, and its rows for `Wiring.balances` and `Wiring.limits`."""

    cost: list[Array]
    balances: list[Array]
    limits: list[Array]


class Factors(NamedTuple):
    """What multiplies each of a group's inputs, balances and limits in a scaled problem, or None."""

    inputs: list[Array | None]
    balances: list[Array | None]
    limits: list[Array | None]


def _scaled(values: Sequence[Array], factors: Sequence[Array | None]) -> list[Array]:
    return [
        value if factor is None else value * factor for value, factor in zip(values, factors, strict=True)
    ]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Terms on the same elements, with the rows of the grid that they read. It serves lanes too."""

    wiring: Wiring = field(metadata={"static": True})
    members: tuple[Member, ...]
    data: dict[str, PyTree]
    factors: Factors | None = None

    def read(self, x: Array) -> list[Array]:
        """The group's inputs from a vector of all variables."""
        return [place.read(x) for place in self.wiring.inputs]

    def view(self, inputs: Sequence[Array], data: dict[str, PyTree] | None = None) -> Element:
        """The elements at these inputs."""
        variables = dict(zip(self.wiring.names, inputs, strict=True))
        return VIEWS[self.wiring.kind](self.wiring.setting, variables, self.data if data is None else data)

    def statements(self, inputs: Sequence[Array]) -> list[Statement]:
        """What each term says at these inputs."""
        elements = self.view(inputs)
        return [
            state(term, elements) if applies is None else self._by_element(term, applies, inputs)
            for term, _, applies in self.members
        ]

    def outputs(self, *inputs: Array) -> Outputs:
        """The same, merged and scaled. A balance is outflow, so an injection enters it with a minus sign."""
        said = self.statements(_scaled(inputs, self.factors.inputs) if self.factors else inputs)
        weights = (member.weight for member in self.members)
        costs = [
            one.cost[0] * weight for one, weight in zip(said, weights, strict=True) if weight is not None
        ]
        injections = zip(*(one.injection for one in said if one.injection), strict=True)
        out = Outputs(
            [summed(costs)] if costs else [],
            [-summed(parts) for parts in injections]
            + [a for one in said for a in one.equations + one.summand],
            [limit for one in said for limit in one.limits],
        )
        if self.factors:
            out = Outputs(out.cost, *map(_scaled, out[1:], self.factors[1:]))
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((out, inputs))))
        return jax.tree.map(lambda array: jnp.broadcast_to(array, shape), out)

    def one_element(self, term: Term, applies: Array, inputs: Sequence[Array], data: PyTree) -> Statement:
        """A term's statement, and zeros where it does not apply, even if it or a slope is NaN there."""

        def shielded(value: Array) -> Array:
            return jnp.where(applies, value, lax.stop_gradient(value))

        term, inputs, data = jax.tree.map(shielded, (term, inputs, data))
        return jax.tree.map(lambda value: jnp.where(applies, value, 0), state(term, self.view(inputs, data)))

    def _by_element(self, term: Term, applies: Array, inputs: Sequence[Array]) -> Statement:
        args, mapped = (term, applies, [x + _OFF_ZERO for x in inputs], self.data), jax.vmap(self.one_element)
        if applies.ndim == 1:
            return mapped(*args)
        return jax.vmap(mapped, in_axes=-1, out_axes=-1)(*widen(args, lane_count(args)))
