"""What a method is, and the proxy that it fits.

A new method is one file in `methods/`, and goes by that file's name with hyphens:

    @dataclass(frozen=True)
    class Mean(Method):
        scale: float = 1.0

        def fit(self, train, key, progress=False):
            return self.proxy(train, {"pg": train.solution.pg.mean(0)})

        def predict(self, state, grid, pd, qd):
            return Prediction(self.scale * state["pg"], grid.vg)

Checking its settings, jit, saving, loading and the command line then come with it.
"""

import abc
import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.data.dataset import Dataset, require_samples, varied_outages
from jaxopf.data.identity import grid_difference
from jaxopf.data.settings import Catalog, Notes, Settings, as_key
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.physics.equations import checked
from jaxopf.solution import Prediction, Solution

State = dict[str, Any]
Predictor = Callable[[Array, Array], Prediction | Solution]


class LoadRange(NamedTuple):
    """The least and greatest load of each bus in the training set, in p.u."""

    pd_min: Float[Array, "bus"]
    pd_max: Float[Array, "bus"]
    qd_min: Float[Array, "bus"]
    qd_max: Float[Array, "bus"]

    @classmethod
    def of(cls, data: Dataset) -> "LoadRange":
        """The range of these samples."""
        # On the host unless traced, or JAX would compile for each number of samples.
        pd, qd = jax.device_get((data.pd, data.qd))
        return cls(*jax.device_put((pd.min(0), pd.max(0), qd.min(0), qd.max(0))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedPrediction(Prediction):
    """The prediction of a method that solves a model. `fallback` is True where that model had no solution."""

    fallback: Bool[Array, ""]


@dataclass(frozen=True)
class Method(Settings, abc.ABC):
    """A frozen dataclass of settings (see `Settings`) that fits a Proxy."""

    @abc.abstractmethod
    def fit(self, train: Dataset, key: Array, progress: bool = False) -> "Proxy":
        """Learn from `train`, and return `self.proxy(train, state, ...)`.

        What says how to run rather than what to learn, such as an executor or a checkpoint's path, is not a
        setting. Add it here as a keyword-only parameter: `jaxopf.fit` passes it on, and it is not saved.
        """

    @abc.abstractmethod
    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        """One scenario's Prediction, or a registered subclass of it with more fields. Pure, and traced.

        `grid` already carries `pd` and `qd`. Only the settings, `grid.topology` and the shapes in `state`
        are concrete. If `fit` settles something that must be concrete, it can return the proxy of
        `dataclasses.replace(self, ...)`.
        """

    def proxy(self, train: Dataset, state: State, **info: Any) -> "Proxy":
        """The Proxy of this state. `info` takes JSON values and arrays, such as a history of the loss."""
        arrays = jax.device_put((train.grid, state, LoadRange.of(train)))
        return Proxy(self, *arrays, info={"samples": len(train), "data": train.settings} | info)  # type: ignore[misc]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Proxy:
    """A fitted map from loads to a Prediction: an immutable pytree.

    Attributes:
        method: The settings that made it.
        grid: The grid that it was trained on.
        state: What it learned: arrays in nested dicts, lists and plain tuples.
        load_range: The loads that it saw.
        info: JSON values about its training.
    """

    method: Method = field(metadata={"static": True})
    grid: Grid
    state: State
    load_range: LoadRange
    info: Mapping[str, Any] = field(default_factory=Notes, metadata={"static": True})

    def __post_init__(self) -> None:
        if not isinstance(self.info, Notes):
            object.__setattr__(self, "info", Notes(self.info))

    def __call__(self, pd: Float[Array, "bus"], qd: Float[Array, "bus"]) -> Prediction:
        """Predict one scenario from its loads in p.u. It works under jit, vmap and grad."""
        loads = (load if isinstance(load, jax.Array) else np.asarray(load, float) for load in (pd, qd))
        return _predict(self.method, self.state, self.grid, *loads)

    def replace(self, **changes: Any) -> "Proxy":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def check_grid(self, grid: Grid) -> None:
        """Raise unless the grid has the wiring, admittances, limits and costs that this was trained on."""
        if difference := grid_difference(self.grid, grid):
            names = [repr(g.name) if g.name else "an unnamed grid" for g in (self.grid, grid)]
            raise InputError(
                f"The model was trained on {names[0]}, and {names[1]} is another grid: {difference}. "
                "Train a model on this grid."
            )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HDF5 file, whole or not at all. `jaxopf.load_proxy` reads it."""
        from jaxopf.learn.store import save_proxy

        save_proxy(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"Proxy({self.method}, {self.grid.name!r})"


@partial(jax.jit, static_argnums=0)
def _predict(method: Method, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
    pd, qd = (jnp.asarray(load, grid.pd.dtype) for load in checked(grid, pd=pd, qd=qd))
    return method.predict(state, grid.replace(pd=pd, qd=qd), pd, qd)


METHODS: Catalog[Method] = Catalog("jaxopf.learn.methods", Method, "method")


def warn_of_outages(method: Method, train: Dataset) -> None:
    """For a method that sees only the loads."""
    for mask in varied_outages(train):
        message = (
            f"{method.name} ignores the samples' {mask}, so it mixes their outages. Fit a model for each."
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def set_points(guess: Any, grid: Grid, batch_axes: int = 0) -> Prediction:
    """The pg and vg of what a Predictor returned, once they are known to fit the grid."""
    if not isinstance(guess, Prediction | Solution):
        raise InputError(f"The proxy returned a {type(guess).__name__}. Return a jaxopf.Prediction(pg, vg).")
    vg = guess.vm[..., grid.topology.gen_bus] if isinstance(guess, Solution) else guess.vg
    for name, values in (("pg", guess.pg), ("vg", vg)):
        if (shape := np.shape(values)[batch_axes:]) != (grid.n_gen,):
            raise InputError(f"The proxy's {name} has shape {shape}, but needs ({grid.n_gen},).")
    return Prediction(guess.pg, vg)


def choose_method(method: str | Method, keywords: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
    """The method with its settings, and the keywords that are for its `fit`."""
    kind = type(method) if isinstance(method, Method) else METHODS.find(method)
    names = [p.name for p in inspect.signature(kind.fit).parameters.values() if p.kind is p.KEYWORD_ONLY]
    settings = {key: value for key, value in keywords.items() if key not in names}
    return METHODS.make(method, settings, names), {key: keywords[key] for key in names if key in keywords}


def fit(method: str | Method, train: Dataset, *, key: Any, progress: bool = False, **settings: Any) -> Proxy:
    """Fit a proxy to a data set.

    Args:
        method: A name such as "knn", or a Method.
        key: A JAX random key, or a whole number as a seed.
        progress: Whether to show bars on standard error.
        settings: The method's own.
    """
    chosen, options = choose_method(method, settings)
    require_samples(train, "fit")
    return chosen.fit(train, as_key(key), progress=progress, **options)
