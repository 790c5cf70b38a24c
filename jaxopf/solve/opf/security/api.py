"""The secure OPF functions that users call."""

import math
import warnings
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike

from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.secure_dispatch import SecureDispatch, in_contingencies
from jaxopf.solve.contingencies import listed
from jaxopf.solve.opf.api import TOL, formulation_of
from jaxopf.solve.opf.model.terms.checks import Terms
from jaxopf.solve.opf.security.inputs import SecureProblem, checked_problem
from jaxopf.solve.opf.security.result import to_secure_dispatch
from jaxopf.solve.opf.security.screening import screen, solve_at_once
from jaxopf.solve.opf.security.solvers import Solvers, ipopt_solvers, jax_solvers
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, solver_settings
from jaxopf.solve.opf.solvers.ipopt.solver import IpoptOptions, checked_options
from jaxopf.tracers import is_traced, under_jit

_MAX_ITERATIONS = 500  # with high penalties, the joint problem of many contingencies may take over 100
_MAX_NAMED = 5  # the most contingencies that a warning names


def secure_opf(
    grid: Grid,
    *,
    redispatch: ArrayLike | None = None,
    redispatch_price: ArrayLike = math.inf,
    participation: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    terms: Terms = (),
    after: Terms = (),
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    skip_unsurvivable: bool = False,
    screening: bool = True,
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
    **arrays: ArrayLike | None,
) -> SecureDispatch:
    """Find the cheapest dispatch from which the grid survives each contingency, in pure JAX.

    It optimizes over the few contingencies that bind, and then checks every one. Under `jit`, `vmap` or
    `grad` it solves all that it is given as one problem. It shares its other arguments with `ac_opf`.

    Args:
        grid: The base case.
        redispatch: How far each generator may move after a contingency, in p.u. Voltages are then free within
            their limits. Without it the dispatch is preventive: `pg` and the regulated voltages stay.
        redispatch_price: With a finite one, a generator may move further, at this many $/MWh.
        participation: In a preventive dispatch, the generators take up an imbalance in proportion to these
            factors. Without them the slack does.
        weights: The probability of each contingency, which makes the objective an expected cost. The base
            case has what they leave of 1.
        terms: From `jaxopf.terms`. They hold in the base case and after each contingency.
        after: `LoadShedding` and `SoftLimits` that hold only after a contingency.
        model, convention: The flow model, and which DC model: see `dc_opf`.
        skip_unsurvivable: Whether to leave out the contingencies that no dispatch survives. Otherwise they
            make the problem infeasible. Either way the result marks them.
        screening: False solves all contingencies as one problem, and cannot tell which are unsurvivable.
        verbose: Whether to print a line for each step of the screening, or without one for each iteration.
        arrays: Any of the grid's arrays, such as `branch_on` or `pmax`, with a row for each contingency. One
            without that axis holds after them all, as an emergency `rate` does. The default contingencies are
            the `single_outages`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> lines = jaxopf.single_outages(grid, generators=[])
        >>> jaxopf.secure_opf(grid, **lines, redispatch=0.1 * grid.pmax)
        SecureDispatch(6 contingencies, solved, 2 binding, objective 21340.06 $/h)
    """
    formulation = formulation_of(model, convention)
    problem = checked_problem(
        formulation, grid, redispatch, redispatch_price, participation, weights, terms, after, arrays
    )
    screening = screening and not (
        under_jit() or is_traced(problem.study, problem.states, tol, max_iterations)
    )
    settings = solver_settings(tol, max_iterations, False, verbose and not screening, options)
    return _solve(problem, jax_solvers(settings), screening, skip_unsurvivable, verbose)


def ipopt_secure_opf(
    grid: Grid,
    *,
    redispatch: ArrayLike | None = None,
    redispatch_price: ArrayLike = math.inf,
    participation: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    terms: Terms = (),
    after: Terms = (),
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    skip_unsurvivable: bool = False,
    screening: bool = True,
    options: IpoptOptions = None,
    verbose: bool = False,
    **arrays: ArrayLike | None,
) -> SecureDispatch:
    """Solve the problem of `secure_opf` with Ipopt, on the host. `options` is as for `ipopt_opf`."""
    formulation = formulation_of(model, convention)
    problem = checked_problem(
        formulation, grid, redispatch, redispatch_price, participation, weights, terms, after, arrays
    )
    options = checked_options(
        options, verbose and not screening, (problem.study, problem.states), "secure_opf"
    )
    return _solve(problem, ipopt_solvers(options), screening, skip_unsurvivable, verbose)


def _solve(
    problem: SecureProblem, solvers: Solvers, screening: bool, skip: bool, verbose: bool
) -> SecureDispatch:
    study, states, lost = problem
    if skip and not screening:
        raise InputError(
            "skip_unsurvivable needs screening, which cannot run under jit, vmap or grad. Solve once "
            "outside them, and leave out the rows that the result marks as `unsurvivable`."
        )
    found = screen(study, states, solvers, verbose) if screening else solve_at_once(study, states, solvers)
    dispatch = to_secure_dispatch(study, states, found, skip, lost)
    if screening and not found.unsecured.solution.converged:
        message = "The base case has no solution even without contingencies. jaxopf.diagnose(grid) says why."
        warnings.warn(message, InputWarning, stacklevel=3)
    elif not skip and found.unsurvivable.any():
        message = (
            f"No dispatch was found that survives {_unsurvivable(dispatch)}. Leave them out with "
            "skip_unsurvivable=True, or price them with after=(terms.LoadShedding(...), "
            "terms.SoftLimits(...)) and redispatch_price."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    elif skip and found.unsurvivable[1:].all():
        message = "No dispatch was found that survives any of the contingencies, so all are left out."
        warnings.warn(f"{message} Check that their limits are in p.u.", InputWarning, stacklevel=3)
    return dispatch


def _unsurvivable(dispatch: SecureDispatch) -> str:
    """Return a phrase that names the unsurvivable contingencies, with the conflicting ones apart."""
    phrases = []
    for mask, how in (
        (dispatch.unsurvivable & ~dispatch.conflicting, ""),
        (dispatch.conflicting, " beside the others"),
    ):
        if names := [dispatch.names[k] for k in np.flatnonzero(mask)]:
            phrases.append(f"{in_contingencies(len(names))}{how}: {listed(names, _MAX_NAMED)}")
    return "; nor ".join(phrases)
