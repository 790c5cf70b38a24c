"""The OPF of docs/equations.md and each term of the random problems, stated again in CasADi.

It shares no code with the library. What is dead is left out of the program, where the library masks it.
Every constraint is in p.u., so the units that a problem gives its constraints and variables play no part.
"""

import casadi
import numpy as np

from tests.random_problems.program import Limit, Point, Program


class Peer(Program):
    """The AC-OPF of a problem, or its DC-OPF in MATPOWER's convention.

    Attributes:
        live: What is energized.
        va, vm, pg, qg, pf, qf, pt, qt: An expression for each element, which is zero for a dead one.
    """

    def __init__(self, problem, ac: bool = True) -> None:
        super().__init__()
        self.structure, self.numbers, self.ac = problem.structure, problem.numbers, ac
        self.topology = self.structure.topology
        self.live = problem.live
        self.va, self.vm, self._p_balance, self._q_balance = ([0.0] * len(self.live.bus) for _ in range(4))
        self.pg, self.qg = ([0.0] * len(self.live.gen) for _ in range(2))
        self.pf, self.qf, self.pt, self.qt = ([0.0] * len(self.live.branch) for _ in range(4))

        for bus in np.flatnonzero(self.live.bus):
            self._bus(bus)
        for bus in np.flatnonzero(self.live.stranded):
            self._stranded_load(bus)
        for gen in np.flatnonzero(self.live.gen):
            self._generator(gen)
        for branch in np.flatnonzero(self.live.branch):
            self._branch(branch)
        self._couplings()
        self._linear_constraints()
        self._user_functions()
        self._fuel_cells()
        for bus in np.flatnonzero(self.live.bus):
            self.require(self._p_balance[bus], 0, 0, "balance")
            if ac:
                self.require(self._q_balance[bus], 0, 0)

    def pack(self, point: Point) -> np.ndarray:
        """The vector of a point, with each piecewise-linear cost at its largest line."""
        costs = {}
        for kind in "pq":
            intercept, slope = np.moveaxis(self.numbers[f"lines_{kind}"], -1, 0) / self.topology.base_mva
            costs[f"{kind}_cost"] = np.max(intercept + slope * point[f"{kind}g"][:, None], 1, initial=-np.inf)
        return super().pack({**point, **costs})

    def _bus(self, bus: int) -> None:
        n, angle = self.numbers, self.numbers["va"][bus]
        self.va[bus] = self.variable("va", bus, 0.0, *((angle, angle) if self.live.anchored[bus] else ()))
        vm = self.vm[bus] = self.variable("vm", bus, 1.0) if self.ac else 1.0
        if self.ac:
            self._between(vm, "vmin", "vmax", bus, excess=self._excess("vm", bus, 1))
            self.require(vm, lower=min(n["vmin"][bus], 0.1))  # as far as a soft vmin gives way
        served = 1.0
        if self._may_shed(bus):
            shed = self.variable("shed", bus, 0.0, 0, 1)
            self.objective += self._cost_of_shedding(bus) * shed
            served = 1 - shed

        def load(kind: str):
            current, impedance = n[f"zip_{kind}"][bus] if n[f"zip_{kind}"].size else (0, 0)
            return served * n[f"{kind}d"][bus] * (1 + current * (vm - 1) + impedance * (vm**2 - 1))

        bs = self._control("shunts", "bs", bus) if self.ac else 0.0
        self._inject(bus, -load("p") - n["gs"][bus] * vm**2, -load("q") + bs * vm**2)

    def _stranded_load(self, bus: int) -> None:
        """A dead bus's load cannot be served, so it must be shed."""
        if self._may_shed(bus):
            self.objective += self._cost_of_shedding(bus)
        elif self.numbers["pd"][bus] != 0 or (self.ac and self.numbers["qd"][bus] != 0):
            self.impossible = True

    def _may_shed(self, bus: int) -> bool:
        price = self.numbers.get("shedding.price")
        return price is not None and np.isfinite(price[bus]) and self.numbers["pd"][bus] > 0

    def _cost_of_shedding(self, bus: int) -> float:
        return self.numbers["shedding.price"][bus] * self.topology.base_mva * self.numbers["pd"][bus]

    def _generator(self, gen: int) -> None:
        base = self.topology.base_mva
        for kind, outputs in (("p", self.pg), ("q", self.qg))[: 1 + self.ac]:
            power = outputs[gen] = self.variable(f"{kind}g", gen, 0.0)
            self._between(power, f"{kind}min", f"{kind}max", gen, excess=self._excess(f"{kind}g", gen, base))
            self.objective += sum(c * power**k for k, c in enumerate(self.numbers[f"cost_{kind}"][gen]))
            if len(lines := self.numbers[f"lines_{kind}"][gen] / base):
                cost = self.variable(f"{kind}_cost", gen, 0.0)
                self.objective += base * cost
                for intercept, slope in lines:
                    self.require((cost - intercept - slope * power) / max(abs(slope), 1), lower=0)
        self._inject(self.topology.gen_bus[gen], self.pg[gen], self.qg[gen])

    def _branch(self, k: int) -> None:
        n, f, t = self.numbers, self.topology.from_bus[k], self.topology.to_bus[k]
        angle = self.va[f] - self.va[t]
        shifted = angle - self._control("shifts", "shift", k)
        if self.ac:
            vf, vt = self.vm[f] / self._control("taps", "tap", k), self.vm[t]
            z = complex(n["r"][k], n["x"][k])
            z_back = z + complex(n["r_asym"][k], n["x_asym"][k])
            self.pf[k], self.qf[k] = _end_flow(1 / z, complex(n["g_fr"][k], n["b_fr"][k]), vf, vt, shifted)
            self.pt[k], self.qt[k] = _end_flow(
                1 / z_back, complex(n["g_to"][k], n["b_to"][k]), vt, vf, -shifted
            )
        else:
            self.pf[k] = shifted / (n["x"][k] * n["tap"][k])
            self.pt[k] = -self.pf[k]
        self._between(angle, "angmin", "angmax", k, excess=self._excess("angle", k, 1))

        rate = n["rate"][k] + self._excess("rate", k, self.topology.base_mva)
        for bus, p, q in ((f, self.pf[k], self.qf[k]), (t, self.pt[k], self.qt[k])):
            self._inject(bus, -p, -q)
            if np.isfinite(n["rate"][k]):
                square = (p**2 + q**2) / (self.vm[bus] ** 2 if self.topology.flow_limit == "current" else 1)
                # Near the limit this reads |flow| - rate. A DC flow at both ends gives both signs.
                self.require((square - rate**2) / (2 * n["rate"][k]) if self.ac else p - rate, upper=0)
                self.watch(Limit("rate", k, 1), n["rate"][k] - casadi.sqrt(square))

    def _couplings(self) -> None:
        n, topology = self.numbers, self.topology
        for line, (sender, receiver) in enumerate(zip(topology.dc_from_gen, topology.dc_to_gen, strict=True)):
            if self.live.gen[sender]:
                sent = -self.pg[sender]
                self.require(
                    self.pg[receiver] - sent + n["dc_loss0"][line] + n["dc_loss1"][line] * sent, 0, 0
                )
        for row, gen in enumerate(topology.dispatchable_gen):
            if self.ac and self.live.gen[gen]:
                self.require(self.qg[gen] - n["q_per_p"][row] * self.pg[gen], 0, 0)
        for row, gen in enumerate(topology.curve_gen):
            if self.ac and self.live.gen[gen]:
                side = n["curve_p"][row] * self.pg[gen] + n["curve_q"][row] * self.qg[gen]
                self._between(side, None, "curve_max", row)

    def _linear_constraints(self) -> None:
        variables = [*self.va, *self.vm, *self.pg, *self.qg]
        sizes = [len(self.va), len(self.vm), len(self.pg), len(self.qg)]
        reactive = np.repeat([False, True, False, True], sizes)
        taking_part = np.concatenate([self.live.bus, self.live.bus, self.live.gen, self.live.gen])
        n, stated = self.numbers, []
        for row, weights in enumerate(n["linear"]):
            unit = np.abs(weights[taking_part]).max(initial=0) or np.abs(weights).max() or 1.0
            whole = np.append(weights * taking_part, [n["linear_min"][row], n["linear_max"][row]]) / unit
            repeated = any(np.allclose(whole, other) for other in stated)
            stated.append(whole)
            if self.ac or not weights[reactive].any():
                value = sum(weights[k] / unit * variables[k] for k in np.flatnonzero(weights))
                self._between(value, "linear_min", "linear_max", row, unit=unit, repeated=repeated)

    def _user_functions(self) -> None:
        n = self.numbers
        for k, bus in self._stated("deviation", self.live.bus):
            self.objective += n["deviation.weight"][k] * (self.vm[bus] - n["deviation.target"][k]) ** 2
        for k, gen in self._stated("stator", self.live.gen):
            self._between(self.pg[gen] ** 2 + self.qg[gen] ** 2, None, "stator.square", k)
        for k, branch in self._stated("loss", self.live.branch):
            self._between(self.pf[branch] + self.pt[branch] if self.ac else 0.0, None, "loss.most", k)
        if "emissions" in self.structure.terms:
            emitted = sum(
                n["emissions.linear"][k] * self.pg[gen] + n["emissions.quadratic"][k] * self.pg[gen] ** 2
                for k, gen in self._stated("emissions", self.live.gen)
            )
            self._between(emitted, None, "emissions.cap", ())
        if "zones" in self.structure.terms:
            for zone, weights in enumerate(n["zones.weight"].T):
                flow = sum(
                    weights[k] * self.pf[branch] for k, branch in self._stated("zones", self.live.branch)
                )
                self._between(flow, "zones.lower", "zones.upper", zone)

    def _fuel_cells(self) -> None:
        n = self.numbers
        for k, bus in self._stated("fuel_cell", self.live.bus):
            fuel, output = self.variable("fuel", bus, 0.0, lower=0), self.variable("output", bus, 0.0)
            self._between(fuel, None, "fuel_cell.capacity", k)
            self.require(output * (1 + n["fuel_cell.droop"][k] * fuel) - fuel, 0, 0, "fuel_cell.equation")
            self.objective += n["fuel_cell.price"][k] * self.topology.base_mva * fuel
            self._inject(bus, output, n["fuel_cell.q_per_p"][k] * output)

    def _stated(self, kind: str, live: np.ndarray) -> list[tuple[int, int]]:
        """For each live element of a term, its row in the term's parameters and its row in the grid."""
        return [(k, row) for k, row in enumerate(self.structure.rows(kind)) if live[row]]

    def _control(self, kind: str, name: str, row: int):
        """A tap, a shift or a shunt: a variable if a term makes it one, and else the grid's number."""
        for k in np.flatnonzero(self.structure.rows(kind) == row):
            chosen = self.variable(name, row, self.numbers[name][row])
            self._between(chosen, f"{kind}.lower", f"{kind}.upper", k)
            return chosen
        return self.numbers[name][row]

    def _excess(self, limit: str, row: int, unit: float):
        """How far a soft limit is passed, which is paid for. It is zero for a hard limit."""
        price = self.numbers.get(f"soft_{limit}.price")
        if price is None or np.isinf(price[row]):
            return 0.0
        excess = self.variable(f"{limit}_excess", row, 0.0, lower=0)
        self.objective += price[row] * unit * excess
        return excess

    def _between(
        self, value, lower: str | None, upper: str, index, excess=0.0, unit=1.0, repeated=False
    ) -> None:
        """lower - excess <= value <= upper + excess, for the limits with these names."""
        low, high = self.numbers[lower][index] / unit if lower else -np.inf, self.numbers[upper][index] / unit
        if isinstance(excess, casadi.SX):
            self.require(value + excess, lower=low)
            self.require(value - excess, upper=high)
        else:
            self.require(value, low, high, upper, repeated)
        for name, side, limit in ((lower, -1, low), (upper, 1, high)):
            if np.isfinite(limit) and low != high:
                self.watch(Limit(name, index, side, unit), side * (limit - value))

    def _inject(self, bus: int, p, q) -> None:
        self._p_balance[bus] += p
        self._q_balance[bus] += q


def _end_flow(series: complex, shunt: complex, near, far, angle):
    """The real and imaginary parts of (series + shunt)* near^2 - series* near far e^(j angle)."""
    cos, sin, both = casadi.cos(angle), casadi.sin(angle), series + shunt
    p = both.real * near**2 - near * far * (series.real * cos + series.imag * sin)
    q = -both.imag * near**2 - near * far * (series.real * sin - series.imag * cos)
    return p, q
