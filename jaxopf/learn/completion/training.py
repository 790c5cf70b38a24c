"""The two stages of training.

The supervised stage fits the network's targets to the labels (`fit_labels`). The end-to-end stage needs no
labels: it differentiates through the power flows and the corrections, and trains both the network and the
step parameters for a low cost and for feasibility (`fit_end_to_end`).
"""

import itertools
import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxopf import physics
from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.completion.adversarial import make_adversarial
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.linearize import SupervisedSamples
from jaxopf.learn.completion.network import ModelFactory, predict_outputs
from jaxopf.learn.completion.prediction import complete
from jaxopf.learn.completion.scenarios import draw_scenarios
from jaxopf.learn.networks import Weights
from jaxopf.learn.proxy import checked_prediction
from jaxopf.learn.training import Budget, DivergenceError, Progress, Trainer, TrainState, train
from jaxopf.runtime.settings import numpy_rng
from jaxopf.scenarios import Scenarios, scenario_ranges
from jaxopf.solve.inputs import checked_grid

_WARM_UP = 0.02  # the share of a stage's steps over which its learning rate rises

# The supervised stage.
_LABEL_BATCH = 64
_PROGRESS_REPORTS = 10
_WEIGHT_DECAY = 0.1  # without it, the network soon memorizes a few thousand labels

# The end-to-end stage.
_FLOW_BATCH = 32  # scenarios in a step: one tile of power flows, which are solved together
_STEPS_PER_DRAW = 16  # scenarios are drawn for this many steps at a time
_FINE_TUNING_RATE = 0.1  # the network's learning rate, as a share of that in the supervised stage
# The step parameters' learning rate. They are logarithms, and may have to move tenfold in some hundred steps.
_STEP_PARAMETER_RATE = 0.02
# The corrections in training, besides an economic model's optional one. Few samples need more, and each adds
# a power flow and its derivative to every sample.
_CORRECTIONS = 2
# The penalties for a prediction that stays infeasible, and for one that needs a second correction. The loss
# is in percent of the cost, so they suit any grid.
_INFEASIBLE_PENALTY, _SECOND_CORRECTION_PENALTY = 1.0, 0.02
# The violation in p.u. that incurs half a penalty. The penalty levels off above it, since far larger
# violations come from loads that have no feasible dispatch.
_HALF_PENALTY_VIOLATION = 2e-3


def _schedule(rate: float, steps: int) -> optax.Schedule:
    """Return a learning rate that rises linearly to `rate`, then decays along a cosine."""
    warm_up = math.ceil(_WARM_UP * steps)
    return optax.warmup_cosine_decay_schedule(rate / warm_up, rate, warm_up, steps + 1)


def _divergence_error(rate: float) -> DivergenceError:
    return DivergenceError.of("completion", f"Lower learning_rate from {rate:g}.")


def _label_loss(
    factory: ModelFactory,
    weights: Weights,
    sample: tuple[SupervisedSamples, Scenarios],
    shared: tuple[Grid, Linearization],
) -> Array:
    """Return the weighted mean absolute error of one sample's predicted outputs.

    Where a limit binds in the label, a prediction even further past that limit counts as no error.
    """
    (label, scenario), (grid, linear) = sample, shared
    grid = grid.replace(**scenario)
    error = predict_outputs(factory, weights, linear, label.features, grid) - label.outputs
    return jnp.mean(linear.loss_weight * jnp.where(error * label.binding > 0, 0, jnp.abs(error)))


@lru_cache(maxsize=4)
def _label_trainer(factory: ModelFactory, rate: float, steps: int) -> Trainer:
    """Return the supervised stage's AdamW trainer. It is cached, so that repeated fits compile once."""
    optimizer = optax.adamw(_schedule(rate, steps), weight_decay=_WEIGHT_DECAY)
    return Trainer(partial(_label_loss, factory), optimizer, _LABEL_BATCH)


def fit_labels(
    factory: ModelFactory,
    network_weights: Weights,
    linear: Linearization,
    labels: SupervisedSamples,
    data: Dataset,
    key: Array,
    progress: Progress,
) -> tuple[Weights, list[float]]:
    """Fit the network to the labels in float32, and return its weights and the history of the loss.

    The settings `label_steps` and `learning_rate` are those of `factory.method`. The steps are rounded up to
    whole epochs.
    """
    rate, steps_per_epoch = factory.method.learning_rate, math.ceil(len(data) / _LABEL_BATCH)
    epochs = math.ceil(factory.method.label_steps / steps_per_epoch)
    trainer = _label_trainer(factory, rate, epochs * steps_per_epoch)
    linear = linear._replace(target_fit=linear.target_fit.astype(np.float32))
    scenarios = {} if linear.graph is None else data.scenarios  # the features are all that other models read
    samples, shared = jax.device_put(((labels, scenarios), (data.grid, linear)))

    def run(training: TrainState, epochs: int) -> tuple[TrainState, Array]:
        return trainer.run(training, samples, epochs, shared=shared)

    start = trainer.start(network_weights, key)
    per_run = itertools.repeat(math.ceil(epochs / _PROGRESS_REPORTS))
    end, losses = train(
        run, start, Budget(epochs), per_run, diverged=_divergence_error(rate), progress=progress
    )
    return end.weights, losses


