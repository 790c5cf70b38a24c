"""The method `physics-net`: the physical-model-integrated network (section III-B), and its training."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopf.batching.chunks import pad_rows
from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.losses import physics_loss
from jaxopf.learn.method import Method
from jaxopf.learn.networks import Weights, to_float32
from jaxopf.learn.physics_net import voltage_fit
from jaxopf.learn.physics_net.network import Architecture, labels
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import Budget, DivergenceError, Progress, Trainer, TrainState, train, training_bar
from jaxopf.physics.physical_layer import Scalar, physical_layer, split_among_generators
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction

# The key under which a model's state, and so a stored model, holds the network's untrained constants.
_CONSTANTS = "frame"
# `outputs="auto"` predicts the dispatch on grids of up to this many buses. The voltage fit's dense matrix has
# 6 * buses^2 entries, which take 48 MB at this size.
_MAX_DENSE_BUSES = 1000
# The number of points in a training's loss history. By default a training has at least this many epochs.
_HISTORY_POINTS = 10
# The default number of optimizer steps. Few are needed, because the skip connection starts at the
# least-squares fit.
_DEFAULT_STEPS = 600
# The learning rate ramps up over this many steps. Adam's first steps have full size whatever the gradient is,
# and would undo the least-squares start.
_WARM_UP_STEPS = 50
# The weight of an error in vm. Unweighted it would hardly count, since vm varies far less than powers do.
_VM_WEIGHT = 5.0
# The weight decay is strong because the network has far more weights than there are samples.
_WEIGHT_DECAY = 0.1
# A label within this many p.u. of a limit counts as on it. An interior-point solver stops short of a limit.
_AT_LIMIT = 1e-4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PhysicsPrediction(Prediction):
    """A Prediction with its violation degree: the sum of all its limit violations, in p.u.

    `violation` equals `physical_layer(grid, vm, va).broken.total`.
    """

    violation: Scalar


@dataclass(frozen=True)
class PhysicsNet(Method):
    """A network gives the voltages, and the AC equations give the generation and the violation degree.

    The settings `outputs="voltage", skip=False, violation_weight=1` give the network of Hu and Zhang.

    Attributes:
        outputs: What the last layer predicts. With "voltage" it predicts va and vm. With "dispatch" it
            predicts generation and vm, and the voltages are then fitted to those. The fit needs a dense
            matrix over the buses, so "auto" means "dispatch" only up to 1,000 buses.
        corrections: The number of steps that the voltage fit takes on the AC equations, after a linear step.
        skip: Whether a linear skip connection bypasses the hidden layers. It starts at the least-squares fit.
        hidden: The widths of the hidden layers.
        violation_weight: The weight of the violation degree in the loss.
        epochs: The number of epochs. The default is enough for 600 optimizer steps, and at least 10.
        batch_size: The number of samples in a mini-batch.
        learning_rate: AdamW's base rate, which is scaled by a short ramp up and a linear decay to zero.
    """

    name = "physics-net"

    outputs: Literal["auto", "dispatch", "voltage"] = "auto"
    corrections: int = setting(3, at_least=0)
    skip: bool = True
    hidden: tuple[int, ...] = setting((96, 96), at_least=1)
    violation_weight: float = setting(10.0, at_least=0)
    epochs: int | None = setting(None, at_least=1)
    batch_size: int = setting(32, at_least=1)
    learning_rate: float = setting(3e-3, above=0)

    def architecture(self, grid: Grid) -> Architecture:
        """Return the architecture that these settings give on this grid."""
        dispatch = grid.n_bus <= _MAX_DENSE_BUSES if self.outputs == "auto" else self.outputs == "dispatch"
        return Architecture(self.hidden, self.skip, self.corrections if dispatch else None)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        learner = Learner(self, train, key, len(train))
        with training_bar(f"Training {self.name}", progress) as report:
            loss = learner.train(train, partial(report, 0))
        return self.proxy(train, learner.state, loss=loss)

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> PhysicsPrediction:
        architecture, constants = self.architecture(grid), state[_CONSTANTS]
        outputs = architecture.outputs(state["weights"], constants, grid)
        vm, va, target_pg = architecture.voltages(constants, grid, outputs)
        generation = physical_layer(grid, vm, va)
        return PhysicsPrediction(
            pg=split_among_generators(grid, generation.p, grid.pmin, grid.pmax, target_pg),
            qg=split_among_generators(grid, generation.q, grid.qmin, grid.qmax),
            vg=vm[grid.topology.gen_bus],
            vm=vm,
            va=va,
            violation=generation.broken.total,
        )


class Learner:
    """A network that is being trained, in float32. Each call of `train` continues from the last weights.

    Args:
        method: The settings.
        first: The samples that determine the scaling and the initial weights.
        capacity: The most samples that `train` will be given. Data are padded to this size, so that the
            training set can grow without another compilation.
    """

    def __init__(self, method: PhysicsNet, first: Dataset, key: Array, capacity: int) -> None:
        self.method, self.capacity = method, capacity
        architecture = method.architecture(first.grid)
        self.trainer = _trainer(architecture, method.batch_size)
        self.key, weights_key = jax.random.split(key)
        weights, self.constants = architecture.initialize(first, weights_key)
        self.weights = _to_float32(weights)
        self.shared = _to_float32((first.grid.replace(name=""), self.constants, method.violation_weight))

    @property
    def state(self) -> State:
        """The state of a Proxy that predicts with the current weights."""
        return {"weights": self.weights, _CONSTANTS: self.constants}

    def train(self, data: Dataset, progress: Progress) -> list[float]:
        """Train on these samples, and return the mean loss at up to ten points along the way."""
        method, batches = self.method, math.ceil(len(data) / self.method.batch_size)
        samples = _to_float32(pad_rows((data.scenarios, labels(data)), self.capacity))
        epochs = method.epochs or max(math.ceil(_DEFAULT_STEPS / batches), _HISTORY_POINTS)
        schedule = {"peak_rate": method.learning_rate, "steps": epochs * batches}

        def run(training: TrainState, epochs: int) -> tuple[TrainState, Array]:
            return self.trainer.run(
                training, samples, epochs, shared=self.shared, count=len(data), hyperparameters=schedule
            )

        self.key, key = jax.random.split(self.key)
        training, history = train(
            run,
            self.trainer.start(self.weights, key),
            Budget(epochs),
            map(len, np.array_split(np.arange(epochs), _HISTORY_POINTS)),
            diverged=DivergenceError.of(method.name, f"Lower learning_rate from {method.learning_rate}."),
            progress=progress,
        )
        self.weights = training.weights
        return history


def _adamw(peak_rate: Array, steps: Array) -> optax.GradientTransformation:
    """Return AdamW with a rate that ramps up at first, and decays linearly to zero over all `steps`."""
    # optax needs a concrete length for a schedule, but `steps` is traced. So the decay runs from 0 to 1.
    ramp, decay = optax.linear_schedule(0, 1, _WARM_UP_STEPS), optax.linear_schedule(1, 0, 1)
    return optax.adamw(
        lambda step: peak_rate * ramp(step + 1) * decay(step / steps), weight_decay=_WEIGHT_DECAY
    )


def _loss(architecture: Architecture, weights: Weights, sample: Any, shared: Any) -> Array:
    """Return one sample's loss (10): the L1 errors in voltage and generation, plus the violation degree.

    If the network predicts the dispatch, the L1 error of its raw outputs is added.
    """
    (scenario, label), (grid, constants, violation_weight) = sample, shared
    grid = grid.replace(**scenario)
    outputs = architecture.outputs(weights, constants, grid)
    vm, va, _ = architecture.voltages(constants, grid, outputs)
    loss = physics_loss(grid, vm, va, label, violation_weight)
    if architecture.corrections is not None:
        # Clipping passes no gradient to an output that is past a limit. This term pulls such an output back,
        # unless the label lies on that limit, where clipping gives the right value.
        (lower, upper), target = voltage_fit.target_limits(grid), architecture.target(grid, label)
        clipped_target = jnp.clip(target, lower, upper)
        at_lower, at_upper = target < lower + _AT_LIMIT, target > upper - _AT_LIMIT
        clips_to_target = (at_upper & (outputs > upper)) | (at_lower & (outputs < lower))
        error = jnp.where(clips_to_target, 0, jnp.abs(outputs - clipped_target))
        loss += error[: -grid.n_bus].sum() + _VM_WEIGHT * error[-grid.n_bus :].sum()
    return loss


@lru_cache(maxsize=16)
def _trainer(architecture: Architecture, batch_size: int) -> Trainer:
    """Return the trainer of an architecture. The cache lets later fits reuse its compiled code."""
    optimizer = optax.inject_hyperparams(_adamw)(peak_rate=0.0, steps=1.0)
    return Trainer(partial(_loss, architecture), optimizer, batch_size)


def _to_float32(tree: Any) -> Any:
    """Put a pytree on the device, with its floating-point leaves in float32."""
    return jax.device_put(to_float32(jax.tree.map(np.asarray, tree)))
