"""The OPF functions that users call. Each checks its input, chooses a `Formulation` and calls a solver."""

from typing import Literal

from jaxopf.errors import InputError
from jaxopf.grid import Grid, with_linear_pattern
from jaxopf.physics.equations import checked_arrays
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.opf.model.formulation import Formulation, Inputs, ReferencePoint
from jaxopf.solve.opf.model.terms.checks import Terms, checked_terms
from jaxopf.solve.opf.model.terms.curvature import PRICES
from jaxopf.solve.opf.nlp.tracing import with_fingerprint
from jaxopf.solve.opf.solvers.interior_point.options import InteriorPointOptions, solver_settings
from jaxopf.solve.opf.solvers.interior_point.solver import solve_in_jax
from jaxopf.solve.opf.solvers.ipopt.solver import IpoptOptions, solve_with_ipopt

TOL, _MAX_ITERATIONS = 1e-6, 150


def ac_opf(
    grid: Grid,
    start: Start = None,
    *,
    terms: Terms = (),
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
) -> Solution:
    """Solve the AC optimal power flow by an interior-point method in pure JAX.

    It works under `jit` and `vmap`, and can be differentiated with respect to any array of the grid or the
    terms. A scenario that fails has `converged == False`, a `status`, finite values and zero derivatives. It
    does not affect the other scenarios of a batch.

    Args:
        grid: One scenario.
        start: A Solution or Prediction to start from. The multipliers of an OPF's Solution are used too,
            unless the OPF has terms, DC lines, dispatchable loads or linear constraints.
        terms: More variables, costs and constraints, from `jaxopf.terms`.
        tol: `converged` means that every balance and limit holds to `tol` p.u., the Lagrangian's gradient is
            within `tol` times the largest price, and the duality gap is at most `tol / 10` times the cost.
        max_iterations: The limit on iterations, summed over all restarts. Each takes one factorization.
        kinks: Whether to fill `Solution.kink`, at the cost of two more factorizations.
        verbose: Whether to print a line for each iteration. The solver is then slower.
        options: The tuning constants of the method, if not the defaults.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> best = jaxopf.ac_opf(grid)
        >>> print(best.converged, f"{best.cost:.1f} $/h")
        True 2178.1 $/h
    """
    grid, formulation = checked_grid(grid, opf=True), Formulation("ac")
    settings = solver_settings(tol, max_iterations, kinks, verbose, options)
    return solve_in_jax(
        formulation, make_inputs(formulation, grid, terms), checked_start(grid, start), settings
    )


def dc_opf(
    grid: Grid,
    start: Start = None,
    *,
    convention: Literal["matpower", "powermodels"] = "matpower",
    terms: Terms = (),
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
) -> Solution:
    """Solve the DC optimal power flow, with the arguments of `ac_opf`. It has vm = 1, and no reactive power.

    A branch carries (angle difference - shift) / (x tap) in MATPOWER's `convention`. It carries
    angle difference * x / (r^2 + x^2) in that of PowerModels, which PGLib's baseline results use.
    """
    grid, formulation = checked_grid(grid, opf=True), _dc_formulation(convention)
    settings = solver_settings(tol, max_iterations, kinks, verbose, options)
    return solve_in_jax(
        formulation, make_inputs(formulation, grid, terms), checked_start(grid, start), settings
    )


def taylor_opf(
    grid: Grid,
    around: Prediction | Solution,
    *,
    reactive: bool = True,
    curvature: bool = False,
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
) -> Solution:
    """Solve the OPF with its flows and shunts linearized about the voltages of `around`.

    Flow limits stay quadratic. Without `reactive`, magnitudes stay at `around.vm` and only active power is
    modelled. With `curvature`, the objective gains the Lagrangian's second-order term, at the multipliers of
    `around`. The answer is then a step of sequential quadratic programming, and need not lie at a vertex.
    """
    grid = checked_grid(grid, opf=True)
    around = checked_start(grid, around)
    vm, va = checked_arrays(grid, vm=getattr(around, "vm", None), va=getattr(around, "va", None))
    if not curvature:  # Only the voltages are kept, so that every kind of `around` shares one compilation.
        around = Prediction(grid.pg, grid.vg, vm, va)
    elif any(getattr(around, name, None) is None for name in PRICES):
        raise InputError(f"curvature needs {', '.join(PRICES)} in `around`. Give it an AC-OPF's Solution.")
    formulation = Formulation("taylor-ac" if reactive else "taylor-dc", curvature=bool(curvature))
    settings = solver_settings(tol, max_iterations, kinks, verbose, options)
    return solve_in_jax(formulation, make_inputs(formulation, grid, reference_point=around), None, settings)


