"""What the worst-case search and the scoring need of a proxy: a map from a scenario to a Prediction."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from jax import Array

from jaxopf.data.dataset import LoadRange
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.scenarios import LOADS, Ranges, Scenarios, changed_arrays
from jaxopf.solution import Prediction, Solution
from jaxopf.tracers import is_traced

# A function from one scenario to a prediction or a solution. It takes (pd, qd), and may take other arrays of
# the grid as keywords.
Predictor = Callable[..., Prediction | Solution]


@runtime_checkable
class Fitted(Protocol):
    """A Predictor that is a pytree and knows its grid and its training ranges, as a Proxy does."""

    @property
    def grid(self) -> Grid: ...

    @property
    def load_range(self) -> LoadRange: ...

    @property
    def training_ranges(self) -> Ranges: ...

    def __call__(self, pd: Array, qd: Array, **arrays: Any) -> Prediction: ...

    def check_grid(self, grid: Grid) -> None: ...

    def replace(self, **changes: Any) -> Self: ...


def accepted_arrays(function: Predictor, grid: Grid, scenarios: Scenarios) -> tuple[str, ...]:
    """Return the arrays of the scenarios, other than the loads, that a function takes as keywords.

    Warn if it takes no keyword for an array that differs from the grid's, since it cannot see that.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    kinds = {parameter.kind for parameter in parameters}
    # A signature of (*args, **kwargs) is a wrapper's, and says nothing of the function inside.
    takes_any = inspect.Parameter.VAR_KEYWORD in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds
    named = {parameter.name for parameter in parameters[len(LOADS) :]}
    accepted = tuple(name for name in scenarios if name not in LOADS and (takes_any or name in named))
    unseen = {name: array for name, array in scenarios.items() if name not in (*LOADS, *accepted)}
    if missed := list(unseen) if is_traced(grid, unseen) else changed_arrays(grid, unseen):
        message = (
            f"The scenarios vary {', '.join(missed)}, which the function does not see. "
            f"Give it a keyword for each, as in def model(pd, qd, {missed[0]}), or take **arrays."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return accepted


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
