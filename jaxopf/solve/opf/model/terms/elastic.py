"""Ramps and storage whose limits give way at a penalty, with which `diagnose` finds those that must."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.ramp import Ramp
from jaxopf.solve.opf.model.terms.storage import Storage
from jaxopf.solve.opf.model.terms.term import Term, Variable


class ElasticRamp(Ramp):
    """A ramp that may be exceeded by `up_excess` or `down_excess`, at `penalty` $/h for each p.u."""

    penalty: ArrayLike = 0.0

    def variables(self, gen: Element) -> dict[str, Variable]:
        return super().variables(gen) | {"up_excess": Variable(0.0), "down_excess": Variable(0.0)}

    def cost(self, gen: Element) -> Array:
        return self.penalty * (gen.up_excess + gen.down_excess)

    def _link_received(self, gen: Element) -> Array:
        return super()._link_received(gen) - gen.up_excess + gen.down_excess


class ElasticStorage(Storage):
    """Storage that may end below its rule by `final_excess`, at `penalty` $ for each p.u. hour."""

    penalty: ArrayLike = 0.0

    def variables(self, bus: Element) -> dict[str, Variable]:
        variables = super().variables(bus)
        most = jnp.asarray(variables["stored"].lower) - self.minimum
        return variables | {"final_excess": Variable(0.0, most, used=bus.is_last)}

    def cost(self, bus: Element) -> Array:
        return self.penalty * bus.final_excess / bus.hours

    def _gain(self, bus: Element) -> Array:
        return super()._gain(bus) + bus.final_excess


def elastic(term: Term, penalty: float) -> Term:
    """Return the elastic form of a ramp or of storage, and any other term as it is."""
    kind = {Ramp: ElasticRamp, Storage: ElasticStorage}.get(type(term))
    return term if kind is None else kind(**vars(term), penalty=penalty)
