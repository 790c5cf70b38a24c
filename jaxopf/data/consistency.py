"""Check that a data set's labels are optima of its own scenarios, and not of a grid with other numbers."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf import physics
from jaxopf.batching.chunks import chunk_size, in_chunks
from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputWarning
from jaxopf.grid import Grid
from jaxopf.physics.energized import energized
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.solution import Solution, as_solved
from jaxopf.solve.inputs import checked_grid

# The largest error of each kind that rounding or a loose solver explains, as in other projects' float32 data.
# Costs are relative to the label's, and violations are in p.u.
_TOLERANCE = {"cost": 1e-3, "violation": 1e-2, "slackness": 1e-3}
_FINDINGS = {
    "cost": "have another cost than their scenario gives them",
    "violation": "break a constraint of their scenario",
    "slackness": "are held back by a limit on pg that their scenario does not have",
}


def warn_if_mislabelled(data: Dataset) -> None:
    """Warn if labels disagree with their scenarios' costs or limits, so that scores would mislead."""
    measure = partial(_errors, checked_grid(data.grid))
    errors = in_chunks(lambda rows: measure(*rows), (data.scenarios, data.solution), chunk_size(4))
    for kind, error in errors.items():
        if count := np.sum(error > _TOLERANCE[kind]):
            message = (
                f"{count} of {len(data)} labels {_FINDINGS[kind]}, such as sample {np.nanargmax(error)}. If "
                "they were solved with other limits or costs, put those in the data set, as in "
                "label(grid, pd, qd, pmax=...)."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
            return


@jax.jit
def _errors(grid: Grid, scenarios: Scenarios, labels: Solution) -> dict[str, Array]:
    """Return each label's errors of the kinds in `_TOLERANCE`, as far as it has the fields to tell."""

    def measure(grid: Grid, label: Solution) -> dict[str, Array]:
        cost, errors = physics.cost(grid, label.pg, label.qg), {}
        size = jnp.maximum(jnp.abs(cost), 1)
        if label.cost is not None:
            errors["cost"] = jnp.abs(label.cost - cost) / size
        if label.terms_cost is None:  # terms may soften a limit
            broken = physics.violations(as_solved(grid, label), label.vm, label.va, label.pg, label.qg)
            errors["violation"] = jnp.concatenate(broken).max()
        if label.mu_pg is not None:
            # Complementary slackness: a multiplier times the distance from its limit is zero at an optimum.
            room = jnp.where(label.mu_pg > 0, grid.pmax - label.pg, label.pg - grid.pmin)
            counted = energized(grid).gen & jnp.isfinite(room)
            errors["slackness"] = jnp.where(counted, jnp.abs(label.mu_pg) * room, 0).max() / size
        return errors

    return vmap_scenarios(measure, grid, scenarios, labels)
