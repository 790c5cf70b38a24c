"""The bridge from `jax.vmap` to kernels that keep the batch axis last. See `__init__.py` for the words.

A solver is called as a function of one sample. `batchwise` gives that function a `custom_vmap` rule, which
merges all the mapped axes into one batch axis. `map_tiles` then cuts the batch into tiles, moves the batch
axis to the end, and runs the kernel on each tile. `lanewise` does both.

A kernel so sees every array with one more axis at the end. Its length is the tile's width, or 1 for an array
that all samples share. Whatever is computed from shared arrays alone is computed once for each tile.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Float, PyTree

from jaxopf.batching.chunks import recompute_rows
from jaxopf.batching.devices import memory_budget
from jaxopf.batching.rows import row_max, row_sum, take

Tree = TypeVar("Tree")  # any pytree of arrays

_ACCELERATOR_WIDENING = 64  # an accelerator's tile has this many times a CPU's lanes, to keep its cores busy
_VECTOR = 8  # the number of float64 values in a CPU's widest SIMD register


def lane_count(*trees: PyTree) -> int:
    """Return the width of the tile that these arrays belong to: the longest of their last axes."""
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(trees))


def broadcast_lanes(tree: Tree, lanes: int) -> Tree:
    """Broadcast the last axis of every array to this many lanes.

    Shared arrays have one lane. They need this before they are concatenated with others or carried by a loop.
    """
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], lanes)), tree)


def tree_where(mask: Array, chosen: Tree, other: PyTree) -> Tree:
    """Apply `jnp.where(mask, chosen, other)` to each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, other)


def lanewise(
    kernel: Callable[..., Tree], width: int, like: PyTree = None, together: int = 1
) -> Callable[..., Tree]:
    """Turn a kernel into a function of one sample. Under `vmap`, it runs the batch in tiles of `width` lanes.

    Nested `vmap`s count as one batch. See `batchwise` for `like` and for derivatives, and `map_tiles` for
    `together`.
    """
    kernel = jax.jit(kernel)
    return batchwise(lambda *args: map_tiles(kernel, width, args, together), like)


def batchwise(run: Callable[..., Tree], like: PyTree = None) -> Callable[..., Tree]:
    """Turn a function of a whole batch into a function of one sample, which calls it once under any `vmap`.

    The returned function has no derivative rule, so the caller must supply one.

    Args:
        run: The function of a batch. The first axis of each argument is the batch, or has length 1 if all
            samples share that argument. The first axis of each result is the batch.
        like: A pytree with the shapes and types of one sample's result. `custom_vmap` traces a function for
            one sample before it knows of any batch. Given `like`, that trace is put off, so under `vmap` only
            the batch is traced. `run` must then have no side effects.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape), leaf.dtype), like)

    @custom_vmap
    def batch(*args: PyTree) -> PyTree:
        return run(*args) if shapes is None or sample_count(args) != 1 else _deferred(run, args, shapes)

    @batch.def_vmap
    def merge_axis(size: int, mapped: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        """Fold a new mapped axis of length `size` into the batch axis, and split it off the results."""
        flags, leaves = jax.tree.leaves(mapped), jax.tree.leaves(args)
        # The size of the batch so far: 1, unless an inner `vmap` has already been merged into it.
        inner = max(leaf.shape[int(is_mapped)] for is_mapped, leaf in zip(flags, leaves, strict=True))

        def merge(is_mapped: bool, leaf: Array) -> Array:
            if not is_mapped and len(leaf) == 1:  # still shared by all samples
                return leaf
            shape = leaf.shape[1 + is_mapped :]
            return jnp.broadcast_to(leaf, (size, inner, *shape)).reshape(size * inner, *shape)

        merged = jax.tree.unflatten(jax.tree.structure(args), map(merge, flags, leaves))
        out = jax.tree.map(lambda leaf: leaf.reshape(size, inner, *leaf.shape[1:]), batch(*merged))
        return out, jax.tree.map(lambda _: True, out)

    def one_sample(*args: PyTree) -> PyTree:
        out = batch(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], args))
        return jax.tree.map(lambda leaf: leaf[0], out)

    return one_sample


def sample_count(args: PyTree) -> int:
    """Return the size of a batch, in which shared arrays have a first axis of length 1."""
    return next((len(leaf) for leaf in jax.tree.leaves(args) if len(leaf) != 1), 1)


def pick_samples(batch: Tree, rows: Array) -> Tree:
    """Return these samples of a batch. Shared arrays stay shared."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else take(leaf, rows), batch)


def map_samples(function: Callable[..., Tree], *batch: PyTree) -> Tree:
    """Apply a function of one sample to a batch. It is a `vmap` that leaves the shared arrays unmapped."""
    leaves, structure = jax.tree.flatten(batch)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    mapped = jax.vmap(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), axes)
    return mapped(*(leaf[0] if len(leaf) == 1 else leaf for leaf in leaves))


