"""Move training scenarios towards where the present model does worst, for the setting `harden`."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopf.data.dataset import LoadRange
from jaxopf.grid import Grid
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.network import ModelFactory
from jaxopf.learn.completion.prediction import CompletedPrediction, predict
from jaxopf.learn.networks import Weights
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.stress import ascent

# The ascent is short, since it runs for every batch of scenarios. Its step sizes are `worst_case`'s usual
# ones for a search in a box of loads.
_ASCENT_STEPS = 6
_ASCENT_OPTIONS = ascent.Options(step_size=0.3, level_step=0.1, penalty=0.0, tol=0.0, min_change=0.0)


def make_adversarial(
    factory: ModelFactory,
    weights: Weights,
    linear: Linearization,
    grid: Grid,
    bounds: LoadRange,
    scenarios: Scenarios,
    share: float,
    random: np.random.Generator,
) -> Scenarios:
    """Return a copy of the scenarios, in which the first `share` have loads that are harder for the model.

    Each of those moves a random fraction of the way to the loads that `_worst_loads` finds within `bounds`.
    The worst loads often have no feasible dispatch, and points on the way lie on both sides of that boundary.
    """
    count = int(np.ceil(share * len(scenarios["pd"])))
    starts = {name: rows[:count] for name, rows in scenarios.items()}
    worst = jax.device_get(_worst_loads(factory, weights, linear, grid, bounds, starts))
    fraction, moved = random.random((count, 1)), {name: rows.copy() for name, rows in scenarios.items()}
    for name, loads in zip(("pd", "qd"), worst, strict=True):
        moved[name][:count] += fraction * (loads - starts[name])
    return moved


@partial(jax.jit, static_argnums=0)
def _worst_loads(
    factory: ModelFactory, weights: Weights, linear: Linearization, grid: Grid, bounds: LoadRange, starts: Any
) -> tuple[Array, Array]:
    """Return the worst (pd, qd) that a short gradient ascent on the model's violation visits from each start.

    `starts` is a batch of scenarios. The model makes one correction, and the loads stay within `bounds`.
    """

    def ascend(grid: Grid) -> tuple[Array, Array]:
        def proxy(pd: Array, qd: Array) -> CompletedPrediction:
            return predict(factory, weights, linear, grid.replace(pd=pd, qd=qd), corrections=1)

        space = ascent.box(proxy, grid, None, bounds, _ASCENT_OPTIONS)
        point = ascent.ascend(space, grid, _ASCENT_STEPS, _ASCENT_OPTIONS)[0]
        return point.pd, point.qd

    return vmap_scenarios(ascend, grid, starts)
