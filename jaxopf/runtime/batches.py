"""Pytrees whose leaves have the sample axis first: cut, join, and walk them in chunks of one size.

Concrete arrays are handled in NumPy, since each new shape would cost JAX a compile for every leaf.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxopf.runtime.devices import on_cores, wide_schedule

T = TypeVar("T")

_CPU_TILE, _ACCELERATOR_TILE = 16, 1024  # samples


def chunk_size(tiles: int = 1) -> int:
    """The samples in this many of an OPF solver's tiles."""
    return tiles * (_ACCELERATOR_TILE if wide_schedule() else _CPU_TILE)


def chunk_size_for(count: int) -> int:
    """One tile, halved for as long as it holds `count` samples and is wider than a CPU's."""
    return min(chunk_size(), max(_CPU_TILE, 1 << (count - 1).bit_length()))


def _library(*trees: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)) else np


def count_rows(tree: Any) -> int:
    """The length of the sample axis."""
    return len(jax.tree.leaves(tree)[0])


def take_rows(tree: Any, rows: Any) -> Any:
    """Index the first axis of every leaf."""
    library = _library(tree, rows)
    return jax.tree.map(lambda leaf: library.asarray(leaf)[rows], tree)


def join_rows(trees: Sequence[Any]) -> Any:
    """Concatenate pytrees of one structure."""
    library = _library(trees)
    return jax.tree.map(lambda *leaves: library.concatenate(leaves), *trees)


def pad_rows(tree: Any, size: int) -> Any:
    """Repeat the last sample up to `size`. Unlike zeros, it is a problem that a solver can finish."""
    return take_rows(tree, np.minimum(np.arange(size), count_rows(tree) - 1))


def chunks(tree: Any, size: int) -> Iterator[Any]:
    """Runs of `size` samples. The last may be shorter."""
    tree = jax.device_get(tree)
    for start in range(0, count_rows(tree), size):
        yield take_rows(tree, slice(start, start + size))


def in_chunks(
    function: Callable[[Any], Any], tree: Any, size: int, advance: Callable[[int], None] | None = None
) -> Any:
    """Apply a batched function to padded chunks, so that it compiles once and its memory is bounded.

    The result is NumPy. `advance` is told of each chunk's samples, as `progress_bar` wants. The chunks after
    the first, which compiles, run side by side on as many cores as JAX has been given.
    """

    def run(chunk: Any) -> Any:
        return take_rows(function(pad_rows(chunk, size)), slice(count_rows(chunk)))

    return _joined(on_cores(run, chunks(tree, size)), advance)


def one_by_one(
    function: Callable[[Any], Any], tree: Any, advance: Callable[[int], None] | None = None
) -> Any:
    """The same for a function of one sample that is not JAX's, and so may not be safe in threads."""
    return _joined((take_rows(function(take_rows(row, 0)), np.newaxis) for row in chunks(tree, 1)), advance)


def _joined(results: Iterable[Any], advance: Callable[[int], None] | None) -> Any:
    parts = []
    for part in results:
        parts.append(part)
        if advance:
            advance(count_rows(part))
    return join_rows(parts)


def redo_rows(compute: Callable[[Array, T], T], need: Array, results: T, width: int) -> T:
    """`results`, in which the rows whose `need` is not zero become `compute(rows, results)`.

    They go `width` at a time, by falling need. So rows that are about as hard wait for each other.
    """
    size, count = len(need), (need != 0).sum()
    order = jnp.argsort(need, descending=True)

    def redo(index: Array, results: T) -> T:
        # The last group is filled with copies of its last row, whose results are dropped.
        places = index * width + jnp.arange(width)
        rows = order[jnp.minimum(places, count - 1)]
        new, kept = compute(rows, results), jnp.where(places < count, rows, size)
        return jax.tree.map(lambda old, part: old.at[kept].set(part, mode="drop"), results, new)

    return lax.fori_loop(0, -(-count // width), redo, results)


@custom_vmap
def any_sample(flag: Array) -> Array:
    """The flag, or under `vmap` whether any sample has it. A `cond` on it then still skips a branch."""
    return flag


@any_sample.def_vmap
def _any_of_batch(size: int, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_sample(flag.any()), False


def only_where(needed: Array, update: Callable[[T, Any], T], state: T, given: Any, group: int) -> T:
    """`update(state, given)` if `needed`, else `state`. Under `vmap`, samples that need none cost nothing.

    A plain `where` or `cond` would make them all pay. Here the needy ones are gathered, `group` at a time.
    Derivatives go through the plain form. `update` must close over nothing that is traced.
    """

    def plain(needed: Array, state: T, given: Any) -> T:
        return jax.tree.map(partial(jnp.where, needed), update(state, given), state)

    gathering = custom_vmap(
        lambda needed, state, given: lax.cond(needed, update, lambda s, _: s, state, given)
    )

    @gathering.def_vmap
    def in_groups(size: int, mapped: list[Any], needed: Array, state: Any, given: Any) -> tuple[Any, Any]:
        needed, state = jax.tree.map(
            lambda flag, leaf: leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            tuple(mapped[:2]),
            (needed, state),
        )
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped[2])

        def update_rows(rows: Array, state: Any) -> Any:
            own = jax.tree.map(lambda flag, leaf: leaf[rows] if flag else leaf, mapped[2], given)
            return jax.vmap(update, (0, axes))(take_rows(state, rows), own)

        state = redo_rows(update_rows, needed, state, min(group, size)) if size else state
        return state, jax.tree.map(lambda _: True, state)

    @jax.custom_jvp
    def run(needed: Array, state: T, given: Any) -> T:
        return gathering(needed, state, given)

    def run_jvp(primals: Any, tangents: Any) -> Any:
        # Only what moves is differentiated, which spares the derivatives by a whole grid.
        leaves, structure = jax.tree.flatten(primals)
        moving = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

        def of_moving(moved: dict[int, Array]) -> T:
            return plain(
                *jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
            )

        return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))

    run.defjvp(run_jvp, symbolic_zeros=True)
    return run(needed, state, given)
