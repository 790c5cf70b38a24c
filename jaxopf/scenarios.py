"""Scenarios: values for some of a Grid's arrays, by the keywords of `grid.replace`.

One scenario is a dict such as {"pd": ..., "qd": ..., "pmax": ...}. A batch has the sample axis first on each
array. An array that a scenario leaves out keeps the grid's value.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxopf.grid import ARRAYS, IN_SERVICE_MASKS, Grid

Scenarios = Mapping[str, Any]
# The least and the greatest value of each entry of some arrays, by name.
Ranges = Mapping[str, tuple[Any, Any]]

LOADS = ("pd", "qd")
# The arrays that a `ScenarioRecord` has a field for. It keeps all others in the dict `arrays`.
_FIELDS = (*LOADS, *IN_SERVICE_MASKS)


def vmap_scenarios(function: Callable[..., Any], grid: Grid, scenarios: Scenarios, *batches: Any) -> Any:
    """Map `function(grid.replace(**scenario), *rows)` over a batch of scenarios with `jax.vmap`.

    `batches` have the sample axis first too. The grid's other arrays are not batched, so whatever depends
    only on them is computed once.
    """
    return jax.vmap(lambda scenario, *rows: function(grid.replace(**scenario), *rows))(scenarios, *batches)


def in_grid_order(names: Iterable[str]) -> list[str]:
    """Sort names of arrays as the Grid declares them, which puts the loads first."""
    return sorted(names, key=list(ARRAYS).index)


def base_scenarios(grid: Grid, names: Iterable[str], count: int) -> dict[str, np.ndarray]:
    """Return the named arrays of the grid, repeated for `count` samples. Masks become booleans."""
    arrays = {name: np.asarray(getattr(grid, name)) for name in names}
    return {
        name: np.repeat((array > 0 if name in IN_SERVICE_MASKS else array)[None], count, axis=0)
        for name, array in arrays.items()
    }


def changed_arrays(grid: Grid, scenarios: Scenarios) -> list[str]:
    """Return the names of the arrays, other than the loads, in which some sample differs from the grid."""
    base = base_scenarios(grid, in_grid_order(scenarios.keys() - set(LOADS)), 1)
    return [name for name, array in base.items() if np.any(np.asarray(scenarios[name]) != array)]


def scenario_ranges(scenarios: Scenarios) -> dict[str, tuple[Any, Any]]:
    """Return the least and the greatest value of each entry in a batch. A mask's are 0.0 or 1.0."""
    # NumPy does the reduction unless the arrays are traced. JAX would compile for each number of samples.
    return {name: (1.0 * a.min(0), 1.0 * a.max(0)) for name, a in jax.device_get(dict(scenarios)).items()}


def scaled_costs(cost_p: Any, lines_p: Any, factors: Any) -> dict[str, Any]:
    """Return the arrays that multiply each generator's whole cost of active power by its factor."""
    piecewise = {"lines_p": lines_p * factors[..., None, None]} if lines_p.size else {}
    return {"cost_p": cost_p * factors[..., None]} | piecewise


def record_fields(scenarios: Scenarios) -> dict[str, Any]:
    """Return the keyword arguments with which a `ScenarioRecord` holds these scenarios."""
    fields = {name: array for name, array in scenarios.items() if name in _FIELDS}
    return fields | {"arrays": {name: array for name, array in scenarios.items() if name not in _FIELDS}}


class ScenarioRecord:
    """The base of the dataclasses that hold a batch of scenarios.

    Each has the fields `pd`, `qd`, `branch_on` and `gen_on`, and a dict `arrays` with all other arrays that
    vary. Those can be read as attributes too, such as `data.pmax`.
    """

    @property
    def scenarios(self) -> dict[str, Any]:
        """The arrays of the grid that change by sample: `grid.replace(**row)` gives one sample's Grid."""
        fields = vars(self)
        return {name: fields[name] for name in _FIELDS if fields[name] is not None} | dict(fields["arrays"])

    if not TYPE_CHECKING:  # a type checker would take this to allow any attribute

        def __getattr__(self, name: str) -> Any:
            if name in vars(self).get("arrays", ()):
                return self.arrays[name]
            hint = " Its samples all have the grid's own." if name in ARRAYS else ""
            raise AttributeError(f"This {type(self).__name__} has no {name}.{hint}")
