"""A problem's terms as a user of the library would write them, each in the units that the problem gives."""

import jax.numpy as jnp

from jaxopf import terms
from tests.random_problems.problem import Problem


def deviation(bus, params):
    return params["weight"] * (bus.vm - params["target"]) ** 2


def stator(gen, params):
    return params["unit"] * (gen.pg**2 + gen.qg**2 - params["square"])


def loss(branch, params):
    return params["unit"] * (branch.pf + branch.pt - params["most"])


def emissions(gen, params):
    return params["linear"] * gen.pg + params["quadratic"] * gen.pg**2


def zone_flows(branch, weights):
    return weights * branch.pf


class FuelCell(terms.Term):
    """It turns fuel into power at a bus, less efficiently the more it takes."""

    on = "bus"
    capacity: float
    droop: float
    price: float
    q_per_p: float
    fuel_unit: float
    output_unit: float
    unit: float

    def variables(self, bus):
        return {"fuel": terms.Variable(0.0, self.fuel_unit * self.capacity), "output": terms.Variable()}

    def equations(self, bus):
        fuel, output = bus.fuel / self.fuel_unit, bus.output / self.output_unit
        return self.unit * (output * (1 + self.droop * fuel) - fuel)

    def injection(self, bus):
        return bus.output / self.output_unit, self.q_per_p * bus.output / self.output_unit

    def cost(self, bus):
        return self.price * bus.base_mva * bus.fuel / self.fuel_unit


def _in_unit(own, name):
    """A parameter times its term's unit. An infinite limit stays out of the product, whose slope is NaN."""
    finite = jnp.isfinite(own[name])
    return jnp.where(finite, own["unit"] * jnp.where(finite, own[name], 0), own[name])


_BUILDERS = {
    "shedding": lambda own, at: terms.LoadShedding(**own),
    "taps": lambda own, at: terms.VariableTaps(**own, at=at),
    "shifts": lambda own, at: terms.VariableShifts(**own, at=at),
    "shunts": lambda own, at: terms.VariableShunts(**own, at=at),
    "deviation": lambda own, at: terms.Cost("bus", deviation, own, at=at),
    "stator": lambda own, at: terms.Constraint("gen", stator, own, at=at),
    "loss": lambda own, at: terms.Constraint("branch", loss, own, at=at),
    "emissions": lambda own, at: terms.Total(
        "gen",
        emissions,
        {name: own["unit"] * own[name] for name in ("linear", "quadratic")},
        upper=_in_unit(own, "cap"),
    ),
    "zones": lambda own, at: terms.Total(
        "branch", zone_flows, *(_in_unit(own, name) for name in ("weight", "lower", "upper"))
    ),
    "fuel_cell": lambda own, at: FuelCell(**own, at=at),
}


def terms_of(problem: Problem) -> dict[str, terms.Term]:
    """The terms by kind, in the order in which the solvers get them. All soft limits are one term."""
    built, soft = {}, {}
    for kind, at in problem.structure.terms.items():
        prefix = f"{kind}."
        own = {name.removeprefix(prefix): v for name, v in problem.numbers.items() if name.startswith(prefix)}
        if kind.startswith("soft_"):
            soft[kind.removeprefix("soft_")] = own["price"]
        else:
            built[kind] = _BUILDERS[kind](own, at)
    return built | ({"soft": terms.SoftLimits(**soft)} if soft else {})
