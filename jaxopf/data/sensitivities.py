"""The derivatives of optima as labels: their record, the directions that they are taken along, and the solve.

All are directional derivatives, which each take one linear solve at the optimum. A whole Jacobian is the case
in which the directions are the unit vectors.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jaxopf.batching.chunks import count_rows, join_rows
from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS, Grid
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import Scenarios, in_grid_order, vmap_scenarios
from jaxopf.solution import Solution
from jaxopf.solve.opf.api import ac_opf
from jaxopf.solve.opf.model.terms.checks import Terms
from jaxopf.store.datasets import DIFFERENTIATED

# A data set's settings record `sensitivities=True` as this word, since True would equal 1 direction.
JACOBIAN = "jacobian"
# The most bytes of derivatives that are held at once. Labelling needs about three times as much memory.
_MAX_BYTES = 4e9


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Derivatives of each sample's optimum along some directions in the space of scenarios.

    `pg[i, j]` is d pg / dt at t = 0, where each array of sample i moves by t * directions[name][i, j].

    Attributes:
        directions: By the name of the grid's array. For whole Jacobians they are the unit vectors, as
            booleans, and `jacobian` gives the derivatives in their usual shape.
        pg, qg, vm, va, cost: The derivatives of those fields of the Solution. They are NaN where unknown.
    """

    directions: dict[str, Shaped[Array, "batch direction ..."]]
    pg: Float[Array, "batch direction gen"]
    qg: Float[Array, "batch direction gen"]
    vm: Float[Array, "batch direction bus"]
    va: Float[Array, "batch direction bus"]
    cost: Float[Array, "batch direction"]

    @property
    def known(self) -> Bool[np.ndarray, "batch direction"]:
        """Where there are derivatives. There are none if Ipopt gave the label, or the linear solve failed."""
        vectors = (np.isfinite(np.asarray(vector)).all(-1) for vector in (self.pg, self.qg, self.vm, self.va))
        return np.all([np.isfinite(np.asarray(self.cost)), *vectors], axis=0)

    @property
    def whole(self) -> bool:
        """Whether these are whole Jacobians."""
        return all(direction.dtype == bool for direction in self.directions.values())

    def jacobian(self, of: str, by: str) -> np.ndarray:
        """Return d `of` / d `by` for each sample. That of "pg" by "pd" has the shape (batch, gen, bus)."""
        if not self.whole:
            raise InputError("These derivatives are along a few directions. Label with sensitivities=True.")
        if of not in DIFFERENTIATED or by not in self.directions:
            raise InputError(
                f"There is no derivative of {of!r} by {by!r}, only of {', '.join(DIFFERENTIATED)} by "
                f"{', '.join(in_grid_order(self.directions))}."
            )
        shapes = {name: direction.shape[2:] for name, direction in self.directions.items()}
        columns = np.moveaxis(np.asarray(getattr(self, of))[:, _unit_rows(shapes)[by]], 1, -1)
        return columns.reshape(*columns.shape[:-1], *shapes[by])

    def __repr__(self) -> str:
        return f"Sensitivities(by {', '.join(in_grid_order(self.directions))})"


def sensitivities_to_settings(sensitivities: Any, solver: str) -> dict[str, Any]:
    """Check the argument `sensitivities`, and return its entry in a data set's settings, if it is not off."""
    wanted = checked_setting("sensitivities", sensitivities, bool | int, at_least=0)
    if wanted and solver == "ipopt":
        raise InputError('Ipopt gives no derivatives. For sensitivities, use solver="auto" or "jax".')
    return {"sensitivities": JACOBIAN if wanted is True else wanted} if wanted else {}


def require_derivable(grid: Grid, scenarios: Scenarios, wanted: int | str, count: int) -> None:
    """Raise unless `count` samples like `scenarios` can have the `wanted` derivatives, and those fit memory.

    `wanted` is a number of random directions, or `JACOBIAN`.
    """
    arrays = _continuous(scenarios)
    entries, outputs = sum(a[0].size for a in arrays.values()), 2 * (grid.n_gen + grid.n_bus) + 1
    one_direction = 8 * (outputs + entries)
    size = wanted * one_direction if isinstance(wanted, int) else entries * (8 * outputs + entries)
    if count * size > _MAX_BYTES:
        raise InputError(
            f"The sensitivities of {count} samples would take {count * size / 1e9:,.1f} GB, at "
            f"{size / 1e3:,.0f} kB each, and the limit is {_MAX_BYTES / 1e9:g} GB. Label fewer at once, or "
            f"ask for a few directions, as in sensitivities=2. Each takes {one_direction / 1e3:.3g} kB."
        )
    if wanted != JACOBIAN and all((array == array[0]).all() for array in arrays.values()):
        raise InputError(
            "Random directions follow the differences between scenarios, but these have none except for "
            "outages. Vary the loads or another array, or use sensitivities=True."
        )


