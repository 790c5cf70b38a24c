"""Train one subgrid's network by Lagrangian duality: the loop of the paper's Algorithms 1 and 2.

The multipliers start at zero. Each round runs `dual_every` epochs of Adam on the loss (11), which is the
prediction error plus each constraint's violation times its multiplier. It then raises each multiplier by
`rho` times its constraint's mean violation over the training samples, as in (12).

A warm-up, which the paper does not have, can precede these rounds. It minimizes the prediction error alone.
The default network fits only its key outputs in the warm-up, which is far cheaper than evaluating the whole
point and its constraints.
"""

import math
import time
import warnings
from functools import cache, partial
from itertools import repeat
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopf.errors import InputWarning
from jaxopf.learn.lagrangian import key_network, paper_network
from jaxopf.learn.lagrangian.method import Job
from jaxopf.learn.lagrangian.subgrid import Network, Subgrid, SubgridViolations, violations
from jaxopf.learn.losses import lagrangian_loss, update_multipliers
from jaxopf.learn.networks import Weights
from jaxopf.learn.training import Budget, DivergenceError, Progress, Trainer, TrainState, train, training_bar

# The number of epochs if neither `epochs` nor `seconds` is set.
_DEFAULT_EPOCHS = 400
# The final learning rate, relative to the first. The gradient of an L1 loss does not shrink near the optimum,
# so the rate must.
_FINAL_RATE = 1e-3
# The decay rate of Adam's second moment. Its memory is short, because the loss changes with the multipliers.
_ADAM_B2 = 0.99
# A target counts as on a bound if its distance, times its error weight, is below this. An interior-point
# solver stops just short of a bound.
_AT_BOUND = 1e-3
# The number of samples whose violations are computed at once. It bounds the memory of a multiplier update.
_CHUNK = 64


class _Shared(NamedTuple):
    """What the loss needs besides the weights and a sample. `network` lacks the weights that are trained."""

    network: Network
    subgrid: Subgrid
    error_weights: Any
    multipliers: SubgridViolations


class _Run(NamedTuple):
    """The state between two rounds: the weights and the optimizer's state, and the multipliers."""

    training: TrainState
    shared: _Shared


def _weighted_error(value: Array, target: Array, lower: Array, upper: Array, weight: Array) -> Array:
    """Return weight * (value - target), or zero where the value is past a bound that the target lies on.

    Clipping turns such a value into the target, so there is nothing to correct.
    """
    at_lower, at_upper = (weight * gap < _AT_BOUND for gap in (target - lower, upper - target))
    clips_to_target = (at_lower & (value < lower)) | (at_upper & (value > upper))
    return jnp.where(clips_to_target, 0, weight * (value - target))


def _key_outputs(weights: Weights, sample: Any, shared: _Shared) -> tuple[Array, Array]:
    """Return one sample's key outputs and their weighted errors."""
    network = shared.network
    values = key_network.key_outputs(network | {"weights": weights}, sample["x"])
    at_keys = (array[network["keys"]] for array in (network["lower"], network["upper"], shared.error_weights))
    return values, _weighted_error(values, sample["key_outputs"], *at_keys)


def _evaluate(weights: Weights, sample: Any, shared: _Shared) -> tuple[Any, SubgridViolations]:
    """Return one sample's prediction errors and constraint violations, over the whole subgrid."""
    network, subgrid, target = shared.network, shared.subgrid, sample["point"]
    if paper_network.is_paper_network(network):
        point = paper_network.outputs(network, weights, sample["x"])
        errors = [subgrid.learned * (point - target)]
    else:
        key_values, key_errors = _key_outputs(weights, sample, shared)
        unclipped = key_network.read_out(network, sample["x"], key_values)
        # The key outputs must not count twice.
        other_weights = shared.error_weights.at[network["keys"]].set(0)
        errors = [key_errors, _weighted_error(unclipped, target, subgrid.lower, subgrid.upper, other_weights)]
        point = jnp.clip(unclipped, subgrid.lower, subgrid.upper)
    # For a variable that is not learned, the target holds the first stage's prediction.
    return errors, violations(subgrid, jnp.where(subgrid.learned, point, target), sample["demand"])


