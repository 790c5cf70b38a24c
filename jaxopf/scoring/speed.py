"""Time a proxy, and the exact solver, on a test set."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.labelling import solve_scenarios
from jaxopf.errors import InputWarning
from jaxopf.learn.batched import FixedFunction, predict_all, prediction_chunk_size
from jaxopf.learn.dispatch import dispatch
from jaxopf.learn.proxy import Proxy
from jaxopf.scenarios import Scenarios
from jaxopf.scoring.metrics import cost_gap
from jaxopf.stress.predictor import Predictor

_ROUNDS = 2  # each function is timed this many times, and the quickest counts


class Speed(NamedTuple):
    """The time for one sample within a batch, without compiling, and the cost of the dispatched points.

    Attributes:
        predict: The seconds for the prediction alone.
        dispatch: The seconds for `dispatch`, which also checks it and solves exactly if it is infeasible.
        dispatch_gap: The mean cost of the dispatched points above the optimum, in percent.
    """

    predict: float
    dispatch: float
    dispatch_gap: float


def _timed(run: Callable[[], Any], samples: int) -> tuple[float, Any]:
    """Return the seconds that `run` takes for each sample, and its result. The first call only compiles."""
    result, seconds = run(), []
    for _ in range(_ROUNDS):
        began = time.perf_counter()
        jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    return min(seconds) / samples, result


def _whole_chunks(test: Dataset) -> tuple[Scenarios, int]:
    """Return the scenarios, repeated to fill the last chunk so that no padding is timed, and their count."""
    count = len(test) + -len(test) % prediction_chunk_size(test.scenarios, tiles=len(test))
    return take_rows(test.scenarios, np.arange(count) % len(test)), count


def proxy_speed(proxy: Predictor, test: Dataset) -> Speed:
    """Time a proxy alone and under `dispatch`."""
    scenarios, count = _whole_chunks(test)
    proxy = proxy if isinstance(proxy, Proxy) else FixedFunction(proxy)
    # Each round would repeat the warnings of `evaluate`, whose scores also show what leaving the training
    # range costs.
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        seconds, dispatched = _timed(partial(dispatch, proxy, grid=test.grid, **scenarios), count)
        predict_seconds, _ = _timed(partial(predict_all, proxy, scenarios, grid=test.grid), count)
    dispatched = take_rows(dispatched, slice(len(test)))
    gaps = np.asarray(_cost_gaps(test, dispatched))[dispatched.converged]
    return Speed(predict_seconds, seconds, float(gaps.mean()) if len(gaps) else np.nan)


@jax.jit
def _cost_gaps(test: Dataset, points: Any) -> jax.Array:
    return test.map(cost_gap, points, test.solution)


def exact_speed(test: Dataset) -> Speed:
    """Time `ac_opf` from a cold start, with the terms that labelled the test set."""
    scenarios, count = _whole_chunks(test)
    solve = partial(solve_scenarios, test.grid, scenarios, "jax", lambda _: None, test.terms)
    seconds = _timed(solve, count)[0]
    return Speed(seconds, seconds, 0.0)
