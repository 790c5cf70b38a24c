"""`TermGroup`: all the terms on one set of elements, as one elementwise function.

Terms are grouped so that what they share is computed and differentiated once. For example, the flow into a
branch end appears both in the power balance and in the thermal limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxopf.batching.lanes import broadcast_lanes, lane_count
from jaxopf.solve.opf.model.terms.elements import Element, Setting, make_element
from jaxopf.solve.opf.model.terms.term import Term, Values
from jaxopf.solve.opf.nlp.index_maps import HashedByContent, IndexMap, sum_arrays

# This is added to each variable that a user's function reads. It changes only a variable that is exactly
# zero, where x log x, or the second derivative of x ** 1.5, is not finite and would spoil the whole Newton
# step.
_OFFSET_FROM_ZERO = 1e-20


class TermValues(NamedTuple):
    """What the methods of these names return for one term. Each is a list, which may be empty."""

    cost: list[Array]
    injection: list[Array]
    equations: list[Array]
    summand: list[Array]
    limits: list[Array]
    received: list[Array]
    passed: list[Array]


# The method of a term behind each field of TermValues. Those of links are not public.
METHODS = *TermValues._fields[:-2], "_link_received", "_link_passed"


def as_list(term: Term, values: Values | None) -> list[Array]:
    """Return the result of one of a term's methods as a list with an entry for each cost or constraint."""
    # A method that sees one element returns a vector to state several constraints.
    if not term._traits.vectorized and isinstance(values, Array | np.ndarray) and values.ndim:
        values = list(jnp.ravel(values))
    return [jnp.asarray(value, float) for value in jax.tree.leaves(values)]


def evaluate_term(term: Term, element: Element) -> TermValues:
    """Call each of the term's methods on the element."""
    return TermValues._make(as_list(term, getattr(term, method)(element)) for method in METHODS)


class TermRows(NamedTuple):
    """The rows of the nonlinear program that belong to one term.

    Attributes:
        user_index: The term's position in the user's `terms=`, or None.
        limits: For each value that its `limits` returns, a range of inequalities, with a row for each
            element.
        equations: The same for its `equations`, among the equalities.
        received: The same for the links that it receives.
    """

    user_index: int | None
    limits: tuple[range, ...]
    equations: tuple[range, ...]
    received: tuple[range, ...]


@dataclass(frozen=True, eq=False)
class GroupIndex(HashedByContent):
    """The static part of a group: where its inputs and outputs are in the vectors of the nonlinear program.

    Attributes:
        kind, size: The kind of its elements, and their number.
        scope: That of its `ElementSet`.
        names, inputs: The variables that its terms read, and where each is in x.
        equalities: The rows that its outputs add to: the active and reactive balances of its buses if it
            injects power, and then each term's equations, totals and links.
        term_rows: The rows of each term.
        has_cost: Whether any of its terms has a cost.
    """

    setting: Setting
    kind: str
    size: int
    scope: str
    names: tuple[str, ...]
    inputs: tuple[IndexMap, ...]
    equalities: tuple[IndexMap, ...]
    term_rows: tuple[TermRows, ...]
    has_cost: bool

    @cached_property
    def inequalities(self) -> tuple[IndexMap, ...]:
        """The rows of each of its terms' limits."""
        return tuple(IndexMap(np.arange(r.start, r.stop)) for rows in self.term_rows for r in rows.limits)


class GroupTerm(NamedTuple):
    """A term in a group, with a row of each parameter for each element.

    Attributes:
        weight: What its cost is multiplied by, or None if it has no cost.
        applies: The elements at which it counts, or None for a vectorized term, which masks its own values.
    """

    term: Term
    weight: Float[Array, "*lane"] | None
    applies: Bool[Array, "element *lane"] | None


class GroupValues(NamedTuple):
    """A group's outputs: its weighted cost if it has one, and an array for each map of its `GroupIndex`."""

    cost: list[Array]
    equalities: list[Array]
    inequalities: list[Array]


