"""Move training scenarios towards where the present model does worst, for the setting `harden`."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxopf.grid import Grid
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.network import ModelFactory
from jaxopf.learn.completion.prediction import predict
from jaxopf.learn.networks import Weights
from jaxopf.scenarios import Ranges, Scenarios, base_scenarios, vmap_scenarios
from jaxopf.stress import ascent
from jaxopf.stress.bounds import between, without_masks
from jaxopf.stress.violation import objective

# The ascent is short, since it runs for every batch of scenarios. Its step sizes are `worst_case`'s usual
# ones for a search in a box.
_ASCENT_STEPS = 6
_ASCENT_OPTIONS = ascent.Options(step_size=0.3, level_step=0.1, penalty=0.0, tol=0.0, min_change=0.0)


def make_adversarial(
    factory: ModelFactory,
    weights: Weights,
    linear: Linearization,
    grid: Grid,
    bounds: Ranges,
    scenarios: Scenarios,
    share: float,
    random: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return a copy of the scenarios, in which the first `share` are harder for the model.

    Each of those moves a random fraction of the way to the worst scenario that is found within `bounds`. That
    often has no feasible dispatch, and points on the way lie on both sides of that boundary. Every array of
    `bounds` moves, except the in-service masks.
    """
    box, total = without_masks(bounds), len(scenarios["pd"])
    moved = {name: np.array(rows) for name, rows in scenarios.items()}
    moved |= base_scenarios(grid, box.keys() - moved.keys(), total)
    count = int(np.ceil(share * total))
    starts = {name: rows[:count] for name, rows in moved.items()}
    harder = jax.device_get(_towards_worst(factory, weights, linear, grid, box, starts, random.random(count)))
    for name, rows in harder.items():
        moved[name][:count] = rows
    return moved


@partial(jax.jit, static_argnums=0)
def _towards_worst(
    factory: ModelFactory,
    weights: Weights,
    linear: Linearization,
    grid: Grid,
    box: Ranges,
    starts: Scenarios,
    fractions: Array,
) -> dict[str, Array]:
    """Move each start its fraction of the way to the worst scenario that a short gradient ascent visits.

    The model makes one correction, and the ascent stays within the box. The result has the box's arrays.
    """
    model = partial(predict, factory, weights, linear, corrections=1)

    def ascend(grid: Grid, fraction: Array) -> dict[str, Array]:
        start = {name: getattr(grid, name) for name in box}
        space = ascent.box(partial(objective, model, None, starts), grid, None, box, _ASCENT_OPTIONS)
        worst = ascent.ascend(space, start, _ASCENT_STEPS, _ASCENT_OPTIONS)[0]
        return between(start, worst.scenario, fraction)

    return vmap_scenarios(ascend, grid, starts, fractions)
