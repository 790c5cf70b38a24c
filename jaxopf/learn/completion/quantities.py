"""The quantities that the OPF limits or chooses, as one vector: their values and limits, in p.u. and radians.

`Parts` lists them in the vector's order. Most grids have only the first five kinds.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.learn.term_arrays import CONTROLS, TermArrays, control_fields, control_limits, soft_prices
from jaxopf.physics import models
from jaxopf.physics.couplings import couplings, leading_variables
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import flow_magnitude
from jaxopf.physics.physical_layer import sum_by_bus, zero_out_of_service
from jaxopf.solution import TERM_OUTPUTS, Prediction, Solution, with_controls
from jaxopf.solve.power_flow.solver import power_flow_at

Quantities = Float[Array, "quantity"]


class Parts(NamedTuple):
    """An array for each kind of quantity, such as their values, or their indices in the vector.

    Attributes:
        pg, vm: By generator and by bus.
        q: Reactive generation by bus, since a power flow shares it among a bus's generators by their ranges.
        flow: The loading of each branch's more heavily loaded end. It is given a sign, so that its limit is
            an interval like the others, [-rate, rate].
        angle: Each branch's angle difference.
        curve, linear: The sides of the capability curves and the linear constraints, as in `Couplings`. The
            latter are divided by their leading coefficients.
        qg: By generator, on a grid with costs of reactive power, or with dispatchable loads. Those take no
            part in that sharing, so the limits of `q` do not cover their buses.
        pd_shed, tap, shift, bs: The controls of the OPF's terms, by bus or by branch.
    """

    pg: Any
    q: Any
    vm: Any
    flow: Any
    angle: Any
    curve: Any
    linear: Any
    qg: Any
    pd_shed: Any
    tap: Any
    shift: Any
    bs: Any


# The axis of the grid that each kind of quantity has.
AXES = Parts(
    "gen", "bus", "bus", "branch", "branch", "curve", "linear", "gen", *map(TERM_OUTPUTS.get, CONTROLS)
)


def has_reactive_cost(grid: Grid) -> bool:
    """Return whether the grid's arrays have room for a cost of reactive power. It is static under `jit`."""
    return bool(grid.cost_q.size or grid.lines_q.size)


