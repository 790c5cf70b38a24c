"""Run a proxy on many scenarios, in chunks of one size, so that it compiles once and memory is bounded."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxopf.batching.chunks import chunk_size, in_chunks, one_by_one
from jaxopf.grid import Grid
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Predicting, Proxy, State
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.solution import Prediction
from jaxopf.stress.predictor import Predictor, accepted_arrays

_MAX_BUS_TILES = 2**17  # the largest product of buses and tiles in a chunk, which bounds its memory


def prediction_chunk_size(scenarios: Scenarios, tiles: int = Method._tiles) -> int:
    """Return how many of these scenarios to predict in one call: a whole number of tiles, `tiles` at most.

    A tile is the batch that a solver's kernel takes at once. Each chunk size costs a compilation, so there
    are only a few, chosen so that the last chunk needs little padding.
    """
    count, buses = np.shape(scenarios["pd"])
    wanted = 1 if count <= chunk_size(4) else 16 if count <= chunk_size(32) else 64
    return chunk_size(max(1, min(wanted, tiles, _MAX_BUS_TILES // buses)))


class FixedFunction:
    """A plain function, with its batched and compiled form.

    `predict_all` compiles a bare function on each call, since the values that it closes over may have
    changed. A caller who knows that they have not can wrap the function in this class, to compile it once.
    """

    def __init__(self, function: Predictor) -> None:
        self.__wrapped__ = function  # `inspect.signature` looks here for the keywords
        self.batched = jax.jit(jax.vmap(self.predict_row))

    def __call__(self, pd: Any, qd: Any, **arrays: Any) -> Any:
        return self.__wrapped__(pd, qd, **arrays)

    def predict_row(self, row: Any) -> Any:
        """Predict one scenario, given as (pd, qd, other arrays)."""
        return self(row[0], row[1], **row[2])


def predict_all(
    proxy: Predictor,
    scenarios: Scenarios,
    advance: Callable[[int], None] | None = None,
    grid: Grid | None = None,
) -> Any:
    """Return every scenario's Prediction, as one batch of NumPy arrays.

    A Proxy gets each scenario whole. A plain function gets the loads, and the other arrays that it has
    keywords for. It needs the scenarios' `grid`, and is called on one at a time if JAX cannot trace it.
    `advance` is called with the size of each finished chunk.
    """
    if isinstance(proxy, Proxy):
        predict = partial(_predict, proxy.method, proxy.state, proxy.grid)
        return in_chunks(predict, scenarios, prediction_chunk_size(scenarios, proxy.method._tiles), advance)
    accepted = () if grid is None else accepted_arrays(proxy, grid, scenarios)
    rows = scenarios["pd"], scenarios["qd"], {name: scenarios[name] for name in accepted}
    function = proxy if isinstance(proxy, FixedFunction) else FixedFunction(proxy)
    try:
        return in_chunks(function.batched, rows, prediction_chunk_size(scenarios), advance)
    except Exception:
        # NumPy, Ipopt and other frameworks each reject a JAX tracer with an exception of their own. A real
        # error in the function is raised again by the call below.
        pass
    return one_by_one(function.predict_row, rows, advance)


@partial(jax.jit, static_argnums=0)
def _predict(method: Predicting, state: State, grid: Grid, scenarios: Scenarios) -> Prediction:
    """Predict one chunk of scenarios."""
    return vmap_scenarios(lambda one: method.predict(state, one, one.pd, one.qd), grid, scenarios)
