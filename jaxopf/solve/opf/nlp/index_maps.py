"""Index maps, which gather each element's values from a long vector and scatter-add its results into one.

Consecutive rows are read by slicing and written by concatenation, which is much faster than indexing.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, Shaped

from jaxopf.batching.rows import accumulate, add_rows, take

Rows = Int[np.ndarray, "element"]


@dataclass(frozen=True, eq=False)
class HashedByContent:
    """A base for static records that hold NumPy arrays, so that equal records share compiled code."""

    @functools.cached_property
    def _content(self) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten([getattr(self, f.name) for f in fields(self)])
        return structure, *(leaf.tobytes() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, HashedByContent) and self._content == other._content)


class IndexMap(NamedTuple):
    """Where one quantity of each element is in a vector: `vector[plus]`, or `vector[plus] - vector[minus]`.

    The second form serves a branch's angle difference.
    """

    plus: Rows
    minus: Rows | None = None

    def signed_rows(self) -> list[tuple[Rows, float]]:
        """Return the one or two arrays of rows, each with its sign."""
        return [(self.plus, 1.0)] + ([] if self.minus is None else [(self.minus, -1.0)])

    def read(self, vector: Array) -> Array:
        """Return the quantity of each element."""
        return gather(vector, self.plus) - (0 if self.minus is None else gather(vector, self.minus))


class Scatter(NamedTuple):
    """Values to add into a vector: the k-th array of `compute(*operands)` goes to the rows of `targets[k]`.

    Each operand has a row for each element. The values are given as a function so that a loop over the
    elements can compute and add one element's at a time, without storing them all.
    """

    targets: Sequence[IndexMap]
    compute: Callable[..., Sequence[Array]]
    operands: tuple[PyTree, ...]

    @classmethod
    def of(cls, targets: Sequence[IndexMap], values: list[Array]) -> "Scatter":
        """Return the scatter of values that are already computed."""
        return cls(targets, list, (values,))


def _consecutive(rows: Rows | Array) -> bool:
    return isinstance(rows, np.ndarray) and len(rows) > 0 and bool((np.diff(rows) == 1).all())


def gather(vector: Array, rows: Rows) -> Array:
    """Return `vector[rows]`."""
    return vector[rows[0] : rows[-1] + 1] if _consecutive(rows) else take(vector, rows)


def slice_rows(array: Shaped[Array | np.ndarray, "row ..."], rows: range) -> Array:
    """Return `array[rows]` for a range of rows. For a NumPy array it is a view, which can be written to."""
    return array[rows.start : rows.stop]  # type: ignore[return-value]


def range_mask(size: int, ranges: Iterable[range]) -> np.ndarray:
    """Return a boolean vector of this size that is True within the ranges."""
    mask = np.zeros(size, bool)
    for rows in ranges:
        mask[rows.start : rows.stop] = True
    return mask


def sum_arrays(values: Iterable[Array]) -> Array:
    """Return the sum of one or more arrays. Unlike `sum`, it traces no addition of zero."""
    return functools.reduce(operator.add, values)


def concatenate_rows(parts: Sequence[Array]) -> Array:
    """Concatenate arrays along their first axis, broadcasting those that all lanes share."""
    lanes = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *lanes)) for part in parts])


def scatter_sum(
    shape: tuple[int, ...], slices: Sequence[tuple[int, Array]] = (), scatters: Sequence[Scatter] = ()
) -> Array:
    """Return an array of zeros of this shape, to which the slices and the scatters have been added.

    A slice is (first row, values), for consecutive rows. The result has more lanes than `shape` if a slice
    has.
    """
    slices, irregular = list(slices), []
    for scatter in scatters:
        if all(target.minus is None and _consecutive(target.plus) for target in scatter.targets):
            starts = (int(target.plus[0]) for target in scatter.targets)
            slices += zip(starts, scatter.compute(*scatter.operands), strict=True)
        else:
            irregular.append(scatter)
    # Cut the vector wherever a slice starts or ends, and sum the slices that cover each piece.
    edges = sorted({0, shape[0]} | {edge for first, part in slices for edge in (first, first + len(part))})
    pieces = [jnp.zeros((0, *shape[1:]))]
    for start, stop in itertools.pairwise(edges):
        covering = [part[start - at : stop - at] for at, part in slices if at <= start < at + len(part)]
        pieces.append(sum_arrays(covering) if covering else jnp.zeros((stop - start, *shape[1:])))
    total = concatenate_rows(pieces)
    for targets, compute, operands in irregular:
        total = accumulate(functools.partial(_scatter_add, compute), total, list(targets), operands)
    return total


def _scatter_add(
    compute: Callable[..., Sequence[Array]], total: Array, targets: list[IndexMap], operands: PyTree
) -> Array:
    """Add the values of one `Scatter` to `total`, for the elements whose rows are given."""
    for target, values in zip(targets, compute(*operands), strict=True):
        for rows, sign in target.signed_rows():
            total = add_rows(total, rows, sign * values)
    return total
