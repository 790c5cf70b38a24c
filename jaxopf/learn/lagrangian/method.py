"""What `lagrangian` and `two-stage` share: their settings, and how they set up and evaluate a network."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS
from jaxopf.learn.lagrangian import key_network, paper_network
from jaxopf.learn.lagrangian.checkpoints import Checkpoint
from jaxopf.learn.lagrangian.subgrid import Network, Subgrid, solution_points
from jaxopf.learn.method import Method
from jaxopf.learn.networks import to_float32
from jaxopf.learn.training import Clock
from jaxopf.runtime.settings import setting
from jaxopf.scenarios import changed_arrays

# The defaults that depend on the setting `network`. Those for "keys" were chosen on validation samples of
# case1951_rte. Those for "paper" come from the paper's section VI-A.
_DEFAULTS = {
    "keys": {"batch_size": 64, "learning_rate": 1e-2, "rho": 10.0, "warm_up": 0.7},
    "paper": {"batch_size": 120, "learning_rate": 1e-3, "rho": 1e-3, "warm_up": 0.0},
}


@dataclass(frozen=True)
class DualMethod(Method):
    """The settings of training by Lagrangian duality.

    The defaults of `batch_size`, `learning_rate`, `rho` and `warm_up` depend on `network`. The training
    budget is `epochs` or `seconds`, whichever runs out first.

    Attributes:
        epochs: The number of epochs for each network. The default is 400, or as many as fit in `seconds`.
        seconds: A limit on the training time, summed over the networks. Compilation is not counted.
        batch_size: The number of samples in a mini-batch.
        learning_rate: Adam's initial rate. It falls a thousandfold along a cosine as the budget is spent.
        rho: The step size of the multipliers, for violations in p.u. With 0, the multipliers stay at zero.
        dual_every: The number of epochs between two updates of the multipliers.
        warm_up: The fraction of the budget that is spent on the prediction error alone, before the
            multipliers are first updated. The "keys" network fits only its key outputs during this time.
        hidden: The widths of the hidden layers.
        keys: The number of key outputs, which are the variables that a network predicts directly. The other
            variables are linear functions of the key outputs and the inputs.
        network: "keys" selects the small network that `hidden` and `keys` describe. "paper" selects the
            networks of Chatzos et al., whose sizes follow from the grid and whose errors are not weighted.
    """

    epochs: int | None = setting(None, at_least=1, below=2**31)
    seconds: float | None = setting(None, above=0)
    batch_size: int = setting(None, at_least=1)
    learning_rate: float = setting(None, above=0)
    rho: float = setting(None, at_least=0)
    dual_every: int = setting(2, at_least=1)
    warm_up: float = setting(None, at_least=0, at_most=1)
    hidden: tuple[int, ...] = setting((128, 128), at_least=1)
    keys: int = setting(128, at_least=1)
    network: Literal["keys", "paper"] = field(default="keys", kw_only=True)

    def __post_init__(self) -> None:
        # `network` may be any value here, because the base class has not validated the settings yet.
        for name, value in _DEFAULTS["paper" if self.network == "paper" else "keys"].items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)
        super().__post_init__()
        if self.network == "paper" and (self.hidden, self.keys) != (DualMethod.hidden, DualMethod.keys):
            raise InputError(
                f"{self.name}: the grid sets the sizes of the paper's network. Leave out hidden and keys."
            )


class Job(NamedTuple):
    """Everything that is needed to train one network.

    Its arrays are NumPy's, so a job can run in this thread, on another device or in another process.

    Attributes:
        method: The settings.
        key: The raw data of a JAX random key.
        subgrid: The variables to predict and the constraints on them.
        targets: The subgrid's optimal points, as (sample, variable). In a region, the voltages of the
            coupling buses are the first stage's predictions instead.
        demand: The active and reactive demand, as (sample, 2, bus). See `subgrid.violations`.
        inputs: The network's inputs, as (sample, input).
        n_loads: The number of the subgrid's buses that have load, or None for the first stage.
        seconds: This network's part of the time limit, as measured by `clock`.
        checkpoint: Where the training is saved and resumed from.
    """

    method: DualMethod
    key: Any
    subgrid: Subgrid
    targets: np.ndarray
    demand: np.ndarray
    inputs: np.ndarray
    n_loads: int | None
    seconds: float | None
    clock: Clock
    checkpoint: Checkpoint | None


def make_job(
    method: DualMethod, key: Array, subgrid: Subgrid, demand: np.ndarray, optima: np.ndarray, **fields: Any
) -> Job:
    """Build a subgrid's Job from the whole grid's `demand` and `optima`, and the Job's remaining fields."""
    subgrid = to_float32(subgrid)
    buses, key_data = subgrid.split(subgrid.rows)[0], np.asarray(jax.random.key_data(key))
    targets = take_or_zero(optima, subgrid.rows)
    return Job(method, key_data, subgrid, targets, take_or_zero(demand, buses), **fields)


def training_arrays(name: str, train: Dataset, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Validate the arguments of `fit`, and return the loads and the optimal points in float32.

    The loads have the shape (sample, 2, bus), and the points (sample, variable). `name` is the method's name,
    for error messages.
    """
    if not callable(clock):
        raise InputError(f"{name}: clock must be a function that gives seconds, such as time.process_time.")
    for array in changed_arrays(train.grid, train.scenarios):
        raise InputError(
            f"{name} learns from the loads alone, but the samples' {array} differs from the grid's. "
            f"Fit a model for each {'outage' if array in IN_SERVICE_MASKS else array}, or use completion."
        )
    loads = np.stack([train.pd, train.qd], axis=1).astype(np.float32)
    optima = solution_points(train.grid, train.solution).astype(np.float32)
    if not (finite := np.isfinite(loads).all((1, 2)) & np.isfinite(optima).all(1)).all():
        raise InputError(f"{name}: sample {finite.argmin()} is not finite. Leave it out.")
    return loads, optima


def count_loads(loads: np.ndarray) -> int:
    """Count the buses that have load in any sample. `loads` has the shape (sample, 2, bus)."""
    return int(loads.any((0, 1)).sum())


def take_or_zero(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `values[..., rows]`, with zero for an index past the end, which marks a subgrid's padding."""
    return values.take(rows, axis=-1, mode="clip") * (rows < values.shape[-1])


def predict_subgrid(network: Network, inputs: Array) -> Array:
    """Evaluate a trained network of either kind on one scenario's inputs, and return its subgrid's point."""
    if paper_network.is_paper_network(network):
        return paper_network.outputs(network, network["weights"], paper_network.features(network, inputs))
    return key_network.predict(network, inputs)
