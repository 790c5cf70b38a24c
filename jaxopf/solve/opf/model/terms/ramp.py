"""`Ramp`: how fast a generator's output may change from one period to the next."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxopf.errors import InputError
from jaxopf.solve.opf.model.terms.checks import require_numbers, require_within
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Limit, Reported, Term, Variable


class Ramp(Term):
    """-down * hours[t] <= pg[t] - pg[t - 1] <= up * hours[t], for the generators `at`, or for all.

    A generator is free of it where it is out of service in either period, since a trip is no ramp.

    Its result has the variable `change`, which is pg[t] - pg[t - 1] where the limit applies. Its `price` is
    what one more MW of change in that period would save, in $/MW: positive going up, and negative going down.

    Attributes:
        limit: In p.u. an hour, both ways. An infinite limit is none.
        up, down: The limit one way, in place of `limit`.
        initial: The output before the first period, in p.u. Without it, the first period is free.
    """

    on, _traits = "gen", LIBRARY_TRAITS._replace(own_variables=True)
    limit: Limit = None
    _: KW_ONLY
    up: Limit = None
    down: Limit = None
    initial: Limit = None

    def _check_parameters(self) -> None:
        if self.limit is None and self.up is None and self.down is None:
            raise InputError("give it a `limit`, or `up` or `down`, in p.u. an hour.")
        require_numbers(self, positive=False)
        require_within(self, ("limit", "up", "down"), lambda value: value >= 0, "at least zero")
        require_within(self, ("initial",), lambda value: abs(value) < jnp.inf, "finite")

    def _rates(self) -> list[ArrayLike]:
        """Return the limits down and up."""
        both = jnp.inf if self.limit is None else self.limit
        return [both if rate is None else rate for rate in (self.down, self.up)]

    def applies(self, gen: Element) -> Array:
        down, up = self._rates()
        has_before = ~gen.is_first | (self.initial is not None)
        return gen.on & gen.previous.on & has_before & ~(jnp.isinf(down) & jnp.isinf(up))

    def variables(self, gen: Element) -> dict[str, Variable]:
        # An infinite rate stays out of the product, where it would make the derivative by `hours` NaN.
        down, up = (
            jnp.where(jnp.isinf(rate), jnp.inf, jnp.where(jnp.isinf(rate), 0, rate) * gen.hours)
            for rate in self._rates()
        )
        return {"change": Variable(-down, up)}

    def _link_received(self, gen: Element) -> Array:
        return gen.pg - gen.change - (0 if self.initial is None else gen.is_first * self.initial)

    def _link_passed(self, gen: Element) -> Array:
        return gen.pg

    def _link_report(self, gen: Element, multiplier: Array) -> Reported:
        return Reported({}, multiplier * gen.hours / gen.base_mva)
