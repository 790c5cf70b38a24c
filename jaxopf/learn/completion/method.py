"""The class `Completion`: the method's settings, the order of its training, and the state that it stores.

The keys of the state are those of saved models:

    state["frame"]               the `Linearization`
    state["weights"]["model"]    the network's parameters
    state["weights"]["gains"]    the logarithms of the corrections' `StepParameters`
"""

from dataclasses import dataclass
from functools import partial

import jax
from flax import nnx
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.completion import network, prediction, training
from jaxopf.learn.completion.correction import StepParameters
from jaxopf.learn.completion.linearization import Linearization, linearize
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import training_bar
from jaxopf.runtime.settings import setting
from jaxopf.solve.inputs import checked_grid, require_opf


@dataclass(frozen=True)
class Completion(Method):
    """A network predicts set-points, a power flow completes them, and corrections remove the violations.

    Each prediction is a power flow's result, with its `violation` and whether it is `feasible`. Override
    `model` to put a flax model of your own in the network's place.

    Attributes:
        hidden: The widths of the hidden layers.
        label_steps: The number of supervised training steps, of 64 samples each, rounded up to whole epochs.
        flow_steps: The number of training steps through the power flow, of 32 new scenarios each.
        learning_rate: Adam's peak learning rate on the labels. Through the power flow it is a tenth of that.
        corrections: The most corrections of one prediction. Each costs a power flow, and most predictions
            need one or two.
        harden: The share of the new scenarios that are made adversarial: the worst-case search moves their
            loads, within the range of the data.
    """

    name = "completion"
    _tiles = 64  # large chunks fill the groups into which samples that need many corrections are gathered

    hidden: tuple[int, ...] = setting((128, 128), at_least=1)
    label_steps: int = setting(8000, at_least=1)
    flow_steps: int = setting(1000, at_least=0)
    learning_rate: float = setting(3e-3, above=0)
    corrections: int = setting(12, at_least=0)
    harden: float = setting(0.0, at_least=0, at_most=1)

    def model(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> network.Model:
        """Return a new flax model that maps a vector of `inputs` entries to one of `outputs` entries.

        Both vectors are standardized. The output is added to a linear fit.
        """
        return network.Perceptron((inputs, *self.hidden, outputs), rngs)

    def _factory(self, linear: Linearization) -> network.ModelFactory:
        """Return the factory of a model with an input for each feature and an output for each target."""
        return network.ModelFactory(self, *linear.offset_fit.shape)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        """Linearize the power flow, fit the network to the labels, then train through the power flow."""
        require_opf(train.grid)
        (linear, labels), keys = linearize(train), jax.random.split(key, 3)
        factory = self._factory(linear)
        model = network.initialize_model(factory, keys[0])
        with training_bar(f"Training {self.name}", progress, 2) as report:
            first, second = partial(report, 0), partial(report, 1)
            model, label_loss = training.fit_labels(factory, model, linear, labels, keys[1], first)
            weights = {"model": model, "gains": StepParameters.initial_logarithms(len(linear.rows))}
            weights, flow_loss = training.fit_end_to_end(factory, weights, linear, train, keys[2], second)
        state = {"frame": linear.to_stored(), "weights": weights}
        return self.proxy(train, state, label_loss=label_loss, flow_loss=flow_loss)

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> prediction.CompletedPrediction:
        """Return the corrected and checked power flow for the scenario that `grid` carries."""
        linear, grid = Linearization.from_stored(state["frame"]), checked_grid(grid)
        return prediction.predict(self._factory(linear), state["weights"], linear, grid, self.corrections)
