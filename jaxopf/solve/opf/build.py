"""The optimal power flow, one term a line."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.grid import REFERENCE, Grid
from jaxopf.physics import models
from jaxopf.physics.energized import Energized, Islands, any_at_bus
from jaxopf.physics.models import FlowModel
from jaxopf.solve.opf.assembly import Entry, assemble
from jaxopf.solve.opf.objectives import Objective
from jaxopf.solve.opf.placement import Network
from jaxopf.solve.opf.problem import Problem
from jaxopf.solve.opf.terms import network
from jaxopf.solve.opf.terms.couplings import coupling_terms
from jaxopf.solve.opf.terms.term import Term
from jaxopf.sparse.rows import take


def build_problem(
    grid: Grid,
    live: Energized,
    model: FlowModel,
    objective: Objective,
    terms: Sequence[Term],
    held_vm: Float[Array, "bus"] | None = None,
) -> Problem:
    """The problem with the caller's terms. `held_vm` fixes the magnitudes and leaves reactive power out."""
    reactive, on = held_vm is None, {"bus": live.bus, "gen": live.gen, "branch": live.branch}
    constraints = [
        network.Voltages(_reference_angles(grid, live.island), grid.vm if held_vm is None else held_vm),
        network.Generation(),
        network.Demand(),
        network.BranchFlow(),
        network.ThermalLimit(models.both_ends(jnp.where(on["branch"] & ~jnp.isinf(grid.rate), grid.rate, 1))),
        network.AngleLimit(jnp.concatenate([grid.angmax, -grid.angmin])),
        *coupling_terms(grid, reactive, terms),
    ]
    entries = [
        *map(Entry, constraints),
        *(Entry(term, 1 / objective.scale) for term in objective.terms),
        *(Entry(term, objective.per_dollar / objective.scale, k) for k, term in enumerate(terms)),
    ]
    return assemble(Network(grid, model, on, reactive), entries, objective.scale)


def _reference_angles(grid: Grid, island: Islands) -> Bool[Array, "bus"]:
    """Where va = grid.va: at each island's reference buses, or if it has none at its first generator bus."""
    rows, named = np.arange(grid.n_bus), jnp.asarray(grid.topology.bus_type == REFERENCE)
    has_gen = any_at_bus(grid.topology, models.gen_in_service(grid) > 0)
    rank = rows + grid.n_bus * jnp.where(named, 0, jnp.where(has_gen, 1, 2))
    first = rank == take(jax.ops.segment_min(rank, island, grid.n_bus), island)
    return first if grid.topology.one_reference else first | named