def _warm_up_loss(weights: Weights, sample: Any, shared: _Shared) -> Array:
    """Return one sample's absolute error: of the key outputs, or of all outputs of the paper's network."""
    if paper_network.is_paper_network(shared.network):
        return lagrangian_loss(_evaluate(weights, sample, shared)[0], (), 0.0)
    return lagrangian_loss(_key_outputs(weights, sample, shared)[1], (), 0.0)


def _dual_loss(weights: Weights, sample: Any, shared: _Shared) -> Array:
    """Return one sample's loss (11): its absolute error plus the multipliers times its violations."""
    return lagrangian_loss(*_evaluate(weights, sample, shared), shared.multipliers)


@jax.jit
def _dual_step(weights: Weights, samples: Any, shared: _Shared, rho: Array) -> SubgridViolations:
    """Return the multipliers after the update (12): each rises by `rho` times its mean violation."""
    by_sample = jax.lax.map(lambda sample: _evaluate(weights, sample, shared)[1], samples, batch_size=_CHUNK)
    return update_multipliers(shared.multipliers, by_sample, rho)


@cache
def _trainers(batch_size: int) -> tuple[Trainer, Trainer]:
    """Return the trainers of the two phases. The cache lets regions of one size share compiled code."""
    adam = optax.inject_hyperparams(optax.adam)(learning_rate=0.0, b2=_ADAM_B2)
    # Checkpoints hold the leaves of this optimizer's state in order, so its structure must not change.
    return Trainer(_warm_up_loss, adam, batch_size), Trainer(_dual_loss, adam, batch_size)


@jax.jit
def _learning_rate(initial: float, done: float) -> Array:
    """Return the learning rate once the fraction `done` of the budget is spent.

    The schedule is not over steps, because their number is not known in advance under a time limit.
    """
    return jnp.asarray(optax.cosine_decay_schedule(initial, 1, _FINAL_RATE)(done))


def train_job(job: Job, progress: Progress | None = None) -> tuple[Network, dict[str, Any]]:
    """Train a job's network, and return it with a JSON record of the training.

    `progress` is called after each round with the fraction of the budget that is spent.
    """
    # A worker process must get the same result as the caller would. So the precision is set here, and the
    # arrays are copied: NumPy rounds differently on the unaligned arrays that a network connection delivers.
    job = job._replace(inputs=job.inputs.copy(), targets=job.targets.copy())
    with jax.enable_x64(False):
        return jax.device_get(_train(job, progress or (lambda done: None)))


def train_with_bar(job: Job, text: str, show: bool) -> tuple[Network, dict[str, Any]]:
    """Run `train_job` in this thread. If `show` is set, display a progress bar labelled `text`."""
    with training_bar(text, show) as report:
        return train_job(job, partial(report, 0))


def _new_network(job: Job) -> Network:
    method, data = job.method, (job.subgrid, job.inputs, job.targets)
    if method.network == "paper":
        return paper_network.new_network(*data, job.n_loads, job.key)
    return key_network.new_network(*data, method.hidden, method.keys, job.key)


def _samples(job: Job, network: Network) -> tuple[dict[str, Array], dict[str, Array]]:
    """Put the samples on the device. Return the arrays for the warm-up, and those for the dual phase."""
    samples = jax.device_put({"point": job.targets, "demand": job.demand})
    if job.method.network == "paper":
        samples["x"] = paper_network.features(network, job.inputs)
        return samples, samples
    x = key_network.features(network, job.inputs)
    warm_up_samples = jax.device_put({"x": x, "key_outputs": job.targets[:, network["keys"]]})
    return warm_up_samples, warm_up_samples | samples


