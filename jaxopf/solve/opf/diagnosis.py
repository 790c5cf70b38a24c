"""Why an OPF has no solution.

Limits are made elastic at a price on the sum of their excesses, a norm that leaves most excesses at zero.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax
import numpy as np

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.io import check
from jaxopf.io.no_opf import labelled_place, refusal
from jaxopf.physics.energized import energized
from jaxopf.solution import Solution, Status
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.ipopt.solver import ipopt_missing, ipopt_opf
from jaxopf.solve.opf.solver import ac_opf, dc_opf
from jaxopf.solve.opf.terms.checks import Terms, checked_terms
from jaxopf.solve.opf.terms.relief import LoadShedding, SoftLimits
from jaxopf.solve.opf.terms.term import Term

# In the search for the least relief, generation costs this many $/h for each p.u. That only breaks ties, yet
# it leaves the costs of the caller's terms negligible.
_LEVEL_COST = 1e6
_PRICE = 1e3 * _LEVEL_COST  # of relief, for each p.u.
_VOLTAGE_WEIGHT = 10  # 0.01 p.u. of voltage or radians counts as much as 0.1 p.u. of power
_LAST_RESORT = 1e3  # where limits may give, load is shed only at this multiple of their price
_NEGLIGIBLE = 1e-5  # p.u. or radians: well above the solver's tolerance
_MOSTLY_SHED = 0.8  # of the load. Beyond that share, its units are in doubt.
_SHOWN = 5  # lines of each list that are printed
_IN_MW = "The loads look like MW, where p.u. is needed. Divide pd and qd by grid.base_mva ({:g})."


class Shortfall(NamedTuple):
    """A load that must be shed, or a limit that must be passed.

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
        what = "of load shed" if self.array == "pd" else f"{side} its {self.array}"
        return f"{self.element}: {self.amount:.5g} {self.unit} {what}"


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it. `exceeded` and `shed` are two ways out, each with the largest first.

    Attributes:
        solvable: Whether the OPF has a solution as it stands.
        flaws: What is wrong with the data, a sentence each.
        exceeded: Limits whose passing gives a solution, and any load that even then cannot be served.
        shed: Loads whose shedding gives a solution within all limits. It is empty if none does.
        terms: The positions of the terms at fault, each of which `flaws` names.
    """

    solvable: bool
    flaws: tuple[str, ...] = ()
    exceeded: tuple[Shortfall, ...] = ()
    shed: tuple[Shortfall, ...] = ()
    terms: tuple[int, ...] = ()

    def __str__(self) -> str:
        if self.solvable:
            return "The OPF has a solution."
        lines = ["No solution of the OPF was found.", *self.flaws]
        if self.exceeded:
            lines += ["It has one if these give:", *_listed(self.exceeded)]
        if self.shed:
            total = sum(part.amount for part in self.shed)
            lines += [f"Within all limits, it has one if {total:.5g} MW are shed:", *_listed(self.shed)]
        elif self.exceeded:
            lines.append("Shedding load alone does not help.")
        return "\n".join(lines)


def _listed(shortfalls: tuple[Shortfall, ...]) -> list[str]:
    more = [f"  and {len(shortfalls) - _SHOWN} more"] if len(shortfalls) > _SHOWN else []
    return [f"  {shortfall}" for shortfall in shortfalls[:_SHOWN]] + more


def diagnose(grid: Grid, *, model: Literal["ac", "dc"] = "ac", terms: Terms = ()) -> Diagnosis:
    """Why an OPF has no solution: the flaw in its data, the terms at fault, or what else must give.

    It runs on the host, in Ipopt if that is installed, or else in JAX. It solves up to four OPFs, and up to
    two more for each of the `terms`. On the AC model each answer is a local one.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> jaxopf.diagnose(grid.replace(pd=2 * grid.pd)).flaws
        ('The load is 2000 MW, and the generators in service have 1530 MW.',)
    """
    terms = checked_terms(terms)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((grid, terms))):
        raise InputError("diagnose runs on the host, not under jit, vmap or grad. Give it one scenario.")
    solve: Callable[..., Solution] = partial(ipopt_opf, model=model)
    if ipopt_missing() and model in ("ac", "dc"):
        solve = ac_opf if model == "ac" else dc_opf
    grid = jax.device_get(checked_grid(grid))
    if flaw := _unusable(grid):
        return Diagnosis(False, (flaw,))
    if (first := solve(grid, terms=terms)).converged:
        return Diagnosis(True)

    at_fault, sentences = _terms_at_fault(partial(solve, grid), terms)
    flaws = [*sentences, *_imbalances(grid)]
    if first.status == Status.ITERATION_LIMIT:
        flaws.insert(0, "The solver ran out of iterations, so a solution may still exist.")
    relieved = (_relieved(grid, solve, terms, soft) for soft in (False, True))
    shed, exceeded = (shortfalls(grid, found) if found.converged else None for found in relieved)
    lost = sum(part.amount for part in shed or ()) / grid.base_mva
    if not at_fault and (shed is None or lost > _MOSTLY_SHED * np.maximum(grid.pd, 0).sum()):
        in_per_unit = grid.replace(pd=grid.pd / grid.base_mva, qd=grid.qd / grid.base_mva)
        if solve(in_per_unit, terms=terms).converged or _fits_only_in_per_unit(grid):
            return Diagnosis(False, (_IN_MW.format(grid.base_mva),))
    if exceeded is None and shed is None and not at_fault:
        suspects = "impedances, DC lines" + (", terms" if terms else "")
        flaws.append(f"No limit or load explains it. Check {suspects} and linear constraints.")
    elif () in (shed, exceeded):
        flaws.append("Yet a point within all limits exists, so the solver is at fault. Try another start.")
    return Diagnosis(False, tuple(flaws), exceeded or (), shed or (), at_fault)


def _terms_at_fault(
    solve: Callable[..., Solution], terms: Sequence[Term]
) -> tuple[tuple[int, ...], list[str]]:
    """The terms without which the OPF has a solution, and sentences that name them.

    Each that is to blame by itself is named. If none is, the terms are put back one at a time, and those are
    named that cannot be. `LoadShedding` and `SoftLimits` only ever help, so they always stay.
    """

    def solvable_without(left_out: Sequence[int]) -> bool:
        try:
            return bool(solve(terms=[term for k, term in enumerate(terms) if k not in left_out]).converged)
        except InputError:  # a term that stays reads a variable of one that was left out
            return False

    def named(k: int) -> str:
        return f"terms[{k}], a {type(terms[k]).__name__}"

    suspects = [k for k, term in enumerate(terms) if not isinstance(term, LoadShedding | SoftLimits)]
    if alone := tuple(k for k in suspects if solvable_without([k])):
        return alone, [f"Without {named(k)}, it has one." for k in alone]
    left_out = suspects
    if len(suspects) < 2 or not solvable_without(left_out):
        return (), []
    for k in suspects:
        if len(fewer := [j for j in left_out if j != k]) > 1 and solvable_without(fewer):
            left_out = fewer
    return tuple(left_out), [f"Without all of these, it has one: {'; '.join(map(named, left_out))}."]


def _unusable(grid: Grid) -> str:
    """Why there is no problem to solve, or ""."""
    arrays, place = {name: getattr(grid, name) for name in ARRAYS}, labelled_place(grid.topology)
    try:
        check.check_values(grid.topology, arrays | {"vg": np.ones(grid.n_gen)}, place)
    except InputError as error:
        return str(error).removeprefix(": ")
    return refusal(grid, needs_costs=True) or check.crossed_limits(grid.topology, arrays, place)


def _load_and_capacity(grid: Grid) -> tuple[float, float]:
    gens = np.asarray(energized(grid).gen)
    return float(grid.pd[grid.topology.bus_on].sum()), float(grid.pmax[gens].sum())


def _fits_only_in_per_unit(grid: Grid) -> bool:
    """Whether the load, on a logarithmic scale, is nearer to the generators' capacity if it is in MW."""
    load, capacity = _load_and_capacity(grid)
    return capacity > 0 and grid.base_mva > 1 and load > capacity * grid.base_mva**0.5


