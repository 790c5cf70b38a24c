"""The samplers that scale the nominal loads by uniformly distributed factors."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from jaxopf.data.regions.labels import RegionChoice, region_labels
from jaxopf.data.samplers.sampler import Sampler
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.runtime.settings import setting


@dataclass(frozen=True)
class Uniform(Sampler):
    """Scale all loads by a common level, and each by its own noise: load = nominal * level * (1 + e).

    The level is uniform in [low, high] and shared by the whole grid. Each bus's pd and qd has its own e,
    uniform in [-noise, noise].
    """

    name = "uniform"

    low: float = setting(0.8, at_least=0)
    high: float = setting(1.05, at_least=0)
    noise: float = setting(0.1, at_least=0, at_most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low > self.high:
            raise InputError(f"uniform: low ({self.low}) is above high ({self.high}). Set both.")

    def draw(self, grid: Grid, key: Array) -> tuple[Array, Array]:
        unit = jax.random.uniform(key, (1 + 2 * grid.n_bus,), grid.pd.dtype)
        level = self.low + (self.high - self.low) * unit[0]
        p_factor, q_factor = level * (1 + self.noise * (2 * unit[1:].reshape(2, -1) - 1))
        return grid.pd * p_factor, grid.qd * q_factor


@dataclass(frozen=True)
class Regional(Sampler):
    """Scale the loads by a system-wide, a regional and an individual term.

    (pd, qd) = (alpha + beta + gamma) * nominal, so each load keeps its power factor. alpha is uniform in
    [low, high] and shared by the whole grid. Each region has its own beta, uniform in [-spread, spread], and
    each bus its own gamma, uniform in [-noise, noise].

    These are the load profiles of Chatzos, Mak and Van Hentenryck, "Spatial Network Decomposition for Fast
    and Scalable AC-OPF Learning" (IEEE Transactions on Power Systems, 2022).

    Attributes:
        regions: "auto", "area", "zone", a number of regions, or a label for each bus. See
            `jaxopf.learn.partition`.
    """

    name = "regional"

    regions: RegionChoice = "auto"
    low: float = setting(0.875, at_least=0)
    high: float = setting(0.975, at_least=0)
    spread: float = setting(0.025, at_least=0)
    noise: float = setting(0.0025, at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low > self.high:
            raise InputError(f"regional: low ({self.low}) is above high ({self.high}). Set both.")
        if self.spread + self.noise > self.low:
            raise InputError(
                f"regional: spread + noise ({self.spread + self.noise:g}) is above low ({self.low}), "
                "so a load could change sign. Lower them."
            )

    def draw(self, grid: Grid, key: Array) -> tuple[Array, Array]:
        labels, region = np.unique(region_labels(grid.topology, self.regions), return_inverse=True)
        unit = jax.random.uniform(key, (1 + grid.n_bus + len(labels),), grid.pd.dtype)
        alpha = self.low + (self.high - self.low) * unit[0]
        gamma, beta = 2 * unit[1 : 1 + grid.n_bus] - 1, 2 * unit[1 + grid.n_bus :] - 1
        factor = alpha + self.spread * beta[region] + self.noise * gamma
        return grid.pd * factor, grid.qd * factor
