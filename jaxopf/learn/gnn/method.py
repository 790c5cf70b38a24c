"""The method `gnn`: what the graph network's outputs mean, and how it is trained."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxopf.batching.rows import take
from jaxopf.data.dataset import Dataset, optimal_predictions
from jaxopf.grid import Grid
from jaxopf.learn.graph_inputs import fit_graph_scales, graph_inputs
from jaxopf.learn.graph_network import GraphModel
from jaxopf.learn.method import Method
from jaxopf.learn.networks import MIN_DEVIATION, Weights, to_float32, unstandardize
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import Budget, DivergenceError, Progress, Trainer, TrainState, train, training_bar
from jaxopf.physics.limits import FEASIBLE
from jaxopf.physics.models import gen_in_service
from jaxopf.physics.physical_layer import dre, zero_out_of_service
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction
from jaxopf.store.versions import SCENARIOS_VERSION

# The rate rises over this share of the steps, while Adam's estimates are still poor.
_WARM_UP = 0.05
# Gradients are clipped to this norm, since a few outages move the optimum far more than all others.
_MAX_GRADIENT = 1.0
# The loss is quadratic in errors below this many standard deviations of the labels, and linear above. Under a
# squared error the jumps of pg, where two prices cross, would take all of the network's effort.
_HUBER_DELTA = 0.1
# By default the epochs are this over the square root of the number of buses. An epoch's time grows with the
# grid, and so 8,000 samples take about 2 minutes of one core at 118 buses, and 5 at 500.
_EPOCHS_SCALE = 130


@dataclass(frozen=True)
class Gnn(Method):
    """A message-passing network predicts each `pg` as a share of the scenario's own range, and each `vg`.

    Both are clipped to their limits. Adam minimizes a Huber loss in float32, with a rate that falls to zero
    along a cosine.

    Attributes:
        epochs: The default falls with the size of the grid: 24 at 30 buses, 12 at 118 and 6 at 500.
        width: The size of each bus's and generator's hidden state.
        rounds: The number of rounds of messages.
        embeddings: Whether each bus and generator has weights of its own, besides the shared ones.
    """

    name = "gnn"
    _format_version = SCENARIOS_VERSION

    epochs: int | None = setting(None, at_least=1)
    batch_size: int = setting(16, at_least=1)
    learning_rate: float = setting(5e-3, above=0)
    width: int = setting(32, at_least=1)
    rounds: int = setting(3, at_least=1)
    embeddings: bool = setting(True)

    @property
    def _model(self) -> GraphModel:
        return GraphModel(bus=1, gen=1, width=self.width, rounds=self.rounds, embeddings=self.embeddings)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        best = optimal_predictions(train)
        state = {"inputs": fit_graph_scales(train), "outputs": _fit_output_scales(train, best)}
        with training_bar("Training gnn", progress) as report:
            weights, history = self._train(state, train, best, key, partial(report, 0))
        return self.proxy(train, state | {"weights": weights}, loss=history)

    def _train(
        self, state: State, data: Dataset, best: Prediction, key: Array, progress: Progress
    ) -> tuple[Weights, list[float]]:
        """Return the trained weights, and the loss of each epoch."""
        epochs = self.epochs or math.ceil(_EPOCHS_SCALE / data.grid.n_bus**0.5)
        steps = epochs * math.ceil(len(data) / self.batch_size)
        warm_up = int(_WARM_UP * steps)
        rate = optax.warmup_cosine_decay_schedule(0.0, self.learning_rate, warm_up, steps)
        optimizer = optax.flatten(optax.chain(optax.clip_by_global_norm(_MAX_GRADIENT), optax.adam(rate)))
        trainer = Trainer(self._loss, optimizer, self.batch_size)
        samples = jax.device_put((data.scenarios, Prediction(best.pg, best.vg)))

        def run(training: TrainState, count: int) -> tuple[TrainState, Array]:
            return trainer.run(training, samples, count, shared=(state, data.grid))

        shapes = jax.eval_shape(graph_inputs, state["inputs"], data.grid)
        start = trainer.start(self._model.init(shapes, key), key)
        diverged = DivergenceError.of(self.name, f"Lower learning_rate from {self.learning_rate}.")
        training, history = train(run, start, Budget(epochs), repeat(1), diverged=diverged, progress=progress)
        return training.weights, history

    def _loss(self, weights: Weights, sample: Any, shared: tuple[State, Grid]) -> Array:
        """Return one sample's loss: that of `pg` plus that of `vg`, each relative to its labels' spread."""
        (scenario, best), (state, grid) = sample, shared
        grid = grid.replace(**scenario)
        guess, total = self._unclipped(state | {"weights": weights}, grid), jnp.float32(0)
        for name, (lower, upper) in _limits(grid).items():
            label = getattr(best, name)
            error = getattr(guess, name) - label
            # Overshooting a limit that binds is no error, since the prediction is clipped to it.
            overshoots = jnp.where(error > 0, label > upper - FEASIBLE, label < lower + FEASIBLE)
            error = zero_out_of_service(grid, jnp.where(overshoots, 0, error))
            relative = to_float32(error / state["outputs"]["spread"][name])
            total += optax.huber_loss(relative, delta=_HUBER_DELTA).mean() / _HUBER_DELTA
        return total

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        guess, limits = self._unclipped(state, grid), _limits(grid)
        pg, vg = dre(guess.pg, *limits["pg"]), dre(guess.vg, *limits["vg"])
        return Prediction(zero_out_of_service(grid, pg), vg)

    def _unclipped(self, state: State, grid: Grid) -> Prediction:
        """Run the network. `vg` is an output of the bus, so that the generators of one bus agree."""
        outputs = self._model.apply(state["weights"], graph_inputs(state["inputs"], grid))
        scales = state["outputs"]
        lower, width = _power_range(grid, scales["reach"])
        pg = lower + width * unstandardize(scales["share"], outputs.gen[:, 0])
        return Prediction(pg, unstandardize(scales["vg"], take(outputs.bus[:, 0], grid.topology.gen_bus)))


def _limits(grid: Grid) -> dict[str, tuple[Array, Array]]:
    """Return the lower and upper limits of each set-point."""
    buses = grid.topology.gen_bus
    return {"pg": (grid.pmin, grid.pmax), "vg": (take(grid.vmin, buses), take(grid.vmax, buses))}


def _power_range(grid: Grid, reach: Any) -> tuple[Array, Array]:
    """Return the lower end and the width of each generator's range, cut to +-`reach` so that it is finite."""
    lower, upper = dre(grid.pmin, -reach, reach), dre(grid.pmax, -reach, reach)
    return lower, upper - lower


