"""The samplers of the generators' data: the power that is available, as from wind or sun, and prices.

Each draws one factor for each generator. A factor is uniform in [low, high], and a Gaussian copula makes the
factors move together: factor = low + (high - low) * Phi(z), where Phi is the standard normal distribution
function, and z is normal with unit variances and the given correlations.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.data.samplers.sampler import Sampler
from jaxopf.errors import InputError
from jaxopf.grid import REFERENCE, Grid
from jaxopf.physics.energized import dc_ends
from jaxopf.runtime.settings import setting
from jaxopf.scenarios import scaled_costs

_ROUNDING = 1e-6  # a correlation matrix may be this far from symmetric and positive semidefinite


@dataclass(frozen=True)
class GeneratorFactors(Sampler):
    """The settings and the copula that both samplers share.

    Attributes:
        generators: The rows of the generators that vary, counted from 0.
        low, high: The range of the factors.
        correlation: The correlation of z between any two generators, from 0 to 1. It may also be a matrix
            with a row and a column for each of `generators`.
    """

    generators: tuple[int, ...] | int | None = setting(None, at_least=0)
    low: float = setting(1.0, at_least=0)
    high: float = setting(1.0, at_least=0)
    correlation: float | tuple[tuple[float, ...], ...] = setting(0.0, at_least=-1, at_most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low > self.high:
            raise InputError(f"{self.name}: low ({self.low}) is above high ({self.high}). Set both.")
        rows = self._listed()
        if rows is not None and not 0 < len(set(rows)) == len(rows):
            raise InputError(f"{self.name}: generators must list at least one row, and none twice.")
        if isinstance(self.correlation, tuple):
            self._check_matrix(self.correlation, len(rows or ()))
        elif self.correlation < 0:
            raise InputError(
                f"{self.name}: a negative correlation needs a matrix, with an entry for each pair."
            )

    def _listed(self) -> tuple[int, ...] | None:
        return (self.generators,) if isinstance(self.generators, int) else self.generators

    def _check_matrix(self, rows: tuple[tuple[float, ...], ...], size: int) -> None:
        if not size or [len(row) for row in rows] != [size] * size:
            raise InputError(f"{self.name}: correlation needs a row and a column for each of `generators`.")
        matrix = np.array(rows)
        error = max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max())
        if max(error, -np.linalg.eigvalsh(matrix).min()) > _ROUNDING:
            raise InputError(
                f"{self.name}: correlation must be symmetric and positive semidefinite, with ones on its "
                "diagonal, as the result of np.corrcoef is."
            )

    def rows(self, grid: Grid) -> np.ndarray:
        """Return the rows of the listed generators, or of all if none are listed."""
        rows = np.array(self._listed() or range(grid.n_gen))
        if rows.max() >= grid.n_gen:
            raise InputError(
                f"{self.name}: the grid has no generator {rows.max()}. Its rows are 0 to {grid.n_gen - 1}."
            )
        return rows

    def factors(self, grid: Grid, key: Array) -> Float[Array, "gen"]:
        """Draw a factor for each of `rows`. Every other generator gets 1."""
        rows = self.rows(grid)
        noise = jax.random.normal(key, (1 + len(rows),), grid.pmax.dtype)
        if isinstance(self.correlation, tuple):
            variances, axes = np.linalg.eigh(self.correlation)
            z = jnp.asarray(axes * np.sqrt(np.maximum(variances, 0)), noise.dtype) @ noise[1:]
        else:
            z = self.correlation**0.5 * noise[0] + (1 - self.correlation) ** 0.5 * noise[1:]
        return (
            jnp.ones_like(grid.pmax)
            .at[rows]
            .set(self.low + (self.high - self.low) * jax.scipy.stats.norm.cdf(z))
        )


@dataclass(frozen=True)
class Availability(GeneratorFactors):
    """Vary the power that is available: pmax = capacity * factor. `pmin` is lowered to `pmax` if it is above.

    Attributes:
        share: If `generators` is None, those that vary hold about this share of all capacity. They are a
            fixed choice, spread over the case's rows, and none is at a reference bus.
        capacity: The installed power of each of `generators`, in p.u. The default is the grid's `pmax`.
    """

    name = "availability"

    low: float = setting(0.3, at_least=0)
    correlation: float | tuple[tuple[float, ...], ...] = setting(0.5, at_least=-1, at_most=1)
    share: float = setting(1 / 3, above=0, at_most=1)
    capacity: tuple[float, ...] | float | None = setting(None, at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.capacity is not None and np.size(self.capacity) != len(self._listed() or ()):
            raise InputError("availability: capacity needs a value for each of `generators`. Give both.")

    def draw(self, grid: Grid, key: Array) -> dict[str, Array]:
        capacity, factors = jnp.asarray(grid.pmax), self.factors(grid, key)
        if self.capacity is not None:
            capacity = capacity.at[self.rows(grid)].set(jnp.asarray(self.capacity, capacity.dtype))
        if self.generators is None:
            factors = jnp.where(self._chosen(grid), factors, 1)
        pmax = capacity * factors
        return {"pmax": pmax, "pmin": jnp.minimum(grid.pmin, pmax)}

    def _chosen(self, grid: Grid) -> Bool[Array, "gen"]:
        """Go through the generators in a fixed order, and take each that brings the sum nearer to `share`."""
        topology = grid.topology
        is_plant = (grid.gen_on > 0) & (grid.pmax > 0) & jnp.isfinite(grid.pmax) & ~dc_ends(topology)
        capacity = jnp.where(is_plant, grid.pmax, 0)
        eligible = jnp.where(topology.bus_type[topology.gen_bus] != REFERENCE, capacity, 0)
        # Multiples of the golden ratio spread any first few generators evenly over the rows.
        order = np.argsort(np.arange(grid.n_gen) * (5**0.5 - 1) / 2 % 1)

        def consider(missing: Array, size: Array) -> tuple[Array, Array]:
            take = (size > 0) & (size < 2 * missing)
            return missing - take * size, take

        return jax.lax.scan(consider, self.share * capacity.sum(), eligible[order])[1][np.argsort(order)]


@dataclass(frozen=True)
class Prices(GeneratorFactors):
    """Scale each generator's whole cost of active power by its factor, as its fuel's price would."""

    name = "prices"

    low: float = setting(0.7, at_least=0)
    high: float = setting(1.3, at_least=0)

    def draw(self, grid: Grid, key: Array) -> dict[str, Array]:
        return scaled_costs(grid.cost_p, grid.lines_p, self.factors(grid, key))
