"""Contingencies as a batch of scenarios: the single outages of a grid, a user's own, and their names."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxopf.batching.chunks import count_rows
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS, IN_SERVICE_MASKS, Grid, require_grid
from jaxopf.secure_dispatch import Lost
from jaxopf.tracers import is_traced
from jaxopf.validation.checks import in_service
from jaxopf.validation.per_unit import warn_if_array_is_not_per_unit
from jaxopf.validation.scenarios import checked_values, require_one_index
from jaxopf.validation.selection import rows_of
from jaxopf.validation.source import first_true, source_of

Contingencies = dict[str, Array | np.ndarray]
Selection = Collection[int] | np.ndarray | None
USE_SINGLE_OUTAGES = "To name outages, give **jaxopf.single_outages(grid, branches=[...], generators=[...])."
_LIKELY_GUESSES = "contingencies", "outages", "branches", "generators"  # at the name of a keyword
_MAX_NAMED = 3  # the most elements in the name of one contingency


def single_outages(
    grid: Grid, *, branches: Selection = None, generators: Selection = None
) -> dict[str, np.ndarray]:
    """Return the masks `branch_on` and `gen_on` with a row for each outage of one element, branches first.

    Pass them on as `**outages` to `secure_opf` or `contingency_analysis`.

    Args:
        branches, generators: The rows of those that go out, from 0, or a mask. `[]` is none, and the default
            is all that are in service. A DC line counts as one generator, and a dispatchable load as none.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case5_pjm")
        >>> print(jaxopf.single_outages(grid, branches=[0, 2], generators=[])["branch_on"].astype(int))
        [[0 1 1 1 1 1]
         [1 1 0 1 1 1]]
    """
    require_grid(grid, "single_outages")
    topology, masks = grid.topology, {name: getattr(grid, name) for name in IN_SERVICE_MASKS}
    if is_traced(masks):
        raise InputError(
            "The outages of a traced grid are not known. Call single_outages outside jit, and pass them."
        )
    masks = {name: np.asarray(mask) > 0 for name, mask in masks.items()}
    on = in_service(topology, masks)
    is_plant = ~np.isin(np.arange(grid.n_gen), [*topology.dc_to_gen, *topology.dispatchable_gen])
    out = (
        _rows("branches", branches, on["branch"], "branch"),
        _rows("generators", generators, on["gen"] & is_plant, "generator"),
    )
    for axis, rows in zip(("branch", "gen"), out, strict=True):
        if idle := [source_of(topology).element(topology, axis, row) for row in rows[~on[axis][rows]]]:
            message = f"The base case already has {listed(idle)} out, so such an outage changes nothing."
            warnings.warn(message, InputWarning, stacklevel=2)
    outages = {name: np.tile(mask, (sum(map(len, out)), 1)) for name, mask in masks.items()}
    outages["branch_on"][np.arange(len(out[0])), out[0]] = False
    outages["gen_on"][len(out[0]) + np.arange(len(out[1])), out[1]] = False
    return outages


def _rows(name: str, selection: Selection, in_service: np.ndarray, element: str) -> np.ndarray:
    """Return the rows that a user's list or mask selects, or by default all that are `in_service`."""
    rows = rows_of(name, in_service if selection is None else selection, len(in_service), element)
    if len(np.unique(rows)) < len(rows):
        raise InputError(f"{name} lists a row twice. If it is a mask, give it as booleans.")
    return rows


def checked_contingencies(grid: Grid, given: Mapping[str, Any]) -> Contingencies:
    """Return a user's arrays with a row for each contingency.

    An array of the grid's own shape holds after every contingency. If all do, the contingencies are the
    `single_outages`. A mask that equals the grid's in every row is left out, so that the rows can share it.
    """
    given = {name: value for name, value in given.items() if value is not None}
    require_one_index(given)
    arrays = {name: _checked_array(grid, name, value) for name, value in given.items()}
    counts = {name: len(array) for name, array in arrays.items() if array.ndim > ARRAYS[name][1]}
    if not counts:
        arrays |= single_outages(grid)
        counts = {"branch_on": len(arrays["branch_on"])}
    (first, count), *others = counts.items()
    for name, length in others:
        if length != count:
            raise InputError(
                f"{first} has {count} contingencies, but {name} has {length}. Give each a row for each."
            )
    if not count:
        raise InputError(
            f"There are no contingencies: {first} has no rows. Without any, use ac_opf or power_flow."
        )
    for name in arrays.keys() & set(IN_SERVICE_MASKS):
        if not is_traced((arrays[name], getattr(grid, name))):
            _warn_if_switched_on(grid, name, np.asarray(arrays[name]))
            if len(counts) > 1 and name != first and (arrays[name] == np.asarray(getattr(grid, name))).all():
                del arrays[name]
    return {
        name: (jnp if is_traced(array) else np).broadcast_to(array, (count, *array.shape[-ARRAYS[name][1] :]))
        for name, array in arrays.items()
    }