def choose_directions(pool: Scenarios, wanted: int | str, count: int, seed: int) -> dict[str, np.ndarray]:
    """Return the directions of `count` samples, for each continuous array of the scenarios in `pool`.

    A random direction is (a - b) / sqrt(2) for two scenarios a and b of the pool. So it has the covariance of
    the scenarios, and keeps together what they keep together, such as `pmin` and `pmax` of a fixed unit.
    """
    arrays = _continuous(pool)
    if not isinstance(wanted, int):
        shapes = {name: array.shape[1:] for name, array in arrays.items()}
        identity = np.eye(total := sum(map(math.prod, shapes.values())), dtype=bool)
        units = {n: identity[:, rows].reshape(total, *shapes[n]) for n, rows in _unit_rows(shapes).items()}
        return {name: np.broadcast_to(unit, (count, *unit.shape)) for name, unit in units.items()}
    rng, size = np.random.default_rng(seed), count_rows(arrays)
    first = rng.integers(size, size=(count, wanted))
    second = (first + rng.integers(1, size, size=first.shape)) % size
    # An infinite limit is no limit, and does not move.
    finite = {name: np.where(np.isfinite(array), array, np.nan) for name, array in arrays.items()}
    return {name: np.nan_to_num(array[first] - array[second]) / np.sqrt(2) for name, array in finite.items()}


def _continuous(scenarios: Scenarios) -> dict[str, np.ndarray]:
    return {name: np.asarray(array) for name, array in scenarios.items() if name not in IN_SERVICE_MASKS}


def _unit_rows(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, slice]:
    """Return which of a whole Jacobian's directions move each array, given the arrays' shapes."""
    rows, start = {}, 0
    for name in in_grid_order(shapes):
        rows[name] = slice(start, start := start + math.prod(shapes[name]))
    return rows


@jax.jit
def differentiated_ac_opf(
    grid: Grid, scenarios: Scenarios, directions: Scenarios, terms: Terms = ()
) -> tuple[Solution, dict[str, Array]]:
    """Solve the AC-OPF of a batch. Return the optima, and their derivatives along `directions` by field."""

    def one_scenario(grid: Grid, directions: Scenarios) -> tuple[Solution, dict[str, Array]]:
        def solve(arrays: Scenarios) -> tuple[dict[str, Array], Solution]:
            best = ac_opf(grid.replace(**arrays), terms=terms).replace(terms=None)
            return {name: getattr(best, name) for name in DIFFERENTIATED}, best

        point = {name: getattr(grid, name) for name in directions}
        _, linear_map, best = jax.linearize(solve, point, has_aux=True)

        def along(direction: Scenarios) -> dict[str, Array]:
            derivatives = linear_map({name: d.astype(point[name].dtype) for name, d in direction.items()})
            # `ac_opf` gives a failed solve zero derivatives, which must not pass for those of Ipopt's label.
            known = best.converged & jnp.isfinite(sum(d.sum() for d in derivatives.values()))
            return {name: jnp.where(known, d, jnp.nan) for name, d in derivatives.items()}

        # One direction at a time, so that the solver's memory does not grow with their number.
        return best, lax.map(along, directions)

    return vmap_scenarios(one_scenario, grid, scenarios, directions)


def along_random_directions(jacobians: Sensitivities, scenarios: Scenarios, number: int) -> Sensitivities:
    """Reduce the whole Jacobians of some scenarios to derivatives along `number` random directions each."""
    count = count_rows(scenarios)
    directions = choose_directions({n: scenarios[n] for n in jacobians.directions}, number, count, seed=0)
    flat = np.concatenate([directions[n].reshape(count, number, -1) for n in in_grid_order(directions)], -1)
    products: dict[str, Any] = {
        name: np.einsum("bde,be...->bd...", flat, getattr(jacobians, name), optimize=True)
        for name in DIFFERENTIATED
    }
    return Sensitivities(dict[str, Any](directions), **products)


def join_sensitivities(parts: Sequence[Sensitivities | None], counts: Sequence[int]) -> Sensitivities | None:
    """Concatenate the sensitivities of data sets with `counts` samples. A part without any gets NaN."""
    given = [part for part in parts if part is not None]
    if not given:
        return None
    if len({(part.cost.shape[1], part.whole and frozenset(part.directions)) for part in given}) > 1:
        raise InputError(
            "Data sets with different kinds or numbers of sensitivities cannot be concatenated. Label them "
            "alike, or drop those of some by data.replace(sensitivities=None)."
        )
    moved = {name: direction for part in given for name, direction in part.directions.items()}

    def completed(part: Sensitivities | None, count: int) -> Sensitivities:
        # An array that a part's directions leave out does not move along them.
        still: dict[str, Any] = {name: np.zeros((count, *d.shape[1:]), d.dtype) for name, d in moved.items()}
        if part is not None:
            return replace(part, directions=still | part.directions)
        shapes = {name: (count, *getattr(given[0], name).shape[1:]) for name in DIFFERENTIATED}
        unknown: dict[str, Any] = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
        return Sensitivities(still, **unknown)

    return join_rows(list(map(completed, parts, counts)))