class ScaleFactors(NamedTuple):
    """What each input and output of a group is multiplied by in a scaled problem. None stands for 1."""

    inputs: list[Array | None]
    equalities: list[Array | None]
    inequalities: list[Array | None]


def _scaled(values: Sequence[Array], factors: Sequence[Array | None]) -> list[Array]:
    return [a if factor is None else a * factor for a, factor in zip(values, factors, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TermGroup:
    """The terms on one set of elements. Its arrays may have a lane axis.

    Attributes:
        data: The elements' rows of those arrays of the grid that the terms read.
        factors: Its scaling, if it has any: see `scaling.py`.
    """

    index: GroupIndex = field(metadata={"static": True})
    terms: tuple[GroupTerm, ...]
    data: dict[str, PyTree]
    factors: ScaleFactors | None = None

    def read(self, x: Array) -> list[Array]:
        """Gather the group's inputs from the vector of all variables."""
        return [index_map.read(x) for index_map in self.index.inputs]

    def view(self, inputs: Sequence[Array], data: dict[str, PyTree] | None = None) -> Element:
        """Return the `Element` that the terms see at these inputs. `data` replaces the group's own."""
        variables = dict(zip(self.index.names, inputs, strict=True))
        return make_element(
            self.index.kind, self.index.setting, variables, self.data if data is None else data
        )

    def term_values(self, inputs: Sequence[Array]) -> list[TermValues]:
        """Evaluate each term for all elements, without weights or scaling."""
        elements = self.view(inputs)
        return [
            evaluate_term(term, elements)
            if applies is None
            else self._map_over_elements(term, applies, inputs)
            for term, _, applies in self.terms
        ]

    def evaluate(self, *inputs: Array) -> GroupValues:
        """Return the group's weighted cost and scaled constraints, each with a row for each element.

        The terms' costs are summed, and so are their injections. A bus's balance is the power that leaves it,
        so an injection enters with a minus sign.
        """
        values = self.term_values(_scaled(inputs, self.factors.inputs) if self.factors else inputs)
        weights = (member.weight for member in self.terms)
        costs = [v.cost[0] * weight for v, weight in zip(values, weights, strict=True) if weight is not None]
        injections = zip(*(v.injection for v in values if v.injection), strict=True)
        out = GroupValues(
            [sum_arrays(costs)] if costs else [],
            [-sum_arrays(parts) for parts in injections]
            + [a for v in values for a in v.equations + v.summand + v.received + v.passed],
            [limit for v in values for limit in v.limits],
        )
        if self.factors:
            out = GroupValues(out.cost, *map(_scaled, out[1:], self.factors[1:]))
        shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves((out, inputs))))
        return jax.tree.map(lambda array: jnp.broadcast_to(array, shape), out)

    def evaluate_element(
        self, term: Term, applies: Array, inputs: Sequence[Array], data: PyTree
    ) -> TermValues:
        """Evaluate a term for one element. If it does not apply there, its values and derivatives are zero.

        That holds even if the term is NaN there. Masking the results alone would still let NaN into
        gradients, so the gradient is stopped at the inputs too.
        """

        def stop_unless_applies(value: Array) -> Array:
            return jnp.where(applies, value, lax.stop_gradient(value))

        term, inputs, data = jax.tree.map(stop_unless_applies, (term, inputs, data))
        values = evaluate_term(term, self.view(inputs, data))
        return jax.tree.map(lambda value: jnp.where(applies, value, 0), values)

    def _map_over_elements(self, term: Term, applies: Array, inputs: Sequence[Array]) -> TermValues:
        """Evaluate a term that is not vectorized, by mapping it over the elements and any lanes."""
        args = term, applies, [x + _OFFSET_FROM_ZERO for x in inputs], self.data
        mapped = jax.vmap(self.evaluate_element)
        if applies.ndim == 1:
            return mapped(*args)
        return jax.vmap(mapped, in_axes=-1, out_axes=-1)(*broadcast_lanes(args, lane_count(args)))