def project(
    grid: Grid,
    guess: Prediction | Solution,
    norm: int = 2,
    *,
    terms: Terms = (),
    tol: float = TOL,
    max_iterations: int = _MAX_ITERATIONS,
    kinks: bool = False,
    verbose: bool = False,
    options: InteriorPointOptions | None = None,
) -> Solution:
    """Return the AC-feasible point nearest to a guess. It is differentiable in both the grid and the guess.

    The solver starts from the guess. The distance is the L1 or the L2 `norm` over `pg` and the voltage
    magnitudes, in p.u. Every bus's magnitude counts if the guess has `vm`, and otherwise only those of buses
    with a generator in service. Each 10,000 $/h that the `terms` cost counts as one unit of distance.

    The result's `cost` is the generation cost at that point. Its multipliers belong to the distance, which is
    squared for L2, and so are not prices.
    """
    formulation, inputs = _projection(grid, guess, norm, terms)
    settings = solver_settings(tol, max_iterations, kinks, verbose, options)
    return solve_in_jax(formulation, inputs, inputs.reference_point, settings)


def ipopt_opf(
    grid: Grid,
    start: Start = None,
    *,
    model: Literal["ac", "dc"] = "ac",
    convention: Literal["matpower", "powermodels"] = "matpower",
    terms: Terms = (),
    options: IpoptOptions = None,
    verbose: bool = False,
) -> Solution:
    """Solve the optimal power flow with Ipopt, on the host. Unlike `ac_opf`, it cannot be jitted.

    An infeasible grid gives `converged == False` and a `status`, not an error.

    Args:
        grid: One scenario.
        start: A Solution or Prediction to start from. The multipliers of an OPF's Solution are used too,
            unless the OPF has terms, DC lines, dispatchable loads or linear constraints.
        model: The flow model.
        convention: Which DC model: see `dc_opf`.
        terms: More variables, costs and constraints, from `jaxopf.terms`.
        options: Ipopt's own options, such as `{"tol": 1e-10}`.
        verbose: Whether to print Ipopt's iteration log.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> print(f"{jaxopf.ipopt_opf(grid).cost:.1f} $/h")
        2178.1 $/h
    """
    formulation, grid = formulation_of(model, convention), checked_grid(grid, opf=True)
    inputs = make_inputs(formulation, grid, terms)
    return solve_with_ipopt(formulation, inputs, checked_start(grid, start), options, verbose)


def ipopt_project(
    grid: Grid,
    guess: Prediction | Solution,
    norm: int = 2,
    *,
    terms: Terms = (),
    options: IpoptOptions = None,
    verbose: bool = False,
) -> Solution:
    """Solve the problem of `project` with Ipopt, on the host. `options` is as for `ipopt_opf`."""
    formulation, inputs = _projection(grid, guess, norm, terms)
    return solve_with_ipopt(formulation, inputs, inputs.reference_point, options, verbose)


def make_inputs(
    formulation: Formulation, grid: Grid, terms: Terms = (), reference_point: ReferencePoint = None
) -> Inputs:
    """Return the inputs of an OPF on a checked grid, with the static data that key its compiled code.

    Those are the nonzeros of the grid's linear constraints, and the fingerprint of each of the user's terms.
    """
    terms = tuple(with_fingerprint(term, grid, formulation.reactive) for term in checked_terms(terms))
    return Inputs(with_linear_pattern(grid, always=True), reference_point, terms)


def formulation_of(model: Literal["ac", "dc"], convention: Literal["matpower", "powermodels"]) -> Formulation:
    """Return the formulation that a user's `model` and `convention` name."""
    if model not in ("ac", "dc"):
        raise InputError(f"There is no flow model {model!r}. Use 'ac' or 'dc'.")
    return Formulation("ac") if model == "ac" else _dc_formulation(convention)


def _dc_formulation(convention: Literal["matpower", "powermodels"]) -> Formulation:
    if convention not in ("matpower", "powermodels"):
        raise InputError(f"There is no DC convention {convention!r}. Use 'matpower' or 'powermodels'.")
    return Formulation(convention)


def _projection(
    grid: Grid, guess: Prediction | Solution, norm: int, terms: Terms
) -> tuple[Formulation, Inputs]:
    """Check the arguments of a projection, and return its formulation and its inputs."""
    if norm not in (1, 2):
        raise InputError(f"norm is {norm!r}, but must be 1 or 2.")
    if guess is None:
        raise InputError("A projection needs a Prediction or a Solution to stay near.")
    grid, formulation = (
        checked_grid(grid, opf=True, needs_costs=False),
        Formulation("ac", "l1" if norm == 1 else "l2"),
    )
    return formulation, make_inputs(formulation, grid, terms, checked_start(grid, guess))
