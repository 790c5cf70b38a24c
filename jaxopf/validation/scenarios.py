"""Check the scenarios that a caller gives as keywords, and put the columns of pandas tables in order."""

import re
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopf.errors import InputError, InputWarning, brief
from jaxopf.grid import ARRAYS, IN_SERVICE_MASKS, Grid, require_array_name
from jaxopf.scenarios import LOADS, Scenarios, base_scenarios
from jaxopf.tracers import is_traced
from jaxopf.validation.checks import RANGES, in_service, invalid_entries
from jaxopf.validation.source import source_of


def checked_scenarios(grid: Grid, **given: Any) -> dict[str, np.ndarray]:
    """Check a batch of scenarios, and return it in NumPy, with masks as booleans.

    Each array needs the shape of the grid's, behind a sample axis of one length. An array that is None is
    left out, but the result always has the loads, which default to the grid's.
    """
    given = {name: value for name, value in given.items() if value is not None}
    if not given:
        raise InputError("There are no scenarios. Give pd and qd, or other arrays of the grid, by sample.")
    require_one_index(given)
    scenarios: dict[str, np.ndarray] = {}
    count = None
    for name, value in given.items():
        scenarios[name] = _checked_array(grid, name, value, count)
        count = len(scenarios[name])
    _require_open_ranges(grid, scenarios)
    if "linear" in scenarios and grid.linear_pattern is not None:
        nonzeros = np.flatnonzero(scenarios["linear"].any(0))
        if not np.isin(nonzeros, np.frombuffer(grid.linear_pattern, nonzeros.dtype)).all():
            raise InputError("linear has a nonzero where the grid's has none. Give the grid one there too.")
    return base_scenarios(grid, set(LOADS) - scenarios.keys(), count or 0) | scenarios


def _checked_array(grid: Grid, name: str, value: Any, count: int | None) -> np.ndarray:
    """Check one array of a batch. `count` is its number of samples, or None if any will do."""
    require_array_name(name)
    if isinstance(value, jax.core.Tracer):
        raise InputError("This runs on the host and cannot be traced. Under jit or vmap, use ac_opf.")
    array, shape = as_numbers(grid, name, value), np.shape(getattr(grid, name))
    if array.shape[1:] != shape or not len(array) or count not in (None, len(array)):
        needed = ", ".join(map(str, (count or "samples", *shape)))
        fix = f"a column for each {ARRAYS[name][0]}" if len(shape) == 1 else f"grid.{name} for each sample"
        if array.shape == shape and name not in LOADS:
            fix += f". If all samples have this {name}, use grid.replace"
        raise InputError(f"{name} has shape {array.shape}, but needs ({needed}): {fix}.")
    require_valid_entries(name, array)
    return array > 0 if name in IN_SERVICE_MASKS else array


def checked_values(grid: Grid, name: str, value: Any) -> jax.Array | np.ndarray:
    """Return values for the grid's array `name`, in any shape. Known ones are checked and ordered."""
    require_array_name(name)
    if is_traced(value):
        return jnp.asarray(value, float)
    array = as_numbers(grid, name, value)
    require_valid_entries(name, array)
    return array


def require_valid_entries(name: str, array: np.ndarray) -> None:
    """Raise if values for the grid's array `name` have a NaN, or a mask is not all 0 and 1."""
    is_mask = name in IN_SERVICE_MASKS
    if (wrong := (array != 0) & (array != 1) if is_mask else invalid_entries(name, array)).any():
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        derated = "pmax" if name == "gen_on" else "rate"
        rule = f"0 or 1. To derate an element, vary {derated}" if is_mask else "a finite number"
        raise InputError(f"{name}[{', '.join(map(str, at))}] is {array[at]}, but must be {rule}.")


def as_numbers(grid: Grid, name: str, value: Any) -> np.ndarray:
    """Convert values for the grid's array `name` to floats, in the order of the grid's elements.

    The columns of a pandas DataFrame, or the index of a Series, may name the elements in any order.
    """
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, not {brief(value)}.") from None
    axis = ARRAYS[name][0]
    if not hasattr(value, "axes") or array.shape[-1] != grid.topology.sizes[axis]:
        return array
    return array[..., _label_order(grid, name, list(value.axes[-1]))]


def _label_order(grid: Grid, name: str, labels: list[Any]) -> np.ndarray:
    """Return the position among `labels` of each of the grid's elements.

    A label is a number, or holds one, as "pd_12" does. For a bus that is its id. Other elements count from 0
    or from 1. pandas' default labels, and any that do not name each element once, are taken in their order.
    """
    rows, axis = np.arange(len(labels)), ARRAYS[name][0]
    if labels == rows.tolist():
        return rows
    digits = [re.findall(r"\d+", str(label).removesuffix(".0")) for label in labels]
    numbers = [int(found[0]) if len(found) == 1 else -1 for found in digits]
    for ids in (grid.bus_id, rows) if axis == "bus" else (rows, rows + 1):
        if sorted(numbers) == sorted(ids.tolist()):
            return np.argsort(numbers)[np.argsort(np.argsort(ids))]
    wanted = "the bus ids" if axis == "bus" else f"the numbers 1 to {len(rows)}"
    message = (
        f"The labels of {name}, such as {brief(labels[0])}, are not {wanted}, so its values are taken in the "
        "grid's order. If that is right, pass .to_numpy() of it."
    )
    warnings.warn(message, InputWarning, stacklevel=6)
    return rows


def require_one_index(given: Scenarios) -> None:
    """Raise if two DataFrames list the same samples in different orders."""
    indexes = {name: list(value.index) for name, value in given.items() if hasattr(value, "columns")}
    for first, order in list(indexes.items())[:1]:
        for name, other in indexes.items():
            if other != order and set(other) == set(order):
                raise InputError(f"The rows of {name} are in another order than those of {first}. Sort both.")


def _require_open_ranges(grid: Grid, scenarios: Scenarios) -> None:
    """Raise if a scenario puts a lower limit of an element in service above its upper limit."""
    for pair in RANGES:
        if scenarios.keys().isdisjoint(pair):
            continue
        lower, upper = np.broadcast_arrays(*(scenarios.get(name, getattr(grid, name)) for name in pair))
        axis, crossed = ARRAYS[pair[0]][0], lower > upper
        for sample in np.flatnonzero(crossed.any(1)):
            masks = {
                n: scenarios[n][sample] if n in scenarios else getattr(grid, n) for n in IN_SERVICE_MASKS
            }
            on = in_service(grid.topology, jax.device_get(masks))[axis]
            for row in np.flatnonzero(crossed[sample] & on)[:1]:
                element = source_of(grid.topology).element(grid.topology, axis, int(row))
                raise InputError(
                    f"In sample {sample}, {element} has {pair[0]} {lower[sample, row]:.4g} above {pair[1]} "
                    f"{upper[sample, row]:.4g}. Vary both, as in {pair[0]}=np.minimum({', '.join(pair)})."
                )


def warn_if_in_megawatts(grid: Grid, scenarios: Scenarios) -> None:
    """Warn if even the lightest load is beyond all generation, as it is when the loads are not in p.u."""
    least = (scenarios["pd"] @ (1.0 * grid.topology.bus_on)).min()
    capacity = np.asarray(scenarios.get("pmax", grid.pmax)).sum(-1).max()
    if least > capacity:
        message = (
            f"Every scenario's load is at least {least:.4g} p.u., and the generators have {capacity:.4g}. "
            "If the loads are in MW, divide them by grid.base_mva."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