def _checked_array(grid: Grid, name: str, value: ArrayLike) -> Array | np.ndarray:
    """Return the values of one of the grid's arrays after all contingencies, or after each."""
    if name in _LIKELY_GUESSES:
        raise InputError(f"There is no argument {name}. {USE_SINGLE_OUTAGES}")
    if name in IN_SERVICE_MASKS and _is_list_of_rows(value, len(getattr(grid, name))):
        raise InputError(
            f"{name} is a mask for each contingency, and not a list of rows. {USE_SINGLE_OUTAGES}"
        )
    given, own, (axis, rank) = checked_values(grid, name, value), np.shape(getattr(grid, name)), ARRAYS[name]
    array = given if given.ndim or name in IN_SERVICE_MASKS else given + np.zeros(own)
    ranks = (rank + 1,) if name in IN_SERVICE_MASKS else (rank, rank + 1)
    if array.ndim not in ranks or array.shape[-rank:] != own:
        advice = f"The contingency is the first axis, and the {axis} the second."
        if array.shape == own:
            advice = f"For a single contingency, give [{name}]. To change the base case, use grid.replace."
        elif array.ndim == rank + 2:
            advice = "For several sets of contingencies, use jax.vmap."
        needed = ", ".join(map(str, ("contingencies", *own)))
        raise InputError(f"{name} has shape {array.shape}, but needs ({needed}). {advice}")
    warn_if_array_is_not_per_unit(grid, name, given)
    return array


def _is_list_of_rows(value: Any, size: int) -> bool:
    """Return whether this is a flat list of integers that cannot be a mask of `size` elements."""
    if isinstance(value, np.ndarray):
        value = value.tolist() if value.ndim == 1 else None
    is_list = isinstance(value, list | tuple | range | set) and all(isinstance(v, int) for v in value)
    return is_list and len(value) > 0 and (len(value) != size or max(value) > 1)


def _warn_if_switched_on(grid: Grid, name: str, masks: np.ndarray) -> None:
    """Warn of masks such as 1 - eye(n), which put back in service what the base case has out."""
    switched_on = (np.asarray(getattr(grid, name)) == 0) & (masks.sum(0) >= max(2, len(masks) - 1))
    for row in first_true(switched_on):
        element = source_of(grid.topology).element(grid.topology, ARRAYS[name][0], row)
        message = (
            f"{name} puts {element} in service after the contingencies, but the base case has it out. If "
            f"that is not meant, multiply the masks by grid.{name}, or use single_outages."
        )
        warnings.warn(message, InputWarning, stacklevel=5)


def lost_elements(grid: Grid, contingencies: Contingencies) -> Lost:
    """Return what each contingency takes out of service, as far as its masks are known and not traced."""
    lost: list[list[tuple[str, int]]] = [[] for _ in range(count_rows(contingencies))]
    for name in IN_SERVICE_MASKS:
        masks = getattr(grid, name), contingencies.get(name)
        if name in contingencies and not is_traced(masks):
            for k, row in np.argwhere((np.asarray(masks[0]) != 0) & (np.asarray(masks[1]) == 0)).tolist():
                lost[k].append((ARRAYS[name][0], row))
    return tuple(map(tuple, lost))


def contingency_names(grid: Grid, lost: Lost) -> tuple[str, ...]:
    """Return each contingency's name: the elements that it takes out, or else its row."""
    name = partial(source_of(grid.topology).element, grid.topology)
    return tuple(listed([name(*one) for one in own]) or f"scenario {k}" for k, own in enumerate(lost))


def listed(names: Sequence[str], most: int = _MAX_NAMED) -> str:
    """Join names as "a, b and c", or as "a, b and 4 more" if there are over `most`."""
    shown = [*names] if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def checked_by_generator(
    grid: Grid, name: str, value: Any, count: int | None = None, positive: bool = False
) -> Array | np.ndarray:
    """Return an argument that is one number or one for each generator, by generator.

    It must be at least zero, or if `positive` above it. Given the contingencies' `count`, it may differ by
    contingency, and the result has a row for each.
    """
    shape = (grid.n_gen,) if count is None else (count, grid.n_gen)
    if isinstance(value, bool):
        raise InputError(f"{name} is not a switch. Give one number, or one for each generator.")
    try:
        array = checked_values(grid, "pmax", value)
    except InputError:
        raise InputError(f"{name} must hold numbers, and no NaN.") from None
    if array.shape not in ((), shape[-1:], shape):
        rows = "" if count is None else ", or a row of those for each contingency"
        raise InputError(
            f"{name} has shape {array.shape}. Give one number, or one for each generator "
            f"({grid.n_gen}){rows}."
        )
    if is_traced(array):
        return jnp.broadcast_to(array, shape)
    if (array <= 0 if positive else array < 0).any():
        rule = "above zero" if positive else "at least zero"
        raise InputError(f"{name} must be {rule} for every generator, but has {array.min():.4g}.")
    return np.broadcast_to(array, shape)


def checked_participation(grid: Grid, participation: Any) -> Array | np.ndarray | None:
    """Return the generators' participation factors, or None if there are none."""
    if participation is None:
        return None
    factors = checked_by_generator(grid, "participation", participation)
    if not is_traced(factors) and not 0 < factors.sum() < np.inf:
        raise InputError("participation must be finite, and above zero for some generator.")
    return factors
