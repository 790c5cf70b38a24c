"""What `diagnose` reports: the `Diagnosis`, and the loads and limits that give way in a solution."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jaxopf.grid import ARRAYS, Grid
from jaxopf.schedule import Schedule
from jaxopf.solution import SOFT_LIMITS, Solution
from jaxopf.solve.opf.model.horizon import grid_in_period
from jaxopf.validation.source import source_of

VOLTAGE_WEIGHT = 10  # 0.01 p.u. of voltage, or 0.01 radians, counts as much as 0.1 p.u. of power
_NEGLIGIBLE = 1e-5  # p.u. or radians. A smaller violation may be the solver's error, and is not listed.
MAX_LINES = 5  # the entries of each list that are printed
# The limits of ramps and storage, by the variable of `model/terms/elastic.py` that exceeds each.
_TERM_LIMITS = {"up_excess": "ramp up", "down_excess": "ramp down", "final_excess": "final"}


class Shortfall(NamedTuple):
    """A load that must be shed, or a limit that must be violated.

    Attributes:
        array, row: Where it is in the Grid, such as "rate" or "pd".
        element: What the case's own file or net calls that element.
        amount, unit: How much, in MW, MVAr, MVA, p.u. or degrees. It is always positive.
    """

    array: str
    row: int
    element: str
    amount: float
    unit: str

    def __str__(self) -> str:
        side = "below" if self.array.endswith("min") else "above"
        special = {"pd": "of load shed", "final": "below its final energy"}
        what = special.get(self.array, f"{side} its {self.array}")
        return f"{self.element}: {self.amount:.5g} {self.unit} {what}"


class PeriodShortfall(NamedTuple):
    """A `Shortfall` in one period of a horizon. The `period` counts from 0.

    Its `array` may also be "ramp up" or "ramp down" of a generator, or "final" for the energy in MWh that a
    storage unit lacks at the end. The `row` is then that of the unit's bus.
    """

    array: str
    row: int
    element: str
    amount: float
    unit: str
    period: int | str

    def __str__(self) -> str:
        return f"period {self.period}, {Shortfall(*self[:-1])}"


Shortfalls = tuple[Shortfall | PeriodShortfall, ...]


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it. `exceeded` and `shed` are alternative remedies, each largest first.

    Attributes:
        solvable: Whether the OPF has a solution as it stands.
        flaws: What is wrong with the data or the terms, as sentences.
        exceeded: The limit violations that allow a solution, and any load that even then cannot be served.
        shed: The loads to shed for a solution within all limits. It is empty if shedding does not help.
        terms: The positions in `terms=` of the terms that make the OPF infeasible. `flaws` names each.
    """

    solvable: bool
    flaws: tuple[str, ...] = ()
    exceeded: Shortfalls = ()
    shed: Shortfalls = ()
    terms: tuple[int, ...] = ()

    def __str__(self) -> str:
        if self.solvable:
            return "The OPF has a solution."
        lines = ["No solution of the OPF was found.", *self.flaws]
        # If no limit gives, `exceeded` holds only the loads that `shed` lists too.
        repeats_shed = self.shed and all(part.array == "pd" for part in self.exceeded)
        if self.exceeded and not repeats_shed:
            lines += ["It has one if these give:", *_listed(self.exceeded)]
        if self.shed:
            total = sum(part.amount for part in self.shed)
            what = "these loads" if isinstance(self.shed[0], PeriodShortfall) else f"{total:.5g} MW"
            lines += [f"Within all limits, it has one if {what} are shed:", *_listed(self.shed)]
        elif self.exceeded:
            lines.append("Shedding load alone does not help.")
        return "\n".join(lines)


def with_period_names(diagnosis: Diagnosis, names: Sequence[str]) -> Diagnosis:
    """Return the diagnosis of a horizon with its shortfalls' periods named, in place of their numbers."""

    def named(parts: Shortfalls) -> Shortfalls:
        return tuple(part._replace(period=names[part.period]) for part in parts)  # type: ignore[call-arg, union-attr, index]

    return replace(diagnosis, exceeded=named(diagnosis.exceeded), shed=named(diagnosis.shed))


