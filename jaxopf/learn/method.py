"""The base class of all learning methods.

A method is a frozen dataclass of settings. Its `fit` learns a state from a data set, and its `predict` maps
that state and one scenario to a Prediction:

    @dataclass(frozen=True)
    class Mean(Method):
        name = "mean"
        scale: float = 1.0

        def fit(self, train, key, progress=False):
            return self.proxy(train, {"pg": train.solution.pg.mean(0)})

        def predict(self, state, grid, pd, qd):
            return Prediction(self.scale * state["pg"], grid.vg)

Every subclass gets validation of its settings, jit compilation and saving. Once `catalog.py` lists it, its
models can also be loaded by name and trained from the command line.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
from jax import Array

from jaxopf.data.dataset import Dataset, LoadRange
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.learn.proxy import Proxy, State
from jaxopf.runtime.settings import Settings
from jaxopf.scenarios import LOADS, base_scenarios, scenario_ranges
from jaxopf.solution import Prediction


@dataclass(frozen=True)
class Method(Settings, abc.ABC):
    """A frozen dataclass of settings (see `Settings`) that fits a Proxy."""

    # `evaluate` and `dispatch` predict at most this many tiles in one call. A tile is 16 samples on a CPU.
    _tiles: ClassVar[int] = 16
    # The lowest format version whose releases can use this method's state, if only the loads varied.
    _format_version: ClassVar[int] = 1
    # Whether it learns the terms of its data's OPF. It must then put their settings into the Proxy's `info`.
    _learns_terms: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        """Learn from `train`, and return `self.proxy(train, state, ...)`.

        An option that affects how the training runs but not what it learns, such as an executor or a
        checkpoint's path, is not a setting. Add it here as a keyword-only parameter: `jaxopf.fit` passes it
        on, and it is not saved.
        """

    @abc.abstractmethod
    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        """Return one scenario's Prediction, or a subclass with more fields that is registered as a pytree.

        JAX traces this function, so it must be pure. `grid` carries the whole scenario. Only the settings,
        `grid.topology` and the shapes in `state` are concrete. If `fit` determines a value that must be
        concrete here, it can make it a setting, by returning the proxy of `dataclasses.replace(self, ...)`.
        """

    def proxy(self, train: Dataset, state: State, **info: Any) -> Proxy:
        """Wrap a fitted state in a Proxy. `info` takes JSON values and arrays, such as the loss's history."""
        others = {name: array for name, array in train.scenarios.items() if name not in LOADS}
        ranges = scenario_ranges(base_scenarios(train.grid, IN_SERVICE_MASKS, 1) | others)
        grid, state, ranges = jax.device_put((train.grid, state, ranges))
        notes = {"samples": len(train), "data": train.settings} | info
        return Proxy(self, grid, state, LoadRange.of(train), notes, ranges)
