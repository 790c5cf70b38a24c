"""A horizon stated again in CasADi: a `Peer` for each period, and the links of docs/multi-period.md."""

import numpy as np

from tests.random_problems.peer import Peer
from tests.random_problems.program import Program


class _Period(Peer):
    """One period, with the storage units at its buses. `units` has their charge, discharge and energy."""

    def __init__(self, problem, ac, day):
        self.day, self.units = day, []
        super().__init__(problem, ac)

    def _fuel_cells(self):
        """Add the storage too, as this is the last chance to inject power."""
        super()._fuel_cells()
        for k, bus in enumerate(self.day.storage_at):
            unit = {name: values[k] for name, values in self.day.parameters("storage").items()}
            live = self.live.bus[bus]
            charge = self.variable("charge", k, 0.0, 0, live * unit["charge_power"])
            discharge = self.variable("discharge", k, 0.0, 0, live * unit["power"])
            stored = self.variable("stored", k, unit["initial"], unit["minimum"], unit["energy"])
            self.units.append((charge, discharge, stored))
            self.objective += unit["discharge_cost"] * self.topology.base_mva * discharge
            if live:
                self._converter(k, bus, unit, discharge - charge - unit["p_loss"])

    def _converter(self, k, bus, unit, p):
        q = self.variable("q", k, 0.0, unit["qmin"], unit["qmax"]) if self.ac else 0.0
        if self.ac:
            inner, p = p, self.variable("p", k, 0.0)
            current = (p**2 + q**2) / self.vm[bus] ** 2
            self.require(p + unit["r"] * current - inner, 0, 0)
            self.require(q + unit["q_loss"] + unit["x"] * current, unit["qmin"], unit["qmax"])
        self.require((p**2 + q**2) / unit["rating"], upper=unit["rating"])
        self._inject(bus, p, q)


class DayPeer(Program):
    """The whole horizon as one program. Its objective is in $."""

    def __init__(self, day, ac=True):
        super().__init__()
        self.day, self.hours = day, day.numbers["hours"]
        self.periods = [_Period(day.period(t), ac, day) for t in range(len(self.hours))]
        self._storage()
        for t, period in enumerate(self.periods):
            self.objective += self.hours[t] * period.objective
            self.impossible |= period.impossible
            self._bounds |= {(t, name): bounds for name, bounds in period._bounds.items()}
            for name in ("_symbols", "_start", "_rows", "_row_bounds"):
                getattr(self, name).extend(getattr(period, name))
        self._ramps()
        self._budget_and_wear()

    def _storage(self):
        n = self.day.parameters("storage")
        for k in range(len(self.day.storage_at)):
            before = n["initial"][k]
            for hours, period in zip(self.hours, self.periods, strict=True):
                charge, discharge, stored = period.units[k]
                gain = n["charge_efficiency"][k] * charge - discharge / n["efficiency"][k]
                self.require(stored - (1 - n["self_discharge"][k]) ** hours * before - hours * gain, 0, 0)
                before = stored
            self.periods[-1].require(before, lower=n["final"][k])

    def _ramps(self):
        n = self.day.parameters("ramp")
        before, was_on = n["initial"], self.periods[0].live.gen
        for hours, period in zip(self.hours, self.periods, strict=True):
            movable = period.numbers["pmax"] > period.numbers["pmin"]
            for gen in np.flatnonzero(period.live.gen & was_on & (movable | (n["up"] > 0))):
                change = (
                    (period.pg[gen] - before[gen]) / hours / 2
                )  # halved, so that it is never a bare variable
                self.require(change, -n["down"][gen] / 2, n["up"][gen] / 2)
            before, was_on = period.pg, period.live.gen

    def _budget_and_wear(self):
        budget, wear, used = self.day.parameters("budget"), self.day.parameters("wear"), 0.0
        for t, (hours, period) in enumerate(zip(self.hours, self.periods, strict=True)):
            for gen in np.flatnonzero(period.live.gen):
                used += hours * budget["rate"][gen] * period.pg[gen]
            for k, gen in enumerate(self.day.wear_at):
                if t and period.live.gen[gen]:
                    self.objective += (
                        hours * wear["weight"][k] * (period.pg[gen] - self.periods[t - 1].pg[gen]) ** 2
                    )
        self.require(used, upper=budget["cap"])