def _listed(shortfalls: Shortfalls) -> list[str]:
    """Return an indented line for each of the first few shortfalls, and one that counts the others."""
    more = [f"  and {len(shortfalls) - MAX_LINES} more"] if len(shortfalls) > MAX_LINES else []
    return [f"  {shortfall}" for shortfall in shortfalls[:MAX_LINES]] + more


def limit_units(base_mva: float) -> dict[str, tuple[float, str, float]]:
    """Return, by kind of limit, the factor from p.u. to its unit, that unit, and its weight in a ranking."""
    powers = {name: (base_mva, unit, 1.0) for name, unit in (("rate", "MVA"), ("pg", "MW"), ("qg", "MVAr"))}
    return powers | {
        "vm": (1.0, "p.u.", VOLTAGE_WEIGHT),
        "angle": (np.degrees(1.0), "degrees", VOLTAGE_WEIGHT),
    }


def shortfalls(grid: Grid, found: Solution | Schedule) -> Shortfalls:
    """Return the loads that a solution sheds and the soft limits that it violates, the largest first.

    For a Schedule, the grid's arrays that vary have the period first.
    """
    grid, found = jax.device_get((grid, found))
    weighed: Iterator[tuple[float, Shortfall | PeriodShortfall]]
    weighed = _of_schedule(grid, found) if isinstance(found, Schedule) else _of_solution(grid, found)
    return tuple(shortfall for _, shortfall in sorted(weighed, reverse=True))  # type: ignore[misc]


def _of_schedule(grid: Grid, found: Schedule) -> Iterator[tuple[float, PeriodShortfall]]:
    """Yield each shortfall of a horizon, after its size in p.u. of power."""
    for t in range(len(found.hours)):
        for size, shortfall in _of_solution(
            grid_in_period(grid, t), jax.tree.map(itemgetter(t), found.periods)
        ):
            yield size, PeriodShortfall(*shortfall, t)
    source = source_of(grid.topology)
    for k, kind, rows in found._elements:
        for name in _TERM_LIMITS.keys() & found.terms[k].variables.keys():
            excess = found.terms[k].variables[name]
            for t, at in np.argwhere(excess > _NEGLIGIBLE).tolist():
                element, unit = (
                    source.element(grid.topology, "gen" if kind == "ramp" else "bus", rows[at]),
                    "MW",
                )
                if kind == "storage":
                    element, unit = f"the storage at {element}", "MWh"
                size = float(excess[t, at])
                yield (
                    size,
                    PeriodShortfall(_TERM_LIMITS[name], rows[at], element, grid.base_mva * size, unit, t),
                )


def _of_solution(grid: Grid, found: Solution) -> Iterator[tuple[float, Shortfall]]:
    """Yield each shortfall of one OPF, after its size in p.u. of power."""
    topology, units = grid.topology, limit_units(grid.base_mva)
    # `angle_excess` has no sign, so this tells which of the two limits is violated.
    side = np.sign(found.va[topology.from_bus] - found.va[topology.to_bus] - grid.angmin + _NEGLIGIBLE / 2)
    angle_excess = None if found.angle_excess is None else side * found.angle_excess
    excesses = {name: getattr(found, f"{name}_excess") for name in units} | {"angle": angle_excess}
    # The array that a negative and a positive excess violates, the excess, and its units.
    kinds = [("pd", "pd", found.pd_shed, *units["pg"])]
    kinds += [(*SOFT_LIMITS[name], excess, *units[name]) for name, excess in excesses.items()]  # type: ignore[misc]
    source = source_of(topology)
    for below, above, given, factor, unit, weight in kinds:
        excess = np.asarray([] if given is None else given)
        for row in np.flatnonzero(np.abs(excess) > _NEGLIGIBLE).tolist():
            name, size = above if excess[row] > 0 else below, float(abs(excess[row]))
            shortfall = Shortfall(
                name, row, source.element(topology, ARRAYS[name][0], row), factor * size, unit
            )
            yield size * weight, shortfall
