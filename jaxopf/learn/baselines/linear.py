"""The method `linear`: ridge regression from a scenario to the generators' set-points."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset, optimal_predictions
from jaxopf.grid import Grid
from jaxopf.learn.inputs import find_further_inputs, input_matrix, input_vector
from jaxopf.learn.method import Method
from jaxopf.learn.networks import fit_scale, ridge_fit, standardize
from jaxopf.learn.proxy import Proxy, State
from jaxopf.physics.physical_layer import dre, zero_out_of_service
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction


@dataclass(frozen=True)
class Linear(Method):
    """Predicts `pg` and `vg` as affine functions of the standardized inputs, clipped to their limits.

    Attributes:
        ridge: The penalty on the squared coefficients. The default is only large enough to make the fit
            unique where loads move together.
    """

    name = "linear"

    ridge: float = setting(1e-6, above=0)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        further, best = find_further_inputs(train), optimal_predictions(train)
        raw, targets = input_matrix(further, train), np.hstack([best.pg, best.vg])
        scale = fit_scale(raw)
        inputs = np.asarray(standardize(scale, jnp.asarray(raw)))
        slopes = ridge_fit(self.ridge, inputs, targets - targets.mean(0))
        return self.proxy(train, {"scale": scale, "slopes": slopes, "mean": targets.mean(0)} | further)

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        inputs, buses = standardize(state["scale"], input_vector(state, grid)), grid.topology.gen_bus
        pg, vg = jnp.split(state["mean"] + inputs @ state["slopes"], 2)
        # `dre` clips, with a derivative of 1 on the limit itself.
        pg, vg = dre(pg, grid.pmin, grid.pmax), dre(vg, grid.vmin[buses], grid.vmax[buses])
        return Prediction(zero_out_of_service(grid, pg), vg)
