"""Gathers, scatters and reductions along the first axis, which also work inside a native function.

A native function (see `xla.py`) can hold no scatter and no reduction of floats, so there these become loops
that take one row at a time. Elsewhere they are JAX's usual operations. Indices are never checked: they must
be in range and not negative.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxopf.batching.xla import in_native_function

# Without these options, JAX clamps every index and tests its sign.
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
# The rows that one step of `row_max` takes. A step of one row compiles to a masked store, which is slow.
_MAX_ROWS = 4

Totals = TypeVar("Totals")


def window(array: Array | np.ndarray, start: ArrayLike, size: int = 1) -> Array:
    """Return `array[start : start + size]` for a traced `start`, which is clamped so that the slice fits."""
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def take(array: Array | np.ndarray, rows: ArrayLike) -> Array:
    """Return `array[rows]`. In a native function, a single row is read as a slice, without a gather."""
    if in_native_function() and np.shape(rows) == (1,):
        return window(array, lax.squeeze(rows, [0]))
    return jnp.asarray(array).at[rows].get(**_IN_BOUNDS)


def set_rows(array: Array, rows: Array, values: Array) -> Array:
    """Return `array.at[rows].set(values)`. In a native function, `rows` must have length 1."""
    if not in_native_function():
        return array.at[rows].set(values, **_IN_BOUNDS)
    row = lax.squeeze(rows, [0])
    return lax.dynamic_update_slice_in_dim(array, values, row, 0, allow_negative_indices=False)


def add_rows(array: Array, rows: ArrayLike, values: Array) -> Array:
    """Return `array.at[rows].add(values)`. A row that appears several times receives each of its values."""
    if not in_native_function():
        return array.at[rows].add(values, **_IN_BOUNDS)
    if np.shape(rows) == (1,):
        return set_rows(array, jnp.asarray(rows), take(array, rows) + values)
    return accumulate(add_rows, array, rows, values)


def segment_sum(values: Array, rows: ArrayLike, size: int) -> Array:
    """Return an array of `size` rows, where row i is the sum of the `values` whose entry in `rows` is i."""
    return add_rows(jnp.zeros((size, *values.shape[1:]), values.dtype), rows, values)


def accumulate(add: Callable[..., Totals], totals: Totals, *operands: PyTree) -> Totals:
    """Return `add(totals, *operands)`, where `add` adds to the totals a term for each row of the operands.

    In a native function, `add` is called in a loop with one row of the operands at a time. Each term is then
    added while it is still in the cache, and the array of all terms is never stored.
    """
    if not in_native_function():
        return add(totals, *operands)

    def step(row: Array, totals: Totals) -> Totals:
        return add(totals, *jax.tree.map(lambda leaf: window(leaf, row), operands))

    length = len(jax.tree.leaves(operands)[0])
    return lax.fori_loop(0, length, step, totals) if length else totals


def add_products(
    totals: Array, target: np.ndarray, factor: Array | np.ndarray, values: Array, source: np.ndarray
) -> Array:
    """Return `totals` after `totals[target] += factor * values[source]`. Targets may repeat."""

    def add(totals: Array, target: Array, factor: Array, source: Array) -> Array:
        return add_rows(totals, target, factor * take(values, source))

    return accumulate(add, totals, target, factor, source)


def row_sum(array: Array) -> Array:
    """Return `array.sum(0)`."""
    if not in_native_function():
        return array.sum(0)
    return accumulate(lambda total, row: total + row[0], jnp.zeros(array.shape[1:], array.dtype), array)


def row_max(array: Array) -> Array:
    """Return `array.max(0)`. A native function ignores NaNs, since propagating them is most of the work."""
    if not in_native_function():
        return array.max(0)
    size = min(_MAX_ROWS, len(array))

    def step(index: Array, best: Array) -> Array:
        rows = window(array, index * size, size)  # the last window may overlap the one before
        return functools.reduce(lambda a, b: lax.select(b > a, b, a), rows, best)

    return lax.fori_loop(0, -(-len(array) // size), step, jnp.full(array.shape[1:], -np.inf, array.dtype))
