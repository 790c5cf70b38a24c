"""The terms of every OPF: its variables, the power balance at each bus, and the limits of each branch.

The power balance is not a term of its own. It says that the `injection`s of all terms sum to zero at each
bus.
"""

from collections.abc import Sequence
from dataclasses import field

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.grid import Grid
from jaxopf.physics.equations import Flows
from jaxopf.physics.models import Pair, load_factors
from jaxopf.solution import Solution
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Term, Variable, crossed


class Relaxable(Term):
    """A constraint that a term of `soft_constraints.py` may relax with a variable, such as `rate_excess`.

    Attributes:
        relaxed_by: The name of that variable, or None while the constraint is hard. `nlp/assembly.py` sets it
            from the `_relaxed_constraints` of the other terms.
    """

    _traits = LIBRARY_TRAITS
    relaxed_by: str | None = field(default=None, kw_only=True)

    def relaxation(self, element: Element) -> ArrayLike:
        """Return the variable that relaxes the constraint, or 0 if it is hard."""
        return getattr(element, self.relaxed_by) if self.relaxed_by else 0


class Voltages(Term):
    """The voltage variables: vmin <= vm <= vmax, and an unbounded angle va.

    Attributes:
        reference: True for the buses whose angle is fixed at the grid's `va`.
        fixed_vm: The magnitude wherever it is not a variable: at a dead bus, and at every bus in a DC model.
    """

    on, _traits = "bus", LIBRARY_TRAITS._replace(variable_role="network")
    reference: Bool[Array, "bus"]
    fixed_vm: Float[Array, "bus"]

    def variables(self, bus: Element) -> dict[str, Variable]:
        return {
            "va": Variable(start=bus.va, used=~self.reference),
            "vm": Variable(bus.vmin, bus.vmax, self.fixed_vm, used=bus.setting.reactive),
        }


class Generation(Term):
    """A generator injects the variables pmin <= pg <= pmax and qmin <= qg <= qmax into its bus."""

    on, _traits = "gen", LIBRARY_TRAITS._replace(variable_role="network")

    def variables(self, gen: Element) -> dict[str, Variable]:
        return {
            "pg": Variable(gen.pmin, gen.pmax),
            "qg": Variable(gen.qmin, gen.qmax, used=gen.setting.reactive),
        }

    def injection(self, gen: Element) -> Pair:
        return gen.pg, gen.qg


class Demand(Relaxable):
    """A bus draws its load and the power of its shunt. Its relaxation is the share of load that is shed."""

    on = "bus"

    def injection(self, bus: Element) -> Pair:
        p, q = bus.given("model").shunt(bus.vm)
        return -p - bus.pd, -q - bus.qd if bus.setting.reactive else -q

    def _trivially_infeasible(self, bus: Element) -> Array:
        # A load that no generator can reach is infeasible, unless all of it is shed.
        loaded = (bus.pd != 0) | (bus.setting.reactive & (bus.qd != 0))
        return bus.setting.topology.bus_on & ~bus.on & loaded & jnp.less(self.relaxation(bus), 1)


class BranchFlow(Term):
    """Each end of a branch draws the power that flows into it from its bus."""

    on, _traits = "end", LIBRARY_TRAITS

    def injection(self, end: Element) -> Pair:
        p, q = end.flow
        return -p, -q

    def _solution_fields(self, end: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        return Flows.from_ends(*(jnp.where(end.on, flow, 0) for flow in end.flow))._asdict()


class ThermalLimit(Relaxable):
    """|S| <= rate at each end of a branch, or |S| / vm <= rate if the grid limits currents.

    It is stated as (|S|^2 - rate^2) / (2 rate) <= 0. That is smooth at zero flow, and equals |S| - rate to
    first order at the limit, so that its multiplier is the price of the rating.

    Attributes:
        finite_rate: The rating, with any finite number where the limit does not apply.
    """

    on, _traits = "end", LIBRARY_TRAITS._replace(linear_limits=False, finite_limits=True)
    finite_rate: Float[Array, "end"]

    def applies(self, end: Element) -> Array:
        return end.on & ~jnp.isinf(end.rate)

    def limits(self, end: Element) -> Array:
        (p, q), rate = end.flow, self.finite_rate + self.relaxation(end)
        square = p * p + q * q
        if end.setting.topology.flow_limit == "current":
            square /= end.vm_from * end.vm_from
        return (square - rate * rate) * (0.5 / rate)

    def _trivially_infeasible(self, end: Element) -> Array:
        return end.on & (end.rate < 0)

    def _solution_fields(self, end: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        return dict(zip(("mu_sf", "mu_st"), jnp.split(multipliers[0], 2), strict=True))

    def _multipliers_in(self, solution: Solution) -> list[Array]:
        return [jnp.concatenate([solution.mu_sf, solution.mu_st])]  # type: ignore[list-item]


class AngleLimit(Relaxable):
    """angmin <= va_from - va_to <= angmax, as an upper limit on the angle difference seen from each end.

    Attributes:
        upper: `angmax` for the from ends, and `-angmin` for the to ends.
    """

    on = "end"
    upper: Float[Array, "end"]

    def limits(self, end: Element) -> Array:
        return end.angle - self.upper - self.relaxation(end)

    def _trivially_infeasible(self, end: Element) -> ArrayLike:
        return end.on & crossed(end.angmin, end.angmax)

    def _solution_fields(self, end: Element, multipliers: Sequence[Array]) -> dict[str, Array]:
        of_angmax, of_angmin = jnp.split(multipliers[0], 2)
        return {"mu_angle": of_angmax - of_angmin}

    def _multipliers_in(self, solution: Solution) -> list[Array]:
        # The warm start clips these at zero, which leaves the multiplier at the end whose limit binds.
        mu = jnp.asarray(solution.mu_angle)
        return [jnp.concatenate([mu, -mu])]


def balance_multipliers(grid: Grid, solution: Solution) -> list[Array]:
    """Return the multipliers of the active and the reactive power balances, in $/h for each p.u.

    They differ from `lmp` and `lmq` by more than the unit if loads depend on voltage: `lmp` is the price of
    one unit of `pd`, and such a load draws more or less power than that unit.
    """
    prices = [grid.base_mva * jnp.asarray(price) for price in (solution.lmp, solution.lmq)]
    drawn = load_factors(grid, solution.vm)
    return [price / jnp.where(factor == 0, 1, factor) for price, factor in zip(prices, drawn, strict=True)]