def _fit_output_scales(data: Dataset, best: Prediction) -> State:
    """Return the scales at which an output of zero is the mean label, and one of 1 is a usual deviation.

    The generators share that deviation in p.u., so one that never moved in training still can.
    """
    pg, vg = np.asarray(best.pg), np.asarray(best.vg)
    reach = np.abs(pg).sum(1).max()  # no generator gave more than all of them together
    ranges = jax.jit(lambda data: data.map(lambda grid: (*_power_range(grid, reach), gen_in_service(grid))))
    lower, width, on = jax.device_get(ranges(data))
    movable = (on > 0) & (width > MIN_DEVIATION)
    shares = np.divide(pg - lower, width, out=np.zeros_like(pg), where=movable)
    spread = {"pg": np.sqrt(pg.var(0).mean()), "vg": np.sqrt(vg.var(0).mean())}
    spread = {name: np.maximum(value, MIN_DEVIATION) for name, value in spread.items()}
    share = {
        "mean": shares.sum(0) / np.maximum(movable.sum(0), 1),
        "deviation": spread["pg"] / np.maximum(width.mean(0), spread["pg"]),
    }
    voltage = {"mean": vg.mean(0), "deviation": spread["vg"]}
    return jax.tree.map(np.asarray, {"reach": reach, "spread": spread, "share": share, "vg": voltage})
