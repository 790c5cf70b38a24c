"""How the state after a contingency is tied to the set-points of the base case.

Each set-point, a generator's `pg` or the `vm` of its bus, obeys

    |value - share * imbalance - base value| <= room + distance

A corrective dispatch gives `pg` the room of its redispatch. A preventive one has no room, and may give the
generators shares of their island's imbalance. If the user has priced the `distance`, it is a penalty like any
other. Otherwise it is zero in a secure dispatch, and shows how far an insecure one would have to move.
"""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Term, Variable


class Imbalance(Term):
    """The active power that the generators of a connected component take up between them, where `shared`."""

    on, _traits = "component", LIBRARY_TRAITS._replace(variable_role="shared")
    shared: Bool[Array, "component"]

    def variables(self, component: Element) -> dict[str, Variable]:
        return {"imbalance": Variable(used=self.shared)}


class Response(Term):
    """The relation at the top of this file, for the variable `name` of the generators `at`.

    Attributes:
        held: Where the relation applies. Elsewhere the variable is free of the base case.
        share: None if there is no imbalance to share.
        soft: Where the user has priced the distance.
        price: Of the distance, in $/h for each p.u.
    """

    on, _traits = "gen", LIBRARY_TRAITS._replace(own_variables=True, finite_limits=True, reports_mu=True)
    name: str
    held: Bool[Array, "gen"]
    room: ArrayLike
    share: Float[Array, "gen"] | None
    soft: ArrayLike
    price: ArrayLike

    def applies(self, gen: Element) -> Array:
        return self.held

    def _set_point(self, gen: Element) -> Array:
        return getattr(gen, self.name) - (0 if self.share is None else self.share * gen.imbalance)

    def gradient(self, mu: Sequence[Array]) -> Array:
        """Return d cost / d base value of the state after the contingency, from the term's multipliers."""
        raise NotImplementedError

    def distance(self, variables: Mapping[str, Array]) -> Array:
        """Return the distance of each set-point, from the term's variables."""
        raise NotImplementedError


class LinkedResponse(Response):
    """The base value is a variable of the first copy. The distance is zero unless `soft` or `elastic`."""

    elastic: ArrayLike

    def variables(self, gen: Element) -> dict[str, Variable]:
        distance = Variable(0.0, used=jnp.logical_or(self.soft, self.elastic))
        return {"change": Variable(-jnp.asarray(self.room), self.room), "above": distance, "below": distance}

    def cost(self, gen: Element) -> Array:
        return self.price * (gen.above + gen.below)

    def _link_received(self, gen: Element) -> Array:
        return self._set_point(gen) - gen.change - gen.above + gen.below

    def _link_passed(self, gen: Element) -> Array:
        return getattr(gen, self.name)

    def gradient(self, mu: Sequence[Array]) -> Array:
        return -mu[0]

    def distance(self, variables: Mapping[str, Array]) -> Array:
        return variables["above"] + variables["below"]


class FixedResponse(Response):
    """The base value is the given number `base`, so the state is an OPF of its own."""

    base: Float[Array, "gen"]

    def variables(self, gen: Element) -> dict[str, Variable]:
        return {"distance": Variable(0.0)}

    def cost(self, gen: Element) -> Array:
        return self.price * gen.distance

    def limits(self, gen: Element) -> list[Array]:
        change, most = self._set_point(gen) - self.base, self.room + gen.distance
        return [-change - most, change - most]

    def gradient(self, mu: Sequence[Array]) -> Array:
        return mu[0] - mu[1]

    def distance(self, variables: Mapping[str, Array]) -> Array:
        return variables["distance"]
