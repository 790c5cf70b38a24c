"""Soft constraints, which give an overloaded grid a solution: load shedding, and limits with a penalty.

Each adds a variable for the violation, with a linear cost. That is an exact penalty: the variable stays at
zero as long as its price is above the multiplier that the hard constraint would have.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.nn import relu
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.models import Pair
from jaxopf.solve.opf.model.terms.checks import require_numbers
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.network import AngleLimit, Demand, ThermalLimit
from jaxopf.solve.opf.model.terms.term import EQUAL_LIMITS, LIBRARY_TRAITS, Limit, Term, Variable

_BOUNDS = {"vm": ("vmin", "vmax"), "pg": ("pmin", "pmax"), "qg": ("qmin", "qmax")}
_BRANCH_LIMITS = {"rate": ThermalLimit, "angle": AngleLimit}
# A soft `vmin` can be violated only down to this many p.u. At zero the flows have no derivative with respect
# to the angles, and a negative magnitude means nothing.
LOWEST_VM = 0.1


class SoftConstraint(Term):
    """A term that only enlarges the feasible set. All its parameters are prices."""

    _traits = LIBRARY_TRAITS

    def _check_parameters(self) -> None:
        if self.at is not None or all(price is None for price in vars(self).values()):
            raise InputError("give it a price and no `at`. An infinite price leaves an element out.")
        require_numbers(self, positive=True)


class LoadShedding(SoftConstraint):
    """Any part of a bus's load may go unserved, at a price. The load keeps its power factor.

    Only a bus with `pd > 0` sheds load, and a bus that no generator reaches sheds all of it. The Solution
    gains `pd_shed` and `qd_shed`.

    Attributes:
        price: In $/MWh: one number, or one for each bus. A bus with an infinite price sheds nothing.
    """

    on = "bus"
    price: ArrayLike

    def parts(self, grid: Grid) -> list[Term]:
        return [_ShedLoad("bus", *_finite_prices(grid.base_mva * self.price))]


class SoftLimits(SoftConstraint):
    """Limits may be exceeded, at a price for each unit of excess. A kind of limit without a price stays hard.

    Each price is one number, or one for each element, and an infinite price keeps that element's limit hard.
    For each kind with a price, the Solution gains the excess, such as `rate_excess`.

    Attributes:
        rate: In $/MVAh. A branch pays once, for its more overloaded end, as in MATPOWER.
        vm: In $/h for each p.u. of voltage. A magnitude can fall below `vmin`, but not below 0.1 p.u.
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
        kinds = [  # the part's class, its elements, the limit, and what converts the price to per unit
            (_Excess, "branch", "rate", base),
            (_Excess, "branch", "angle", 1),
            (_SoftBounds, "bus", "vm", 1),
            (_SoftBounds, "gen", "pg", base),
            (_SoftBounds, "gen", "qg", base),
        ]
        return [
            kind(on, *_finite_prices(unit * price), name)
            for kind, on, name, unit in kinds
            if (price := getattr(self, name)) is not None
        ]


def can_vary(grid: Grid, terms: Sequence[Term], name: str) -> Bool[Array, "element"]:
    """Return where the variable "vm", "pg" or "qg" can move: its limits differ, or `terms` soften them."""
    lower, upper = (getattr(grid, limit) for limit in _BOUNDS[name])
    free = jnp.asarray(upper - lower > EQUAL_LIMITS)
    for price in (getattr(term, name) for term in terms if isinstance(term, SoftLimits)):
        if price is not None and jnp.shape(price) in ((), free.shape):  # any other shape is refused later
            free |= ~jnp.isinf(price)
    return free


def _finite_prices(price: ArrayLike) -> tuple[Array, Array]:
    """Return the prices with zero in place of infinity, and a mask of those that were finite."""
    soft = ~jnp.isinf(price)
    return jnp.where(soft, price, 0.0), soft


class _Penalty(Term):
    """The price of a violation in $/h for each p.u., and a mask of the elements whose constraint is soft."""

    _traits = LIBRARY_TRAITS
    on: str  # type: ignore[misc]
    price: Float[Array, "element"]
    soft: Bool[Array, "element"]


class _ShedLoad(_Penalty):
    """The variable `shed` is a share of the bus's load, so that it is well scaled for any size of load."""

    def applies(self, bus: Element) -> Array:
        return self.soft & (bus.pd > 0) & bus.setting.topology.bus_on

    def variables(self, bus: Element) -> dict[str, Variable]:
        return {"shed": Variable(jnp.where(bus.on, 0.0, 1.0), 1.0)}

    def injection(self, bus: Element) -> Pair:
        model = bus.given("model")  # a load that depends on voltage draws more or less than `pd` and `qd`
        p, q = model.extra_load(bus.vm) if hasattr(model, "extra_load") else (0, 0)
        return bus.shed * (bus.pd + p), bus.shed * (bus.qd + q) * bus.setting.reactive

    def cost(self, bus: Element) -> Array:
        return self.price * bus.shed * bus.pd

    def _relaxed_constraints(self) -> dict[type[Term], str]:
        return {Demand: "shed"}

    def _solution_fields(self, bus: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        return {"pd_shed": bus.shed * bus.pd, "qd_shed": bus.shed * bus.qd}


class _Excess(_Penalty):
    """The variable by which one kind of limit is exceeded, such as `rate_excess` >= 0, and its cost."""

    _traits = LIBRARY_TRAITS._replace(variable_role="excess")
    limit: str

    @property
    def excess(self) -> str:
        """The name of the variable, and of the Solution's field that shows it."""
        return f"{self.limit}_excess"

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.excess: Variable(0.0, used=self.soft)}

    def cost(self, element: Element) -> Array:
        return self.price * getattr(element, self.excess)

    def _relaxed_constraints(self) -> dict[type[Term], str]:
        return {_BRANCH_LIMITS[self.limit]: self.excess} if self.limit in _BRANCH_LIMITS else {}

    def _solution_fields(self, elements: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        return {self.excess: getattr(elements, self.excess)}


class _SoftBounds(_Excess):
    """lower - excess <= variable <= upper + excess, in place of the bounds of `vm`, `pg` or `qg`."""

    _traits = _Excess._traits._replace(two_sided=True)

    def _bounds(self, element: Element) -> list[Array]:
        return [getattr(element, name) for name in _BOUNDS[self.limit]]

    def applies(self, elements: Element) -> Array:
        lower, upper = self._bounds(elements)
        modelled = elements.setting.reactive or self.limit == "pg"
        return elements.on & modelled & (self.soft | (upper - lower > EQUAL_LIMITS))

    def limits(self, element: Element) -> list[Array]:
        (lower, upper), value = self._bounds(element), getattr(element, self.limit)
        excess = getattr(element, self.excess)
        floor = [jnp.minimum(lower, LOWEST_VM) - value] if self.limit == "vm" else []
        return [lower - value - excess, value - upper - excess, *floor]

    def _replaced_bounds(self, elements: Element) -> dict[str, Array]:
        return {self.limit: self.soft}

    def _solution_fields(self, elements: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        # Both fields are negative at the lower limit. The first and third limits are lower ones.
        (lower, upper), value = self._bounds(elements), getattr(elements, self.limit)
        signed = jnp.where(self.applies(elements), relu(value - upper) - relu(lower - value), 0)
        return {self.excess: signed, f"mu_{self.limit}": multipliers[1] - sum(multipliers[::2])}