def _end_to_end_loss(
    factory: ModelFactory, weights: Weights, scenario: Scenarios, shared: tuple[Grid, Linearization, Array]
) -> Array:
    """Return one scenario's loss after two corrections: a term for the cost, plus penalties for violations.

    `shared` holds the grid, its linearization, and a typical cost in $/h. Wider margins raise the cost and
    lower the penalties, so training finds their size.
    """
    grid, linear, typical_cost = shared
    grid = grid.replace(**scenario)
    last, violations = complete(factory, weights, linear, grid, _CORRECTIONS + linear.is_economic)
    violations = jnp.where(jnp.isfinite(violations), violations, 1.0)  # a failed power flow counts as 1 p.u.
    # A smooth indicator for each round: 0 if its point is feasible, and near 1 if it is far from feasible.
    infeasible = violations / (violations + _HALF_PENALTY_VIOLATION)
    objective: Any = checked_prediction(grid, last.flow, linear.layout.terms).flow.objective
    cost = 100 * objective / typical_cost
    # The cost's level only follows the loads, so this term has the value zero and the cost's gradient. That
    # gradient counts only as far as the point is feasible.
    cost_term = lax.stop_gradient(1 - infeasible[-1]) * (cost - lax.stop_gradient(cost))
    return cost_term + _INFEASIBLE_PENALTY * infeasible[-1] + _SECOND_CORRECTION_PENALTY * infeasible[-2]


@lru_cache(maxsize=4)
def _end_to_end_trainer(factory: ModelFactory, rate: float, steps: int) -> Trainer:
    """Return the end-to-end stage's cached trainer: one Adam for the network, one for the step parameters."""
    peak_rates = {"model": _FINE_TUNING_RATE * rate, "gains": _STEP_PARAMETER_RATE}
    adams = {name: optax.adam(_schedule(peak, steps)) for name, peak in peak_rates.items()}
    # A power flow near voltage collapse has huge derivatives, or NaN ones.
    guards = optax.zero_nans(), optax.clip_by_global_norm(1.0)
    optimizer = optax.chain(*guards, optax.partition(adams, {name: name for name in adams}))
    return Trainer(partial(_end_to_end_loss, factory), optimizer, _FLOW_BATCH)


def fit_end_to_end(
    factory: ModelFactory,
    weights: Weights,
    linear: Linearization,
    data: Dataset,
    key: Array,
    progress: Progress,
) -> tuple[Weights, list[float]]:
    """Train the network and the step parameters through the power flows, on new scenarios like the data's.

    Returns both as one dict of weights, and the mean loss on each draw of scenarios. The settings
    `flow_steps`, `learning_rate` and `harden` are those of `factory.method`.
    """
    method, rate = factory.method, factory.method.learning_rate
    if not method.flow_steps:
        return weights, []
    scenario_key, adversarial_key, order_key = jax.random.split(key, 3)
    batches = draw_scenarios(data, scenario_key, _FLOW_BATCH * _STEPS_PER_DRAW)
    random, draws = numpy_rng(adversarial_key), math.ceil(method.flow_steps / _STEPS_PER_DRAW)
    grid, linear, bounds = jax.device_put((checked_grid(data.grid), linear, scenario_ranges(data.scenarios)))
    typical_cost = jnp.abs(physics.cost(grid, np.asarray(data.solution.pg).mean(0)))
    shared = grid, linear, jnp.where(typical_cost > 0, typical_cost, 1)
    trainer = _end_to_end_trainer(factory, rate, draws * _STEPS_PER_DRAW)

    def run(state: TrainState, _: int) -> tuple[TrainState, Array]:
        """Train for one epoch on a new draw of scenarios."""
        batch = next(batches)
        if method.harden:
            batch = make_adversarial(
                factory, state.weights, linear, grid, bounds, batch, method.harden, random
            )
        return trainer.run(state, batch, shared=shared)

    start, per_run = trainer.start(weights, order_key), itertools.repeat(1)
    end, losses = train(
        run, start, Budget(draws), per_run, diverged=_divergence_error(rate), progress=progress
    )
    return end.weights, losses
