"""A cheap second check of contingencies, by a power flow in place of an OPF.

A state that passed a check lies well inside its limits. When the dispatch changes, that state can mostly be
moved to within its redispatch of the new one, and still keep them. It then pays what it paid before, which
was the least that it could pay, so it is optimal again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxopf.grid import REFERENCE
from jaxopf.physics.equations import cost
from jaxopf.physics.limits import has_couplings, violations
from jaxopf.solution import PRIMAL, Prediction, Solution, as_solved, paid_limits
from jaxopf.solve.opf.model.held import in_both
from jaxopf.solve.opf.model.states import State, Study
from jaxopf.solve.power_flow.bus_types import Rules
from jaxopf.solve.power_flow.solver import MAX_ITERATIONS, solve_flow, with_set_points

_MARGIN = 0.1  # A generator keeps this share of its range free on each side, to take up the imbalance.
_WIDEST = 10.0  # p.u. An infinite range counts as this wide.
_KEPT = 1e-7  # p.u. A limit counts as kept to within this, which is stricter than an OPF's default `tol`.


def can_recheck(study: Study) -> bool:
    """Return whether a power flow and its violations cover all that a state of this study must obey."""
    grid = study.grid
    plain = not (study.terms or has_couplings(grid)) and (grid.topology.bus_type == REFERENCE).sum() == 1
    return bool(plain and study.formulation.reactive and not study.preventive)


@jax.jit
def recheck(
    study: Study, base_pg: Float[Array, "gen"], batch: tuple[State, Solution]
) -> tuple[Bool[Array, "state"], Solution]:
    """Move each state's last solution to within reach of `base_pg`. Return which pass, and the results."""

    def move(state: State, last: Solution) -> tuple[Array, Solution]:
        assert state.redispatch is not None and last.dead is not None
        given = study.grid.replace(**state.arrays)
        grid = as_solved(given, last)
        grid = grid.replace(pd=~last.dead * grid.pd, qd=~last.dead * grid.qd, **paid_limits(grid, last))
        room = jnp.where(in_both(study.grid, given), state.redispatch, jnp.inf)
        low, high = jnp.maximum(grid.pmin, base_pg - room), jnp.minimum(grid.pmax, base_pg + room)
        width = jnp.clip(high - low, 0, _WIDEST)
        target = jnp.clip(last.pg, low + _MARGIN * width, high - _MARGIN * width)
        moved = with_set_points(grid, Prediction(target, last.vm[grid.topology.gen_bus]))
        rules = Rules(distributed_slack=True, as_in_opf=True)
        flow = solve_flow(
            moved.replace(slack_weight=width), grid.pg, (last.va, last.vm), None, MAX_ITERATIONS, rules
        )
        broken = violations(grid.replace(pmin=low, pmax=high), flow.vm, flow.va, flow.pg, flow.qg)
        passes = flow.converged & (flow.dead == last.dead).all() & (jnp.concatenate(broken).max() <= _KEPT)
        point = {name: getattr(flow, name) for name in PRIMAL}
        return passes, last.replace(**point, cost=cost(given, flow.pg, flow.qg))

    return jax.vmap(move)(*batch)
