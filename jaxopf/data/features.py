"""The features of a scenario's buses, generators and branches, which graphs and graph networks share.

Each array of a Grid gives a matrix, with a row for each element and one or more named columns. An array that
belongs to none of those three kinds, such as `linear_max`, gives the single row of the kind "grid".
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics.models import branch_in_service, gen_in_service
from jaxopf.scenarios import Scenarios, vmap_scenarios

ELEMENTS = ("bus", "gen", "branch")
KINDS = (*ELEMENTS, "grid")

# These only set up a power flow, and an OPF chooses its own.
_SET_POINTS = ("vm", "va", "pg", "qg", "vg", "slack_weight")
# These may be infinite. Each has a second column, which tells a missing limit from a limit of zero.
_LIMITS = {"vmin", "vmax", "pmin", "pmax", "qmin", "qmax", "rate", "angmin", "angmax"}
_LIMITS |= {"curve_max", "linear_min", "linear_max"}
_IN_SERVICE = {"branch_on": branch_in_service, "gen_on": gen_in_service}


def kind_of(name: str) -> str:
    """Return which of `KINDS` the Grid's array `name` describes."""
    axis = ARRAYS[name][0]
    return axis if axis in ELEMENTS else "grid"


def feature_arrays(varying: Iterable[str]) -> list[str]:
    """Name the arrays that are features: the elements' own data, and all that are `varying`."""
    always = {name for name in ARRAYS if kind_of(name) != "grid" and name not in _SET_POINTS}
    return [name for name in ARRAYS if name in always.union(varying)]


def feature_matrix(grid: Grid, name: str) -> Float[Array, "element column"]:
    """Return the features from one array of one scenario. An infinite entry becomes zero."""
    array = _IN_SERVICE[name](grid) if name in _IN_SERVICE else getattr(grid, name)
    rows = 1 if kind_of(name) == "grid" else len(array)
    matrix = jnp.reshape(array, (rows, array.size // max(rows, 1)))
    missing = jnp.isinf(matrix)
    values = jnp.where(missing, 0, matrix)
    return jnp.hstack([values, ~missing]) if name in _LIMITS else values


@jax.jit
def feature_matrices(grid: Grid, scenarios: Scenarios) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the `feature_matrix` of the grid's own element data, and of each of the scenarios' arrays."""
    base = {name: feature_matrix(grid, name) for name in feature_arrays(())}
    return base, vmap_scenarios(lambda one: {n: feature_matrix(one, n) for n in scenarios}, grid, scenarios)


def feature_names(grid: Grid, name: str) -> list[str]:
    """Name the columns of `feature_matrix`, as in ["pd"], ["rate", "has_rate"] or ["cost_p[0]", ...]."""
    shape = np.shape(getattr(grid, name))[kind_of(name) != "grid" :]
    names = [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]
    return [*names, *(f"has_{column}" for column in names)] if name in _LIMITS else names
