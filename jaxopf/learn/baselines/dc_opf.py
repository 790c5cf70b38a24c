"""The method `dc-opf`, which uses the DC approximation as a proxy for the AC-OPF."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.grid import Grid
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, SolvedPrediction, State
from jaxopf.solve.opf.api import dc_opf


@dataclass(frozen=True)
class DcOpf(Method):
    """Predicts the DC-OPF's dispatch, with every voltage set-point at 1 p.u.

    Where the DC model has no solution it gives the training set's mean dispatch, and sets `fallback`.
    """

    name = "dc-opf"

    convention: Literal["matpower", "powermodels"] = "matpower"

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        return self.proxy(train, {"pg": np.asarray(train.solution.pg).mean(0)})

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> SolvedPrediction:
        solution = dc_opf(grid, convention=self.convention)
        pg = jnp.where(solution.converged, solution.pg, state["pg"])
        return SolvedPrediction(pg, jnp.ones_like(pg), fallback=~solution.converged)
