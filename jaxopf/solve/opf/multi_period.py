"""The OPF over several periods: the functions that users call, and the checks of their input."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxopf.errors import InputError, InputWarning, brief
from jaxopf.grid import ARRAYS, Grid, require_grid, with_linear_pattern
from jaxopf.schedule import Schedule
from jaxopf.solve.inputs import Start, as_float, checked_grid, checked_start, require_float64, require_opf
from jaxopf.solve.opf.api import TOL, formulation_of
from jaxopf.solve.opf.initialization import CopyStarts
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.model.horizon import Horizon, grid_in_period
from jaxopf.solve.opf.model.terms.checks import Terms, by_period_values, checked_terms, term_label
from jaxopf.solve.opf.nlp.periods import to_schedule
from jaxopf.solve.opf.nlp.problem import PrimalDual
from jaxopf.solve.opf.nlp.tracing import with_fingerprint
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, solver_settings
from jaxopf.solve.opf.solvers.interior_point.solver import solve_copies_in_jax
from jaxopf.solve.opf.solvers.ipopt.solver import IpoptOptions, checked_options, solve_copies_with_ipopt
from jaxopf.tracers import is_traced
from jaxopf.validation.scenarios import checked_values, require_one_index

# Ramps that bind hard make prices negative and the problem far from convex. It may then take 150 iterations.
_MAX_ITERATIONS = 500


def multi_period_opf(
    grid: Grid,
    start: Schedule | Start = None,
    *,
    hours: ArrayLike | None = None,
    terms: Terms = (),
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
    **arrays: ArrayLike | None,
) -> Schedule:
    """Solve the optimal power flow of several periods as one problem, in pure JAX.

    It minimizes the sum of each period's cost times its hours. The terms `Ramp`, `Storage` and `Budget` link
    the periods, and so does a term of your own that reads `element.previous`. Other terms hold in each
    period. It works under `jit`, `vmap` and `grad` as `ac_opf` does, whose other arguments it shares.

    Args:
        grid: What all periods have in common.
        start: A Schedule of as many periods, such as `last.shifted(1)` in a rolling horizon. It may also be
            a Solution or a Prediction, with or without a first axis of periods.
        hours: The length of every period, or of each. The default is 1, unless `arrays` has DataFrames whose
            index holds times. A period then lasts until the next, and the last as long as the one before.
        terms: From `jaxopf.terms`. A parameter that varies by period goes in a `ByPeriod`.
        model, convention: The flow model, and which DC model: see `dc_opf`.
        arrays: Any of the grid's arrays that vary, such as `pd`, `pmax` or `gen_on`, with the period first.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> pd = [level * grid.pd for level in (0.6, 0.8, 1.0)]
        >>> battery = jaxopf.terms.Storage(at=[1], power=0.5, energy=1.0, efficiency=0.9)
        >>> day = jaxopf.multi_period_opf(grid, pd=pd, terms=battery)
        >>> print(day.converged, day.terms[0].variables["stored"][0].round(2))
        True [0.45]
    """
    formulation = formulation_of(model, convention)
    settings = solver_settings(tol, max_iterations, False, verbose, options)
    horizon, starts = _checked_problem(formulation, grid, start, hours, terms, arrays)
    horizon = horizon._replace(terms=tuple(term._differentiable() for term in horizon.terms))
    return _with_warning(solve_copies_in_jax(formulation, to_schedule, horizon, starts, settings))


def ipopt_multi_period_opf(
    grid: Grid,
    start: Schedule | Start = None,
    *,
    hours: ArrayLike | None = None,
    terms: Terms = (),
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    options: IpoptOptions = None,
    verbose: bool = False,
    **arrays: ArrayLike | None,
) -> Schedule:
    """Solve the problem of `multi_period_opf` with Ipopt, on the host. `options` is as for `ipopt_opf`."""
    formulation = formulation_of(model, convention)
    horizon, starts = _checked_problem(formulation, grid, start, hours, terms, arrays)
    options = checked_options(options, verbose, (horizon, starts), "multi_period_opf")
    return _with_warning(solve_copies_with_ipopt(formulation, to_schedule, horizon, starts, options))


def _checked_problem(
    formulation: Formulation,
    grid: Grid,
    start: Schedule | Start,
    hours: ArrayLike | None,
    terms: Terms,
    arrays: Mapping[str, Any],
) -> tuple[Horizon, CopyStarts]:
    horizon = checked_horizon(grid, hours, terms, arrays)
    first = grid_in_period(horizon.grid, 0)
    require_opf(dataclasses.replace(first, name=grid.name))
    terms = tuple(
        with_fingerprint(term, first, formulation.reactive, over_time=True) for term in horizon.terms
    )
    return horizon._replace(terms=terms), _checked_starts(first, start, len(horizon.hours))


def checked_horizon(grid: Grid, hours: ArrayLike | None, terms: Terms, arrays: Mapping[str, Any]) -> Horizon:
    """Return the horizon that a user's arguments describe. Raise if they disagree on its periods."""
    require_grid(grid, "A solver")
    require_float64()
    grid = checked_grid(grid)
    arrays = {name: value for name, value in arrays.items() if value is not None}
    require_one_index(arrays)
    hours = _hours_of_index(arrays) if hours is None else hours
    arrays = {name: _checked_array(grid, name, value) for name, value in arrays.items()}
    hours, terms = _checked_hours(hours), checked_terms(terms, over_time=True)
    lengths = [(name, len(array)) for name, array in arrays.items()]
    lengths += [("hours", len(hours))] if hours.ndim else []
    for k, term in enumerate(terms):
        lengths += [
            (f"a ByPeriod of {term_label(k, term)},", len(values)) for values in by_period_values(term)
        ]
    if not lengths or not lengths[0][1]:
        raise InputError(
            "There are no periods. Give arrays such as pd with a row for each, or `hours` for each."
        )
    (first, count), *others = lengths
    for name, length in others:
        if length != count:
            raise InputError(
                f"{first} has {count} periods, but {name} has {length}. Give each a row a period."
            )
    with jax.ensure_compile_time_eval():  # so that known values stay known under a caller's `jit`
        grid = with_linear_pattern(grid.replace(**arrays), always=True)
    return Horizon(grid, jnp.broadcast_to(hours, count), terms)


