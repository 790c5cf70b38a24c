"""`Storage`: units that carry energy from one period to the next, behind a converter."""

from dataclasses import KW_ONLY
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxopf.errors import InputError
from jaxopf.physics.models import Pair
from jaxopf.solve.opf.model.terms.checks import require_numbers, require_within
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Limit, Reported, Term, Variable, in_period
from jaxopf.tracers import is_traced

# An interior-point method leaves a trace of both charge and discharge. They count as simultaneous above this
# share of the unit's power, plus this many p.u.
_OVERLAP_SHARE, _OVERLAP = 1e-3, 1e-5
# A size of zero is differentiated at these sizes: a unit that lasts four hours, as most batteries do. A
# smaller one would drown in the solver's tolerance, and a larger one would show in the objective.
_SMALL_POWER = 1e-5
_SMALL_SIZES = dict.fromkeys(("power", "charge_power", "rating"), _SMALL_POWER) | {"energy": 4 * _SMALL_POWER}


class Storage(Term):
    """Storage units at the buses whose rows are `at`. A bus may be listed several times.

    With `kept` = (1 - self_discharge) ** hours, a unit holds at the end of period t

        stored[t] = kept * stored[t - 1] + hours * (charge_efficiency * charge - discharge / efficiency)

    Its result has the variables `stored`, `charge` and `discharge`, the powers `p` and `q` that enter the
    bus, and `simultaneous`: the power that it both charges and discharges, which no real unit can. Its
    `price` is the value of one more MWh in store at the end of the period, in $/MWh.

    Attributes:
        power: The limit on `discharge`, and on `charge` unless `charge_power` is given, in p.u.
        energy, minimum: The most and the least that it may hold, in p.u. hours.
        initial: What it holds before the first period.
        efficiency: That of discharging, and of charging unless `charge_efficiency` is given.
        final: The least that it may hold at the end. The default is `initial`, and 0 is no rule.
        self_discharge: The share of its energy that it loses in an hour.
        discharge_cost: In $/MWh, as for wear.
        qmin, qmax: The limits on `q`, in p.u. Each is 0 unless it is given.
        rating: The limit on the apparent power S = sqrt(p^2 + q^2), in p.u.
        r, p_loss: The converter's resistance and standing loss: p = discharge - charge - p_loss - r S^2 /
            vm^2. A DC model leaves out `r`.
        x, q_loss: Its reactance and standing reactive loss. The converter's own q + q_loss + x S^2 / vm^2
            must then be within `qmin` and `qmax` too.
    """

    on, _traits = "bus", LIBRARY_TRAITS._replace(own_variables=True, linear_limits=False)
    power: ArrayLike
    energy: ArrayLike
    initial: ArrayLike = 0.0
    efficiency: ArrayLike = 1.0
    _: KW_ONLY
    final: Limit = None
    minimum: ArrayLike = 0.0
    self_discharge: ArrayLike = 0.0
    charge_power: Limit = None
    charge_efficiency: Limit = None
    discharge_cost: Limit = None
    qmin: Limit = None
    qmax: Limit = None
    rating: Limit = None
    r: Limit = None
    p_loss: ArrayLike = 0.0
    x: Limit = None
    q_loss: Limit = None

    def _check_parameters(self) -> None:
        if self.at is None:
            raise InputError("give it `at`: the row of each unit's bus.")
        require_numbers(self, positive=False)
        if len({np.shape(leaf) for leaf in jax.tree.leaves(self)} - {()}) > 1:
            raise InputError("its parameters differ in length. Give each one number, or one for each unit.")
        amounts = "initial", "final", "minimum", "r", "p_loss"
        require_within(self, (*_SMALL_SIZES, *amounts), lambda value: value >= 0, "at least zero")
        require_within(self, (*amounts, "discharge_cost", "x", "q_loss"), np.isfinite, "finite")
        shares = "efficiency", "charge_efficiency"
        require_within(self, shares, lambda value: (value > 0) & (value <= 1), "above 0 and at most 1")
        require_within(self, ("self_discharge",), lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")
        self._require_room_for("minimum")
        if (self.x is not None or self.q_loss is not None) and self.qmin is None and self.qmax is None:
            raise InputError("`x` and `q_loss` use up reactive power, so give `qmin` and `qmax` too.")

    def _check_ends(self) -> None:
        first, last = in_period(self, 0), in_period(self, -1)
        first._require_room_for("initial")
        last._copy_with(final=last.initial if last.final is None else last.final)._require_room_for("final")

    def _require_room_for(self, name: str) -> None:
        if not is_traced(self.energy):
            require_within(
                self, [name], partial(np.greater_equal, self.energy), "at most `energy`, in p.u. hours,"
            )

    def _differentiable(self) -> Self:
        # A unit of size zero has no interior, so nothing determines the multipliers that price its size.
        small = {name: partial(_nonzero_if_differentiated, size) for name, size in _SMALL_SIZES.items()}
        return self._copy_with(**{name: jax.tree.map(small[name], getattr(self, name)) for name in small})

    def _has_q(self, bus: Element) -> bool:
        return bus.setting.reactive and not (self.qmin is None and self.qmax is None)

    def _has_resistance(self, bus: Element) -> bool:
        return bus.setting.reactive and self.r is not None

    def applies(self, bus: Element) -> bool:
        return True  # at a dead bus a unit is idle, but it keeps its energy

    def variables(self, bus: Element) -> dict[str, Variable]:
        final = _given(self.final, self.initial)
        least = jnp.where(bus.is_last & (final >= self.minimum), final, self.minimum)
        working = bus.on & (_given(self.rating, 1) > 0)
        variables = {
            "stored": Variable(least, self.energy, self.initial),
            "charge": Variable(0.0, _given(self.charge_power, self.power), used=working),
            "discharge": Variable(0.0, self.power, used=working),
        }
        if self._has_q(bus):
            variables["q"] = Variable(_given(self.qmin, 0.0), _given(self.qmax, 0.0), used=working)
        return variables | ({"p": Variable(used=bus.on)} if self._has_resistance(bus) else {})

    def _before_resistance(self, bus: Element) -> Array:
        return bus.discharge - bus.charge - bus.on * self.p_loss

    def injection(self, bus: Element) -> Pair:
        p = bus.p if self._has_resistance(bus) else self._before_resistance(bus)
        return p, bus.q if self._has_q(bus) else jnp.zeros_like(self.initial)

    def _squared_power(self, bus: Element) -> Array:
        p, q = self.injection(bus)
        return p * p + q * q

    def _squared_current(self, bus: Element) -> Array:
        return self._squared_power(bus) / jnp.where(bus.on, bus.vm * bus.vm, 1)

    def equations(self, bus: Element) -> list[Array]:
        if self.r is None or not bus.setting.reactive:
            return []
        return [bus.p - self._before_resistance(bus) + self.r * self._squared_current(bus)]

    def limits(self, bus: Element) -> list[Array]:
        limits = []
        if self.rating is not None:  # stated as `ThermalLimit` is
            rated = jnp.greater(self.rating, 0) & ~jnp.isinf(self.rating)
            rating = jnp.where(rated, self.rating, 1)
            limits.append(jnp.where(rated, (self._squared_power(bus) - rating**2) * (0.5 / rating), -jnp.inf))
        if self._has_q(bus) and not (self.x is None and self.q_loss is None):
            x, q_loss = _given(self.x, 0.0), _given(self.q_loss, 0.0)
            inner = bus.q + q_loss + x * self._squared_current(bus)
            sides = _given(self.qmin, 0.0) - inner, inner - _given(self.qmax, 0.0)
            limits += [jnp.where(bus.on & ((x != 0) | (q_loss != 0)), side, -jnp.inf) for side in sides]
        return limits

    def cost(self, bus: Element) -> Array | None:
        return None if self.discharge_cost is None else bus.base_mva * self.discharge_cost * bus.discharge

    def _kept(self, bus: Element) -> Array:
        return jnp.exp(bus.hours * jnp.log1p(-jnp.asarray(self.self_discharge)))

    def _gain(self, bus: Element) -> Array:
        """Return the energy that charging and discharging add in the period."""
        charged = _given(self.charge_efficiency, self.efficiency) * bus.charge
        return bus.hours * (charged - bus.discharge / self.efficiency)

    def _link_received(self, bus: Element) -> Array:
        return (bus.stored - self._gain(bus)) / self._kept(bus) - bus.is_first * self.initial

    def _link_passed(self, bus: Element) -> Array:
        return bus.stored

    def _link_report(self, bus: Element, multiplier: Array) -> Reported:
        overlap = jnp.maximum(jnp.minimum(bus.charge, bus.discharge), 0)
        # Without losses, only the difference of the two has any effect.
        lossless = _given(self.charge_efficiency, self.efficiency) * self.efficiency == 1
        power = jnp.where(jnp.isinf(self.power), 1, self.power)
        counts = ~lossless & (overlap > _OVERLAP_SHARE * power + _OVERLAP)
        variables = {name: getattr(bus, name) - lossless * overlap for name in ("charge", "discharge")}
        variables |= dict(zip("pq", self.injection(bus), strict=True), simultaneous=counts * overlap)
        # The solver may pass a bound by its tolerance, but `stored` must be fit to be the next `initial`.
        beyond = bus.stored - jnp.clip(bus.stored, self.minimum, self.energy)
        variables["stored"] = bus.stored - jax.lax.stop_gradient(beyond)
        return Reported(variables, multiplier * bus.hours / self._kept(bus) / bus.base_mva)


def _given(value: Limit, default: ArrayLike) -> Array:
    return jnp.asarray(default if value is None else value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nonzero_if_differentiated(small: float, size: Array) -> Array:
    """Return `size`. Only when it is being differentiated does a zero become `small`."""
    return size


@_nonzero_if_differentiated.defjvp
def _at_small_size(small: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0] + small * (primals[0] == 0), tangents[0]
