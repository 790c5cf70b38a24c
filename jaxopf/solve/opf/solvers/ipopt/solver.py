"""Run Ipopt on an OPF: its options, its restarts, and the reading of its answer."""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxopf.batching.lanes import lanewise
from jaxopf.errors import InputError
from jaxopf.solution import Solution, Status
from jaxopf.solve.inputs import Start
from jaxopf.solve.opf.initialization import CopyStarts, StartingPoint, StartKind, starting_points
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.nlp.copies import Copies, CopyResults, Finish, read_copy
from jaxopf.solve.opf.nlp.derivatives import first_derivatives, lagrangian_gradient
from jaxopf.solve.opf.nlp.optimality import optimality_error
from jaxopf.solve.opf.nlp.postsolve import smallest_multipliers
from jaxopf.solve.opf.nlp.problem import OpfOutcome, OptimalityError, PrimalDual, Problem, constraints
from jaxopf.solve.opf.nlp.readout import to_solution
from jaxopf.solve.opf.solvers.ipopt.callbacks import Callbacks
from jaxopf.tracers import is_traced

IpoptOptions = Mapping[str, str | int | float] | None

_DEFAULTS: dict[str, str | int | float] = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # so that an ipopt.opt in the working folder is not read
    "max_iter": 1000,
    "tol": 1e-8,
    "constr_viol_tol": 1e-7,
    "compl_inf_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_compl_inf_tol": 1e-6,
    # Relaxed bounds would leave a voltage outside its limit, or a balance violated once it is moved back.
    "bound_relax_factor": 0.0,
    # The problem's objective has derivatives near 1, and Ipopt's own scaling aims at 100.
    "obj_scaling_factor": 30.0,
}
# Equalities other than the power balances may be linearly dependent. Their multipliers then drift to huge
# values of opposite sign. Ipopt divides its dual error by their size, and so stops early. The first option
# keeps them small, and the last two check the unscaled error. They slow other problems down, so only a second
# try uses them.
_FOR_DEPENDENT_EQUALITIES: dict[str, str | int | float] = {
    "perturb_always_cd": "yes",
    "mumps_permuting_scaling": 0,  # this step of MUMPS can fail on a singular matrix
    "dual_inf_tol": 1e-4,
    "acceptable_dual_inf_tol": 1e-3,
}
_MAX_DUAL_RESIDUAL = 1e-6  # Ipopt's own "acceptable" tolerance. A larger residual calls for that second try.
# For warm starts. Ipopt's default barrier parameter and bound pushes would move a good start far from its
# limits.
_WARM_PRIMAL = {"mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3, "bound_mult_init_method": "mu-based"}
_WARM_PRIMAL_DUAL = {"warm_start_init_point": "yes", "mu_init": 1e-4} | {
    f"warm_start_{name}": 1e-5 for name in ("bound_push", "bound_frac", "slack_bound_push", "mult_bound_push")
}
_START_OPTIONS: dict[int, Mapping[str, object]] = {
    StartKind.TARGET: _WARM_PRIMAL,
    StartKind.PRIMAL: _WARM_PRIMAL,
    StartKind.PRIMAL_DUAL: _WARM_PRIMAL_DUAL,
}
# Ipopt's return codes. 1 is a solution to its "acceptable" tolerances.
_STATUS = {0: Status.SOLVED, 1: Status.SOLVED, 2: Status.INFEASIBLE, -1: Status.ITERATION_LIMIT}
_INVALID_OPTION = -12
_VERBOSE = {"print_level": 5}


def ipopt_missing() -> str:
    """Return why Ipopt cannot run here and how to install it, or "" if it can run."""
    try:
        import cyipopt  # noqa: F401
    except ImportError as error:
        return (
            f"Ipopt is not available ({error}). Use the JAX solver, or get Ipopt: "
            "conda install -c conda-forge cyipopt, or install the Ipopt library and then pip install cyipopt."
        )
    return ""


def solve_with_ipopt(
    formulation: Formulation, inputs: Inputs, start: Start, options: IpoptOptions, verbose: bool
) -> Solution:
    """Solve one scenario's OPF."""
    options = checked_options(options, verbose, (inputs, start), "ac_opf, dc_opf or project")
    problem, points = _prepare(formulation, inputs, start)
    return _finish(formulation, Inputs(inputs.grid), problem, *_solve_with_restarts(problem, points, options))


def solve_copies_with_ipopt(
    formulation: Formulation, finish: Finish, copies: Copies, start: CopyStarts, options: IpoptOptions
) -> PyTree:
    """Solve linked copies of an OPF as a single nonlinear program, with the result of `checked_options`."""
    problem, points = _prepare_copies(formulation, copies, start)
    return _finish_copies(
        formulation, finish, copies, problem, *_solve_with_restarts(problem, points, options)
    )


def checked_options(options: IpoptOptions, verbose: bool, data: PyTree, in_jax: str) -> IpoptOptions:
    """Return the user's options, or raise if Ipopt cannot run on `data`. `in_jax` names what could."""
    if is_traced(data):
        raise InputError(f"Ipopt runs on the host, not under jit, vmap or grad. Use {in_jax} there.")
    if not isinstance(options or {}, Mapping):
        raise InputError("options must be a dict of Ipopt's own options, such as {'tol': 1e-10}.")
    if advice := ipopt_missing():
        raise InputError(advice)
    return {**(_VERBOSE if verbose else {}), **(options or {})}


def _solve_with_restarts(
    problem: Problem, points: list[StartingPoint], options: IpoptOptions
) -> tuple[PrimalDual, OpfOutcome]:
    """Return the first converged result, or the first start's if none converges.

    The next starting point is tried if Ipopt found the problem locally infeasible, or failed before its first
    step, as it does where a user's function is undefined.
    """
    first, *restarts = points
    iterate, status, iterations = _solve_from(problem, first, options)
    ran_out = False
    for point in restarts:
        if status == (Status.INFEASIBLE if iterations else Status.FAILED) and not point.repeats(first).all():
            new_iterate, new_status, more = _solve_from(problem, point, options)
            iterations += more
            if new_status == Status.SOLVED:
                iterate, status = new_iterate, new_status
            ran_out |= new_status == Status.ITERATION_LIMIT
    if status == Status.INFEASIBLE and ran_out:
        status = Status.ITERATION_LIMIT
    # Only derivatives need the slacks, and this solver has none, so any array of their shape will do.
    ending = (np.full(iterate.x.shape[1:], value, np.int32) for value in (status, iterations))
    return iterate, OpfOutcome(iterate.z, *ending, *_measure(problem, iterate))  # type: ignore[arg-type]


def _solve_from(
    problem: Problem, start: StartingPoint, options: IpoptOptions
) -> tuple[PrimalDual, Status, int]:
    """Return the last iterate, the status and the iterations from one start.

    If the problem may have dependent equalities, a failed or inaccurate solve is repeated with options for
    them.
    """
    iterate, status, iterations = _call_ipopt(problem, start, options)
    if problem.n_equalities == 2 * problem.n_bus:
        return iterate, status, iterations
    inaccurate = (
        status == Status.SOLVED and _measure(problem, iterate)[1].dual_residual.max() > _MAX_DUAL_RESIDUAL
    )
    if inaccurate or status == Status.FAILED:
        iterate, status, more = _call_ipopt(problem, start, {**_FOR_DEPENDENT_EQUALITIES, **(options or {})})
        iterations += more
    return iterate, status, iterations


def _call_ipopt(
    problem: Problem, start: StartingPoint, options: IpoptOptions
) -> tuple[PrimalDual, Status, int]:
    """Run Ipopt once, and return its last iterate, its status and its iterations."""
    import cyipopt

    if problem.trivially_infeasible.any():
        return start.iterate, Status.INFEASIBLE, 0
    callbacks = Callbacks(problem)
    if not callbacks.is_finite_at(np.asarray(start.iterate.x)):
        return start.iterate, Status.FAILED, 0
    bounds = callbacks.bounds()
    solver = cyipopt.Problem(n=len(bounds["lb"]), m=len(bounds["cl"]), problem_obj=callbacks, **bounds)
    for name, value in {
        **_DEFAULTS,
        **_START_OPTIONS.get(int(start.kind.min()), {}),
        **(options or {}),
    }.items():
        try:
            solver.add_option(name, value)
        except TypeError:
            raise InputError(
                f"Ipopt refuses the option {name}={value!r}. Check its name and its type."
            ) from None
    _, info = solver.solve(**callbacks.pack(start.iterate))
    if info["status"] == _INVALID_OPTION:
        given = ", ".join(f"{name}={value!r}" for name, value in (options or {}).items())
        raise InputError(
            f"Ipopt cannot run with the options {given}. One of them needs a library that this Ipopt lacks, "
            "as any linear_solver but 'mumps' does in its wheel. Leave it out, or use another build."
        )
    return callbacks.unpack(info), _STATUS.get(info["status"], Status.FAILED), callbacks.iterations


@partial(jax.jit, static_argnums=0)
def _prepare(
    formulation: Formulation, inputs: Inputs, start: Start, iterate: PrimalDual | None = None
) -> tuple[Problem, list[StartingPoint]]:
    """Return the nonlinear program and its starting points."""
    problem = assemble(formulation.build(inputs))
    return problem, starting_points(formulation, inputs.grid, problem, start, iterate)


@partial(jax.jit, static_argnums=0)
def _finish(
    formulation: Formulation, inputs: Inputs, problem: Problem, iterate: PrimalDual, outcome: OpfOutcome
) -> Solution:
    """Return the Solution at Ipopt's last iterate."""
    return formulation.finish(inputs, to_solution(problem, *smallest_multipliers(problem, iterate, outcome)))


@partial(jax.jit, static_argnums=0)
def _prepare_copies(
    formulation: Formulation, copies: Copies, start: CopyStarts
) -> tuple[Problem, list[StartingPoint]]:
    """Return `_prepare` of each copy, as lanes."""
    return copies.map(lambda inputs, start: _prepare(formulation, inputs, *start), start, out_axes=-1)


@partial(jax.jit, static_argnums=(0, 1))
def _finish_copies(
    formulation: Formulation, finish: Finish, copies: Copies, problem: Problem, *result: PyTree
) -> PyTree:
    """Return what `finish` makes of Ipopt's last iterate and its outcome."""

    def read(problem: Problem, *result: PyTree) -> CopyResults:
        return read_copy(problem, *smallest_multipliers(problem, *result))

    return finish(formulation, copies, jax.vmap(read, in_axes=-1)(problem, *result))


@jax.jit
def _measure(problem: Problem, iterate: PrimalDual) -> tuple[Array, OptimalityError]:
    """Return the Lagrangian's gradient and the residuals at Ipopt's answer, as the JAX solver does."""
    if iterate.x.ndim == 1:
        return lanewise(_measure, width=1)(problem, iterate)
    first = first_derivatives(problem, iterate.x)
    gradient = lagrangian_gradient(problem, first, iterate)
    return gradient, optimality_error(problem, iterate, constraints(problem, iterate.x), first, gradient)
