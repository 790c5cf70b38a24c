"""Read a Solution out of a solver's last iterate, for one scenario."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxopf.solution import DUAL, PRIMAL, Solution, Status, TermResult
from jaxopf.solve.opf.model.terms.elements import PREVIOUS
from jaxopf.solve.opf.nlp.element_sets import local_name
from jaxopf.solve.opf.nlp.index_maps import scatter_sum, slice_rows
from jaxopf.solve.opf.nlp.optimality import lagrangian
from jaxopf.solve.opf.nlp.problem import OpfOutcome, OptimalityError, PrimalDual, Problem


def to_solution(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Solution:
    """Return the Solution at an iterate, in the user's units. `Formulation.finish` adds the cost."""
    topology, unscaled = problem.topology, problem.unscale(iterate)
    x, (z_lower, z_upper) = unscaled.x, problem.split_bounds(unscaled.z)
    mu = scatter_sum(x.shape, problem.bound_slices(-z_lower, z_upper))
    # A fixed variable has no bounds in the problem. Their multiplier is minus the Lagrangian's gradient.
    mu = jnp.where(problem.free, mu, -problem.objective_scale * outcome.gradient * problem.in_use)
    fields = {name: jnp.zeros(topology.sizes[axis]) for name, axis in (PRIMAL | DUAL).items()}
    fields |= {name: problem.block(x, name) for name in problem.index.with_role("network", "control")}
    fields |= {f"mu_{name}": problem.block(mu, name) for name in ("vm", "pg", "qg")}
    fields["lmp"], fields["lmq"] = unscaled.y[: 2 * problem.n_bus].reshape(2, -1) / topology.base_mva
    for group, term, rows in problem.terms():
        multipliers = [slice_rows(unscaled.z, limit) for limit in rows.limits]
        for name, value in term._solution_fields(group.view(group.read(x)), multipliers).items():
            fields[name] = fields.get(name, 0) + value
    for totals in problem.totals:
        if totals.total_multipliers:
            fields[totals.total_multipliers] = slice_rows(unscaled.y, totals.equalities)
    results = tuple(_term_result(problem, unscaled, k) for k in range(problem.n_user_terms))
    status = outcome.status
    if results:
        wrong = (status == Status.SOLVED) & _violates_dropped_limit(problem, x)
        status = jnp.where(wrong, jnp.int32(Status.FAILED), status)
    return Solution(
        **fields,  # type: ignore[arg-type]
        **_finite_residuals(outcome.error),
        converged=status == Status.SOLVED,
        iterations=outcome.iterations,
        status=status,
        dead=~problem.equality_on[: problem.n_bus],
        kink=outcome.kink,
        terms_cost=jnp.array([result.cost for result in results]).sum() if results else None,
        terms=results or None,
    )


def to_differentiable_solution(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Solution:
    """Return the same Solution as `to_solution`, as a differentiable function of the problem and the iterate.

    The fixed variables and the Lagrangian's gradient are computed again from the problem, since the solver's
    own copies of them have no derivatives.
    """
    problem = problem.following_binding_bounds(outcome.gradient)
    iterate = iterate._replace(x=problem.with_fixed_values(iterate.x))
    gradient = jax.grad(lagrangian, argnums=1)(problem, iterate).x
    return to_solution(problem, iterate, outcome._replace(gradient=gradient))


def _finite_residuals(error: OptimalityError) -> dict[str, Array]:
    """Return the residuals by name. A Solution is finite, so after a NaN they are the largest float."""
    finite = jnp.isfinite(sum(error))
    return {name: jnp.where(finite, value, jnp.finfo(float).max) for name, value in error._asdict().items()}


def _violates_dropped_limit(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Return whether x violates a user's limit that assembly left out because it seemed always met."""
    violated = [jnp.array(False)]
    for group in (g for g in problem.groups if not all(member.term._traits.trusted for member in g.terms)):
        term_values = group.term_values(group.read(x))
        for values, member, rows in zip(term_values, group.terms, group.index.term_rows, strict=True):
            if not member.term._traits.trusted:
                for limit, limit_rows in zip(values.limits, rows.limits, strict=True):
                    violated.append(((limit > 0) & ~slice_rows(problem.inequality_on, limit_rows)).any())
    return jnp.array(violated).any()


def _term_result(problem: Problem, unscaled: PrimalDual, user_index: int) -> TermResult:
    """Return the cost, variables, multipliers and totals of the user's `terms[user_index]`."""
    index, cost, mu = problem.index, jnp.zeros(()), []
    names = [name for name, owner in zip(index.names, index.user_indices, strict=True) if owner == user_index]
    variables, total, price = (
        {local_name(name): problem.block(unscaled.x, name) for name in names},
        None,
        None,
    )
    variables = {name: value for name, value in variables.items() if not name.startswith(PREVIOUS)}
    for group in problem.groups:
        for k, rows in enumerate(group.index.term_rows):
            if rows.user_index != user_index:
                continue
            cost += sum(part.sum() for part in group.term_values(group.read(unscaled.x))[k].cost)
            traits = group.terms[k].term._traits
            if traits.reports_mu or not traits.trusted:  # most of the library's have named fields for these
                mu += [slice_rows(unscaled.z, limit) for limit in rows.limits]
                mu += [slice_rows(unscaled.y, equation) for equation in rows.equations + rows.received]
            for link in rows.received[:1]:
                elements = group.view(group.read(unscaled.x))
                if reported := group.terms[k].term._link_report(elements, slice_rows(unscaled.y, link)):
                    variables, price = {**variables, **reported.variables}, reported.price
    for totals in (totals for totals in problem.totals if totals.user_index == user_index):
        total = variables.pop(totals.name).reshape(totals.shape)
        price = slice_rows(unscaled.y, totals.equalities).reshape(totals.shape)
    return TermResult(cost, variables, tuple(mu), total, price)
