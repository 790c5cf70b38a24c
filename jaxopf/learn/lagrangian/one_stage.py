"""The method `lagrangian`: one network for the whole grid, the paper's model O (section IV-B)."""

import time
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.lagrangian.checkpoints import first_checkpoint
from jaxopf.learn.lagrangian.method import DualMethod, count_loads, make_job, predict_subgrid, training_arrays
from jaxopf.learn.lagrangian.subgrid import BranchPrediction, as_prediction, spanning_tree, whole
from jaxopf.learn.lagrangian.training import train_with_bar
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import Clock
from jaxopf.runtime.atomic import PathLike


@dataclass(frozen=True)
class Lagrangian(DualMethod):
    """One network that predicts vm, pg, qg and each branch's angle difference from the loads.

    The loss is the weighted absolute error of those variables, plus each constraint's violation times its
    multiplier. See `DualMethod` for the settings.
    """

    name = "lagrangian"

    def fit(
        self,
        train: Dataset,
        key: Array,
        progress: bool = False,
        *,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60,
        clock: Clock = time.perf_counter,
    ) -> Proxy:
        """Train the network.

        Args:
            checkpoint: A folder in which to save the training. Repeating the call resumes from there.
            checkpoint_every: The minimum number of seconds between two saves.
            clock: The function that measures `seconds`. With `time.process_time` the limit is on CPU time.
        """
        loads, optima = training_arrays(self.name, train, clock)
        saved = first_checkpoint(checkpoint, checkpoint_every, "whole", self, train, key)
        job = make_job(
            self,
            key,
            whole(train.grid),
            demand=loads,
            optima=optima,
            inputs=loads.reshape(len(loads), -1),
            n_loads=count_loads(loads),
            seconds=self.seconds,
            clock=clock,
            checkpoint=saved,
        )
        network, record = train_with_bar(job, "Training lagrangian", progress)
        return self.proxy(train, {"network": network, "tree": spanning_tree(train.grid)}, training=record)

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> BranchPrediction:
        point = predict_subgrid(state["network"], jnp.concatenate([pd, qd]))
        return as_prediction(state["tree"], grid, point)
