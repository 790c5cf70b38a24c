"""Terms that give an overloaded grid a solution: shedding load, and passing limits at a price."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.nn import relu
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.grid import Grid
from jaxopf.physics.models import Pair
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import EQUAL_LIMITS, BuiltIn, Limit, Term, Variable

_BOUNDS = {"vm": ("vmin", "vmax"), "pg": ("pmin", "pmax"), "qg": ("qmin", "qmax")}
EXCESSES = tuple(f"{limit}_excess" for limit in ("rate", "angle", *_BOUNDS))  # the variables of `SoftLimits`
# A soft `vmin` gives way only down to this many p.u. At zero the flows have no derivative by the angles, and
# a magnitude below zero means nothing.
_LEAST_VM = 0.1


class LoadShedding(BuiltIn):
    """Any part of a bus's load may go unserved. The bus keeps its power factor.

    Only a bus with `pd > 0` sheds, and one that no generator reaches sheds all. The Solution has `pd_shed`
    and `qd_shed`.

    Attributes:
        price: In $/MWh: one number, or one for each bus. An infinite price protects a bus.
    """

    on = "bus"
    price: ArrayLike

    def parts(self, grid: Grid) -> list[Term]:
        return [_Shedding("bus", *_where_finite(grid.base_mva * self.price))]


class SoftLimits(BuiltIn):
    """Limits may be passed, at a price for each unit beyond them. Those without a price stay hard.

    Each price is one number, or one for each element, and an infinite one keeps that limit hard. For each
    kind with a price, the Solution has an excess, such as `rate_excess`.

    Attributes:
        rate: In $/MVAh. A branch pays once, for its worse end, as in MATPOWER.
        vm: In $/h for each p.u. of voltage. `vmin` gives way only down to 0.1 p.u.
        pg, qg: In $/MWh and $/MVArh.
        angle: In $/h for each radian of angle difference.
    """

    rate: Limit = None
    vm: Limit = None
    pg: Limit = None
    qg: Limit = None
    angle: Limit = None

    def parts(self, grid: Grid) -> list[Term]:
        base = grid.base_mva
        kinds = [
            (_Excess, "branch", "rate", base),
            (_Excess, "branch", "angle", 1),
            (SoftBounds, "bus", "vm", 1),
            (SoftBounds, "gen", "pg", base),
            (SoftBounds, "gen", "qg", base),
        ]
        return [
            kind(on, *_where_finite(unit * price), name)
            for kind, on, name, unit in kinds
            if (price := getattr(self, name)) is not None
        ]


def can_vary(grid: Grid, terms: Sequence[Term], name: str) -> Bool[Array, "element"]:
    """Where "vm", "pg" or "qg" has room: between its limits, or beyond them at a price."""
    lower, upper = (getattr(grid, limit) for limit in _BOUNDS[name])
    free = jnp.asarray(upper - lower > EQUAL_LIMITS)
    for price in (getattr(term, name) for term in terms if isinstance(term, SoftLimits)):
        if price is not None and jnp.shape(price) in ((), free.shape):  # any other shape is refused later
            free |= ~jnp.isinf(price)
    return free


def _where_finite(price: ArrayLike) -> tuple[Array, Array]:
    allowed = ~jnp.isinf(price)
    return jnp.where(allowed, price, 0.0), allowed


class _Priced(BuiltIn):
    on: str  # type: ignore[misc]
    price: Float[Array, "element"]  # in $/h for each p.u.
    allowed: Bool[Array, "element"]


class _Shedding(_Priced):
    """The variable is the share that is shed, so that a tiny load is as well scaled as a large one."""

    def applies(self, bus: Element) -> Array:
        return self.allowed & (bus.pd > 0) & bus.setting.topology.bus_on

    def variables(self, bus: Element) -> dict[str, Variable]:
        return {"shed": Variable(jnp.where(bus.on, 0.0, 1.0), 1.0)}

    def injection(self, bus: Element) -> Pair:
        model = bus.given("model")
        p, q = model.extra_load(bus.vm) if hasattr(model, "extra_load") else (0, 0)
        return bus.shed * (bus.pd + p), bus.shed * (bus.qd + q) * bus.setting.reactive

    def cost(self, bus: Element) -> Array:
        return self.price * bus.shed * bus.pd

    def report(self, bus: Element, mu: Sequence[Array]) -> dict[str, Array]:
        return {"pd_shed": bus.shed * bus.pd, "qd_shed": bus.shed * bus.qd}


class _Excess(_Priced):
    """How far a limit is passed. The term that states the limit reads this variable."""

    limit: str

    @property
    def excess(self) -> str:
        return f"{self.limit}_excess"

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.excess: Variable(0.0, used=self.allowed)}

    def cost(self, element: Element) -> Array:
        return self.price * getattr(element, self.excess)

    def report(self, elements: Element, mu: Sequence[Array]) -> dict[str, Array]:
        return {self.excess: getattr(elements, self.excess)}


class SoftBounds(_Excess):
    """lower - excess <= variable <= upper + excess."""

    def _bounds(self, element: Element) -> list[Array]:
        return [getattr(element, name) for name in _BOUNDS[self.limit]]

    def applies(self, elements: Element) -> Array:
        lower, upper = self._bounds(elements)
        modelled = elements.setting.reactive or self.limit == "pg"
        return elements.on & modelled & (self.allowed | (upper - lower > EQUAL_LIMITS))

    def lifts(self, elements: Element) -> dict[str, Array]:
        return {self.limit: self.allowed}

    def limits(self, element: Element) -> list[Array]:
        (lower, upper), value = self._bounds(element), getattr(element, self.limit)
        excess = getattr(element, self.excess)
        floor = [jnp.minimum(lower, _LEAST_VM) - value] if self.limit == "vm" else []
        return [lower - value - excess, value - upper - excess, *floor]

    def report(self, elements: Element, mu: Sequence[Array]) -> dict[str, Array]:
        (lower, upper), value = self._bounds(elements), getattr(elements, self.limit)
        signed = jnp.where(self.applies(elements), relu(value - upper) - relu(lower - value), 0)
        return {self.excess: signed, f"mu_{self.limit}": mu[1] - sum(mu[::2])}