def _imbalances(grid: Grid) -> Iterator[str]:
    """What sums alone show."""
    on, base = jax.device_get(energized(grid)), grid.base_mva
    cut_off = np.flatnonzero(grid.topology.bus_on & ~on.bus & ((grid.pd != 0) | (grid.qd != 0)))
    for row in cut_off[:_SHOWN]:
        yield f"No generator in service reaches the load of bus {grid.bus_id[row]}."
    (load, capacity), least = base * np.array(_load_and_capacity(grid)), base * grid.pmin[on.gen].sum()
    if load > capacity:
        yield f"The load is {load:.6g} MW, and the generators in service have {capacity:.6g} MW."
    if load < least:
        yield f"The load is {load:.6g} MW, and the generators must give at least {least:.6g} MW."


def _relieved(grid: Grid, solve: Callable[..., Solution], terms: Sequence[Term], soft: bool) -> Solution:
    """The point that needs the least relief: by shedding alone, or if `soft` by passing limits first."""
    per_mw, none = _PRICE / grid.base_mva, np.zeros((grid.n_gen, 0, 2))
    level = dataclasses.replace(
        grid,
        topology=dataclasses.replace(grid.topology, no_opf=""),
        cost_p=np.tile([0.0, _LEVEL_COST], (grid.n_gen, 1)),  # type: ignore[arg-type]
        **{"cost_q": none[..., 0], "lines_p": none, "lines_q": none},  # type: ignore[arg-type]
    )
    # Infinite prices keep the limits hard, and so let both problems share what is compiled.
    power, voltage = (per_mw, _VOLTAGE_WEIGHT * _PRICE) if soft else (np.inf, np.inf)
    limits = SoftLimits(rate=power, pg=power, qg=power, vm=voltage, angle=voltage)
    others = [term for term in terms if not isinstance(term, LoadShedding | SoftLimits)]
    return solve(level, terms=(LoadShedding(per_mw * (_LAST_RESORT if soft else 1)), limits, *others))


