"""Batches as pytrees whose leaves have the sample axis first: cut them, join them, and run them in chunks.

A "row" here is one sample. Concrete arrays are handled in NumPy, since JAX would compile each operation again
for every leaf and every new shape. The last two functions work inside traced code, where they save the work
of samples that do not need it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxopf.batching.devices import accelerator_schedule, on_cores
from jaxopf.tracers import is_traced

T = TypeVar("T")

_CPU_TILE, _ACCELERATOR_TILE = 16, 1024  # the number of samples in a tile of the OPF solver


def chunk_size(tiles: int = 1) -> int:
    """Return the number of samples in this many tiles of the OPF solver, on the current platform."""
    return tiles * (_ACCELERATOR_TILE if accelerator_schedule() else _CPU_TILE)


def chunk_size_for(count: int) -> int:
    """Return a chunk size of at most one tile for `count` samples, so that a small batch is padded less.

    It is `count` rounded up to a power of two, but never less than a CPU's tile.
    """
    power_of_two = 1 << (count - 1).bit_length()
    return min(chunk_size(), max(_CPU_TILE, power_of_two))


def _array_module(*trees: Any) -> Any:
    """Return `jax.numpy` if any leaf is being traced, else `numpy`."""
    return jnp if is_traced(trees) else np


def count_rows(tree: Any) -> int:
    """Return the length of the sample axis."""
    return len(jax.tree.leaves(tree)[0])


def take_rows(tree: Any, rows: Any) -> Any:
    """Index the first axis of every leaf."""
    xp = _array_module(tree, rows)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[rows], tree)


def join_rows(trees: Sequence[Any]) -> Any:
    """Concatenate pytrees of the same structure along the sample axis."""
    xp = _array_module(trees)
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def pad_rows(tree: Any, size: int) -> Any:
    """Pad a batch to `size` by repeating its last sample. Zeros might be a problem with no solution."""
    return take_rows(tree, np.minimum(np.arange(size), count_rows(tree) - 1))


def chunks(tree: Any, size: int) -> Iterator[Any]:
    """Yield consecutive slices of `size` samples, as NumPy arrays. The last may be shorter."""
    tree = jax.device_get(tree)
    for start in range(0, count_rows(tree), size):
        yield take_rows(tree, slice(start, start + size))


def in_chunks(
    function: Callable[[Any], Any], tree: Any, size: int, advance: Callable[[int], None] | None = None
) -> Any:
    """Apply a batched function to a batch in padded chunks of `size` samples, and return NumPy arrays.

    With a fixed size, the function compiles once and its memory is bounded. The first chunk runs alone, since
    it compiles. The others run in parallel on as many cores as JAX has been given. `advance`, such as that of
    a `progress_bar`, is called with the number of samples in each finished chunk.
    """

    def run(chunk: Any) -> Any:
        return take_rows(function(pad_rows(chunk, size)), slice(count_rows(chunk)))

    return _collect(on_cores(run, chunks(tree, size)), advance)


def one_by_one(
    function: Callable[[Any], Any], tree: Any, advance: Callable[[int], None] | None = None
) -> Any:
    """Apply a function of one sample to each sample in turn, and stack the results as `in_chunks` does.

    This is for a function that JAX cannot batch, and that may not be safe to call from several threads.
    """
    return _collect((take_rows(function(take_rows(row, 0)), np.newaxis) for row in chunks(tree, 1)), advance)


def _collect(results: Iterable[Any], advance: Callable[[int], None] | None) -> Any:
    """Join the results of the chunks, and report the size of each to `advance` as it arrives."""
    parts = []
    for part in results:
        parts.append(part)
        if advance:
            advance(count_rows(part))
    return join_rows(parts)


def recompute_rows(compute: Callable[[Array, T], T], priority: Array, results: T, width: int) -> T:
    """Return `results`, with new values in the rows whose `priority` is not zero.

    Those rows are sorted by falling priority and handled in groups of `width`. A group takes as long as its
    slowest row, so a priority that measures difficulty puts rows of similar cost together. `compute(rows,
    results)` returns the new values for an array of `width` row indices.
    """
    size, count = len(priority), (priority != 0).sum()
    # Often no row needs the work, and then the sort would be all of the cost.
    order = lax.cond(count > 0, lambda: jnp.argsort(priority, descending=True), lambda: jnp.zeros(size, int))

    def recompute_group(index: Array, results: T) -> T:
        # The last group is filled with copies of its last row, whose results are dropped.
        positions = index * width + jnp.arange(width)
        rows = order[jnp.minimum(positions, count - 1)]
        new, targets = compute(rows, results), jnp.where(positions < count, rows, size)
        return jax.tree.map(lambda old, part: old.at[targets].set(part, mode="drop"), results, new)

    return lax.fori_loop(0, -(-count // width), recompute_group, results)  # count / width, rounded up


@custom_vmap
def any_sample(flag: Array) -> Array:
    """Return the flag itself or, under `vmap`, whether it is set for any sample of the batch.

    `vmap` turns a `lax.cond` on a batched flag into code that runs both branches. This result is not batched,
    so a `cond` on it still skips a branch that no sample needs.
    """
    return flag


@any_sample.def_vmap
def _any_of_batch(size: int, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_sample(flag.any()), False