class Layout(NamedTuple):
    """What defines a model's vector of quantities, besides the grid.

    Attributes:
        flow_direction: A unit vector in the (p, q) plane for each branch. A flow is negative if the dot
            product of its (pf, qf) with that vector is.
        terms: The terms of the OPF.
        coupled: False for a legacy model, which has no `curve`, `linear` or `qg`.
    """

    flow_direction: Float[Array, "branch 2"]
    terms: TermArrays
    coupled: bool = True

    def indices(self, grid: Grid) -> Parts:
        """Return the indices of each kind of quantity in the vector. A kind that is absent has none."""
        sizes, named = grid.topology.sizes, {*self.terms.get("prices", ()), *self.terms.get("controls", ())}
        absent = set(CONTROLS) - named
        absent |= set() if sizes["dispatchable"] or has_reactive_cost(grid) else {"qg"}
        absent |= set() if self.coupled else {"curve", "linear", "qg"}
        ends = np.cumsum([0 if kind in absent else sizes[axis] for kind, axis in AXES._asdict().items()])
        return Parts(*np.split(np.arange(ends[-1]), ends[:-1]))

    def stack(self, grid: Grid, parts: Mapping[str, Any], default: Any = None) -> Array:
        """Join arrays or numbers, given by kind, into one vector. `default` stands for a missing kind."""
        index = self.indices(grid)._asdict().items()
        return jnp.concatenate(
            [jnp.broadcast_to(parts.get(k, default), len(rows)) for k, rows in index if len(rows)]
        )

    def values(self, grid: Grid, point: Solution, linear_flows: bool = False) -> Quantities:
        """Return the value of every quantity at an operating point.

        With `linear_flows`, a flow is the component of its (pf, qf) along `flow_direction`. That is the
        approximation which the sensitivities use, since a magnitude has no useful derivative near zero.
        """
        topology, index = grid.topology, self.indices(grid)
        angle, vm_at_end, _ = models.end_voltages(topology, point.vm, point.va)
        flow = self.flow_direction[:, 0] * point.pf + self.flow_direction[:, 1] * point.qf
        if not linear_flows:
            end_flows = jnp.concatenate([point.pf, point.pt]), jnp.concatenate([point.qf, point.qt])
            size = jnp.maximum(
                *jnp.split(flow_magnitude(end_flows, vm_at_end, topology.flow_limit == "current"), 2)
            )
            flow = jnp.where(flow < 0, -size, size)
        parts = vars(point) | {"q": sum_by_bus(grid, point.qg), "flow": flow, "angle": angle[: grid.n_branch]}
        if len(index.curve) or len(index.linear):
            live = energized(grid)
            coupled = couplings(grid, live, point.vm, point.va, point.pg, point.qg)
            parts |= {"curve": coupled.curve, "linear": coupled.linear / leading_variables(grid, live)[1]}
        return self.stack(grid, parts)

    def limits(self, grid: Grid) -> tuple[Quantities, Quantities]:
        """Return the lower and the upper limit of every quantity, soft or hard.

        A generator that is out of service has limits of zero. The flow and angle limits of a branch that is
        out are infinite, and so are the vm limits of a bus that is out.
        """
        branch_on = models.branch_in_service(grid) > 0
        lower, upper = {}, {}

        def add(kind: str, least: Any, most: Any, applies: Any = True) -> None:
            lower[kind], upper[kind] = jnp.where(applies, least, -np.inf), jnp.where(applies, most, np.inf)

        add("pg", zero_out_of_service(grid, grid.pmin), zero_out_of_service(grid, grid.pmax))
        add("qg", zero_out_of_service(grid, grid.qmin), zero_out_of_service(grid, grid.qmax))
        add("q", sum_by_bus(grid, grid.qmin), sum_by_bus(grid, grid.qmax))
        add("vm", grid.vmin, grid.vmax, grid.topology.bus_on)
        add("flow", -grid.rate, grid.rate, branch_on)
        add("angle", grid.angmin, grid.angmax, branch_on)
        add("curve", jnp.full_like(grid.curve_max, -np.inf), 0)
        if grid.topology.n_linear:
            units = leading_variables(grid, energized(grid))[1]
            add("linear", grid.linear_min / units, grid.linear_max / units)
        for name, ends in control_limits(grid, self.terms).items():
            add(name, *ends)
        return self.stack(grid, lower), self.stack(grid, upper)

    def excess_prices(self, grid: Grid) -> Quantities | None:
        """Return the price of exceeding each quantity's limits: infinite if hard, and None if all are."""
        if not (prices := soft_prices(self.terms)):
            return None
        parts = prices | {"flow": prices.get("rate", jnp.inf)}
        if "qg" in prices:
            parts["q"] = jnp.full(grid.n_bus, jnp.inf).at[grid.topology.gen_bus].min(prices["qg"])
        return self.stack(grid, parts, jnp.inf)

    def energized(self, grid: Grid) -> Bool[Array, "quantity"]:
        """Return which quantities can violate a limit: all but those of an element that is not energized."""
        live = energized(grid)._asdict()
        return self.stack(grid, {kind: live.get(axis, True) for kind, axis in AXES._asdict().items()})

    def split(self, grid: Grid, quantities: Quantities) -> dict[str, Array]:
        """Return the parts of a vector by kind. It undoes `stack`."""
        index = self.indices(grid)._asdict().items()
        return {kind: quantities[rows[0] : rows[-1] + 1] for kind, rows in index if len(rows)}

    def power_flow(
        self,
        grid: Grid,
        given: Quantities,
        vm: Array,
        va: Array,
        adjust: Callable[[Grid], Grid] = lambda grid: grid,
        **options: Any,
    ) -> Solution:
        """Solve the power flow from (vm, va), at the set-points among `given`.

        `adjust` may change the grid once the controls are set in it. `options` go to the solver.
        """
        parts = self.split(grid, given)
        controls = control_fields(grid, {name: parts[name] for name in CONTROLS if name in parts})
        guess = Prediction(parts["pg"], parts["vm"][grid.topology.gen_bus], vm, va)
        return power_flow_at(adjust(with_controls(grid, controls)), guess, guess, **options).replace(
            **controls
        )