def _checked_array(grid: Grid, name: str, value: Any) -> Array | np.ndarray:
    """Return the values of one of the grid's arrays in each period."""
    array = checked_values(grid, name, value)
    axis, rank = ARRAYS[name]
    if array.ndim != rank + 1 or array.shape[1] != grid.topology.sizes[axis]:
        needed = ", ".join(map(str, ("periods", *np.shape(getattr(grid, name)))))
        advice = f"The period is the first axis, and the {axis} the second."
        if array.shape == np.shape(getattr(grid, name)):
            advice = "If it does not vary, use grid.replace."
        elif array.ndim == rank + 2:
            advice = "For several horizons, use jax.vmap."
        raise InputError(f"{name} has shape {array.shape}, but needs ({needed}). {advice}")
    return array


def _hours_of_index(arrays: Mapping[str, Any]) -> ArrayLike:
    """Return the lengths of the periods by the DataFrames that have times for an index, or 1 if none has."""
    found: dict[str, np.ndarray] = {}
    for name, table in arrays.items():
        if not hasattr(table, "columns"):
            continue
        times = getattr(table.index, "start_time", table.index)  # a PeriodIndex holds spans of time
        if times.dtype.kind in "mM" and len(times) > 1:
            steps = np.asarray((times[1:] - times[:-1]).total_seconds()) / 3600
            if not (steps > 0).all():
                raise InputError(f"The times in the index of {name} do not rise. Sort it, or give `hours`.")
            found[name] = np.append(steps, steps[-1])
    first = next(iter(found), "")
    for name, hours in found.items():
        if len(hours) == len(found[first]) and (hours != found[first]).any():
            raise InputError(f"The times of {name} and {first} differ in their steps. Give both one index.")
    return found.get(first, 1.0)


def _checked_hours(hours: Any) -> Array | np.ndarray:
    rule = "hours must be a number above zero, or one for each period"
    array: Array | np.ndarray
    if is_traced(hours):
        array = jnp.asarray(hours, float)
    elif (array := np.asarray(hours)).dtype.kind not in "iuf" or not np.all((array > 0) & (array < np.inf)):
        raise InputError(f"{rule}, not {brief(hours)}.")
    if array.ndim > 1:
        raise InputError(f"{rule}, but has shape {array.shape}. For several horizons, use jax.vmap.")
    return array.astype(float)


def _checked_starts(grid: Grid, start: Schedule | Start, count: int) -> CopyStarts:
    """Return the start of each of `count` periods."""
    iterate = None
    if isinstance(start, Schedule):
        iterate, start = PrimalDual(*start._iterate), start.periods
    if np.ndim(getattr(start, "pg", 0)) < 2:
        start = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), checked_start(grid, start))
    elif start is not None:
        if len(start.pg) != count:
            raise InputError(f"The start has {len(start.pg)} periods, but the horizon has {count}.")
        jax.eval_shape(jax.vmap(lambda period: checked_start(grid, period)), start)
    return jax.tree.map(as_float, start), iterate


def _with_warning(schedule: Schedule) -> Schedule:
    """Warn if the schedule is known to have a storage unit that charges and discharges at once."""
    if not is_traced(schedule.simultaneous) and len(periods := np.flatnonzero(schedule.simultaneous)):
        message = (
            f"A storage unit charges and discharges at once in {len(periods)} of the periods, first in "
            f"period {periods[0]}. That wastes energy, which costs nothing where the price is at most zero. "
            "Its variable `simultaneous` has the amounts, and a `discharge_cost` discourages it."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return schedule
