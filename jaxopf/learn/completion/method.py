"""The class `Completion`: the method's settings, the order of its training, and the state that it stores.

The keys of the state are those of saved models:

    state["frame"]               the `Linearization`
    state["weights"]["model"]    the network's parameters
    state["weights"]["gains"]    the logarithms of the corrections' `StepParameters`
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
from flax import nnx
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.completion import economic, graph, prediction, training
from jaxopf.learn.completion.correction import StepParameters
from jaxopf.learn.completion.linearization import Linearization
from jaxopf.learn.completion.linearize import linearize
from jaxopf.learn.completion.network import Model, ModelFactory, Perceptron, initialize_model
from jaxopf.learn.graph_inputs import fit_graph_scales
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import training_bar
from jaxopf.runtime.settings import setting
from jaxopf.solve.inputs import checked_grid, require_opf
from jaxopf.store.datasets import terms_to_settings
from jaxopf.store.versions import SCENARIOS_VERSION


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
        harden: The share of the new scenarios that are made adversarial: the worst-case search moves them
            within the range of the data.
        network: "dense" is `model`, on principal components. "graph" is the graph network of the method
            `gnn`, to which `hidden` and `model` do not apply.
    """

    name = "completion"
    _tiles = 64  # large chunks fill the groups into which samples that need many corrections are gathered
    _format_version = SCENARIOS_VERSION
    _learns_terms = True

    hidden: tuple[int, ...] = setting((128, 128), at_least=1)
    label_steps: int = setting(8000, at_least=1)
    flow_steps: int = setting(1000, at_least=0)
    learning_rate: float = setting(3e-3, above=0)
    corrections: int = setting(12, at_least=0)
    harden: float = setting(0.0, at_least=0, at_most=1)
    network: Literal["dense", "graph"] = "dense"

    def model(self, inputs: int, outputs: int, rngs: nnx.Rngs) -> Model:
        """Return a new flax model that maps a vector of `inputs` entries to one of `outputs` entries.

        Both vectors are standardized. The output is added to a linear fit.
        """
        return Perceptron((inputs, *self.hidden, outputs), rngs)

    def _factory(self, linear: Linearization) -> ModelFactory:
        """Return the factory of a model from the features to the outputs of `predict_outputs`."""
        return ModelFactory(self, len(linear.offset_fit), linear.target_fit.shape[1])

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        """Linearize the power flow, fit the network to the labels, then train through the power flow."""
        require_opf(train.grid)
        (linear, labels), keys = linearize(train), jax.random.split(key, 3)
        factory = self._factory(linear)
        if self.network == "graph":
            linear = linear._replace(graph=fit_graph_scales(train))
            model = graph.initialize_graph_model(linear, train.grid, keys[0])
        else:
            model = initialize_model(factory, keys[0])
        steps = (
            economic.initial_parameters(linear, train.grid)
            if linear.is_economic
            else StepParameters.initial(len(linear.rows))
        )
        with training_bar(f"Training {self.name}", progress, 2) as report:
            first, second = partial(report, 0), partial(report, 1)
            model, label_loss = training.fit_labels(factory, model, linear, labels, train, keys[1], first)
            weights = {"model": model, "gains": steps.logarithms()}
            weights, flow_loss = training.fit_end_to_end(factory, weights, linear, train, keys[2], second)
        state = {"frame": linear.to_stored(), "weights": weights}
        return self.proxy(
            train, state, label_loss=label_loss, flow_loss=flow_loss, **terms_to_settings(train.terms)
        )

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> prediction.CompletedPrediction:
        """Return the corrected and checked power flow for the scenario that `grid` carries."""
        linear, grid = Linearization.from_stored(state["frame"]), checked_grid(grid)
        return prediction.predict(self._factory(linear), state["weights"], linear, grid, self.corrections)