def accelerator_width(cpu_width: int, lane_bytes: float) -> int:
    """Return the width of a tile on an accelerator, given its width on a CPU.

    Each lane takes `lane_bytes` of scratch memory, and the tile is narrowed to fit the `memory_budget`.
    """
    return int(max(1, min(cpu_width * _ACCELERATOR_WIDENING, memory_budget() / lane_bytes)))


def _on_tile(kernel: Callable[..., Tree], width: int, args: PyTree, pick: Callable[[Array], Array]) -> Tree:
    """Run a kernel on one tile, moving the batch axis to the end for it and back to the front afterwards.

    `pick` takes the tile's `width` samples from a batched array. Shared arrays are passed whole.
    """
    lanes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf if len(leaf) == 1 else pick(leaf), 0, -1), args)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), broadcast_lanes(kernel(*lanes), width))


def map_tiles(kernel: Callable[..., Tree], width: int, args: PyTree, together: int = 1) -> Tree:
    """Run a kernel over a batch, in tiles of at most `width` lanes.

    The arguments and results have the batch axis first. A shared argument has length 1 on that axis. Each
    run of `together` samples stays in one tile, and `width` must be a multiple of that.
    """
    samples = sample_count(args)
    # The last tile overlaps the one before and repeats some of its work. So all tiles are narrowed, by whole
    # SIMD vectors, to make that overlap small.
    tiles, overlap = max(1, math.ceil(samples / width)), -samples % width
    step = math.lcm(_VECTOR, together)
    width = min(samples, width - overlap // tiles // step * step)

    def tile(args: PyTree, start: Array | int) -> PyTree:
        return _on_tile(kernel, width, args, lambda leaf: lax.dynamic_slice_in_dim(leaf, start, width))

    if samples == 0:
        sample = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[1:], 1), leaf.dtype), args)
        return jax.tree.map(lambda s: jnp.zeros((0, *s.shape[:-1]), s.dtype), jax.eval_shape(kernel, *sample))
    if samples == width:
        return tile(args, 0)

    def run_tile(index: Array, out: PyTree) -> PyTree:
        start = index * width  # JAX clamps the last start, so that the slice ends with the batch
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0), out, tile(args, start)
        )

    empty = jax.tree.map(lambda s: jnp.zeros((samples, *s.shape[1:]), s.dtype), jax.eval_shape(tile, args, 0))
    return lax.fori_loop(0, math.ceil(samples / width), run_tile, empty)


def recompute_tiles(
    kernel: Callable[..., Tree], width: int, args: PyTree, priority: Float[Array, "sample"], results: Tree
) -> Tree:
    """Return `results`, with the kernel's result in place of each sample whose `priority` is not zero.

    Those samples are gathered into tiles of their own, so the others cost nothing. See `recompute_rows`.
    """
    if len(priority) == 1:  # a single sample needs no gathering, and a `cond` compiles faster
        return lax.cond(priority[0] != 0, lambda: map_tiles(kernel, 1, args), lambda: results)
    width = min(width, len(priority))
    return recompute_rows(
        lambda rows, _: _on_tile(kernel, width, args, lambda leaf: leaf[rows]), priority, results, width
    )


def lane_sum(tree: PyTree) -> Float[Array, "lane"]:
    """Sum all the entries of a pytree of arrays, separately in each lane."""
    return _reduce(row_sum, 0, tree)


def lane_max(tree: PyTree) -> Float[Array, "lane"]:
    """Return the largest entry of a pytree of arrays, separately in each lane. NaNs may be ignored."""
    return _reduce(row_max, -jnp.inf, tree)


def _reduce(reduction: Callable[[Array], Array], if_empty: float, tree: PyTree) -> Array:
    """Stack all the entries of a pytree into one array of shape (entry, lane), and reduce its first axis."""
    leaves = [leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(tree) if leaf.size]
    if not leaves:
        return jnp.full(1, if_empty, float)
    return reduction(jnp.concatenate(broadcast_lanes(leaves, lane_count(leaves))))


def _call(*leaves: Array, function: Callable[..., list[Array]], results: PyTree) -> list[Array]:
    return function(*leaves)


# JAX traces a primitive's implementation only when it lowers or runs it. Until then it needs only shapes.
_DEFERRED = Primitive("deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_call)
_DEFERRED.def_abstract_eval(lambda *_, function, results: results)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call))


def _deferred(function: Callable[..., PyTree], args: PyTree, like: PyTree) -> PyTree:
    """Return `function(*args)`, but trace the function only when the call is lowered or run.

    A call that a `vmap` rule replaces is therefore never traced. `like` gives the structure, shapes and types
    of the result. The call can be neither mapped nor differentiated, and the function must have no side
    effects.
    """
    (leaves, structure), x64 = jax.tree.flatten(args), jax.enable_x64.value

    def flat(*leaves: Array) -> list[Array]:
        with jax.enable_x64(x64):  # the setting may have changed by the time of the trace
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

    results = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like))
    outputs = _DEFERRED.bind(*leaves, function=flat, results=results)
    return jax.tree.unflatten(jax.tree.structure(like), outputs)
