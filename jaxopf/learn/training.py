"""The training loop that all networks share.

`Trainer.run` runs some epochs of minibatch gradient descent as one compiled call. `train` repeats such runs
on the host until a `Budget` of epochs or seconds is spent, and between them checks the loss and reports
progress.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxopf.batching.chunks import count_rows, take_rows
from jaxopf.errors import InputError
from jaxopf.runtime.text import progress_bar

T = TypeVar("T")
Clock = Callable[[], float]
Progress = Callable[[float], None]  # is called with the fraction that is done, from 0 to 1


class DivergenceError(InputError):
    """The loss is no longer a finite number."""

    @classmethod
    def of(cls, method: str, remedy: str) -> "DivergenceError":
        """Return the error with a message that names the method and says what to change."""
        return cls(f"{method}: training diverged. {remedy}")


@dataclass
class Budget:
    """A training's limits in epochs and in seconds, and how much of each is spent. `clock` tells the time."""

    epochs: float
    seconds: float = math.inf
    clock: Clock = time.perf_counter
    epochs_spent: int = 0
    seconds_spent: float = 0.0

    @property
    def done(self) -> float:
        """The fraction of the epochs or of the seconds that is spent, whichever is larger.

        It is zero before the first epoch, so even the smallest budget allows one run.
        """
        if not self.epochs_spent:
            return 0.0
        return min(max(self.epochs_spent / self.epochs, self.seconds_spent / self.seconds), 1)


def train(
    run: Callable[[T, int], tuple[T, Array]],
    state: T,
    budget: Budget,
    epochs_per_run: Iterable[int],
    *,
    diverged: DivergenceError,
    progress: Progress,
    until: float = 1,
    after: Callable[[T, float], None] | None = None,
) -> tuple[T, list[float]]:
    """Call `run` until the budget is spent. Return the last state, and the loss after each run.

    Args:
        run: Takes a state and a number of epochs, and returns the next state and its loss, as `Trainer.run`.
        epochs_per_run: The number of epochs of each run. The last is cut to what the budget has left.
        diverged: The error to raise as soon as a loss is not finite.
        until: Stop once this share of the budget is spent, so that another phase can take the rest.
        after: Is called with the state and the loss after each run, for example to write a checkpoint. Its
            time does not count against the budget.
    """
    losses: list[float] = []
    for planned in epochs_per_run:
        if budget.done >= until:
            break
        epochs, began = int(min(planned, budget.epochs - budget.epochs_spent)), budget.clock()
        state, loss = jax.block_until_ready(run(state, epochs))
        losses.append(float(loss))
        if not math.isfinite(losses[-1]):
            raise diverged
        budget.seconds_spent += budget.clock() - began
        budget.epochs_spent += epochs
        if after:
            after(state, losses[-1])
        progress(budget.done)
    return state, losses


@contextmanager
def training_bar(text: str, show: bool, trainings: int = 1) -> Iterator[Callable[[int, float], None]]:
    """Show one progress bar, in percent, over several trainings that run in turn.

    It yields `report(index, share)`, which says that this share of training number `index` is done. The bar
    is filled when the block ends.
    """
    with progress_bar(text, 100, show) as advance:
        shown = 0

        def report(index: int, share: float) -> None:
            nonlocal shown
            percent = int(100 * (index + share) / trainings)
            advance(percent - shown)
            shown = percent

        yield report
        report(trainings, 0)


class TrainState(NamedTuple):
    """The state from which training can resume, as plain arrays.

    `key` is the raw data of the random key that shuffles the samples. `epoch` counts the finished epochs.
    """

    weights: Any
    optimizer_state: Any
    key: Array
    epoch: Array