def shortfalls(grid: Grid, found: Solution) -> tuple[Shortfall, ...]:
    """What a solution sheds or exceeds, the largest first."""
    found, topology, base = jax.device_get(found), grid.topology, grid.base_mva
    side = np.sign(found.va[topology.from_bus] - found.va[topology.to_bus] - grid.angmin + _NEGLIGIBLE / 2)
    kinds = [  # the arrays of a negative and of a positive excess, the excess, and its unit
        ("pd", "pd", found.pd_shed, base, "MW"),
        ("rate", "rate", found.rate_excess, base, "MVA"),
        ("pmin", "pmax", found.pg_excess, base, "MW"),
        ("qmin", "qmax", found.qg_excess, base, "MVAr"),
        ("vmin", "vmax", found.vm_excess, 1.0, "p.u."),
        (
            "angmin",
            "angmax",
            None if found.angle_excess is None else side * found.angle_excess,
            np.degrees(1.0),
            "degrees",
        ),
    ]
    place, weighed = labelled_place(topology), []
    for below, above, given, factor, unit in kinds:
        excess = np.asarray([] if given is None else given)
        for row in np.flatnonzero(np.abs(excess) > _NEGLIGIBLE).tolist():
            name, size = above if excess[row] > 0 else below, float(abs(excess[row]))
            shortfall = Shortfall(
                name, row, place.element(topology, ARRAYS[name][0], row), factor * size, unit
            )
            weighed.append((size * (1 if unit.startswith("M") else _VOLTAGE_WEIGHT), shortfall))
    return tuple(shortfall for _, shortfall in sorted(weighed, reverse=True))