def _train(job: Job, progress: Progress) -> tuple[Network, dict[str, Any]]:
    """Run the warm-up and then the dual phase, resuming from the job's checkpoint if one was saved."""
    method, random_key, began = job.method, jax.random.wrap_key_data(job.key), job.clock()
    warm_up_trainer, dual_trainer = _trainers(method.batch_size)
    if saved := job.checkpoint and job.checkpoint.load():
        state, record = saved
        network = state["network"]
        if record["done"] >= 1:
            return network, record
    else:
        network = _new_network(job)
        record = {"done": 0.0, "epochs": 0, "dual_steps": 0, "seconds": job.clock() - began, "loss": None}

    subgrid, training = job.subgrid, warm_up_trainer.start(network["weights"], random_key)
    sizes = len(subgrid.rows), len(subgrid.from_bus), len(subgrid.balanced), len(subgrid.balanced)
    multipliers = SubgridViolations._make(np.zeros(size, np.float32) for size in sizes)
    if saved:
        training, multipliers = jax.tree.unflatten(jax.tree.structure((training, multipliers)), state["run"])
    # The shapes of "centre" and "projection" depend on a region's number of inputs. The loss does not need
    # them, and passing them would make it compile again for each region.
    fixed = {name: network[name] for name in network if name not in ("centre", "projection", "weights")}
    shared = jax.device_put(_Shared(fixed, subgrid, key_network.error_weights(subgrid), multipliers))
    warm_up_samples, dual_samples = _samples(job, network)
    max_epochs, last_saved = method.epochs or (math.inf if job.seconds else _DEFAULT_EPOCHS), time.monotonic()
    budget = Budget(max_epochs, job.seconds or math.inf, job.clock, record["epochs"], record["seconds"])

    def run_phase(run: _Run, warming_up: bool, until: float) -> _Run:
        """Run rounds until the fraction `until` of the budget is spent."""
        trainer, samples = (warm_up_trainer, warm_up_samples) if warming_up else (dual_trainer, dual_samples)

        def run_round(run: _Run, epochs: int) -> tuple[_Run, Array]:
            training, shared = run
            rate = {"learning_rate": _learning_rate(method.learning_rate, float(budget.done))}
            training, loss = trainer.run(training, samples, epochs, shared=shared, hyperparameters=rate)
            if not warming_up:
                multipliers = _dual_step(training.weights, samples, shared, np.float32(method.rho))
                shared = shared._replace(multipliers=multipliers)
            return _Run(training, shared), loss

        def save(run: _Run, loss: float) -> None:
            """Update the record and the network after a round, and write a checkpoint if one is due."""
            nonlocal last_saved
            record.update(done=budget.done, epochs=budget.epochs_spent, seconds=budget.seconds_spent)
            record.update(loss=loss, dual_steps=record["dual_steps"] + (0 if warming_up else 1))
            network["weights"] = run.training.weights
            if job.checkpoint and (budget.done == 1 or time.monotonic() - last_saved >= job.checkpoint.every):
                leaves = jax.tree.leaves((run.training, run.shared.multipliers))
                job.checkpoint.save({"network": network, "run": leaves}, record)
                last_saved = time.monotonic()

        if job.seconds and budget.done < until:
            # A round of no epochs compiles the code without counting against the time limit.
            jax.block_until_ready(run_round(run, 0))
        diverged = DivergenceError.of(method.name, "Lower learning_rate or rho.")
        lengths = repeat(method.dual_every)
        return train(
            run_round, run, budget, lengths, diverged=diverged, progress=progress, until=until, after=save
        )[0]

    training, shared = run_phase(_Run(training, shared), warming_up=True, until=method.warm_up)
    if not record["dual_steps"]:
        # Adam restarts, because its moments were estimated on the warm-up's loss, which has another scale.
        training = warm_up_trainer.start(training.weights, random_key)._replace(epoch=training.epoch)
    run_phase(_Run(training, shared), warming_up=False, until=1)
    # The first dual round trains with zero multipliers, so they affect the weights only from the second on.
    if method.rho and method.warm_up < 1 and record["dual_steps"] < 2:
        message = "training ended before the multipliers acted. Raise epochs, or lower warm_up."
        warnings.warn(f"{method.name}: {message}", InputWarning, stacklevel=1)
    return network, record
