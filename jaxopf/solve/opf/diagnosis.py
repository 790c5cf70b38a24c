"""Explain why an OPF has no solution.

After checking the data, it solves elastic versions of the OPF, in which loads can be shed and limits violated
at a penalty. The penalty is on the sum of the violations, an L1 norm, which leaves most of them at zero. See
Chinneck, "Feasibility and Infeasibility in Optimization" (2008), on elastic programming and the deletion
filter.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics.energized import energized
from jaxopf.schedule import Schedule
from jaxopf.solution import Solution, Status
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.api import ac_opf, dc_opf, ipopt_opf
from jaxopf.solve.opf.findings import MAX_LINES, VOLTAGE_WEIGHT, Diagnosis, shortfalls
from jaxopf.solve.opf.model.horizon import grid_in_period, varying_arrays
from jaxopf.solve.opf.model.terms.checks import Terms, checked_terms, term_label
from jaxopf.solve.opf.model.terms.elastic import elastic
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftConstraint, SoftLimits
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.solve.opf.multi_period import checked_horizon, ipopt_multi_period_opf, multi_period_opf
from jaxopf.solve.opf.solvers.ipopt.solver import ipopt_missing
from jaxopf.tracers import is_traced
from jaxopf.validation.checks import check_values, crossed_limits
from jaxopf.validation.no_opf import refusal
from jaxopf.validation.source import source_of

# In the elastic OPFs all generation costs this many $/h for each p.u. Next to the penalty that only breaks
# ties, and yet it makes the costs of the user's terms negligible.
_UNIFORM_COST = 1e6
_PENALTY = 1e3 * _UNIFORM_COST  # for each p.u. of violation or of load shed
_LINK_SHARE = 0.9  # of that penalty, for a ramp or a final energy, so that it is named if another limit ties
_SHEDDING_FACTOR = 1e3  # where limits are elastic too, shedding costs this many times their penalty
_MOSTLY_SHED = 0.8  # If more than this share of the load must be shed, it may be in the wrong unit.
_IN_MW = "The loads look like MW, where p.u. is needed. Divide pd and qd by grid.base_mva ({:g})."


def diagnose(
    grid: Grid,
    *,
    model: Literal["ac", "dc"] = "ac",
    terms: Terms = (),
    hours: ArrayLike | None = None,
    **arrays: ArrayLike | None,
) -> Diagnosis:
    """Explain why an OPF has no solution: an error in its data, some of its terms, or its loads and limits.

    It runs on the host, in Ipopt if that is installed, or else in JAX. It solves up to four OPFs, and up to
    two more for each of the `terms`. The AC model is not convex, so each finding is local.

    With `hours` or `arrays` it explains `multi_period_opf` of those arguments, and names the periods too.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> jaxopf.diagnose(grid.replace(pd=2 * grid.pd)).flaws
        ('The load is 2000 MW, and the generators in service have 1530 MW.',)
    """
    if is_traced(grid, terms, hours, arrays):
        raise InputError("diagnose runs on the host, not under jit, vmap or grad. Give it one scenario.")
    solve: Callable[..., Solution | Schedule]
    if hours is None and not arrays:
        terms, grid = checked_terms(terms), jax.device_get(checked_grid(grid))
        solve, periods = partial(ipopt_opf, model=model), {"": grid}
        if ipopt_missing() and model in ("ac", "dc"):
            solve = ac_opf if model == "ac" else dc_opf
    else:
        horizon = checked_horizon(grid, hours, terms, arrays)
        terms, grid = horizon.terms, jax.device_get(horizon.grid)
        solve = partial(_solve_horizon, hours=horizon.hours, model=model)
        periods = {f"In period {t}: ": grid_in_period(grid, t) for t in range(len(horizon.hours))}
    for when, period in periods.items():
        if flaw := _data_error(period):
            return Diagnosis(False, (when + flaw,))
    if (first := solve(grid, terms=terms)).converged:
        return Diagnosis(True)

    at_fault, sentences = _terms_at_fault(partial(solve, grid), terms)
    supply = (when + flaw for when, period in periods.items() for flaw in _supply_problems(period))
    flaws = [*sentences, *itertools.islice(supply, MAX_LINES + 1)]
    if first.status == Status.ITERATION_LIMIT:
        flaws.insert(0, "The solver ran out of iterations, so a solution may still exist.")
    relieved = (_solve_elastic(grid, solve, terms, soft) for soft in (False, True))
    shed, exceeded = (shortfalls(grid, found) if found.converged else None for found in relieved)
    lost = sum(part.amount for part in shed or ()) / grid.base_mva
    load = sum(np.maximum(period.pd, 0).sum() for period in periods.values())
    if not at_fault and (shed is None or lost > _MOSTLY_SHED * load):
        in_per_unit = grid.replace(pd=grid.pd / grid.base_mva, qd=grid.qd / grid.base_mva)
        if solve(in_per_unit, terms=terms).converged or all(map(_fits_only_in_per_unit, periods.values())):
            return Diagnosis(False, (_IN_MW.format(grid.base_mva),))
    if exceeded is None and shed is None and not at_fault:
        suspects = "impedances, DC lines" + (", terms" if terms else "")
        flaws.append(f"No limit or load explains it. Check {suspects} and linear constraints.")
    elif () in (shed, exceeded):
        flaws.append("Yet a point within all limits exists, so the solver is at fault. Try another start.")
    return Diagnosis(False, tuple(flaws), exceeded or (), shed or (), at_fault)


def _solve_horizon(grid: Grid, **arguments: Any) -> Schedule:
    """Solve the horizon of a grid whose arrays that vary have the period first.

    Ipopt takes minutes over a horizon without a solution, so it only gets those that JAX leaves undecided.
    """
    problem: dict[str, Any] = arguments | varying_arrays(grid)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found = multi_period_opf(grid_in_period(grid, 0), **problem)
        if found.status in (Status.ITERATION_LIMIT, Status.FAILED) and not ipopt_missing():
            return ipopt_multi_period_opf(grid_in_period(grid, 0), **problem)
    return found


def _terms_at_fault(
    solve: Callable[..., Solution | Schedule], terms: Sequence[Term]
) -> tuple[tuple[int, ...], list[str]]:
    """Return the positions of the terms that make the OPF infeasible, and sentences that name them.

    First it looks for single terms whose removal gives a solution. If there is none, it removes all terms,
    puts them back one at a time, and names those that cannot be put back. Soft constraints only ever help, so
    they stay.
    """

    def solvable_without(left_out: Sequence[int]) -> bool:
        try:
            return bool(solve(terms=[term for k, term in enumerate(terms) if k not in left_out]).converged)
        except InputError:  # a term that stays reads a variable of one that was left out
            return False

    labels = [term_label(k, term) for k, term in enumerate(terms)]
    suspects = [k for k, term in enumerate(terms) if not isinstance(term, SoftConstraint)]
    if alone := tuple(k for k in suspects if solvable_without([k])):
        return alone, [f"Without {labels[k]}, it has one." for k in alone]
    left_out = suspects
    if len(suspects) < 2 or not solvable_without(left_out):
        return (), []
    for k in suspects:
        if len(fewer := [j for j in left_out if j != k]) > 1 and solvable_without(fewer):
            left_out = fewer
    return tuple(left_out), [f"Without all of these, it has one: {'; '.join(labels[k] for k in left_out)}."]


def _data_error(grid: Grid) -> str:
    """Return why the grid's data do not define an OPF, or "" if they do."""
    arrays, source = {name: getattr(grid, name) for name in ARRAYS}, source_of(grid.topology)
    try:
        check_values(grid.topology, arrays | {"vg": np.ones(grid.n_gen)}, source)
    except InputError as error:
        return str(error).removeprefix(": ")
    return refusal(grid, needs_costs=True) or crossed_limits(grid.topology, arrays, source)


