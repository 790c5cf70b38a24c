"""The method `mlp`: two ReLU networks, one from a scenario to pg and one to the generators' voltages.

The architecture is the baseline in Pineda, Pérez-Ruiz and Morales, "Beyond the Neural Fog: Interpretable
Learning for AC Optimal Power Flow", 2024. Fitting derivatives too is known as Sobolev training.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.data.sensitivities import along_random_directions
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.learn.inputs import find_further_inputs, input_matrix, input_vector
from jaxopf.learn.method import Method
from jaxopf.learn.networks import (
    Scale,
    Weights,
    fit_scale,
    initial_weights,
    layers_of,
    relu_network,
    standardize,
    unstandardize,
)
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import Budget, DivergenceError, Trainer, TrainState, train, training_bar
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction

_MAX_WIDTH = 512  # a layer's weights grow as its width squared, and large grids have thousands of loads
_OUTPUTS = ("pg", "vg")
# Whole Jacobians are fitted along this many random directions, since each costs a pass through the networks.
_JACOBIAN_DIRECTIONS = 16
# A derivative is left out if it exceeds the targets' spread this many times. Where the optimum is not unique
# it can be of any size, and a single one of those spoils the fit.
_MAX_DERIVATIVE = 100
# `fit` warns if it can use less than this share of the derivatives, which allows for a few failed solves.
_FEW_DERIVATIVES = 0.9


@dataclass(frozen=True)
class Mlp(Method):
    """Each network has two hidden layers as wide as its input, and a third as wide as its output.

    The inputs are the entries that vary in the training set. Inputs and outputs are standardized. Adam
    minimizes the squared error in p.u., in float32, with a rate that falls to zero along a cosine.

    Attributes:
        width: The width of the first two hidden layers. By default it is the number of inputs, up to 512.
        seeds: Train this many of each network, and keep the best on the validation samples.
        validation: The share of the samples that is held out for that choice, if `seeds` is above 1.
        derivative_weight: The weight of the error in the derivatives, relative to that in the values. Above
            zero it needs a data set with `sensitivities`.
    """

    name = "mlp"

    epochs: int = setting(100, at_least=1)
    batch_size: int = setting(32, at_least=1)
    learning_rate: float = setting(3e-3, above=0)
    width: int | None = setting(None, at_least=1)
    seeds: int = setting(1, at_least=1)
    validation: float = setting(0.1, above=0, below=1)
    derivative_weight: float = setting(0.0, at_least=0)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        if self.derivative_weight and train.sensitivities is None:
            raise InputError(
                "mlp: derivative_weight needs derivatives, but the data set has none. Label with them, as in "
                "label(grid, pd, qd, sensitivities=2)."
            )
        further = find_further_inputs(train)
        split_key, *seed_keys = jax.random.split(key, 1 + self.seeds)
        parts = train.split(1 - self.validation, key=split_key) if self.seeds > 1 else (train, train)
        loads = [input_matrix(further, part) for part in parts]
        varying = np.flatnonzero(fit_scale(loads[0])["deviation"])
        if not len(varying):
            raise InputError("mlp needs loads that vary, or other arrays, but all the samples are the same.")
        inputs, targets = (
            [load[:, varying] for load in loads],
            [_targets(train.grid, part.solution) for part in parts],
        )
        scales = {"loads": fit_scale(inputs[0])} | {name: fit_scale(targets[0][name]) for name in _OUTPUTS}
        samples, held_out = (
            _standardized(scales, {"loads": x} | y) for x, y in zip(inputs, targets, strict=True)
        )
        notes = {}
        if self.derivative_weight:
            changes, notes["derivatives_used"] = _derivatives(parts[0], further, varying)
            uncentred = {name: scale | {"mean": 0.0} for name, scale in scales.items()}
            samples["derivatives"] = _standardized(uncentred, changes)
        # Weighting each output by its share of the total variance turns standardized errors back into p.u.
        variances = {name: scales[name]["deviation"] ** 2 for name in _OUTPUTS}
        shares = {name: np.float32(v / (v.sum() or 1)) for name, v in variances.items()}

        with training_bar("Training mlp", progress, self.seeds) as report:
            weights, info = self._train_best(samples, held_out, shares, seed_keys, report)
        state = {"inputs": varying, "scales": scales, "weights": weights} | further
        return self.proxy(train, state, **info, **notes)

    def _train_best(
        self,
        samples: Any,
        held_out: Any,
        shares: Any,
        seed_keys: list[Array],
        report: Callable[[int, float], None],
    ) -> tuple[Weights, dict[str, Any]]:
        """Train both networks from each key, and keep for each output the one that does best on `held_out`.

        `shares` weighs each output's squared error. Returns the networks' weights, and the losses for `info`.
        """
        count, n_inputs = samples["loads"].shape
        width = self.width or min(n_inputs, _MAX_WIDTH)
        n_outputs = {name: len(shares[name]) for name in _OUTPUTS}
        sizes = {name: (n_inputs, width, width, n, n) for name, n in n_outputs.items()}

        def errors(weights: Weights, sample: Any, shares: Any) -> Array:
            """Return each network's weighted squared error on one sample."""
            guess = {name: relu_network(layers_of(weights[name]), sample["loads"]) for name in _OUTPUTS}
            return jnp.stack([shares[name] @ (guess[name] - sample[name]) ** 2 for name in _OUTPUTS])

        def loss(weights: Weights, sample: Any, shares: Any) -> Array:
            total = errors(weights, sample, shares).sum()
            if self.derivative_weight:
                total += self.derivative_weight * _derivative_error(weights, sample, shares)
            return total

        rate = optax.cosine_decay_schedule(self.learning_rate, self.epochs * -(-count // self.batch_size))
        trainer = Trainer(loss, optax.adam(rate), self.batch_size)
        initialize = jax.jit(lambda key: {name: initial_weights(sizes[name], key) for name in _OUTPUTS})
        score = jax.jit(lambda *args: jax.vmap(errors, (None, 0, None))(*args).mean(0))
        diverged = DivergenceError.of(self.name, f"Lower learning_rate from {self.learning_rate}.")

        def run(training: TrainState, epochs: int) -> tuple[TrainState, Array]:
            return trainer.run(training, samples, epochs, shared=shares)

        best, best_error, histories, scores = {}, dict.fromkeys(_OUTPUTS, np.inf), [], []
        for seed, key in enumerate(seed_keys):
            start, progress = trainer.start(initialize(key), key), partial(report, seed)
            try:
                training, history = train(
                    run, start, Budget(self.epochs), repeat(1), diverged=diverged, progress=progress
                )
            except DivergenceError:
                continue  # another seed may still converge
            histories.append(history)
            held_out_errors = score(training.weights, held_out, shares).tolist()
            scores.append(dict(zip(_OUTPUTS, held_out_errors, strict=True)))
            for name, error in scores[-1].items():
                if error < best_error[name]:
                    best[name], best_error[name] = training.weights[name], error
        if len(best) < len(_OUTPUTS):
            raise diverged
        return best, {"loss": histories} | ({"validation_loss": scores} if self.seeds > 1 else {})

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        scales = state["scales"]
        x = standardize(scales["loads"], input_vector(state, grid)[state["inputs"]])

        def output(name: str) -> Array:
            return unstandardize(scales[name], relu_network(layers_of(state["weights"][name]), x))

        voltage_of_gen = np.unique(grid.topology.gen_bus, return_inverse=True)[1]
        return Prediction(output("pg"), output("vg")[voltage_of_gen])


def _targets(grid: Grid, labels: Any) -> dict[str, np.ndarray]:
    """Return the networks' targets: pg by generator, and vg by bus, so that a bus's generators agree.

    `labels` are a batch of Solutions, or their Sensitivities.
    """
    return {"pg": np.asarray(labels.pg), "vg": np.asarray(labels.vm)[..., np.unique(grid.topology.gen_bus)]}


def _derivatives(data: Dataset, further: dict[str, Any], varying: np.ndarray) -> tuple[dict[str, Any], float]:
    """Return the directions as changes of the networks' inputs, with the changes of the targets along them.

    Each array has the shape (sample, direction, entry). A derivative that cannot be used becomes a change of
    zero along a direction of zero, which every network fits. The second result is the share that is used.
    """
    labels, scenarios = jax.device_get((data.sensitivities, data.scenarios))
    if labels.whole:
        labels = along_random_directions(labels, scenarios, _JACOBIAN_DIRECTIONS)
    spread = np.sqrt(np.hstack(list(_targets(data.grid, data.solution).values())).var(0).sum())
    changes = _targets(data.grid, labels)
    sizes = np.linalg.norm(np.concatenate(list(changes.values()), -1), axis=-1)
    usable = labels.known & (sizes <= _MAX_DERIVATIVE * spread)
    for name, direction in labels.directions.items():
        # In a subset of the labelled samples, a direction may move an entry that is constant and no input.
        usable &= ~direction[:, :, (scenarios[name] == scenarios[name][0]).all(0)].any(-1)
    if (share := float(usable.mean())) < _FEW_DERIVATIVES:
        message = (
            f"mlp can use only {usable.sum()} of the {usable.size} derivatives. The others are NaN or huge, "
            "or move an entry that is the same in all these samples. Label just these samples with "
            "sensitivities, or leave derivative_weight at 0."
        )
        if not share:
            raise InputError(message)
        warnings.warn(message, InputWarning, stacklevel=4)

    def input_changes(index: int) -> np.ndarray:
        # The inputs are linear in the scenario, so the same function turns its change into theirs.
        still = {name: np.zeros_like(array) for name, array in scenarios.items()}
        moved = {name: direction[:, index] for name, direction in labels.directions.items()}
        return input_matrix(further, data.replace(**still | moved))[:, varying]

    changes["loads"] = np.stack([input_changes(index) for index in range(usable.shape[1])], 1)
    return {name: np.where(usable[..., None], change, 0) for name, change in changes.items()}, share


def _derivative_error(weights: Weights, sample: Any, shares: Any) -> Array:
    """Return the networks' error in one sample's derivatives, as a mean over its directions.

    With e the weighted squared error, it is the pseudo-Huber loss 2 (sqrt(1 + e) - 1). That is e for an error
    well below the targets' own spread, and linear in the error beyond. Derivatives are large where the
    dispatch is about to jump, as where two linear costs cross, and their squares would outweigh the others.
    """

    def along(change: dict[str, Array], name: str) -> Array:
        network = partial(relu_network, layers_of(weights[name]))
        guess = jax.jvp(network, (sample["loads"],), (change["loads"],))[1]
        return 2 * (jnp.sqrt(1 + shares[name] @ (guess - change[name]) ** 2) - 1)

    errors = [jax.vmap(partial(along, name=name))(sample["derivatives"]).mean() for name in _OUTPUTS]
    return jnp.stack(errors).sum()


@jax.jit
def _standardized(scales: dict[str, Scale], values: dict[str, Any]) -> dict[str, Array]:
    """Standardize each array by the scale of the same name, and cast it to float32."""
    return {name: standardize(scales[name], value).astype(jnp.float32) for name, value in values.items()}