class Trainer:
    """Minimizes the mean over samples of `loss(weights, sample, shared)`.

        trainer = Trainer(loss, optax.adam(1e-3), batch_size=32)
        training = trainer.start(weights, key)
        for _ in range(rounds):
            training, mean_loss = trainer.run(training, samples, epochs=10, shared=multipliers)

    A Trainer compiles once for given shapes, since every argument of `run` is traced. Two runs of one epoch
    give the same result as one run of two. So progress bars, time limits, checkpoints and multiplier updates
    can go between runs. `start` and `run` are pure, so they can be vmapped over seeds or regions.

    Args:
        loss: Returns a scalar for one sample. `weights` is any pytree.
        optimizer: Any optax optimizer.
        batch_size: An epoch has ceil(count / batch_size) steps. Its last batch is filled with the epoch's
            first samples.
    """

    def __init__(
        self, loss: Callable[[Any, Any, Any], Array], optimizer: optax.GradientTransformation, batch_size: int
    ) -> None:
        self.loss, self.optimizer, self.batch_size = loss, optimizer, batch_size
        self._start, self._run = jax.jit(self._initial_state), jax.jit(self._run_epochs)

    def start(self, weights: Any, key: Array) -> TrainState:
        """Return the state before the first step. The key determines how the samples are shuffled."""
        return self._start(weights, key)

    def run(
        self,
        training: TrainState,
        samples: Any,
        epochs: Any = 1,
        *,
        shared: Any = None,
        count: Any = None,
        hyperparameters: Mapping[str, float | Array] | None = None,
    ) -> tuple[TrainState, Array]:
        """Train for some epochs, and return the new state and the last epoch's mean loss.

        Args:
            samples: A pytree with the sample axis first.
            shared: A pytree that every sample's loss sees, such as the grid or multipliers.
            count: Use only the first `count` samples. Pad a growing set to its final size (`pad_rows`), and
                nothing recompiles.
            hyperparameters: New float32 values for an optimizer from `optax.inject_hyperparams`. A schedule
                that takes its length this way compiles once for all lengths.
        """
        values = {name: np.float32(value) for name, value in (hyperparameters or {}).items()}
        count = count_rows(samples) if count is None else count
        return self._run(training, samples, epochs, shared, count, values)

    def _initial_state(self, weights: Any, key: Array) -> TrainState:
        return TrainState(weights, self.optimizer.init(weights), jax.random.key_data(key), jnp.int32(0))

    def _mean_loss(self, weights: Any, samples: Any, shared: Any) -> Array:
        return jax.vmap(self.loss, (None, 0, None))(weights, samples, shared).mean()

    def _run_epochs(
        self,
        training: TrainState,
        samples: Any,
        epochs: Array,
        shared: Any,
        count: Array,
        hyperparameters: dict[str, Array],
    ) -> tuple[TrainState, Array]:
        """Do the work of `run` under `jit`: a loop over epochs, each a loop over shuffled minibatches."""
        optimizer_state = optax.tree_utils.tree_set(training.optimizer_state, **hyperparameters)
        training = training._replace(optimizer_state=optimizer_state)
        rows, size = count_rows(samples), min(self.batch_size, count_rows(samples))
        steps, zero = -(-count // size), jnp.float32(0)

        def epoch(_: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            before = carry[0]
            key = jax.random.fold_in(jax.random.wrap_key_data(before.key), before.epoch)
            ranks = jax.random.uniform(key, (rows,), jnp.float32)
            # Sorting random ranks shuffles the samples. The ranks lie below 1, so the padding sorts last.
            order = jnp.argsort(jnp.where(jnp.arange(rows) < count, ranks, 2))

            def step(index: Array, carry: tuple[Any, Any, Array]) -> tuple[Any, Any, Array]:
                weights, state, total = carry
                batch = take_rows(samples, order[(index * size + jnp.arange(size)) % count])
                value, gradient = jax.value_and_grad(self._mean_loss)(weights, batch, shared)
                updates, state = self.optimizer.update(gradient, state, weights)
                weights = optax.apply_updates(weights, updates)
                return weights, state, total + (value / steps).astype(zero.dtype)

            weights, state, mean = lax.fori_loop(
                0, steps, step, (before.weights, before.optimizer_state, zero)
            )
            return TrainState(weights, state, before.key, before.epoch + 1), mean

        return lax.fori_loop(0, epochs, epoch, (training, zero))