def _load_and_capacity(grid: Grid) -> tuple[float, float]:
    """Return the total active load, and the total `pmax` of the energized generators, in p.u."""
    gens = np.asarray(energized(grid).gen)
    return float(grid.pd[grid.topology.bus_on].sum()), float(grid.pmax[gens].sum())


def _fits_only_in_per_unit(grid: Grid) -> bool:
    """Return whether load / `base_mva` is nearer to the capacity than the load is, on a log scale."""
    load, capacity = _load_and_capacity(grid)
    return capacity > 0 and grid.base_mva > 1 and load > capacity * grid.base_mva**0.5


def _supply_problems(grid: Grid) -> Iterator[str]:
    """Yield a sentence for each cut-off load, and one if the total load is outside the generators' range."""
    on, base = jax.device_get(energized(grid)), grid.base_mva
    cut_off = np.flatnonzero(grid.topology.bus_on & ~on.bus & ((grid.pd != 0) | (grid.qd != 0)))
    for row in cut_off[:MAX_LINES]:
        yield f"No generator in service reaches the load of bus {grid.bus_id[row]}."
    (load, capacity), least = base * np.array(_load_and_capacity(grid)), base * grid.pmin[on.gen].sum()
    if load > capacity:
        yield f"The load is {load:.6g} MW, and the generators in service have {capacity:.6g} MW."
    if load < least:
        yield f"The load is {load:.6g} MW, and the generators must give at least {least:.6g} MW."


def _solve_elastic(
    grid: Grid, solve: Callable[..., Solution | Schedule], terms: Sequence[Term], soft: bool
) -> Solution | Schedule:
    """Return the solution that sheds the least load or, if `soft`, that violates the limits least."""
    per_mw, none = _PENALTY / grid.base_mva, np.zeros((grid.n_gen, 0, 2))
    uniform = dataclasses.replace(
        grid,
        topology=dataclasses.replace(grid.topology, no_opf=""),
        cost_p=np.tile([0.0, _UNIFORM_COST], (grid.n_gen, 1)),  # type: ignore[arg-type]
        **{"cost_q": none[..., 0], "lines_p": none, "lines_q": none},  # type: ignore[arg-type]
    )
    # Infinite penalties keep the limits hard, and let both elastic problems share one compilation.
    power, voltage = (per_mw, VOLTAGE_WEIGHT * _PENALTY) if soft else (np.inf, np.inf)
    limits = SoftLimits(rate=power, pg=power, qg=power, vm=voltage, angle=voltage)
    others = [term for term in terms if not isinstance(term, SoftConstraint)]
    if soft:
        others = [elastic(term, _LINK_SHARE * _PENALTY) for term in others]
    return solve(uniform, terms=(LoadShedding(per_mw * (_SHEDDING_FACTOR if soft else 1)), limits, *others))
