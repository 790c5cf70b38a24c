"""The terms of every OPF: its variables, Kirchhoff's laws, and the limits of a branch."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.physics.equations import Flows
from jaxopf.physics.models import Pair
from jaxopf.solution import Solution
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import BuiltIn, Variable, crossed


class Voltages(BuiltIn):
    """vmin <= vm <= vmax, and a free angle except at a reference. Elsewhere they rest at `vm` and `va`."""

    on = "bus"
    reference: Bool[Array, "bus"]
    resting_vm: Float[Array, "bus"]

    def variables(self, bus: Element) -> dict[str, Variable]:
        return {
            "va": Variable(start=bus.va, used=~self.reference),
            "vm": Variable(bus.vmin, bus.vmax, self.resting_vm, used=bus.setting.reactive),
        }


class Generation(BuiltIn):
    """A generator injects pmin <= pg <= pmax and qmin <= qg <= qmax."""

    on = "gen"

    def variables(self, gen: Element) -> dict[str, Variable]:
        return {
            "pg": Variable(gen.pmin, gen.pmax),
            "qg": Variable(gen.qmin, gen.qmax, used=gen.setting.reactive),
        }

    def injection(self, gen: Element) -> Pair:
        return gen.pg, gen.qg


class Demand(BuiltIn):
    """A bus draws its load and what its shunt takes. A load that no generator reaches cannot be served."""

    on = "bus"

    def injection(self, bus: Element) -> Pair:
        p, q = bus.given("model").shunt(bus.vm)
        return -p - bus.pd, -q - bus.qd if bus.setting.reactive else -q

    def impossible(self, bus: Element) -> Array:
        loaded = (bus.pd != 0) | (bus.setting.reactive & (bus.qd != 0))
        return bus.setting.topology.bus_on & ~bus.on & loaded & jnp.less(bus.variable_or("shed", 0), 1)


class BranchFlow(BuiltIn):
    """Each end of a branch draws its flow from its bus."""

    on = "end"

    def injection(self, end: Element) -> Pair:
        p, q = end.flow
        return -p, -q

    def report(self, end: Element, mu: Sequence[Array]) -> dict[str, Array]:
        return Flows.from_ends(*(jnp.where(end.on, flow, 0) for flow in end.flow))._asdict()


class ThermalLimit(BuiltIn):
    """|flow| <= rate at each end, in a smooth form that near the limit reads |flow| - rate."""

    on, curved, finite = "end", True, True
    finite_rate: Float[Array, "end"]

    def applies(self, end: Element) -> Array:
        return end.on & ~jnp.isinf(end.rate)

    def limits(self, end: Element) -> Array:
        (p, q), rate = end.flow, self.finite_rate + end.variable_or("rate_excess", 0)
        square = p * p + q * q
        if end.setting.topology.flow_limit == "current":
            square /= end.own * end.own
        return (square - rate * rate) * (0.5 / rate)

    def impossible(self, end: Element) -> Array:
        return end.on & (end.rate < 0)

    def report(self, end: Element, mu: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(("mu_sf", "mu_st"), jnp.split(mu[0], 2), strict=True))

    def multipliers(self, solution: Solution) -> list[Array]:
        return [jnp.concatenate([solution.mu_sf, solution.mu_st])]  # type: ignore[list-item]


class AngleLimit(BuiltIn):
    """angmin <= va_from - va_to <= angmax, as an upper limit on own minus far angle at each end."""

    on = "end"
    most: Float[Array, "end"]

    def limits(self, end: Element) -> Array:
        return end.angle - self.most - end.variable_or("angle_excess", 0)

    def impossible(self, end: Element) -> ArrayLike:
        return end.on & crossed(end.angmin, end.angmax)

    def report(self, end: Element, mu: Sequence[Array]) -> dict[str, Array]:
        above, below = jnp.split(mu[0], 2)
        return {"mu_angle": above - below}

    def multipliers(self, solution: Solution) -> list[Array]:
        mu = jnp.asarray(solution.mu_angle)
        return [jnp.concatenate([mu, -mu])]
