"""The nonlinear program of a horizon, with a lane for each period, and the `Schedule` of its solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from jaxopf.schedule import Schedule
from jaxopf.solution import Solution, Status
from jaxopf.solve.implicit import zero_nonfinite
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.model.horizon import Horizon
from jaxopf.solve.opf.model.terms.ramp import Ramp
from jaxopf.solve.opf.model.terms.storage import Storage
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.nlp.element_sets import selected_rows
from jaxopf.solve.opf.nlp.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.nlp.readout import to_differentiable_solution, to_solution

# The Solution of each period and its unscaled iterate, with the period first.
Periods = tuple[Solution, PrimalDual]


@partial(jax.jit, static_argnums=0)
def period_problem(formulation: Formulation, inputs: Inputs) -> Problem:
    """Return the nonlinear program of one period. It is jitted so that all its uses share one trace."""
    return assemble(formulation.build(inputs))


def read_period(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, read: Callable[..., Solution] = to_solution
) -> Periods:
    """Return the results of one period."""
    return read(problem, iterate, outcome), problem.unscale(iterate)


def read_differentiably(problem: Problem, iterate: PrimalDual, outcome: OpfOutcome) -> Periods:
    """Return the results of all periods as a differentiable function of their lanes."""
    if problem.links:
        iterate = iterate._replace(y=problem.links.spread(iterate.y))
    read = partial(read_period, read=to_differentiable_solution)
    return jax.vmap(read, in_axes=-1)(problem, iterate, outcome)


def to_schedule(formulation: Formulation, horizon: Horizon, results: Periods) -> Schedule:
    """Add each period's cost, and sum up the horizon. Unlinked periods each have their own status."""
    periods, hours = horizon.map(formulation.finish, results[0]), horizon.hours
    terms, simultaneous = [], jnp.zeros(len(hours), bool)
    for term, result in zip(horizon.terms, periods.terms or (), strict=True):
        if term._traits.cumulative_total:
            used = result.variables["used"].reshape(result.total.shape)
            result = replace(result, variables={"used": used}, total=used[-1], price=result.price[-1])
        if isinstance(term, Storage) and result.variables:
            simultaneous |= (result.variables["simultaneous"] > 0).any(1)
        terms.append(replace(result, cost=hours @ result.cost))
    infeasible = (periods.status == Status.INFEASIBLE).any()
    status = jnp.where(infeasible, jnp.int32(Status.INFEASIBLE), periods.status.max())
    schedule = Schedule(
        objective=hours @ periods.objective,
        converged=status == Status.SOLVED,
        status=status,
        iterations=periods.iterations.max(),
        hours=hours,
        periods=periods,
        terms=tuple(terms),
        simultaneous=simultaneous & (status == Status.SOLVED),
        _elements=tuple(
            (k, kind, tuple(selected_rows(term, horizon.grid.topology.sizes[term.on]).tolist()))
            for k, term in enumerate(horizon.terms)
            for kind, of_kind in (("storage", Storage), ("ramp", Ramp))
            if isinstance(term, of_kind)
        ),
        _iterate=tuple(jax.lax.stop_gradient(results[1])),
    )
    return zero_nonfinite(schedule)
