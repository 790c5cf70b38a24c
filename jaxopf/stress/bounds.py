"""The box of the worst-case search: the (lower, upper) limits of each array that it moves, by name."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.errors import InputError, brief
from jaxopf.grid import ARRAYS, IN_SERVICE_MASKS, Grid, require_array_name
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import LOADS, Ranges, Scenarios
from jaxopf.tracers import is_traced
from jaxopf.validation.checks import RANGES, in_service, invalid_entries
from jaxopf.validation.scenarios import as_numbers
from jaxopf.validation.source import source_of


def without_masks(ranges: Ranges) -> dict[str, Any]:
    """Return the ranges of the continuous arrays. A gradient cannot move an in-service mask."""
    return {name: ends for name, ends in ranges.items() if name not in IN_SERVICE_MASKS}


def search_box(bounds: Any, grid: Grid, default: Ranges, argument: str = "bounds") -> dict[str, Any]:
    """Check the `bounds` of `worst_case`, and return the box. An array that they omit gets its `default`.

    `argument` is their name in error messages.
    """
    if bounds is None:
        bounds = {}
    elif isinstance(bounds, tuple | list):
        if [np.shape(end) for end in bounds] != [(grid.n_bus,)] * 4:
            raise InputError(
                f"{argument} must be (pd_min, pd_max, qd_min, qd_max), each of shape ({grid.n_bus},), "
                "or a dict of (lower, upper) by array."
            )
        bounds = {"pd": bounds[:2], "qd": bounds[2:]}
    elif not isinstance(bounds, Mapping):
        bounds = dict.fromkeys(LOADS, checked_setting(argument, bounds, float, above=0))
    box = without_masks(default)
    for name, ends in bounds.items():
        require_array_name(name)
        if name in IN_SERVICE_MASKS:
            raise InputError(f"{argument}: the search cannot move {name}. Give the starts their outages.")
        if ends is None:
            box.pop(name, None)
        elif isinstance(ends, tuple | list) or np.ndim(ends):
            box[name] = _checked_ends(grid, name, ends, argument)
        else:
            box[name] = _around(getattr(grid, name), ends, argument)
    return box


def _around(nominal: Array, share: Any, argument: str) -> tuple[Array, Array]:
    """Return the range within a share of the nominal values. An infinite limit stays as it is."""
    share = checked_setting(argument, share, float, above=0)
    if share > 1:
        raise InputError(f"{argument} is a share, at most 1. For {share:g}%, give {share / 100:g}.")
    size = jnp.where(jnp.isinf(nominal), 0, jnp.abs(nominal))
    return nominal - share * size, nominal + share * size


def _checked_ends(grid: Grid, name: str, ends: Any, argument: str) -> tuple[Any, Any]:
    """Check the (lower, upper) of one array, and give both its shape."""
    shape, traced = np.shape(getattr(grid, name)), is_traced(ends)
    if len(ends) != 2 or any(np.shape(end) not in ((), shape) for end in ends):
        raise InputError(
            f"{argument}: {name} needs (lower, upper), each a number or of shape {shape}, not {brief(ends)}."
        )
    if traced:
        return jnp.broadcast_to(jnp.asarray(ends[0]), shape), jnp.broadcast_to(jnp.asarray(ends[1]), shape)
    lower, upper = (np.broadcast_to(as_numbers(grid, name, end), shape) for end in ends)
    fixed = (lower == upper) & ~invalid_entries(name, lower)
    for at in map(tuple, np.argwhere(~(fixed | (np.isfinite(lower) & np.isfinite(upper) & (lower < upper))))):
        raise InputError(
            f"{argument}: {name} at {_element(grid, name, at[0])} runs from {lower[at]:g} to {upper[at]:g}. "
            "Give finite limits, the lower one first."
        )
    return lower, upper


def _element(grid: Grid, name: str, row: Any) -> str:
    return source_of(grid.topology).element(grid.topology, ARRAYS[name][0], int(row))


def require_ordered_limits(grid: Grid, box: Ranges, starts: Scenarios) -> None:
    """Raise if no point of the box has a lower limit, such as `pmin`, at or below its upper limit."""
    pairs = [pair for pair in RANGES if not box.keys().isdisjoint(pair)]
    if not pairs or is_traced(grid, box, starts):
        return
    on = in_service(grid.topology, {name: np.asarray(getattr(grid, name)) for name in IN_SERVICE_MASKS})
    for pair in pairs:
        least, most = (
            np.asarray(box[name][side] if name in box else starts.get(name, getattr(grid, name)))
            for side, name in enumerate(pair)
        )
        for *_, row in np.argwhere((least > most) & on[ARRAYS[pair[0]][0]]):
            raise InputError(
                f"bounds: {_element(grid, pair[0], row)} has {pair[0]} above {pair[1]} throughout the box. "
                "Give bounds for both."
            )


def width(lower: Any, upper: Any) -> Array:
    """Return upper - lower, or zero where a limit is infinite, since such an entry does not move."""
    return jnp.where(jnp.isfinite(upper - lower), upper - lower, 0)


def into_box(grid: Grid, scenario: Scenarios, box: Ranges) -> dict[str, Array]:
    """Clip one scenario's arrays to the box, and keep each lower limit at or below its upper limit.

    Where two limits cross, the lower one gives way as far as the box allows, as `pmin` does when the wind
    drops. An array that is not in the box does not change, and the grid supplies any that the scenario omits.
    """
    arrays = dict(scenario) | {name: jnp.clip(scenario[name], *ends) for name, ends in box.items()}
    for lower, upper in RANGES:
        least, most = (arrays.get(name, getattr(grid, name)) for name in (lower, upper))
        if lower in box:
            least = arrays[lower] = jnp.maximum(jnp.minimum(least, most), box[lower][0])
        if upper in box:
            arrays[upper] = jnp.minimum(jnp.maximum(least, most), box[upper][1])
    return arrays


def start_in_box(grid: Grid, box: Ranges) -> dict[str, Array]:
    """Return the grid's values of the box's arrays, moved into the box."""
    return into_box(grid, {name: getattr(grid, name) for name in box}, box)


def between(start: Scenarios, end: Scenarios, fraction: Any) -> dict[str, Array]:
    """Return the scenario at `fraction` of the way from `start` to `end`. An infinite limit stays so."""
    return {
        name: jnp.where(start[name] == last, last, last + (1 - fraction) * (start[name] - last))
        for name, last in end.items()
    }
