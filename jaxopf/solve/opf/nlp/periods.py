"""The `Schedule` of a horizon, from the results of its periods."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxopf.schedule import Schedule
from jaxopf.solution import Status
from jaxopf.solve.implicit import zero_nonfinite
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.model.horizon import Horizon
from jaxopf.solve.opf.model.terms.ramp import Ramp
from jaxopf.solve.opf.model.terms.storage import Storage
from jaxopf.solve.opf.nlp.copies import CopyResults
from jaxopf.solve.opf.nlp.element_sets import selected_rows


def to_schedule(formulation: Formulation, horizon: Horizon, results: CopyResults) -> Schedule:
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
