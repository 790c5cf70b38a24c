"""The ground truth: the same problems as `opf/solver.py`, solved on the host by Ipopt."""

from collections.abc import Mapping
from functools import partial
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.solution import Prediction, Solution, Status
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.opf.derivatives import first_derivatives, lagrangian_gradient
from jaxopf.solve.opf.forcing import least_multipliers
from jaxopf.solve.opf.ipopt.callbacks import Callbacks
from jaxopf.solve.opf.problem import OpfOutcome, OptimalityError, PrimalDual, Problem, constraints
from jaxopf.solve.opf.report import to_solution
from jaxopf.solve.opf.residuals import optimality_error
from jaxopf.solve.opf.starts import StartKind
from jaxopf.solve.opf.tasks import Inputs, Task, dc_task, projection
from jaxopf.solve.opf.terms.checks import Terms
from jaxopf.sparse.lanes import lanewise

Options = Mapping[str, str | int | float] | None

_DEFAULTS: dict[str, str | int | float] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "max_iter": 1000,
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "compl_inf_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-6,
    # Relaxed bounds would leave a voltage outside its limit, or a balance broken once it is moved back.
    "bound_relax_factor": 0.0,
    # The problem's objective has slopes near 1. Ipopt's own scaling aims at 100.
    "obj_scaling_factor": 30.0,
}
# Equations beyond the buses' balances may repeat each other. Their multipliers then drift to huge opposite
# values, by which Ipopt divides its dual error, and so it stops early. The first option keeps them small,
# and the last two check that. They slow other problems down, so they serve only a second try.
_FOR_REPEATED_EQUATIONS: dict[str, str | int | float] = {
    "perturb_always_cd": "yes",
    "mumps_permuting_scaling": 0,  # which can fail on a singular matrix
    "dual_inf_tol": 1e-4,
    "acceptable_dual_inf_tol": 1e-3,
}
_DOUBTFUL = 1e-6  # a dual residual above Ipopt's own "acceptable" tolerance calls for that try
# Ipopt's own barrier and pushes would move a good start far from its limits.
_FROM_POINT = {"mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3, "bound_mult_init_method": "mu-based"}
_FROM_MULTIPLIERS = {"warm_start_init_point": "yes", "mu_init": 1e-4} | {
    f"warm_start_{name}": 1e-5 for name in ("bound_push", "bound_frac", "slack_bound_push", "mult_bound_push")
}
_START_OPTIONS: dict[StartKind, Mapping[str, object]] = {
    StartKind.FLAT: {},
    StartKind.COLD: {},
    StartKind.TARGET: _FROM_POINT,
    StartKind.PRIMAL: _FROM_POINT,
    StartKind.PRIMAL_DUAL: _FROM_MULTIPLIERS,
}
# Ipopt's return codes. 1 is a solution to its "acceptable" tolerances.
_STATUS = {0: Status.SOLVED, 1: Status.SOLVED, 2: Status.INFEASIBLE, -1: Status.ITERATION_LIMIT}
_INVALID_OPTION = -12
_VERBOSE = {"print_level": 5}


def ipopt_missing() -> str:
    """Why Ipopt cannot run here and how to get it, or "" if it can."""
    try:
        import cyipopt  # noqa: F401
    except ImportError as error:
        return (
            f"Ipopt is not available ({error}). Use the JAX solver, or get Ipopt: "
            "conda install -c conda-forge cyipopt, or install the Ipopt library and then pip install cyipopt."
        )
    return ""


def ipopt_opf(
    grid: Grid,
    start: Start = None,
    *,
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    terms: Terms = (),
    options: Options = None,
    verbose: bool = False,
) -> Solution:
    """Solve the optimal power flow with Ipopt, on the host. It cannot be jitted; `ac_opf` and `dc_opf` can.

    An infeasible grid gives `converged == False` and a `status`, not an error.

    Args:
        grid: One scenario.
        start: A Solution or Prediction to start from. An OPF's Solution brings its multipliers too.
        model: The flow model.
        convention: Which DC model; see `dc_opf`.
        terms: More variables, costs and constraints, from `jaxopf.terms`.
        options: Ipopt's own options, such as `{"tol": 1e-10}`.
        verbose: Whether to print Ipopt's iteration log.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> print(f"{jaxopf.ipopt_opf(grid).cost:.1f} $/h")
        2178.1 $/h
    """
    if model not in ("ac", "dc"):
        raise InputError(f"There is no flow model {model!r}. Use 'ac' or 'dc'.")
    grid = checked_grid(grid, opf=True)
    task = Task() if model == "ac" else dc_task(convention)
    return solve_task(task, task.inputs(grid, None, terms), checked_start(grid, start), options, verbose)


def ipopt_project(
    grid: Grid,
    guess: Prediction | Solution,
    norm: int = 2,
    *,
    terms: Terms = (),
    options: Options = None,
    verbose: bool = False,
) -> Solution:
    """`project`, solved by Ipopt on the host."""
    task, grid, target = projection(grid, guess, norm)
    return solve_task(task, task.inputs(grid, target, terms), target, options, verbose)


def solve_task(task: Task, inputs: Inputs, start: Start, options: Options, verbose: bool) -> Solution:
    """Solve any task for a checked grid."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((inputs, start))):
        raise InputError(
            "Ipopt runs on the host, not under jit, vmap or grad. Use ac_opf, dc_opf or project there."
        )
    if advice := ipopt_missing():
        raise InputError(advice)
    options = {**(_VERBOSE if verbose else {}), **(options or {})}
    problem, ((first, kind), *others) = _prepare(task, inputs, start)
    iterate, status, iterations = _search(problem, first, kind, options)
    ran_out = False
    for later, kind in others:
        # A caller's function may be undefined at one start, which then fails before any step.
        if status == (Status.INFEASIBLE if iterations else Status.FAILED):
            found, ended, more = _search(problem, later, kind, options)
            iterations += more
            if ended == Status.SOLVED:
                iterate, status = found, ended
            ran_out |= ended == Status.ITERATION_LIMIT
    if status == Status.INFEASIBLE and ran_out:
        status = Status.ITERATION_LIMIT
    outcome = OpfOutcome(iterate.z, np.int32(status), np.int32(iterations), *_measure(problem, iterate))  # type: ignore[arg-type]
    return _finish(task, inputs[0], problem, iterate, outcome)


def _search(
    problem: Problem, start: PrimalDual, start_kind: Array, options: Options
) -> tuple[PrimalDual, Status, int]:
    """Where Ipopt ends from one start, how, and after how many iterations."""
    iterate, status, iterations = _run(problem, start, start_kind, options)
    if len(problem.balanced) == 2 * len(problem.topology.bus_id) or status == Status.INFEASIBLE:
        return iterate, status, iterations
    doubtful = status == Status.SOLVED and _measure(problem, iterate)[1].dual_residual > _DOUBTFUL
    if doubtful or status == Status.FAILED:
        iterate, status, more = _run(
            problem, start, start_kind, {**_FOR_REPEATED_EQUATIONS, **(options or {})}
        )
        iterations += more
    return iterate, status, iterations


def _run(
    problem: Problem, iterate: PrimalDual, start_kind: Array, options: Options
) -> tuple[PrimalDual, Status, int]:
    """One call of Ipopt."""
    import cyipopt

    if problem.trivially_infeasible:
        return iterate, Status.INFEASIBLE, 0
    callbacks = Callbacks(problem)
    if not callbacks.is_finite_at(np.asarray(iterate.point)):
        return iterate, Status.FAILED, 0

    limits = callbacks.limits()
    solver = cyipopt.Problem(n=len(limits["lb"]), m=len(limits["cl"]), problem_obj=callbacks, **limits)
    for name, value in {**_DEFAULTS, **_START_OPTIONS[StartKind(int(start_kind))], **(options or {})}.items():
        try:
            solver.add_option(name, value)
        except TypeError:
            raise InputError(
                f"Ipopt refuses the option {name}={value!r}. Check its name and its type."
            ) from None
    _, info = solver.solve(**callbacks.pack(iterate))
    if info["status"] == _INVALID_OPTION:
        given = ", ".join(f"{name}={value!r}" for name, value in (options or {}).items())
        raise InputError(
            f"Ipopt cannot run with the options {given}. One of them needs a library that this Ipopt lacks, "
            "as any linear_solver but 'mumps' does in its wheel. Leave it out, or use another build."
        )
    status = _STATUS.get(info["status"], Status.FAILED)
    return callbacks.unpack(info), status, callbacks.iterations


@partial(jax.jit, static_argnums=0)
def _prepare(task: Task, inputs: Inputs, start: Start) -> tuple[Problem, list[tuple[PrimalDual, Array]]]:
    problem = task.build(inputs)
    return problem, task.starts(inputs[0], problem, start)


@partial(jax.jit, static_argnums=0)
def _finish(task: Task, grid: Grid, problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Solution:
    return task.finish(grid, to_solution(problem, *least_multipliers(problem, iterate, outcome)))


@jax.jit
@partial(lanewise, width=1)
def _measure(problem: Problem, iterate: PrimalDual) -> tuple[Array, OptimalityError]:
    """The Lagrangian's gradient and the residuals of Ipopt's answer, as the JAX solver measures its own."""
    first = first_derivatives(problem, iterate.point)
    gradient = lagrangian_gradient(problem, first, iterate)
    return gradient, optimality_error(problem, iterate, constraints(problem, iterate.point), first, gradient)
