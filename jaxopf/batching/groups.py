"""Functions of one sample that, under `vmap`, run the batch in groups of a given width.

A group's arrays stay in a CPU's cache, and a sample that has finished can be left out. Derivatives are taken
through a plain form of each function, which does neither. The functions that these take must not close over a
traced value: pass such values as arguments.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxopf.batching.chunks import any_sample, recompute_rows
from jaxopf.batching.rows import take

T = TypeVar("T")


def in_groups(function: Callable[[Any], T], inputs: Any, width: int) -> T:
    """Return `function(inputs)`. Under `vmap`, it runs for `width` samples at a time."""
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def run_batch(size: int, mapped: list[Any], inputs: Any) -> tuple[Any, Any]:
        def run_group(rows: Array) -> T:
            return _map_rows(function, inputs, mapped[0], rows)

        if size <= width:
            results = run_group(jnp.arange(size))
        else:
            rows = np.minimum(np.arange(-(-size // width) * width), size - 1).reshape(-1, width)
            results = jax.tree.map(
                lambda a: a.reshape(rows.size, *a.shape[2:])[:size], lax.map(run_group, rows)
            )
        return results, jax.tree.map(lambda _: True, results)

    return _differentiated_as(function, grouped)(inputs)


def in_rounds(
    update: Callable[[T, Any, Array], tuple[T, Array]], state: T, inputs: Any, count: int, width: int
) -> T:
    """Update a state in up to `count` rounds, starting with round 0, and return the last state.

    `update(state, inputs, round)` returns the new state, and the number of the next round that it needs,
    which must be a later one. Under `vmap`, the samples that need a round are gathered into groups of
    `width`, and the others cost nothing. A group shares its `round`, so a `lax.cond` on that runs only one
    branch.
    """

    def run(state: T, inputs: Any, round_: Array) -> tuple[T, Array]:
        new, due = update(state, inputs, round_)
        return new, jnp.asarray(due, int)

    def masked(state: T, inputs: Any) -> T:
        def run_or_keep(last: tuple[T, Array], round_: Array) -> tuple[Any, None]:
            def run_if_due() -> Any:
                return jax.tree.map(partial(jnp.where, last[1] == round_), run(last[0], inputs, round_), last)

            return lax.cond(any_sample(last[1] == round_), run_if_due, lambda: last), None

        return lax.scan(run_or_keep, (state, jnp.zeros((), int)), jnp.arange(count))[0][0]

    @custom_vmap
    def skipping(state: T, inputs: Any) -> T:
        def run_due(last: tuple[T, Array]) -> tuple[T, Array]:
            return run(last[0], inputs, last[1])

        return lax.while_loop(lambda last: last[1] < count, run_due, (state, jnp.zeros((), int)))[0]

    @skipping.def_vmap
    def run_batch(size: int, mapped: list[Any], state: Any, inputs: Any) -> tuple[Any, Any]:
        # A CPU scatters one row at a time, and at a fixed cost. So each sample's state is packed into one
        # row, whose last entry is the round that is due.
        one_state = jax.tree.map(lambda flag, a: a.sum(0, a.dtype) if flag else a, mapped[0], state)
        pack, unpack = _packing((one_state, 0))  # only its shapes and types count
        start = _map_rows(lambda state: pack((state, 0)), state, mapped[0], jnp.arange(size))

        def run_round(table: Array) -> Array:
            round_ = table[:, -1].min().astype(int)

            def run_group(rows: Array, table: Array) -> Array:
                def run_row(both: Any) -> Array:
                    return pack(run(unpack(both[0])[0], both[1], round_))

                return _map_rows(run_row, (table, inputs), (True, mapped[1]), rows)

            return recompute_rows(run_group, table[:, -1] == round_, table, min(width, size))

        table = lax.while_loop(lambda table: table[:, -1].min() < count, run_round, start) if size else start
        last = jax.vmap(unpack)(table)[0]
        return last, jax.tree.map(lambda _: True, last)

    return _differentiated_as(masked, skipping)(state, inputs)


def _map_rows(function: Callable[[Any], T], tree: Any, mapped: Any, rows: Array) -> T:
    """Map a function over some rows of a batch. The leaves that are not `mapped` are shared, and stay so."""
    picked = jax.tree.map(lambda flag, leaf: take(leaf, rows) if flag else leaf, mapped, tree)
    axes = jax.tree.map(lambda flag: 0 if flag else None, mapped)
    return jax.vmap(function, (axes,), axis_size=len(rows))(picked)


def _packing(like: Any) -> tuple[Callable[[Any], Array], Callable[[Array], Any]]:
    """Return a function that packs a pytree of these shapes into one vector of floats, and its inverse."""
    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda: like))
    ends = np.cumsum([leaf.size for leaf in leaves])[:-1]

    def pack(tree: Any) -> Array:
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

    def unpack(vector: Array) -> Any:
        parts = zip(jnp.split(vector, ends), leaves, strict=True)
        return jax.tree.unflatten(
            structure, [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts]
        )

    return pack, unpack


def _differentiated_as(plain: Callable[..., T], fast: Callable[..., T]) -> Callable[..., T]:
    """Return `fast`, with the derivatives of `plain`, which computes the same."""
    function = jax.custom_jvp(lambda *arguments: fast(*arguments))

    def jvp(primals: Any, tangents: Any) -> Any:
        # Differentiate only with respect to the leaves that have a tangent. There may be many others.
        leaves, structure = jax.tree.flatten(primals)
        nonzero = {k: t for k, t in enumerate(jax.tree.leaves(tangents)) if type(t) is not SymbolicZero}

        def of_varied(varied: dict[int, Array]) -> T:
            return plain(
                *jax.tree.unflatten(structure, [varied.get(k, leaf) for k, leaf in enumerate(leaves)])
            )

        return jax.jvp(of_varied, ({k: leaves[k] for k in nonzero},), (nonzero,))

    function.defjvp(jvp, symbolic_zeros=True)
    return function
