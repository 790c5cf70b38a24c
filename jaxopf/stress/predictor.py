"""The interface that the worst-case search and the scoring need: a function from loads to a Prediction."""

from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from jax import Array

from jaxopf.data.dataset import LoadRange
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.solution import Prediction, Solution

# A function from one scenario's (pd, qd) to a prediction or a solution.
Predictor = Callable[[Array, Array], Prediction | Solution]


@runtime_checkable
class Fitted(Protocol):
    """A Predictor that is a pytree and knows its grid and its training range of loads, as a Proxy does."""

    @property
    def grid(self) -> Grid: ...

    @property
    def load_range(self) -> LoadRange: ...

    def __call__(self, pd: Array, qd: Array) -> Prediction: ...

    def check_grid(self, grid: Grid) -> None: ...

    def replace(self, **changes: Any) -> Self: ...


def set_points(prediction: Any, grid: Grid, batch_axes: int = 0) -> Prediction:
    """Return the generator set-points pg and vg of a Predictor's output, after checking their shapes.

    The first `batch_axes` axes are not checked. For a Solution, vg is the voltage at each generator's bus.
    """
    if not isinstance(prediction, Prediction | Solution):
        raise InputError(
            f"The proxy returned a {type(prediction).__name__}. Return a jaxopf.Prediction(pg, vg)."
        )
    vg = prediction.vm[..., grid.topology.gen_bus] if isinstance(prediction, Solution) else prediction.vg
    for name, values in (("pg", prediction.pg), ("vg", vg)):
        if (shape := np.shape(values)[batch_axes:]) != (grid.n_gen,):
            raise InputError(f"The proxy's {name} has shape {shape}, but needs ({grid.n_gen},).")
    return Prediction(prediction.pg, vg)
